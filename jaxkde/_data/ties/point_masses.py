"""The one rule for a point mass: a value with far more rows than anything else explains.

Rounding explains as many rows as the neighbours have. Heaps on round numbers explain one another.
A chain or a bootstrap explains the longest of a geometric distribution of runs.
"""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxkde._backend.accumulate import largest, take
from jaxkde._data.ties.heaps import ERRORS, RATIO, Heaps, Standing
from jaxkde._data.ties.runs import Runs
from jaxkde._numerics.gaps import SLOTS
from jaxkde._numerics.unit import safe_log

LEAST_FRACTION = 0.01
"""Of the weight. Smoothing a lighter value moves the cdf by less than 0.005."""
MOST_WEIGHT = 1 - 1e-5
"""Of all an axis' point masses. What they leave must be told from none in float32."""
# A chain's longest run is taken for a point mass once in e to this many chains.
_LOG_ODDS = 6.0
# A real chain sticks longer in some places than in others. So its point mass must also have so many
# times the rows of the longest run that no slot would be left for.
_STICKIER = 3


def _longest_run(counts: Float[Array, " m"], distinct: Array) -> Array:
    """Return the most rows that a value may have as one state of a chain."""
    size = distinct.astype(counts.dtype)
    # Twice the geometric mean's excess is a little over the mean's, and no point mass moves it far.
    mean = 2 * jnp.exp(safe_log(counts).sum() / size) - 1
    longest = (jnp.log(size) + _LOG_ODDS) / -jnp.log1p(-1 / jnp.maximum(mean, 1.001))
    return jnp.maximum(longest, _STICKIER * largest(counts, min(SLOTS + 1, len(counts)))[0][-1])


def find(
    runs: Runs, distinct: Int[Array, ""], standing: Standing, heaps: Heaps
) -> Bool[Array, " m"]:
    """Return which of an axis' distinct values are point masses, with no limit to their number."""
    counts, fractions = runs.counts.astype(runs.fractions.dtype), runs.fractions
    stands_out = fractions >= RATIO * jnp.maximum(standing.fraction, heaps.beside)
    # A row with a large weight has no rows to show for it.
    stands_out &= (counts >= 2 * standing.rows) & (standing.errors > ERRORS)
    stands_out &= heaps.is_rounded | (counts > _longest_run(counts, distinct))
    # On a bound, even a light one would bend the density beside it.
    return stands_out & (runs.on_bound | (fractions >= LEAST_FRACTION))


def heaviest(found: Bool[Array, " m"], runs: Runs) -> tuple[Int[Array, " slots"], Array]:
    """Return the runs that fill the slots, and their fractions of the weight, or 0 if unused.

    None is used unless two rows are left for the continuous part.
    """
    fractions = jnp.pad(jnp.where(found, runs.fractions, 0), (0, max(SLOTS - len(found), 0)))
    fractions, index = largest(fractions, SLOTS)
    left = runs.counts.sum() - jnp.where(fractions > 0, take(runs.counts, index), 0).sum()
    return index, jnp.where((left > 1) & (fractions.sum() < MOST_WEIGHT), fractions, 0)
