"""`fit`: read the data and the options, fit one of the three models, and check the result."""

from dataclasses import replace
from functools import partial
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from jaxkde._api.diagnostics import report
from jaxkde._api.entry import entry
from jaxkde._api.kde import KDE
from jaxkde._api.selectors import UCV, Bayes, Width, read_prior, read_width
from jaxkde._api.summary import Summary, stand_ins, with_stream
from jaxkde._backend.compiling import compiled
from jaxkde._data import checks, column_record, padding, sample
from jaxkde._data.geometry import Kind
from jaxkde._data.kinds import cut_circles
from jaxkde._data.layout import Layout
from jaxkde._data.observations import Observations, observe
from jaxkde._data.sample import StandFor
from jaxkde._data.streams import sources
from jaxkde._data.supports import label_counts
from jaxkde._data.ties import ties
from jaxkde._models import shapes
from jaxkde._models.interface.fitted import Fitted, find
from jaxkde._models.interface.settings import Choice, Description, Settings, Tuning
from jaxkde._models.kernel_sum import fitting as kernel_fitting
from jaxkde._models.kernel_sum import model as kernel_sum
from jaxkde._models.kernel_sum.bandwidths import engine_for
from jaxkde._models.kernel_sum.estimate import Estimate
from jaxkde._models.kernel_sum.support import BayesMargin
from jaxkde._models.state import Selection, State
from jaxkde._models.transformed import fitting as warp_fitting

_SELECTORS = {"auto": None, "bayes": Bayes(), "ucv": UCV(), "scott": None}
# On more axes, kernels have no table, and are far less accurate than a mixture.
_MOST_KERNEL_AXES = 3


def _selector(bandwidth: Any, warped: bool) -> tuple[str, Any]:
    """Return the selector's name, and the selector or the values that `bandwidth` stands for."""
    if bandwidth is None:
        # A default warped fit has no prior, and may have no kernels. Passed back, either gives it.
        if not warped:
            raise ValueError(
                'bandwidth is None, as a fit reports that has no prior. Pass "auto" for the '
                "default, or kde.bandwidth for the same kernels again."
            )
        bandwidth = "auto"
    if isinstance(bandwidth, str):
        checks.require_option(bandwidth, list(_SELECTORS), "bandwidth, if it is a name,")
        return bandwidth, _SELECTORS[bandwidth]
    return {Bayes: "bayes", UCV: "ucv"}.get(type(bandwidth), "given"), bandwidth


def _is_warped(warp: str | None, layout: Layout, any_open: bool) -> bool:
    """Return whether a fit has a warp. The default has none in a known box of few axes."""
    if warp != "auto":
        return warp is not None
    return any_open or any(label_counts(layout.supports)) or layout.dimension > _MOST_KERNEL_AXES


def _tuning(observed: Observations, adjust: Any, size: Any, more: StandFor | None) -> Tuning:
    """Return the tuning of rows that may stand for `more`."""
    adjust, weights = observed.read_scalar(adjust, 0, "adjust"), observed.sample.weights
    if size is None and more is None:
        return Tuning(adjust, None, np.ones((), observed.dtype))  # type: ignore[arg-type]
    size = None if size is None else observed.read_scalar(size, 1, "effective_size")
    if more is not None:
        effects = padding.pad_rows(more.effects, len(weights), "edge", observed.dtype)
        more = more._replace(effects=observed.sample.row_mesh.split(effects))
    return Tuning(adjust, size, *_design_effects(weights, size, more))


@compiled
def _design_effects(
    weights: jax.Array, stated: Any, more: StandFor | None
) -> tuple[jax.Array, jax.Array | None]:
    """Return the design effect of all the rows, and each row's own over that."""
    if more is None:
        return ties.stated_design_effect(weights, stated), None
    size = more.size if stated is None else jnp.minimum(stated, more.size)
    kept = sample.effective_size(weights)
    mean = kept * (weights**2 * more.effects).sum()
    return (kept / size).astype(weights.dtype), more.effects / mean


