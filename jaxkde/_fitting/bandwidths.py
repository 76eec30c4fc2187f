"""From rows on a cube to their bandwidths, and on to the normalised estimate."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import jax
from jax.tree_util import Partial
from jaxtyping import Array, Float

from jaxkde._engine.binned import table
from jaxkde._engine.estimate import Estimate
from jaxkde._engine.sample import Sample
from jaxkde._fitting.normalising import EXACT_ROWS, normalise
from jaxkde._fitting.state import JointRows, Warp
from jaxkde._jax.staging import bounded
from jaxkde._math.descent import Optimizer
from jaxkde._select import bayes, bayes_binned, cross_validation, default
from jaxkde._select.bayes import Prior
from jaxkde._select.search import Choice
from jaxkde._ties import point_masses
from jaxkde._ties.point_masses import PointMasses
from jaxkde._ties.ties import Ties

# A search sums over all pairs some fifty times, so it turns to the fast engine sooner.
_EXACT_SEARCH_ROWS = 2048
# Above three axes, a tuned prior's sums run over all pairs up to here: it takes under a second.
_EXACT_TUNED_ROWS = 8192

Place = Callable[[Array], Sample]
"""The rows as they are to stand under the given bandwidths."""


@partial(
    jax.tree_util.register_dataclass,
    data_fields=["adjust", "size"],
    meta_fields=["selector", "method", "tuned", "optimizer"],
)
@dataclass(frozen=True)
class Settings:
    """The arguments of `fit` that choose the bandwidths and the engine."""

    selector: str
    """One of "auto", "bayes", "ucv" and "given"."""
    method: str
    adjust: Array | None
    """Of the kernels' width. None is 1."""
    size: Array | None
    """What the caller says that the rows are worth."""
    tuned: bool = False
    """Whether the prior is the default's, or was given as such."""
    optimizer: Optimizer | None = None

    @property
    def searches(self) -> bool:
        return self.selector in ("auto", "ucv")

    def adjusted(self, bandwidth: Array) -> Array:
        """A kernel's width goes by the root of its bandwidth."""
        return bandwidth if self.adjust is None else bandwidth * self.adjust**2

    def for_rows(self, rows: int) -> "Settings":
        """With the engine settled."""
        if self.method != "auto":
            return self
        large = rows > (_EXACT_SEARCH_ROWS if self.searches or self.tuned else EXACT_ROWS)
        return replace(self, method="fast" if large else "exact")


class Bandwidths(NamedTuple):
    values: Float[Array, "d #n"]
    """As given or searched for; with a prior, its mean."""
    prior: Prior | None = None
    search: Choice | None = None

    @classmethod
    def found(cls, choice: Choice, prior: Prior | None = None) -> "Bandwidths":
        return cls(choice.bandwidth, prior, choice)


def search(
    settings: Settings, sample: Sample, tied: Ties, masses: PointMasses | None
) -> Bandwidths:
    numbers = default.working_memory(sample)
    if settings.selector == "auto":
        arguments = sample, tied, masses and masses.narrow
        return Bandwidths.found(*bounded(default.choose, arguments, numbers))
    fast, optimizer = settings.method == "fast", settings.optimizer
    choose = partial(cross_validation.choose, fast=fast, optimizer=optimizer)
    return Bandwidths.found(bounded(choose, (sample, tied), numbers))


def _adapt(
    settings: Settings, prior: Prior, mean: Array, place: Place, masses: PointMasses | None
) -> Estimate:
    """With each row's posterior mean bandwidth, but narrow ones for `masses`."""

    def narrowed(values: Array) -> Array:
        return values if masses is None else point_masses.narrowed(masses, mean, values)

    pilot, method, tuned = narrowed(mean), settings.method, settings.tuned
    sample = place(pilot)
    dimension, rows = sample.at.u.shape
    if method == "fast" and bayes_binned.suits(sample):
        adapt = Partial(bayes_binned.adapt, sample, prior)
        result = normalise(sample.with_bandwidth(pilot), method, adapt)
        if result.table is not None or rows > EXACT_ROWS:
            values = narrowed(result.kernels.bandwidth)
            return result._replace(kernels=result.kernels._replace(bandwidth=values))
        # Cells too wide for a table are too wide for the Bayes sums.
        method = "exact"
    many = dimension > table.MAX_DIMENSION and (not tuned or rows > _EXACT_TUNED_ROWS)
    values = narrowed(bayes.bandwidths(sample, prior, method == "fast" and many, tuned))
    # Placed anew, as they would be if these bandwidths were given.
    return normalise((place(values) if tuned else sample).with_bandwidth(values), method, None)


def smooth(
    settings: Settings, chosen: Bandwidths, place: Place, masses: PointMasses | None = None
) -> Estimate:
    values = chosen.values
    if chosen.prior is not None:
        adapted = _adapt(settings, chosen.prior, values, place, masses if settings.tuned else None)
        if settings.adjust is None:
            return adapted
        values = adapted.kernels.bandwidth
    values = settings.adjusted(values)
    return normalise(place(values).with_bandwidth(values), settings.method, None)


class Fitted(NamedTuple):
    estimate: Estimate
    bandwidths: Bandwidths
    warp: Warp | None = None
    source: JointRows | None = None
