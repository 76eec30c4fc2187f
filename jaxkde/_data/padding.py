"""Padding arrays to a few distinct lengths, so that they share compiled code."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxkde._backend.compiling import compiled
from jaxkde._backend.tracing import is_traced

# While compiling outweighs running, lengths are far apart. Above these they waste 25% at most.
_SHORT_LENGTHS = (1, 16, 128, 512, 1024, 2048, 4096)
_FEWEST_ROWS, _CUT_ROWS = 128, 2**16
# JAX's indices have 32 bits unless x64 is on, and ours always do.
LARGEST_INDEX = 2**31 - 1
# In bytes. XLA copies an array that starts anywhere else.
_ALIGNMENT = 64
# So many numbers go to the host and back in well under a millisecond. A program that cut them on an
# accelerator would take a hundred times as long to compile, and serve that one length alone.
_MOST_FETCHED = 2**18


def bucket(count: int, smallest: int = 1) -> int:
    """Return the padded length for `count` rows."""
    count = max(count, smallest)
    if count <= _SHORT_LENGTHS[-1]:
        return next(length for length in _SHORT_LENGTHS if length >= count)
    power = 1 << (count - 1).bit_length()
    step = power // 8 if power <= 2**16 else power // 32
    return step * -(-count // step)


def label_slots(count: int) -> int:
    """Return the padded length for so many labels. A few labels pay in full for each spare one."""
    return min(1 << (int(count) - 1).bit_length(), bucket(int(count)))


def stored_length(rows: int, traced: bool) -> int:
    """Return the padded length of a fit's rows.

    Under a trace, padding shares no code, and would be much of the work for few rows. Many rows are
    padded all the same, so that an eager fit need not be cut.
    """
    return rows if traced and rows <= _CUT_ROWS else bucket(rows, _FEWEST_ROWS)


def require_indexable(count: int, what: str) -> None:
    """Raise an error if so many rows or draws, once padded, would overflow their indices."""
    if bucket(count) > LARGEST_INDEX:
        raise ValueError(
            f"There are {count:,} {what}, but they are indexed with 32 bits, so only about "
            f"{LARGEST_INDEX // 32 * 31:.2g} can be taken at a time."
        )


def blank(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    """Return zeros on the host, which a CPU's programs can read without copying them."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    memory = np.zeros(size + _ALIGNMENT, np.uint8)
    return memory[-memory.ctypes.data % _ALIGNMENT :][:size].view(dtype).reshape(shape)


def _padded(array: jax.Array, length: int, mode: Any) -> jax.Array:
    return jnp.pad(array, [(0, length - array.shape[0])] + [(0, 0)] * (array.ndim - 1), mode)


_padded_on_device = compiled(_padded, static=("length", "mode"))


def pad_rows(array: Any, length: int, mode: Any = "constant", dtype: Any = None) -> Any:
    """Return the array with its first axis padded to this length, in its new `dtype`.

    A host array is always copied, once. A program may read it in place after the call has
    returned, when the caller is free to overwrite their own.
    """
    count, dtype = array.shape[0], dtype or array.dtype
    if isinstance(array, jax.Array):
        return (array if length == count else _padded_on_device(array, length, mode)).astype(dtype)
    padded = blank((length, *array.shape[1:]), dtype)
    padded[:count], padded[count:] = array, array[-1] if mode == "edge" else 0
    return padded


def _on_a_cpu(array: jax.Array) -> bool:
    return next(iter(array.devices())).platform == "cpu"


def _is_cheap_to_fetch(array: jax.Array) -> bool:
    if not isinstance(array, jax.Array) or is_traced(array) or len(array.devices()) > 1:
        return False
    return _on_a_cpu(array) or array.size <= _MOST_FETCHED


def _through_numpy(change: Callable[[Any], Any], array: jax.Array) -> jax.Array:
    """Return `change(array)` through NumPy, which compiles nothing."""
    # Waiting raises any error of its program, such as a lack of memory, on which DLPack aborts.
    ready: Any = array.block_until_ready()
    values = np.from_dlpack(ready) if _on_a_cpu(array) else jax.device_get(ready)
    return jax.device_put(change(values), array.sharding if array.committed else None)


def _resized(array: Any, length: int, with_zeros: bool) -> Any:
    return pad_rows(array.T[:length], length, "constant" if with_zeros else "edge").T


_resized_on_device = compiled(_resized, static=("length", "with_zeros"))


def resized(array: jax.Array, length: int, with_zeros: bool = False) -> jax.Array:
    """Return the array with its last axis cut or padded, with zeros or else with its last value."""
    if array.shape[-1] == length:
        return array
    if _is_cheap_to_fetch(array):
        return _through_numpy(partial(_resized, length=length, with_zeros=with_zeros), array)
    return _resized_on_device(array, length, with_zeros)


def _first(array: Any, shape: tuple[int, ...]) -> Any:
    return array.ravel()[: math.prod(shape)].reshape(shape)


_first_on_device = compiled(_first, static="shape")


def trim(array: jax.Array, shape: tuple[int, ...], on_host: bool = True) -> jax.Array:
    """Return the first values of `array`, in the given shape."""
    if array.shape == shape:
        return array
    if on_host and _is_cheap_to_fetch(array):
        return _through_numpy(partial(_first, shape=shape), array)
    return _first_on_device(array, shape)
