"""The warnings of a query: points beyond an estimated bound, rounded bounds, a coarse grid."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Array

from jaxkde._backend.compiling import compiled
from jaxkde._backend.tracing import concrete, if_concrete
from jaxkde._data import checks
from jaxkde._data.checks import Names
from jaxkde._data.frame import Frame
from jaxkde._data.numbers import Numeric

# A coarser grid is not meant to show the density.
_FINE_GRID = 16


def _count_beyond(x: Any, bounds: Any, slack: Any, estimated: Any) -> Any:
    """Return how many points lie beyond each side, of those that no given bound rules out."""
    x = x.reshape(-1, len(bounds), 1)
    beyond = (x - bounds) * np.array([-1, 1], np.int8) > slack
    counted = (abs(x) < np.inf) & ~(beyond & ~estimated)
    return (beyond & counted.all(axis=(1, 2), keepdims=True)).sum(axis=0)


_count_on_device = compiled(_count_beyond)


def estimated_sides(open_sides: Array, unbounded: Array | None) -> np.ndarray:
    """Return the sides that were given no bound, and have one all the same."""
    open_sides, unbounded = jax.device_get((open_sides, unbounded))
    return np.subtract(open_sides, 0 if unbounded is None else unbounded) > 0.5


@if_concrete
def warn_beyond_estimates(
    frame: Frame, open_sides: Array, unbounded: Array | None, x: Numeric, names: Names
) -> None:
    """Warn of points `(..., d)` that only an estimated bound leaves without density."""
    estimated = estimated_sides(open_sides, unbounded)
    if not estimated.any():
        return
    bounds = frame.precise_bounds()
    beside = False if unbounded is None else jax.device_get(unbounded) > 0.5
    # The bounds as `bounds` and `grid` round them are not beyond.
    slack = 2 * np.finfo(open_sides.dtype).eps * (np.abs(bounds) + np.diff(bounds))
    slack = np.where(frame.kinds.circles | beside, np.inf, slack)
    count = _count_on_device if isinstance(x, jax.Array) else _count_beyond
    counts = concrete(count(x, bounds, slack, estimated), 0)
    for axis, side in np.argwhere(counts)[:1].tolist():
        checks.warn(
            f"{counts[axis, side]} of the points lie beyond {bounds[axis, side]:.6g}, a bound of "
            f"{checks.column(names, axis)} that was only estimated, and where this density ends. "
            "To leave that side open, give it an infinite bound"
            + (', and fit with warp="joint".' if unbounded is None else ".")
        )


@if_concrete
def warn_of_rounding(frame: Frame, message: str) -> None:
    precise = frame.precise_bounds()
    if (np.abs(precise - precise.astype(np.float32)) > 1e-3 * np.diff(precise)).any():
        checks.warn(message)


def warn_of_grid(seen: Array, on_masses: Any, sizes: Sequence[int]) -> None:
    """Warn if the mass that the trapezoid rule has `seen`, and any `on_masses`, is under a half."""
    if min(sizes) >= _FINE_GRID and concrete(seen, 1) + concrete(on_masses).sum() < 0.5:
        checks.warn(
            "Most of the mass lies between this grid's points. To span only where the density "
            "is, pass mass=0.999."
        )
