"""Products and sums over arrays, in the forms that keep their digits."""

from collections.abc import Callable, Sequence
from functools import reduce
from operator import itemgetter
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PyTree

from jaxkde._math import loops
from jaxkde._math.promotion import usual_promotion
from jaxkde._math.unit import logit_limit

# By default a GPU rounds the factors of a float32 product to 10 bits.
_PRECISION = jax.lax.Precision.HIGHEST
# Up to this many axes, simple terms that are written out are smaller and faster than a loop.
WRITTEN_OUT = 3


def matmul(a: ArrayLike, b: Array) -> Array:
    """Contract the last axis of `a` with the first of `b`."""
    return jnp.tensordot(jnp.asarray(a, b.dtype), b, axes=1, precision=_PRECISION)


def einsum(subscripts: str, a: Array, b: Array) -> Array:
    return jnp.einsum(subscripts, a, b, precision=_PRECISION)


def inner(a: Array, b: Array) -> Array:
    """Contract the last axes of both."""
    return einsum("...j,...j->...", a, b)


def along_axes(matrices: Sequence[Any], tensor: Array) -> Array:
    """Apply one matrix, or contract one vector, along each axis of `tensor`."""
    for matrix in matrices:
        tensor = matmul(matrix, tensor)
        tensor = jnp.moveaxis(tensor, 0, -1) if matrix.ndim == 2 else tensor
    return tensor


def outer(vectors: Sequence[Array]) -> Array:
    """The outer product over the first axis of each array; further axes are shared."""
    product = vectors[0]
    for count, vector in enumerate(vectors[1:], start=1):
        product = jnp.expand_dims(product, count) * vector
    return product


def _few(by_axis: PyTree, unroll: int) -> list[PyTree]:
    """The arguments of each axis, if there are few enough to write them out."""
    count = len(jax.tree.leaves(by_axis)[0])
    return [jax.tree.map(itemgetter(k), by_axis) for k in range(count * (count <= unroll))]


def _recomputed(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
    # In reverse mode a loop would stack each of its intermediate arrays, with a loop for each.
    return jax.checkpoint(lambda axis: function(*axis), prevent_cse=False)


def fold_axes(
    operations: PyTree, term: Callable[..., PyTree], *by_axis: PyTree, unroll: int = 1
) -> PyTree:
    """Add or multiply `term(*one axis of each argument)`, in one loop over the axes.

    One array with the axes in front would do that too, but a CPU runs it ten times slower.
    """

    def combine(a: PyTree, b: PyTree) -> PyTree:
        return jax.tree.map(lambda operation, x, y: operation(x, y), operations, a, b)

    if axes := _few(by_axis, unroll):
        return reduce(combine, [term(*axis) for axis in axes])
    term = _recomputed(term)
    shapes = jax.eval_shape(term, jax.tree.map(itemgetter(0), by_axis))
    start = jax.tree.map(lambda op, x: jnp.full(x.shape, op.identity, x.dtype), operations, shapes)
    return loops.scan(
        lambda a, axis: (combine(a, term(axis)), None), start, by_axis, unroll=unroll
    )[0]


def map_axes(function: Callable[..., PyTree], *by_axis: PyTree, unroll: int = 1) -> PyTree:
    """Like `fold_axes`, with the results stacked."""
    if axes := _few(by_axis, unroll):
        return jax.tree.map(lambda *x: jnp.stack(x), *[function(*axis) for axis in axes])
    function = _recomputed(function)
    return loops.scan(lambda _, axis: (None, function(axis)), None, by_axis, unroll=unroll)[1]


def totals(*terms: Array) -> Sequence[Array]:
    """The sums over a short last axis, all in one loop. Not for gradients.

    The compiler would split each sum alone into three loops.
    """
    terms = tuple(
        jnp.broadcast_arrays(*(x.astype(jnp.int32) if x.dtype == bool else x for x in terms))
    )
    zeros = tuple(jnp.zeros((), x.dtype) for x in terms)
    return jax.lax.reduce(terms, zeros, lambda a, b: tuple(map(jnp.add, a, b)), [terms[0].ndim - 1])


def take(x: Array, index: Array) -> Array:
    """`x[index]`, with an index beyond either end standing for that end."""
    return x.at[index].get(mode="clip", wrap_negative_indices=False)


def log_or_minus_inf(x: Array) -> Array:
    """`log x`, with a zero gradient where `x` is 0."""
    return jnp.where(x == 0, -jnp.inf, jnp.log(jnp.where(x == 0, 1, x)))


def relative_to(log_terms: Float[Array, "... n"], log_total: Float[Array, "..."]) -> Array:
    """`exp(log_terms - log_total)`, finite also for an empty total or a term of zero weight."""
    reference = jnp.where(log_total == -jnp.inf, 0, log_total)[..., None]
    return jnp.exp(jnp.minimum(log_terms - reference, logit_limit(log_terms.dtype) - 15))


@jax.custom_jvp
def log_weighted_sum(log_terms: Float[Array, "... n"], weights: Array) -> Float[Array, "..."]:
    """`log(sum(weights * exp(log_terms)))` over the last axis."""
    exponent = log_terms + jnp.log(weights)
    peak = jnp.maximum(exponent.max(axis=-1), jnp.finfo(exponent.dtype).min)
    return jnp.log(jnp.exp(exponent - peak[..., None]).sum(axis=-1)) + peak


@log_weighted_sum.defjvp
@usual_promotion()
def _log_weighted_sum_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    # The logarithm of the weights is the fastest way forward, but has no derivative at 0.
    (log_terms, weights), (dterms, dweights) = primals, tangents
    total = log_weighted_sum(log_terms, weights)
    return total, (relative_to(log_terms, total) * (weights * dterms + dweights)).sum(axis=-1)
