"""The way in."""

from collections.abc import Sequence
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array

from jaxkde._engine.mixture import Sample
from jaxkde._front import smoothing, warping
from jaxkde._front.checks import check_joint, warn_of_margins, warn_of_point_masses, warn_of_search
from jaxkde._front.entry import entry
from jaxkde._front.kde import KDE
from jaxkde._front.smoothing import Rule, Selection
from jaxkde._front.state import Description, State, Tuning, Warp
from jaxkde._front.warping import Fitted
from jaxkde._input import checks
from jaxkde._input.observations import Observations, observe
from jaxkde._mixture import fitting as mixture
from jaxkde._select import point_masses, ties
from jaxkde._select.point_masses import PointMasses
from jaxkde._select.ties import Ties
from jaxkde._warp import fitting

_stated_copies = jax.jit(ties.stated_copies)


def _find_ties(observed: Observations, rule: Rule) -> tuple[Ties, PointMasses | None]:
    tied = ties.find(observed.sample, observed.width)._replace(most=rule.size)
    if not checks.is_traced(tied) and observed.diagnostics is not None:
        piled = (jax.device_get(tied.profile.pile) >= 0).any()
        if not piled and not observed.diagnostics.on_bound:
            return tied, None
    masses = point_masses.find(observed.sample, tied)
    warn_of_point_masses(masses, observed.layout.names)
    return tied, masses


def _read(observed: Observations, rule: Rule) -> Selection:
    if rule.name == "bayes":
        prior, mean, valid = observed.read_prior(rule.selector.alpha, rule.selector.beta, rule.size)
        return Selection(mean, prior, valid)
    values, valid = observed.read_bandwidth(rule.selector)
    return Selection(values, valid=valid)


def _plain(observed: Observations, rule: Rule, inside: bool) -> Fitted:
    sample, traced = observed.sample, observed.diagnostics is None
    moves = inside and observed.maybe_on_bound
    needs_ties = rule.searches or rule.tuned or (moves and not traced)
    tied, masses = _find_ties(observed, rule) if needs_ties else (None, None)
    masses = masses if inside else None

    def place(values: Array) -> Sample:
        """The rows, with those on a bound moved inside to suit their bandwidths."""
        if not moves:
            return sample
        if tied is None:
            return point_masses.move_inside_if_any(sample, values, observed.width)
        per_row = values.shape[-1] > 1
        return point_masses.move_inside(sample, values, tied.cell, masses if per_row else None)

    if rule.searches and tied is not None:
        selection = smoothing.search(rule, sample, tied, masses)
    else:
        selection = _read(observed, rule)
    return Fitted(smoothing.smooth(rule, selection, place, masses), selection)


def _warped(observed: Observations, rule: Rule, joint: bool) -> Fitted:
    given, names = None if rule.searches else _read(observed, rule), observed.layout.names
    tied, masses = _find_ties(observed, rule)
    sample, count = observed.sample, observed.layout.rows
    axes, rows = fitting.margins(sample, tied, masses, observed.open_sides, rule.adjust, not joint)
    warn_of_margins(axes, tied, names)
    if joint:
        check_joint(sample, rows.size, names)
    gaussians = mixture.fit(axes, rows, count, rule.adjust, rule.size) if joint else None
    return warping.complete(Warp(axes, dependence=gaussians), rows, count, rule, given)


def _tuning(observed: Observations, adjust: Any, size: Any) -> tuple[Tuning, Any]:
    """And whether it is valid."""
    adjust, valid = observed.read_scalar(adjust, 0, "adjust")
    if size is None:
        return Tuning(adjust, None, np.ones((), observed.dtype)), valid  # type: ignore[arg-type]
    size, sized = observed.read_scalar(size, 1, "effective_size")
    return Tuning(adjust, size, _stated_copies(observed.sample.weights, size)), valid & sized


