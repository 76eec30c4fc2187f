"""The one place where what a fit has found becomes an error or a warning.

A fit is a pure function, which returns its findings as arrays. Under a trace nothing can be said,
so there what would be an error makes every result NaN.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxkde._api import agreement
from jaxkde._api.agreement import GivenRows
from jaxkde._backend.tracing import is_traced
from jaxkde._data import checks
from jaxkde._data.checks import Names
from jaxkde._data.sample import Sample
from jaxkde._models.interface.fitted import Fitted
from jaxkde._models.interface.settings import Settings
from jaxkde._models.kernel_sum.agreement import KernelMargins
from jaxkde._models.kernel_sum.bandwidths import BinningError
from jaxkde._models.kernel_sum.binned import table
from jaxkde._models.kernel_sum.normalising import EXACT_ROWS
from jaxkde._models.mixture.collinearity import Collinearity
from jaxkde._models.mixture.fitting import MixtureMargins
from jaxkde._models.state import State
from jaxkde._models.transformed.fitting import MarginRows

# A margin that is fitted to fewer is mostly its prior.
_FEWEST_ROWS = 10


class _Mass(NamedTuple):
    """A finding: the log of the kernels' integral."""

    log_normalizer: Float[Array, ""]


class _Search(NamedTuple):
    """A finding: how the search for bandwidths ended."""

    converged: Bool[Array, ""]
    collapsed: Bool[Array, " d"]


Findings = dict[type, Any]


def _is_sound(found: Findings) -> Any:
    """Return whether `_raise_errors` would raise none, for findings that may be traced."""
    sound: Any = True
    if Collinearity in found:
        sound &= ~found[Collinearity].columns.any()
    if _Mass in found:
        sound &= ~jnp.isneginf(found[_Mass].log_normalizer)
    return sound


def _raise_errors(found: Findings, names: Names) -> None:
    if Collinearity in found and found[Collinearity].columns.any():
        axes = np.flatnonzero(found[Collinearity].columns).tolist()
        columns = " and ".join(checks.column(names, k) for k in axes)
        raise ValueError(
            f"data {columns} are collinear: one follows from the rest, so they have no joint "
            'density. Drop one of them, or use warp="margins".'
        )
    if _Mass in found and found[_Mass].log_normalizer == -np.inf:
        raise ValueError(
            'Every row of data lies on a bound, so with on_bound="keep" the estimate has no mass. '
            'Use on_bound="inside", or widen the bounds.'
        )


def _warn_of_margins(found: MarginRows, state: State) -> None:
    (sizes, distinct), names = found, state.description.layout.names
    for axis in np.flatnonzero(distinct <= 2).tolist():
        # The count is of a subsample, and leaves out outliers.
        checks.warn(
            f"All of data {checks.column(names, axis)}, or nearly all, lies on two values, which "
            "say nothing of a margin's shape. Each is spread as far as the other; consider a fit "
            "for each instead."
        )
    for axis in np.flatnonzero((sizes < _FEWEST_ROWS - 0.5) & (distinct > 2))[:1].tolist():
        checks.warn(
            f"data {checks.column(names, axis)} has too few rows for a warp: with their weights "
            f"and repeats, their effective size is {sizes[axis]:.2g}. "
            "Its margin is mostly a guess."
        )


def _warn_of_few_rows(found: Collinearity, _: State) -> None:
    if found.too_few:
        checks.warn(
            f'data has too few rows for warp="joint" on {len(found.columns)} axes: their effective '
            f"size is {found.size:.0f}. Their dependence is shrunk towards none."
        )


def _warn_of_mixture(found: MixtureMargins, state: State) -> None:
    agreement.warn_of_mixture(found, state.description.layout)


def _warn_of_binning(found: BinningError, state: State) -> None:
    most = table.DISTANCE.get(state.description.layout.dimension, np.inf)
    if found.distance > most:
        checks.warn(
            f"The fast engine is at an L1 distance of about {found.distance:.1g} from the exact "
            "estimate, since it bins the rows, and the bandwidths of those that lie far from "
            'the others depend on just where they are. For exact sums, pass method="exact".'
        )


def _warn_of_search(found: _Search, state: State) -> None:
    if not found.converged:
        checks.warn("The search for a bandwidth did not converge; its last step is used.")
    for axis in np.flatnonzero(found.collapsed).tolist():
        checks.warn(
            f"The bandwidth of {checks.column(state.description.layout.names, axis)} is the "
            "narrowest that the search can resolve: the data have a spike or finer structure there."
        )


_WARNINGS: dict[type, Any] = {
    MarginRows: _warn_of_margins,
    Collinearity: _warn_of_few_rows,
    MixtureMargins: _warn_of_mixture,
    BinningError: _warn_of_binning,
    _Search: _warn_of_search,
}


def report(
    state: State, fitted: Fitted | None = None, given: tuple[Sample, Array, Settings] | None = None
) -> State:
    """Raise the errors and give the warnings of a new fit, and return its state.

    Args:
        state: Its validity is made NaN if there is an error that a trace keeps from being raised.
        fitted: The result of the fit, unless the model only follows from another.
        given: The rows as they were given, their bounds' widths and the settings, for a check.
    """
    estimate, rows = state.estimate, state.description.layout.rows
    findings = [*(fitted.findings if fitted else ())]
    if estimate is not None:
        findings.append(_Mass(estimate.log_normalizer))
    if fitted and fitted.choice and fitted.choice.converged is not None:
        findings.append(_Search(fitted.choice.converged, fitted.choice.collapsed))
    if is_traced((findings, given)):
        sound = _is_sound({type(x): x for x in findings})
        valid, selection = (
            state.valid * checks.nan_unless(sound, state.valid.dtype),
            state.selection,
        )
        selection = selection and selection._replace(converged=selection.converged * sound)
        return state._replace(valid=valid, selection=selection)
    if given is not None:
        kernels = estimate.kernels if estimate and KernelMargins in map(type, findings) else None
        findings.append(GivenRows.of(*given[:2], kernels, rows))

    # All in one wait for the device.
    findings, settings = jax.device_get((findings, given and given[2]))
    found = {type(x): x for x in findings}
    _raise_errors(found, state.description.layout.names)
    for kind, finding in found.items():
        if kind in _WARNINGS:
            _WARNINGS[kind](finding, state)
    if estimate is not None and estimate.defeats_tables and rows > EXACT_ROWS:
        checks.warn(
            "No grid resolves this density: its kernels are too narrow or too unequal for "
            'the spread of the data, or on_bound="keep" left values on a bound. It will be '
            "evaluated by exact sums, at a cost of rows times points."
        )
    if GivenRows in found:
        agreement.warn_of_rows(found[GivenRows], found.get(KernelMargins), settings)
    return state
