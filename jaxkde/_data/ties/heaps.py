"""Values that have far more rows than their neighbours, and heaps on round numbers among them.

If such values are evenly spaced, some of the rows were rounded more coarsely than the others. So a
heap's surplus over its neighbours stands for the interval halfway to the next heaps.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxkde._backend.accumulate import largest, running, take
from jaxkde._data.ties.keys import from_key
from jaxkde._data.ties.runs import Runs
from jaxkde._numerics.unit import difference, safe_divide

# A heap has twice the rows of its neighbours, and more than they have by so many standard errors.
ERRORS = 4
# With this many times their rows, half as many errors will do.
RATIO = 4
# Chance may make a lesser one, so a heap has this part of the surplus of the third largest.
_ALIKE = 1 / 5
# Round numbers are evenly spaced, to within this factor even after a conversion of units.
_MOST_UNEVEN = 1.25
# Three or four codes might be so by chance, and so must be within this.
_MOST_UNEVEN_OF_FEW = 1.05
# Of the values of a continuous sample, a ninth lie midway between their neighbours. Of rounded
# ones, most do.
_MIDWAY_IF_ROUNDED = 1 / 3
# Or they are few, as prices are, and most of their gaps are whole multiples of half the least: up
# to so many, and to within this. Many that lie so are a chain that was written with few digits.
_FEW_VALUES, _MOST_STEPS, _OFF_STEP = 32, 25, 0.04
_BESIDE = np.array([[-1, -2, -3], [1, 2, 3]], np.int32)[..., None]


class Standing(NamedTuple):
    """How each of an axis' distinct values stands beside its neighbours."""

    rows: Float[Array, " m"]
    """The median rows of three neighbours, on the side that has more."""
    fraction: Float[Array, " m"]
    """The same for their fractions of the weight."""
    errors: Float[Array, " m"]
    """Its own rows beyond those, in standard errors. It is 0 on top of a smooth slope."""

    @classmethod
    def of(cls, runs: Runs, distinct: Int[Array, ""]) -> "Standing":
        x = jnp.stack([runs.counts.astype(runs.fractions.dtype), runs.fractions])
        places = jnp.arange(x.shape[-1], dtype=jnp.int32) + _BESIDE
        exists = (places[:, 0] >= 0) & (places[:, 0] < distinct)
        around = x.at[:, jnp.clip(places, 0, distinct - 1)].get(mode="promise_in_bounds")
        a, b, c = jnp.moveaxis(around, 2, 0)
        medians = jnp.clip(c, jnp.minimum(a, b), jnp.maximum(a, b))
        rows, fraction = jnp.where(exists, medians, 0).max(axis=1)
        # However coarsely it was rounded, a bell rises ever more slowly, and an exponential by one
        # factor. At an end, a second trend leaves out the next value, which may be a code too.
        a, b, c = jnp.where((places >= 0) & (places < distinct), around[0], 0).swapaxes(0, 1)
        trend, further = a * a / (b + 1), (b + 1) ** 3 / (c + 1) ** 2
        trend = jnp.where(exists.all(axis=0), trend, 2 * jnp.minimum(trend, RATIO * further))
        is_smooth = (~exists | (x[0] < trend)).all(axis=0)
        # Where chance repeats values, the median of so few is often one short.
        usual = rows + jnp.minimum(3 * (x[0] > 1).sum(dtype=x.dtype) / distinct.astype(x.dtype), 1)
        return cls(rows, fraction, jnp.where(is_smooth, 0, (x[0] - usual) / jnp.sqrt(usual + 1)))


class Heaps(NamedTuple):
    """The heaps on round numbers among an axis' distinct values."""

    surplus: Float[Array, " m"]
    """The part of each value's weight that was rounded coarsely, or 0."""
    sides: Float[Array, "2 m"]
    """How far the interval of that part reaches down and up."""
    beside: Float[Array, " m"]
    """The fraction of the weight on the heavier of the next heaps, or 0 if the axis has none."""
    is_rounded: Bool[Array, ""]
    """Whether the repeated values lie as rounding leaves them, and not as a chain's states do."""


def _among(chosen: Bool[Array, " m"], runs: Runs) -> tuple[Array, Array, Bool[Array, " m"]]:
    """Return each value's `chosen` neighbours, the gaps to them or 0, and whether it is midway."""
    count, index = len(chosen), jnp.arange(len(chosen), dtype=jnp.int32)
    marks = jnp.stack([jnp.where(chosen, -index, 1), jnp.where(chosen, index, count)[::-1]])
    nearest = jax.vmap(lambda x: running(jnp.minimum, x))(marks)
    below, above = jnp.pad(nearest[:, :-1], [(0, 0), (1, 0)], constant_values=count)
    places = jnp.stack([-below, above[::-1]])
    gaps = jnp.abs(difference(from_key(take(runs.keys, places)), from_key(runs.keys[None])))
    gaps = jnp.where((places >= 0) & (places < count) & (runs.counts > 0), gaps, 0)
    return places, gaps, chosen & (gaps.max(axis=0) < _MOST_UNEVEN * gaps.min(axis=0))


def _is_rounded(repeated: Bool[Array, " m"], gaps: Float[Array, " m"], midway: Array) -> Array:
    """Return whether the `repeated` values lie `midway` between others, or on a lattice."""
    steps = 2 * gaps / jnp.where(repeated & (gaps > 0), gaps, 1).min()
    on_steps = (steps > 0) & (steps < _MOST_STEPS) & (jnp.abs(steps - jnp.round(steps)) < _OFF_STEP)
    count, even, whole = (jnp.stack([repeated, midway, on_steps]) & repeated).sum(
        axis=-1, dtype=gaps.dtype
    )
    return (even > _MIDWAY_IF_ROUNDED * count) | ((whole > count / 2 + 1) & (count < _FEW_VALUES))


def find(runs: Runs, standing: Standing) -> Heaps:
    """Return the heaps on round numbers."""
    counts, (rows, level, errors) = runs.counts.astype(runs.fractions.dtype), standing
    heaps = (counts >= 2 * rows) & (errors > jnp.where(counts >= RATIO * rows, ERRORS / 2, ERRORS))
    surpluses, _ = largest(jnp.where(heaps, counts - rows, 0), min(3, len(counts)))
    heaps &= counts - rows >= _ALIKE * surpluses[-1]
    (places, _), (gaps, steps), (midway, even) = jax.vmap(_among, (0, None))(
        jnp.stack([heaps, counts > 0]), runs
    )
    exactly = gaps.max(axis=0) < _MOST_UNEVEN_OF_FEW * gaps.min(axis=0)
    midway &= exactly | (midway.sum() > 2)
    count, number, inside = jnp.stack([midway, heaps, heaps & ~runs.on_bound]).sum(axis=-1)
    # Most of those that could must lie midway. Point masses at 0, 1/2 and 1 are no round numbers.
    midway &= (2 * count > number - 2) & (inside > 2)
    # One at the end of a row of heaps reaches as far out as in.
    follows = take(midway, places) & (gaps > 0)
    gaps_of_heaps = jnp.where(follows | midway, gaps, gaps[::-1])
    surplus = jnp.where(
        heaps & (midway | follows.any(axis=0)), 1 - safe_divide(level, runs.fractions), 0
    )
    beside = jnp.where((gaps > 0) & midway.any(), take(runs.fractions, places), 0).max(axis=0)
    return Heaps(
        surplus.clip(min=0), gaps_of_heaps / 2, beside, _is_rounded(counts > 1, steps[1], even)
    )
