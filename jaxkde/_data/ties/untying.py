"""Equal values, as a search or a warp must see them.

Each makes leave-one-out see a perfect neighbour, and so drives the bandwidth to zero. So they are
spread over the intervals that they stand for; duplicates are left out together; and a point mass is
kept out of the selection. None of this changes the data that the paper's estimate sums.
"""

from typing import Any, cast

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxkde._backend.accumulate import quotient
from jaxkde._backend.blocks import shortcut_if
from jaxkde._backend.compiling import compiled
from jaxkde._data import geometry
from jaxkde._data.geometry import Geometry, Kind
from jaxkde._data.picking import count_up
from jaxkde._data.sample import Sample, significant
from jaxkde._data.ties.keys import key
from jaxkde._data.ties.runs import look_up
from jaxkde._data.ties.ties import FURTHEST_MOVE, SORTED_ROWS, Ties
from jaxkde._numerics.gaps import beside, kept_on_masses, on_point_mass
from jaxkde._numerics.sequence import low_discrepancy
from jaxkde._numerics.unit import Unit, difference, moved_inside, safe_divide, select

# Point masses are set aside only if at least so many rows are left.
_FEWEST_OTHERS = 5
# A mean that is nearer the middle counts as in it, lest rounding decide for symmetric data.
_OFF_CENTRE = 1e-4
# A kernel's variance, in squared rounding steps, at which it leaves no comb, and one of 4%. Values
# are spread gradually between the two, since a sudden change would leave a ripple of its own.
_NO_COMB, _COMB = 0.5, 0.2


def ranks(sample: Sample) -> Int[Array, " n"]:
    """Return a rank for each present row, which ignores their order if sorting is cheap."""
    at, weights, *_ = jax.lax.stop_gradient(sample)
    present = significant(weights)
    if len(weights) > SORTED_ROWS:
        return count_up(sample, present)
    values = jnp.where(at.u <= at.v, at.u, -at.v)
    # Rows that agree on the last two axes are told apart by one key for all the others.
    others = [key(at.take(slice(-2))).sum(axis=0)] if len(values) > 2 else []
    order = jnp.lexsort([*others, *values[-2:], ~present])
    return jnp.zeros_like(order).at[order].set(jnp.arange(len(order)))


def folded(at: Unit, lower: Any = True, upper: Any = True) -> Unit:
    """Return the points, with those beyond the `lower` or the `upper` bound reflected back."""
    at = select(lower & (at.u < 0), Unit(-at.u, 1 + at.u), at)
    return select(upper & (at.v < 0), Unit(1 + at.v, -at.v), at)


def _across_interval(axis: tuple[Array, Array], values: tuple[Unit, Array]) -> Unit:
    """Return one axis' values, each so many `parts` across the interval that it stands for.

    On a heap, the first parts are its surplus, which has the wider interval.
    """
    (table, columns), (at, parts) = axis, values
    surplus, *sides = look_up(table, list(columns), key(at))
    coarse = parts < surplus
    below, above = (
        jnp.where(coarse, wide, own) for own, wide in zip(sides[:2], sides[2:], strict=True)
    )
    parts = safe_divide(
        parts - jnp.where(coarse, 0, surplus), jnp.where(coarse, surplus, 1 - surplus)
    )
    return at.shift(parts * (below + above) - below)


def even_parts(sample: Sample, ties: Ties) -> Float[Array, "d n"]:
    """Return how far across its interval each value goes. Repeats of the data go together.

    Each axis is read towards the bound that its mean is nearer to, so a mirror changes nothing.
    """
    at, weights, *_ = jax.lax.stop_gradient(sample)
    backwards = ((at.u - at.v) * weights).sum(axis=-1, keepdims=True) < -_OFF_CENTRE
    places = ranks(sample._replace(at=at.mirror_where(backwards)))
    parts = low_discrepancy(quotient(places, ties.duplicates.repeats), len(at.u), weights.dtype)
    return jnp.where(backwards, 1 - parts, parts)


