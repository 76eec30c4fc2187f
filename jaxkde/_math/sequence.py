"""Evenly spread numbers, for work that must not need a random key."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int


def low_discrepancy(index: Int[Array, " n"], dimension: int, dtype: Any) -> Float[Array, "d n"]:
    """Points of the open unit cube from the additive golden-ratio sequence."""
    ratio = 2.0
    for _ in range(50):
        ratio = (1 + ratio) ** (1 / (dimension + 1))
    steps = (ratio ** -np.arange(1.0, dimension + 1) * 2**32).astype(np.uint32)
    # Integer overflow takes the fractional part exactly, however large the index.
    turns = (index.astype(jnp.uint32) + 1) * steps[:, None]
    return ((turns >> 10).astype(dtype) + 0.5) / 2**22
