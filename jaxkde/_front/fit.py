"""The way in."""

from collections.abc import Callable
from functools import partial
from typing import Any, Literal, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array

from jaxkde._engine.binned import table
from jaxkde._engine.estimate import Estimate
from jaxkde._engine.mixture import Sample
from jaxkde._front.checks import warn_of_point_masses, warn_of_search
from jaxkde._front.kde import KDE
from jaxkde._front.selectors import UCV, Bayes
from jaxkde._front.state import EXACT_ROWS, Description, State, normalise
from jaxkde._input import checks
from jaxkde._input.observations import Observations, observe
from jaxkde._select import bayes, bayes_binned, cross_validation, default, point_masses, ties
from jaxkde._select.bayes import Prior
from jaxkde._select.point_masses import PointMasses
from jaxkde._select.ties import Ties

# A search sums over all pairs some fifty times, so it turns to the fast engine sooner.
_EXACT_SEARCH_ROWS = 2048
# Above three axes, a tuned prior's sums run over all pairs up to here: it takes under a second.
_EXACT_TUNED_ROWS = 8192
_SELECTORS = {"auto": None, "bayes": Bayes(), "ucv": UCV()}


class _Selection(NamedTuple):
    bandwidth: Array
    """As given or searched for; with a prior, its mean."""
    prior: Prior | None = None
    valid: Any = True
    converged: Any = True
    at_limit: Any = False


def _find_ties(observed: Observations) -> tuple[Ties, PointMasses | None]:
    tied = ties.find(observed.sample, observed.width)
    if not checks.is_traced(tied) and observed.diagnostics is not None:
        piled = (jax.device_get(tied.profile.pile) >= 0).any()
        if not piled and not observed.diagnostics.on_bound:
            return tied, None
    masses = point_masses.find(observed.sample, tied)
    warn_of_point_masses(masses, observed.layout.names)
    return tied, masses


def _search(
    observed: Observations, selector: UCV | None, fast: bool, tied: Ties, masses: PointMasses | None
) -> _Selection:
    prior = None
    if selector is None:
        choice, prior = default.choose(observed.sample, tied, masses and masses.narrow)
    else:
        choice = cross_validation.choose(observed.sample, tied, fast, selector.optimizer)
    warn_of_search(choice, observed.layout.names)
    return _Selection(choice.bandwidth, prior, True, choice.converged, choice.at_limit)


def _read(observed: Observations, selector: Any) -> _Selection:
    if isinstance(selector, Bayes):
        prior, mean, valid = observed.read_prior(selector.alpha, selector.beta)
        return _Selection(mean, prior, valid)
    values, valid = observed.read_bandwidth(selector)
    return _Selection(values, valid=valid)


def _adapt(
    place: Callable[[Array], Sample],
    selection: _Selection,
    method: str,
    tuned: bool,
    masses: PointMasses | None,
) -> Estimate:
    """The estimate with each row's posterior mean bandwidth, but narrow ones for `masses`."""
    mean, prior = selection.bandwidth, selection.prior
    assert prior is not None

    def narrowed(values: Array) -> Array:
        return values if masses is None else point_masses.narrowed(masses, mean, values)

    pilot = narrowed(mean)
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
    many = dimension > table.MAX_DIMENSION and (not tuned or rows > _EXACT_TUNED_ROWS)
    subsampled = method == "fast" and many
    values = narrowed(bayes.bandwidths(sample, prior, subsampled, tuned))
    # Placed anew, as they would be if these bandwidths were given.
    return normalise((place(values) if tuned else sample).with_bandwidth(values), method)


