"""Where the rows of an axis end: abruptly at an edge that is no bound, or in a few strays.

Both work on the rows' fractions at a margin's nodes, whose places are the link's `scores`.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxkde._backend.accumulate import running
from jaxkde._numerics.tensor import inner

MOST_STRAYS = 5
"""The most rows that a mixture takes for strays."""
# Fewer rows than one in so many can be strays.
_ROWS_OF_A_STRAY = 50
# An edge is judged by so many rows, within these fractions of them all.
_EDGE_ROWS, _FEWEST, _MOST = 200, 0.1, 0.4
# The mean distance from the last row of the outermost quarter of those, over that of them all. It
# is 0.25 for a level density, 0.5 for one that falls evenly to 0, and over 0.5 for a normal tail.
_LEVEL, _FALLING = 0.34, 0.42
# Fewer than about so many rows show no edge.
_LEAST_ROWS = 150
# A bound that is within about so many of the rows' spacings is the edge itself.
_CLEAR = 8
_LEAST_WINDOW = 1e-30


def _ramp(x: Array, start: float, end: float) -> Array:
    part = jnp.clip((x - start) / (end - start), 0, 1)
    return part * part * (3 - 2 * part)


def _from_each_end(counts: Array, scores: Array) -> tuple[Array, Array]:
    return jnp.stack([counts, counts[::-1]]), jnp.stack([scores, -scores[::-1]])


def without_strays(counts: Float[Array, " nodes"], scores: Array, size: Array) -> Array:
    """Return the counts without any few rows that lie further from the others than those spread."""
    own, places = jax.lax.stop_gradient(_from_each_end(counts, scores))
    before = jax.vmap(lambda x: running(jnp.add, x))(own) - own
    outer = (own > 0) & (before * size <= jnp.minimum(MOST_STRAYS + 0.5, size / _ROWS_OF_A_STRAY))
    reached = jax.lax.cummax(jnp.where(outer, places, -jnp.inf), axis=1)
    gaps = places - jnp.pad(reached[:, :-1], [(0, 0), (1, 0)], constant_values=-np.inf)
    after_gap = outer & (before > 0) & (gaps > -reached[::-1, -1:] - places)
    low, high = jnp.where(after_gap, places, -jnp.inf).max(axis=1)
    counts = jnp.where((scores >= low) & (-scores >= high), counts, 0)
    return counts / counts.sum()


def _side(counts: Array, scores: Array, last: Array, size: Array) -> Float[Array, " nodes"]:
    """Return `window` for the lower end."""
    fraction = jnp.clip(_EDGE_ROWS / size, _FEWEST, _MOST)
    cumulative = jnp.pad(running(jnp.add, counts), (1, 0))
    near, far = (
        inner(jnp.diff(jnp.minimum(cumulative, x)), scores - last) / x
        for x in (fraction / 4, fraction)
    )
    far = jnp.maximum(far, 1e-6)
    spacing = 2 * far / (fraction * size)
    strength = _ramp(near / far, _FALLING, _LEVEL) * _ramp(size, _LEAST_ROWS, 2 * _LEAST_ROWS)
    strength *= _ramp(jnp.minimum(last - scores[0], far * 1e3) / spacing, _CLEAR, 2 * _CLEAR)

    # The mean of `min(1, exp(rate * offset))` over the stretch that each node stands for.
    sides = jnp.pad((scores[1:] + scores[:-1]) / 2, 1, mode="edge") - last
    rate, lengths = strength / spacing, jnp.maximum(jnp.diff(sides), 1e-12)
    outside = jnp.clip(-sides[:-1], 0, lengths)
    fall = jnp.maximum(rate * outside, 1e-6)
    mean = jnp.exp(rate * jnp.minimum(sides[1:], 0)) * -jnp.expm1(-fall) / fall
    return outside / lengths * mean + (1 - outside / lengths)


def window(
    counts: Float[Array, " nodes"], scores: Array, extremes: Float[Array, "2"], size: Array
) -> Float[Array, " nodes"]:
    """Return a factor of the density, which falls from 1 beyond the `extremes` if rows stop there.

    A smooth density would overshoot at such an edge. The factor leaves one row's mass beyond it.
    """
    ends = extremes * np.array([1, -1], extremes.dtype)
    lower, upper = jax.vmap(_side, (0, 0, 0, None))(*_from_each_end(counts, scores), ends, size)
    return lower * upper[::-1] + _LEAST_WINDOW
