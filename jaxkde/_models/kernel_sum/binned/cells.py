"""Find the grid cell of each row, and number the cells that hold one.

A fine grid on several axes is mostly empty, so all further work is on the occupied cells alone.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial

import jax
import jax.numpy as jnp
from jax.tree_util import Partial
from jaxtyping import Array, Int

from jaxkde._backend.accumulate import running, take
from jaxkde._backend.blocks import ROW_COST
from jaxkde._backend.compiling import compiled
from jaxkde._data.sample import Sample
from jaxkde._models.kernel_sum.binned.grid import AxisGrid
from jaxkde._models.kernel_sum.kernels.kernel import of_axis
from jaxkde._numerics.gaps import Gaps
from jaxkde._numerics.unit import Unit

# Cells are numbered tile by tile, so that some hundreds in a row lie close together on each axis.
_TILE = 32


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Cells:
    """The occupied cells of a grid, followed by spare ones up to a fixed number."""

    of_rows: Int[Array, " n"]
    """The number of each row's cell."""
    places: Int[Array, "d cells"]
    """Each cell's index along each axis."""
    size: int = field(metadata={"static": True})
    """The number of cells along each axis, of which the first and the last are the bounds.

    A point mass has the cell whose number is that of its node.
    """


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Located:
    """The rows' cells among all those of a grid, which are in the order of their tiles."""

    of_rows: Int[Array, " n"]
    counted: Int[Array, " all"] | None
    """How many cells are occupied, up to and with each. None on a line that is mostly full."""
    shape: tuple[int, ...] = field(metadata={"static": True})

    @property
    def most(self) -> int:
        """Return how many cells could be occupied."""
        return min(len(self.of_rows), math.prod(self.shape))


def _tiling(shape: Sequence[int]) -> tuple[int, list[int]]:
    """Return a tile's side, and the shape whose axes are the tile and then the place within it."""
    side = math.gcd(_TILE, shape[0])
    return side, [*(size // side for size in shape), *[side] * len(shape)]


@compiled
def locate(sample: Sample, grid: Sequence[AxisGrid]) -> tuple[Located, Int[Array, ""] | None]:
    """Return the rows' cells, and how many are occupied. Rows without weight count too."""
    shape = tuple(line.size + 1 for line in grid)
    (side, tiled), total = _tiling(shape), math.prod(shape)

    def cell(line: AxisGrid, gaps: Gaps | None, x: Unit) -> Array:
        usual = jnp.where(x.u <= 0, 0, jnp.where(x.v <= 0, line.size, line.cell(x, gaps) + 1))
        return line.on_point_masses(gaps, x, usual)

    def of_block(grid: Sequence[AxisGrid], gaps: Gaps | None, at: Unit) -> Array:
        index = [cell(line, of_axis(gaps, k), at.take(k)) for k, line in enumerate(grid)]
        tiles, within = [k >> side.bit_length() - 1 for k in index], [k & side - 1 for k in index]
        return jnp.ravel_multi_index([*tiles, *within], tiled, mode="clip")

    def mark(index: Array, _: Array) -> Array:
        return jnp.zeros(total, jnp.int32).at[index].set(1, wrap_negative_indices=False)

    at, weights, row_mesh, _, gaps = jax.lax.stop_gradient(sample)
    of_rows = row_mesh.map(Partial(of_block, grid, gaps), at, ROW_COST)
    if len(shape) == 1 and total <= len(of_rows):
        return Located(of_rows, None, shape), None
    marks = row_mesh.sum(mark, of_rows, weights, 1, total)
    counted = running(jnp.add, jnp.minimum(marks, 1))
    return Located(of_rows, counted, shape), counted[-1]


@partial(compiled, static="count")
def number(located: Located, count: int) -> Cells:
    """Return so many cells, among which must be room for all the occupied ones."""
    shape, counted = located.shape, located.counted
    if counted is None:
        return Cells(located.of_rows, jnp.arange(shape[0], dtype=jnp.int32)[None], shape[0])
    # An empty cell has the count of the occupied one before it, which comes first.
    every, (side, tiled) = jnp.arange(len(counted), dtype=jnp.int32), _tiling(shape)
    first = jnp.full(count, len(counted), jnp.int32)
    first = first.at[counted - 1].min(every, mode="drop", wrap_negative_indices=False)
    first = jnp.where(first < len(counted), first, first[0])
    tiles, within = jnp.split(jnp.stack(jnp.unravel_index(first, tiled)), 2)
    return Cells(take(counted, located.of_rows) - 1, tiles * side + within, shape[0])
