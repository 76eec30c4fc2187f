"""The one reducer: work on a long last axis in blocks, on one device.

Each block is rematerialised in reverse mode, so gradients need as little memory as values. Among
the items, an array of length 1 broadcasts. Other arrays that all blocks share must be bound with
`jax.tree_util.Partial`, since the work may be traced again, for another platform, when a closure's
tracers are gone.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, cast

import jax
import jax.numpy as jnp
from jax.tree_util import Partial
from jaxtyping import Array, Bool, Float, PyTree

from jaxkde._backend import loops, staging
from jaxkde._backend.rules import with_custom_jvp
from jaxkde._backend.tracing import concrete

# Below this many items a block spends its time reading what all items share.
_FEWEST_ITEMS = 16
# With fewer pairs than this, compiling a shortcut costs more than it saves.
FEW_PAIRS = 2**22
# The cost of an item whose work involves no other item.
ROW_COST = 32
# The pairs in a block that stores none. Their sums' partial results still take memory, and their
# indices should fit in 32 bits.
_FUSED_PAIRS = 2**31 - 1
# With fewer items than this, the pairs take no more memory than the terms of each row alone.
_FEWEST_FUSED = 128
# The terms of each item are stored, and may be some hundreds of numbers.
_MOST_FUSED = 2**18

Scaled = tuple[Any, PyTree]
"""The log of a factor, with no gradient, that each item's sums lack, or None; and the sums."""


