"""The estimate as an exact sum over observations."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax.tree_util import Partial
from jaxtyping import Array, Float

from jaxkde._engine.blocks import FEW_PAIRS, shortcut_if
from jaxkde._engine.exact import expansion
from jaxkde._engine.mixture import Mixture, Rows
from jaxkde._engine.programs import program
from jaxkde._math import quadrature
from jaxkde._math.kernel import log_kernel
from jaxkde._math.tensor import (
    WRITTEN_OUT,
    fold_axes,
    log_or_minus_inf,
    log_weighted_sum,
    matmul,
    outer,
)
from jaxkde._math.unit import Unit

Result = TypeVar("Result")
Reduce = Callable[[Float[Array, "block n"]], Array]
"""A pytree, as `jax.tree_util.Partial` makes one."""


def axis_log_kernels(points: Unit, at: Unit, bandwidth: Array) -> Float[Array, "m n"]:
    """One axis' log kernels, at points `(m,)`."""
    return log_kernel(points.take((..., None)), at, bandwidth)


def direct_log_kernels(mixture: Mixture, points: Unit) -> Float[Array, "m n"]:
    """The log product kernels at points `(d, m)`, pair by pair."""
    return fold_axes(jnp.add, axis_log_kernels, points, mixture.at, mixture.bandwidth)


def _reduce(
    reduce: Reduce, log_kernels: expansion.LogKernels, points: Unit, mixture: Mixture
) -> Array:
    each = Partial(lambda f, g, block: f(g(block)), reduce, log_kernels)
    return mixture.engine.map(each, points, len(mixture.weights))


def _directly(reduce: Reduce, points: Unit, mixture: Mixture) -> Array:
    return _reduce(reduce, Partial(direct_log_kernels, mixture), points, mixture)


def _by_product(reduce: Reduce, points: Unit, mixture: Mixture) -> Array:
    return shortcut_if(
        expansion.is_accurate(mixture),
        lambda: _reduce(reduce, expansion.log_kernels(mixture), points, mixture),
        lambda: _directly(reduce, points, mixture),
    )


_by_product_but_slopes = jax.custom_jvp(_by_product)
_by_product_but_slopes.defjvp(partial(jax.jvp, _directly))


def reduce_kernels(reduce: Reduce, points: Unit, mixture: Mixture, expand: bool = True) -> Array:
    """Reduce each point's log product kernels over the observations.

    Unless told not to `expand`, many pairs are tried as a matrix product first.
    """
    pairs = len(mixture.weights) * points.u.size
    if not expand or pairs <= FEW_PAIRS:
        return _directly(reduce, points, mixture)
    # The gradient of the adaptive product takes seconds to compile, and would save milliseconds.
    few = mixture.adaptive and pairs <= 4 * FEW_PAIRS
    return (_by_product_but_slopes if few else _by_product)(reduce, points, mixture)


def log_density(points: Unit, mixture: Mixture, expand: bool = True) -> Float[Array, " m"]:
    """The log of the unnormalised estimate."""
    return reduce_kernels(
        Partial(log_weighted_sum, weights=mixture.weights), points, mixture, expand
    )


def per_kernel(integral: Callable[..., Result], mixture: Mixture, *others: Array) -> Result:
    """`integral(*others, at, bandwidth)` for the kernel of every observation on every axis."""

    def apply(mixture: Mixture, block: tuple[Rows, Sequence[Array]]) -> Result:
        at, _, bandwidth, _ = mixture.of_rows(block[0])
        arguments = *block[1], at, jnp.broadcast_to(bandwidth, at.u.shape)
        # As one long axis, which a CPU runs several times faster.
        flat = integral(*jax.tree.map(jnp.ravel, arguments))
        return jax.tree.map(lambda x: x.reshape(at.u.shape), flat)

    cost = 4 * len(mixture.bandwidth) * quadrature.node_count(mixture.weights.dtype)
    return mixture.engine.map(Partial(apply, mixture), (mixture.rows, others), cost)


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


def _contract(axes: Sequence[Unit], mixture: Mixture, rows: Rows, weights: Array) -> Array:
    def add_up() -> Array:
        at, _, bandwidth, _ = mixture.of_rows(rows)
        logs = (axis_log_kernels(t, at.take(k), bandwidth[k]) for k, t in enumerate(axes))
        *others, last = map(jnp.exp, logs)
        return matmul(outer(others), (last * weights).T) if others else matmul(last, weights)

    absent = jax.lax.stop_gradient(weights).max() == 0
    return shortcut_if(absent, lambda: jnp.zeros([len(t.u) for t in axes], weights.dtype), add_up)


def grid_density(axes: Sequence[Unit], mixture: Mixture) -> Array:
    """The unnormalised estimate on a tensor grid: a contraction of one matrix per axis."""
    shape = [len(axis.u) for axis in axes]
    contract, cost = Partial(_contract, axes, mixture), math.prod(shape[:-1]) + sum(shape)
    return mixture.engine.sum(contract, mixture.rows, mixture.weights, cost, 4 * shape[-1])
