"""Grids that follow the data: even in kernel widths where there are rows, sparse elsewhere.

A fine histogram of the logit finds the rows. An axis' grid is a piecewise-linear map from that
histogram's bins to a few hundred nodes, so a point finds its cell without a search.
"""

from functools import partial
from operator import itemgetter
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Float, Int

from jaxkde._backend.accumulate import running, scatter, search, take
from jaxkde._backend.blocks import ROW_COST
from jaxkde._backend.compiling import compiled, hot
from jaxkde._data.sample import NEGLIGIBLE
from jaxkde._models.kernel_sum.kernels.kernel import Kernel
from jaxkde._models.kernel_sum.kernels.rows import Kernels
from jaxkde._numerics.gaps import SLOTS, Gaps, beside, on_point_mass
from jaxkde._numerics.tensor import inner
from jaxkde._numerics.unit import Unit, from_logit, logit_limit, power_of_two, safe_divide, soft_log

_FINE_BINS = 8192
# At this many kernel widths from the data, nodes are twice as far apart as among them.
_MARGIN = 2.5
# The part of the cells that goes to the approach of a bound.
_LOGIT_FRACTION = 0.1
# In the units of a kernel's `arc`, some hundred of float32's roundings.
_BESIDE_BOUND = 1e-5


class LogitScale(NamedTuple):
    """Fine bins on one axis: even in the logit about `centre`, logarithmic beyond `scale`."""

    centre: Float[Array, ""]
    scale: Float[Array, ""]

    @property
    def _bins_per_unit(self) -> Array:
        reach = logit_limit(self.centre.dtype) + jnp.abs(self.centre)
        return _FINE_BINS / 2 / jnp.arcsinh(reach / self.scale)

    def position(self, at: Unit) -> Array:
        """Return the fractional index of each point among the fine bins."""
        at = jax.lax.stop_gradient(at)
        limit = logit_limit(at.u.dtype)
        logit = jnp.clip(jnp.log(at.u / at.v), -limit, limit)
        stretched = soft_log((logit - self.centre) * (1 / self.scale))
        half = _FINE_BINS / 2
        # Clipped before the sum, for the reason that `AxisGrid.cell` gives.
        return half + jnp.clip(stretched * self._bins_per_unit, -half, half - 0.01)

    def point(self, position: Array) -> Unit:
        """Return the point at a fractional index among the fine bins."""
        offset = self.scale * jnp.sinh((position - _FINE_BINS / 2) / self._bins_per_unit)
        limit = logit_limit(offset.dtype)
        return from_logit(jnp.clip(self.centre + offset, -limit, limit))


class Histogram(NamedTuple):
    """Where the rows of one axis lie, and how wide their kernels are; or of each axis, stacked."""

    fine: LogitScale
    bandwidths: Float[Array, " bins"]
    """The geometric mean in each fine bin: infinite if it is empty."""
    typical: Float[Array, ""]
    """The geometric mean of them all."""
    kernel: Kernel


def _index_between(low: Array, high: Array, fraction: Array) -> Int[Array, "..."]:
    """Return `floor(low + fraction * (high - low))`, in a form that suits the compiler.

    It copies this into each loop that needs it, and may round the product and the sum as one in
    some copies alone, which would then disagree on a node. The maximum parts the two. With `high`
    used twice, its gather gets a loop of its own, and the rest is vectorised.
    """
    index = low + jnp.maximum(fraction * (high - low), 0)
    return jnp.minimum(index, high).astype(jnp.int32)


class AxisGrid(NamedTuple):
    """The nodes of one axis, and the means to find the cell of a point among them."""

    fine: LogitScale
    marks: Float[Array, " bins+1"]
    """The fractional node index at each edge of the fine bins."""
    nodes: Unit
    """In increasing order, and then one for each point mass. So those cost a table nothing."""

    @property
    def size(self) -> int:
        return self.nodes.u.shape[-1]

    def last(self, gaps: Gaps | None) -> Any:
        """Return the index of the last node of the continuous part."""
        return self.size - 1 - (0 if gaps is None else gaps.number)

    def on_point_masses(self, gaps: Gaps | None, at: Unit, otherwise: Array) -> Int[Array, "..."]:
        """Return the node of each point that lies on a point mass, and `otherwise` for the rest."""
        if gaps is None:
            return otherwise
        slot = gaps.slot(gaps.members(at))
        return jnp.where(slot < SLOTS, self.last(gaps) + 1 + slot, otherwise)

    def cell(self, at: Unit, gaps: Gaps | None = None) -> Int[Array, "..."]:
        """Return the index of the last node at or below each point, short of the final one."""
        position = self.fine.position(at)
        fine = position.astype(jnp.int32)
        low, high = take(self.marks, fine), take(self.marks, fine + 1)
        return jnp.clip(_index_between(low, high, position - fine), 0, self.last(gaps) - 1)


Grid = tuple[AxisGrid, ...]


def blank(size: int, dtype: Any) -> AxisGrid:
    """Return a placeholder that has the shapes of a grid from `lay_grids`."""
    one, marks, nodes = (np.ones(shape, dtype) for shape in ((), _FINE_BINS + 1, size))
    return AxisGrid(LogitScale(one, one), marks, Unit(nodes, nodes))  # type: ignore[arg-type]


