"""From kernels to a normalised estimate, by either engine."""

import math
from functools import partial

import jax.numpy as jnp
from jaxtyping import Array

from jaxkde._engine import estimate
from jaxkde._engine.binned import centroids, grid, table
from jaxkde._engine.binned.grid import Histogram
from jaxkde._engine.estimate import Estimate
from jaxkde._engine.exact import sums
from jaxkde._engine.sample import Kernels
from jaxkde._input.checks import warn
from jaxkde._jax.blocks import shortcut_if
from jaxkde._jax.compiling import in_steps
from jaxkde._jax.tracing import known
from jaxkde._select import bayes_binned
from jaxkde._select.bayes import Prior

# Up to here, an exact sum at as many points as there are rows takes well under a second.
EXACT_ROWS = 20_000


def _error(kernels: Kernels, prior: Prior, missed: Array) -> float:
    """The L1 distance that binned Bayes sums leave, roughly. Under a trace, it goes unchecked."""
    if len(prior.beta) == 1:
        return 0.0
    alpha, missed = known((prior.alpha, missed), (math.inf, 0))
    if alpha >= bayes_binned.STEADY_ALPHA:
        return float(missed)
    return float(max(missed, known(bayes_binned.probe(kernels.sample, prior, kernels.bandwidth))))


def _tabled(
    kernels: Kernels, spread: Histogram, prior: Prior | None, size: int, last: bool
) -> tuple[Estimate, float] | None:
    """With a table of this size, and its `_error`. None if a finer one is to be tried."""
    (dimension, rows), error = kernels.at.u.shape, 0.0
    cells, nodes = grid.lay_grids(spread, size - 1)
    homes = centroids.cells(kernels.sample, cells)
    merged = centroids.merge(kernels, homes, cells, spread.typical)
    if prior is not None:
        merged, bandwidth, missed = bayes_binned.adapt(merged, prior, homes)
        kernels = kernels._replace(bandwidth=bandwidth)
        error = _error(kernels, prior, missed)
        if error > table.DISTANCE[dimension] and not last:
            return None
    values, total, resolved = table.build(centroids.occupied(merged, rows), nodes)
    if (good := known(resolved)) is None:
        total = shortcut_if(
            resolved, partial(jnp.asarray, total), lambda: sums.log_normalizer(kernels)
        )
        return Estimate(kernels, total, values, resolved.astype(total.dtype)), error
    if good:
        return Estimate(kernels, total, values), error
    return (estimate.summed(kernels), error) if last else None


def _fast(pilot: Kernels, prior: Prior | None) -> Estimate:
    """With the coarsest table that resolves it; or with none, and a warning."""
    spread, (dimension, rows) = grid.histogram(pilot), pilot.at.u.shape
    sizes = table.sizes(rows, dimension)
    attempts = (_tabled(pilot, spread, prior, size, size == sizes[-1]) for size in sizes)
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
    """With a `prior`, the fast engine first gives the kernels their Bayes bandwidths."""
    binned = method == "fast" and table.holds(kernels)
    result = _fast(kernels, prior) if binned else estimate.summed(kernels)
    if known(result.log_normalizer) == -math.inf:
        raise ValueError(
            'Every row of data lies on a bound, so with on_bound="keep" the estimate has no mass. '
            'Use on_bound="inside", or widen the bounds.'
        )
    return result
