"""Small linear systems."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxkde._jax.promotion import usual_promotion
from jaxkde._math.tensor import matmul


def _one_at_a_time(function: Callable[[Array], Array]) -> Callable[[Array], Array]:
    """A batched LAPACK call waits for XLA's threads, for ever if each of them is in such a call."""
    single = jax.custom_batching.custom_vmap(function)

    @single.def_vmap
    def in_turn_on_a_cpu(size: int, batched: Any, matrices: Array) -> tuple[Array, bool]:
        in_turn = partial(jax.lax.map, single)
        return jax.lax.platform_dependent(matrices, cpu=in_turn, default=function), True

    return single


@_one_at_a_time
def _invert_factor(matrix: Array) -> Array:
    factor = jax.lax.linalg.cholesky(matrix, symmetrize_input=False)
    identity = jnp.broadcast_to(np.eye(matrix.shape[-1], dtype=matrix.dtype), matrix.shape)
    return jax.lax.linalg.triangular_solve(factor, identity, left_side=True, lower=True)


_invert = _one_at_a_time(jnp.linalg.inv)


@jax.custom_jvp
def inverse(matrix: Float[Array, "k k"]) -> Float[Array, "k k"]:
    return _invert(matrix)


@inverse.defjvp
@usual_promotion()
def _inverse_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    result = inverse(*primals)
    return result, -matmul(matmul(result, tangents[0]), result)


@jax.custom_jvp
def inverse_root(matrix: Float[Array, "k k"]) -> Float[Array, "k k"]:
    """The inverse `R` of the Cholesky factor, so that the matrix' own inverse is `R.T @ R`."""
    return _invert_factor(matrix)


@inverse_root.defjvp
@usual_promotion()
def _inverse_root_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    root = inverse_root(*primals)
    lower_half = (np.tri(len(root)) - np.eye(len(root)) / 2).astype(root.dtype)
    return root, -matmul(matmul(matmul(root, tangents[0]), root.T) * lower_half, root)


def solve(root: Float[Array, "k k"], vector: Float[Array, " k"]) -> Float[Array, " k"]:
    """With the matrix whose `inverse_root` is given."""
    return matmul(matmul(root, vector), root)
