"""The rule for equal values, and the duplicates that it leaves unexplained.

A value that occurs more than once stands for the interval halfway to its neighbours, with neither
side over twice the other. That needs no lattice, so it also holds for values that were rounded and
then converted, squared or logged.

Rounding gives a value about as many rows as its neighbours have. What it has beyond those was
duplicated, by a chain or a bootstrap, or was heaped on it.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxkde._backend.accumulate import quotient, running, scatter, search, take
from jaxkde._data.ties.keys import from_key, top_key
from jaxkde._numerics.unit import difference, power_of_two, safe_divide

# Neither side of an interval is more than so many times the other.
_MOST_LOPSIDED = 2
# A value is far more frequent than others if it has so many times their rows.
FAR_MORE = 8
# A value that more rows share is a level of the data, wherever its neighbours lie.
MOST_SHARED = 16
# A level that holds more of the rows says nothing of their independence.
LARGEST_GROUP = 0.05
# Among so many values, two thirds are three standard errors above a half.
_FEWEST_SCATTERED = 64
# Whole data sets are looked for up to so many times over.
_MOST_REPEATS = 32


class Runs(NamedTuple):
    """The distinct values in order, filled up with runs of no rows."""

    keys: Int[Array, " m"]
    counts: Int[Array, " m"]
    fractions: Float[Array, " m"]
    """Each value's fraction of the weight."""
    sides: Float[Array, "2 m"]
    """How far each value's interval reaches down and up. A single row has none."""
    even: Bool[Array, " m"]
    """Whether that interval reaches halfway to both neighbours."""
    beside: Float[Array, " m"]
    """The mean fraction of the neighbours, or 0 if it has none."""
    heaps: Bool[Array, " m"]
    """The values that are too frequent to be duplicates of one row."""
    outsized: Bool[Array, " m"]
    """Those of the heaps that have far more rows than the other values."""
    row_fraction: Float[Array, ""]
    """The fraction of a typical row, which is the inverse of Kish's effective size."""

    @property
    def on_bound(self) -> Bool[Array, " m"]:
        return (self.keys == 0) | (self.keys == top_key(self.fractions.dtype))

    def scattered(self) -> Bool[Array, ""]:
        """Return whether many repeated values lie as a continuous sample's do.

        Two thirds of such values are not `even`, where rounding leaves few that are not. A few
        prices may lie so too.
        """
        repeated = (self.counts > 1) & ~self.heaps
        terms = repeated, repeated & ~self.even, jnp.where(repeated, self.fractions, 0)
        number, uneven, fraction = jnp.stack([x.astype(self.fractions.dtype) for x in terms]).sum(
            axis=-1
        )
        return (2 * uneven > number) & (number >= _FEWEST_SCATTERED) & (fraction > 0.5)

    def repeats(self) -> Int[Array, ""]:
        """Return the largest number that divides every value's count."""
        divisors = np.arange(1, _MOST_REPEATS + 1, dtype=np.int32)
        remainders = jax.lax.rem(self.counts[None], divisors[:, None]).max(axis=-1)
        return jnp.where((remainders == 0) & (self.counts[3:4] > 0).any(), divisors, 1).max()

    def design_effect(
        self, repeats: Int[Array, ""], independent: Array | float
    ) -> Float[Array, ""]:
        """Return how often a typical row outside the heaps occurs, if all occur `repeats` times.

        A run may have the fraction of its neighbours by rounding, or the one that it would have if
        the axes were `independent`. Rounding explains none of a few rows that are not `even`.
        """
        rounded = (self.even | (self.counts > MOST_SHARED * repeats)) & (self.beside > 0)
        explained = jnp.maximum(jnp.where(rounded, self.beside, 0), independent)
        # Half of the noise is upwards, and the neighbours' own noise adds half as much again.
        surplus = jnp.maximum(self.fractions - explained, 0) ** 2
        terms = [jnp.where(rounded, surplus * (2 / 1.5), surplus), self.fractions]
        terms.append(jnp.where(rounded, self.fractions**2, 0))
        found, fraction, by_chance = jnp.where(self.heaps, 0, jnp.stack(terms)).sum(axis=-1)
        times = repeats.astype(fraction.dtype)
        count = safe_divide(found, fraction * self.row_fraction * times)
        # Chance alone gives 1, with a standard error of about three times the root of its pairs.
        clear = (count - 1) * fraction > 6 * jnp.sqrt(by_chance)
        return times * jnp.where(clear, coarsely_rounded(count), 1)


