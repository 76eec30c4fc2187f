"""The probabilities of boxes: from products of the kernels' cdfs, or from a table's cdf."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax.tree_util import Partial
from jaxtyping import Array, Float

from jaxkde._backend.devices import ONE_DEVICE, RowMesh
from jaxkde._backend.loops import fold_axes
from jaxkde._models.interface.integrals import Boxes, Probability
from jaxkde._models.kernel_sum.binned import table, table_cdf
from jaxkde._models.kernel_sum.binned.table import Table
from jaxkde._models.kernel_sum.exact import sums
from jaxkde._models.kernel_sum.kernels.kernel import Kernel
from jaxkde._models.kernel_sum.kernels.rows import Kernels
from jaxkde._numerics.tensor import matmul
from jaxkde._numerics.unit import Unit


def _mass_in_boxes(kernels: Kernels, boxes: Boxes) -> Float[Array, " m"]:
    """Return the weighted sum of the kernels' probabilities of each box."""

    def side(boxes: Boxes, kernel: Kernel, at: Unit, bandwidth: Array) -> Array:
        low, high = jax.tree.map(lambda x: x[:, None], boxes)
        below = 0 if low is None else kernel.cdf(low, at, bandwidth)
        return kernel.cdf(high, at, bandwidth) - below

    # In a loop, each axis' series would be fitted anew for every block of boxes.
    unroll = kernels.kernel.written_out
    probabilities = fold_axes(jnp.multiply, side, boxes, *kernels.by_axis, unroll=unroll)
    return (probabilities * kernels.weights).sum(axis=-1)


def summed(kernels: Kernels) -> Probability:
    """Return the probability of boxes as an exact sum over the kernels."""

    def add_up(boxes: Boxes, block: Kernels, weights: Array) -> Array:
        each = Partial(_mass_in_boxes, block._replace(weights=weights))
        return ONE_DEVICE.map(each, boxes, len(weights), rows=len(weights))

    masses = sums.row_masses(kernels)
    row_probabilities, cost = masses / masses.sum(), sums.integral_cost(kernels)
    return lambda *boxes: kernels.row_mesh.sum(
        Partial(add_up, boxes), kernels, row_probabilities, cost
    )


def tabled(values: Table, row_mesh: RowMesh) -> Probability:
    """Return the probability of boxes, from a table's cdf at their corners, with signs."""
    cdf, dimension = table_cdf.cumulative(values), len(values.grid)

    def over_boxes(cdf: Callable[[Unit], Array], boxes: Boxes) -> Array:
        lower, upper = boxes
        if lower is None:
            return cdf(upper)
        is_low = jnp.indices((2,) * dimension).reshape(dimension, -1, 1) == 1
        corners = jax.tree.map(lambda a, b: jnp.where(is_low, a[:, None], b[:, None]), lower, upper)
        return matmul(jnp.where(is_low, -1, 1).prod(axis=0)[:, 0], cdf(corners))

    return lambda *boxes: row_mesh.map(
        Partial(over_boxes, cdf), boxes, table.LOOKUP_COST * dimension
    )
