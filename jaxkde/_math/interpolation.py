"""Local interpolation in tables of any dimension."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array


class Stencil(NamedTuple):
    """For each point, the first node that it reads on one axis and the weights from there on."""

    start: Array
    weights: Sequence[Array]


def lagrange_weights(offsets: Sequence[Array]) -> list[Array]:
    """The polynomial's weights, given the distance from each node to the point."""
    return [
        math.prod(
            (other / (other - own) for j, other in enumerate(offsets) if j != i),
            start=jnp.ones_like(own),
        )
        for i, own in enumerate(offsets)
    ]


def even_cubic(position: Array, size: int) -> Stencil:
    """The cubic stencil at a fractional index into `size` evenly spaced nodes."""
    start = jnp.clip(position.astype(jnp.int32) - 1, 0, size - 4)
    x = position - start
    a, b, c = x - 1, x - 2, x - 3
    return Stencil(start, [a * b * c * (-1 / 6), x * b * c / 2, x * a * c / -2, x * a * b / 6])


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
