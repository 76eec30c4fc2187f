"""The compiled side of `KDE`'s methods: data units in, data units out."""

from collections.abc import Sequence
from functools import partial

import jax
import jax.numpy as jnp
from jax.scipy.special import ndtri
from jax.sharding import Mesh
from jaxtyping import Array, Float, Int

from jaxkde._front import checks, points
from jaxkde._front.frame import Wide
from jaxkde._front.state import State
from jaxkde._math.unit import Unit, difference, select
from jaxkde._sum import distribution, estimate
from jaxkde._sum.blocks import compiled
from jaxkde._sum.mixture import Mixture


@compiled
def log_pdf(state: State, x: Wide, mesh: Mesh | None) -> Float[Array, " m"]:
    queries = points.locate(state.frame, x)
    values = estimate.log_pdf(state.estimate, queries.at, mesh) - state.frame.log_volume
    return queries.mask(values * state.taint, -jnp.inf * jax.lax.stop_gradient(state.taint))


@jax.jit
def exp(log_values: Array) -> Array:
    """`exp`, whose gradient ignores a NaN that the caller masks."""
    missing = jnp.isnan(log_values)
    return jnp.where(missing, log_values, jnp.exp(jnp.where(missing, 0, log_values)))


@compiled
def grid(state: State, steps: Sequence[Unit], mesh: Mesh | None) -> tuple[tuple[Array, ...], Array]:
    coordinates, axes = [], []
    for axis, at in enumerate(steps):
        frame = state.frame.axes(axis)
        coordinates.append(frame.to_data(at) * state.taint)
        # From the rounded coordinates, so that the values are those of pdf there.
        axes.append(frame.locate(Wide(coordinates[-1], None)).at)
    values = estimate.grid_pdf(state.estimate, axes, mesh) * jnp.exp(-state.frame.log_volume)
    return tuple(coordinates), values * state.taint


@compiled
def probability(state: State, lower: Wide | None, upper: Wide, mesh: Mesh | None) -> Array:
    high = state.frame.locate(jax.tree.map(jnp.transpose, upper))
    low = None if lower is None else state.frame.locate(jax.tree.map(jnp.transpose, lower))
    values = estimate.with_probability(
        state.estimate, lambda between: between(low and low.at, high.at), mesh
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
    return jnp.where(valid, values, jnp.nan) * state.taint


@compiled
def quantile(state: State, q: Float[Array, " m"], mesh: Mesh | None) -> Float[Array, " m"]:
    between = (q > 0) & (q < 1)
    found = distribution.quantile(state.estimate, jnp.where(between, q, 0.5), mesh)
    end = (q >= 1).astype(q.dtype)
    values = state.frame.to_data(select(between, found, Unit(end, 1 - end)))[0]
    return values * checks.taint((q >= 0) & (q <= 1), q.dtype) * state.taint


@partial(jax.jit, static_argnames=("count", "mesh"))
def draws(state: State, key: Array, count: int, mesh: Mesh | None) -> Float[Array, "count d"]:
    at = distribution.draw(state.estimate.mixture, key, count, mesh)
    return jax.lax.stop_gradient(state.frame.to_data(at).T * state.taint)


@compiled
def moments(state: State, mesh: Mesh | None) -> tuple[Float[Array, " d"], Float[Array, "d d"]]:
    mean, covariance = distribution.moments(state.estimate.mixture, mesh)
    width = state.frame.width * state.taint
    return state.frame.to_data(mean)[:, 0] * state.taint, covariance * width * width.T


@compiled
def density_level(state: State, mass: Float[Array, " m"], mesh: Mesh | None) -> Array:
    level = jnp.exp(distribution.log_level(state.estimate, mass, mesh) - state.frame.log_volume)
    valid = (mass >= 0) & (mass <= 1)
    return jax.lax.stop_gradient(level * checks.taint(valid, mass.dtype) * state.taint)


@compiled
def relative_error(state: State, x: Wide, mesh: Mesh | None) -> Float[Array, " m"]:
    return estimate.relative_error(state.estimate, points.locate(state.frame, x).at, mesh)


@jax.jit
def interval(density: Array, relative_error: Array, level: Array) -> tuple[Array, Array]:
    """Normal limits for the square root of the density, whose variance is nearly constant."""
    reach = ndtri((1 + level) / 2) * relative_error / 2
    density *= checks.taint((level > 0) & (level < 1), density.dtype)
    return density * jnp.maximum(1 - reach, 0) ** 2, density * (1 + reach) ** 2


marginal = compiled(distribution.marginal)


@jax.jit
def conditional(
    state: State, kept: Int[Array, " k"], fixed: Int[Array, " j"], values: Wide
) -> tuple[Mixture, Float[Array, ""]]:
    """The mixture given the values `(1, j)`, and a taint that is NaN if they are not inside."""
    queries = points.locate(state.frame.axes(fixed), values)
    mixture = distribution.conditional(state.estimate.mixture, kept, fixed, queries.at)
    return mixture, state.taint * checks.taint(queries.inside[0], state.taint.dtype)
