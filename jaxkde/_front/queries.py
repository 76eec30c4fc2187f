"""The compiled side of `KDE`'s methods: data units in, data units out."""

from collections.abc import Sequence
from functools import partial
from operator import itemgetter

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri
from jaxtyping import Array, ArrayLike, Float

from jaxkde._engine import distribution
from jaxkde._engine.exact import sums
from jaxkde._engine.programs import program
from jaxkde._front.state import State
from jaxkde._input import checks, points
from jaxkde._input.frame import Located, TwoFloat
from jaxkde._math.unit import Unit, difference, select
from jaxkde._warp import integrals
from jaxkde._warp.warped import Warped

# What a warped fit's grid leaves out on an open side.
_GRID_TAIL = 1e-4


def _kernels(state: State, integrated: bool, points: int) -> int:
    values = state.estimate.mixture.at.u
    # The integrals over a joint warp take many points, however few the rows.
    counted = integrated and state.warp is not None and state.warp.decorrelation is not None
    return values.size * points + integrated * sums.integrals(values) + counted * integrals.POINTS


@partial(program, kernels=lambda state, x: _kernels(state, False, len(x.high)))
def density(state: State, x: TwoFloat) -> tuple[Float[Array, " m"], Float[Array, " m"]]:
    """The log density and the density, so that one program serves both."""
    queries = points.locate(state.frame, x, state.really_open)
    values = state.model.log_pdf(queries.at) - state.frame.log_volume
    logs = queries.mask(values * state.validity, -jnp.inf * jax.lax.stop_gradient(state.validity))
    # The gradient must ignore a NaN that the caller masks.
    missing = jnp.isnan(logs)
    return logs, jnp.where(missing, logs, jnp.exp(jnp.where(missing, 0, logs)))


def _grid_span(state: State) -> Unit | None:
    """Where each axis of a warped fit's grid starts and ends, `(d, 2)`."""
    model, is_open = state.model, state.open_sides > 0
    if not isinstance(model, Warped):
        return None
    bounds = Unit(*jnp.array([[0, 1], [1, 0]], state.validity.dtype))
    return select(is_open, model.tails(_GRID_TAIL), bounds)


@partial(program, static="has_open_sides")
def grid(
    state: State, steps: Sequence[Unit], has_open_sides: bool
) -> tuple[tuple[Array, ...], Array]:
    coordinates, axes, span = [], [], _grid_span(state) if has_open_sides else None
    for axis, at in enumerate(steps):
        frame, open_sides = jax.tree.map(
            itemgetter(np.array([axis])), (state.frame, state.really_open)
        )
        if span is not None:
            at = Unit(*(at.v * ends[0] + at.u * ends[1] for ends in span.take(axis)))
        coordinates.append(frame.to_data(at)[0] * state.validity)
        # From the rounded coordinates, so that the values are those of pdf there.
        axes.append(frame.locate(TwoFloat(coordinates[-1], None), open_sides).at.take(0))
    values = state.model.grid_pdf(axes) * jnp.exp(-state.frame.log_volume)
    return tuple(coordinates), values * state.validity


def _corner(state: State, x: TwoFloat) -> Located:
    """The points `(m, d)` on the model's box."""
    located = state.frame.locate(jax.tree.map(jnp.transpose, x), state.really_open)
    at = select(located.outside, located.at, state.model.to_box(located.at))
    return located._replace(at=at)


@partial(program, kernels=lambda state, _, upper: _kernels(state, True, len(upper.high)))
def probability(state: State, lower: TwoFloat | None, upper: TwoFloat) -> Array:
    low, high = lower and _corner(state, lower), _corner(state, upper)
    values = state.model.with_probability(lambda between: between(low and low.at, high.at))
    empty, full = (high.at.u <= 0).any(axis=0), (high.at.v <= 0).all(axis=0)
    valid = ~high.missing.any(axis=0)
    if low is not None and lower is not None:
        empty |= (difference(high.at, low.at) <= 0).any(axis=0)
        full &= (low.at.u <= 0).all(axis=0)
        valid &= (upper.high >= lower.high).all(axis=-1)
    # Rounding must not show at the ends, but the slope there is still the density.
    exact = jnp.where(empty, 0, jnp.where(full, 1, jnp.clip(values, 0, 1)))
    values = jax.lax.stop_gradient(exact) + (values - jax.lax.stop_gradient(values))
    return jnp.where(valid, values, jnp.nan) * state.validity


# Each step of the bisection integrates the kernels anew.
@partial(program, kernels=lambda state, q: 8 * _kernels(state, True, len(q)))
def quantile(state: State, q: Float[Array, " m"]) -> Float[Array, " m"]:
    between, model = (q > 0) & (q < 1), state.model
    point = model.from_box(distribution.quantiles(model, jnp.where(between, q, 0.5)[None]))
    (lower, upper), inside = state.bounds[0], state.frame.to_data(point)[0]
    values = jnp.where(between, inside, jnp.where(q >= 1, upper, lower))
    return values * checks.nan_unless((q >= 0) & (q <= 1), q.dtype) * state.validity


def _draw_kernels(state: State, key: Array, count: ArrayLike, length: int) -> int:
    values = state.estimate.mixture.at.u
    return sums.integrals(values) * (values.shape[-1] + length) // values.shape[-1]


@partial(program, static="length", kernels=_draw_kernels)
def draws(state: State, key: Array, count: ArrayLike, length: int) -> Float[Array, "length d"]:
    state, rows = jax.lax.stop_gradient(state), len(state.open_sides) + 1
    at = state.model.points(distribution.uniforms(key, rows, count, length, state.validity.dtype))
    return state.frame.to_data(at).T * state.validity


@program
def moments(state: State) -> tuple[Float[Array, " d"], Float[Array, "d d"]]:
    mean, covariance = state.model.moments()
    width = state.frame.width * state.validity
    return state.frame.to_data(mean)[:, 0] * state.validity, covariance * width * width.T


@program
def density_level(state: State, mass: Float[Array, " m"]) -> Array:
    state, mass = jax.lax.stop_gradient((state, mass))
    level = (
        distribution.log_level(state.model, len(state.open_sides), mass) - state.frame.log_volume
    )
    valid = (mass >= 0) & (mass <= 1)
    return jnp.exp(level) * checks.nan_unless(valid, mass.dtype) * state.validity


@program
def relative_error(state: State, x: TwoFloat) -> Float[Array, " m"]:
    return state.model.relative_error(points.locate(state.frame, x, state.really_open).at)


@program
def rows(state: State) -> Unit:
    """Where in the frame the kernels stand."""
    model, at = state.model, state.estimate.mixture.at
    return model.from_cube(at) if isinstance(model, Warped) else at


@jax.jit
def interval(density: Array, relative_error: Array, level: Array) -> tuple[Array, Array]:
    """Normal limits for the square root of the density, whose variance is nearly constant."""
    reach = ndtri((1 + level) / 2) * relative_error / 2
    density *= checks.nan_unless((level > 0) & (level < 1), density.dtype)
    return density * jnp.maximum(1 - reach, 0) ** 2, density * (1 + reach) ** 2
