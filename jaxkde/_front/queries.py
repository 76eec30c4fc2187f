"""The compiled side of `KDE`'s methods: data units in, data units out."""

from collections.abc import Sequence
from functools import partial

import jax
import jax.numpy as jnp
from jax.scipy.special import ndtri
from jaxtyping import Array, ArrayLike, Float, Int

from jaxkde._engine import distribution, estimate
from jaxkde._engine.exact import sums
from jaxkde._engine.mixture import Mixture
from jaxkde._engine.programs import program
from jaxkde._front.state import State
from jaxkde._input import checks, points
from jaxkde._input.frame import TwoFloat
from jaxkde._math.unit import Unit, difference, select


def _kernels(state: State, integrated: bool, points: int) -> int:
    values = state.estimate.mixture.at.u
    return values.size * points + integrated * sums.integrals(values)


@partial(program, kernels=lambda state, x: _kernels(state, False, len(x.high)))
def density(state: State, x: TwoFloat) -> tuple[Float[Array, " m"], Float[Array, " m"]]:
    """The log density and the density, so that one program serves both."""
    queries = points.locate(state.frame, x)
    values = estimate.log_pdf(state.estimate, queries.at) - state.frame.log_volume
    logs = queries.mask(values * state.validity, -jnp.inf * jax.lax.stop_gradient(state.validity))
    # The gradient must ignore a NaN that the caller masks.
    missing = jnp.isnan(logs)
    return logs, jnp.where(missing, logs, jnp.exp(jnp.where(missing, 0, logs)))


@program
def grid(state: State, steps: Sequence[Unit]) -> tuple[tuple[Array, ...], Array]:
    coordinates, axes = [], []
    for axis, at in enumerate(steps):
        frame = state.frame.axes(axis)
        coordinates.append(frame.to_data(at) * state.validity)
        # From the rounded coordinates, so that the values are those of pdf there.
        axes.append(frame.locate(TwoFloat(coordinates[-1], None)).at)
    values = estimate.grid_pdf(state.estimate, axes) * jnp.exp(-state.frame.log_volume)
    return tuple(coordinates), values * state.validity


@partial(program, kernels=lambda state, _, upper: _kernels(state, True, len(upper.high)))
def probability(state: State, lower: TwoFloat | None, upper: TwoFloat) -> Array:
    high = state.frame.locate(jax.tree.map(jnp.transpose, upper))
    low = None if lower is None else state.frame.locate(jax.tree.map(jnp.transpose, lower))
    values = estimate.with_probability(
        state.estimate, lambda between: between(low and low.at, high.at)
    )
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
    between = (q > 0) & (q < 1)
    point = distribution.quantile(state.estimate, jnp.where(between, q, 0.5))
    end = (q >= 1).astype(q.dtype)
    values = state.frame.to_data(select(between, point, Unit(end, 1 - end)))[0]
    return values * checks.nan_unless((q >= 0) & (q <= 1), q.dtype) * state.validity


def _draw_kernels(state: State, key: Array, count: ArrayLike, length: int) -> int:
    values = state.estimate.mixture.at.u
    return sums.integrals(values) * (values.shape[-1] + length) // values.shape[-1]


@partial(program, static="length", kernels=_draw_kernels)
def draws(state: State, key: Array, count: ArrayLike, length: int) -> Float[Array, "length d"]:
    at = distribution.draw(state.estimate.mixture, key, count, length)
    return jax.lax.stop_gradient(state.frame.to_data(at).T * state.validity)


@program
def moments(state: State) -> tuple[Float[Array, " d"], Float[Array, "d d"]]:
    mean, covariance = distribution.moments(state.estimate.mixture)
    width = state.frame.width * state.validity
    return state.frame.to_data(mean)[:, 0] * state.validity, covariance * width * width.T


@program
def density_level(state: State, mass: Float[Array, " m"]) -> Array:
    level = jnp.exp(distribution.log_level(state.estimate, mass) - state.frame.log_volume)
    valid = (mass >= 0) & (mass <= 1)
    return jax.lax.stop_gradient(level * checks.nan_unless(valid, mass.dtype) * state.validity)


@program
def relative_error(state: State, x: TwoFloat) -> Float[Array, " m"]:
    return estimate.relative_error(state.estimate, points.locate(state.frame, x).at)


@jax.jit
def interval(density: Array, relative_error: Array, level: Array) -> tuple[Array, Array]:
    """Normal limits for the square root of the density, whose variance is nearly constant."""
    reach = ndtri((1 + level) / 2) * relative_error / 2
    density *= checks.nan_unless((level > 0) & (level < 1), density.dtype)
    return density * jnp.maximum(1 - reach, 0) ** 2, density * (1 + reach) ** 2


marginal = jax.jit(distribution.marginal)


@jax.jit
def conditional(
    state: State, kept: Int[Array, " k"], fixed: Int[Array, " j"], values: TwoFloat
) -> tuple[Mixture, Float[Array, ""]]:
    """The mixture given the values `(1, j)`, and a validity that is NaN if they are not inside."""
    queries = points.locate(state.frame.axes(fixed), values)
    mixture = distribution.conditional(state.estimate.mixture, kept, fixed, queries.at)
    return mixture, state.validity * checks.nan_unless(queries.inside[0], state.validity.dtype)
