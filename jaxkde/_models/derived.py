"""The fits that follow from another: its marginals, conditionals, refits and compact form.

A model makes each of these itself. This file cuts the rest of the state to match.
"""

from dataclasses import replace

import jax
import numpy as np
from jaxtyping import Array, Float

from jaxkde._backend.compiling import compiled
from jaxkde._data.checks import column
from jaxkde._data.frame import Frame
from jaxkde._data.supports import kinds_of
from jaxkde._models.interface.density import validity
from jaxkde._models.interface.fitted import Fitted, Refit, find, replace_each
from jaxkde._models.interface.model import Index
from jaxkde._models.kernel_sum.bandwidths import engine_for
from jaxkde._models.kernel_sum.compact import require_rows
from jaxkde._models.kernel_sum.estimate import Estimate
from jaxkde._models.state import Selection, State
from jaxkde._numerics.tensor import inner, take_axes
from jaxkde._numerics.unit import Unit

_mean = compiled(inner)


def of_axes(state: State, kept: Index, ordered: bool = True) -> State:
    """Return the state cut to the `kept` axes, but for its model."""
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
    by_axis = (
        state.frame,
        state.open_sides,
        state.unbounded,
        prior and prior.beta,
        state.mean_bandwidth,
    )
    frame, open_sides, unbounded, beta, mean_bandwidth = take_axes(by_axis, kept)
    prior = prior and prior._replace(beta=beta)
    return state._replace(
        description=replace(old, layout=layout, unresolved_axes=unresolved),
        frame=frame.of_kinds(kinds_of(supports)),
        open_sides=open_sides,
        unbounded=unbounded,
        mean_bandwidth=mean_bandwidth,
        selection=state.selection and state.selection._replace(prior=prior),
    )


def marginal(state: State, kept: Index) -> State:
    """Return the state of the marginal density of the `kept` axes, in that order."""
    result = of_axes(state, kept)
    if np.array_equal(kept, np.arange(state.description.layout.dimension)):
        return result
    return result.with_model(state.model.marginal(kept, result.settings))


def conditional(state: State, kept: Index, fixed: Index, at: Unit) -> State:
    """Return the state of the conditional density of the `kept` axes.

    `fixed` is in increasing order, and `at` are its values in the frame.
    """
    result = of_axes(state, kept, state.description.layout.ordered)
    return result.with_model(state.model.conditional(kept, fixed, at, result.settings))


def refit(state: State, kept: Index) -> tuple[State, Fitted]:
    """Return the `kept` axes, fitted anew to their rows with the options of this fit."""
    result = of_axes(state, kept)
    request = Refit(result.settings, result.frame.width, result.prior, state.tuning.design_effect)
    fitted = state.model.refit(kept, request)
    if fitted.choice is not None and (fitted.choice.converged is not None or not result.selection):
        selection = Selection.of(fitted.choice, state.valid > 0, state.valid.dtype)
        result = result._replace(selection=selection)
    return result.with_model(fitted.model), fitted


def mean_bandwidth(state: State) -> Float[Array, "d 1"] | None:
    """Return each axis' bandwidth, or the mean of its rows' own; or None without kernels."""
    bandwidth, estimate = state.bandwidth, state.estimate
    if estimate is None or bandwidth is None or bandwidth.shape[-1] == 1:
        return bandwidth
    return _mean(bandwidth, estimate.kernels.weights)[:, None]


def _require_rows_on_masses(state: State, min_rows: int) -> None:
    if state.frame.point_masses is None:
        return
    values, rows, _ = jax.device_get(state.frame.point_masses)
    for axis, slot, _ in np.argwhere((rows > 0) & (rows < min_rows))[:1].tolist():
        raise ValueError(
            f"This fit cannot be made compact with min_rows={min_rows}, since only "
            f"{rows[axis, slot, 0]:.0f} rows lie on the point mass at "
            f"{values.high[axis, slot, 0]:g} of {column(state.description.layout.names, axis)}. "
            "Lower min_rows, or fit without that point mass, by point_masses=."
        )


def compact(state: State, min_rows: int) -> State:
    """Return the state without its rows, or any part that stands for fewer than `min_rows`."""
    old, count = state.description, state.description.count or state.description.layout.rows
    require_rows(count >= min_rows, min_rows)
    _require_rows_on_masses(state, min_rows)
    model = state.with_effects(state.model).compact(min_rows)
    estimate, rows, method = find(Estimate, model), 1, old.method
    if estimate is not None:
        rows = len(estimate.kernels.weights)
        method = engine_for(rows, searches=False) if estimate.table is None else "fast"
    layout = replace(old.layout, rows=rows)
    result = state._replace(
        description=replace(old, layout=layout, method=method, count=count, compact=min_rows),
        frame=state.frame.without_terms(),
        tuning=state.tuning._replace(row_effects=estimate and estimate.row_effects),
        mean_bandwidth=mean_bandwidth(state),
    )
    return result.with_model(
        replace_each(Estimate, lambda x: x._replace(design_effect=None, row_effects=None), model)
    )


@compiled
def _in_data_units(logs: Array, frame: Frame, rows: Unit, valid: Array) -> Array:
    return (logs - frame.log_volume_at(rows)) * validity(valid)


def left_out_log_pdf(state: State) -> Float[Array, " n"]:
    """Return each row's log density in data units, under the fit that the other rows give."""
    logs, rows = state.model.left_out_log_pdf(state.frame), None
    if state.frame.gaps is not None:
        rows, _ = state.model.fitted_rows()
    return _in_data_units(logs, state.frame, rows, state.valid)
