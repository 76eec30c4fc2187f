"""A fit without its rows. The fast engine's centroids stand for the rows under any kernels."""

import warnings
from dataclasses import replace
from typing import cast

import jax
import numpy as np

from jaxkde._backend.compiling import compiled, hot
from jaxkde._backend.devices import ONE_DEVICE
from jaxkde._data.checks import KDEWarning
from jaxkde._models.kernel_sum.binned import table
from jaxkde._models.kernel_sum.estimate import Estimate, centroids_of
from jaxkde._models.kernel_sum.kernels.rows import Kernels
from jaxkde._models.kernel_sum.normalising import normalise
from jaxkde._models.mixture.model import Mixture
from jaxkde._models.state import State
from jaxkde._numerics.tensor import inner
from jaxkde._numerics.unit import Unit

_centroids_of, _mean = hot(centroids_of), compiled(inner)


def _refuse(reason: str) -> ValueError:
    return ValueError(
        f"This fit cannot be made compact, since nothing but its rows can stand for its kernels: "
        f'{reason}. A fit with warp="joint" can be, and that of a Summary has a bounded size.'
    )


def _with_table(estimate: Estimate) -> Estimate:
    if len(estimate.kernels.bandwidth) > table.MAX_DIMENSION:
        raise _refuse(f"a table has at most {table.MAX_DIMENSION} axes")
    if not table.holds(estimate.kernels.sample):
        raise _refuse("no table holds whole numbers or labels")
    if estimate.table is None:
        # Its warning of a table that fails becomes the error below.
        with warnings.catch_warnings(action="ignore", category=KDEWarning):
            estimate = normalise(estimate.kernels, "fast", None)
    if estimate.table is None:
        raise _refuse("they are too narrow or too unequal for a table to resolve")
    return estimate


def _merged(estimate: Estimate) -> Estimate:
    """Return the estimate with its table, and with the table's centroids in place of the rows."""
    estimate = _with_table(estimate)
    merged = jax.device_get(_centroids_of(estimate.kernels, estimate.table))
    weights = np.asarray(merged.kernels.weights, float)
    occupied = np.flatnonzero(weights > 0)
    # The square of a negligible weight may have underflowed.
    squares = np.where(merged.squares > 0, merged.squares, weights**2)[occupied]
    return estimate._replace(
        kernels=merged.kernels.rows(cast(jax.Array, occupied))._replace(row_mesh=ONE_DEVICE),
        multiplicity=(weights[occupied] ** 2 / squares).astype(merged.squares.dtype),
    )


def _placeholder(estimate: Estimate, bandwidth: np.ndarray) -> Estimate:
    """Return one kernel in mid-cube, in place of flat ones that are never read."""
    middle, one = np.full_like(bandwidth, 0.5), np.ones(1, bandwidth.dtype)
    kernels = Kernels(Unit(middle, middle), one, bandwidth, kernel=estimate.kernels.kernel)  # type: ignore[arg-type]
    return Estimate(kernels, estimate.log_normalizer, multiplicity=one)  # type: ignore[arg-type]


def compact(state: State) -> State:
    """Return the state of the same density without its rows."""
    model, simple, old = state.model, state.model.simplified(), state.description
    if model.warp is not None and model.warp.joint and not isinstance(model.warp, Mixture):
        raise _refuse("it is a joint fit of release 0.2, whose marginals are fitted anew")
    bandwidth = state.bandwidth
    if old.adaptive:
        bandwidth = _mean(bandwidth, cast(Estimate, model.estimate).kernels.weights)[:, None]
    if isinstance(simple, Mixture):
        model, method = cast(Mixture, model.warp), old.method
    elif simple.estimate is None:
        model, method = (
            model.map_estimate(lambda x: _placeholder(x, np.asarray(bandwidth))),
            "exact",
        )
    else:
        model, method = model.map_estimate(_merged), "fast"
    rows = 1 if model.estimate is None else len(model.estimate.kernels.weights)
    layout, count = replace(old.layout, rows=rows), old.count or old.layout.rows
    return state._replace(
        description=replace(old, layout=layout, method=method, count=count),
        model=model,
        selection=model.estimate and state.selection,
        rows=None,
        mean_bandwidth=bandwidth,
    )
