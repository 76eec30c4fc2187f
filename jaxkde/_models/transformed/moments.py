"""The mean and covariance behind the margins, by quadrature on one axis at a time.

The warp and each kernel are products over the axes, so no integral has more than one dimension.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Float

from jaxkde._backend.loops import map_axes
from jaxkde._models.kernel_sum import estimate
from jaxkde._models.kernel_sum.exact import sums
from jaxkde._models.kernel_sum.kernels.rows import Kernels
from jaxkde._models.transformed.cube import Cube, masses_with_uniform
from jaxkde._numerics.gaps import Gaps, beside, opened
from jaxkde._numerics.quadrature import even_in_angle
from jaxkde._numerics.tensor import matmul, pooled_moments
from jaxkde._numerics.unit import Unit, concatenate, safe_divide

# Cells that are even in kernel widths, and resolve any bandwidth above 1e-5. Within each, the
# warp is averaged over so many parts, since it leaps across a gap in the data.
_CELLS, _PARTS = 1024, 16


def _cells(count: int) -> tuple[Unit, np.ndarray]:
    """Return the middles and the widths of so many cells that are even in kernel widths."""
    edges = even_in_angle(count)
    middles = (edges[1:] + edges[:-1]) / 2
    return Unit(middles, middles[::-1]), np.diff(edges)  # type: ignore[arg-type]


def _nodes(gaps: Gaps | None, like: Float[Array, " d"]) -> Unit:
    """Return the points of the cube for the continuous part's cells, and then any point masses."""
    nodes = _cells(_CELLS * _PARTS)[0].map(lambda x: jnp.tile(x.astype(like.dtype), (len(like), 1)))
    return (
        nodes if gaps is None else opened(gaps, concatenate([beside(gaps, nodes), gaps.places], 1))
    )


def product_moments(
    cube: Cube, function: Callable[[Unit], Float[Array, "d m"]], like: Float[Array, " d"]
) -> tuple[Float[Array, " d"], Float[Array, "d d"]]:
    """Return the mean and covariance of a function of each axis of the cube."""
    dtype, dimension = like.dtype, len(like)
    gaps = None if cube.kernels is None else cube.kernels.estimate.kernels.gaps
    values, on_masses = jnp.split(function(_nodes(gaps, like)), [_CELLS * _PARTS], axis=-1)
    on_masses = jnp.stack([on_masses, on_masses**2], axis=-1)
    parts = _cells(_CELLS * _PARTS)[1].astype(dtype)
    # Of 1, the function and its square, over each cell.
    powers = jnp.stack([jnp.ones_like(values), values, values**2], axis=1) * parts
    cells = powers.reshape(dimension, 3, _CELLS, _PARTS).sum(axis=-1)
    whole = cells[:, 1:].sum(axis=-1, keepdims=True)
    if gaps is not None:
        whole = whole * gaps.rest(whole) + (gaps.width * on_masses).sum(axis=1)[..., None]

    def combine(each: Float[Array, "d 2 n"], probabilities: Array) -> Array:
        means, squares = jnp.moveaxis(each, 1, 0)
        within = jnp.diag(matmul(jnp.maximum(squares - means**2, 0), probabilities))
        return jnp.vstack(pooled_moments(means, probabilities, within))

    def of_kernels(cells: Array, on_masses: Array, kernel: Any, at: Unit, h: Array) -> Array:
        middles = _cells(_CELLS)[0].map(lambda x: jnp.asarray(x, dtype))
        logs = sums.axis_log_kernels(beside(kernel.gaps, middles), kernel, at, h)
        # A kernel on a bound, as that of a table's spare cell is, has no mass anywhere.
        peak = jnp.maximum(jax.lax.stop_gradient(logs).max(axis=0), jnp.finfo(dtype).min)
        totals = matmul(cells, jnp.exp(logs - peak))
        means = safe_divide(totals[1:], totals[0])
        if kernel.gaps is None:
            return means
        members = kernel.gaps.members(at)
        return jnp.where(members.any(axis=0), matmul(on_masses.T, members.astype(dtype)), means)

    def of_block(cells: Array, on_masses: Array | None, block: Kernels) -> Array:
        return map_axes(of_kernels, cells, on_masses, *block.by_axis)

    def of_mixture(kernels: Kernels, _: Array) -> Array:
        each = kernels.row_mesh.map(
            Partial(of_block, cells, gaps and on_masses), kernels, 4 * _CELLS
        )
        return combine(
            jnp.concatenate([each, whole], axis=-1),
            masses_with_uniform(kernels, cube.uniform_weight),
        )

    result = cube.either(
        lambda: combine(whole, cube.uniform_weight[None]),
        lambda kernels: estimate.over_rows(kernels.estimate, of_mixture),
    )
    return result[0], result[1:]
