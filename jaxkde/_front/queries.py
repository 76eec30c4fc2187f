"""The compiled side of `KDE`'s methods: data units in, data units out."""

from collections.abc import Callable, Sequence
from functools import partial
from operator import itemgetter

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri
from jax.tree_util import Partial
from jaxtyping import Array, ArrayLike, Float

from jaxkde._engine import distribution
from jaxkde._engine.programs import (
    PLAIN,
    QUICK,
    Function,
    Static,
    bookkeeping,
    compiled,
    for_kernels,
    is_tracing,
    program,
)
from jaxkde._engine.staging import pointwise
from jaxkde._front.state import Density
from jaxkde._input import checks, points
from jaxkde._input.frame import Located, TwoFloat
from jaxkde._input.points import Queries
from jaxkde._math import quadrature
from jaxkde._math.tensor import along_axes
from jaxkde._math.unit import Unit, difference, select
from jaxkde._mixture.joint import Joint
from jaxkde._warp.axes import Margins
from jaxkde._warp.cube import Cube
from jaxkde._warp.warped import Warped

# What a warped fit's grid leaves out on an open side.
_GRID_TAIL = 1e-4


def query(
    function: Function, static: Static = (), kernels: Callable[..., int] | None = None
) -> Function:
    """Compile a function of a `Density`. A mixture alone has no sums that repay the best code."""

    def choose(fitted: Density, *arguments: object) -> dict:
        if isinstance(fitted.model, Joint):
            return QUICK
        return for_kernels(kernels(fitted, *arguments)) if kernels else PLAIN

    return compiled(function, static, choose)


def _masked(fitted: Density, queries: Queries, logs: Array) -> Array:
    logs = (logs - fitted.frame.log_volume) * fitted.validity
    return queries.mask(logs, -jnp.inf * jax.lax.stop_gradient(fitted.validity))


def _with_exp(logs: Array) -> tuple[Array, Array]:
    # The gradient must ignore a NaN that the caller masks.
    missing = jnp.isnan(logs)
    return logs, jnp.where(missing, logs, jnp.exp(jnp.where(missing, 0, logs)))


def _log_density(fitted: Density, x: TwoFloat) -> Array:
    queries = points.locate(fitted.frame, x, fitted.open_sides)
    return _masked(fitted, queries, fitted.model.log_pdf(queries.at))


@partial(query, kernels=lambda fitted, x: fitted.model.work(len(x.high), False))
def _density(fitted: Density, x: TwoFloat) -> tuple[Array, Array]:
    return _with_exp(pointwise(Partial(_log_density, fitted), x))


@bookkeeping
def _to_cube(fitted: Density, warp: Margins, x: TwoFloat) -> tuple[Queries, Array]:
    queries = points.locate(fitted.frame, x, fitted.open_sides)
    at, log_jacobian = warp.to_cube(queries.at)
    return queries._replace(at=at), log_jacobian


@partial(program, kernels=lambda _, cube, __, logs: cube.work(len(logs), False))
def _on_cube(
    fitted: Density, cube: Cube, queries: Queries, log_jacobian: Array
) -> tuple[Array, Array]:
    return _with_exp(_masked(fitted, queries, cube.log_pdf(queries.at) + log_jacobian))


def density(fitted: Density, x: TwoFloat) -> tuple[Float[Array, " m"], Float[Array, " m"]]:
    """The log density and the density, so that one program serves both."""
    model = fitted.model
    if not isinstance(model, Warped) or not isinstance(model.warp, Margins):
        return _density(fitted, x)
    if model.cube.kernels is None or is_tracing():
        return _density(fitted, x)
    # Only the sum over the kernels is worth the compiler's best effort.
    bare = fitted._replace(model=None)  # type: ignore[arg-type]
    return _on_cube(bare, model.cube, *_to_cube(bare, model.warp, x))


