"""From kernels to a normalised estimate.

The exact engine sums each kernel's mass. The fast engine bins the rows, tabulates the log density,
and tries finer tables until one passes its check. A trace has room for the coarsest table alone.
If that fails, it gets the same kernels as an eager fit would, and sums them exactly.
"""

from collections.abc import Callable
from functools import cache, partial
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, PyTree

from jaxkde._backend import loops
from jaxkde._backend.blocks import shortcut_if
from jaxkde._backend.compiling import in_steps
from jaxkde._backend.staging import bounded
from jaxkde._backend.tracing import concrete
from jaxkde._data.padding import bucket
from jaxkde._data.sample import Sample
from jaxkde._models.interface.settings import Prior
from jaxkde._models.kernel_sum import estimate
from jaxkde._models.kernel_sum.binned import cells, centroids, grid, table
from jaxkde._models.kernel_sum.binned.cells import Cells
from jaxkde._models.kernel_sum.binned.centroids import Centroids
from jaxkde._models.kernel_sum.binned.grid import Grid, Histogram
from jaxkde._models.kernel_sum.estimate import Estimate
from jaxkde._models.kernel_sum.exact import sums
from jaxkde._models.kernel_sum.kernels.rows import Kernels
from jaxkde._models.kernel_sum.selectors import bayes_binned
from jaxkde._models.kernel_sum.selectors.bayes_binned import Probes
from jaxkde._numerics.tensor import where

# Up to here, an exact sum at as many points as there are rows takes well under a second.
EXACT_ROWS = 20_000
# The occupied cells are padded to a power of two, and to so many at least, to share compiled code.
_FEWEST_CELLS = 2**15
# The binned Bayes sums hold about so many arrays as large as their grid.
_GRID_ARRAYS = 16


class Adaptation(NamedTuple):
    """How the fast engine is to give each row its Bayes bandwidth."""

    prior: Prior
    widest: Array | None
    """Each row's largest bandwidth, if some crowd a bound."""
    probe: Callable[[], Probes]
    exactly: Callable[[], Kernels]
    """The kernels by exact sums, for few rows whose binned sums fail."""


class _Binned(NamedTuple):
    kernels: Kernels
    merged: Centroids
    nodes: Grid
    missed: Array | float = 0.0
    """The weight of the rows whose Bayes sums underflowed, and were not mended."""


def _occupied(sample: Sample, lines: Grid) -> Cells:
    """Return the occupied cells. Where there could be many, the host sees how many there are."""
    located, count = cells.locate(sample, lines)
    room = located.most
    if room > 2 * _FEWEST_CELLS and (count := concrete(count)) is not None:
        room = min(room, max(1 << int(count - 1).bit_length(), _FEWEST_CELLS))
    return cells.number(located, room)


def _bin(
    size: int,
    pilot: Kernels,
    spread: Histogram,
    prior: Prior | None = None,
    widest: Array | None = None,
) -> _Binned:
    """Return the rows merged in so many cells an axis, with Bayes bandwidths under any `prior`."""
    lines, nodes = grid.lay_grids(spread, size - 1)
    occupied = _occupied(pilot.sample, lines)
    merged = centroids.merge(pilot, occupied, lines, spread.typical)
    if prior is None:
        return _Binned(pilot, merged, nodes)
    merged, means, missed = bayes_binned.adapt(merged, prior, occupied, widest)
    return _Binned(pilot._replace(bandwidth=means), merged, nodes, missed)


def _normalised(binned: _Binned) -> tuple[_Binned, Array]:
    """Return the rows and their centroids with the kernel of `summed`, and its normaliser."""
    merged, total, *_ = estimate.summed(binned.merged.kernels)
    kernels = binned.kernels._replace(kernel=merged.kernel)
    return binned._replace(kernels=kernels, merged=binned.merged._replace(kernels=merged)), total


def _error(binned: _Binned, adaptation: Adaptation | None) -> Array | float:
    """Return roughly the L1 distance from the exact estimate that binned Bayes sums leave."""
    if adaptation is None or len(binned.nodes) == 1:
        return 0.0
    alpha = adaptation.prior.alpha
    return shortcut_if(
        concrete(alpha, alpha) >= bayes_binned.STEADY_ALPHA,
        lambda: binned.missed,
        lambda: bayes_binned.distance(adaptation.probe(), binned.kernels.bandwidth, binned.missed),
    )


