"""NumPy's rules for broadcasting and promotion, however strict the caller has made JAX."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import jax
import jax.numpy as jnp


@contextmanager
def usual_promotion() -> Iterator[None]:
    """Restore those rules within a public call, or within a custom derivative.

    A derivative needs it again, since JAX traces it after the call has returned.
    """
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        yield


def is_double(dtype: Any) -> bool:
    """Return whether a floating type has 64 bits."""
    return bool(jnp.finfo(dtype).bits == 64)
