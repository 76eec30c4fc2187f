"""Equal values, and how a selector must see them.

Each makes leave-one-out see a perfect neighbour, and so drives the bandwidth to zero. Rounded
values lie on a lattice, and are spread over their cell; copies are left out together; a point
mass is kept out of the selection. None of this changes the data that the estimate sums.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxkde._engine.picking import count_up, first_true, spread_among
from jaxkde._engine.sample import Sample, effective_size, significant
from jaxkde._jax.blocks import shortcut_if
from jaxkde._jax.compiling import compiled
from jaxkde._math.sequence import low_discrepancy
from jaxkde._math.unit import Unit, difference, select
from jaxkde._ties.profile import Profile, key, profile

# Sorting is slow, so larger samples are judged by this many of their rows.
SORTED_ROWS = 8192
# Values on a bound move no further inside than this share of the support, unless rounded.
FURTHEST_MOVE = 0.01
# Point masses are set aside only if at least so many rows are left.
FEWEST_OTHERS = 5
# A value that more rows share is a heap or a level, and says little of their independence.
MOST_SHARED = 16


class Ties(NamedTuple):
    cell: Float[Array, " d"]
    """The step that each axis was rounded to, or 0."""
    profile: Profile
    tidy: Bool[Array, ""]
    """Whether no row needs moving or setting aside. If so, only a large sample has copies."""
    most: Float[Array, ""] | None = None
    """The most that the rows are worth as independent ones, if the caller has said."""

    def piled(self, at: Unit) -> Bool[Array, "d n"]:
        return key(at) == self.profile.pile[:, None]

    @property
    def lattice_cell(self) -> Float[Array, " d"]:
        """Values that repeat off any lattice were copied, however few they are."""
        return jnp.where(self.profile.lattice, self.cell, 0)

    @property
    def finest_axis(self) -> Int[Array, ""]:
        return jnp.argmax(self.profile.distinct + SORTED_ROWS * (self.cell == 0))


class Recorded(NamedTuple):
    """Rows as they were before a warp, which hides which of their values are equal."""

    at: Unit
    cell: Float[Array, " d"]
    distinct: Float[Array, " d"]
    copies: Float[Array, " d"]
    """How many of each axis' values are worth one."""

    def size(self, weights: Array) -> Float[Array, ""]:
        """What the rows are worth as independent ones."""
        partly = jnp.exp(jnp.log(jnp.minimum(self.copies, MOST_SHARED)).mean())
        return jnp.maximum(effective_size(weights) / jnp.maximum(self.copies.min(), partly), 2)


@compiled
def find(sample: Sample, width: Float[Array, " d"]) -> Ties:
    """Look for ties. A cell is fixed in data units, so its gradient follows the `width`."""
    at, weights, *_ = jax.lax.stop_gradient(sample)
    present, whole = significant(weights), len(weights) <= SORTED_ROWS
    if not whole:
        # One row on a bound, or of negligible weight, would be missed by the sorted ones.
        stray = (at.on_bound | (~present & (weights > 0))).any()
        index = spread_among(present, SORTED_ROWS, weights.dtype, sample.engine)
        at, present = at.take((..., index)), index != jnp.roll(index, 1)
    values = jax.vmap(profile, (0, None))(at, present)
    # Few values on one axis, among rows that differ on another, are rounding of some kind.
    coarse = (4 * values.distinct < values.distinct.max()) & (values.distinct > 1)
    cell = jnp.where(values.lattice | coarse, values.step, 0)
    if whole:
        awkward = ((values.distinct < values.rows) | values.on_bound).any()
    else:
        awkward = stray | ((cell > 0) | (values.pile >= 0)).any()
    return Ties(cell * (jax.lax.stop_gradient(width) / width), values, ~awkward)


def stated_copies(weights: Array, most: Array | None) -> Any:
    """How many rows are worth one, if all are worth `most`."""
    return 1.0 if most is None else jnp.maximum(effective_size(weights) / most, 1)


def count_copies(sample: Sample, ties: Ties) -> tuple[Float[Array, ""], Int[Array, ""]]:
    """How often a typical row occurs, and the exact number if the rows lie on a lattice."""
    at, weights, *_ = jax.lax.stop_gradient(sample)
    axis = ties.finest_axis
    values, present = at.take(axis), significant(weights)
    whole = len(weights) <= SORTED_ROWS
    if not whole:
        # A random subsample would part the copies; a thin slab of values keeps them together.
        low, middle, high = (ties.profile.middle.take((axis, k)) for k in range(3))
        reach = difference(high, low) * (2.5 * SORTED_ROWS / present.sum())
        in_slab = present & (jnp.abs(difference(values, middle)) <= reach)
        index, present = first_true(in_slab, SORTED_ROWS, sample.engine)
        values = values.take(index)
    found = profile(values, present)
    # On a lattice rows also meet by chance, and only a common divisor gives copies away.
    rounded = (ties.cell[axis] > 0) | (False if whole else found.lattice)
    repeats = jnp.where(rounded & whole, found.repeats, 1)
    return jnp.where(rounded, repeats, jnp.maximum(found.copies, 1)), repeats


def overdispersion(sample: Sample, ties: Ties) -> Float[Array, " d"]:
    """How many rows are worth one, by the noise in the counts of each axis' values."""
    # Sorting sees a copy only if it sees both rows.
    unseen = significant(sample.weights).sum() / ties.profile.rows
    return 1 + (ties.profile.dispersion - 1) * unseen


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


def untied(
    sample: Sample, ties: Ties, set_aside: Bool[Array, "d n"] | None = None
) -> tuple[Sample, Any]:
    """The sample as UCV should see it, and how often a typical row occurs in it."""

    def as_it_is() -> tuple[Sample, Any]:
        # A second set of the rows would be the peak of a large fit's memory.
        few = len(sample.weights) <= SORTED_ROWS
        return sample, np.ones((), sample.weights.dtype) if few else _copies(sample, ties)

    return shortcut_if(ties.tidy, as_it_is, lambda: _untie(sample, ties, set_aside))


@compiled
def _copies(sample: Sample, ties: Ties) -> Float[Array, ""]:
    return count_copies(sample, ties)[0]


@compiled
def _untie(sample: Sample, ties: Ties, set_aside: Array | None) -> tuple[Sample, Array]:
    at, cell = sample.at, ties.cell[:, None]
    weights = jnp.where(significant(sample.weights), sample.weights, 0)
    point_mass = (at.on_bound | ties.piled(at)) & (cell == 0)
    point_mass = (point_mass if set_aside is None else point_mass | set_aside).any(axis=0)
    enough = ((weights > 0) & ~point_mass).sum() >= FEWEST_OTHERS
    weights = jnp.where(point_mass & enough, 0, weights)
    kept = sample._replace(weights=weights / weights.sum())
    copies, repeats = count_copies(kept, ties)

    def spread() -> Unit:
        offsets = low_discrepancy(ranks(kept) // repeats, len(cell), weights.dtype) - 0.5
        return folded(sample.kernel.wrap(sample.at.shift(cell * offsets)))

    at = shortcut_if(~cell.any(), lambda: sample.at, spread)
    return kept._replace(at=move_off_bounds(at, jnp.full_like(cell, FURTHEST_MOVE))), copies


def rounding_floor(sample: Sample, cell: Float[Array, " d"], size: Array) -> Float[Array, " d"]:
    """The bandwidth below which the estimate shows the lattice as a comb; or the kernel's own,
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
