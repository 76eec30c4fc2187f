"""Smooth bin contents: each row's kernel, scaled to unit mass, integrated over each bin.

On one axis, each row shares its weight among four nodes by a cubic B-spline, and a table has each
node's kernel integrated over the bins. So a row costs the same for any number of bins, and the
result has two continuous derivatives. A kernel's integrals change only as it passes an edge, so
each edge has its own nodes, which are densest at the edge. They resolve any bandwidth.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Float

from jaxkde._backend.compiling import compiled
from jaxkde._backend.devices import ONE_DEVICE
from jaxkde._models.kernel_sum.kernels.kernel import BETA
from jaxkde._models.kernel_sum.selectors import widths
from jaxkde._numerics import chebyshev
from jaxkde._numerics.tensor import matmul, outer
from jaxkde._numerics.unit import Unit, from_logit, logit_limit, moved_inside, soft_log

# Each edge has so many cells, even in `asinh(z)` out to `_REACH`, where z is the distance from the
# edge in kernel widths. That is 100 widths, and the table is then within 1e-4 of the integrals.
_CELLS, _REACH = 128, 5.3
# The table grows with the square of the bins. With more, each row is integrated by itself.
MOST_TABLED_BINS = 128
# So many weights are added one by one, which in float32 loses under 1e-4 of their sum.
_GROUP = 2048


class Smoothing(NamedTuple):
    """The kernels of one axis. One of the two is given."""

    bandwidth: Float[Array, ""] | None
    deviation: Float[Array, ""] | None
    """The standard deviation of every kernel, in the unit interval."""

    def at(self, at: Unit) -> Array:
        """Return the bandwidths of rows at these places."""
        if self.deviation is not None:
            return widths.of_width(BETA, at, self.deviation)
        return jnp.broadcast_to(self.bandwidth, at.u.shape)  # type: ignore[arg-type]


def _probabilities(edges: Unit, smoothing: Smoothing, at: Unit) -> Float[Array, "bins n"]:
    """Return the probability of each bin under each row's kernel, given the inner edges."""
    # The kernel of a row on a bound has shrunk to a point.
    inside = moved_inside(at, (0.5, 0.5))
    below = BETA.cdf(edges.take((..., None)), inside, smoothing.at(inside))
    below = jnp.where(at.on_bound, at.u <= 0, below)
    zero = jnp.zeros_like(at.u)[None]
    return _without_negatives(jnp.diff(below, axis=0, prepend=zero, append=zero + 1))


def _without_negatives(probabilities: Float[Array, "bins ..."]) -> Float[Array, "bins ..."]:
    """Return probabilities that rounding has left a little below 0, as some that add up to 1."""
    positive = jnp.where(probabilities > 0, probabilities, 0)
    return positive / positive.sum(axis=0)


def summed(
    edges: Sequence[Unit], smoothing: Sequence[Smoothing], at: Unit, weights: Array
) -> Float[Array, "..."]:
    """Return the contents for rows `(d, n)`, by integrating each row's kernels."""

    def of_block(edges: list[Unit], smoothing: list[Smoothing], at: Unit, weights: Array) -> Array:
        axes = enumerate(zip(edges, smoothing, strict=True))
        *others, last = (_probabilities(own, kernels, at.take(k)) for k, (own, kernels) in axes)
        return matmul(outer(others), (last * weights).T) if others else matmul(last, weights)

    bins = [len(own.u) + 1 for own in edges]
    cost = int(np.prod(bins[:-1])) + sum(bins) + 4 * len(bins) * chebyshev.node_count(weights.dtype)
    return ONE_DEVICE.sum(Partial(of_block, edges, smoothing), at, weights, cost)


class Table(NamedTuple):
    """The nodes about each inner edge, and their kernels' integrals."""

    centres: Float[Array, " edges"]
    """The edges' logits."""
    scales: Float[Array, " edges"]
    """The width of a kernel there, in the logit."""
    coefficients: Float[Array, "cells 4 bins"]
    """Of each cell's four splines. The two last cells are for rows on the bounds."""


@compiled
def tabulate(edges: Unit, smoothing: Smoothing) -> Table:
    """Return the table for these inner edges."""
    fixed, h = jax.lax.stop_gradient((edges, smoothing.at(edges)))
    # A wide kernel is nearly `u**(t/h)`, and so changes only over a logit of about h.
    scales = jnp.sqrt(h * (1 + 12 * h**2) / (fixed.u * fixed.v + h))
    steps = np.sinh((np.arange(-2, _CELLS + 3) * (2 / _CELLS) - 1) * _REACH).astype(h.dtype)
    limit, bins = logit_limit(h.dtype), len(h) + 1
    nodes = from_logit(jnp.clip(fixed.logit[:, None] + scales[:, None] * steps, -limit, limit))
    values = _probabilities(edges, smoothing, nodes.map(jnp.ravel)).reshape(bins, len(h), -1)
    # A B-spline smooths what it is given, which this sharpening undoes to fourth order.
    values = _without_negatives(values[..., 1:-1] - jnp.diff(values, 2) / 6)
    windows = jnp.stack([values[..., k : k + _CELLS] for k in range(4)], axis=-1)
    on_bounds = np.eye(bins, dtype=h.dtype)[[0, -1], None].repeat(4, axis=1)
    inside = jnp.moveaxis(windows.reshape(bins, -1, 4), 0, -1)
    return Table(fixed.logit, scales, jnp.concatenate([inside, on_bounds]))


def tabled(table: Table, at: Unit, weights: Float[Array, " n"]) -> Float[Array, " bins"]:
    """Return the contents for rows on one axis, from the table."""
    cells, z = len(table.coefficients), at.logit
    borders = (table.centres[1:] + table.centres[:-1]) / 2
    edge = (z > borders[:, None]).sum(axis=0, dtype=jnp.int32)
    distance = jnp.clip((z - table.centres[edge]) / table.scales[edge], -1e3, 1e3)
    place = jnp.clip((soft_log(distance) / _REACH + 1) * (_CELLS / 2), 0, _CELLS - 1e-3)
    # Stored once, since two copies of this sum could round to different cells.
    place = jax.lax.optimization_barrier(place)
    cell = place.astype(jnp.int32)
    t = (place - cell)[:, None]
    cell = jnp.where(at.on_bound, cells - 1 - (at.u <= 0), edge * _CELLS + cell)
    powers = np.array([[1, 4, 1, 0], [-3, 0, 3, 0], [3, -6, 3, 0], [-1, 3, -3, 1]], z.dtype) / 6
    splines = powers[0] + t * (powers[1] + t * (powers[2] + t * powers[3]))
    totals = jnp.zeros((-(-len(z) // _GROUP), cells, 4), z.dtype)
    totals = totals.at[jnp.arange(len(z)) // _GROUP, cell].add(splines * weights[:, None])
    return matmul(totals.sum(axis=0).ravel(), table.coefficients.reshape(4 * cells, -1))
