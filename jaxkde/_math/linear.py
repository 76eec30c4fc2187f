"""Small positive definite systems."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxkde._math.promotion import usual_promotion
from jaxkde._math.tensor import matmul


def _invert_factor(matrix: Array) -> Array:
    factor = jax.lax.linalg.cholesky(matrix, symmetrize_input=False)
    identity = jnp.broadcast_to(np.eye(matrix.shape[-1], dtype=matrix.dtype), matrix.shape)
    return jax.lax.linalg.triangular_solve(factor, identity, left_side=True, lower=True)


_one_at_a_time = jax.custom_batching.custom_vmap(_invert_factor)


@_one_at_a_time.def_vmap
def _in_turn_on_a_cpu(size: int, batched: Any, matrices: Array) -> tuple[Array, bool]:
    # A batched LAPACK call waits for XLA's threads, for ever if each of them is in such a call.
    return jax.lax.platform_dependent(
        matrices, cpu=lambda x: jax.lax.map(_one_at_a_time, x), default=_invert_factor
    ), True


@jax.custom_jvp
def inverse_root(matrix: Float[Array, "k k"]) -> Float[Array, "k k"]:
    """The inverse `R` of the Cholesky factor, so that the matrix' own inverse is `R.T @ R`."""
    return _one_at_a_time(matrix)


@inverse_root.defjvp
@usual_promotion()
def _inverse_root_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    root = inverse_root(*primals)
    lower_half = (np.tri(len(root)) - np.eye(len(root)) / 2).astype(root.dtype)
    return root, -matmul(matmul(matmul(root, tangents[0]), root.T) * lower_half, root)


def solve(root: Float[Array, "k k"], vector: Float[Array, " k"]) -> Float[Array, " k"]:
    """With the matrix whose `inverse_root` is given."""
    return matmul(matmul(root, vector), root)
