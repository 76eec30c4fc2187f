"""Expensive work on the few items that need it, in a program whose shapes are fixed."""

import math
from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int, PyTree

from jaxkde._backend import loops
from jaxkde._backend.blocks import shortcut_if

# The items that are redone together. Fewer would spend their time on what all items share.
_BLOCK = 128


def redo_where(
    needed: Bool[Array, " m"], redo: Callable[[Int[Array, " k"]], PyTree], values: PyTree
) -> PyTree:
    """Return the `values`, with those that are `needed` replaced by `redo(their indices)`.

    The items are on the first axis. The needed ones are gathered into blocks, and the empty blocks
    after them are skipped. In reverse mode even a skipped block adds to the gradient of all that
    `redo` reads, so the blocks go in two levels, of which each has the root of their number.
    """
    count = len(needed)
    size = min(count, _BLOCK)
    side = math.ceil(math.sqrt(count / size))
    (index,) = jnp.nonzero(needed, size=side * side * size, fill_value=count)

    def unless_empty(work: Callable[[Array], PyTree], blocks: Array) -> PyTree:
        def step(_: None, own: Array) -> tuple[None, PyTree]:
            def nothing() -> PyTree:
                return jax.tree.map(lambda x: jnp.zeros(own.shape + x.shape[1:], x.dtype), values)

            return None, shortcut_if(own.min() == count, nothing, partial(work, own))

        return loops.scan(loops.checkpointed(step), None, blocks)[1]

    def of_block(own: Array) -> PyTree:
        return redo(jnp.where(own < count, own, own[0] % count))

    redone = unless_empty(partial(unless_empty, of_block), index.reshape(side, side, size))
    return jax.tree.map(
        lambda old, new: old.at[index].set(new.reshape(-1, *old.shape[1:]), mode="drop"),
        values,
        redone,
    )