def block_size(cost: int, platform: str) -> int:
    """Return how many items go in a block, if each takes `cost` numbers of working memory."""
    fewest = min(_FEWEST_ITEMS, _FEWEST_ITEMS * staging.block_budget("cpu") // cost)
    return max(staging.block_budget(platform) // cost, fewest, 1)


def count(items: PyTree) -> int:
    """Return the number of items, which is the length of the last axis."""
    return max(x.shape[-1] for x in jax.tree.leaves(items))


def filled(x: Array, length: int, mode: str = "edge") -> Array:
    """Return the array padded to this length: with its last item, or zeros in "constant" mode."""
    missing = length - x.shape[-1]
    return jnp.pad(x, [(0, 0)] * (x.ndim - 1) + [(0, missing)], mode) if missing else x


def even(items: PyTree, parts: int, mode: str = "edge") -> PyTree:
    """Return the items, padded as by `filled` until they divide into so many equal parts."""
    return jax.tree.map(lambda x: filled(x, -(-x.shape[-1] // parts) * parts, mode), items)


def _block_count(length: int, size: int) -> int:
    """Return how many equal blocks of at most `size` items a length is cut into."""
    # Padded lengths are multiples of a power of two; a block that is one needs no padded copy.
    return 1 if length <= size else -(-length // (1 << (size.bit_length() - 1)))


def _cut(items: PyTree, size: int, mode: str = "edge") -> PyTree:
    """Return the items in blocks of at most `size`, which are counted on the last axis but one."""
    blocks = _block_count(count(items), size)
    return jax.tree.map(lambda x: x.reshape(*x.shape[:-1], blocks, -1), even(items, blocks, mode))


@with_custom_jvp(lambda _, __, tangents: tangents[1])
def _in_place(view: Array, copy: Array) -> Array:
    """Return a block's `view`, with the derivative of its `copy`.

    A value needs no copy of the rows with the blocks in front. A gradient does: through the view,
    each block would add to an array as long as all of them.
    """
    return view


def _scan(step: Callable[[Any, Any], Any], start: PyTree, blocks: PyTree) -> Any:
    """Return `lax.scan` over the blocks that `_cut` gives."""

    def is_flat(x: Array) -> bool:
        return math.prod(x.shape[:-2]) == 1

    def in_front(x: Array) -> Array:
        # A reshape gives the same result, but the compiler sees that it is no copy.
        return x.reshape(x.shape[-2:]) if is_flat(x) else jnp.moveaxis(x, -2, 0)

    def pick(index: Array, x: Array, copy: Array) -> Array:
        if is_flat(x):
            return copy.reshape(*x.shape[:-2], -1)
        view = jax.lax.dynamic_index_in_dim(
            x, index, x.ndim - 2, False, allow_negative_indices=False
        )
        return _in_place(view, copy)

    def each(carry: PyTree, block: tuple[Array, PyTree]) -> Any:
        return step(carry, jax.tree.map(partial(pick, block[0]), fixed, block[1]))

    fixed, index = jax.lax.stop_gradient(blocks), jnp.arange(jax.tree.leaves(blocks)[0].shape[-2])
    return loops.scan(each, start, (index, jax.tree.map(in_front, blocks)))


def joined(blocks: Array, length: int) -> Array:
    """Return the blocks, which are counted on the first axis, joined again to this length."""
    moved = blocks if math.prod(blocks.shape[1:-1]) == 1 else jnp.moveaxis(blocks, 0, -2)
    return moved.reshape(*blocks.shape[1:-1], -1)[..., :length]


def as_tree(function: Callable[..., PyTree]) -> Partial:
    """Return the function as a pytree, so that it can be an argument of a staged call."""
    return function if isinstance(function, Partial) else Partial(function)


def _in_blocks(
    work: Callable[..., PyTree], function: Any, arguments: tuple[PyTree, ...], cost: int, rows: int
) -> PyTree:
    """Return `work(the size of a block, function, *arguments)`, in the form for the platform.

    If each item is paired with so many `rows`, a GPU tries large blocks that are fused.
    """
    length = count(arguments)
    fused_size = min(max(_FUSED_PAIRS // max(rows, 1), _FEWEST_FUSED), _MOST_FUSED)
    pairs = rows * -(-length // _block_count(length, fused_size))

    def on_platform(platform: str, function: Partial, *arguments: PyTree) -> PyTree:
        if platform != "fused":
            return work(block_size(cost, platform), loops.checkpointed(function), *arguments)
        return work(
            fused_size, loops.checkpointed(partial(loops.written_out, function)), *arguments
        )

    worthwhile = length >= _FEWEST_FUSED and pairs > FEW_PAIRS
    shared = as_tree(function), *arguments
    return staging.blocked(on_platform, shared, cost * length, pairs if worthwhile else 0)


def map_items(function: Callable[[Any], PyTree], items: PyTree, cost: int, rows: int) -> PyTree:
    """Return `function(items)`, computed block by block. It must treat each item alone."""

    def work(size: int, each: Callable[[Any], PyTree], items: PyTree) -> PyTree:
        if count(items) <= size:
            return each(items)
        results = _scan(lambda _, block: (None, each(block)), None, _cut(items, size))[1]
        return jax.tree.map(lambda x: joined(x, count(items)), results)

    return _in_blocks(work, function, (items,), cost, rows)


def rescaled(scaled: Scaled, peak: Array) -> PyTree:
    """Return the sums as they are when they lack the factor `exp(peak)`."""
    return jax.tree.map(lambda x: x * jnp.exp(scaled[0] - peak), scaled[1])


def add_scaled(total: Scaled, more: Scaled) -> Scaled:
    """Return the sum of the two, on the larger of their scales."""
    if total[0] is None:
        return None, jax.tree.map(jnp.add, total[1], more[1])
    peak = jnp.maximum(total[0], more[0])
    return peak, jax.tree.map(jnp.add, rescaled(total, peak), rescaled(more, peak))


def empty_sum(like: Scaled) -> Scaled:
    """Return the sum of no terms that have these shapes."""
    peak = jax.tree.map(lambda x: jnp.full(x.shape, jnp.finfo(x.dtype).min, x.dtype), like[0])
    return peak, jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), like[1])


def _unless_absent(function: Partial, items: PyTree, weights: Array) -> Scaled:
    """Return `function(items, weights)`, but skip the work if the block has no weight."""
    term = partial(function, items, weights)
    absent = jax.lax.stop_gradient(weights).max() == 0
    return shortcut_if(absent, lambda: empty_sum(jax.eval_shape(term)), term)


def sum_scaled(
    function: Callable[[Any, Array], Scaled],
    items: PyTree,
    weights: Float[Array, " n"],
    cost: int,
    min_size: int = 1,
    rows: int = 0,
    skip_absent: bool = False,
) -> Scaled:
    """Return the sum of `function(items, weights)` over the blocks.

    With `skip_absent`, a block of zero weights is left out, with its gradient. The conditional also
    has each block copied, where a CPU would cut it out within each loop and lose its vectors.
    """
    if skip_absent:
        function = Partial(_unless_absent, as_tree(function))

    def work(size: int, term: Callable[..., Scaled], items: PyTree, weights: Array) -> Scaled:
        size = max(min_size, size)
        if len(weights) <= size:
            return term(items, weights)
        blocks = _cut(items, size), _cut(weights, size, "constant")
        start = empty_sum(jax.eval_shape(term, *jax.tree.map(lambda x: x[..., 0, :], blocks)))
        return _scan(lambda total, block: (add_scaled(total, term(*block)), None), start, blocks)[0]

    return _in_blocks(work, function, (items, weights), cost, rows)


def sum_items(
    function: Callable[[Any, Array], PyTree], items: PyTree, weights: Array, **options: Any
) -> PyTree:
    """Return `sum_scaled` of a function whose sums need no scale."""
    unscaled = Partial(lambda function, *block: (None, function(*block)), as_tree(function))
    return sum_scaled(unscaled, items, weights, **options)[1]


@jax.custom_batching.custom_vmap
def _throughout_batch(condition: Bool[Array, ""]) -> Bool[Array, ""]:
    return condition


@_throughout_batch.def_vmap
def _reduce_batch(size: int, batched: Any, condition: Array) -> tuple[Array, bool]:
    return _throughout_batch(condition.all()), False


def shortcut_if(
    condition: Bool[Array, ""] | bool, shortcut: Callable[[], PyTree], general: Callable[[], PyTree]
) -> PyTree:
    """Return `shortcut()` where the condition holds, and otherwise `general()`.

    Under `vmap` the shortcut is taken only if it holds for the whole batch. A plain `cond` would
    run both branches there, and lose the point of the shortcut. Outside a trace, the branch that is
    not taken is not compiled.
    """
    if (settled := concrete(condition)) is not None:
        return shortcut() if settled else general()
    return loops.cond(_throughout_batch(cast(Array, condition)), shortcut, general)
