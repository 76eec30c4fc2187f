"""The estimate as an exact sum over observations."""

import math
from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax.tree_util import Partial
from jaxtyping import Array, Float

from jaxkde._engine.blocks import FEW_PAIRS, shortcut_if
from jaxkde._engine.exact import expansion
from jaxkde._engine.mixture import Mixture, Rows
from jaxkde._math import quadrature
from jaxkde._math.kernel import log_kernel
from jaxkde._math.tensor import log_or_minus_inf, log_weighted_sum, matmul, outer
from jaxkde._math.unit import Unit

Result = TypeVar("Result")


def axis_log_kernels(points: Unit, mixture: Mixture, axis: int) -> Float[Array, "m n"]:
    """One axis' log kernels, at points `(m,)`."""
    return log_kernel(points.take((..., None)), mixture.at.take(axis), mixture.bandwidth[axis])


def direct_log_kernels(mixture: Mixture, points: Unit) -> Float[Array, "m n"]:
    """The log product kernels at points `(d, m)`, pair by pair."""
    first, *others = (axis_log_kernels(points.take(k), mixture, k) for k in range(len(points.u)))
    return sum(others, start=first)


def reduce_kernels(
    reduce: Callable[[Float[Array, "block n"]], Array],
    points: Unit,
    mixture: Mixture,
) -> Array:
    """Reduce each point's log product kernels over the observations."""
    count = len(mixture.weights)

    def run(log_kernels: expansion.LogKernels) -> Array:
        return mixture.engine.map(
            Partial(lambda f, g, block: f(g(block)), reduce, log_kernels), points, count
        )

    def direct() -> Array:
        return run(Partial(direct_log_kernels, mixture))

    if count * points.u.size <= FEW_PAIRS:
        return direct()
    return shortcut_if(
        expansion.is_accurate(mixture), lambda: run(expansion.log_kernels(mixture)), direct
    )


def log_density(points: Unit, mixture: Mixture) -> Float[Array, " m"]:
    """The log of the unnormalised estimate."""
    return reduce_kernels(Partial(log_weighted_sum, weights=mixture.weights), points, mixture)


def per_kernel(integral: Callable[[Unit, Array], Result], mixture: Mixture) -> Result:
    """A quadrature rule applied to the kernel of every observation on every axis."""

    def apply(mixture: Mixture, rows: Rows) -> Result:
        at, _, bandwidth, _ = mixture.of_rows(rows)
        return integral(at, bandwidth)

    cost = 4 * len(mixture.bandwidth) * quadrature.node_count(mixture.weights.dtype)
    return mixture.engine.map(Partial(apply, mixture), mixture.rows, cost)


def row_masses(mixture: Mixture) -> Float[Array, " n"]:
    """What each observation adds to the integral of the estimate."""
    return mixture.weights * math.prod(per_kernel(quadrature.mass, mixture))


@jax.jit
def log_normalizer(mixture: Mixture) -> Float[Array, ""]:
    return log_or_minus_inf(row_masses(mixture).sum())


def _contract(axes: Sequence[Unit], mixture: Mixture, rows: Rows, weights: Array) -> Array:
    def add_up() -> Array:
        block = mixture.of_rows(rows)
        *others, last = (jnp.exp(axis_log_kernels(t, block, k)) for k, t in enumerate(axes))
        return matmul(outer(others), (last * weights).T) if others else matmul(last, weights)

    absent = jax.lax.stop_gradient(weights).max() == 0
    return shortcut_if(absent, lambda: jnp.zeros([len(t.u) for t in axes], weights.dtype), add_up)


def grid_density(axes: Sequence[Unit], mixture: Mixture) -> Array:
    """The unnormalised estimate on a tensor grid: a contraction of one matrix per axis."""
    shape = [len(axis.u) for axis in axes]
    contract, cost = Partial(_contract, axes, mixture), math.prod(shape[:-1]) + sum(shape)
    return mixture.engine.sum(contract, mixture.rows, mixture.weights, cost, 4 * shape[-1])
