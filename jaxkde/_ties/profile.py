"""What sorting tells of the values of one axis: their ties, their lattice and their extent."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int

from jaxkde._jax.accumulate import take
from jaxkde._math.unit import Unit, arc, difference, safe_log

# Few enough that a grid laid through them does not follow the sample's noise.
_QUANTILES = 33
_MOST_COPIES = 32


class Profile(NamedTuple):
    """The values of one axis; or of each axis, stacked."""

    rows: Array
    distinct: Array
    on_bound: Array
    step: Array
    """The lower quartile of the gaps between distinct values."""
    lattice: Array
    """Whether tied values lie on a lattice of that step."""
    extent: Array
    """The length that the values occupy, in the units of `arc`, leaving out wide gaps."""
    pile: Array
    """The `key` of a value far more frequent than the others, or -1."""
    pile_is_extreme: Array
    copies: Array
    """How often the value of a typical row occurs."""
    repeats: Array
    """The largest number that divides every value's count."""
    dispersion: Array
    """The variance of a value's count over its mean: 1, unless copies or heaps clearly raise it."""
    steep: Array
    """Whether the density seems to rise to a bound at least as fast as distance**-0.4."""
    middle: Unit
    """The 45th, 50th and 55th percentiles."""
    quantiles: Unit
    """Evenly spaced ones, from the least value to the greatest."""
    isolation: Array
    """For each distinct value, the `arc` to the nearest other. Filled up with zeros."""


def _bits(x: Array) -> Array:
    """Integers in the order of floats that are not negative. They sort four times as fast."""
    return jax.lax.bitcast_convert_type(jnp.abs(x), f"int{8 * x.dtype.itemsize}")


def _pivot(dtype: Any) -> Any:
    return 2 * np.array(0.75, dtype).view(f"int{8 * dtype.itemsize}")


def key(at: Unit) -> Int[Array, "..."]:
    """Integers that rise with the points, and keep the digits of both ends."""
    at = jax.lax.stop_gradient(at)
    return jnp.where(at.u <= at.v, _bits(at.u), _pivot(at.u.dtype) - _bits(at.v))


def from_key(keys: Array) -> Unit:
    dtype = np.dtype(f"float{8 * keys.dtype.itemsize}")
    upper = keys > _pivot(dtype) // 2
    near = jax.lax.bitcast_convert_type(jnp.where(upper, _pivot(dtype) - keys, keys), dtype)
    return Unit(near, 1 - near).mirror_where(upper)


def _sort(x: Array) -> Array:
    return jax.lax.sort(x, is_stable=False)


def _to_front(chosen: Bool[Array, " m"], filler: Array) -> Int[Array, " m"]:
    """The indices of the chosen, and then `filler`."""
    return _sort(jnp.where(chosen, jnp.arange(len(chosen), dtype=filler.dtype), filler))


class _Spacing(NamedTuple):
    step: Array
    regular: Array
    median_arc: Array
    dispersion: Array
    noise: Array
    """The relative standard error of `dispersion`."""
    isolation: Array


