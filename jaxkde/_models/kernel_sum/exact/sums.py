"""The estimate as an exact sum over the rows, `Σ_i w_i Π_j K(t_j, u_ij; h_ij)`, and its integral.

Sums run in log space and in blocks, so memory is linear in the rows and the points.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax.tree_util import Partial
from jaxtyping import Array, Float, Int, PyTree

from jaxkde._backend.blocks import FEW_PAIRS, Scaled, shortcut_if
from jaxkde._backend.compiling import hot
from jaxkde._backend.devices import ONE_DEVICE
from jaxkde._backend.loops import WRITTEN_OUT, fold_axes
from jaxkde._models.kernel_sum.exact import expansion
from jaxkde._models.kernel_sum.kernels.kernel import Kernel
from jaxkde._models.kernel_sum.kernels.rows import Kernels
from jaxkde._numerics import chebyshev
from jaxkde._numerics.tensor import log_or_minus_inf, log_weighted_sum, matmul, outer, relative_to
from jaxkde._numerics.unit import Unit, safe_sqrt

Items = tuple[Unit, *tuple[Array, ...]]
"""Points, and anything else that each of them has."""
Reduce = Callable[..., Array]
"""A function of a block's log kernels and further items. It is a pytree, such as a `Partial`."""


def axis_log_kernels(
    points: Unit, kernel: Kernel, at: Unit, bandwidth: Array
) -> Float[Array, "m n"]:
    """Return one axis' log kernels at the points `(m,)`."""
    return kernel.log_kernel(points.take((..., None)), at, bandwidth)


def direct_log_kernels(kernels: Kernels, points: Unit) -> Float[Array, "m n"]:
    """Return the log product kernels at the points `(d, m)`, computed pair by pair."""
    if points.u.shape[-1] == 1:
        # A sampler's step. All axes are one loop, which takes half the time to compile.
        logs = kernels.kernel.log_kernel(points, kernels.at, kernels.bandwidth)
        return logs.sum(axis=0, keepdims=True)
    unroll = kernels.kernel.written_out
    return fold_axes(jnp.add, axis_log_kernels, points, *kernels.by_axis, unroll=unroll)


def _reduce_kernels(reduce: Reduce, items: Items, kernels: Kernels, expand: bool = True) -> Array:
    """Reduce each point's log product kernels over the observations on one device.

    Unless told not to `expand`, many pairs are tried as a matrix product first.
    """

    def over(log_kernels: expansion.LogKernels) -> Array:
        def each(reduce: Reduce, log_kernels: expansion.LogKernels, block: Items) -> Array:
            return reduce(log_kernels(block[0]), *block[1:])

        rows = len(kernels.weights)
        return ONE_DEVICE.map(Partial(each, reduce, log_kernels), items, rows, rows=rows)

    directly = partial(over, Partial(direct_log_kernels, kernels))
    few = len(kernels.weights) * items[0].u.size <= FEW_PAIRS
    if few or not (expand and kernels.kernel.expands):
        return directly()
    return shortcut_if(
        expansion.is_accurate(kernels), lambda: over(expansion.log_kernels(kernels)), directly
    )


def _log_sum(
    of_block: Callable[..., Array], items: PyTree, rows: PyTree, kernels: Kernels
) -> Array:
    """Return the log of a sum over all devices' rows, from `of_block(items, rows, weights)`."""

    def scaled(*arguments: Any) -> Scaled:
        logs = of_block(*arguments)
        peak = jnp.maximum(jax.lax.stop_gradient(logs), jnp.finfo(logs.dtype).min)
        return peak, jnp.exp(logs - peak)

    if kernels.row_mesh.size == 1:
        return of_block(items, rows, kernels.weights)
    peak, total = kernels.row_mesh.pairs(scaled, items, rows, kernels.weights)
    return peak + log_or_minus_inf(total)


def _without_weights(kernels: Kernels) -> Kernels:
    """Return the kernels with one weight for all, so that the rest go round the devices once."""
    return kernels._replace(weights=kernels.weights[:1])


