"""Equal values, and how a selector must see them.

Each makes leave-one-out see a perfect neighbour, and so drives the bandwidth to zero. So they are
spread over the intervals that they stand for; copies are left out together; and a point mass is
kept out of the selection. None of this changes the data that the paper's estimate sums.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxkde._engine.picking import count_up, spread_among
from jaxkde._engine.sample import Sample, effective_size, significant
from jaxkde._jax.blocks import shortcut_if
from jaxkde._jax.compiling import compiled
from jaxkde._math.sequence import low_discrepancy
from jaxkde._math.unit import Unit, select
from jaxkde._ties import copies as copy_rules
from jaxkde._ties.copies import Copies
from jaxkde._ties.keys import key
from jaxkde._ties.profile import Profile, profile
from jaxkde._ties.runs import MOST_SHARED, look_up, standing_still

# Sorting is slow, so larger samples are judged by this many of their rows.
SORTED_ROWS = 8192
# Values on a bound move no further inside than this share of the support, unless rounded.
FURTHEST_MOVE = 0.01
# Point masses are set aside only if at least so many rows are left.
FEWEST_OTHERS = 5
# If the sorted rows of a large sample have fewer equal values, those are not worth spreading.
_NEGLIGIBLE_TIES = 0.02


class Ties(NamedTuple):
    profile: Profile
    cell: Float[Array, " d"]
    """The typical step that each axis was rounded to, or 0."""
    stretch: Float[Array, " d"]
    """1, with a gradient that keeps an interval fixed in data units as the bounds move."""
    inside: Bool[Array, ""]
    """Whether no row needs moving off a bound, or setting aside."""
    tidy: Bool[Array, ""]
    """Whether none needs spreading either."""
    copies: Copies
    most: Float[Array, ""] | None = None
    """The most that the rows are worth as independent ones, if the caller has said."""

    def piled(self, at: Unit) -> Bool[Array, "d n"]:
        return key(at) == self.profile.pile[:, None]

    def worth_one(self, weights: Float[Array, " n"]) -> Float[Array, " d"]:
        """Return how many of each axis' values are worth one independent value.

        On one axis, nothing tells a heap from a copy. So the heaps count as noise there, but for
        one at an end or a point mass, which have kernels of their own.
        """
        if len(self.stretch) > 1:
            return self.copies.by_axis
        own, cell = jax.tree.map(lambda x: x[0], (self.profile, self.cell))
        runs, index = own.runs, jnp.arange(len(own.runs.keys))
        point_mass = (runs.keys == own.pile) & ((cell == 0) | (runs.shares > 0.5))
        noisy = runs.heaps & ~point_mass & (index > 0) & (index < own.distinct - 1)
        surplus = jnp.maximum(runs.shares - runs.beside, 0) ** 2
        # The sorted rows have noise of their own, which must not be scaled up to all rows.
        noisy &= surplus > MOST_SHARED * runs.shares * runs.row_share
        noise = jnp.where(noisy, surplus, 0).sum() * jax.lax.stop_gradient(effective_size(weights))
        return self.copies.by_axis + standing_still(1 + noise) - 1


class Recorded(NamedTuple):
    """Rows as they were before they were spread or warped, which hides their equal values."""

    at: Unit
    rounded: Float[Array, " d"]
    """Positive where rows share values by chance, and 0 where such rows are copies."""
    distinct: Float[Array, " d"]
    """The number of values. Nothing reads it, but saved files have it."""
    copies: Float[Array, " d"]
    """How many of each axis' values are worth one."""

    @classmethod
    def of(cls, at: Unit, ties: Ties, copies: Array) -> "Recorded":
        rounded, distinct = (
            x.astype(at.u.dtype) for x in (~ties.copies.axes, ties.profile.distinct)
        )
        return cls(at, rounded, distinct, copies)

    def size(self, weights: Array) -> Float[Array, ""]:
        """What the rows are worth as independent ones."""
        partly = jnp.exp(jnp.log(jnp.minimum(self.copies, MOST_SHARED)).mean())
        return jnp.maximum(effective_size(weights) / jnp.maximum(self.copies.min(), partly), 2)


@compiled
def sort_rows(sample: Sample, width: Float[Array, " d"]) -> tuple[Ties, Unit]:
    """Return the ties, as if no rows were copies; and the rows that were sorted."""
    at, weights, *_ = jax.lax.stop_gradient(sample)
    present, whole = significant(weights), len(weights) <= SORTED_ROWS
    # The sorted rows could miss one on a bound, or one of negligible weight.
    stray = jnp.where(present, at.on_bound, weights > 0).any()
    if not whole:
        index = spread_among(present, SORTED_ROWS, weights.dtype, sample.engine)
        at, weights, present = at.take((..., index)), weights[index], index != jnp.roll(index, 1)
    at, weights = sample.engine.replicate((at, jnp.where(present, weights, 0)))
    values = jax.vmap(profile, (0, None))(at, weights)
    tied = values.distinct < (1 if whole else 1 - _NEGLIGIBLE_TIES) * values.rows
    inside = ~stray & (values.pile < 0).all()
    stretch = jax.lax.stop_gradient(width) / width
    return Ties(
        values, values.cell * stretch, stretch, inside, inside & ~tied.any(), Copies.none(width)
    ), at


@compiled
def _with_copies(sample: Sample, ties: Ties, at: Unit) -> Ties:
    copies = copy_rules.find(sample, at, ties.profile)
    moves = ~copies.axes | ties.profile.runs.heaps.any(axis=-1)
    tidy = ties.tidy | (ties.inside & ~moves.any())
    return ties._replace(cell=jnp.where(copies.axes, 0, ties.cell), tidy=tidy, copies=copies)


