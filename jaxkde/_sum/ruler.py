"""Grids that follow the data: even in kernel widths where there are rows, sparse elsewhere.

A fine histogram of a warped logit finds the rows. A ruler is a piecewise-linear map from that
histogram's bins to a few hundred nodes, so a point finds its cell without a search.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.sharding import Mesh
from jaxtyping import Array, Float, Int

from jaxkde._math.tensor import matmul, scatter
from jaxkde._math.unit import Unit, arc, from_logit, logit_limit, safe_divide, select, soft_log
from jaxkde._sum.blocks import ROW_COST, sum_blocks
from jaxkde._sum.mixture import NEGLIGIBLE, Sample

_FINE_BINS = 8192
# Nodes are evenly spaced up to this many kernel widths from the data, and then thin out.
_MARGIN = 1.5


class Warp(NamedTuple):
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
        warped = soft_log((logit - self.centre) * (1 / self.scale))
        return jnp.clip(_FINE_BINS / 2 + warped * self._bins_per_unit, 0, _FINE_BINS - 0.01)

    def point(self, position: Array) -> Unit:
        logit = self.centre + self.scale * jnp.sinh(
            (position - _FINE_BINS / 2) / self._bins_per_unit
        )
        limit = logit_limit(logit.dtype)
        return from_logit(jnp.clip(logit, -limit, limit))


class Survey(NamedTuple):
    """Where the rows of one axis lie: the share of them in each fine bin."""

    warp: Warp
    shares: Float[Array, " bins"]


class Ruler(NamedTuple):
    warp: Warp
    marks: Float[Array, " bins+1"]
    """The fractional node index at each edge of the fine bins."""
    nodes: Unit

    @property
    def size(self) -> int:
        return self.nodes.u.shape[-1]

    def cell(self, at: Unit) -> Int[Array, "..."]:
        """The index of the last node at or below each point, short of the final one."""
        position = self.warp.position(at)
        fine = position.astype(jnp.int32)
        low, high = self.marks[fine], self.marks[fine + 1]
        index = (low + (position - fine) * (high - low)).astype(jnp.int32)
        return jnp.clip(index, 0, self.size - 2)


def _power_of_two(x: Array) -> Array:
    return jnp.exp2(jnp.round(jnp.log2(x)))


def survey(sample: Sample, mesh: Mesh | None) -> Survey:
    """One survey per axis, stacked."""
    at, weights = jax.lax.stop_gradient(sample)
    floor = NEGLIGIBLE * weights.max()
    # Offsets from a row keep the variance of a narrow sample from cancelling.
    reference = at.take((..., jnp.argmax(weights[:1024]), None)).logit

    def moments(block: Unit, weights: Array) -> Array:
        offsets = block.logit - reference
        return jnp.stack([matmul(offsets**power, weights) for power in (1, 2)])

    mean, square = sum_blocks(moments, at, weights, ROW_COST, mesh)
    spread = jnp.sqrt(jnp.maximum(square - mean**2, 0))
    # Rounded, so that the grid stands still when the data move a little.
    scale = _power_of_two(jnp.clip(spread, jnp.finfo(spread.dtype).eps * 64, 2))
    warp = Warp(jnp.round((reference[:, 0] + mean) / scale) * scale, scale)

    def histogram(block: Unit, weights: Array) -> Array:
        fine = jax.vmap(Warp.position)(warp, block).astype(jnp.int32)
        counted = (weights > floor).astype(weights.dtype)
        return jnp.concatenate([scatter(_FINE_BINS, index, [counted]) for index in fine])

    counts = sum_blocks(histogram, at, weights, ROW_COST, mesh)
    return Survey(warp, counts / counts.sum(axis=-1, keepdims=True))


def _running_share(lengths: Array) -> Array:
    running = jnp.concatenate([jnp.zeros(1, lengths.dtype), jax.lax.cummax(jnp.cumsum(lengths))])
    return safe_divide(running, running[-1])


def _ruler(
    found: Survey, bandwidth: Array, size: int, logit_share: float, mass_share: float
) -> Ruler:
    dtype = bandwidth.dtype
    edges = jnp.arange(_FINE_BINS + 1, dtype=dtype)
    points = found.warp.point(edges)
    starts, ends = points.take(slice(-1)), points.take(slice(1, None))
    index, occupied = jnp.arange(_FINE_BINS), found.shares > 0
    before = jax.lax.cummax(jnp.where(occupied, index, -1))
    after = jax.lax.cummin(jnp.where(occupied, index, _FINE_BINS), reverse=True)
    distance = jnp.minimum(
        jnp.where(before >= 0, arc(ends, ends.take(before)), jnp.inf),
        jnp.where(after < _FINE_BINS, arc(starts, starts.take(after)), jnp.inf),
    )
    widths = distance / _power_of_two(bandwidth) ** 0.5
    marks = _running_share(arc(starts, ends) / jnp.maximum(widths / _MARGIN, 1))
    marks *= 1 - logit_share - mass_share
    if logit_share:
        # Within h of a bound, a kernel still depends on the logarithm of the distance to it.
        logit = points.logit
        steps = jnp.diff(jnp.arcsinh(logit / 2))
        spanned = (before >= 0) & (after < _FINE_BINS) & (widths < _MARGIN)
        marks += logit_share * _running_share(jnp.where(spanned, steps, 0))
    if mass_share:
        # Through a few quantiles only: a grid that followed the noise would see none.
        levels = jnp.linspace(1e-4, 1 - 1e-4, 33, dtype=dtype)
        quantiles = jnp.interp(levels, _running_share(found.shares), edges)
        marks += mass_share * jnp.interp(edges, quantiles, levels)
    marks = (marks - marks[0]) * ((size - 1) / (marks[-1] - marks[0]))
    node_index = jnp.arange(size, dtype=dtype)
    nodes = found.warp.point(jnp.interp(node_index, marks, edges))
    outermost = found.warp.point(jnp.where(node_index == 0, edges[0], edges[-1]))
    return Ruler(
        found.warp, marks, select((node_index == 0) | (node_index == size - 1), outermost, nodes)
    )


def rulers(
    found: Survey,
    bandwidth: Float[Array, " d"],
    size: int,
    logit_share: float = 0.0,
    mass_share: float = 0.0,
) -> tuple[Ruler, ...]:
    """A ruler of `size` nodes for each axis, for kernels of about the given bandwidths.

    The shares are the parts of the nodes that go to the approach of a bound, and to wherever
    rows are dense.
    """
    stacked = jax.vmap(lambda axis, h: _ruler(axis, h, size, logit_share, mass_share))(
        found, jax.lax.stop_gradient(bandwidth)
    )
    return tuple(jax.tree.map(lambda x, k=k: x[k], stacked) for k in range(len(bandwidth)))
