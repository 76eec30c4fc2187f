"""Telling apart the three reasons for equal values: rounding, repeated rows and point masses.

Each makes leave-one-out see a perfect neighbour, and so drives the bandwidth to zero. Rounded
values lie on a lattice, and are spread over their cell; copies are left out together; a point
mass is kept out of the selection. None of this changes the data that the estimate sums.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxkde._engine.blocks import shortcut_if
from jaxkde._engine.mixture import Sample, significant, spread_rows
from jaxkde._math.sequence import low_discrepancy
from jaxkde._math.tensor import running
from jaxkde._math.unit import Unit, arc, difference, safe_log, select

# Sorting is slow, so larger samples are judged by this many of their rows.
_SORTED_ROWS = 8192
_MOST_COPIES = 32
# Values on a bound move no further inside than this share of the support, unless rounded.
_FURTHEST_MOVE = 0.01


class Profile(NamedTuple):
    """The values of one axis; or of each axis, stacked."""

    distinct: Array
    step: Array
    """The lower quartile of the gaps between distinct values."""
    lattice: Array
    """Whether tied values lie on a lattice of that step."""
    extent: Array
    """The length that the values occupy, in the units of `arc`, leaving out wide gaps."""
    pile: Unit
    """A value far more frequent than the others, or NaN."""
    copies: Array
    """How often the value of a typical row occurs."""
    repeats: Array
    """The largest number that divides every value's count."""
    steep: Array
    """Whether the density seems to rise to a bound at least as fast as distance**-0.4."""
    middle: Unit
    """The 45th, 50th and 55th percentiles."""


