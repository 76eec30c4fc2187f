"""Scatters, gathers, running sums and searches, each in the form that suits its platform."""

from collections.abc import Callable, Sequence
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, PyTree

from jaxkde._backend import loops
from jaxkde._backend.staging import by_platform

# Added one by one, so many equal terms lose up to 2e-4 of a float32 sum, and more lose more.
_LONGEST_SUM = 2**17


def scatter(
    cells: int, index: Int[Array, " n"], channels: Sequence[Float[Array, " n"]]
) -> Float[Array, "channels cells"]:
    """Return the sum of each channel over the rows of each cell: a weighted histogram."""
    # The rows are assigned in turn to several sums, which together are at most four times their
    # size.
    lanes = -(-len(index) // max(_LONGEST_SUM, cells // 4))
    if lanes > 1:
        index += cells * (jnp.arange(len(index), dtype=index.dtype) % lanes)

    def add(index: Array, values: Array) -> Array:
        totals = jnp.zeros((lanes * cells, *values.shape[1:]), values.dtype)
        totals = totals.at[index].add(values, wrap_negative_indices=False)
        return totals.reshape(lanes, cells, *values.shape[1:]).sum(axis=0)

    # One launch suits a GPU, and takes a CPU up to twice as long.
    return by_platform(
        (index, list(channels)),
        cpu=lambda index, channels: jnp.stack([add(index, values) for values in channels]),
        accelerator=lambda index, channels: add(index, jnp.stack(channels, axis=-1)).T,
    )


def never_falling(sums: Array, axes: Sequence[int] = (0,)) -> Array:
    """Return cumulative sums in which no entry is below an earlier one along these axes.

    A parallel sum can round an entry down so far. The derivative is that of the sums themselves,
    since the running maximum's would split itself among equal entries.
    """
    fixed = increasing = jax.lax.stop_gradient(sums)
    for axis in axes:
        increasing = jax.lax.cummax(increasing, axis=axis)
    return increasing + (sums - fixed)


def running(operation: Callable[[Array, Array], Array], x: Array) -> Array:
    """Return the cumulative minimum, or the cumulative sum of terms that are not negative."""

    def in_turn(x: Array) -> Array:
        first = jnp.zeros_like(x[0]) if operation is jnp.add else x[0]
        return loops.scan(lambda a, b: (operation(a, b),) * 2, first, x)[1]

    def at_once(x: Array) -> Array:
        if operation is not jnp.add:
            return jax.lax.cummin(x)
        sums = jax.lax.cumsum(x)
        return never_falling(sums) if jnp.issubdtype(x.dtype, jnp.floating) else sums

    # The parallel form suits a GPU. On a CPU it is no faster, and is slow to compile.
    return by_platform((x,), cpu=in_turn, accelerator=at_once)


def search(
    below: Callable[..., Array], values: PyTree, targets: PyTree, size: int
) -> Int[Array, "..."]:
    """Return for each target the last index under `size` that is `below` it, or 0, by bisection.

    The test is called as `below(index, values, targets)`.
    """
    strides = 1 << np.arange((size - 1).bit_length(), dtype=np.int32)[::-1]

    def halve(values: PyTree, targets: PyTree, unroll: bool) -> Array:
        def step(index: Array, stride: Array) -> tuple[Array, None]:
            further = jnp.minimum(index + stride, size - 1)
            return jnp.where(below(further, values, targets), further, index), None

        # A GPU would otherwise redo whatever made the values in each of its steps.
        values = jax.lax.optimization_barrier(values) if unroll else values
        start = jnp.zeros(jax.tree.leaves(targets)[0].shape, jnp.int32)
        return loops.scan(step, start, strides, unroll=unroll)[0]

    # Written out, it is one launch on a GPU. A CPU would repeat all earlier steps in each.
    return by_platform(
        jax.lax.stop_gradient((values, targets)),
        cpu=partial(halve, unroll=False),
        accelerator=partial(halve, unroll=True),
    )


def largest(x: Array, count: int) -> tuple[Array, Int[Array, "... count"]]:
    """Return `lax.top_k` for a small count. That would gather a split batch on each device."""

    def step(left: Array, _: None) -> tuple[Array, Array]:
        place = jax.lax.argmax(left, left.ndim - 1, jnp.int32)
        is_taken = jnp.arange(left.shape[-1], dtype=jnp.int32) == place[..., None]
        return jnp.where(is_taken, -jnp.inf, left), place

    def in_turn(x: Array) -> Array:
        return jnp.moveaxis(loops.scan(step, x, length=count)[1], 0, -1)

    def at_once(x: Array) -> Array:
        return jnp.argsort(-x)[..., :count].astype(jnp.int32)

    # A CPU sorts slowly, and a GPU would launch kernels for each step.
    index = by_platform((jax.lax.stop_gradient(x),), cpu=in_turn, accelerator=at_once)
    return jnp.take_along_axis(x, index, -1, mode="promise_in_bounds"), index


def take(x: Array, index: Array) -> Array:
    """Return `x[index]`, where an index beyond either end stands for that end."""
    return x.at[index].get(mode="clip", wrap_negative_indices=False)


def quotient(index: Int[Array, "..."], divisor: ArrayLike) -> Int[Array, "..."]:
    """Return `index // divisor` if neither is negative. `//` spends 15 operations on the signs."""
    return jax.lax.div(index, jnp.asarray(divisor, index.dtype))
