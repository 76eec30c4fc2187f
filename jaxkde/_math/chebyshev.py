"""Chebyshev series on [-1, 1], from values at the nodes of the first kind."""

from functools import cache

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.polynomial import chebyshev


def nodes(count: int) -> np.ndarray:
    return chebyshev.chebpts1(count)


@cache
def to_coefficients(count: int) -> np.ndarray:
    """The matrix that takes values at the nodes to the coefficients of their interpolant."""
    return np.linalg.inv(chebyshev.chebvander(nodes(count), count - 1))


@cache
def to_antiderivative(count: int) -> np.ndarray:
    """Likewise for the interpolant's integral from -1. Its column sums are Fejér's weights."""
    return chebyshev.chebint(to_coefficients(count), lbnd=-1)


def basis(x: Array, count: int) -> list[Array]:
    terms = [jnp.ones_like(x), x]
    while len(terms) < count:
        terms.append(2 * x * terms[-1] - terms[-2])
    return terms


def evaluate(coefficients: Float[Array, "terms ..."], x: Array) -> Array:
    """Clenshaw's recurrence, unrolled so that it fuses into one loop."""
    later, current = jnp.zeros_like(x), jnp.zeros_like(x)
    twice = 2 * x
    for order in range(len(coefficients) - 1, 0, -1):
        later, current = current, twice * current + (coefficients[order] - later)
    return x * current + (coefficients[0] - later)
