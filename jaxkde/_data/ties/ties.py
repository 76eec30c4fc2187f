"""What sorting finds among the rows: equal values, duplicates and point masses."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxkde._backend.blocks import shortcut_if
from jaxkde._backend.compiling import compiled
from jaxkde._data.picking import spread_among
from jaxkde._data.sample import Sample, effective_size, significant
from jaxkde._data.ties import duplicates as duplicate_rules
from jaxkde._data.ties.duplicates import Duplicates, Rows
from jaxkde._data.ties.profile import Profile, profile
from jaxkde._data.ties.runs import MOST_SHARED, coarsely_rounded
from jaxkde._numerics.unit import Unit

# Sorting is slow, so larger samples are judged by this many of their rows.
SORTED_ROWS = 8192
# Values on a bound move no further inside than this fraction of the support, unless rounded.
FURTHEST_MOVE = 0.01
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
    usable_as_given: Bool[Array, ""]
    """Whether none needs spreading either."""
    duplicates: Duplicates
    most: Float[Array, ""] | None = None
    """The effective sample size that the caller has stated, if any."""
    gain: Float[Array, ""] | None = None
    """The number of independent rows that each stands for, as a summary's rows do."""

    def with_stated(self, found: Array, weights: Float[Array, " n"]) -> Array:
        """Return the design effect that was `found`, with the stated size and the `gain`."""
        if self.most is not None:
            found = jnp.maximum(found, stated_design_effect(weights, self.most))
        return self.with_gain(found)

    def with_gain(self, found: Array) -> Array:
        """Return the design effect after the `gain`. What duplicates add to 1 does not shrink."""
        return found if self.gain is None else found - 1 + 1 / self.gain

    def design_effect(self, weights: Float[Array, " n"]) -> Float[Array, " d"]:
        """Return each axis' number of values for each independent one.

        On one axis, nothing tells a heap from duplicates. So a heap's surplus counts as noise
        there, unless round numbers or a point mass explain it, or it lies at an end, where a steep
        density would look the same.
        """
        if len(self.stretch) > 1:
            return self.duplicates.by_axis
        own = jax.tree.map(lambda x: x[0], self.profile)
        runs, index = own.runs, jnp.arange(len(own.runs.keys))
        noisy = runs.heaps & (index > 0) & (index < own.distinct - 1)
        surplus = jnp.maximum(runs.fractions - runs.beside, 0) ** 2
        # The sorted rows have noise of their own, which must not be scaled up to all rows.
        noisy &= surplus > MOST_SHARED * runs.fractions * runs.row_fraction
        noise = jnp.where(noisy, surplus, 0).sum() * jax.lax.stop_gradient(effective_size(weights))
        return self.duplicates.by_axis + coarsely_rounded(1 + noise) - 1


class Recorded(NamedTuple):
    """Rows as they were before they were spread or warped, which hides their equal values."""

    at: Unit
    rounded: Float[Array, " d"]
    """Positive where rows share values by chance, and 0 where such rows are duplicates."""
    design_effect: Float[Array, " d"]
    """The design effect of each axis."""

    @classmethod
    def of(cls, at: Unit, ties: Ties, design_effect: Array) -> "Recorded":
        return cls(at, (~ties.duplicates.axes).astype(at.u.dtype), design_effect)

    def size(self, weights: Array) -> Float[Array, ""]:
        """Return the effective sample size, after the weights and the duplicates."""
        partly = jnp.exp(jnp.log(jnp.minimum(self.design_effect, MOST_SHARED)).mean())
        return jnp.maximum(
            effective_size(weights) / jnp.maximum(self.design_effect.min(), partly), 2
        )


@compiled
def sort_rows(sample: Sample, width: Float[Array, " d"]) -> tuple[Ties, Rows]:
    """Return the ties, as if no rows were duplicates; and the rows that were sorted."""
    at, weights, *_, declared = jax.lax.stop_gradient(sample)
    present, whole = significant(weights), len(weights) <= SORTED_ROWS
    # The sorted rows could miss one on a bound, or one of negligible weight.
    stray = jnp.where(present, at.on_bound, weights > 0).any()
    # Absent rows may make any sample long, as they do that of traced counts.
    sees_all = whole or present.sum() <= SORTED_ROWS
    if not whole:
        index = spread_among(sample, present, SORTED_ROWS)
        at, weights, present = (
            at.take((..., index)),
            weights[index],
            jnp.diff(index, prepend=-1) > 0,
        )
    at, weights = sample.gathered((at, jnp.where(present, weights, 0)))
    values = jax.vmap(profile, (0, None, 0))(at, weights, declared)
    if not whole:
        values = values._replace(point_mass_rows=sample.gathered(index)[values.point_mass_rows])
    tied = values.distinct < jnp.where(sees_all, 1, 1 - _NEGLIGIBLE_TIES) * values.rows
    inside = ~stray & ~values.point_masses.used.any()
    stretch = jax.lax.stop_gradient(width) / width
    usable_as_given = inside & ~tied.any()
    ties = Ties(
        values, values.cell * stretch, stretch, inside, usable_as_given, Duplicates.none(width)
    )
    return ties, (at, weights)


@compiled
def _with_duplicates(sample: Sample, ties: Ties, sorted_rows: Rows) -> Ties:
    found, heaps = duplicate_rules.find(sample, sorted_rows, ties.profile)
    moves = ~found.axes | heaps.any(axis=-1)
    return ties._replace(
        profile=ties.profile._replace(runs=ties.profile.runs._replace(heaps=heaps)),
        cell=jnp.where(found.axes, 0, ties.cell),
        usable_as_given=ties.usable_as_given | (ties.inside & ~moves.any()),
        duplicates=found,
    )


def find(sample: Sample, width: Float[Array, " d"]) -> Ties:
    """Return the ties, with the duplicates among them."""
    ties, rows = sort_rows(sample, width)
    distinct = ties.usable_as_given if len(sample.weights) <= SORTED_ROWS else False
    return shortcut_if(distinct, lambda: ties, lambda: _with_duplicates(sample, ties, rows))


def stated_design_effect(weights: Array, most: Array | None) -> Any:
    """Return the design effect that leaves an effective sample size of at `most` so much."""
    return 1.0 if most is None else jnp.maximum(effective_size(weights) / most, 1)
