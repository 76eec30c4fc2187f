"""Padding arrays to a few distinct lengths, so that they share compiled code."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np


def bucket(count: int, smallest: int = 1) -> int:
    """The padded length for `count` rows, so that nearby lengths share their compiled code."""
    power = max(1 << (max(count, 1) - 1).bit_length(), smallest)
    step = power if power <= 1024 else power // 8 if power <= 2**16 else power // 32
    return step * -(-max(count, 1) // step)


def pad_rows(array: Any, length: int, mode: Any = "constant") -> Any:
    if len(array) == length:
        return array
    library = jnp if isinstance(array, jax.Array) else np
    return library.pad(array, [(0, length - len(array))] + [(0, 0)] * (array.ndim - 1), mode=mode)