def spread(sample: Sample, ties: Ties, parts: Array, closed: Any = (True, True)) -> Unit:
    """Return the values, spread over their intervals and folded back at the `closed` sides.

    Duplicates stay as they are, so that they can be left out together, and so do point masses.
    """
    runs, heaps = ties.profile.runs, ties.profile.heaps
    moves = runs.heaps | ~ties.duplicates.axes[:, None]
    sides = jnp.concatenate([runs.sides, heaps.sides], axis=1)
    sides *= jnp.where(moves, ties.stretch[:, None], 0)[:, None]
    columns = jnp.concatenate([heaps.surplus[:, None], sides], axis=1)
    at = sample.map_axes(_across_interval, (runs.keys, columns), (sample.at, parts))
    at = folded(geometry.wrap(sample.geometry, at), *closed)
    return kept_on_masses(sample.gaps, sample.at, beside(sample.gaps, at))


def untied(sample: Sample, ties: Ties) -> Sample:
    """Return the sample as UCV should see it."""
    # A second set of the rows would be the peak of a large fit's memory.
    return shortcut_if(ties.usable_as_given, lambda: sample, lambda: _untie(sample, ties))


def set_aside(sample: Sample, ties: Ties) -> Bool[Array, "d n"]:
    """Return the values that no search sees.

    Those are the point masses, whether they are to be exact or smoothed, and the values on a bound.
    But if a column was rounded, a value on a bound that is to be smoothed stands for its interval.
    """
    inside = on_point_mass(ties.profile.point_masses, sample.at)
    smoothed = jnp.where(sample.at.on_bound, (ties.cell == 0)[:, None], inside)
    return on_point_mass(sample.gaps, sample.at) | smoothed


@compiled
def _untie(sample: Sample, ties: Ties) -> Sample:
    weights = jnp.where(significant(sample.weights), sample.weights, 0)
    point_mass = set_aside(sample, ties).any(axis=0)
    enough = ((weights > 0) & ~point_mass).sum() >= _FEWEST_OTHERS
    weights = jnp.where(point_mass & enough, 0, weights)
    kept = sample._replace(weights=weights / weights.sum())
    at = shortcut_if(
        ~ties.cell.any(), lambda: sample.at, lambda: spread(kept, ties, even_parts(kept, ties))
    )
    return kept._replace(at=moved_inside(at, (FURTHEST_MOVE,) * 2))


@compiled
def _across_cells(sample: Sample) -> Sample:
    places = count_up(sample, significant(sample.weights))
    parts = low_discrepancy(places, len(sample.at.u), sample.weights.dtype)
    return sample._replace(at=geometry.spread(cast(Geometry, sample.geometry), sample.at, parts))


def across_cells(sample: Sample) -> Sample:
    """Return the sample with whole numbers and labels spread evenly over their cells."""
    return sample if geometry.is_continuous(sample.geometry) else _across_cells(sample)


@compiled
def move_inside(sample: Sample, bandwidth: Float[Array, "d #n"], cell: Array) -> Sample:
    """Return the sample with its values moved off the bounds, where a kernel has no mass.

    They move by a quarter of the rounding cell, which is the mean of what was rounded there, or by
    one bandwidth, where a kernel has most of its mass back. Point masses stay.
    """
    distance = jnp.maximum(cell[:, None] / 4, jnp.minimum(bandwidth, FURTHEST_MOVE))
    moved = moved_inside(sample.at, (distance, distance))
    return sample._replace(at=kept_on_masses(sample.gaps, sample.at, moved))


@compiled
def under_narrow_kernels(sample: Sample, ties: Ties, bandwidth: Float[Array, "d 1"]) -> Sample:
    """Return the sample, with values spread over their intervals where its kernels show a comb.

    A search keeps the kernels wide enough on average, but they narrow towards a bound.
    """
    at, cell = sample.at, ties.cell[:, None]
    widths = safe_divide(bandwidth * (at.u * at.v + bandwidth), cell**2) + (cell == 0)
    if sample.geometry is not None:
        widths = jnp.where(sample.geometry.kind == Kind.INTERVAL, widths, 1)
    part = jnp.clip((_NO_COMB - widths) / (_NO_COMB - _COMB), 0, 1)
    # On a bound, `move_inside` takes a value beyond that interval, where its kernel has more mass.
    part = jnp.where(at.on_bound & (4 * bandwidth > cell), 0, part)
    steps = -difference(at, spread(sample, ties, even_parts(sample, ties)))
    return sample._replace(at=at.shift(part * steps))
