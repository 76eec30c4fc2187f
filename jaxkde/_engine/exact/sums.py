"""The estimate as an exact sum over observations."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax.tree_util import Partial
from jaxtyping import Array, Float

from jaxkde._engine.blocks import FEW_PAIRS, shortcut_if
from jaxkde._engine.devices import ONE_DEVICE
from jaxkde._engine.exact import expansion
from jaxkde._engine.mixture import Mixture, Rows
from jaxkde._engine.programs import program
from jaxkde._engine.ring import Scaled
from jaxkde._math import quadrature
from jaxkde._math.kernel import log_kernel
from jaxkde._math.promotion import usual_promotion
from jaxkde._math.tensor import (
    WRITTEN_OUT,
    fold_axes,
    log_or_minus_inf,
    log_weighted_sum,
    matmul,
    outer,
    relative_to,
)
from jaxkde._math.unit import Unit, safe_sqrt

Result = TypeVar("Result")
Items = tuple[Unit, *tuple[Array, ...]]
"""Points, and anything else that each of them has."""
Reduce = Callable[..., Array]
"""Of a block's log kernels and its further items. A pytree, as `Partial` makes one."""


def axis_log_kernels(points: Unit, at: Unit, bandwidth: Array) -> Float[Array, "m n"]:
    """One axis' log kernels, at points `(m,)`."""
    return log_kernel(points.take((..., None)), at, bandwidth)


def direct_log_kernels(mixture: Mixture, points: Unit) -> Float[Array, "m n"]:
    """The log product kernels at points `(d, m)`, pair by pair."""
    return fold_axes(jnp.add, axis_log_kernels, points, mixture.at, mixture.bandwidth)


def _reduce(
    reduce: Reduce, log_kernels: expansion.LogKernels, items: Items, mixture: Mixture
) -> Array:
    def each(reduce: Reduce, log_kernels: expansion.LogKernels, block: Items) -> Array:
        return reduce(log_kernels(block[0]), *block[1:])

    return ONE_DEVICE.map(Partial(each, reduce, log_kernels), items, len(mixture.weights))


def _directly(reduce: Reduce, items: Items, mixture: Mixture) -> Array:
    return _reduce(reduce, Partial(direct_log_kernels, mixture), items, mixture)


def _by_product(reduce: Reduce, items: Items, mixture: Mixture) -> Array:
    return shortcut_if(
        expansion.is_accurate(mixture),
        lambda: _reduce(reduce, expansion.log_kernels(mixture), items, mixture),
        lambda: _directly(reduce, items, mixture),
    )


_by_product_but_slopes = jax.custom_jvp(_by_product)
_by_product_but_slopes.defjvp(usual_promotion()(partial(jax.jvp, _directly)))


def _reduce_kernels(reduce: Reduce, items: Items, mixture: Mixture, expand: bool = True) -> Array:
    """Reduce each point's log product kernels over the observations on one device.

    Unless told not to `expand`, many pairs are tried as a matrix product first.
    """
    pairs = len(mixture.weights) * items[0].u.size
    if not expand or pairs <= FEW_PAIRS:
        return _directly(reduce, items, mixture)
    # The gradient of the adaptive product takes seconds to compile, and would save milliseconds.
    few = mixture.adaptive and pairs <= 4 * FEW_PAIRS
    return (_by_product_but_slopes if few else _by_product)(reduce, items, mixture)


def log_density(points: Unit, mixture: Mixture, expand: bool = True) -> Float[Array, " m"]:
    """The log of the unnormalised estimate."""

    def of_block(shared: Array | None, points: Unit, rows: Rows, weights: Array) -> Array:
        add_up = Partial(log_weighted_sum, weights=weights)
        return _reduce_kernels(add_up, (points,), Mixture.of(shared, rows, weights), expand)

    def scaled(*arguments: Any) -> Scaled:
        logs = of_block(*arguments)
        peak = jnp.maximum(jax.lax.stop_gradient(logs), jnp.finfo(logs.dtype).min)
        return peak, jnp.exp(logs - peak)

    arguments = points, mixture.rows, mixture.weights
    if mixture.engine.size == 1:
        return of_block(mixture.shared, *arguments)
    peak, total = mixture.engine.pairs(Partial(scaled, mixture.shared), *arguments)
    return peak + log_or_minus_inf(total)


