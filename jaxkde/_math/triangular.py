"""Lower triangular factors of many small matrices at once. The matrices' own axes come first.

Each is one elimination, a row at a time, across the whole batch. LAPACK would take the matrices one
by one, has no way to keep a pivot positive, and on a CPU mesh can wait for ever for its threads.
The derivatives are closed forms, since reverse mode through the steps is slow on many axes.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxkde._jax import loops
from jaxkde._jax.rules import with_custom_jvp
from jaxkde._math.tensor import einsum

# Its inverse square is still a float32.
_LEAST_PIVOT = 1e-30


def identity(like: Float[Array, "d k ..."]) -> Float[Array, "d d ..."]:
    count, batch = len(like), like.shape[2:]
    eye = np.eye(count, dtype=like.dtype).reshape(count, count, *[1] * len(batch))
    return jnp.broadcast_to(eye, (count, count, *batch))


def diagonal(matrices: Float[Array, "d d ..."]) -> Float[Array, "d ..."]:
    return (matrices * identity(matrices)).sum(axis=1)


def _eliminate(matrices: Array, pivot: Callable[[Array, Array], tuple[Array, Array]]) -> Array:
    """What becomes of the identity. `pivot` gives a row's scale, and its part in each row."""
    width = matrices.shape[1]

    def step(rows: Array, j: Array) -> tuple[Array, Array]:
        scale, parts = pivot(rows[:, :width], j)
        row = rows[j] * scale
        return rows - parts[:, None] * row, row[width:]

    beside = jnp.concatenate([matrices, identity(matrices)], axis=1)
    return loops.scan(step, beside, np.arange(len(matrices), dtype=np.uint32))[1]


def _by_root(column: Array, j: Array, least: Array | float = _LEAST_PIVOT) -> tuple[Array, Array]:
    scale = jnp.maximum(column[j], least) ** -0.5
    return scale, column * scale


def _product(a: Array, b: Array) -> Array:
    return einsum("ij...,jk...->ik...", a, b)


def _change(whitener: Array, whitened: Array) -> Array:
    """Of a whitener, as the covariance that it has whitened changes."""
    count = len(whitener)
    lower_half = (np.tri(count) - np.eye(count) / 2).astype(whitener.dtype)
    return -_product((whitened.T * lower_half.T).T, whitener)


def _with_covariance(whitener: Array, _: Any, tangents: Any) -> Array:
    return _change(whitener, _product(_product(whitener, tangents[0]), whitener.swapaxes(0, 1)))


@with_custom_jvp(_with_covariance)
def whitener(covariance: Float[Array, "d d ..."], least: Array | float = _LEAST_PIVOT) -> Array:
    """The inverse of the Cholesky factor. No variance, given the earlier axes, is below `least`."""
    return _eliminate(covariance, lambda rows, j: _by_root(rows[:, j], j, least))


def _with_roots(whitener: Array, primals: Any, tangents: Any) -> Array:
    half = _product(_product(whitener, *tangents), _product(whitener, *primals).swapaxes(0, 1))
    return _change(whitener, half + half.swapaxes(0, 1))


@with_custom_jvp(_with_roots)
def whitener_of_rows(roots: Float[Array, "d k ..."]) -> Array:
    """The `whitener` of `roots @ roots.T`, by Gram and Schmidt: the product has half the digits."""
    return _eliminate(roots, lambda rows, j: _by_root((rows * rows[j]).sum(axis=1), j))


def _unscaled(matrices: Array) -> Array:
    return _eliminate(matrices, lambda rows, j: (1 / rows[j, j], rows[:, j]))


@with_custom_jvp(lambda inverse, _, tangents: -_product(_product(inverse, *tangents), inverse))
def inverse(lower: Float[Array, "d d ..."]) -> Array:
    return _unscaled(lower)


def apply(matrices: Float[Array, "d k ..."], vectors: Float[Array, "k ..."]) -> Array:
    return (matrices * vectors).sum(axis=1)


def solve(symmetric: Float[Array, "d d"], vector: Float[Array, " d"]) -> Float[Array, " d"]:
    """The steps of `inverse` factor a symmetric matrix as `L D L.T`, and give `(L D)**-1`."""
    factor = _unscaled(symmetric)
    return apply(factor.T, apply(factor, vector) / diagonal(factor))
