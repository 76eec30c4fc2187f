"""A margin's continuous part: a smooth density on the unit interval, with its cdf and quantiles.

It is a cubic B-spline with positive coefficients in `asinh(logit u)`, so its cdf is a polynomial
too, and has the digits of both tails. Beyond the last nodes the density of `u` is constant.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Float

from jaxkde._backend.accumulate import running, scatter, search, take
from jaxkde._backend.blocks import ROW_COST
from jaxkde._backend.loops import map_axes
from jaxkde._data.sample import Sample
from jaxkde._numerics import roots
from jaxkde._numerics.unit import Unit, difference, from_logit, logit_limit, soft_log

# The spline then smooths a normal's variance by 2e-4. Saved fits depend on these three.
CELLS = 1024
COARSE = 4
"""The variance is kept at each so-many-th node."""
_LAST_LOGIT = 48.0

_STEP = 2 * math.asinh(_LAST_LOGIT) / CELLS
_LAST = math.exp(-_LAST_LOGIT)
_LOGITS = np.sinh(_STEP * (np.arange(-1, CELLS + 2) - CELLS / 2))
NODES = 1 / (1 + np.exp(-_LOGITS)), 1 / (1 + np.exp(_LOGITS))
"""`u` and `1 - u` at the spline's coefficients: the cells' edges, and one more at each end."""
LOG_WIDTHS = np.log(NODES[0] * NODES[1] * np.hypot(1, _LOGITS) * _STEP)
"""The length of the unit interval that each node stands for."""


class _Place(NamedTuple):
    cell: Array
    part: Array
    """How far across its cell a point is."""
    width: Array
    """The length that a cell has there."""

    @classmethod
    def of(cls, at: Unit) -> "_Place":
        u, v = at.map(lambda x: jnp.maximum(x, _LAST))
        logit = jnp.log(u / v)
        position = soft_log(logit) * (1 / _STEP)
        cell = jnp.clip(jnp.floor(position), -CELLS // 2, CELLS // 2 - 1)
        width = u * v * jnp.sqrt(1 + logit * logit) * _STEP
        return cls(cell.astype(jnp.int32) + CELLS // 2, position - cell, width)


def _integral(heights: list[Array], f: Array) -> Array:
    """Return the integral of the spline over the first part `f` of a cell."""
    a, b, c, d = heights
    terms = 4 * (a + 4 * b + c), 6 * (c - a), 4 * (a - 2 * b + c), d - a + 3 * (b - c)
    return f * (terms[0] + f * (terms[1] + f * (terms[2] + f * terms[3]))) * (1 / 24)


def _value(heights: list[Array], f: Array) -> Array:
    """Return the spline's value at the part `f` of a cell, from its four coefficients there."""
    (a, b, c, d), g = heights, 1 - f
    inner = b * (4 - 3 * f * f * (1 + g)) + c * (4 - 3 * g * g * (1 + f))
    return (a * g**3 + inner + d * f**3) * (1 / 6)


