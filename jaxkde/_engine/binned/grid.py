"""Grids that follow the data: even in kernel widths where there are rows, sparse elsewhere.

A fine histogram of the logit finds the rows. An axis' grid is a piecewise-linear map from that
histogram's bins to a few hundred nodes, so a point finds its cell without a search.
"""

from functools import partial
from operator import itemgetter
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.tree_util import Partial
from jaxtyping import Array, Float, Int

from jaxkde._engine.blocks import ROW_COST
from jaxkde._engine.mixture import NEGLIGIBLE, Sample
from jaxkde._math.tensor import matmul, running, scatter
from jaxkde._math.unit import (
    Unit,
    arc,
    from_logit,
    logit_limit,
    power_of_two,
    safe_divide,
    soft_log,
)

_FINE_BINS = 8192
# Nodes are evenly spaced up to this many kernel widths from the data, and then thin out.
_MARGIN = 1.5


class LogitScale(NamedTuple):
    """Fine bins on one axis: even in the logit about `centre`, logarithmic beyond `scale`."""

    centre: Float[Array, ""]
    scale: Float[Array, ""]

    @property
    def _bins_per_unit(self) -> Array:
        reach = logit_limit(self.centre.dtype) + jnp.abs(self.centre)
        return _FINE_BINS / 2 / jnp.arcsinh(reach / self.scale)

    def position(self, at: Unit) -> Array:
        at = jax.lax.stop_gradient(at)
        limit = logit_limit(at.u.dtype)
        logit = jnp.clip(jnp.log(at.u / at.v), -limit, limit)
        stretched = soft_log((logit - self.centre) * (1 / self.scale))
        return jnp.clip(_FINE_BINS / 2 + stretched * self._bins_per_unit, 0, _FINE_BINS - 0.01)

    def point(self, position: Array) -> Unit:
        logit = self.centre + self.scale * jnp.sinh(
            (position - _FINE_BINS / 2) / self._bins_per_unit
        )
        limit = logit_limit(logit.dtype)
        return from_logit(jnp.clip(logit, -limit, limit))


class Histogram(NamedTuple):
    """Where the rows of one axis lie: the share of them in each fine bin."""

    fine: LogitScale
    shares: Float[Array, " bins"]


class AxisGrid(NamedTuple):
    """The nodes of one axis, and the means to find the cell of a point among them."""

    fine: LogitScale
    marks: Float[Array, " bins+1"]
    """The fractional node index at each edge of the fine bins."""
    nodes: Unit

    @property
    def size(self) -> int:
        return self.nodes.u.shape[-1]

    def cell(self, at: Unit) -> Int[Array, "..."]:
        """The index of the last node at or below each point, short of the final one."""
        position = self.fine.position(at)
        fine = position.astype(jnp.int32)
        low, high = self.marks[fine], self.marks[fine + 1]
        index = (low + (position - fine) * (high - low)).astype(jnp.int32)
        return jnp.clip(index, 0, self.size - 2)


@jax.jit
def histogram(sample: Sample) -> Histogram:
    """One histogram per axis, stacked."""
    at, weights, _ = jax.lax.stop_gradient(sample)
    floor = NEGLIGIBLE * weights.max()
    # The scale only places the fine bins, so a glance at some rows will do.
    glance = slice(None, None, len(weights) // _FINE_BINS + 1)
    logits, shares = (
        at.take((..., glance)).logit,
        safe_divide(weights[glance], weights[glance].sum()),
    )
    mean = matmul(logits, shares)
    spread = jnp.sqrt(matmul((logits - mean[:, None]) ** 2, shares))
    scale = power_of_two(jnp.clip(spread, jnp.finfo(spread.dtype).eps * 64, 2))
    fine = LogitScale(jnp.round(mean / scale) * scale, scale)

    def count(fine: LogitScale, floor: Array, block: Unit, weights: Array) -> Array:
        bins = jax.vmap(LogitScale.position)(fine, block).astype(jnp.int32)
        counted = (weights > floor).astype(weights.dtype)
        return jnp.concatenate([scatter(_FINE_BINS, index, [counted]) for index in bins])

    counts = sample.engine.sum(Partial(count, fine, floor), at, weights, ROW_COST)
    return Histogram(fine, counts / counts.sum(axis=-1, keepdims=True))


def _running_share(lengths: Array) -> Array:
    totals = jnp.pad(running(jnp.add, lengths), (1, 0))
    return safe_divide(totals, totals[-1])


def _marks(occupancy: Histogram, bandwidth: Array, logit_share: Array, mass_share: Array) -> Array:
    edges = jnp.arange(_FINE_BINS + 1, dtype=bandwidth.dtype)
    points = occupancy.fine.point(edges)
    starts, ends = points.take(slice(-1)), points.take(slice(1, None))
    index, occupied = jnp.arange(_FINE_BINS), occupancy.shares > 0
    before = running(jnp.maximum, jnp.where(occupied, index, -1))
    after = running(jnp.minimum, jnp.where(occupied, index, _FINE_BINS), reverse=True)
    distance = jnp.minimum(
        jnp.where(before >= 0, arc(ends, ends.take(before)), jnp.inf),
        jnp.where(after < _FINE_BINS, arc(starts, starts.take(after)), jnp.inf),
    )
    widths = distance / power_of_two(bandwidth) ** 0.5
    by_width = _running_share(arc(starts, ends) / jnp.maximum(widths / _MARGIN, 1))
    # Within h of a bound, a kernel still depends on the logarithm of the distance to it.
    spanned = (before >= 0) & (after < _FINE_BINS) & (widths < _MARGIN)
    by_logit = _running_share(jnp.where(spanned, jnp.diff(jnp.arcsinh(points.logit / 2)), 0))
    # Through a few quantiles only: a grid that followed the noise would see none.
    levels = jnp.linspace(1e-4, 1 - 1e-4, 33, dtype=edges.dtype)
    by_mass = jnp.interp(edges, jnp.interp(levels, _running_share(occupancy.shares), edges), levels)
    marks = (
        (1 - logit_share - mass_share) * by_width + logit_share * by_logit + mass_share * by_mass
    )
    return (marks - marks[0]) / (marks[-1] - marks[0])


# The shares are traced, so that every kind of grid uses the same compiled code.
_all_marks = jax.jit(jax.vmap(_marks, (0, 0, None, None)))


@partial(jax.jit, static_argnames="size")
def _divide(scales: LogitScale, marks: Float[Array, "d bins+1"], size: int) -> tuple[AxisGrid, ...]:
    def one(fine: LogitScale, marks: Array) -> AxisGrid:
        edges, index = (jnp.arange(k, dtype=marks.dtype) for k in (_FINE_BINS + 1, size))
        positions = jnp.interp(index, marks, edges)
        positions = jnp.where(index == 0, 0, jnp.where(index == size - 1, _FINE_BINS, positions))
        return AxisGrid(fine, marks, fine.point(positions))

    stacked = jax.vmap(one)(scales, marks * (size - 1))
    return tuple(jax.tree.map(itemgetter(axis), stacked) for axis in range(len(marks)))


def lay_grid(
    occupancy: Histogram,
    bandwidth: Float[Array, " d"],
    size: int,
    logit_share: float = 0.0,
    mass_share: float = 0.0,
) -> tuple[AxisGrid, ...]:
    """A grid of `size` nodes for each axis, for kernels of about the given bandwidths.

    The shares are the parts of the nodes that go to the approach of a bound, and to wherever
    rows are dense.
    """
    marks = _all_marks(occupancy, jax.lax.stop_gradient(bandwidth), logit_share, mass_share)
    return _divide(occupancy.fine, marks, size)
