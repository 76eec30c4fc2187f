"""Local polynomial interpolation in tables of any dimension."""

import itertools
import operator
from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array


class Stencil(NamedTuple):
    """For each point, the first node that it reads on one axis and the weights from there on."""

    start: Array
    weights: Sequence[Array]


def lagrange_weights(offsets: Sequence[Array]) -> list[Array]:
    """Return Lagrange's interpolation weights, given the distance from each node to the point."""
    # Scaled to the stencil, so that the products neither underflow nor overflow. The nodes
    # are constants, so what depends on them alone has no gradient.
    scale = jax.lax.stop_gradient(1 / (offsets[0] - offsets[-1]))
    offsets = [offset * scale for offset in offsets]

    def weight(own: Array, others: list[Array]) -> Array:
        spans = jax.lax.stop_gradient(reduce(operator.mul, [other - own for other in others]))
        return reduce(operator.mul, others) / spans

    return [weight(own, offsets[:i] + offsets[i + 1 :]) for i, own in enumerate(offsets)]


def even_cubic_matrix(positions: np.ndarray, size: int) -> np.ndarray:
    """Return the matrix of cubic interpolation from `size` even nodes to fractional indices."""
    start = np.clip(positions.astype(int) - 1, 0, size - 4)
    x, matrix = positions - start, np.zeros((len(positions), size))
    a, b, c = x - 1, x - 2, x - 3
    for k, weights in enumerate([a * b * c / -6, x * b * c / 2, x * a * c / -2, x * a * b / 6]):
        matrix[np.arange(len(positions)), start + k] = weights
    return matrix


def _blend(values: Sequence[Array], weights: Sequence[Array]) -> Array:
    # Differences from the first value: a flat stretch of the table stays exactly flat.
    steps = (w * (value - values[0]) for value, w in zip(values[1:], weights[1:], strict=True))
    return values[0] + sum(steps)


def at_points(table: Array, stencils: Sequence[Stencil]) -> Array:
    """Interpolate at scattered points, with one stencil per axis."""
    flat = table.ravel()

    def descend(axis: int, index: Array | int) -> Array:
        if axis == table.ndim:
            return flat.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)
        start, weights = stencils[axis]
        first = index * table.shape[axis] + start
        return _blend([descend(axis + 1, first + k) for k in range(len(weights))], weights)

    return descend(0, 0)


def on_grid(table: Array, stencils: Sequence[Stencil]) -> Array:
    """Interpolate on the tensor grid of the stencils' points."""
    for start, weights in stencils:
        rows = [jnp.moveaxis(table[start + k], 0, -1) for k in range(len(weights))]
        table = _blend(rows, weights)
    return table


def weighted(table: Array, stencils: Sequence[Stencil]) -> Array:
    """Return the stencils' weighted sums of the table, for weights that need not add up to 1."""
    total = jnp.zeros((), table.dtype)
    for corner in itertools.product(*(enumerate(weights) for _, weights in stencils)):
        index = tuple(start + k for (start, _), (k, _) in zip(stencils, corner, strict=True))
        total += reduce(operator.mul, [weight for _, weight in corner], table[index])
    return total