def find(sample: Sample, width: Float[Array, " d"]) -> Ties:
    ties, at = sort_rows(sample, width)
    distinct = ties.tidy if len(sample.weights) <= SORTED_ROWS else False
    return shortcut_if(distinct, lambda: ties, lambda: _with_copies(sample, ties, at))


def stated_copies(weights: Array, most: Array | None) -> Any:
    """How many rows are worth one, if all are worth `most`."""
    return 1.0 if most is None else jnp.maximum(effective_size(weights) / most, 1)


def ranks(sample: Sample) -> Int[Array, " n"]:
    """A number for each row that skips absent ones, and ignores their order if sorting is cheap."""
    at, weights, *_ = jax.lax.stop_gradient(sample)
    present = significant(weights)
    if len(weights) > SORTED_ROWS:
        return count_up(present, sample.engine)
    values = jnp.where(at.u <= at.v, at.u, -at.v)
    # Rows that agree on the last two axes are told apart by one key for all the others.
    others = [key(at.take(slice(-2))).sum(axis=0)] if len(values) > 2 else []
    order = jnp.lexsort([*others, *values[-2:], ~present])
    return jnp.zeros_like(order).at[order].set(jnp.arange(len(order)))


def move_off_bounds(at: Unit, distance: Array) -> Unit:
    inside = Unit(distance, 1 - distance).mirror_where(at.v <= 0)
    return select(at.on_bound, inside, at)


def folded(at: Unit, lower: Any = True, upper: Any = True) -> Unit:
    """With what has spilt over the `lower` and the `upper` bound mirrored back."""
    at = select(lower & (at.u < 0), Unit(-at.u, 1 + at.u), at)
    return select(upper & (at.v < 0), Unit(1 + at.v, -at.v), at)


def _across_interval(axis: tuple[Array, Array], values: tuple[Unit, Array]) -> Unit:
    """Return one axis' values, each so many `parts` across the interval that it stands for."""
    (table, sides), (at, parts) = axis, values
    below, above = look_up(table, list(sides), key(at))
    return at.shift(parts * (below + above) - below)


def even_parts(sample: Sample, ties: Ties) -> Float[Array, "d n"]:
    """Return how far across its interval each value goes. Repeats of the data go together."""
    places = ranks(sample) // ties.copies.repeats
    return low_discrepancy(places, len(sample.at.u), sample.weights.dtype)


def spread(sample: Sample, ties: Ties, parts: Array, closed: Any = (True, True)) -> Unit:
    """Return the values, spread over their intervals and folded back at the `closed` sides.

    Copies stay as they are, so that they can be left out together.
    """
    runs = ties.profile.runs
    moves = runs.heaps | ~ties.copies.axes[:, None]
    sides = runs.sides * jnp.where(moves, ties.stretch[:, None], 0)[:, None]
    at = sample.engine.map_axes(_across_interval, (runs.keys, sides), (sample.at, parts))
    return folded(sample.kernel.wrap(at), *closed)


def untied(sample: Sample, ties: Ties, set_aside: Bool[Array, "d n"] | None = None) -> Sample:
    """Return the sample as UCV should see it."""
    # A second set of the rows would be the peak of a large fit's memory.
    return shortcut_if(ties.tidy, lambda: sample, lambda: _untie(sample, ties, set_aside))


def point_masses_of(at: Unit, ties: Ties, set_aside: Array | None) -> Bool[Array, "d n"]:
    """Return the values that a search leaves alone: those `set_aside`, and unrounded piles."""
    found = (at.on_bound | ties.piled(at)) & (ties.cell == 0)[:, None]
    return found if set_aside is None else found | set_aside


@compiled
def _untie(sample: Sample, ties: Ties, set_aside: Array | None) -> Sample:
    weights = jnp.where(significant(sample.weights), sample.weights, 0)
    point_mass = point_masses_of(sample.at, ties, set_aside).any(axis=0)
    enough = ((weights > 0) & ~point_mass).sum() >= FEWEST_OTHERS
    weights = jnp.where(point_mass & enough, 0, weights)
    kept = sample._replace(weights=weights / weights.sum())
    at = shortcut_if(
        ~ties.cell.any(), lambda: sample.at, lambda: spread(kept, ties, even_parts(kept, ties))
    )
    return kept._replace(at=move_off_bounds(at, jnp.full_like(ties.cell[:, None], FURTHEST_MOVE)))


def rounding_floor(sample: Sample, cell: Float[Array, " d"], size: Array) -> Float[Array, " d"]:
    """The bandwidth below which the estimate shows the rounding as a comb; or the kernel's own,
    for rows that are worth `size`.
    """
    (at, weights, _, kernel), cell = sample, cell[:, None]
    comb = 0.3 * cell**2 / (kernel.variance(at) + jnp.where(cell > 0, cell, 1))
    own = kernel.narrowest(at, jnp.full_like(cell, size))
    return (weights * (comb + own)).sum(axis=-1)


@compiled
def _across_cells(sample: Sample) -> Sample:
    places = count_up(significant(sample.weights), sample.engine)
    parts = low_discrepancy(places, len(sample.at.u), sample.weights.dtype)
    return sample._replace(at=sample.kernel.spread(sample.at, parts))


def across_cells(sample: Sample) -> Sample:
    """With whole numbers and categories spread evenly over their cells: they are no ties."""
    return sample if sample.kernel.continuous else _across_cells(sample)
