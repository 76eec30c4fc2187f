"""Evenly spread numbers, for work that must not need a random key."""

from functools import cache
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

# The golden ratio's fractional part. Its multiples, modulo 1, keep clear of every period.
GOLDEN = (5**0.5 - 1) / 2
# On more axes, the additive sequence has pairs of them that move together.
_ADDITIVE_AXES = 2
# Joe and Kuo's (2008) primitive polynomials and first direction numbers, from their second axis on.
# The first would follow the parity of the index, and so any alternation in the rows.
# fmt: off
_SOBOL = (
    (3, 1), (7, 1, 3), (11, 1, 3, 1), (13, 1, 1, 1), (19, 1, 1, 3, 3), (25, 1, 3, 5, 13),
    (37, 1, 1, 5, 5, 17), (41, 1, 1, 5, 5, 5), (47, 1, 1, 7, 11, 19), (55, 1, 1, 5, 1, 1),
    (59, 1, 1, 1, 3, 11), (61, 1, 3, 5, 5, 31), (67, 1, 3, 3, 9, 7, 49), (91, 1, 1, 1, 15, 21, 21),
    (97, 1, 3, 1, 13, 27, 49), (103, 1, 1, 1, 15, 7, 5), (109, 1, 3, 1, 15, 13, 25),
    (115, 1, 1, 5, 5, 19, 61), (131, 1, 3, 7, 11, 23, 15, 103), (137, 1, 3, 7, 13, 13, 15, 69),
    (143, 1, 1, 3, 13, 7, 35, 63), (145, 1, 3, 5, 9, 1, 25, 53), (157, 1, 3, 1, 13, 9, 35, 107),
    (167, 1, 3, 1, 5, 27, 61, 31), (171, 1, 1, 5, 11, 19, 41, 61), (185, 1, 3, 5, 3, 3, 13, 69),
    (191, 1, 1, 7, 13, 1, 19, 1), (193, 1, 3, 7, 5, 13, 19, 59), (203, 1, 1, 3, 9, 25, 29, 41),
    (211, 1, 3, 5, 13, 23, 1, 55), (213, 1, 3, 7, 3, 13, 59, 17), (229, 1, 3, 1, 3, 5, 53, 69),
)
# fmt: on
# Sobol's points repeat after an index of so many bytes, which is beyond the digits that we keep.
_BYTES = 3


def _directions(polynomial: int, *first: int) -> list[int]:
    """Return the number that each bit of the index adds to one axis, in 32 bits."""
    degree, numbers = len(first), list(first)
    while len(numbers) < 8 * _BYTES:
        numbers.append(numbers[-degree])
        for lag in range(1, degree + 1):
            numbers[-1] ^= (polynomial >> (degree - lag) & 1) * numbers[-1 - lag] << lag
    return [number << (31 - bit) for bit, number in enumerate(numbers)]


@cache
def _tables(dimension: int) -> Int[np.ndarray, "bytes d 256"]:
    """Return what each value of each byte of the index adds to each axis."""
    directions = np.array([_directions(*axis) for axis in _SOBOL[:dimension]])
    bits = np.arange(256)[:, None] >> np.arange(8) & 1
    tables = np.bitwise_xor.reduce(directions.reshape(dimension, _BYTES, 1, 8) * bits, axis=-1)
    # Without a shift, the first point would lie in a corner of the cube.
    tables[:, 0] ^= np.arange(1, dimension + 1)[:, None] * int(GOLDEN * 2**32) % 2**32
    return tables.swapaxes(0, 1).astype(np.uint32)


def _sobol(index: Any, dimension: int, library: Any) -> Any:
    """Return points in 32-bit fixed point. The library is NumPy or JAX's."""
    parts = [
        library.asarray(table)[:, index >> 8 * byte & 255]
        for byte, table in enumerate(_tables(dimension))
    ]
    return parts[0] ^ parts[1] ^ parts[2]


def low_discrepancy(index: Int[Array, " n"], dimension: int, dtype: Any) -> Float[Array, "d n"]:
    """Return points of the open unit cube, from the golden-ratio sequence or from Sobol's."""
    if dimension > _ADDITIVE_AXES:
        turns = _sobol(index, dimension, jnp)
    else:
        ratio = 2.0
        for _ in range(50):
            ratio = (1 + ratio) ** (1 / (dimension + 1))
        steps = (ratio ** -np.arange(1.0, dimension + 1) * 2**32).astype(np.uint32)
        # Integer overflow takes the fractional part exactly, however large the index.
        turns = (index.astype(jnp.uint32) + 1) * steps[:, None]
    return ((turns >> 10).astype(dtype) + 0.5) / 2**22


def even_points(dimension: int, size: int, sets: int = 1) -> Float[np.ndarray, "d sets size"]:
    """Return sets of Sobol's points. Each has one in each of `size` even strata of each axis.

    `size` is a power of two. The sets are staggered within the strata, evenly about their middles.
    """
    strata = _sobol(np.arange(sets * size), dimension, np).reshape(dimension, sets, size)
    return (strata.astype(int) * size // 2**32 + (np.arange(sets)[:, None] + 0.5) / sets) / size
