"""From rows on a cube to their bandwidths, and on to the normalised estimate.

A search gives one bandwidth for each axis, or a prior. Under a prior, each row gets its posterior
mean (Theorem 4.1 of the paper).
"""

from collections.abc import Callable
from functools import partial

from jaxtyping import Array

from jaxkde._backend.staging import bounded
from jaxkde._data.geometry import Kind
from jaxkde._data.sample import Sample
from jaxkde._data.supports import kinds_of
from jaxkde._data.ties import point_masses
from jaxkde._data.ties.point_masses import PointMasses
from jaxkde._data.ties.ties import Ties
from jaxkde._models.interface.fitted import Description, Settings
from jaxkde._models.kernel_sum.binned import table
from jaxkde._models.kernel_sum.estimate import Estimate
from jaxkde._models.kernel_sum.kernels.rows import Kernels
from jaxkde._models.kernel_sum.normalising import EXACT_ROWS, normalise
from jaxkde._models.kernel_sum.selectors import (
    bayes,
    bayes_binned,
    cross_validation,
    default,
    widths,
)
from jaxkde._models.kernel_sum.selectors.bayes import Prior
from jaxkde._models.kernel_sum.selectors.search import Choice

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


def search(settings: Settings, sample: Sample, tied: Ties, masses: PointMasses | None) -> Choice:
    numbers, fast = default.working_memory(sample), settings.description.method == "fast"
    if settings.description.selector == "auto":
        return bounded(default.choose, (sample, tied, masses and masses.narrow), numbers)
    choose = partial(cross_validation.choose, fast=fast, optimizer=settings.optimizer)
    return bounded(choose, (sample, tied), numbers)


def _adapt(
    asked: Description, prior: Prior, mean: Array, place: Place, masses: PointMasses | None
) -> Estimate:
    """Return the kernels with each row's posterior mean bandwidth, but narrow ones for `masses`."""

    def narrowed(values: Array) -> Array:
        return values if masses is None else point_masses.narrowed(masses, mean, values)

    pilot, method, tuned = narrowed(mean), asked.method, asked.tuned
    sample = place(pilot)
    rows = len(sample.weights)
    if method == "fast" and bayes_binned.suits(sample):
        result = normalise(Kernels.of(sample, pilot), method, prior)
        if result.table is not None or rows > EXACT_ROWS:
            values = narrowed(result.kernels.bandwidth)
            return result._replace(kernels=result.kernels._replace(bandwidth=values))
        # Cells too wide for a table are too wide for the Bayes sums.
        method = "exact"
    many = not table.holds(sample) and (not tuned or rows > _EXACT_TUNED_ROWS)
    values = narrowed(bayes.bandwidths(sample, prior, method == "fast" and many, tuned))
    # Placed anew, as they would be if these bandwidths were given.
    return normalise(Kernels.of(place(values) if tuned else sample, values), method, None)


def smooth(
    settings: Settings, chosen: Choice, place: Place, masses: PointMasses | None = None
) -> Estimate:
    values, asked = chosen.bandwidth, settings.description
    if chosen.prior is not None:
        adapted = _adapt(asked, chosen.prior, values, place, masses if asked.tuned else None)
        if settings.adjust is None:
            return adapted
        values = adapted.kernels.bandwidth
    values = settings.adjusted(values)
    return normalise(Kernels.of(place(values), values), asked.method, None)