def _summarised(
    data: Any, bounds: Any, weights: Any, log_weights: Any, counts: Any
) -> Summary | None:
    """Return the summary that the data are, or that of their chunks; or None for any other data."""
    if not (sources.is_stream(data) or isinstance(data, Summary)):
        return None
    if counts is not None:
        raise ValueError(
            "counts go with rows that are all at hand, and a stream or a Summary takes none. "
            "Add up the counts of its distinct rows first."
        )
    if not isinstance(data, Summary):
        return with_stream(Summary(), data, weights, log_weights, bounds, for_fit=True)
    if weights is not None or log_weights is not None:
        raise ValueError("A Summary has its weights already: give them to its add.")
    return data


def _state(observed: Observations, asked: Description, tuning: Tuning, fitted: Fitted) -> State:
    estimate, choice = find(Estimate, fitted.model), fitted.choice
    bandwidth = estimate.kernels.bandwidth if estimate and asked.warp is None else None
    state = State(
        description=replace(asked, unresolved_axes=observed.coarse_axes(bandwidth)),
        frame=observed.frame,
        open_sides=jax.device_put(observed.open_sides),
        unbounded=jax.device_put(observed.unbounded) if asked.warp else None,
        valid=observed.validity,
        tuning=jax.device_put(tuning),
        model=fitted.model,
        selection=choice and Selection.of(choice, observed.valid, observed.dtype),
    )
    return state.with_model(fitted.model)