def _lattice(ordered: Unit, chosen: Bool[Array, " m"]) -> tuple[Array, Array, Array]:
    """Among the chosen values: the step, whether they lie on its lattice, and the median gap."""
    index = jnp.arange(len(chosen))
    last = jnp.pad(
        running(jnp.maximum, jnp.where(chosen, index, -1))[:-1], (1, 0), constant_values=-1
    )
    follows, before = chosen & (last >= 0), ordered.take(last)
    gaps = difference(ordered, before)
    sorted_gaps, sorted_arcs = jnp.sort(
        jnp.where(follows, jnp.stack([gaps, arc(ordered, before)]), 2)
    )
    step = sorted_gaps[jnp.maximum(follows.sum() - 1, 0) // 4]
    multiples = gaps / step
    short = follows & (multiples < 4.5)
    slack = 0.05 + 4 * jnp.finfo(step.dtype).eps * jnp.minimum(ordered.u, ordered.v) / step
    fitting = short & (jnp.abs(multiples - jnp.round(multiples)) < slack) & (multiples > 0.5)
    return step, fitting.sum() >= jnp.maximum(0.9 * short.sum(), 1), sorted_arcs[follows.sum() // 2]


def _is_steep(distances: Array, rows: Array) -> Array:
    """Hill's estimate of the power at a bound, from the sorted distances of the nearest rows."""
    index = jnp.arange(len(distances))
    start = ((distances <= 0) & (index < rows)).sum()
    end = jnp.minimum(start + 2 * jnp.sqrt(rows).astype(index.dtype), rows - 1)
    logs = safe_log(distances[end]) - safe_log(distances)
    total = jnp.where((index >= start) & (index < end), logs, 0).sum()
    return (0.6 * total > end - start) & (end - start >= 10)


def _profile(at: Unit, present: Bool[Array, " m"]) -> Profile:
    u, minus_v = jax.lax.sort((jnp.where(present, at.u, 2), -at.v), num_keys=2)
    ordered, rows = Unit(u, -minus_v), present.sum()
    index = jnp.arange(len(u))
    rises = difference(ordered, ordered.map(lambda x: jnp.roll(x, 1))) > 0
    first = (rises | (index == 0)) & (index < rows)
    distinct, run = first.sum(), running(jnp.add, first.astype(index.dtype)) - 1
    counts = jnp.zeros_like(index).at[run].add((index < rows).astype(index.dtype))
    top = jnp.argmax(counts)
    usual = (rows - counts[top]) / jnp.maximum(distinct - 1, 1)
    # Marks and ages heap on whole numbers, with a few finer values that hide the lattice.
    heaps = first & (counts[run] > jnp.maximum(usual, 4))
    steps, regular, gaps = jax.vmap(_lattice, (None, 0))(ordered, jnp.stack([first, heaps]))
    heaped = regular[1] & (heaps.sum() > 4) & ~regular[0]
    piled = (counts[top] > 8 * usual) & (counts[top] > 0.02 * rows) & (distinct > 1)
    divisors = jnp.arange(1, _MOST_COPIES + 1)
    divides = (counts % divisors[:, None] == 0).all(axis=1) & (distinct > 3)
    return Profile(
        distinct=distinct,
        step=jnp.where(heaped, steps[1], steps[0]),
        lattice=(regular[0] | heaped) & (distinct < rows),
        # The median of exponential gaps is log 2 of their mean.
        extent=jnp.minimum(gaps[0] * distinct / 0.693, jnp.pi),
        pile=ordered.take(jnp.argmax(run == top)).map(lambda x: jnp.where(piled, x, jnp.nan)),
        copies=(counts.astype(u.dtype) ** 2).sum() / jnp.maximum(rows, 1),
        repeats=jnp.where(divides, divisors, 1).max(),
        steep=_is_steep(u, rows) | _is_steep(ordered.v[rows - 1 - index], rows),
        middle=ordered.take(rows * jnp.array([9, 10, 11]) // 20),
    )


class Ties(NamedTuple):
    cell: Float[Array, " d"]
    """The step that each axis was rounded to, or 0."""
    profile: Profile

    def piled(self, at: Unit) -> Bool[Array, "d n"]:
        pile = self.profile.pile.take((..., None))
        return (at.u == pile.u) & (at.v == pile.v)


@jax.jit
def find(sample: Sample, width: Float[Array, " d"]) -> Ties:
    """Look for ties. A cell is fixed in data units, so its gradient follows the `width`."""
    at, weights, _ = jax.lax.stop_gradient(sample)
    present = significant(weights)
    if len(weights) > _SORTED_ROWS:
        index = spread_rows(present.astype(weights.dtype), _SORTED_ROWS)
        at, present = at.take((..., index)), index != jnp.roll(index, 1)
    profile = jax.vmap(_profile, (0, None))(at, present)
    # Few values on one axis, among rows that differ on another, are rounding of some kind.
    coarse = (4 * profile.distinct < profile.distinct.max()) & (profile.distinct > 1)
    cell = jnp.where(profile.lattice | coarse, profile.step, 0)
    return Ties(cell * (jax.lax.stop_gradient(width) / width), profile)


def _copies(sample: Sample, ties: Ties) -> tuple[Float[Array, ""], Int[Array, ""]]:
    """How often a typical row occurs, and the exact number if the rows lie on a lattice."""
    at, weights, _ = jax.lax.stop_gradient(sample)
    axis = jnp.argmax(ties.profile.distinct + _SORTED_ROWS * (ties.cell == 0))
    values, present = at.take(axis), significant(weights)
    whole = len(weights) <= _SORTED_ROWS
    if not whole:
        # A random subsample would part the copies; a thin slab of values keeps them together.
        low, middle, high = (ties.profile.middle.take((axis, k)) for k in range(3))
        reach = difference(high, low) * (2.5 * _SORTED_ROWS / present.sum())
        in_slab = present & (jnp.abs(difference(values, middle)) <= reach)
        (index,) = jnp.nonzero(in_slab, size=_SORTED_ROWS)
        values, present = values.take(index), jnp.arange(_SORTED_ROWS) < in_slab.sum()
    profile = _profile(values, present)
    # On a lattice rows also meet by chance, and only a common divisor gives copies away.
    rounded = (ties.cell[axis] > 0) | (profile.lattice & (not whole))
    repeats = jnp.where(rounded & whole, profile.repeats, 1)
    return jnp.where(rounded, repeats, jnp.maximum(profile.copies, 1)), repeats


def _ranks(sample: Sample) -> Int[Array, " n"]:
    """A number for each row that skips absent ones, and ignores their order if sorting is cheap."""
    at, weights, _ = jax.lax.stop_gradient(sample)
    present = significant(weights)
    if len(weights) > _SORTED_ROWS:
        return jnp.cumsum(present)
    order = jnp.lexsort([*keys(at), ~present])
    return jnp.zeros_like(order).at[order].set(jnp.arange(len(order)))


def keys(at: Unit) -> Float[Array, "d n"]:
    """One number per value, equal for equal values only."""
    return jax.lax.stop_gradient(jnp.where(at.u <= at.v, at.u, -at.v))


def _move_off_bounds(at: Unit, distance: Array) -> Unit:
    inside = Unit(distance, 1 - distance).mirror_where(at.v <= 0)
    return select(at.on_bound, inside, at)


@jax.jit
def move_inside(
    sample: Sample, width: Float[Array, " d"], ties: Ties | None, bandwidth: Float[Array, "d #n"]
) -> Sample:
    """Move values off the bounds, where their kernels have no mass.

    A quarter of the rounding cell is the mean of what was rounded there. One bandwidth is
    where a kernel has most of its mass back.
    """
    if ties is None:
        # Finding the cell sorts the rows, which a training loop should not pay for in vain.
        none = ~sample.at.on_bound.any()
        cell = shortcut_if(none, lambda: jnp.zeros_like(width), lambda: find(sample, width).cell)
    else:
        cell = ties.cell
    distance = jnp.maximum(cell[:, None] / 4, jnp.minimum(bandwidth, _FURTHEST_MOVE))
    return sample._replace(at=_move_off_bounds(sample.at, distance))


def for_selection(sample: Sample, ties: Ties) -> tuple[Sample, Float[Array, ""]]:
    """The sample as cross-validation should see it, and how often a typical row occurs in it."""
    at, cell = sample.at, ties.cell[:, None]
    weights = jnp.where(significant(sample.weights), sample.weights, 0)
    point_mass = ((at.on_bound | ties.piled(at)) & (cell == 0)).any(axis=0)
    enough = ((weights > 0) & ~point_mass).sum() >= 5
    weights = jnp.where(point_mass & enough, 0, weights)
    kept = sample._replace(weights=weights / weights.sum())
    copies, repeats = _copies(kept, ties)
    offsets = low_discrepancy(_ranks(kept) // repeats, len(cell), weights.dtype) - 0.5
    at = at.shift(cell * offsets)
    # What spills over a bound is folded back.
    at = select(at.u < 0, Unit(-at.u, 1 + at.u), select(at.v < 0, Unit(1 + at.v, -at.v), at))
    return kept._replace(at=_move_off_bounds(at, jnp.full_like(cell, _FURTHEST_MOVE))), copies


def rounding_floor(sample: Sample, ties: Ties) -> Float[Array, " d"]:
    """The bandwidth below which the estimate shows the lattice as a comb."""
    at, weights, _ = sample
    cell = ties.cell[:, None]
    return 0.3 * (weights * cell**2 / (at.u * at.v + jnp.where(cell > 0, cell, 1))).sum(axis=-1)


@jax.jit
def point_masses(sample: Sample, ties: Ties) -> Float[Array, "d 3"]:
    """The share of weight in a point mass on the lower bound, the upper bound and between."""
    at, weights, _ = sample
    cell, present = ties.cell[:, None], significant(weights)

    def share(rows: Array, neighbours: Array) -> Array:
        total = (weights * rows).sum(axis=-1)
        stands_out = total > 3 * (weights * (neighbours & ~rows)).sum(axis=-1)
        return jnp.where(stands_out & (total > 0.1) & ((rows & present).sum(axis=-1) > 4), total, 0)

    beside_pile = jnp.abs(difference(at, ties.profile.pile.take((..., None)))) < 1.5 * cell
    places = [(x <= 0, x < 1.5 * cell) for x in at] + [(ties.piled(at) & ~at.on_bound, beside_pile)]
    return jnp.stack([share(*place) for place in places], axis=-1)