def _are_few(kernels: Kernels) -> bool:
    # The limit is padded as eager rows are, so that a trace comes to the same answer.
    return len(kernels.weights) <= bucket(EXACT_ROWS)


def _under_a_trace(
    pilot: Kernels,
    spread: Histogram,
    adaptation: Adaptation | None,
    binned: _Binned,
    good: Array,
    total: Array,
) -> tuple[Kernels, Array]:
    """Return the kernels and their log normaliser, where the coarsest table may not be `good`."""
    kernels, (dimension, rows) = binned.kernels, pilot.at.u.shape

    def on_finest_grid(adaptation: Adaptation) -> PyTree:
        size = table.sizes(rows, dimension)[-1]
        arguments = pilot, spread, adaptation.prior, adaptation.widest
        numbers = _GRID_ARRAYS * size**dimension
        return {
            "bandwidth": bounded(lambda *x: _bin(size, *x).kernels.bandwidth, arguments, numbers)
        }

    def exactly(adaptation: Adaptation) -> PyTree:
        exact = adaptation.exactly()
        return {"at": exact.at, "bandwidth": exact.bandwidth}

    # Only the arrays that may change go through the conditional, which copies them.
    kept: PyTree = {}
    mend: Callable[[], PyTree] = dict
    if adaptation is not None and _are_few(pilot):
        kept, mend = (
            {"at": kernels.at, "bandwidth": kernels.bandwidth},
            partial(exactly, adaptation),
        )
    elif adaptation is not None and len(table.sizes(rows, dimension)) > 1:
        kept, mend = {"bandwidth": kernels.bandwidth}, partial(on_finest_grid, adaptation)

    @loops.checkpointed
    def summed() -> tuple[PyTree, Array]:
        # A batch comes this way if any of its fits does.
        changes = where(good, kept, mend())
        return changes, sums.log_normalizer(kernels._replace(**changes))

    changes, total = shortcut_if(good, lambda: (kept, total), summed)
    return kernels._replace(**changes), total


def _attempt(
    pilot: Kernels, spread: Histogram, adaptation: Adaptation | None, size: int, last: bool
) -> tuple[Estimate, Array | float] | None:
    """Return the estimate with a table of this size, and its `_error`; or None for a finer one."""
    binned = _bin(size, pilot, spread, *(adaptation[:2] if adaptation else ()))
    error, dtype = _error(binned, adaptation), pilot.weights.dtype
    accurate = concrete(error, error) <= table.DISTANCE[len(binned.nodes)]
    # On the finest grid, too many rows for exact sums must make do, and get a warning.
    if concrete(accurate, True) or (last and not _are_few(pilot)):
        binned, total = _normalised(binned)
        values, resolved = table.build(binned.merged, binned.nodes)
        if (good := concrete(resolved)) is None:
            # With a single size to try, a trace has no better bandwidths than these either.
            good = resolved & (accurate | (last and not _are_few(pilot)))
            kernels, total = _under_a_trace(pilot, spread, adaptation, binned, good, total)
            return Estimate(kernels, total, values, good.astype(dtype)), error
        if good:
            return Estimate(binned.kernels, total, values), error
    if not last:
        return None
    kernels, failed = binned.kernels, jax.device_put(np.zeros((), dtype))
    if adaptation is not None and _are_few(pilot):
        kernels, error = adaptation.exactly(), 0.0
    return estimate.summed(kernels)._replace(resolved=failed), error


def tabulate(pilot: Kernels, adaptation: Adaptation | None) -> tuple[Estimate, Array | float]:
    """Return the estimate with the coarsest table that resolves it, or with none; and `_error`."""
    spread, (dimension, rows) = grid.histogram(pilot), pilot.at.u.shape
    sizes = table.sizes(rows, dimension)
    if adaptation is not None:
        adaptation = adaptation._replace(probe=cache(adaptation.probe))
    attempts = (_attempt(pilot, spread, adaptation, size, size == sizes[-1]) for size in sizes)
    return next(filter(None, attempts))


@partial(in_steps, static="method")
def normalise(kernels: Kernels, method: str) -> Estimate:
    """Return the normalised estimate of kernels whose bandwidths are settled."""
    if method == "fast" and table.holds(kernels.sample):
        return tabulate(kernels, None)[0]
    return estimate.summed(kernels)
