"""What sorting tells of one axis' values: their ties, their point masses, and their extent."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxkde._backend.accumulate import quotient, take
from jaxkde._data.ties import heaps as heap_rules
from jaxkde._data.ties import point_masses
from jaxkde._data.ties import runs as run_rules
from jaxkde._data.ties.heaps import Heaps, Standing
from jaxkde._data.ties.keys import from_key, key, sort_positive, top_key
from jaxkde._data.ties.runs import Runs
from jaxkde._numerics.gaps import SLOTS, Gaps, on_point_mass
from jaxkde._numerics.unit import Unit, arc, safe_log

# Few enough that a grid laid through them does not follow the sample's noise.
_QUANTILES = 33
# Heaps with this much of the weight make their interval the cell. Rarer ones leave less of a comb.
_TYPICAL_HEAPS = 0.1


class Profile(NamedTuple):
    """The values of one axis; or of each axis, stacked."""

    runs: Runs
    heaps: Heaps
    rows: Array
    distinct: Array
    cell: Array
    """The width of a typical row's interval, outside the point masses, or of that of heaps on round
    numbers if it is wider. It is 0 if few values repeat."""
    extent: Array
    """The length that the values occupy, in the units of `arc`, leaving out wide gaps."""
    point_masses: Gaps
    point_mass_rows: Int[Array, " slots"]
    """The index of one row on each of those that were found, and not declared."""
    steep: Array
    """Whether the density seems to rise to a bound at least as fast as distance**-0.4."""
    middle: Unit
    """The 45th, 50th and 55th percentiles."""
    quantiles: Unit
    """Evenly spaced ones, from the least value to the greatest."""
    isolation: Array
    """For each distinct value, the `arc` to the nearest other. Filled up with zeros."""
    order: Array
    """The rows' indices, sorted by their values. Equal values are shuffled, since neighbours in a
    sorted table would agree on other axes far more often than any two such rows do."""


def _is_steep(keys: Int[Array, " m"], rows: Array, on_bounds: Int[Array, " 2"]) -> Array:
    """Return whether the density rises steeply at a bound, by Hill's estimator of its power."""
    start, rank = on_bounds[:, None], jnp.arange(2 * int(len(keys) ** 0.5) + 1, dtype=rows.dtype)
    used = jnp.minimum(2 * jnp.sqrt(rows).astype(rows.dtype), rows - 1 - start)
    index, lower = start + jnp.minimum(rank, used), np.array([[True], [False]])
    at = from_key(take(keys, jnp.where(lower, index, rows - 1 - index)))
    logs = safe_log(jnp.where(lower, at.u, at.v))
    return ((0.6 * (logs[:, -1:] - logs).sum(axis=-1) > used[:, 0]) & (used[:, 0] >= 10)).any()


def profile(at: Unit, weights: Float[Array, " m"], declared: Gaps | None) -> Profile:
    """Return the profile of the values within the frame. A warped fit has a few beyond it.

    It looks for point masses unless they are `declared`.
    """
    dtype, index = at.u.dtype, jnp.arange(len(weights), dtype=jnp.int32)
    keys = jnp.where((weights > 0) & (at.u >= 0) & (at.v >= 0), key(at), top_key(dtype) + 1)
    # Padding lengthens this shuffle, and leaves the order of the rows within it alone.
    shuffled = np.random.default_rng(0).random(len(weights)).argsort().astype(np.int32)
    keys, order = jax.lax.sort((keys[shuffled], jnp.asarray(shuffled)), num_keys=1)
    real = keys <= top_key(dtype)
    runs, run = run_rules.of_sorted(keys, jnp.where(real, take(weights, order), 0))
    kinds = jnp.stack([real, runs.counts > 0, keys == 0, keys == top_key(dtype)])
    rows, distinct, *on_bounds = kinds.sum(axis=-1, dtype=jnp.int32)

    value, slots, masses = from_key(runs.keys), jnp.zeros(SLOTS, jnp.int32), declared
    standing = Standing.of(runs, distinct)
    heaps = heap_rules.find(runs, standing)
    if masses is None:
        slots, fractions = point_masses.heaviest(
            point_masses.find(runs, distinct, standing, heaps), runs
        )
        masses = Gaps(value.map(lambda x: take(x, slots[:, None])), fractions[:, None])
    is_mass = on_point_mass(masses, value) & (runs.counts > 0)
    heaps = heaps._replace(surplus=jnp.where(is_mass, 0, heaps.surplus))
    # Neither says anything of duplicates.
    explained = is_mass | (heaps.surplus > 0)
    runs = runs._replace(
        heaps=runs.heaps | explained,
        outsized=runs.outsized | explained,
        beside=jnp.where(explained, runs.fractions, runs.beside),
    )

    # No width or arc is as large as this filler.
    usual, filler = real & ~take(is_mass, run), 4
    widths = jnp.where(usual, take(runs.sides.sum(axis=0), run), filler)
    following = from_key(take(runs.keys, index + 1))
    arcs = jnp.where(index < distinct - 1, arc(following, value), filler / 2)
    ordered = sort_positive(jnp.stack([widths, arcs]))
    nearest = jnp.minimum(arcs, jnp.where(index > 0, take(arcs, index - 1), filler / 2))
    heaped = heaps.surplus * runs.fractions
    of_heaps = (heaped * heaps.sides).sum() / jnp.maximum(heaped.sum(), _TYPICAL_HEAPS)
    typical = take(ordered[0], quotient(usual.sum(dtype=jnp.int32) - 1, 2))
    median_arc = take(ordered[1], quotient(distinct - 1, 2))
    levels = np.arange(_QUANTILES, dtype=np.int32)
    return Profile(
        runs=runs,
        heaps=heaps,
        rows=rows,
        distinct=distinct,
        cell=jnp.maximum(typical, of_heaps),
        # The median of exponential gaps is log 2 of their mean.
        extent=jnp.minimum(median_arc * distinct / 0.693, jnp.pi),
        point_masses=masses,
        point_mass_rows=take(order, jnp.argmax(run == slots[:, None], axis=-1).astype(jnp.int32)),
        steep=_is_steep(keys, rows, jnp.stack(on_bounds)),
        middle=from_key(take(keys, quotient(rows * np.array([9, 10, 11], np.int32), 20))),
        quantiles=from_key(take(keys, quotient((rows - 1) * levels, _QUANTILES - 1))),
        isolation=jnp.where(index < distinct, nearest, 0),
        order=order,
    )
