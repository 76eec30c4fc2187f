"""Minimising a criterion over log bandwidths: a scan, a polish, and an implicit gradient."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxkde._backend import loops
from jaxkde._backend.compiling import compiled
from jaxkde._backend.promotion import is_double
from jaxkde._models.interface.settings import Choice
from jaxkde._models.kernel_sum.kernels.kernel import Kernel
from jaxkde._numerics import derivatives, descent, interpolation
from jaxkde._numerics.descent import Method
from jaxkde._numerics.tensor import along_axes
from jaxkde._numerics.unit import power_of_two, safe_divide


class Criterion(Protocol):
    """A pytree that scores one bandwidth per axis. It may have `value_and_gradient` of its own."""

    def value(self, bandwidth: Float[Array, " d"]) -> Array: ...


# Beyond this the estimate is flat to within a percent.
WIDEST = 100.0
# By dimension. Above two, all axes are scanned together.
_SCAN_POINTS = {1: 24, 2: 14}
_REFINEMENT = 6
# Twice this many leave a spacing of about 0.15 in log h, over which the criterion is a parabola.
_ZOOM_POINTS = 20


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
    """How often the optimiser evaluated the criterion and its gradient."""


class Range(NamedTuple):
    """Where to search, and how to get from the criterion's minimiser to the bandwidth."""

    narrowest: Float[Array, " d"]
    """Far below any useful bandwidth, and rounded so that it has no gradient."""
    pilot: Float[Array, " d"]
    """A rough, small bandwidth: a third of the width that suits a bell."""
    floor: Float[Array, " d"]
    """What the data's rounding allows."""
    scaling: Float[Array, ""]
    kernel: Kernel

    @classmethod
    def of(cls, kernel: Kernel, extent: Array, size: Array, floor: Array) -> "Range":
        narrowest = power_of_two((3e-4 * extent * (100 / size) ** 0.2) ** 2)
        pilot = (0.1 * extent) ** 2 * size ** (-2 / (len(floor) + 4))
        return cls(narrowest, jax.lax.stop_gradient(pilot), floor, jnp.ones_like(size), kernel)

    def for_rows(self, ratio: Any) -> "Range":
        """Return the range for a criterion that sees `ratio` times the effective sample size.

        The best bandwidth falls as `n**(-2/(d + 4))`.
        """
        return self._replace(scaling=self.scaling * ratio ** (2 / (len(self.floor) + 4)))

    def for_even_rows(self, noise: Array, extra: float = 0) -> "Range":
        """Return the range for UCV on rows that have only this part of a random sample's `noise`.

        Leaving a row out of such even rows leaves a hole. For the noise that they lack, UCV then
        counts `2**(1 + d/2)` times the variance, beside any `extra` times that it counts anyway.
        """
        counted = noise + (1 - noise) * 2 ** (1 + len(self.floor) / 2) + extra
        return self.for_rows(noise * (1 + extra) / counted)

    def narrowed(self, narrowing: float) -> "Range":
        """Return the range whose result is lower in log h by `narrowing / (d + 4)`."""
        return self.for_rows(math.exp(-narrowing / 2))

    def scaled(self, bandwidth: Float[Array, " d"], power: int = 1) -> Float[Array, " d"]:
        return self.kernel.scaled(bandwidth, jnp.full_like(bandwidth, self.scaling**power))

    @property
    def lowest(self) -> Float[Array, " d"]:
        return jnp.maximum(self.narrowest, self.scaled(self.floor, -1))

    def conclude(self, minimum: SearchResult) -> Choice:
        """Return the bandwidths for all the rows, from the criterion's minimum."""
        unfloored = self.floor < self.scaled(self.narrowest)
        collapsed = (minimum.bandwidth < 1.001 * self.narrowest) & unfloored
        # If the rows stand for far more, the floor on the criterion's scale is beyond any search.
        bandwidth = jnp.maximum(self.scaled(minimum.bandwidth), self.floor)[:, None]
        return Choice(bandwidth, None, minimum.converged, minimum.at_limit, collapsed)


def _limits(narrowest: Float[Array, " d"], widest: float = WIDEST) -> tuple[Array, Array]:
    low = jnp.log(jnp.minimum(narrowest, min(WIDEST / 100, widest / 2)))
    return low, jnp.full_like(low, math.log(widest))


def value_and_gradient(criterion: Criterion, logs: Float[Array, " d"]) -> tuple[Array, Array]:
    """Return the criterion at these log bandwidths, and its gradient in them."""
    if hasattr(criterion, "value_and_gradient"):
        return criterion.value_and_gradient(jnp.exp(logs))
    return jax.value_and_grad(_value, 1)(criterion, logs)


def _sums_kernels(criterion: Any, *_: Any) -> bool:
    """Return whether a criterion sums kernels over pairs of rows, so that its search is hot."""
    return getattr(criterion, "sums_kernels", False)


