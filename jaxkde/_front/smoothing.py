"""From rows on a cube and a rule for their bandwidths, to the normalised estimate."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

from jaxtyping import Array

from jaxkde._engine.binned import table
from jaxkde._engine.estimate import Estimate
from jaxkde._engine.mixture import Sample
from jaxkde._engine.staging import bounded
from jaxkde._front.selectors import UCV, Bayes
from jaxkde._front.state import EXACT_ROWS, normalise
from jaxkde._input import checks
from jaxkde._select import bayes, bayes_binned, cross_validation, default, point_masses
from jaxkde._select.bayes import Prior
from jaxkde._select.point_masses import PointMasses
from jaxkde._select.search import Choice
from jaxkde._select.ties import Ties

# A search sums over all pairs some fifty times, so it turns to the fast engine sooner.
_EXACT_SEARCH_ROWS = 2048
# Above three axes, a tuned prior's sums run over all pairs up to here: it takes under a second.
_EXACT_TUNED_ROWS = 8192
_SELECTORS = {"auto": None, "bayes": Bayes(), "ucv": UCV()}

Place = Callable[[Array], Sample]
"""The rows as they are to stand under the given bandwidths."""


class Rule(NamedTuple):
    """The arguments that choose the bandwidths and the engine."""

    name: str
    """One of "auto", "bayes", "ucv" and "given"."""
    selector: Any
    method: str
    adjust: Array | None = None
    """Of the kernels' width. None is 1."""
    size: Array | None = None
    """What the caller says that the rows are worth."""

    @classmethod
    def of(cls, bandwidth: Any, method: str) -> "Rule":
        checks.require_option(method, ("auto", "exact", "fast"), "method")
        if isinstance(bandwidth, str):
            checks.require_option(bandwidth, list(_SELECTORS), "bandwidth, if it is a name,")
            return cls(bandwidth, _SELECTORS[bandwidth], method)
        return cls({Bayes: "bayes", UCV: "ucv"}.get(type(bandwidth), "given"), bandwidth, method)

    @property
    def searches(self) -> bool:
        return self.name in ("auto", "ucv")

    @property
    def tuned(self) -> bool:
        return self.name == "auto" or (self.name == "bayes" and self.selector.tuned)

    def adjusted(self, bandwidth: Array) -> Array:
        """A kernel's width goes by the root of its bandwidth."""
        return bandwidth if self.adjust is None else bandwidth * self.adjust**2

    def for_rows(self, rows: int) -> "Rule":
        """With the engine settled."""
        if self.method != "auto":
            return self
        large = rows > (_EXACT_SEARCH_ROWS if self.searches or self.tuned else EXACT_ROWS)
        return self._replace(method="fast" if large else "exact")


class Selection(NamedTuple):
    bandwidth: Array
    """As given or searched for; with a prior, its mean."""
    prior: Prior | None = None
    valid: Any = True
    search: Choice | None = None
    firm: bool = False
    """Whether the prior leaves every row at its mean, so that no sums are needed."""


def _found(choice: Choice, prior: Prior | None = None) -> Selection:
    return Selection(choice.bandwidth, prior, search=choice)


def search(rule: Rule, sample: Sample, tied: Ties, masses: PointMasses | None) -> Selection:
    numbers = default.working_memory(sample)
    if rule.name == "auto":
        return _found(*bounded(default.choose, (sample, tied, masses and masses.narrow), numbers))
    options = {"fast": rule.method == "fast", "optimizer": rule.selector.optimizer}
    return _found(bounded(partial(cross_validation.choose, **options), (sample, tied), numbers))


def _adapt(
    rule: Rule, prior: Prior, mean: Array, place: Place, masses: PointMasses | None
) -> Estimate:
    """With each row's posterior mean bandwidth, but narrow ones for `masses`."""

    def narrowed(values: Array) -> Array:
        return values if masses is None else point_masses.narrowed(masses, mean, values)

    pilot, method = narrowed(mean), rule.method
    sample = place(pilot)
    dimension, rows = sample.at.u.shape
    if method == "fast" and bayes_binned.suits(sample):
        adapt = partial(bayes_binned.adapt, sample, prior)
        result = normalise(sample.with_bandwidth(pilot), method, adapt)
        if result.table is not None or rows > EXACT_ROWS:
            values = narrowed(result.mixture.bandwidth)
            return result._replace(mixture=result.mixture._replace(bandwidth=values))
        # Cells too wide for a table are too wide for the Bayes sums.
        method = "exact"
    many = dimension > table.MAX_DIMENSION and (not rule.tuned or rows > _EXACT_TUNED_ROWS)
    values = narrowed(bayes.bandwidths(sample, prior, method == "fast" and many, rule.tuned))
    # Placed anew, as they would be if these bandwidths were given.
    return normalise((place(values) if rule.tuned else sample).with_bandwidth(values), method)


def smooth(
    rule: Rule, selection: Selection, place: Place, masses: PointMasses | None = None
) -> Estimate:
    values = selection.bandwidth
    if selection.prior is not None and not selection.firm:
        adapted = _adapt(rule, selection.prior, values, place, masses if rule.tuned else None)
        if rule.adjust is None:
            return adapted
        values = adapted.mixture.bandwidth
    values = rule.adjusted(values)
    return normalise(place(values).with_bandwidth(values), rule.method)
