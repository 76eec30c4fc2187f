"""The fits that follow from another: its marginals, conditionals, refits, and those without a row.

A model takes its own marginals and conditionals. This file cuts the rest of the state to match.
"""

from dataclasses import replace
from functools import partial
from typing import cast

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxkde._api import misses
from jaxkde._backend.compiling import compiled
from jaxkde._data import checks, points
from jaxkde._data.frame import Frame, TwoFloat
from jaxkde._data.sample import Sample
from jaxkde._data.supports import kinds_of, label_counts
from jaxkde._data.ties.ties import Recorded, Ties
from jaxkde._models.interface.fitted import Fitted, FittedModel, KeptRows
from jaxkde._models.interface.model import Density
from jaxkde._models.kernel_sum import fitting as kernel_fitting
from jaxkde._models.kernel_sum.estimate import Estimate
from jaxkde._models.kernel_sum.model import KernelSum
from jaxkde._models.kernel_sum.selectors.search import Choice
from jaxkde._models.maps.fitting import Rows
from jaxkde._models.maps.transport import Index
from jaxkde._models.mixture import components
from jaxkde._models.mixture import fitting as mixture_fitting
from jaxkde._models.mixture.model import Mixture
from jaxkde._models.state import Selection, State
from jaxkde._models.transformed import residual
from jaxkde._models.transformed.model import behind
from jaxkde._numerics.tensor import take_axes
from jaxkde._numerics.unit import Unit


def of_axes(state: State, kept: Index, ordered: bool = True) -> State:
    """Return the state cut to the `kept` axes, but for its model and its rows."""
    old, prior = state.description, state.selection and state.selection.prior
    names = old.layout.names and tuple(old.layout.names[axis] for axis in kept)
    supports, flat = tuple(old.layout.supports[axis] for axis in kept), len(kept) == 1
    layout = replace(
        old.layout,
        dimension=len(kept),
        names=names,
        flat=flat,
        ordered=ordered or flat,
        declared=supports,
    )
    unresolved = tuple(k for k, axis in enumerate(kept) if axis in old.unresolved_axes)
    frame, open_sides, beta = take_axes((state.frame, state.open_sides, prior and prior.beta), kept)
    prior = prior and prior._replace(beta=beta)
    return state._replace(
        description=replace(old, layout=layout, unresolved_axes=unresolved),
        frame=frame.of_kinds(kinds_of(supports)),
        open_sides=open_sides,
        mean_bandwidth=take_axes(state.mean_bandwidth, kept) if state.is_compact else None,
        selection=state.selection and state.selection._replace(prior=prior),
    )


@compiled
def _locate(frame: Frame, open_sides: Array | None, validity: Array, values: TwoFloat) -> tuple:
    queries = points.locate(frame, values, open_sides)
    return queries.at, validity * checks.nan_unless(queries.inside[0], validity.dtype)


def locate(state: State, fixed: Index, values: TwoFloat) -> tuple[Unit, Float[Array, ""]]:
    """Return the values `(1, j)` in the frame, and a validity that is NaN if they are outside."""
    frame, open_sides = take_axes((state.frame, state.unbounded), fixed)
    kinds = kinds_of(state.description.layout.supports)
    return _locate(frame.of_kinds(kinds[axis] for axis in fixed), open_sides, state.valid, values)


def marginal(state: State, kept: Index) -> State:
    """Return the state of the marginal density of the `kept` axes, in that order."""
    result = of_axes(state, kept)
    if np.array_equal(kept, np.arange(state.description.layout.dimension)):
        return result
    return result.with_fit(state.model.marginal(kept, result.settings, state.rows))


def conditional(state: State, kept: Index, fixed: Index, at: Unit) -> State:
    """Return the state of the conditional density of the `kept` axes.

    `fixed` is in increasing order, and `at` are its values as `locate` gives them.
    """
    result = of_axes(state, kept, state.description.layout.ordered)
    return result.with_fit(state.model.conditional(kept, fixed, at, result.settings, state.rows))


