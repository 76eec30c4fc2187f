"""Scatters and running sums, each in the form that suits the platform that it is lowered for."""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxkde._engine.staging import by_platform
from jaxkde._math import loops


def scatter(
    cells: int, index: Int[Array, " n"], channels: Sequence[Float[Array, " n"]]
) -> Float[Array, "channels cells"]:
    """The sum of each channel over the rows of each cell."""

    def add(index: Array, values: Array) -> Array:
        totals = jnp.zeros((cells, *values.shape[1:]), values.dtype)
        return totals.at[index].add(values, wrap_negative_indices=False)

    # One launch suits a GPU, and takes a CPU up to twice as long.
    return by_platform(
        (index, list(channels)),
        cpu=lambda index, channels: jnp.stack([add(index, values) for values in channels]),
        accelerator=lambda index, channels: add(index, jnp.stack(channels, axis=-1)).T,
    )


def running(operation: Callable[[Array, Array], Array], x: Array) -> Array:
    """The running minimum, or the running sum of terms that are not negative."""

    def in_turn(x: Array) -> Array:
        first = jnp.zeros_like(x[0]) if operation is jnp.add else x[0]
        return loops.scan(lambda a, b: (operation(a, b),) * 2, first, x)[1]

    def at_once(x: Array) -> Array:
        # A parallel sum can round an entry below the one before it.
        return jax.lax.cummax(jax.lax.cumsum(x)) if operation is jnp.add else jax.lax.cummin(x)

    # The parallel form suits a GPU. On a CPU it is no faster, and is slow to compile.
    return by_platform((x,), cpu=in_turn, accelerator=at_once)