class Margin(NamedTuple):
    """The margin of one axis; or those of all axes, stacked."""

    heights: Float[Array, " cells+3"]
    """The spline's coefficients, in mass per cell."""
    cumulative: Unit
    """The spline's mass below and above each edge of the cells."""
    variance: Float[Array, " coarse"]
    """The sampling variance of the log density."""

    @classmethod
    def of(cls, log_density: Array, variance: Array) -> "Margin":
        """Return the margin that has this log density at `NODES`, up to a constant."""
        heights = jnp.exp(log_density + LOG_WIDTHS.astype(log_density.dtype))
        around = [heights[k : CELLS + k] for k in range(4)]
        cells = _integral(around, jnp.ones((), heights.dtype))
        ends = jnp.stack([heights[:3], heights[-3:]]) * np.array([1, 4, 1], heights.dtype)
        tails = ends.sum(axis=-1) / (6 * _STEP * math.hypot(1, _LAST_LOGIT))
        below = running(jnp.add, jnp.concatenate([tails[:1], cells]))
        above = running(jnp.add, jnp.concatenate([cells, tails[1:]])[::-1])[::-1]
        scale = 1 / (below[-1] + tails[1])
        return cls(heights * scale, Unit(below * scale, above * scale), variance)

    def masses(self, at: Unit) -> tuple[Unit, Array, Array]:
        """Return the mass below and above the points, and that of a cell there with its length."""
        cell, part, width = _Place.of(at)
        heights = [take(self.heights, cell + k) for k in range(4)]
        below = take(self.cumulative.u, cell) + _integral(heights, part)
        above = take(self.cumulative.v, cell + 1) + _integral(heights[::-1], 1 - part)
        below = below * jnp.minimum(at.u * (1 / _LAST), 1)
        above = above * jnp.minimum(at.v * (1 / _LAST), 1)
        return Unit(below, above), _value(heights, part), width

    def forward(self, at: Unit) -> tuple[Unit, Array]:
        """Return the cdf and the log density."""
        (below, above), height, width = self.masses(at)
        # Summed from each end, the two add up to 1 only to several roundings.
        scale = 1 / (below + above)
        log_density = jnp.log(height) - jnp.log(width)
        return Unit(below * scale, above * scale), log_density

    def inverse(self, probability: Unit) -> Unit:
        """Return the quantiles. Their cells are looked up, and each cell's quartic is bisected."""

        def excess(position: Array) -> Array:
            return -difference(probability, self.forward(from_logit(jnp.sinh(position)))[0])

        found = _positions(*jax.lax.stop_gradient((self, probability)))
        position = roots.implicit(excess, jnp.zeros_like(found), lambda _, zero: zero + found)
        return from_logit(jnp.sinh(position))

    def log_variance(self, at: Unit) -> Array:
        """Return the sampling variance of the spline's log density."""
        cell, part, _ = _Place.of(at)
        before, after = (take(self.variance, cell // COARSE + k) for k in range(2))
        return before + (cell % COARSE + part) / COARSE * (after - before)


def _positions(margin: Margin, probability: Unit) -> Array:
    """Return `asinh(logit u)` of the quantiles, each counted from the end that is nearer to it."""
    is_upper, tail = probability.u > probability.v, jnp.minimum(*probability)
    heights = jnp.concatenate([margin.heights, margin.heights[::-1]])
    masses = jnp.pad(
        jnp.stack([margin.cumulative.u, margin.cumulative.v[::-1]]), [(0, 0), (0, 2)]
    ).ravel()
    first = is_upper.astype(jnp.int32) * len(margin.heights)

    def is_below(cell: Array, masses: Array, own: tuple[Array, Array]) -> Array:
        return take(masses, own[0] + cell) <= own[1]

    cell = search(is_below, masses, (first, tail), CELLS)
    around, start = [take(heights, first + cell + k) for k in range(4)], take(masses, first + cell)
    steps, zeros = jnp.finfo(tail.dtype).nmant - 3, jnp.zeros_like(tail)
    part = roots.bisection(lambda f: _integral(around, f) - (tail - start), zeros, zeros + 1, steps)
    beyond = jnp.maximum(jnp.log(tail / start) - _LAST_LOGIT, -logit_limit(tail.dtype))
    within = ((cell - CELLS // 2).astype(tail.dtype) + part) * _STEP
    return jnp.where(is_upper, -1, 1) * jnp.where(tail < start, jnp.arcsinh(beyond), within)


def interpolated(values: Float[Array, " nodes"], at: Unit) -> Array:
    """Return a function that has these values at `NODES`, by linear interpolation."""
    cell, part, _ = _Place.of(at)
    before, after = take(values, cell + 1), take(values, cell + 2)
    return before + part * (after - before)


def tail_logits(margin: Margin, masses: Float[Array, "2"]) -> Float[Array, "2"]:
    """Return about where each tail holds its mass, as the logit of the distance from its end."""
    tails = jnp.log(jnp.stack([margin.cumulative.u, margin.cumulative.v[::-1]]) + 1e-36)
    logits = _LOGITS[1:-1].astype(tails.dtype)
    return jax.vmap(jnp.interp, (0, 0, None))(jnp.log(masses), tails, logits)


def count(sample: Sample, weights: Float[Array, "#d n"]) -> Float[Array, "d cells+3"]:
    """Return the fraction of each axis' own `weights` at each node, by linear binning."""

    def add_up(heaviest: Array, at: Unit, weights: Array) -> Array:
        cell, part, _ = _Place.of(at)
        # Equal weights become ones, which add up without rounding.
        weights /= heaviest
        return scatter(CELLS, cell, [weights, weights * part])

    def of_axis(at: Unit, own: Array | None) -> Array:
        own = weights[0] if own is None else own
        each = Partial(add_up, jax.lax.stop_gradient(own).max())
        return sample._replace(weights=own).sum(each, at, ROW_COST)

    whole, moved = jnp.moveaxis(
        map_axes(of_axis, sample.at, weights if len(weights) > 1 else None), 1, 0
    )
    counts = jnp.pad(whole - moved, [(0, 0), (1, 2)]) + jnp.pad(moved, [(0, 0), (2, 1)])
    return jnp.maximum(counts, 0) / whole.sum(axis=-1, keepdims=True)
