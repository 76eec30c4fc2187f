"""A kernel sum without its rows, for which the fast engine's centroids stand."""

from typing import cast

import jax
import numpy as np

from jaxkde._backend.compiling import hot
from jaxkde._backend.devices import ONE_DEVICE
from jaxkde._models.kernel_sum.binned import table
from jaxkde._models.kernel_sum.estimate import Estimate, centroids_of
from jaxkde._models.kernel_sum.normalising import normalise

_centroids_of = hot(centroids_of)


def refusal(reason: str) -> ValueError:
    """Return the error for a fit that cannot be made compact."""
    return ValueError(
        f"This fit cannot be made compact, since nothing but its rows can stand for its kernels: "
        f'{reason}. A fit with warp="joint" can be, and that of a Summary has a bounded size.'
    )


def _with_table(estimate: Estimate) -> Estimate:
    if len(estimate.kernels.bandwidth) > table.MAX_DIMENSION:
        raise refusal(f"a table has at most {table.MAX_DIMENSION} axes")
    if not table.holds(estimate.kernels.sample):
        raise refusal("no table holds whole numbers or labels")
    if estimate.table is None:
        estimate = normalise(estimate.kernels, "fast")
    if estimate.table is None:
        raise refusal("they are too narrow or too unequal for a table to resolve")
    return estimate


def on_centroids(estimate: Estimate) -> Estimate:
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