def log_density(points: Unit, kernels: Kernels, expand: bool = True) -> Float[Array, " m"]:
    """Return the log of the unnormalised estimate, `Σ_i w_i Π_j K(t_j, u_ij; h_ij)`."""

    def of_block(points: Unit, block: Kernels, weights: Array) -> Array:
        add_up = Partial(log_weighted_sum, weights=weights)
        return _reduce_kernels(add_up, (points,), block._replace(weights=weights), expand)

    return _log_sum(of_block, points, _without_weights(kernels), kernels)


def log_density_of_others(
    points: Unit, own: Int[Array, " m"], kernels: Kernels, expand: bool = True
) -> Float[Array, " m"]:
    """Return `log_density`, where each point's sum leaves out its `own` row."""

    def add_up(index: Array, weights: Array, log_kernels: Array, own: Array) -> Array:
        return log_weighted_sum(jnp.where(own[:, None] == index, -jnp.inf, log_kernels), weights)

    def of_block(items: Items, rows: tuple[Kernels, Array], weights: Array) -> Array:
        block, index = rows
        reduce = Partial(add_up, index, weights)
        return _reduce_kernels(reduce, items, block._replace(weights=weights), expand)

    rows = _without_weights(kernels), jnp.arange(len(kernels.weights))
    return _log_sum(of_block, (points, own), rows, kernels)


def relative_variance(points: Unit, kernels: Kernels, masses: Array, squares: Array) -> Array:
    """Return the sum over the rows of `squares * (kernel / estimate - masses)**2`."""

    def add_up(masses: Array, roots: Array, log_kernels: Array, log_totals: Array) -> Array:
        return ((roots * (relative_to(log_kernels, log_totals) - masses)) ** 2).sum(axis=-1)

    def of_block(items: Items, rows: tuple[Kernels, Array], squares: Array) -> Scaled:
        return None, _reduce_kernels(Partial(add_up, rows[1], safe_sqrt(squares)), items, rows[0])

    items = points, log_density(points, kernels)
    return kernels.row_mesh.pairs(of_block, items, (kernels, masses), squares)[1]


def integral_cost(kernels: Kernels) -> int:
    """Return the working memory, in numbers, for integrating one row's kernels."""
    return 4 * len(kernels.bandwidth) * chebyshev.node_count(kernels.weights.dtype)


def per_kernel(integral: str, kernels: Kernels, *others: Array) -> Any:
    """Return the result of the kernel's method `integral` for every row on every axis.

    Any `others` are its first arguments.
    """

    def apply(block: tuple[Any, ...]) -> Any:
        *others, kernel, at, bandwidth = block
        return getattr(kernel, integral)(*others, at, bandwidth)

    return kernels.row_mesh.map(apply, (*others, *kernels.by_axis), integral_cost(kernels))


def row_masses(kernels: Kernels) -> Float[Array, " n"]:
    """Return what each observation adds to the integral of the estimate."""
    masses = per_kernel("mass", kernels)
    return kernels.weights * fold_axes(jnp.multiply, jnp.asarray, masses, unroll=WRITTEN_OUT)


@hot
def log_normalizer(kernels: Kernels) -> Float[Array, ""]:
    """Return the log of the integral of the unnormalised estimate."""
    return log_or_minus_inf(row_masses(kernels).sum())


def _contract(axes: Sequence[Unit], block: Kernels, weights: Array) -> Array:
    logs = (axis_log_kernels(t, *block.axes(k).by_axis) for k, t in enumerate(axes))
    *others, last = map(jnp.exp, logs)
    return matmul(outer(others), (last * weights).T) if others else matmul(last, weights)


def grid_density(axes: Sequence[Unit], kernels: Kernels) -> Array:
    """Return the unnormalised estimate on a tensor grid, by contracting one matrix per axis."""
    shape = [len(axis.u) for axis in axes]
    cost = math.prod(shape[:-1]) + sum(shape)
    each = Partial(_contract, axes)
    return kernels.row_mesh.sum(
        each, kernels, kernels.weights, cost, 4 * shape[-1], skip_absent=True
    )
