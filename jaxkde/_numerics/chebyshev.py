"""Polynomial interpolants on [-1, 1], from values at the Chebyshev nodes of the first kind.

Series for pairs of points are in Newton's form on Leja-ordered centres. That is as stable as
Clenshaw's recurrence, and is a plain chain of products, which compiles to a single loop.
"""

from functools import cache
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.polynomial import chebyshev

from jaxkde._backend.promotion import is_double
from jaxkde._numerics.tensor import matmul
from jaxkde._numerics.unit import safe_divide


def node_count(dtype: Any) -> int:
    """Return the number of nodes that resolve a bell-shaped curve to the type's digits."""
    return 64 if is_double(dtype) else 32


def nodes(count: int) -> np.ndarray:
    """Return the Chebyshev nodes of the first kind, in increasing order."""
    return chebyshev.chebpts1(count)


@cache
def to_coefficients(count: int) -> np.ndarray:
    """Return the matrix from values at the nodes to their interpolant's Chebyshev coefficients."""
    return np.linalg.inv(chebyshev.chebvander(nodes(count), count - 1))


def basis(x: Array, count: int) -> list[Array]:
    """Return the first Chebyshev polynomials at `x`, by their recurrence."""
    terms = [jnp.ones_like(x), x]
    while len(terms) < count:
        terms.append(2 * x * terms[-1] - terms[-2])
    return terms


@cache
def _fejer_weights(count: int) -> np.ndarray:
    return chebyshev.chebint(to_coefficients(count), lbnd=-1).sum(axis=0)


def integrate(values: Float[Array, "nodes ..."]) -> Array:
    """Return the integral over [-1, 1] from the values at the nodes, by Fejér's first rule."""
    return matmul(_fejer_weights(len(values)), values)


@cache
def _centres(count: int) -> np.ndarray:
    """Return points of [-2, 2] in Leja's order. Products of distances keep their size there."""
    left, chosen = list(2 * chebyshev.chebpts2(count)), [-2.0]
    while len(chosen) < count:
        chosen.append(max(left, key=lambda x: float(np.prod(np.abs(x - np.array(chosen))))))
    return np.array(chosen)


@cache
def to_series(count: int, integrated: bool = False) -> np.ndarray:
    """Return the matrix from values at the nodes to their series, or that of its integral."""
    coefficients = to_coefficients(count)
    if integrated:
        coefficients = chebyshev.chebint(coefficients, lbnd=-1)
    centres = _centres(len(coefficients))
    factors = np.column_stack([np.ones_like(centres), centres[:, None] - centres[:-1]])
    values = chebyshev.chebvander(centres / 2, len(centres) - 1) @ coefficients
    return np.linalg.solve(np.cumprod(factors, axis=1), values)


def evaluate(series: Float[Array, "terms ..."], x: Array, scale: float = 1.0) -> Array:
    """Return the value of a series in Newton's form at `x`, by nested multiplication.

    `scale`, a power of two, changes no digit. It keeps the compiler from seeing that two series at
    the same `x` share their factors, each of which it would then store.
    """
    centres, scaled = (scale * _centres(len(series))).tolist(), 2 * scale * x
    if scale != 1:
        powers = scale ** -np.arange(len(series), dtype=series.dtype)
        series = series * powers.reshape(-1, *[1] * (series.ndim - 1))
    total = series[-1]
    for order in range(len(series) - 2, -1, -1):
        total = total * (scaled - centres[order]) + series[order]
    return total


def cdf_series(values: Float[Array, "nodes ..."]) -> Float[Array, "terms ..."]:
    """Return the series of the cdf whose density is proportional to the values at the nodes."""
    return matmul(to_series(len(values), True), values) * safe_divide(1, integrate(values))


def read_cdf(series: Float[Array, "terms ..."], x: Array) -> Array:
    """Return the value of a `cdf_series` at `x`, from 0 to 1."""
    # Rounding makes the series wobble in its flat ends; cut them off so that it never falls.
    margin = 2e-12 if is_double(series.dtype) else 2e-6
    return jnp.clip((evaluate(series, x) - margin) * (1 / (1 - 2 * margin)), 0, 1)
