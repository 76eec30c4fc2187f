"""Blocks of log kernels as one matrix product.

About a centre `c`, `log K(t, u) = log K(t, c) - KL(c || u)/h + (t - c)(logit u - logit c)/h`:
an inner product of features of `t` and features of `u`. Where each row has its own bandwidth,
`log K(t, c)` is a Chebyshev series in `log h`, whose terms are further features.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax.tree_util import Partial
from jaxtyping import Array, Bool, Float

from jaxkde._backend.promotion import is_double
from jaxkde._models.kernel_sum.kernels.beta import divergence, log_kernel
from jaxkde._models.kernel_sum.kernels.rows import Kernels
from jaxkde._numerics import chebyshev
from jaxkde._numerics.tensor import matmul
from jaxkde._numerics.unit import Unit, difference

LogKernels = Callable[[Unit], Float[Array, "m n"]]

# The series keeps its accuracy while log h stays within this distance of its mid-range.
_WIDEST_HALF_RANGE = 2.5


def _centre(kernels: Kernels) -> Unit:
    """Return the rows' mean, about which the log kernels are expanded."""
    # One device's rows have only a part of the weight, or none.
    weights = kernels.weights + float(jnp.finfo(kernels.weights.dtype).tiny) ** 0.5
    mean = kernels.at.map(lambda x: (x * weights).sum(axis=-1, keepdims=True) / weights.sum())
    # The smaller side has the digits; the other must be its exact complement.
    mean = jax.lax.stop_gradient(mean)
    near = jnp.minimum(mean.u, mean.v)
    return Unit(near, 1 - near).mirror_where(mean.u > mean.v)


def _logit_from(centre: Unit, at: Unit) -> Array:
    """Return `logit u - logit c`, with a small relative error however close the two are."""
    gap = difference(at, centre)
    near = jnp.abs(gap) < 0.5 * jnp.minimum(centre.u, centre.v)
    gap = jnp.where(near, gap, 0)
    close = jnp.log1p(gap / centre.u) - jnp.log1p(-gap / centre.v)
    return jnp.where(near, close, at.logit - centre.logit)


def _log_range(bandwidth: Array) -> tuple[Array, Array]:
    """Return the middle and half the range of each axis' log bandwidths."""
    logs = jnp.log(jax.lax.stop_gradient(bandwidth))
    low, high = logs.min(axis=-1, keepdims=True), logs.max(axis=-1, keepdims=True)
    return (low + high) / 2, jnp.maximum((high - low) / 2, 0.25)


def is_accurate(kernels: Kernels) -> Bool[Array, ""]:
    """Return whether the terms that cancel in the product are small enough for the precision."""
    kernels = jax.lax.stop_gradient(kernels)
    centre = _centre(kernels)
    cancelling = difference(kernels.at, centre) * (kernels.at.logit - centre.logit)
    largest = (cancelling / kernels.bandwidth.min(axis=-1, keepdims=True)).sum(axis=0).max()
    return (
        (largest < (1e6 if is_double(largest.dtype) else 2500))
        & (_log_range(kernels.bandwidth)[1].max() < _WIDEST_HALF_RANGE)
        & ~kernels.at.on_bound.any()
        & (kernels.gaps is None or ~kernels.gaps.used.any())
    )


def _global(
    centre: Unit, bandwidth: Array, offset: Array, coefficients: Array, points: Unit
) -> Array:
    linear_term = matmul(difference(points, centre).T, coefficients)
    return linear_term + offset + log_kernel(points, centre, bandwidth).sum(axis=0)[:, None]


def _adaptive(centre: Unit, nodes: Array, offset: Array, sources: Array, points: Unit) -> Array:
    # The part linear in 1/h is large, so it is taken out of the series and added whole.
    linear = jax.lax.stop_gradient(divergence(points, centre))
    rest = log_kernel(points, centre, nodes) + linear / nodes
    series = matmul(chebyshev.to_coefficients(len(nodes)), rest)
    features = jnp.concatenate(
        [jax.lax.collapse(series[1:], 0, 2), difference(points, centre), -linear]
    )
    return matmul(features.T, sources) + offset + series[0].sum(axis=0)[:, None]


def log_kernels(kernels: Kernels) -> LogKernels:
    """Return a function from points `(d, m)` to their log product kernels, if `is_accurate`."""
    _, at, bandwidth = kernels.by_axis
    centre = _centre(kernels)
    offset = -(divergence(centre, at) / bandwidth).sum(axis=0, keepdims=True)
    coefficients = _logit_from(centre, at) / bandwidth
    if not kernels.adaptive:
        return Partial(_global, centre, bandwidth, offset, coefficients)
    terms = 24 if is_double(bandwidth.dtype) else 10
    middle, half = _log_range(bandwidth)
    nodes = jnp.asarray(chebyshev.nodes(terms), bandwidth.dtype)[:, None, None]
    basis = chebyshev.basis((jnp.log(bandwidth) - middle) / half, terms)
    sources = jnp.concatenate([*basis[1:], coefficients, 1 / bandwidth])
    return Partial(_adaptive, centre, jnp.exp(middle + half * nodes), offset, sources)
