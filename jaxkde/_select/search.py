"""Minimising a criterion over log bandwidths: a scan, a polish, and an implicit gradient."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Bool, Float, Int

from jaxkde._math import interpolation
from jaxkde._math.kernel import is_double

Criterion = Callable[..., Float[Array, ""]]
"""Takes one scalar bandwidth per axis."""

# Beyond this the estimate is flat to within a percent.
WIDEST = 100.0
# By dimension. Above two, all axes are scanned together.
_SCAN_POINTS = {1: 24, 2: 14}
_REFINEMENT = 6
_MAX_STEPS = 60
# A first-order optimiser needs many more steps than L-BFGS.
_MAX_CALLER_STEPS = 1000


class SearchResult(NamedTuple):
    """The outcome of a search for one bandwidth per axis."""

    bandwidth: Float[Array, " d"]
    value: Float[Array, ""]
    """The criterion at `bandwidth`."""
    converged: Bool[Array, ""]
    """Whether the gradient vanished, or points out of the search range."""
    at_limit: Bool[Array, ""]
    """Whether a bandwidth is at an end of the search range, and so is no true minimum."""
    steps: Int[Array, ""]


def _scan(criterion: Criterion, low: Array, high: Array) -> tuple[Array, Array]:
    """The best log bandwidths of a coarse scan, and the criterion's curvature there."""
    dimension = len(low)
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


class _Progress(NamedTuple):
    position: Array
    state: Any
    gradient: Array
    moved: Array
    steps: Array


def _polish(
    objective: Callable[[Array], Array],
    start: Array,
    optimizer: optax.GradientTransformation | None,
) -> tuple[Array, Array, Array]:
    """Descend an objective of about unit curvature: the end, its gradient's size, the steps."""
    double = is_double(start.dtype)
    tolerance = 1e-9 if double else 2e-3
    limit = _MAX_STEPS if optimizer is None else _MAX_CALLER_STEPS
    if optimizer is None:
        # Close to the minimum, values differ by rounding alone and only slopes can be trusted.
        linesearch = optax.scale_by_zoom_linesearch(
            8, approx_dec_rtol=1e-12 if double else 1e-5, initial_guess_strategy="one"
        )
        optimizer = optax.lbfgs(memory_size=6, scale_init_precond=True, linesearch=linesearch)
    else:
        tolerance = max(tolerance, 1e-6)
    optimizer = optax.with_extra_args_support(optimizer)
    state = optimizer.init(start)
    # A line search has already evaluated the point that it ends on.
    remembers = optax.tree.get(state, "grad") is not None

    def step(progress: _Progress) -> _Progress:
        position, state = progress.position, progress.state
        if remembers:
            value, gradient = optax.value_and_grad_from_state(objective)(position, state=state)
        else:
            value, gradient = jax.value_and_grad(objective)(position)
        updates, state = optimizer.update(
            gradient, state, position, value=value, grad=gradient, value_fn=objective
        )
        gradient = optax.tree.get(state, "grad") if remembers else gradient
        moved = jnp.where(remembers, jnp.abs(updates).max(), jnp.inf)
        return _Progress(
            position + updates, state, jnp.abs(gradient).max(), moved, progress.steps + 1
        )

    def unfinished(progress: _Progress) -> Array:
        going = (progress.gradient > tolerance) & (progress.moved > tolerance / 100)
        return going & (progress.steps < limit)

    far = jnp.full((), jnp.inf, start.dtype)
    end = jax.lax.while_loop(unfinished, step, _Progress(start, state, far, far, jnp.int32(0)))
    return end.position, end.gradient < (1e-5 if double else 0.05), end.steps


def minimise(
    criterion: Criterion,
    narrowest: Float[Array, " d"],
    optimizer: optax.GradientTransformation | None,
) -> SearchResult:
    """Search between `narrowest` and `WIDEST`. Gradients follow the optimum, not the search."""
    low = jnp.log(jnp.minimum(narrowest, WIDEST / 100))
    high = jnp.full_like(low, np.log(WIDEST))

    def at_logs(logs: Array) -> Array:
        return criterion(*jnp.exp(logs))

    def stationary(logs: Array) -> Array:
        held = jnp.where(logs <= low, logs - low, logs - high)
        return jnp.where((logs <= low) | (logs >= high), held, jax.grad(at_logs)(logs))

    def solve(_: Any, guess: Array) -> tuple[Array, Array]:
        start, curvature = _scan(criterion, low, high)
        middle, half = (high + low) / 2, (high - low) / 2
        # A sine keeps any optimiser inside the range, and makes each end a smooth minimum
        # if the criterion falls towards it. Its slope is 1 at the start, away from the ends.
        angle = jnp.arcsin(jnp.clip((start - middle) / half, -0.999, 0.999))
        stride = 1 / (half * jnp.maximum(jnp.cos(angle), 0.2))

        def logs_at(position: Array) -> Array:
            return middle + half * jnp.sin(angle + stride * position)

        position, converged, steps = _polish(
            lambda x: at_logs(logs_at(x)) / curvature, jnp.zeros_like(guess), optimizer
        )
        logs = logs_at(position)
        logs = jnp.where(logs < low + 0.02, low, jnp.where(logs > high - 0.02, high, logs))
        return logs, jnp.stack([converged, steps]).astype(logs.dtype)

    def solve_linear(linear: Callable[[Array], Array], y: Array) -> Array:
        return jnp.linalg.solve(jax.jacfwd(linear)(y), y)

    logs, (converged, steps) = jax.lax.custom_root(
        stationary, jnp.zeros_like(low), solve, solve_linear, has_aux=True
    )
    at_limit = ((logs <= low) | (logs >= high)).any()
    return SearchResult(
        jnp.exp(logs), at_logs(logs), converged > 0, at_limit, steps.astype(jnp.int32)
    )
