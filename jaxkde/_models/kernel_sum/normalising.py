"""From kernels to a normalised estimate.

The exact engine sums each kernel's mass. The fast engine bins the rows, tabulates the log density,
and tries finer tables until one passes its check.
"""

import math
from collections.abc import Callable
from functools import cache, partial

from jaxtyping import Array

from jaxkde._backend.blocks import shortcut_if
from jaxkde._backend.compiling import in_steps
from jaxkde._backend.tracing import concrete
from jaxkde._data.checks import warn
from jaxkde._data.sample import Sample
from jaxkde._models.kernel_sum import estimate
from jaxkde._models.kernel_sum.binned import cells, centroids, grid, table
from jaxkde._models.kernel_sum.binned.cells import Cells
from jaxkde._models.kernel_sum.binned.grid import Grid, Histogram
from jaxkde._models.kernel_sum.estimate import Estimate
from jaxkde._models.kernel_sum.exact import sums
from jaxkde._models.kernel_sum.kernels.rows import Kernels
from jaxkde._models.kernel_sum.selectors import bayes_binned
from jaxkde._models.kernel_sum.selectors.bayes import Prior
from jaxkde._models.kernel_sum.selectors.bayes_binned import Probes

# Up to here, an exact sum at as many points as there are rows takes well under a second.
EXACT_ROWS = 20_000
# The occupied cells are padded to a power of two, and to so many at least, to share compiled code.
_FEWEST_CELLS = 2**15


def _error(probe: Callable[[], Probes], kernels: Kernels, prior: Prior, missed: Array) -> float:
    """Return roughly the L1 distance that binned Bayes sums leave. A trace leaves it unchecked."""
    if len(prior.beta) == 1:
        return 0.0
    alpha, missed = concrete((prior.alpha, missed), (math.inf, 0))
    if alpha >= bayes_binned.STEADY_ALPHA:
        return float(missed)
    return float(max(missed, concrete(bayes_binned.distance(probe(), kernels.bandwidth))))


def _occupied(sample: Sample, lines: Grid) -> Cells:
    """Return the occupied cells. Where there could be many, the host sees how many there are."""
    located, count = cells.locate(sample, lines)
    room = located.most
    if room > 2 * _FEWEST_CELLS and (count := concrete(count)) is not None:
        room = min(room, max(1 << int(count - 1).bit_length(), _FEWEST_CELLS))
    return cells.number(located, room)


def _tabled(
    kernels: Kernels,
    spread: Histogram,
    prior: Prior | None,
    probe: Callable[[], Probes],
    size: int,
    last: bool,
) -> tuple[Estimate, float] | None:
    """Return the estimate with a table of this size, and its `_error`; or None for a finer one."""
    dimension, error = len(kernels.bandwidth), 0.0
    lines, nodes = grid.lay_grids(spread, size - 1)
    occupied = _occupied(kernels.sample, lines)
    merged = centroids.merge(kernels, occupied, lines, spread.typical)
    if prior is not None:
        merged, bandwidth, missed = bayes_binned.adapt(merged, prior, occupied)
        kernels = kernels._replace(bandwidth=bandwidth)
        error = _error(probe, kernels, prior, missed)
        if error > table.DISTANCE[dimension] and not last:
            return None
    values, resolved = table.build(merged, nodes)
    if (good := concrete(resolved)) is None:
        total = shortcut_if(
            resolved,
            partial(sums.log_normalizer, merged.kernels),
            partial(sums.log_normalizer, kernels),
        )
        return Estimate(kernels, total, values, resolved.astype(total.dtype)), error
    if good:
        return Estimate(kernels, sums.log_normalizer(merged.kernels), values), error
    return (estimate.summed(kernels), error) if last else None


def _fast(pilot: Kernels, prior: Prior | None) -> Estimate:
    """Return the estimate with the coarsest table that resolves it; or with none, and a warning."""
    spread, (dimension, rows) = grid.histogram(pilot), pilot.at.u.shape
    sizes = table.sizes(rows, dimension)
    probe = cache(partial(bayes_binned.probe, pilot.sample, prior))
    attempts = (_tabled(pilot, spread, prior, probe, size, size == sizes[-1]) for size in sizes)
    result, error = next(filter(None, attempts))
    if error > table.DISTANCE[dimension] and (result.table is not None or rows > EXACT_ROWS):
        warn(
            f"The fast engine is at an L1 distance of about {error:.1g} from the exact "
            "estimate, since it bins the rows, and the bandwidths of those that lie far from "
            'the others depend on just where they are. For exact sums, pass method="exact".'
        )
    if result.table is None and rows > EXACT_ROWS:
        warn(
            "No grid resolves this density: its kernels are too narrow or too unequal for "
            'the spread of the data, or on_bound="keep" left values on a bound. It will be '
            "evaluated by exact sums, at a cost of rows times points."
        )
    return result


@partial(in_steps, static="method")
def normalise(kernels: Kernels, method: str, prior: Prior | None) -> Estimate:
    """Return the normalised estimate. With a `prior`, the fast engine adapts its bandwidths."""
    binned = method == "fast" and table.holds(kernels.sample)
    result = _fast(kernels, prior) if binned else estimate.summed(kernels)
    if concrete(result.log_normalizer) == -math.inf:
        raise ValueError(
            'Every row of data lies on a bound, so with on_bound="keep" the estimate has no mass. '
            'Use on_bound="inside", or widen the bounds.'
        )
    return result