def look_up(table: Int[Array, " m"], columns: Sequence[Array], keys: Array) -> list[Array]:
    """Return each column's entry for the runs with these keys, or 0 where `table` has none."""
    run = search(lambda k, table, keys: take(table, k) <= keys, table, keys, len(table))
    return [jnp.where(take(table, run) == keys, take(column, run), 0) for column in columns]


def coarsely_rounded(x: Array) -> Array:
    """Return the number to within a tenth, so that small changes of the weights leave it alone."""
    return power_of_two(x**2 * x**2) ** 0.25


def _rows_of_its_like(
    run: Array, counts: Array, next_rows: Int[Array, "2 m"], last: Int[Array, ""]
) -> Int[Array, "2 m"]:
    """Return a row of each run's neighbours below and above.

    A value looks past far rarer ones, such as half marks among whole ones, by a stride that cannot
    leap one of its like. If it finds none there, it keeps the `next_rows`.
    """
    stride = quotient(counts, FAR_MORE)
    further = next_rows + np.array([[-1], [1]], np.int32) * stride
    alike = (take(counts, take(run, further)) > stride) & (further >= 0) & (further <= last)
    return jnp.minimum(jnp.where(alike, further, next_rows), last)


def of_sorted(
    keys: Int[Array, " m"], weights: Float[Array, " m"], groups: Int[Array, " m"] | None = None
) -> tuple[Runs, Int[Array, " m"]]:
    """Return the runs of sorted rows, and the run of each row. Rows of no weight come last.

    Rows of different `groups` are neither equal nor neighbours.
    """
    previous, present = jnp.arange(len(keys), dtype=jnp.int32) - 1, weights > 0
    changes = keys != take(keys, previous)
    if groups is not None:
        changes |= groups != take(groups, previous)
    run = running(jnp.add, changes.astype(jnp.int32))
    weights = safe_divide(weights, weights.sum())
    counts, fractions = scatter(len(keys), run, [present.astype(weights.dtype), weights])
    counts = counts.astype(jnp.int32)
    ends = running(jnp.add, counts)
    starts, total, exists = ends - counts, ends[-1], counts > 0
    values = jnp.where(exists, take(keys, starts), jnp.iinfo(keys.dtype).max)

    rows = _rows_of_its_like(run, counts, jnp.stack([starts - 1, ends]), total - 1)
    if groups is not None:
        exists &= take(groups, rows) == take(groups, starts)
    gaps = jnp.where(
        exists, jnp.abs(difference(from_key(take(keys, rows)), from_key(values[None]))), 0
    )
    exists = gaps > 0

    # A value on a bound was rounded from half an interval.
    whole = jnp.where((values == 0) | (values == top_key(weights.dtype)), 2 * fractions, fractions)
    beside = jnp.where(exists, take(whole, take(run, rows)), 0).sum(axis=0)
    beside = jnp.where(exists.all(axis=0), beside / 2, beside)
    # A gap of just two steps beside one of one step must not hang on its last digit.
    even = gaps.max(axis=0) < 1.01 * _MOST_LOPSIDED * gaps.min(axis=0)
    gaps = jnp.where(exists, gaps, gaps[::-1])
    sides = jnp.where(counts > 1, jnp.minimum(gaps, _MOST_LOPSIDED * gaps[::-1]) / 2, 0)
    large = (counts > MOST_SHARED) & (fractions > LARGEST_GROUP)
    outsized = counts * take(run, total - 1) > FAR_MORE * (total - counts)
    heaps, row_fraction = large | outsized, (weights**2).sum()
    runs = Runs(values, counts, fractions, sides, even, beside, heaps, outsized, row_fraction)
    return runs, run
