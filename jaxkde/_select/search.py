"""Minimising a criterion over log bandwidths: a scan, a polish, and an implicit gradient."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Bool, Float, Int

from jaxkde._math import interpolation
from jaxkde._select.descent import descend

Criterion = Callable[..., Float[Array, ""]]
"""A pytree that takes one scalar bandwidth per axis."""

# Beyond this the estimate is flat to within a percent.
WIDEST = 100.0
# By dimension. Above two, all axes are scanned together.
_SCAN_POINTS = {1: 24, 2: 14}
_REFINEMENT = 6


class Minimum(NamedTuple):
    bandwidth: Float[Array, " d"]
    converged: Bool[Array, ""]
    at_limit: Bool[Array, ""]
    steps: Int[Array, ""]


def _limits(narrowest: Float[Array, " d"]) -> tuple[Array, Array]:
    low = jnp.log(jnp.minimum(narrowest, WIDEST / 100))
    return low, jnp.full_like(low, math.log(WIDEST))


@jax.jit
def _scan(criterion: Criterion, narrowest: Array) -> tuple[Array, Array]:
    """The best log bandwidths of a coarse scan, and the criterion's curvature there."""
    (low, high), dimension = _limits(narrowest), len(narrowest)
    count = _SCAN_POINTS.get(dimension, 14)
    span = high - low if dimension <= 2 else (high - low).max(keepdims=True)
    spacing = span / (count - 1)

    def point(index: Array) -> Array:
        return jnp.minimum(low + index * spacing, high)

    candidates = jnp.exp(point(jnp.arange(count, dtype=low.dtype)[:, None])).T
    if dimension == 1:
        values = jax.vmap(criterion)(*candidates)
    elif dimension == 2:
        values = jax.vmap(jax.vmap(criterion, (None, 0)), (0, None))(*candidates)
    else:
        values = jax.lax.map(lambda h: criterion(*h), candidates.T)
    # Two minima can swap ranks between the points, so look between them too. The criterion
    # grows like a power of 1/h, which arcsinh makes tame enough to interpolate.
    values = jnp.where(
        jnp.isfinite(values), values, jnp.nanmax(jnp.where(jnp.isinf(values), jnp.nan, values))
    )
    best = values.min()
    size = jnp.maximum(jnp.abs(best), jnp.abs(values.ravel()[-1] - best))
    between = jnp.linspace(0, count - 1, (count - 1) * _REFINEMENT + 1, dtype=low.dtype)
    stencils = [interpolation.even_cubic(between, count)] * values.ndim
    fine = interpolation.on_grid(jnp.arcsinh((values - best) / size), stencils)
    # Only next to a local minimum of the scan: elsewhere a dip is the cubic's overshoot.
    lowest = values <= jax.lax.reduce_window(
        values, np.inf, jax.lax.min, (3,) * values.ndim, (1,) * values.ndim, "SAME"
    )
    nearest = jnp.round(between).astype(jnp.int32)
    fine = jnp.where(lowest[jnp.ix_(*[nearest] * values.ndim)], fine, jnp.inf)
    index = jnp.stack(jnp.unravel_index(jnp.argmin(fine), fine.shape))
    centre = jnp.clip(nearest[index], 1, count - 2)
    steps = jnp.eye(values.ndim, dtype=centre.dtype)
    bends = values[tuple((centre + steps).T)] + values[tuple((centre - steps).T)]
    bends = jnp.abs(bends - 2 * values[tuple(centre)]) / spacing**2
    curvature = bends.max() * values.ndim / dimension
    return point(between[index]), jnp.maximum(curvature, 1e-5 * size)


@partial(jax.jit, static_argnames="optimizer")
def _polish(
    criterion: Criterion,
    narrowest: Float[Array, " d"],
    start: Float[Array, " d"],
    curvature: Float[Array, ""],
    optimizer: optax.GradientTransformation | None,
) -> Minimum:
    low, high = _limits(narrowest)

    def at_logs(logs: Array) -> Array:
        return criterion(*jnp.exp(logs))

    def stationary(logs: Array) -> Array:
        held = jnp.where(logs <= low, logs - low, logs - high)
        return jnp.where((logs <= low) | (logs >= high), held, jax.grad(at_logs)(logs))

    def solve(_: Any, start: Array) -> tuple[Array, Array]:
        middle, half = (high + low) / 2, (high - low) / 2
        # A sine keeps any optimiser inside the range, and makes each end a smooth minimum
        # if the criterion falls towards it. Its slope is 1 at the start, away from the ends.
        angle = jnp.arcsin(jnp.clip((start - middle) / half, -0.999, 0.999))
        stride = 1 / (half * jnp.maximum(jnp.cos(angle), 0.2))

        def logs_at(position: Array) -> Array:
            return middle + half * jnp.sin(angle + stride * position)

        position, converged, steps = descend(
            lambda x: at_logs(logs_at(x)) / curvature, jnp.zeros_like(start), optimizer
        )
        logs = logs_at(position)
        logs = jnp.where(logs < low + 0.02, low, jnp.where(logs > high - 0.02, high, logs))
        return logs, jnp.stack([converged, steps]).astype(logs.dtype)

    def solve_linear(linear: Callable[[Array], Array], y: Array) -> Array:
        return jnp.linalg.solve(jax.jacfwd(linear)(y), y)

    logs, (converged, steps) = jax.lax.custom_root(
        stationary, start, solve, solve_linear, has_aux=True
    )
    at_limit = ((logs <= low) | (logs >= high)).any()
    return Minimum(jnp.exp(logs), converged > 0, at_limit, steps.astype(jnp.int32))


def minimise(
    criterion: Criterion,
    guide: Criterion,
    narrowest: Float[Array, " d"],
    optimizer: optax.GradientTransformation | None,
) -> Minimum:
    """Search between `narrowest` and `WIDEST`. Gradients follow the optimum, not the search.

    The scan uses `guide`, which may be a cheap likeness of the criterion.
    """
    start, curvature = _scan(*jax.lax.stop_gradient((guide, narrowest)))
    return _polish(criterion, narrowest, start, curvature, optimizer)