def _grid_span(fitted: Density, mass: Array | None) -> Unit:
    """Where each axis of a grid starts and ends, `(d, 2)`."""
    dtype, open_sides = fitted.validity.dtype, fitted.open_sides
    is_open = jnp.zeros((), bool) if open_sides is None else open_sides > 0
    tail = jnp.zeros((), dtype) if mass is None else (1 - mass) / 2
    share = jnp.where(tail > 0, tail, _GRID_TAIL)
    ends = jnp.tile(jnp.stack([share, 1 - share]), (fitted.model.dimension, 1))
    tails = fitted.model.quantiles(ends)
    return select(is_open | (tail > 0), tails, Unit(*jnp.array([[0, 1], [1, 0]], dtype)))


@partial(query, static="has_open_sides")
def grid(
    fitted: Density, steps: Sequence[Unit], mass: Array | None, has_open_sides: bool
) -> tuple[tuple[Array, ...], Array, Array]:
    """The coordinates, the density, and the mass that the trapezoid rule finds on them."""
    coordinates, axes = [], []
    span = _grid_span(fitted, mass) if has_open_sides or mass is not None else None
    if mass is not None:
        fitted = fitted._replace(validity=fitted.validity * checks.nan_unless_mass(mass))
    for axis, at in enumerate(steps):
        frame, open_sides = jax.tree.map(
            itemgetter(np.array([axis])), (fitted.frame, fitted.open_sides)
        )
        if span is not None:
            at = Unit(*(at.v * ends[0] + at.u * ends[1] for ends in span.take(axis)))
        coordinates.append(frame.to_data(at)[0] * fitted.validity)
        # From the rounded coordinates, so that the values are those of pdf there.
        axes.append(frame.locate(TwoFloat(coordinates[-1], None), open_sides).at.take(0))
    values = fitted.model.grid_pdf(axes)
    seen = along_axes([quadrature.trapezoid(at) for at in axes], values)
    return tuple(coordinates), values * jnp.exp(-fitted.frame.log_volume) * fitted.validity, seen


def _corner(fitted: Density, x: TwoFloat) -> Located:
    """The points `(m, d)` on the model's box."""
    located = fitted.frame.locate(jax.tree.map(jnp.transpose, x), fitted.open_sides)
    at = select(located.outside, located.at, fitted.model.to_box(located.at))
    return located._replace(at=at)


def _probability(fitted: Density, corners: tuple[TwoFloat | None, TwoFloat]) -> Array:
    lower, upper = corners
    low, high = lower and _corner(fitted, lower), _corner(fitted, upper)
    values = fitted.model.with_probability(lambda between: between(low and low.at, high.at))
    empty, full = (high.at.u <= 0).any(axis=0), (high.at.v <= 0).all(axis=0)
    valid = ~high.missing.any(axis=0)
    if low is not None and lower is not None:
        empty |= (difference(high.at, low.at) <= 0).any(axis=0)
        full &= (low.at.u <= 0).all(axis=0)
        valid &= (upper.high >= lower.high).all(axis=-1)
    # Rounding must not show at the ends, but the slope there is still the density.
    exact = jnp.where(empty, 0, jnp.where(full, 1, jnp.clip(values, 0, 1)))
    values = jax.lax.stop_gradient(exact) + (values - jax.lax.stop_gradient(values))
    return jnp.where(valid, values, jnp.nan) * fitted.validity


@partial(query, kernels=lambda fitted, _, upper: fitted.model.work(len(upper.high), True))
def probability(fitted: Density, lower: TwoFloat | None, upper: TwoFloat) -> Array:
    return pointwise(Partial(_probability, fitted), (lower, upper))


def _quantile(fitted: Density, q: Float[Array, " m"]) -> Float[Array, " m"]:
    between = (q > 0) & (q < 1)
    point = fitted.model.quantiles(jnp.where(between, q, 0.5)[None])
    (lower, upper), inside = fitted.bounds[0], fitted.frame.to_data(point)[0]
    values = jnp.where(between, inside, jnp.where(q >= 1, upper, lower))
    return values * checks.nan_unless((q >= 0) & (q <= 1), q.dtype) * fitted.validity


