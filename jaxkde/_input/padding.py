"""Padding arrays to a few distinct lengths, so that they share compiled code."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

# While compiling outweighs running, lengths are far apart. Above these they waste 25% at most.
_SHORT_LENGTHS = (1, 16, 128, 512, 1024, 2048, 4096)


def bucket(count: int, smallest: int = 1) -> int:
    """The padded length for `count` rows."""
    count = max(count, smallest)
    if count <= _SHORT_LENGTHS[-1]:
        return next(length for length in _SHORT_LENGTHS if length >= count)
    power = 1 << (count - 1).bit_length()
    step = power // 8 if power <= 2**16 else power // 32
    return step * -(-count // step)


def pad_rows(array: Any, length: int, mode: Any = "constant") -> Any:
    if len(array) == length:
        return array
    library = jnp if isinstance(array, jax.Array) else np
    return library.pad(array, [(0, length - len(array))] + [(0, 0)] * (array.ndim - 1), mode=mode)


def _first(array: Any, shape: tuple[int, ...]) -> Any:
    return array.ravel()[: math.prod(shape)].reshape(shape)


_first_on_device = jax.jit(_first, static_argnames="shape")


def trim(array: jax.Array, shape: tuple[int, ...], on_host: bool = True) -> jax.Array:
    """The first values of `array`, in the given shape.

    Each shape would be a program of its own. On a CPU, a view through NumPy needs none.
    """
    if array.shape == shape:
        return array
    if on_host and not isinstance(array, jax.core.Tracer):
        devices: set[Any] = array.sharding.device_set
        device, *others = devices
        if device.platform == "cpu" and not others:
            view = _first(jax.device_get(array), shape)
            return jax.device_put(view, device if array.committed else None)
    return _first_on_device(array, shape)
