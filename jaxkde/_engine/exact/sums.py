"""The estimate as an exact sum over observations."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax.tree_util import Partial
from jaxtyping import Array, Float

from jaxkde._engine.exact import expansion
from jaxkde._engine.sample import Kernels, Rows
from jaxkde._jax.blocks import FEW_PAIRS, shortcut_if
from jaxkde._jax.compiling import compiled
from jaxkde._jax.devices import ONE_DEVICE
from jaxkde._jax.loops import WRITTEN_OUT, fold_axes
from jaxkde._jax.promotion import usual_promotion
from jaxkde._jax.ring import Scaled
from jaxkde._kernels import beta_integrals
from jaxkde._kernels.beta import log_kernel
from jaxkde._math.tensor import log_or_minus_inf, log_weighted_sum, matmul, outer, relative_to
from jaxkde._math.unit import Unit, safe_sqrt

Result = TypeVar("Result")
Items = tuple[Unit, *tuple[Array, ...]]
"""Points, and anything else that each of them has."""
Reduce = Callable[..., Array]
"""Of a block's log kernels and its further items. A pytree, as `Partial` makes one."""


def axis_log_kernels(points: Unit, at: Unit, bandwidth: Array) -> Float[Array, "m n"]:
    """One axis' log kernels, at points `(m,)`."""
    return log_kernel(points.take((..., None)), at, bandwidth)


def direct_log_kernels(kernels: Kernels, points: Unit) -> Float[Array, "m n"]:
    """The log product kernels at points `(d, m)`, pair by pair."""
    return fold_axes(
        jnp.add, axis_log_kernels, points, kernels.at, kernels.bandwidth, unroll=WRITTEN_OUT
    )


def _reduce(
    reduce: Reduce, log_kernels: expansion.LogKernels, items: Items, kernels: Kernels
) -> Array:
    def each(reduce: Reduce, log_kernels: expansion.LogKernels, block: Items) -> Array:
        return reduce(log_kernels(block[0]), *block[1:])

    return ONE_DEVICE.map(Partial(each, reduce, log_kernels), items, len(kernels.weights))


def _directly(reduce: Reduce, items: Items, kernels: Kernels) -> Array:
    return _reduce(reduce, Partial(direct_log_kernels, kernels), items, kernels)


def _by_product(reduce: Reduce, items: Items, kernels: Kernels) -> Array:
    return shortcut_if(
        expansion.is_accurate(kernels),
        lambda: _reduce(reduce, expansion.log_kernels(kernels), items, kernels),
        lambda: _directly(reduce, items, kernels),
    )


_by_product_but_slopes = jax.custom_jvp(_by_product)
_by_product_but_slopes.defjvp(usual_promotion()(partial(jax.jvp, _directly)))


def _reduce_kernels(reduce: Reduce, items: Items, kernels: Kernels, expand: bool = True) -> Array:
    """Reduce each point's log product kernels over the observations on one device.

    Unless told not to `expand`, many pairs are tried as a matrix product first.
    """
    pairs = len(kernels.weights) * items[0].u.size
    if not expand or pairs <= FEW_PAIRS:
        return _directly(reduce, items, kernels)
    # The gradient of the adaptive product takes seconds to compile, and would save milliseconds.
    few = kernels.adaptive and pairs <= 4 * FEW_PAIRS
    return (_by_product_but_slopes if few else _by_product)(reduce, items, kernels)


def log_density(points: Unit, kernels: Kernels, expand: bool = True) -> Float[Array, " m"]:
    """The log of the unnormalised estimate."""

    def of_block(shared: Array | None, points: Unit, rows: Rows, weights: Array) -> Array:
        add_up = Partial(log_weighted_sum, weights=weights)
        return _reduce_kernels(add_up, (points,), Kernels.of(shared, rows, weights), expand)

    def scaled(*arguments: Any) -> Scaled:
        logs = of_block(*arguments)
        peak = jnp.maximum(jax.lax.stop_gradient(logs), jnp.finfo(logs.dtype).min)
        return peak, jnp.exp(logs - peak)

    arguments = points, kernels.rows, kernels.weights
    if kernels.engine.size == 1:
        return of_block(kernels.shared, *arguments)
    peak, total = kernels.engine.pairs(Partial(scaled, kernels.shared), *arguments)
    return peak + log_or_minus_inf(total)


def spread_of_shares(points: Unit, kernels: Kernels, masses: Array, squares: Array) -> Array:
    """The sum over the rows of `squares * (kernel / estimate - masses)**2`."""

    def add_up(masses: Array, roots: Array, log_kernels: Array, log_totals: Array) -> Array:
        return ((roots * (relative_to(log_kernels, log_totals) - masses)) ** 2).sum(axis=-1)

    def of_block(shared: Array | None, items: Items, rows: Any, squares: Array) -> Scaled:
        reduce = Partial(add_up, rows[1], safe_sqrt(squares))
        return None, _reduce_kernels(reduce, items, Kernels.of(shared, rows[0], rows[2]))

    items, rows = (points, log_density(points, kernels)), (kernels.rows, masses, kernels.weights)
    return kernels.engine.pairs(Partial(of_block, kernels.shared), items, rows, squares)[1]


def per_kernel(integral: Callable[..., Result], kernels: Kernels, *others: Array) -> Result:
    """`integral(*others, at, bandwidth)` for the kernel of every observation on every axis."""

    def apply(shared: Array | None, block: tuple[Rows, Sequence[Array]]) -> Result:
        at, _, bandwidth, _ = Kernels.of(shared, block[0])
        arguments = *block[1], at, jnp.broadcast_to(bandwidth, at.u.shape)
        # As one long axis, which a CPU runs several times faster.
        flat = integral(*jax.tree.map(jnp.ravel, arguments))
        return jax.tree.map(lambda x: x.reshape(at.u.shape), flat)

    cost = 4 * len(kernels.bandwidth) * beta_integrals.node_count(kernels.weights.dtype)
    return kernels.engine.map(Partial(apply, kernels.shared), (kernels.rows, others), cost)


def row_masses(kernels: Kernels) -> Float[Array, " n"]:
    """What each observation adds to the integral of the estimate."""
    masses = per_kernel(beta_integrals.mass, kernels)
    return kernels.weights * fold_axes(jnp.multiply, jnp.asarray, masses, unroll=WRITTEN_OUT)


@compiled
def log_normalizer(kernels: Kernels) -> Float[Array, ""]:
    return log_or_minus_inf(row_masses(kernels).sum())


def _contract(axes: Sequence[Unit], shared: Array | None, rows: Rows, weights: Array) -> Array:
    def add_up() -> Array:
        at, _, bandwidth, _ = Kernels.of(shared, rows, weights)
        logs = (axis_log_kernels(t, at.take(k), bandwidth[k]) for k, t in enumerate(axes))
        *others, last = map(jnp.exp, logs)
        return matmul(outer(others), (last * weights).T) if others else matmul(last, weights)

    absent = jax.lax.stop_gradient(weights).max() == 0
    return shortcut_if(absent, lambda: jnp.zeros([len(t.u) for t in axes], weights.dtype), add_up)


def grid_density(axes: Sequence[Unit], kernels: Kernels) -> Array:
    """The unnormalised estimate on a tensor grid: a contraction of one matrix per axis."""
    shape = [len(axis.u) for axis in axes]
    contract, cost = Partial(_contract, axes, kernels.shared), math.prod(shape[:-1]) + sum(shape)
    return kernels.engine.sum(contract, kernels.rows, kernels.weights, cost, 4 * shape[-1])
