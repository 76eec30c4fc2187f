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
from jaxkde._backend.fusion.inlining import Values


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
    loads: Sequence[Load], stored: Values, shape: Sequence[int], order: list[int], copies: int
) -> dict[Load, Callable[[int], Array]]:
    """Return, for each load, a function from the number of one of so many copies to its values.

    Those have the pairs' `shape`, whose axes have been put in this `order`.
    """
    alike: dict[Any, dict[Load, Array]] = defaultdict(dict)
    for load in loads:
        axes = [order.index(axis) for axis in load.axes]
        array = jnp.squeeze(stored[load.variable]).transpose(np.argsort(axes))
        alike[tuple(sorted(axes)), array.dtype][load] = array
    found: dict[Load, Callable[[int], Array]] = {}
    for (along, _), group in alike.items():
        read = _spread(list(group.values()), along, shape, copies)
        found.update({load: partial(read, k) for k, load in enumerate(group)})
    return found
