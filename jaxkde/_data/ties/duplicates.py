"""Duplicated rows, whole or in part, as a chain, a bootstrap or a Gibbs sampler leaves them."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxkde._backend.accumulate import take
from jaxkde._backend.compiling import compiled
from jaxkde._backend.loops import map_axes
from jaxkde._data.picking import first_true
from jaxkde._data.sample import Sample, significant
from jaxkde._data.ties import runs as run_rules
from jaxkde._data.ties.keys import key, row_key
from jaxkde._data.ties.profile import Profile
from jaxkde._data.ties.runs import MOST_SHARED, Runs, coarsely_rounded
from jaxkde._numerics.tensor import where
from jaxkde._numerics.unit import Unit, difference

# Among fewer distinct values, equal ones say nothing of duplicates.
_FEWEST_LEVELS = 12
# But so few may be seen not to lie as rounded values do.
_FEWEST_STATES = 6
# Rows that are equal on all axes are left out together from this design effect on.
CLEARLY_DUPLICATED = 1.5
# Two rounded axes with a correlation of 0.97 agree so many times as often as independent ones.
_MOST_DEPENDENCE = 4

Rows = tuple[Unit, Float[Array, " m"]]
"""Points and their weights."""


class Duplicates(NamedTuple):
    typical: Float[Array, ""]
    """How often a typical row occurs, beyond what rounding explains."""
    repeats: Int[Array, ""]
    """How often the whole data set occurs."""
    axes: Bool[Array, " d"]
    """Where rows that share a value are mostly duplicates of one another, and were not rounded."""
    by_axis: Float[Array, " d"]
    """The design effect of each axis: its number of values for each independent one."""

    @classmethod
    def none(cls, like: Float[Array, " d"]) -> "Duplicates":
        ones = np.ones(len(like), like.dtype)
        return jax.device_put(cls(ones[0], np.int32(1), ones == 0, ones))  # type: ignore[arg-type]


def _whole_rows(rows: Rows, axis: Int[Array, ""], of_axes: Runs) -> tuple[Runs, Array | float]:
    """Return the runs of rows that are equal on all axes. Neighbours differ on `axis` alone.

    The second result is the fraction that each would have if the axes were independent.
    """
    keys, weights = key(rows[0]), rows[1]
    others = row_key(jnp.where(jnp.arange(len(keys))[:, None] == axis, 0, keys)) >> 1
    groups = jnp.where(weights > 0, others, jnp.iinfo(others.dtype).max)
    index = jnp.arange(len(weights), dtype=jnp.int32)
    groups, values, order = jax.lax.sort((groups, take(keys, axis), index), num_keys=2)
    runs, run = run_rules.of_sorted(values, take(weights, order), groups)
    if len(keys) == 1:
        return runs, 0.0
    (fractions,) = jax.vmap(run_rules.look_up)(of_axes.keys, [of_axes.fractions], keys)
    # All the rows of a run have the same product, but for absent ones.
    products = take(jnp.where(weights > 0, fractions.prod(axis=0), 0), order)
    return runs, jnp.zeros_like(weights).at[run].max(products)


def _slab(sample: Sample, profile: Profile, axis: Int[Array, ""], size: int) -> tuple[Rows, Array]:
    """Return the rows near the median of an axis, and whether they span enough of its levels.

    A random subsample would part the duplicates; a thin slab of values keeps them together.
    """
    values, present = sample.at.take(axis), significant(sample.weights)
    low, middle, high = (profile.middle.take((axis, k)) for k in range(3))
    reach = difference(high, low) * (2.5 * size / present.sum())
    inside = present & (jnp.abs(difference(values, middle)) <= reach)
    index, real = first_true(sample, inside, size)
    rows = sample.at.take((..., index)), jnp.where(real, sample.weights[index], 0)
    return sample.gathered(rows), 2 * reach >= _FEWEST_LEVELS * profile.cell[axis]


def _beyond_rounding(
    sample: Sample, sorted_rows: Rows, profile: Profile, thinning: Float[Array, " d"]
) -> tuple[Float[Array, ""], Int[Array, ""]]:
    """Return the design effect that rounding does not explain, and how often all rows repeat."""
    (dimension, size), finest = sorted_rows[0].u.shape, jnp.argmax(profile.distinct)
    if size == len(sample.weights):
        own = jax.tree.map(lambda x: x[0], profile.runs), 0.0
        runs, independent = _whole_rows(sorted_rows, finest, profile.runs) if dimension > 1 else own
        repeats = runs.repeats()
        return runs.design_effect(repeats, independent), repeats
    # A slab of a few levels would hold too few of their neighbours. But then each level has so
    # many rows that the sorted ones show its surplus.
    slab, fine = _slab(sample, profile, finest, size)
    sees_all = significant(sample.weights).sum() <= size
    rows = where(fine & ~sees_all, slab, sorted_rows)
    runs, independent = _whole_rows(rows, finest, profile.runs)
    repeats = jnp.where(fine | sees_all, runs.repeats(), 1)
    count = 1 + (runs.design_effect(repeats, independent) - 1) * jnp.where(
        fine, 1, thinning[finest]
    )
    return count, jnp.where(sees_all, repeats, 1)


def _repeat_together(at: Unit, profile: Profile) -> tuple[Array | bool, Array | bool]:
    """Return the axes on which most rows that share a value share another, and all the others."""
    if len(at.u) == 1:
        return False, True
    keys, chances = key(at), (profile.runs.fractions**2).sum(axis=-1)
    axes, index = jnp.arange(len(keys)), jnp.arange(keys.shape[-1])

    def of_axis(axis: Array, order: Array, rows: Array) -> tuple[Array, Array]:
        ordered = keys[:, order]
        equal = ordered == jnp.roll(ordered, 1, axis=-1)
        tied = take(equal, axis) & (index > 0) & (index < rows)
        agreeing = (equal & tied).sum(axis=-1) / jnp.maximum(tied.sum(), 1)
        follow = agreeing > jnp.maximum(0.5, _MOST_DEPENDENCE * chances)
        return (follow & (axes != axis)).any(), (follow | (axes == axis)).all()

    return map_axes(of_axis, axes, profile.order, profile.rows)


@compiled
def find(
    sample: Sample, sorted_rows: Rows, profile: Profile
) -> tuple[Duplicates, Bool[Array, "d m"]]:
    """Return the duplicates, and those of the heaps that they do not explain.

    The `profile` was made from the `sorted_rows`.
    """
    sample, sorted_rows = jax.lax.stop_gradient((sample, sorted_rows))
    # Sorting sees a duplicate only if it sees both rows.
    runs = profile.runs
    thinning = (significant(sample.weights).sum() / profile.rows).astype(sample.weights.dtype)
    count, repeats = _beyond_rounding(sample, sorted_rows, profile, thinning)
    outside = jnp.stack([runs.heaps, runs.outsized])
    pairs = jnp.where(outside, 0, runs.fractions**2).sum(axis=-1) / runs.row_fraction
    shared, run_length = coarsely_rounded(jnp.maximum(1 + (pairs - 1) * thinning, 1))

    scattered = jax.vmap(Runs.scattered)(runs)
    with_another, with_all = _repeat_together(sorted_rows[0], profile)
    # A chain that seldom moves has few states, which `count` took for rounded values or for heaps.
    states = ~profile.heaps.is_rounded & with_all & (run_length > MOST_SHARED)
    states &= profile.distinct >= _FEWEST_STATES
    axes = states | ((profile.distinct >= _FEWEST_LEVELS) & (scattered | with_another))
    count = jnp.maximum(count, jnp.where(states, run_length, 1).max())
    by_axis = jnp.maximum(jnp.where(axes, jnp.minimum(shared, MOST_SHARED), 1), count)
    heaps = jnp.where(states[:, None], runs.outsized, runs.heaps)
    return Duplicates(count, repeats, axes, by_axis), heaps