@entry
def fit(
    data: Any,
    bounds: Any = None,
    *,
    bandwidth: Any = "auto",
    weights: Any = None,
    log_weights: Any = None,
    counts: Any = None,
    warp: Literal["auto", "margins", "joint"] | None = "auto",
    point_masses: Any = "auto",
    adjust: Any = 1.0,
    effective_size: Any = None,
    method: Literal["auto", "exact", "fast"] = "auto",
    on_bound: Literal["inside", "keep"] = "inside",
    mesh: Mesh | None = None,
) -> KDE:
    """Estimate the density of data that lie within bounds.

    Args:
        data: `(n,)` or `(n, d)` with d up to 32, one row per observation: an array, a list, a
            table, a dict of columns, an xarray, or ArviZ's posterior. An entry of shape `(n, k)`,
            as samplers return, gives the columns `name[0]`, `name[1]` and so on. Any other
            argument that has labels is matched to the data's. It may also be a `Summary`, or a
            stream: an iterator of chunks or of rows, a database's cursor, an Arrow reader, scanner
            or data set, or a DuckDB relation. A stream's weights are the name of a column, or an
            iterator.
        bounds: One `(lower, upper)` for all axes, one pair per axis, or a dict by column name.
            A side that is `None`, infinite or not in the dict is open. But one that is not
            infinite gets a bound at 0 if the rows stop there, and without a warp an open side gets
            an estimated bound. `Periodic`, `Integers` or `Categories` may stand for a pair.
        bandwidth: "auto" for adaptive bandwidths under a prior tuned to the data, "bayes" for
            the paper's prior, "ucv", "scott" for a rule of thumb, a `Bayes` or `UCV`, a `Width` in
            the data's units, or unitless values: a scalar, `(d,)` or `(n, d)`. `None`, which a fit
            without kernels reports, is "auto" unless `warp` is `None`.
        weights: Non-negative importance weights, of any scale. A zero is an absent row.
        log_weights: Their logarithms instead, as nested samplers give them. -inf is an absent row.
        counts: How often each row occurred. The fit is that of the repeated rows.
        warp: `None` is the paper's estimator. "margins" first sends each axis through the cdf
            of a fitted margin, for less error and for real tails. "joint" also fits the
            dependence, by a mixture of Gaussians. Bandwidths then belong to the warped rows.
            "auto" is `None` if the call names a bandwidth, or has at most three axes with both
            their bounds and no labels; and otherwise "joint".
        point_masses: Values that have a probability of their own, such as the zeros of rainfall.
            "auto" finds up to eight in each column, unless the call names one of the paper's
            bandwidths or "scott" and no warp. `None` finds none. A list declares them for every
            column, and a dict of lists by column, in any fit.
        adjust: Multiplies the kernels' width, and so the bandwidths by its square. With a warp, it
            smooths the margins and the mixture too.
        effective_size: The rows' effective sample size, such as a chain's ESS. The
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
        >>> print(f"{kde.pdf(0.2):.3f} {kde.pdf(-0.1):.3f} {kde.cdf(0.5):.3f}")
        2.061 0.000 0.746
    """
    checks.require_option(method, ("auto", "exact", "fast"), "method")
    checks.require_option(on_bound, ("inside", "keep"), "on_bound")
    if warp is not None:
        checks.require_option(warp, ("auto", "margins", "joint"), "warp, if it is not None,")
    selector, bandwidth = _selector(bandwidth, warp is not None)
    if warp == "auto" and selector != "auto":
        warp = None
    if isinstance(bandwidth, Width) and warp is not None:
        raise ValueError(
            "A Width is in the data's units, and behind a warp the kernels stand on the warped "
            "rows, which have none. Leave out the warp, or smooth it with adjust=."
        )
    selects = selector != "given" or warp is not None
    stands_for = count = None
    if (summary := _summarised(data, bounds, weights, log_weights, counts)) is not None:
        (data, weights, stands_for), log_weights, count = stand_ins(summary), None, summary.count
    observed = observe(
        data,
        bounds,
        weights,
        log_weights=log_weights,
        counts=counts,
        fewest_rows=1 + selects,
        varying=selects,
        margin=BayesMargin(),
        keeps_open=partial(_is_warped, warp),
        mesh=mesh,
    )
    if warp == "auto":
        warp = "joint" if observed.keeps_open else None
    layout, given = observed.layout, None
    if observed.repeats is not None and observed.repeats.total != layout.rows:
        stands_for, count = observed.repeats.stand_for, observed.repeats.total
    tuning = _tuning(observed, adjust, effective_size, stands_for)
    if warp is not None and Kind.CIRCLE in observed.frame.kinds:
        observed.frame, observed.sample = cut_circles(observed.frame, observed.sample)
    looks = isinstance(point_masses, str) and point_masses == "auto"
    if not (looks or point_masses is None):
        observed.declare_point_masses(point_masses, is_open=warp is not None)
    if warp is not None and on_bound == "keep" and observed.maybe_on_bound:
        observed.drop_rows_on_bounds()
    if selector == "bayes":
        given = Choice(*read_prior(observed, bandwidth.alpha, bandwidth.beta, tuning.design_effect))
    elif isinstance(bandwidth, Width):
        given = Choice(read_width(observed, bandwidth.w))
    elif selector == "given":
        given = Choice(observed.read_bandwidth(bandwidth))
    tuned = selector == "auto" or (selector == "bayes" and bandwidth.tuned)
    searches = selector in ("auto", "ucv")
    engine = engine_for(layout.rows, tuned or searches) if method == "auto" else method
    asked = Description(layout, selector, engine, tuned, warp, observed.dtype == np.float64)
    looks &= warp is not None or (tuned and on_bound == "inside")
    has_slots = looks or observed.frame.gaps is not None
    asked = replace(asked, count=None if count == layout.rows else count, point_masses=has_slots)
    optimizer = bandwidth.optimizer if selector == "ucv" else None
    settings = Settings(asked, tuning.stretch, tuning.size, optimizer, observed.maybe_on_bound)
    settings = settings if stands_for is None else replace(settings, gain=tuning.gain)
    if warp is None:
        inside = on_bound == "inside"
        columns = kernel_fitting.describe(observed.sample, observed.width, settings, inside, looks)
        observed.take_point_masses(columns)
        fitted = kernel_sum.fit(columns, given, settings, inside)
    else:
        columns = column_record.describe(
            observed.sample, observed.width, tuning.size, settings.gain, looks
        )
        observed.take_point_masses(columns)
        fitted = warp_fitting.fit(columns, observed.unbounded, given, settings)
    state = _state(observed, asked, tuning, fitted)
    return KDE(shapes.kept(report(state, fitted, (observed.sample, observed.width, settings))))
