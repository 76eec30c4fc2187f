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
from jaxkde._data.geometry import Geometry
from jaxkde._data.picking import count_up
from jaxkde._data.sample import Sample, significant
from jaxkde._data.ties.keys import key
from jaxkde._data.ties.runs import look_up
from jaxkde._data.ties.ties import FURTHEST_MOVE, SORTED_ROWS, Ties
from jaxkde._numerics.sequence import low_discrepancy
from jaxkde._numerics.unit import Unit, moved_inside, select

# Point masses are set aside only if at least so many rows are left.
_FEWEST_OTHERS = 5
# A mean that is nearer the middle counts as in it, lest rounding decide for symmetric data.
_OFF_CENTRE = 1e-4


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
    """Return one axis' values, each so many `parts` across the interval that it stands for."""
    (table, sides), (at, parts) = axis, values
    below, above = look_up(table, list(sides), key(at))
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

    Duplicates stay as they are, so that they can be left out together.
    """
    runs = ties.profile.runs
    moves = runs.heaps | ~ties.duplicates.axes[:, None]
    sides = runs.sides * jnp.where(moves, ties.stretch[:, None], 0)[:, None]
    at = sample.map_axes(_across_interval, (runs.keys, sides), (sample.at, parts))
    return folded(geometry.wrap(sample.geometry, at), *closed)


def untied(sample: Sample, ties: Ties, set_aside: Bool[Array, "d n"] | None = None) -> Sample:
    """Return the sample as UCV should see it."""
    # A second set of the rows would be the peak of a large fit's memory.
    return shortcut_if(
        ties.usable_as_given, lambda: sample, lambda: _untie(sample, ties, set_aside)
    )


def point_masses_of(at: Unit, ties: Ties, set_aside: Array | None) -> Bool[Array, "d n"]:
    """Return the values that no search sees: those `set_aside`, and unrounded point masses."""
    found = (at.on_bound | ties.in_point_mass(at)) & (ties.cell == 0)[:, None]
    return found if set_aside is None else found | set_aside


@compiled
def _untie(sample: Sample, ties: Ties, set_aside: Array | None) -> Sample:
    weights = jnp.where(significant(sample.weights), sample.weights, 0)
    point_mass = point_masses_of(sample.at, ties, set_aside).any(axis=0)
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