@hot
def histogram(kernels: Kernels) -> Histogram:
    """Return where each axis' rows lie among the fine bins, and how wide their kernels are."""
    kernels = jax.lax.stop_gradient(kernels)
    at, weights, bandwidth, _, kernel = kernels
    # The scale only places the fine bins, so a few of the rows will do.
    few = jnp.arange(0, len(weights), len(weights) // _FINE_BINS + 1)
    some = at.take((..., few))
    logits, fractions = some.logit, jnp.where(on_point_mass(kernels.gaps, some), 0, weights[few])
    fractions = safe_divide(fractions, fractions.sum(axis=-1, keepdims=True))
    mean = inner(logits, fractions)
    spread = jnp.sqrt(inner((logits - mean[:, None]) ** 2, fractions))
    scale = power_of_two(jnp.clip(spread, jnp.finfo(spread.dtype).eps * 64, 2))
    fine = LogitScale(jnp.round(mean / scale) * scale, scale)

    def count(fine: LogitScale, floor: Array, block: Kernels, weights: Array) -> Array:
        (_, at, h), counted = (
            block.by_axis,
            (weights > floor) & ~on_point_mass(block.gaps, block.at),
        )
        bins = jax.vmap(LogitScale.position)(fine, at).astype(jnp.int32)
        each = jnp.broadcast_to(counted.astype(weights.dtype), bins.shape)
        channels = [[own] + [own * jnp.log(h[k])] * kernels.adaptive for k, own in enumerate(each)]
        return jnp.stack([scatter(_FINE_BINS, *axis) for axis in zip(bins, channels, strict=True)])

    counter = Partial(count, fine, NEGLIGIBLE * weights.max())
    counts, *logs = jnp.moveaxis(kernels.sample.sum(counter, kernels, ROW_COST), 1, 0)
    local = jnp.exp(safe_divide(logs[0], counts)) if logs else bandwidth
    typical = jnp.exp(logs[0].sum(axis=-1) / counts.sum(axis=-1)) if logs else bandwidth[:, 0]
    return Histogram(fine, jnp.where(counts > 0, local, jnp.inf), typical, kernel)


def _marks(rows: Histogram) -> Float[Array, "2 bins+1"]:
    """Return the fraction of the nodes below each edge of the fine bins, for cells and a table."""
    points = rows.fine.point(jnp.arange(_FINE_BINS + 1, dtype=rows.typical.dtype))
    starts, ends = points.take(slice(-1)), points.take(slice(1, None))
    occupied = rows.bandwidths < jnp.inf
    side = np.where(np.arange(_FINE_BINS + 1) < _FINE_BINS // 2, -1, 1).astype(rows.typical.dtype)
    x = side * rows.kernel.arc(points, points.take(_FINE_BINS // 2)) / _MARGIN
    # The spacing that a place needs is the least of any kernel's width plus its distance.
    widths = jnp.where(
        occupied, power_of_two(jnp.where(occupied, rows.bandwidths, 1)) ** 0.5, jnp.inf
    )
    left, right = jax.vmap(partial(running, jnp.minimum))(
        jnp.stack([widths - x[1:], (widths + x[:-1])[::-1]])
    )
    turn = rows.kernel.circumference(points.take(0)) / _MARGIN
    from_left, from_right = (jnp.minimum(y, y[-1] + turn) for y in (left, right))
    spacing = jnp.minimum(from_left + x[1:], from_right[::-1] - x[:-1])
    # Those sums have no digits so near to a bound. Any kernel there that is narrower than its
    # distance is one of a crowd, and has a quarter of that.
    distance = 2 * jnp.sqrt(jnp.minimum(starts.u, ends.v))
    spacing = jnp.where(jnp.maximum(distance, spacing) < _BESIDE_BOUND, distance / 4, spacing)
    by_width = rows.kernel.arc(starts, ends) / jnp.maximum(spacing, widths.min())
    # Within h of a bound, a kernel still depends on the logarithm of the distance to it.
    spanned = jnp.isfinite(left) & jnp.isfinite(right[::-1])
    by_logit = jnp.where(spanned, jnp.diff(soft_log(rows.kernel.natural(points) / 2)), 0)
    sums = jnp.pad(
        jax.vmap(partial(running, jnp.add))(jnp.stack([by_logit, by_width])), [(0, 0), (1, 0)]
    )
    by_logit, by_width = safe_divide(sums, sums[:, -1:])
    marks = jnp.stack([(1 - _LOGIT_FRACTION) * by_width + _LOGIT_FRACTION * by_logit, by_width])
    return marks / marks[:, -1:]


@partial(compiled, static="size")
def lay_grids(rows: Histogram, size: int) -> tuple[Grid, Grid]:
    """Return two grids of `size` nodes an axis: one whose cells merge the rows, and a table's."""

    def divide(fine: LogitScale, gaps: Gaps | None, marks: Array) -> AxisGrid:
        last = size - 1 if gaps is None else (size - 1 - gaps.number).astype(marks.dtype)
        marks *= last
        index = jnp.arange(size, dtype=marks.dtype)
        bins = search(lambda k, marks, index: take(marks, k) <= index, marks, index, _FINE_BINS)
        low, high = take(marks, bins), take(marks, bins + 1)
        positions = bins + safe_divide(index - low, high - low)
        positions = jnp.where(index == 0, 0, jnp.where(index >= last, _FINE_BINS, positions))
        nodes = beside(gaps, fine.point(positions))
        if gaps is not None:
            slots = np.arange(SLOTS, dtype=marks.dtype)[:, None]
            nodes = gaps.pick(index == last + 1 + slots, gaps.at, nodes)
        return AxisGrid(fine, marks, nodes)

    marks = jax.vmap(_marks)(rows)
    stacked = jax.vmap(jax.vmap(divide, (None, None, 0)))(rows.fine, rows.kernel.gaps, marks)
    cells, nodes = (
        tuple(jax.tree.map(itemgetter((axis, kind)), stacked) for axis in range(len(marks)))
        for kind in range(2)
    )
    return cells, nodes