def spread_of_shares(points: Unit, mixture: Mixture, masses: Array, squares: Array) -> Array:
    """The sum over the rows of `squares * (kernel / estimate - masses)**2`."""

    def add_up(masses: Array, roots: Array, log_kernels: Array, log_totals: Array) -> Array:
        return ((roots * (relative_to(log_kernels, log_totals) - masses)) ** 2).sum(axis=-1)

    def of_block(shared: Array | None, items: Items, rows: Any, squares: Array) -> Scaled:
        reduce = Partial(add_up, rows[1], safe_sqrt(squares))
        return None, _reduce_kernels(reduce, items, Mixture.of(shared, rows[0], rows[2]))

    items, rows = (points, log_density(points, mixture)), (mixture.rows, masses, mixture.weights)
    return mixture.engine.pairs(Partial(of_block, mixture.shared), items, rows, squares)[1]


def per_kernel(integral: Callable[..., Result], mixture: Mixture, *others: Array) -> Result:
    """`integral(*others, at, bandwidth)` for the kernel of every observation on every axis."""

    def apply(shared: Array | None, block: tuple[Rows, Sequence[Array]]) -> Result:
        at, _, bandwidth, _ = Mixture.of(shared, block[0])
        arguments = *block[1], at, jnp.broadcast_to(bandwidth, at.u.shape)
        # As one long axis, which a CPU runs several times faster.
        flat = integral(*jax.tree.map(jnp.ravel, arguments))
        return jax.tree.map(lambda x: x.reshape(at.u.shape), flat)

    cost = 4 * len(mixture.bandwidth) * quadrature.node_count(mixture.weights.dtype)
    return mixture.engine.map(Partial(apply, mixture.shared), (mixture.rows, others), cost)


def integrals(values: Array) -> int:
    """The kernels that it takes to integrate one at each of the values."""
    return values.size * quadrature.node_count(values.dtype)


def row_masses(mixture: Mixture) -> Float[Array, " n"]:
    """What each observation adds to the integral of the estimate."""
    masses = per_kernel(quadrature.mass, mixture)
    return mixture.weights * fold_axes(jnp.multiply, jnp.asarray, masses, unroll=WRITTEN_OUT)


@partial(program, kernels=lambda mixture: integrals(mixture.at.u))
def log_normalizer(mixture: Mixture) -> Float[Array, ""]:
    return log_or_minus_inf(row_masses(mixture).sum())


def _contract(axes: Sequence[Unit], shared: Array | None, rows: Rows, weights: Array) -> Array:
    def add_up() -> Array:
        at, _, bandwidth, _ = Mixture.of(shared, rows, weights)
        logs = (axis_log_kernels(t, at.take(k), bandwidth[k]) for k, t in enumerate(axes))
        *others, last = map(jnp.exp, logs)
        return matmul(outer(others), (last * weights).T) if others else matmul(last, weights)

    absent = jax.lax.stop_gradient(weights).max() == 0
    return shortcut_if(absent, lambda: jnp.zeros([len(t.u) for t in axes], weights.dtype), add_up)


def grid_density(axes: Sequence[Unit], mixture: Mixture) -> Array:
    """The unnormalised estimate on a tensor grid: a contraction of one matrix per axis."""
    shape = [len(axis.u) for axis in axes]
    contract, cost = Partial(_contract, axes, mixture.shared), math.prod(shape[:-1]) + sum(shape)
    return mixture.engine.sum(contract, mixture.rows, mixture.weights, cost, 4 * shape[-1])