@partial(compiled, hot=_sums_kernels)
def scan(criterion: Any, narrowest: Float[Array, " d"]) -> tuple[Array, Array]:
    """Return the best log bandwidths of a grid search, and the criterion's curvature there.

    For two axes, the criterion's `table` scores candidates `(2, k)` in all pairs.
    """
    criterion, narrowest = jax.lax.stop_gradient((criterion, narrowest))
    (low, high), dimension = _limits(narrowest), len(narrowest)
    count = _SCAN_POINTS.get(dimension, 14)
    span = high - low if dimension <= 2 else (high - low).max(keepdims=True)
    spacing = span / (count - 1)

    def point(index: Array) -> Array:
        return jnp.minimum(low + index * spacing, high)

    tried = jnp.exp(point(jnp.arange(count, dtype=low.dtype)[:, None]))
    values = criterion.table(tried.T) if dimension == 2 else jax.lax.map(criterion.value, tried)
    # Two minima can swap ranks between the points, so look between them too. The criterion
    # grows like a power of 1/h, which arcsinh makes tame enough to interpolate.
    finite = jnp.isfinite(values)
    values = jnp.where(finite, values, jnp.where(finite, values, -jnp.inf).max())
    best = values.min()
    size = jnp.maximum(jnp.abs(best), jnp.abs(values.ravel()[-1] - best))
    between = np.linspace(0, count - 1, (count - 1) * _REFINEMENT + 1, dtype=low.dtype)
    cubic = interpolation.even_cubic_matrix(between, count)
    fine = along_axes([cubic] * values.ndim, jnp.arcsinh((values - best) / size))
    # Only next to a local minimum of the scan: elsewhere a dip is the cubic's overshoot.
    lowest = values <= jax.lax.reduce_window(
        values, np.inf, jax.lax.min, (3,) * values.ndim, (1,) * values.ndim, "SAME"
    )
    nearest = np.round(between).astype(np.int32)
    fine = jnp.where(lowest[np.ix_(*[nearest] * values.ndim)], fine, jnp.inf)
    strides = len(between) ** np.arange(values.ndim, dtype=np.int32)[::-1]
    index = jax.lax.argmin(fine.ravel(), 0, jnp.int32) // strides % len(between)
    centre = jnp.clip(jnp.asarray(nearest)[index], 1, count - 2)
    around = centre + np.array([-1, 0, 1])[:, None, None] * np.eye(values.ndim, dtype=np.int32)
    before, middle, after = values[tuple(jnp.moveaxis(around, -1, 0))]
    curvature = (jnp.abs(before + after - 2 * middle) / spacing**2).max() * values.ndim / dimension
    return point(index.astype(low.dtype) / _REFINEMENT), jnp.maximum(curvature, 1e-5 * size)


def _value(criterion: Criterion, logs: Array) -> Array:
    return criterion.value(jnp.exp(logs))


def _gradient(criterion: Criterion, logs: Array) -> Array:
    return value_and_gradient(criterion, logs)[1]


@partial(compiled, static=("method", "widest"), hot=_sums_kernels)
def polish(
    criterion: Criterion,
    narrowest: Float[Array, " d"],
    start: Float[Array, " d"],
    curvature: Float[Array, ""],
    method: Method,
    widest: float = WIDEST,
) -> SearchResult:
    """Return the local minimum between `narrowest` and `widest`, with an implicit gradient."""
    low, high = _limits(narrowest, widest)
    fixed, curvature, ends = jax.lax.stop_gradient((criterion, curvature, (low, high, start)))

    def objective(logs: Array) -> tuple[Array, Array]:
        value, gradient = value_and_gradient(fixed, logs)
        return value / curvature, gradient / curvature

    logs, value, converged, steps = descent.within(method, objective, *ends)
    logs = jnp.where(logs < low + 0.02, low, jnp.where(logs > high - 0.02, high, logs))
    held = (logs <= low) | (logs >= high)
    # These steps leave a relative error of about 1e-8 in float64, and 1e-3 in float32.
    step = 1e-4 if is_double(logs.dtype) else 0.05
    logs = derivatives.optimum(_value, _gradient, step, criterion, logs, held)
    return SearchResult(jnp.exp(logs), value * curvature, converged, held.any(), steps)


def zoom(score: Callable[[Any, Array], Array], criterion: Any, narrowest: Array) -> SearchResult:
    """Minimise `score(criterion, h)` on one axis, by two scans and a parabola.

    With no optimiser and no derivative, this compiles in a fraction of the time of `polish`.
    """
    (low,), (high,) = _limits(narrowest)
    fixed, floor = jax.lax.stop_gradient((criterion, jnp.floor(low)))
    places = jnp.arange(_ZOOM_POINTS, dtype=low.dtype)

    def closer(state: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], None]:
        logs = state[0][0] + (state[0][2] - state[0][0]) * places / (_ZOOM_POINTS - 1)
        values = jax.lax.map(lambda x: score(fixed, jnp.exp(x)), logs)
        # One point below the range stays in, so that a minimum at its end has two neighbours.
        allowed = jnp.isfinite(values) & (logs + (logs[1] - logs[0]) > jax.lax.stop_gradient(low))
        best = jax.lax.argmin(jnp.where(allowed, values, jnp.inf), 0, jnp.int32)
        around = jnp.clip(best, 1, _ZOOM_POINTS - 2) + np.arange(-1, 2, dtype=np.int32)
        return (logs[around], values[around]), None

    whole = floor + (high - floor) * np.array([0, 0.5, 1], low.dtype)
    (logs, values), _ = loops.scan(closer, (whole, whole), length=2)
    again = jax.vmap(score, (None, 0))
    before, middle, after = derivatives.result_of(again, values, criterion, jnp.exp(logs))
    second_difference = before + after - 2 * middle
    offset = jnp.where(
        2 * second_difference > jnp.abs(before - after),
        safe_divide(before - after, 2 * second_difference),
        jnp.sign(before - after),
    )
    best = jnp.clip(logs[1] + (logs[2] - logs[1]) * offset, low, high)
    at_limit = (best <= low) | (best >= high - 1e-3)
    steps = jnp.int32(2 * _ZOOM_POINTS)
    return SearchResult(jnp.exp(best)[None], middle, jnp.isfinite(best), at_limit, steps)
