"""Each row's density under the other rows' kernels: `Σ_{j≠i} w_j K(u_i, u_j) / Σ_{j≠i} w_j m_j`.

`m_j` is a kernel's mass, so this is the normalised estimate that the other rows would give.
"""

import jax
import jax.numpy as jnp
from jax.tree_util import Partial
from jaxtyping import Array, Float

from jaxkde._backend.blocks import ROW_COST
from jaxkde._backend.compiling import hot
from jaxkde._backend.loops import fold_axes
from jaxkde._backend.selecting import redo_where
from jaxkde._models.kernel_sum.binned import table
from jaxkde._models.kernel_sum.estimate import Estimate
from jaxkde._models.kernel_sum.exact import sums
from jaxkde._models.kernel_sum.kernels.rows import Kernels
from jaxkde._numerics.tensor import log_or_minus_inf
from jaxkde._numerics.unit import is_positive

# Taking a row's own kernel off the table magnifies the table's error. Up to this part of the sum,
# that is by a third at most. A row with more is summed exactly.
_MOST_OWN = 0.25


def _log_own(block: Kernels) -> Float[Array, " n"]:
    """Return the log of each row's kernel at the row itself."""
    return fold_axes(jnp.add, lambda kernel, at, h: kernel.log_peak(at, h), *block.by_axis)


def _from_table(kernels: Kernels, values: table.Table) -> Float[Array, " n"]:
    mesh, cost = kernels.row_mesh, table.LOOKUP_COST * len(kernels.bandwidth)
    logs = mesh.map(Partial(table.interpolate, values), kernels.at, cost)
    own = kernels.weights * jnp.exp(jnp.minimum(mesh.map(_log_own, kernels, ROW_COST) - logs, 60))
    is_lone = jax.lax.stop_gradient(own) > _MOST_OWN

    def exactly(index: Array) -> Array:
        return sums.log_density_of_others(kernels.at.take((..., index)), index, kernels, False)

    return redo_where(is_lone, exactly, logs + jnp.log1p(-jnp.where(is_lone, 0, own)))


def _of_others(masses: Float[Array, " n"]) -> Float[Array, " n"]:
    """Return the sum of all the masses but each one, with its digits even if one has nearly all."""
    is_most = masses > 0.75 * masses.sum()
    return jnp.where(is_most, jnp.where(is_most, 0, masses).sum(), masses.sum() - masses)


@hot
def log_pdf(estimate: Estimate) -> Float[Array, " n"]:
    """Return each row's log density in the unit cube, without its own kernel."""
    kernels, index = estimate.kernels, jnp.arange(len(estimate.kernels.weights))
    logs = estimate.either(
        lambda values: _from_table(kernels, values),
        lambda: sums.log_density_of_others(kernels.at, index, kernels, estimate.table is None),
    )
    rest = _of_others(sums.row_masses(kernels))
    # A row that has all the weight has no density without itself.
    return logs - jnp.where(is_positive(rest), log_or_minus_inf(rest), 0)