@compiled
def _rows_on_cube(sample: Sample, ties: Ties, stated: Array) -> Rows:
    found = ties.design_effect(sample.weights)
    design_effect = jnp.where(stated < 1, found - 1 + stated, jnp.maximum(found, stated))
    return Rows.of(sample, Recorded.of(sample.at, ties, design_effect))


def _kernels_anew(state: State, result: State, kept: Index) -> Fitted:
    """Return kernels that are fitted to the `kept` axes alone, behind any margins that they had."""
    settings, warp = result.settings, state.model.warp
    kernels = KernelSum(cast(Estimate, state.model.estimate)).kernels_of(kept, result.description)
    given = None
    if result.description.selector == "given":
        given = Choice(settings.unadjusted(kernels.bandwidth))
    elif result.description.selector == "bayes" and (prior := result.prior) is not None:
        given = Choice((prior.beta / (prior.alpha - 1))[:, None], prior)
    if warp is None:
        return kernel_fitting.fit(kernels.sample, result.frame.width[:, 0], given, settings, True)
    ties = residual.find_ties(kernels.sample)
    rows = _rows_on_cube(kernels.sample, ties, state.tuning.design_effect)
    return behind(warp.take(kept), rows, settings, given)


def _fitted_margin(result: State, mixture: Mixture, rows: KeptRows, kept: Index) -> State:
    """Return one axis' fitted margin, as a mixture, so that it shares the marginals' programs."""
    alone = components.independent(mixture.gaussians)._replace(used=mixture.gaussians.used)
    fitted = Fitted(replace(mixture, gaussians=alone).take(kept), rows._replace(bandwidth=None))
    description = replace(result.description, selector="auto", tuned=True)
    return result._replace(description=description).with_fit(fitted)


def refit(state: State, kept: Index) -> State:
    """Return the `kept` axes, fitted anew to their rows with the options of this fit.

    Margins are fitted to one axis at a time, so they stay as they are. A joint fit's conditional
    has no rows of its own, and labels alone have no mixture: both give their exact marginal.
    """
    result, warp = of_axes(state, kept), state.model.warp
    layout = result.description.layout
    if state.rows is None:
        fitted = _kernels_anew(state, result, kept)
    elif not isinstance(warp, Mixture) or warp.parent or all(label_counts(layout.supports)):
        return marginal(state, kept)
    elif len(kept) == 1:
        return _fitted_margin(result, warp, state.rows.take(kept), kept)
    else:
        rows = state.rows.take(kept)
        mixture = mixture_fitting.fit(take_axes(warp.axes, kept), rows.rows, result.settings)
        fitted = behind(mixture, rows.rows, result.settings, rows.given)
    if fitted.choice is not None and fitted.choice.converged is not None:
        misses.warn_of_search(fitted.choice, layout.names)
        result = result._replace(
            selection=Selection.of(fitted.choice, state.valid > 0, state.valid.dtype)
        )
    return result.with_fit(fitted)


@partial(compiled, hot=lambda fitted, *_: fitted.model.is_hot)
def _left_out(fitted: Density, at: Unit, rows: KeptRows | None) -> Float[Array, " n"]:
    logs = cast(FittedModel, fitted.model).left_out_log_pdf(fitted.frame, at, rows)
    return (logs - fitted.frame.log_volume) * fitted.validity


def left_out_log_pdf(state: State) -> Float[Array, " n"]:
    """Return each row's log density in data units, under the fit that the other rows give."""
    warp = state.model.warp
    if warp and state.rows and warp.unconditional(state.rows.rows)[2] is not None:
        raise ValueError(
            "loo_logpdf scores the fitted rows, and a joint fit's conditional has none of its own. "
            "Subtract the loo_logpdf of the fixed axes' marginal from that of the whole fit."
        )
    if state.description.layout.rows < 2:
        raise ValueError("loo_logpdf leaves a row out, and so needs a fit of at least 2 rows.")
    return _left_out(state.density, state.model.fitted_rows(state.rows)[0], state.rows)
