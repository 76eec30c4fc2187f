"""The way in."""

from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from jaxkde._engine.binned import table
from jaxkde._front.checks import warn_of_point_masses
from jaxkde._front.kde import KDE
from jaxkde._front.selectors import UCV, Bayes
from jaxkde._front.state import EXACT_ROWS, Description, State, normalise
from jaxkde._input import checks
from jaxkde._input.observations import Observations, observe
from jaxkde._select import bayes, bayes_binned, cross_validation, ties
from jaxkde._select.bayes import Prior

# A search sums over all pairs some fifty times, so it turns to the fast engine sooner.
_EXACT_SEARCH_ROWS = 2048
_SELECTORS = {"auto": None, "bayes": Bayes(), "ucv": UCV()}


class _Selection(NamedTuple):
    bandwidth: Any
    """As given or searched for; with a prior, its mean, if values are to be moved by it."""
    prior: Prior | None = None
    valid: Any = True
    converged: Any = True
    at_limit: Any = False


def _search(observed: Observations, tied: Any, selector: UCV | None, fast: bool) -> _Selection:
    tuned, optimizer = selector is None, selector and selector.optimizer
    choice = cross_validation.choose(observed.sample, tied, tuned, fast, optimizer)
    if not checks.is_traced(choice):
        converged, collapsed = jax.device_get((choice.converged, choice.collapsed))
        if not converged:
            checks.warn("The search for a bandwidth did not converge; its last step is used.")
        for axis in np.flatnonzero(collapsed).tolist():
            checks.warn(
                f"The bandwidth of {checks.column(observed.layout.names, axis)} is the narrowest "
                "that the search can resolve: the data have a spike or finer structure there."
            )
    prior = choice.prior if tuned else None
    return _Selection(choice.bandwidth[:, None], prior, True, choice.converged, choice.at_limit)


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
    if method == "auto":
        large = observed.layout.rows > (_EXACT_SEARCH_ROWS if searches else EXACT_ROWS)
        method = "fast" if large else "exact"

    sample, traced = observed.sample, observed.diagnostics is None
    moves = on_bound == "inside" and (observed.diagnostics is None or observed.diagnostics.on_bound)
    tied = ties.find(sample, observed.width) if searches or (moves and not traced) else None
    if tied is not None:
        warn_of_point_masses(observed, tied)
    if searches:
        selection = _search(observed, tied, selector, method == "fast")
    elif selects:
        prior, valid = observed.read_prior(selector.alpha, selector.beta)
        selection = _Selection(prior.mean if moves else None, prior, valid)
    else:
        values, valid = observed.read_bandwidth(bandwidth)
        selection = _Selection(values, valid=valid)

    values, binned = selection.bandwidth, None
    if moves:
        sample = ties.move_inside(sample, observed.width, tied, values)
    if selection.prior is not None and method == "fast" and bayes_binned.suits(sample):
        values, binned = bayes_binned.bandwidths(sample, selection.prior)
    elif selection.prior is not None:
        subsampled = method == "fast" and observed.layout.dimension > table.MAX_DIMENSION
        values = bayes.bandwidths(sample, selection.prior, subsampled)
    valid = observed.valid & selection.valid
    state = State(
        observed.frame,
        normalise(sample.with_bandwidth(values), method, binned),
        checks.nan_unless(valid, observed.dtype),
        selection.prior,
        jnp.asarray(selection.converged & valid),
        jnp.asarray(selection.at_limit),
    )
    adaptive = selection.prior is not None or values.shape[-1] > 1
    unresolved = observed.coarse_axes(values)
    description = Description(observed.layout, name, adaptive, method, unresolved)
    return KDE(sample.engine.replicate(state), description)
