"""Duplicated rows, whole or in part, as a chain, a bootstrap or a Gibbs sampler leaves them."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxkde._engine.picking import first_true
from jaxkde._engine.sample import Sample, significant
from jaxkde._jax.accumulate import take
from jaxkde._jax.compiling import compiled
from jaxkde._jax.loops import map_axes
from jaxkde._math.unit import Unit, difference
from jaxkde._ties import runs as run_rules
from jaxkde._ties.keys import key, row_key
from jaxkde._ties.profile import Profile
from jaxkde._ties.runs import MOST_SHARED, Runs, coarsely_rounded

# Among fewer distinct values, equal ones say nothing of duplicates.
_FEWEST_LEVELS = 12
# Rows that are equal on all axes are left out together from this design effect on.
CLEARLY_DUPLICATED = 1.5
# Two rounded axes with a correlation of 0.97 agree so many times as often as independent ones.
_MOST_DEPENDENCE = 4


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


def _whole_rows(
    rows: tuple[Unit, Float[Array, " m"]], axis: Int[Array, ""], of_axes: Runs
) -> tuple[Runs, Array | float]:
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


def _slab(sample: Sample, profile: Profile, axis: Int[Array, ""], size: int) -> tuple[Unit, Array]:
    """Return the rows near the median of an axis, and their weights.

    A random subsample would part the duplicates; a thin slab of values keeps them together.
    """
    values, present = sample.at.take(axis), significant(sample.weights)
    low, middle, high = (profile.middle.take((axis, k)) for k in range(3))
    reach = difference(high, low) * (2.5 * size / present.sum())
    inside = present & (jnp.abs(difference(values, middle)) <= reach)
    index, real = first_true(inside, size, sample.row_mesh)
    # A slab of a few levels would hold too few of their neighbours.
    real &= 2 * reach >= _FEWEST_LEVELS * profile.cell[axis]
    rows = sample.at.take((..., index)), jnp.where(real, sample.weights[index], 0)
    return sample.row_mesh.replicate(rows)


def _repeat_together(at: Unit, profile: Profile) -> Bool[Array, " d"]:
    """Return the axes on which most rows that share a value also share one on some other axis."""
    keys, chances = key(at), (profile.runs.fractions**2).sum(axis=-1)
    axes, index = jnp.arange(len(keys)), jnp.arange(keys.shape[-1])

    def of_axis(axis: Array, order: Array, rows: Array) -> Array:
        ordered = keys[:, order]
        equal = ordered == jnp.roll(ordered, 1, axis=-1)
        tied = take(equal, axis) & (index > 0) & (index < rows)
        agreeing = (equal & tied).sum(axis=-1) / jnp.maximum(tied.sum(), 1)
        return ((agreeing > jnp.maximum(0.5, _MOST_DEPENDENCE * chances)) & (axes != axis)).any()

    return map_axes(of_axis, axes, profile.order, profile.rows)


@compiled
def find(sample: Sample, sorted_at: Unit, profile: Profile) -> Duplicates:
    """Return the design effect of duplicated rows, and the axes on which they repeat.

    `sorted_at` are the rows that the `profile` was made from.
    """
    sample, sorted_at = jax.lax.stop_gradient((sample, sorted_at))
    (dimension, size), finest = sorted_at.u.shape, jnp.argmax(profile.distinct)
    whole = size == len(sample.weights)
    if not whole:
        runs, independent = _whole_rows(_slab(sample, profile, finest, size), finest, profile.runs)
    elif dimension > 1:
        weights = jnp.where(significant(sample.weights), sample.weights, 0)
        rows = sample.row_mesh.replicate((sample.at, weights))
        runs, independent = _whole_rows(rows, finest, profile.runs)
    else:
        runs, independent = jax.tree.map(lambda x: x[0], profile.runs), 0.0
    repeats = runs.repeats()
    count, enough = runs.design_effect(repeats, independent), profile.distinct >= _FEWEST_LEVELS
    axes = jax.vmap(Runs.scattered)(profile.runs)
    axes = enough & (axes | _repeat_together(sorted_at, profile) if dimension > 1 else axes)
    # Sorting sees a duplicate only if it sees both rows.
    unseen = significant(sample.weights).sum() / profile.rows
    own = profile.runs
    pairs = jnp.where(own.heaps, 0, own.fractions**2).sum(axis=-1) / own.row_fraction
    shared = jnp.where(axes, coarsely_rounded(jnp.maximum(1 + (pairs - 1) * unseen, 1)), 1)
    if dimension == 1:
        # `count` lets rounding explain values that so many rows share, but these are scattered.
        count = jnp.maximum(count, jnp.where(shared[0] > MOST_SHARED, shared[0], 1))
    by_axis = jnp.maximum(jnp.minimum(shared, MOST_SHARED), count)
    return Duplicates(count, repeats if whole else jnp.int32(1), axes, by_axis)
