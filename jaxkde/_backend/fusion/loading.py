"""How a pass over the pairs reads the stored arrays, such as the terms of each row.

A kernel can have under a hundred operands, and each takes a launch to prepare. So the arrays that
run along the same axes of the pairs are stacked into one.
"""

from collections import defaultdict
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxkde._backend.fusion.formulas import Load

# On an H100, a log density of 100,000 rows at as many points took 15, 14 and 18 ms in strips of
# 2,048, 4,096 and 8,192 rows, and 31 ms in one.
_LONGEST_STRIP = 4096


def _spread(
    arrays: Sequence[Array], axes: tuple[int, ...], shape: Sequence[int], copies: int
) -> Callable[[int, int], Array]:
    """Return a function from an array's index and a copy's number to that array, for all pairs.

    XLA would cut a plain broadcast of the stack up first, and so undo the stacking. It leaves one
    whole whose stacked axis is merged with an axis that it is broadcast along.
    """
    count, last = len(arrays), len(shape) - 1
    before = [axis for axis in axes if axis < last]
    stack = jnp.stack(arrays, len(before))
    # The barrier hides that two passes compute the same pairs, which XLA would then store.
    stack = jax.lax.optimization_barrier(stack.ravel()).reshape(stack.shape)
    places = [*before, last + 1, *[last + 2] * (last in axes)]
    wide = jax.lax.broadcast_in_dim(stack, [*shape[:-1], copies, count, shape[-1]], places)
    if last in axes:
        merged, stride = jax.lax.collapse(wide, last - 1, last + 2), copies * count
        return lambda k, copy: merged[..., copy * count + k :: stride, :]
    merged, length = jax.lax.collapse(wide, last), shape[-1]
    return lambda k, copy: merged[..., (copy * count + k) * length :][..., :length]


def readers(
    loads: dict[Load, Array], shape: Sequence[int], copies: int
) -> dict[Load, Callable[[int], Array]]:
    """Return, for each load, a function from the number of one of so many copies to its values.

    Each array has an axis for each one of the pairs' `shape`, of that length or of length 1.
    """
    alike: dict[Any, dict[Load, Array]] = defaultdict(dict)
    for load, array in loads.items():
        along = tuple(axis for axis, length in enumerate(array.shape) if length > 1)
        alike[along, array.dtype][load] = jnp.squeeze(array)
    found: dict[Load, Callable[[int], Array]] = {}
    for (along, _), group in alike.items():
        read = _spread(list(group.values()), along, shape, copies)
        found.update({load: partial(read, k) for k, load in enumerate(group)})
    return found


class Strips:
    """The pairs as a pass takes them: `(strips, *the other axes, a strip of the reduced axis)`.

    Neighbouring threads then read the same few rows, which stay in their nearest cache.
    """

    def __init__(self, pairs: Sequence[int], axis: int) -> None:
        self._pairs, self._axis = pairs, axis
        count = -(-pairs[axis] // _LONGEST_STRIP)
        length = -(-pairs[axis] // count)
        self.shape = [count, *pairs[:axis], *pairs[axis + 1 :], length]
        self.missing = count * length - pairs[axis]

    def of(self, array: Array, axes: Sequence[int], mode: str = "edge") -> Array:
        """Return an array that runs along these `axes` of the pairs, with an axis for each of ours.

        The places that are missing from the last strip are padded in this `mode`.
        """
        shape = [length if k in axes else 1 for k, length in enumerate(self._pairs)]
        array = jnp.squeeze(array).transpose(np.argsort(axes)).reshape(shape)
        array = jnp.moveaxis(array, self._axis, 0)
        if self._axis not in axes:
            return jnp.moveaxis(array[None], 1, -1)
        if self.missing:
            array = jnp.pad(array, [(0, self.missing)] + [(0, 0)] * (array.ndim - 1), mode)
        return jnp.moveaxis(array.reshape(self.shape[0], -1, *array.shape[1:]), 1, -1)