def _outcome(selection: Selection, valid: Any, dtype: Any) -> Sequence[Array]:
    """Whether the search converged, and whether it ended on a limit, as 1 or 0."""
    search = selection.search
    flags = (True, False) if search is None else (search.converged, search.at_limit)
    if checks.is_traced((flags, valid)):
        return [jnp.asarray(flag, dtype) for flag in (flags[0] & valid, flags[1])]
    return jax.device_put([np.asarray(flag, dtype) for flag in jax.device_get(flags)])


@entry
def fit(
    data: Any,
    bounds: Any = None,
    *,
    bandwidth: Any = "auto",
    weights: Any = None,
    warp: Literal["margins", "joint"] | None = None,
    adjust: Any = 1.0,
    effective_size: Any = None,
    method: Literal["auto", "exact", "fast"] = "auto",
    on_bound: Literal["inside", "keep"] = "inside",
    mesh: Mesh | None = None,
) -> KDE:
    """Estimate the density of data that lie within bounds.

    Args:
        data: `(n,)` or `(n, d)` with d up to 32, one row per observation: an array, a list, a
            pandas or polars table, or a dict of columns. A dict's entry of shape `(n, k)`, as
            samplers return, gives the columns `name[0]`, `name[1]` and so on.
        bounds: One `(lower, upper)` for all axes, one pair per axis, or a dict by column name.
            Whatever is `None`, infinite or not in the dict is estimated from the data; with
            a warp, it is left open.
        bandwidth: "auto" for adaptive bandwidths under a prior tuned to the data, "bayes" for
            the paper's prior, "ucv", a `Bayes` or `UCV`, or values: a scalar, `(d,)` or `(n, d)`.
        weights: Non-negative importance weights, of any scale. A zero is an absent row.
        warp: `None` is the paper's estimator. "margins" first sends each axis through the cdf
            of a fitted margin, for less error and for real tails. "joint" also fits the
            dependence, by a mixture of Gaussians, as posterior draws need. Bandwidths then belong
            to the warped rows.
        adjust: Multiplies the kernels' width, and so the bandwidths by its square. With a warp, it
            smooths the margins and the mixture too.
        effective_size: What the rows are worth as independent draws, such as a chain's ESS. The
            selectors and the intervals use it, where it is less than the rows would suggest.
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
    rule = Rule.of(bandwidth, method)
    checks.require_option(on_bound, ("inside", "keep"), "on_bound")
    if warp is not None:
        checks.require_option(warp, ("margins", "joint"), "warp, if it is not None,")
    selects = rule.name != "given" or warp is not None
    observed = observe(
        data,
        bounds,
        weights,
        fewest_rows=1 + selects,
        varying=selects,
        margin=1.0 if warp is None else None,
        keep_open=warp is not None,
        mesh=mesh,
    )
    tuning, tuning_is_valid = _tuning(observed, adjust, effective_size)
    layout = observed.layout
    rule = rule.for_rows(layout.rows)._replace(adjust=tuning.stretch, size=tuning.size)
    if warp is None:
        fitted = _plain(observed, rule, on_bound == "inside")
    else:
        observed = observed if on_bound == "inside" else observed.without_rows_on_bounds()
        fitted = _warped(observed, rule, joint=warp == "joint" and layout.dimension > 1)
    estimate, selection = fitted.estimate, fitted.selection
    warn_of_search(selection.search, layout.names)

    valid, values = observed.valid & selection.valid & tuning_is_valid, estimate.mixture.bandwidth
    converged, at_limit = _outcome(selection, valid, observed.dtype)
    state = State(
        frame=observed.frame,
        estimate=estimate,
        validity=checks.nan_unless(valid, observed.dtype),
        prior=selection.prior,
        converged=converged,
        at_limit=at_limit,
        open_sides=jax.device_put(observed.open_sides),
        tuning=jax.device_put(tuning),
        warp=fitted.warp,
        source=fitted.source,
    )
    adaptive = values.shape[-1] > 1
    unresolved = observed.coarse_axes(values if warp is None else None)
    description = Description(
        layout,
        rule.name,
        adaptive,
        rule.method,
        unresolved,
        rule.tuned,
        warp,
        observed.dtype == np.float64,
    )
    return KDE(state.laid_out(), description)
