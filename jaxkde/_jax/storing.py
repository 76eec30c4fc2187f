"""Cutting a long chain of arithmetic in a gradient's program.

The compiler copies cheap work into each loop that uses it, and a gradient has a loop for each
parameter. It sees through `optimization_barrier`, but stores a quotient that is used twice.
"""

from typing import Any, TypeVar

import jax
import numpy as np
from jaxtyping import Array

Tree = TypeVar("Tree")


@jax.custom_jvp
def _stored(x: Array) -> Array:
    return x


@_stored.defjvp
def _stored_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    one = jax.lax.optimization_barrier(np.ones((), primals[0].dtype))
    return primals[0] / one, tangents[0] / one


def stored(tree: Tree) -> Tree:
    """The same floats. Under a derivative, they and their tangents are computed only once."""
    return jax.tree.map(_stored, tree)
