"""From rows on a cube to their bandwidths, and on to the normalised estimate.

A search gives one bandwidth for each axis, or a prior. Under a prior, each row gets its posterior
mean (Theorem 4.1 of the paper).
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from jaxtyping import Array

from jaxkde._backend.staging import bounded
from jaxkde._data.geometry import Kind
from jaxkde._data.sample import Sample
from jaxkde._data.supports import kinds_of
from jaxkde._data.ties.ties import Ties
from jaxkde._models.interface.settings import Choice, Description, Prior, Settings
from jaxkde._models.kernel_sum import crowding
from jaxkde._models.kernel_sum.binned import table
from jaxkde._models.kernel_sum.estimate import Estimate
from jaxkde._models.kernel_sum.kernels.rows import Kernels
from jaxkde._models.kernel_sum.normalising import EXACT_ROWS, Adaptation, normalise, tabulate
from jaxkde._models.kernel_sum.selectors import (
    bayes,
    bayes_binned,
    cross_validation,
    default,
    widths,
)

# A search sums over all pairs some fifty times, so it turns to the fast engine sooner.
_EXACT_SEARCH_ROWS = 2048
# Above three axes, a tuned prior's sums run over all pairs up to here: it takes under a second.
_EXACT_TUNED_ROWS = 8192

Place = Callable[[Array], Sample]
"""The rows as they are to stand under the given bandwidths."""


def engine_for(rows: int, searches: bool) -> str:
    return "fast" if rows > (_EXACT_SEARCH_ROWS if searches else EXACT_ROWS) else "exact"


def by_rule(settings: Settings, sample: Sample) -> Choice:
    """Return the bandwidths of Scott's rule."""
    kinds = kinds_of(settings.description.layout.supports)
    if settings.description.warp is not None:
        # A warp has spread whole numbers over their cells, and a mixture its labels too.
        kinds = tuple(Kind.INTERVAL if kind == Kind.INTEGER else kind for kind in kinds)
    return Choice(widths.scott(sample, settings.size, settings.gain, kinds))


def search(settings: Settings, sample: Sample, tied: Ties) -> Choice:
    numbers, fast = default.working_memory(sample), settings.description.method == "fast"
    if settings.description.selector == "auto":
        return bounded(default.choose, (sample, tied), numbers)
    choose = partial(cross_validation.choose, fast=fast, optimizer=settings.optimizer)
    return bounded(choose, (sample, tied), numbers)


class BinningError(NamedTuple):
    """A finding: roughly the L1 distance from the exact estimate that binned Bayes sums left."""

    distance: Array | float


def _adapt(
    asked: Description, prior: Prior, mean: Array, place: Place, widest: Array | None
) -> tuple[Estimate, Array | float]:
    """Return the kernels with each row's posterior mean bandwidth, or its `widest`."""

    def narrowed(values: Array) -> Array:
        return values if widest is None else crowding.narrowed(values, widest)

    sample, fast, tuned = place(narrowed(mean)), asked.method == "fast", asked.tuned

    def exactly() -> Kernels:
        many = not table.holds(sample) and (not tuned or len(sample.weights) > _EXACT_TUNED_ROWS)
        values = narrowed(bayes.bandwidths(sample, prior, fast and many, tuned))
        # Placed anew, as they would be if these bandwidths were given.
        return Kernels.of(place(values) if tuned else sample, values)

    if not (fast and bayes_binned.suits(sample)):
        return normalise(exactly(), asked.method), 0.0
    probe = partial(bayes_binned.probe, sample, prior, widest)
    adaptation = Adaptation(prior, widest, probe, exactly)
    return tabulate(Kernels.of(sample, narrowed(mean)), adaptation)


def smooth(
    settings: Settings, chosen: Choice, place: Place, widest: Array | None = None
) -> tuple[Estimate, BinningError]:
    """Return the normalised estimate under the chosen bandwidths or prior, after `adjust`."""
    values, asked = chosen.bandwidth, settings.description
    error: Array | float = 0.0
    if chosen.prior is not None:
        adapted, error = _adapt(asked, chosen.prior, values, place, widest)
        if settings.adjust is None:
            return adapted, BinningError(error)
        values = adapted.kernels.bandwidth
    values = settings.adjusted(values)
    return normalise(Kernels.of(place(values), values), asked.method), BinningError(error)
