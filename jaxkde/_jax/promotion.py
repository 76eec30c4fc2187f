"""The formulas broadcast and promote as NumPy does, however strict the caller has made JAX."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import jax
import jax.numpy as jnp


@contextmanager
def usual_promotion() -> Iterator[None]:
    """For each way in, and for each custom rule, which JAX traces after the call has returned."""
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        yield


def is_double(dtype: Any) -> bool:
    return bool(jnp.finfo(dtype).bits == 64)