# Each step of the bisection integrates the kernels anew.
@partial(query, kernels=lambda fitted, q: 8 * fitted.model.work(len(q), True))
def quantile(fitted: Density, q: Float[Array, " m"]) -> Float[Array, " m"]:
    return pointwise(Partial(_quantile, fitted), q)


def _to_uniform(fitted: Density, x: TwoFloat) -> Float[Array, "m d"]:
    located = _corner(fitted, x)
    shares = fitted.model.rosenblatt(located.at, False).u
    exact = jnp.where(located.at.on_bound, located.at.u, jnp.clip(shares, 0, 1))
    shares = jax.lax.stop_gradient(exact - shares) + shares
    return jnp.where(located.missing.any(axis=0), jnp.nan, shares).T * fitted.validity


@query
def to_uniform(fitted: Density, x: TwoFloat) -> Float[Array, "m d"]:
    return pointwise(Partial(_to_uniform, fitted), x)


def _from_uniform(fitted: Density, u: Float[Array, "m d"]) -> Float[Array, "m d"]:
    model, eps, shares = fitted.model, jnp.finfo(u.dtype).eps, u.T
    between = jnp.where(shares > 0, jnp.where(shares < 1, shares, 1 - eps), eps)
    x = fitted.frame.to_data(model.from_box(model.rosenblatt(Unit(between, 1 - between), True))).T
    lower, upper = fitted.bounds.T
    valid = checks.nan_unless(((u >= 0) & (u <= 1)).all(axis=-1, keepdims=True), u.dtype)
    return jnp.where(u > 0, jnp.where(u < 1, x, upper), lower) * valid * fitted.validity


@query
def from_uniform(fitted: Density, u: Float[Array, "m d"]) -> Float[Array, "m d"]:
    return pointwise(Partial(_from_uniform, fitted), u)


def _draw_work(fitted: Density, key: Array, count: ArrayLike, length: int) -> int:
    dimension, dtype = fitted.model.dimension, fitted.validity.dtype
    return fitted.model.work(0, True) + length * dimension * quadrature.node_count(dtype)


@partial(query, static="length", kernels=_draw_work)
def draws(fitted: Density, key: Array, count: ArrayLike, length: int) -> Float[Array, "length d"]:
    fitted, rows = jax.lax.stop_gradient(fitted), fitted.model.dimension + 1
    at = fitted.model.points(distribution.uniforms(key, rows, count, length, fitted.validity.dtype))
    return fitted.frame.to_data(at).T * fitted.validity


@query
def moments(fitted: Density) -> tuple[Float[Array, " d"], Float[Array, "d d"]]:
    mean, covariance = fitted.model.moments()
    width = fitted.frame.width * fitted.validity
    return fitted.frame.to_data(mean)[:, 0] * fitted.validity, covariance * width * width.T


@query
def density_level(fitted: Density, mass: Float[Array, " m"]) -> Array:
    fitted, mass = jax.lax.stop_gradient((fitted, mass))
    level = distribution.log_level(fitted.model, mass) - fitted.frame.log_volume
    valid = (mass >= 0) & (mass <= 1)
    return jnp.exp(level) * checks.nan_unless(valid, mass.dtype) * fitted.validity


@query
def relative_error(fitted: Density, x: TwoFloat) -> Float[Array, " m"]:
    def at_points(fitted: Density, x: TwoFloat) -> Array:
        return fitted.model.relative_error(points.locate(fitted.frame, x, fitted.open_sides).at)

    return pointwise(Partial(at_points, fitted), x)


@jax.jit
def interval(density: Array, relative_error: Array, level: Array) -> tuple[Array, Array]:
    """Normal limits for the square root of the density, whose variance is nearly constant."""
    reach = ndtri((1 + level) / 2) * relative_error / 2
    density *= checks.nan_unless((level > 0) & (level < 1), density.dtype)
    return density * jnp.maximum(1 - reach, 0) ** 2, density * (1 + reach) ** 2