def _spacing(
    keys: Int[Array, " m"], counts: Array, number: Array, pile: Array, dominant: Array
) -> _Spacing:
    """Of the first `number` keys, which are distinct and in order."""
    index = jnp.arange(len(keys), dtype=number.dtype)
    value, following = from_key(keys), from_key(take(keys, index + 1))
    spans = index < number - 1
    gaps = jnp.where(spans, difference(following, value), 2)
    arcs = jnp.where(spans, arc(following, value), 2)
    ordered = jax.lax.bitcast_convert_type(_sort(_bits(jnp.stack([gaps, arcs]))), gaps.dtype)
    step = take(ordered[0], jnp.maximum(number - 2, 0) // 4)
    multiples = gaps / step
    short = spans & (multiples < 4.5)
    slack = 0.05 + 4 * jnp.finfo(step.dtype).eps * jnp.minimum(*following) / step
    fitting = short & (jnp.abs(multiples - jnp.round(multiples)) < slack) & (multiples > 0.5)
    regular = fitting.sum() >= jnp.maximum(0.9 * short.sum(), 1)

    # Second differences of the counts along the lattice, its empty places included, see their
    # noise and not their slope. The ends are left out, where a bound or a pile breaks the curve.
    # So is a pile that is a point mass: one off any lattice, or one that holds most rows.
    counts = jnp.where((keys == pile) & (dominant | ~regular), take(counts, index - 1), counts)
    steps = jnp.where(regular, jnp.round(multiples), 3)
    before, after = take(counts, index - 1), take(counts, index + 1)
    beside = jnp.where(take(steps, index - 1) == 1, before, 0) + jnp.where(steps == 1, after, 0)
    empty = jnp.where(steps == 2, (counts + after) ** 2, counts**2 + after**2)
    bends = (beside - 2 * counts) ** 2 + jnp.where(steps == 1, 0, empty)
    inner = (index >= 2) & (index < number - 2)
    slopes = jnp.where(steps == 1, (after - counts) ** 2, counts**2 + after**2)
    terms = jnp.stack([bends, slopes, counts, counts**2])
    bends, slopes, total, squares = jnp.where(inner, terms, 0).sum(axis=-1)
    total = jnp.maximum(total, 1)
    nearest = jnp.minimum(arcs, jnp.where(index > 0, take(arcs, index - 1), 2))
    return _Spacing(
        step=step,
        regular=regular,
        median_arc=take(ordered[1], (number - 1) // 2),
        # Noise bends three times as much as it slopes. A smooth curve over few values bends less.
        dispersion=jnp.where(bends > 1.5 * slopes, bends / (6 * total), 0),
        noise=2 * jnp.sqrt(squares) / total,
        isolation=jnp.where(index < number, nearest, 0),
    )


def _is_steep(keys: Int[Array, " m"], rows: Array, on_bounds: Int[Array, " 2"]) -> Array:
    """Hill's estimate of the power at each bound, from the distances of the nearest rows."""
    start, rank = on_bounds[:, None], jnp.arange(2 * int(len(keys) ** 0.5) + 1, dtype=rows.dtype)
    used = jnp.minimum(2 * jnp.sqrt(rows).astype(rows.dtype), rows - 1 - start)
    index, lower = start + jnp.minimum(rank, used), np.array([[True], [False]])
    at = from_key(take(keys, jnp.where(lower, index, rows - 1 - index)))
    logs = safe_log(jnp.where(lower, at.u, at.v))
    return ((0.6 * (logs[:, -1:] - logs).sum(axis=-1) > used[:, 0]) & (used[:, 0] >= 10)).any()


def profile(at: Unit, present: Bool[Array, " m"]) -> Profile:
    """Of the values within the frame. A warped fit has a few beyond it, on an open side."""
    dtype, index = at.u.dtype, jnp.arange(len(present), dtype=jnp.int32)
    top_key = _pivot(dtype)
    keys = _sort(jnp.where(present & (at.u >= 0) & (at.v >= 0), key(at), top_key + 1))
    real = keys <= top_key
    first = real & ((index == 0) | (keys != take(keys, index - 1)))
    kinds = jnp.stack([real, first, keys == 0, keys == top_key])
    rows, distinct, *on_bounds = kinds.sum(axis=-1, dtype=jnp.int32)
    starts = _to_front(first, rows)
    counts = jnp.where(index < distinct - 1, take(starts, index + 1), rows) - starts
    top = jax.lax.argmax(counts, 0, jnp.int32)
    most = take(counts, top)
    usual = (rows - most).astype(dtype) / jnp.maximum(distinct - 1, 1).astype(dtype)
    piled = (most > 8 * usual) & (most > 0.02 * rows) & (distinct > 1)

    # Marks and ages heap on whole numbers, with a few finer values that hide the lattice.
    is_heap = counts > jnp.maximum(usual, 4)
    heaps, squares = jnp.stack([is_heap, counts**2]).sum(axis=-1, dtype=jnp.int32)
    chosen = jnp.where(np.array([[True], [False]]), index, _to_front(is_heap, distinct))
    pile = jnp.where(piled, take(keys, take(starts, top)), -1)
    values, sizes = take(keys, take(starts, chosen)), take(counts, chosen).astype(dtype)
    spacings = jax.vmap(_spacing, (0, 0, 0, None, None))
    both = spacings(values, sizes, jnp.stack([distinct, heaps]), pile, 2 * most > rows)
    heaped = both.regular[1] & (heaps > 4) & ~both.regular[0]
    spacing = jax.tree.map(lambda x: jnp.where(heaped, x[1], x[0]), both)

    divisors = np.arange(1, _MOST_COPIES + 1, dtype=np.int32)
    remainders = jax.lax.rem(counts[None], divisors[:, None]).max(axis=-1)
    repeats = jnp.where((remainders == 0) & (distinct > 3), divisors, 1).max()
    clear = spacing.dispersion > repeats * (1 + 4 * spacing.noise)
    levels = np.arange(_QUANTILES, dtype=np.int32)
    return Profile(
        rows=rows,
        distinct=distinct,
        on_bound=on_bounds[0] + on_bounds[1] > 0,
        step=spacing.step,
        lattice=spacing.regular & (distinct < rows),
        # The median of exponential gaps is log 2 of their mean.
        extent=jnp.minimum(both.median_arc[0] * distinct / 0.693, jnp.pi),
        pile=pile,
        pile_is_extreme=(top == 0) | (top == distinct - 1),
        copies=squares.astype(dtype) / jnp.maximum(rows, 1).astype(dtype),
        repeats=repeats,
        dispersion=jnp.where(clear, spacing.dispersion, 1),
        steep=_is_steep(keys, rows, jnp.stack(on_bounds)),
        middle=from_key(take(keys, rows * np.array([9, 10, 11], np.int32) // 20)),
        quantiles=from_key(take(keys, (rows - 1) * levels // (_QUANTILES - 1))),
        isolation=both.isolation[0],
    )
