"""Lower triangular factors of many small matrices at once. The matrices' own axes come first.

Each is one elimination, a row at a time, across the whole batch. LAPACK would take the matrices one
by one, has no way to keep a pivot positive, and on a CPU mesh can wait for ever for its threads.
The derivatives are closed forms, since reverse mode through the steps is slow on many axes.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxkde._backend import loops
from jaxkde._backend.rules import with_custom_jvp
from jaxkde._numerics.tensor import einsum

# Its inverse square is still a float32.
_LEAST_PIVOT = 1e-30
# A larger matrix, as a margin's fit has, is taken in halves. That is a third of the work.
_MOST_ELIMINATED = 32


def identity(like: Float[Array, "d k ..."]) -> Float[Array, "d d ..."]:
    """Return identity matrices with the batch and the type of `like`."""
    count, batch = len(like), like.shape[2:]
    eye = np.eye(count, dtype=like.dtype).reshape(count, count, *[1] * len(batch))
    return jnp.broadcast_to(eye, (count, count, *batch))


def diagonal(matrices: Float[Array, "d d ..."]) -> Float[Array, "d ..."]:
    """Return the diagonal of each matrix."""
    return (matrices * identity(matrices)).sum(axis=1)


def _eliminate(
    matrices: Array, pivot: Callable[[Array, Array], tuple[Array, Array]], more: Array | None = None
) -> Array:
    """Return what a Gaussian elimination's row operations make of the identity, and of any `more`.

    `pivot` gives a row's scale, and the multiple of it that each row loses.
    """
    width = matrices.shape[1]

    def step(rows: Array, j: Array) -> tuple[Array, Array]:
        scale, parts = pivot(rows[:, :width], j)
        row = rows[j] * scale
        return rows - parts[:, None] * row, row[width:]

    beside = jnp.concatenate(jax.tree.leaves([matrices, identity(matrices), more]), axis=1)
    return loops.scan(step, beside, np.arange(len(matrices), dtype=np.uint32))[1]


def _by_root(column: Array, j: Array, least: Array | float = _LEAST_PIVOT) -> tuple[Array, Array]:
    scale = jax.lax.rsqrt(jnp.maximum(column[j], least))
    return scale, column * scale


def _product(a: Array, b: Array) -> Array:
    return einsum("ij...,jk...->ik...", a, b)


def _whitener_tangent(whitener: Array, whitened: Array) -> Array:
    """Return a whitener's tangent, given that of its covariance in whitened coordinates."""
    count = len(whitener)
    lower_half = (np.tri(count) - np.eye(count) / 2).astype(whitener.dtype)
    return -_product((whitened.T * lower_half.T).T, whitener)


def _whitener_jvp(whitener: Array, _: Any, tangents: Any) -> Array:
    return _whitener_tangent(
        whitener, _product(_product(whitener, tangents[0]), whitener.swapaxes(0, 1))
    )


@with_custom_jvp(_whitener_jvp)
def whitener(covariance: Float[Array, "d d ..."], least: Array | float = _LEAST_PIVOT) -> Array:
    """Return the inverse of the covariance's Cholesky factor.

    No axis' variance, given the earlier axes, is taken as less than `least`.
    """
    eliminated = partial(_eliminate, pivot=lambda rows, j: _by_root(rows[:, j], j, least))
    if len(covariance) <= _MOST_ELIMINATED:
        return eliminated(covariance)
    first, last = slice(len(covariance) // 2), slice(len(covariance) // 2, None)
    # A product with the inverse would lose the digits that keep the second half positive definite.
    both = eliminated(covariance[first, first], more=covariance[first, last])
    upper, factor = both[:, first], both[:, last].swapaxes(0, 1)
    lower = eliminated(covariance[last, last] - _product(factor, factor.swapaxes(0, 1)))
    below = jnp.concatenate([-_product(lower, _product(factor, upper)), lower], axis=1)
    return jnp.concatenate([jnp.concatenate([upper, 0 * factor.swapaxes(0, 1)], axis=1), below])


def _whitener_of_rows_jvp(whitener: Array, primals: Any, tangents: Any) -> Array:
    half = _product(_product(whitener, *tangents), _product(whitener, *primals).swapaxes(0, 1))
    return _whitener_tangent(whitener, half + half.swapaxes(0, 1))


@with_custom_jvp(_whitener_of_rows_jvp)
def whitener_of_rows(roots: Float[Array, "d k ..."]) -> Array:
    """Return the `whitener` of `roots @ roots.T`, by Gram-Schmidt orthogonalisation.

    Forming that product would lose half of the digits.
    """
    return _eliminate(roots, lambda rows, j: _by_root((rows * rows[j]).sum(axis=1), j))


def _unscaled(matrices: Array) -> Array:
    return _eliminate(matrices, lambda rows, j: (1 / rows[j, j], rows[:, j]))


@with_custom_jvp(lambda inverse, _, tangents: -_product(_product(inverse, *tangents), inverse))
def inverse(lower: Float[Array, "d d ..."]) -> Array:
    """Return the inverse of each lower triangular matrix."""
    return _unscaled(lower)


def apply(matrices: Float[Array, "d k ..."], vectors: Float[Array, "k ..."]) -> Array:
    """Return the product of each matrix and its vector."""
    return (matrices * vectors).sum(axis=1)


def solve(symmetric: Float[Array, "d d"], vector: Float[Array, " d"]) -> Float[Array, " d"]:
    """Return the solution of a symmetric linear system, which need not be positive definite.

    The steps of `inverse` factor the matrix as `L D L.T`, and give `(L D)**-1`.
    """
    factor = _unscaled(symmetric)
    return apply(factor.T, apply(factor, vector) / diagonal(factor))
