"""Products and sums over arrays, in the forms that keep their digits."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, PyTree

from jaxkde._backend.compiling import compiled
from jaxkde._backend.rules import with_custom_jvp
from jaxkde._numerics.unit import logit_limit

# By default a GPU rounds the factors of a float32 product to 10 bits.
_PRECISION = jax.lax.Precision.HIGHEST


def matmul(a: ArrayLike, b: Array) -> Array:
    """Contract the last axis of `a` with the first of `b`."""
    return jnp.tensordot(jnp.asarray(a, b.dtype), b, axes=1, precision=_PRECISION)


def einsum(subscripts: str, a: Array, b: Array) -> Array:
    """Return `jnp.einsum` at full precision."""
    return jnp.einsum(subscripts, a, b, precision=_PRECISION)


def inner(a: Array, b: Array) -> Array:
    """Contract the last axes of both."""
    return einsum("...j,...j->...", a, b)


def pooled_moments(
    means: Float[Array, "d k"], weights: Float[Array, " k"], within: ArrayLike = 0
) -> tuple[Float[Array, " d"], Float[Array, "d d"]]:
    """Return the mean and the covariance of a mixture, by the law of total covariance.

    The components have these `means` and `weights`, and `within` is their mean covariance.
    """
    mean = matmul(means, weights)
    offsets = means - mean[:, None]
    return mean, matmul(offsets * weights, offsets.T) + within


def along_axes(matrices: Sequence[Any], tensor: Array) -> Array:
    """Apply one matrix, or contract one vector, along each axis of `tensor`."""
    for matrix in matrices:
        tensor = matmul(matrix, tensor)
        tensor = jnp.moveaxis(tensor, 0, -1) if matrix.ndim == 2 else tensor
    return tensor


def outer(vectors: Sequence[Array]) -> Array:
    """Return the outer product over the first axis of each array. Further axes are shared."""
    product = vectors[0]
    for count, vector in enumerate(vectors[1:], start=1):
        product = jnp.expand_dims(product, count) * vector
    return product


def log_or_minus_inf(x: Array) -> Array:
    """Return `log x`, with a zero gradient where `x` is 0."""
    # NaN fails the comparison, and so stays NaN.
    is_zero = jnp.abs(x) < jnp.finfo(x.dtype).tiny
    return jnp.where(is_zero, -jnp.inf, jnp.log(jnp.where(is_zero, 1, x)))


def relative_to(log_terms: Float[Array, "... n"], log_total: Float[Array, "..."]) -> Array:
    """Return `exp(log_terms - log_total)`, finite also for an empty total or a weightless term."""
    reference = jnp.where(log_total == -jnp.inf, 0, log_total)[..., None]
    return jnp.exp(jnp.minimum(log_terms - reference, logit_limit(log_terms.dtype) - 15))


def _log_weighted_sum_jvp(total: Array, primals: Any, tangents: Any) -> Array:
    # The logarithm of the weights is the fastest way forward, but has no derivative at 0.
    (log_terms, weights), (dterms, dweights) = primals, tangents
    axes = tuple(range(-weights.ndim, 0))
    relative_terms = relative_to(log_terms, jnp.expand_dims(total, axes[1:]))
    return (relative_terms * (weights * dterms + dweights)).sum(axes)


@with_custom_jvp(_log_weighted_sum_jvp)
def log_weighted_sum(log_terms: Float[Array, "... n"], weights: Array) -> Float[Array, "..."]:
    """Return `log(sum(weights * exp(log_terms)))` over the last axes, which the weights have."""
    exponent, axes = log_terms + jnp.log(weights), tuple(range(-weights.ndim, 0))
    peak = jnp.maximum(exponent.max(axes), jnp.finfo(exponent.dtype).min)
    return jnp.log(jnp.exp(exponent - jnp.expand_dims(peak, axes)).sum(axes)) + peak


def _log_add(a: Array, b: Array) -> Array:
    peak = jax.lax.stop_gradient(jnp.maximum(jnp.maximum(a, b), jnp.finfo(a.dtype).min))
    return log_or_minus_inf(jnp.exp(a - peak) + jnp.exp(b - peak)) + peak


log_add = jnp.frompyfunc(_log_add, nin=2, nout=1, identity=-jnp.inf)
"""`jnp.logaddexp` without its `log1p`, which is slow on a CPU."""


def where(condition: ArrayLike, first: PyTree, second: PyTree) -> PyTree:
    """Return `jnp.where` of each pair of leaves."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), first, second)


@compiled
def take_axes(tree: PyTree, index: Int[Array | np.ndarray, " k"]) -> PyTree:
    """Return the entries at `index` of every array in the tree, whose first axis is the data's."""
    return jax.tree.map(lambda x: x[index], tree)
