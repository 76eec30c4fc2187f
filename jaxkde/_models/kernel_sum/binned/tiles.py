"""The estimate on a fine grid of two axes, summed only over the tiles that the kernels reach.

A grid is fine because its kernels are narrow, so each is zero, to the type's range, at nearly all
of the nodes. The loops here are as long as the data make them, and have no reverse derivative.
They serve only refined tables, which are never made under a trace.
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxkde._backend.blocks import even
from jaxkde._backend.staging import by_platform
from jaxkde._models.kernel_sum.exact import sums
from jaxkde._models.kernel_sum.kernels.rows import Kernels
from jaxkde._numerics.tensor import einsum
from jaxkde._numerics.unit import Unit, difference

# On a grid with no more nodes on an axis than this, a block of kernels reaches most of them.
FEWEST_NODES = 256
# A kernel usually reaches some fifty nodes. Smaller tiles or blocks make the products inefficient.
_TILE, _BLOCK = 64, 512


def _reached(nodes: Unit, block: Kernels) -> tuple[Int[Array, " tiles"], Int[Array, ""]]:
    """Return one axis' tiles, with those first that some kernel reaches, and how many those are.

    A kernel falls away from its row. So it reaches a tile if it is positive at one of the tile's
    ends, or if the row lies between them.
    """
    ends = nodes.map(lambda x: jnp.append(x[:, 0], x[-1, -1]))
    logs = sums.axis_log_kernels(ends, *block.by_axis)
    positive = logs > jnp.log(jnp.finfo(logs.dtype).tiny)
    beyond = difference(ends.take((..., None)), block.at) > 0
    reaches = positive[:-1] | positive[1:] | (beyond[:-1] != beyond[1:])
    needed = (reaches & (block.weights > 0)).any(axis=-1)
    return jnp.argsort(~needed), needed.sum()


def _by_tiles(axes: Sequence[Unit], kernels: Kernels) -> Float[Array, "nodes nodes"]:
    tiles, blocks = -(-len(axes[0].u) // _TILE), -(-len(kernels.weights) // _BLOCK)
    nodes = [x.map(lambda t: jnp.pad(t, (0, tiles * _TILE - len(t)), "edge")) for x in axes]
    nodes = [x.map(lambda t: t.reshape(tiles, _TILE)) for x in nodes]
    weights = even(kernels.weights, blocks, "constant")
    kernels = even(kernels._replace(bandwidth=kernels.bandwidth + 0 * kernels.weights), blocks)
    kernels, size = kernels._replace(weights=weights), len(weights) // blocks

    def add_block(index: Array, totals: Array) -> Array:
        rows = kernels.rows(index * size + jnp.arange(size))
        (down, downs), (across, acrosses) = (_reached(nodes[k], rows.axes(k)) for k in range(2))

        def factor(axis: int, tile: Array) -> Float[Array, "tile block"]:
            return jnp.exp(sums.axis_log_kernels(nodes[axis].take(tile), *rows.axes(axis).by_axis))

        def keep_factor(j: Array, kept: Array) -> Array:
            return kept.at[j].set(factor(1, across[j]) * rows.weights)

        def add_strip(i: Array, totals: Array) -> Array:
            first = factor(0, down[i])

            def add_tile(j: Array, totals: Array) -> Array:
                return totals.at[down[i], across[j]].add(einsum("ar,br->ab", first, second[j]))

            return jax.lax.fori_loop(0, acrosses, add_tile, totals)

        empty = jnp.zeros((tiles, _TILE, size), weights.dtype)
        second = jax.lax.fori_loop(0, acrosses, keep_factor, empty)
        return jax.lax.fori_loop(0, downs, add_strip, totals)

    used = jnp.where(weights > 0, jnp.arange(len(weights)), 0).max() // size + 1
    totals = jnp.zeros((tiles, tiles, _TILE, _TILE), weights.dtype)
    totals = jax.lax.fori_loop(0, used, add_block, totals).swapaxes(1, 2)
    return totals.reshape(tiles * _TILE, -1)[: len(axes[0].u), : len(axes[1].u)]


def grid_density(axes: Sequence[Unit], kernels: Kernels) -> Float[Array, "nodes nodes"]:
    """Return the unnormalised estimate on the grid, for rows that are sorted by their tile."""
    # An accelerator takes the whole product sooner than it could ask the host about each tile.
    return by_platform((axes, kernels), cpu=_by_tiles, accelerator=sums.grid_density)