def fit(
    data: Any,
    bounds: Any = None,
    *,
    bandwidth: Any = "auto",
    weights: Any = None,
    method: Literal["auto", "exact", "fast"] = "auto",
    on_bound: Literal["inside", "keep"] = "inside",
    mesh: Mesh | None = None,
) -> KDE:
    """Estimate the density of data that lie within bounds.

    Args:
        data: `(n,)` or `(n, d)` with d up to 32, one row per observation: an array, a list, a
            pandas or polars table, or a dict of columns.
        bounds: One `(lower, upper)` for all axes, one pair per axis, or a dict by column name.
            Whatever is `None`, infinite or not in the dict is estimated from the data.
        bandwidth: "auto" for adaptive bandwidths under a prior tuned to the data, "bayes" for
            the paper's prior, "ucv", a `Bayes` or `UCV`, or values: a scalar, `(d,)` or `(n, d)`.
        weights: Non-negative importance weights, of any scale. A zero is an absent row.
        method: "exact" sums over all pairs. "fast" bins up to three dimensions and selects on a
            subsample above that. "auto" goes by the number of rows.
        on_bound: "inside" moves values on a bound just inside, so that they count. "keep" is
            the paper's estimator, in which they have no mass.
        mesh: Devices to spread the sums over.

    Raises:
        ValueError: For bad arguments. Under a trace, bad values give a KDE of NaNs instead.

    Examples:
        >>> import jaxkde
        >>> kde = jaxkde.fit([0.1, 0.2, 0.25, 0.7], bounds=(0, 1), bandwidth=0.1)
        >>> print(f"{kde.pdf(0.2):.3f} {kde.pdf(-0.1):.3f} {kde.cdf(1.0):.3f}")
        2.061 0.000 1.000
    """
    checks.require_option(method, ("auto", "exact", "fast"), "method")
    checks.require_option(on_bound, ("inside", "keep"), "on_bound")
    if isinstance(bandwidth, str):
        checks.require_option(bandwidth, list(_SELECTORS), "bandwidth, if it is a name,")
        selector: Any = _SELECTORS[bandwidth]
        name = bandwidth
    else:
        selector = bandwidth
        name = {Bayes: "bayes", UCV: "ucv"}.get(type(bandwidth), "given")
    selects, searches = name != "given", name in ("auto", "ucv")
    observed = observe(
        data, bounds, weights, fewest_rows=1 + selects, varying=selects, margin=1.0, mesh=mesh
    )
    tuned = name == "auto" or (name == "bayes" and selector.tuned)
    if method == "auto":
        large = observed.layout.rows > (_EXACT_SEARCH_ROWS if searches or tuned else EXACT_ROWS)
        method = "fast" if large else "exact"

    traced, inside = observed.diagnostics is None, on_bound == "inside"
    moves = inside and (observed.diagnostics is None or bool(observed.diagnostics.on_bound))
    needs_ties = searches or tuned or (moves and not traced)
    tied, masses = _find_ties(observed) if needs_ties else (None, None)
    masses = masses if inside else None

    def place(values: Array) -> Sample:
        """The rows, with those on a bound moved inside to suit their bandwidths."""
        if not moves:
            return observed.sample
        if tied is None:
            return point_masses.move_inside_if_any(observed.sample, values, observed.width)
        per_row = values.shape[-1] > 1
        return point_masses.move_inside(
            observed.sample, values, tied.cell, masses if per_row else None
        )

    if searches and tied is not None:
        selection = _search(observed, selector, method == "fast", tied, masses)
    else:
        selection = _read(observed, selector)
    if selection.prior is None:
        estimate = normalise(place(selection.bandwidth).with_bandwidth(selection.bandwidth), method)
    else:
        estimate = _adapt(place, selection, method, tuned, masses if tuned else None)

    valid, values = observed.valid & selection.valid, estimate.mixture.bandwidth
    converged = selection.converged if valid is True else selection.converged & valid
    flags = jax.device_put(
        [np.bool_(x) if isinstance(x, bool) else x for x in (converged, selection.at_limit)]
    )
    state = State(
        observed.frame, estimate, checks.nan_unless(valid, observed.dtype), selection.prior, *flags
    )
    adaptive = selection.prior is not None or values.shape[-1] > 1
    unresolved = observed.coarse_axes(values)
    description = Description(observed.layout, name, adaptive, method, unresolved, tuned)
    return KDE(observed.sample.engine.replicate(state), description)
