"""Lower triangular factors of many small matrices at once. The matrices' own axes come first.

Each is one elimination, a row at a time, across the whole batch. LAPACK would take the matrices one
by one, has no way to keep a pivot positive, and on a CPU mesh can wait for ever for its threads.
"""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxkde._jax import loops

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


def _by_root(column: Array, j: Array, least: Array | float) -> tuple[Array, Array]:
    scale = jnp.maximum(column[j], least) ** -0.5
    return scale, column * scale


def whitener(covariance: Float[Array, "d d ..."], least: Array | float = _LEAST_PIVOT) -> Array:
    """The inverse of the Cholesky factor. No variance, given the earlier axes, is below `least`."""
    return _eliminate(covariance, lambda rows, j: _by_root(rows[:, j], j, least))


def whitener_of_rows(roots: Float[Array, "d k ..."], least: Array | float = _LEAST_PIVOT) -> Array:
    """The `whitener` of `roots @ roots.T`, by Gram and Schmidt: the product has half the digits."""
    return _eliminate(roots, lambda rows, j: _by_root((rows * rows[j]).sum(axis=1), j, least))


def inverse(lower: Float[Array, "d d ..."]) -> Array:
    return _eliminate(lower, lambda rows, j: (1 / rows[j, j], rows[:, j]))


def apply(matrices: Float[Array, "d k ..."], vectors: Float[Array, "k ..."]) -> Array:
    return (matrices * vectors).sum(axis=1)


def solve(symmetric: Float[Array, "d d"], vector: Float[Array, " d"]) -> Float[Array, " d"]:
    """The steps of `inverse` factor a symmetric matrix as `L D L.T`, and give `(L D)**-1`."""
    factor = inverse(symmetric)
    return apply(factor.T, apply(factor, vector) / diagonal(factor))
