"""Sums over pairs inside a `shard_map`, whose devices pass their blocks of rows round a ring."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax.tree_util import Partial
from jaxtyping import Array, PyTree

from jaxkde._backend import loops
from jaxkde._backend.blocks import Scaled, add_scaled, empty_sum, rescaled
from jaxkde._backend.rules import with_custom_jvp


def _passed_on(mesh: Any, block: PyTree, steps: Array) -> PyTree:
    """Return the block of the device that is so many steps round the ring."""
    for bit in range((mesh.size - 1).bit_length()):
        pairs = [(k, (k + 2**bit) % mesh.size) for k in range(mesh.size)]
        shift = partial(jax.lax.ppermute, axis_name=mesh.axis_names, perm=pairs)
        block = jax.lax.cond((steps >> bit) & 1, shift, lambda same: same, block)
    return block


def add_up(mesh: Any, function: Partial, items: PyTree, block: PyTree) -> Scaled:
    """Return the sum of `function(items, *block)` over the blocks of all devices."""

    # Each turn fetches its block anew. Reverse mode would keep all the blocks of a carry.
    @loops.checkpointed
    def term(arguments: PyTree, steps: Array, peak: Array | None = None) -> Scaled:
        function, items, block = arguments
        own, sums = function(items, *_passed_on(mesh, block, steps))
        return (own, sums) if peak is None else (None, rescaled((own, sums), peak))

    def go_round(arguments: PyTree, peak: Array | None = None) -> Scaled:
        turns = jnp.arange(mesh.size)

        def add(total: Scaled, steps: Array) -> tuple[Scaled, None]:
            return add_scaled(total, term(arguments, steps, peak)), None

        start = empty_sum(jax.eval_shape(term, arguments, turns[0], peak))
        return jax.lax.scan(add, start, turns)[0]

    # On the final scale the terms are a plain sum, of which reverse mode keeps nothing.
    def on_final_scale(total: Scaled, primals: Any, tangents: Any) -> Scaled:
        _, change = jax.jvp(lambda a: go_round(a, total[0])[1], primals, tangents)
        return jax.tree.map(jnp.zeros_like, total[0]), change

    return with_custom_jvp(on_final_scale)(lambda a: go_round(a))((function, items, block))
