"""Thinning weighted rows to a budget, so that every smooth sum over them keeps its value.

The rows are ordered by the cells of a grid through each axis' quantiles, and picked systematically
along that order (Madow, 1949). Each pick's weight is divided by its probability (Horvitz and
Thompson, 1952). So every sum is unbiased, and each small region keeps its weight to within a row,
which is far closer than a random sample comes.

One function serves NumPy and JAX. Rows on the host stay there, with all their digits.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxkde._backend.blocks import filled
from jaxkde._backend.compiling import compiled
from jaxkde._data import padding
from jaxkde._data.numbers import Numeric

# This part of the budget goes evenly to each halving of the tails, and as much evenly to the values
# of a column that has few. Both would otherwise be left with a few rows of great weight.
_EMPHASIS = 0.1
# Probabilities are whole multiples of 2**-24, so that their running sum is exact on any device.
_BITS = 24
# NumPy sorts keys of 16 bits by radix, several times as fast as longer ones.
_MOST_CELLS = 2**16 - 1
# Each pass hands the budget that the certain rows cannot use to the others.
_PASSES = 3
# The budget that is left unspent, for the rounding of the probabilities and of their sum.
_SLACK = 0.002


def _library(x: Any) -> Any:
    return jnp if isinstance(x, jax.Array) else np


def _put(order: Any, values: Any) -> Any:
    """Return the values, which are in this order, in the rows' own."""
    if isinstance(values, jax.Array):
        return jnp.zeros_like(values).at[order].set(values, unique_indices=True)
    result = np.empty_like(values)
    result[order] = values
    return result


def _run_sums(run: Any, weights: Any) -> Any:
    if isinstance(run, jax.Array):
        return jax.ops.segment_sum(weights, run, len(run), indices_are_sorted=True)
    return np.bincount(run, weights)


def _of_axis(values: Any, weights: Any, most_values: int) -> tuple[Any, Any, Any]:
    """Return the rows' order on one axis, and in that order each one's cdf and emphasis.

    The weights add up to 1. An emphasis is infinite for a row that must be kept: the extremes, one
    of each value if there are few, and one that is no whole number.
    """
    xp = _library(values)
    order = xp.argsort(values)
    values, weights = values[order], weights[order]
    starts = xp.concatenate([xp.ones(1, bool), values[1:] != values[:-1]])
    run = xp.cumsum(starts) - 1
    masses, count = _run_sums(run, weights), run[-1] + 1
    below, above = xp.cumsum(masses), xp.cumsum(masses[::-1])[::-1]
    least = 1e-3 / len(values)
    tails = 1 / (xp.maximum(xp.minimum(below, above), least) * float(2 * np.log(len(values))))
    is_few = count <= most_values
    emphasis = (tails + is_few / (count * xp.maximum(masses, least)))[run]
    is_broken = values != xp.round(values)
    kept = starts & (is_few | (run == 0) | (run == count - 1))
    kept |= is_broken & (xp.arange(len(values)) == xp.argmax(is_broken))
    return order, (below - masses / 2)[run], xp.where(kept, xp.inf, emphasis)


def _probabilities(sizes: Any, budget: float) -> Any:
    """Return probabilities in proportion to the `sizes`, up to 1, that add up to under `budget`."""
    xp, certain = _library(sizes), sizes == np.inf
    for _ in range(_PASSES):
        rest = xp.maximum(xp.where(certain, 0, sizes).sum(), 1e-30)
        probabilities = sizes * (xp.maximum(budget - certain.sum(), 1) / rest)
        certain |= probabilities >= 1
    return xp.where(certain, 1, probabilities)


def _picks(values: Any, weights: Any, start: Any, budget: int) -> tuple[Any, Any, Any]:
    """Return the rows' order, which are picked in that order, and with what probability."""
    xp, (dimension, rows) = _library(values), values.shape
    fractions, most_values = weights / weights.sum(), budget // (4 * dimension)
    side = max(int(min(budget ** (1 / dimension), _MOST_CELLS ** (1 / max(dimension - 1, 1)))), 2)
    cell, emphasis = xp.zeros(rows, np.uint16), xp.zeros_like(fractions)
    for axis in range(dimension):
        order, cdf, own = _of_axis(values[axis], fractions, most_values)
        emphasis += _put(order, own.astype(emphasis.dtype))
        if axis < dimension - 1 and side ** (axis + 1) <= _MOST_CELLS:
            cell = cell * side + _put(order, xp.minimum(cdf * side, side - 1).astype(np.uint16))
    # Within a cell of the other axes, the rows stay in the order of the last.
    order = order[xp.argsort(cell[order], stable=True)] if dimension > 1 else order
    sizes = xp.maximum(fractions, 1e-30) * (1 + emphasis * (_EMPHASIS / dimension))
    sizes = xp.where(weights > 0, sizes, 0)[order]
    spent = (1 - _SLACK) * budget - 1 - rows / 2**_BITS
    steps = (_probabilities(sizes, spent) * 2**_BITS).astype(np.uint32)
    steps = xp.where(sizes > 0, xp.maximum(steps, 1), 0).astype(np.uint32)
    # The running sum overflows, but its last bits are all that matter.
    picked = (xp.cumsum(steps, dtype=np.uint32) + start) % 2**_BITS < steps
    return order, picked, steps / 2**_BITS


class Weighted(NamedTuple):
    """Weighted rows, on the host or on a device."""

    values: Numeric
    """`(d, n)`."""
    weights: Numeric
    kept: Numeric
    """The probability that each had of coming this far, by which its weight has been divided."""


def _picked(rows: Weighted, index: Any, probabilities: Any) -> Weighted:
    weights, kept = rows.weights[index] / probabilities, rows.kept[index] * probabilities
    return Weighted(rows.values[:, index], weights, kept.astype(rows.kept.dtype))


@partial(compiled, static="budget")
def _thin_on_device(rows: Any, start: Any, budget: int) -> Weighted:
    # A row of no weight takes the place of one that has some, and sorts after it.
    present = jnp.argsort(rows.weights == 0, stable=True)
    weights = rows.weights[present]
    present = jnp.where(weights > 0, present, present[0])
    order, picked, probabilities = _picks(rows.values[:, present], weights, start, budget)
    (places,) = jnp.nonzero(picked, size=budget, fill_value=jnp.argmax(picked))
    rows = _picked(rows, present[order[places]], probabilities[places].astype(weights.dtype))
    return rows._replace(weights=jnp.where(jnp.arange(budget) < picked.sum(), rows.weights, 0))


def thin(rows: Weighted, budget: int, seed: int) -> Weighted:
    """Return at most `budget` of the rows, with their new weights.

    On a device they are just so many, the last of which may have no weight.
    """
    start = np.random.default_rng(seed).integers(2**_BITS, dtype=np.uint32)
    if isinstance(rows.values, jax.Array):
        length = padding.bucket(len(rows.weights))
        padded = jax.tree.map(lambda x: filled(x, length, "constant"), rows)
        return _thin_on_device(padded, start, budget)
    order, picked, probabilities = _picks(rows.values, rows.weights, start, budget)
    return _picked(rows, order[picked], probabilities[picked])
