"""Integers that stand for points. They sort four times as fast, and compare exactly."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from jaxkde._numerics.unit import Unit


def _bits(x: Array) -> Array:
    """Return integers in the order of floats that are not negative."""
    return jax.lax.bitcast_convert_type(jnp.abs(x), f"int{8 * x.dtype.itemsize}")


def top_key(dtype: Any) -> Any:
    """Return the key of the upper bound. That of the lower bound is 0."""
    return 2 * np.array(0.75, dtype).view(f"int{8 * dtype.itemsize}")


def key(at: Unit) -> Int[Array, "..."]:
    """Return integers that rise with the points, and keep the digits of both ends."""
    at = jax.lax.stop_gradient(at)
    return jnp.where(at.u <= at.v, _bits(at.u), top_key(at.u.dtype) - _bits(at.v))


def from_key(keys: Array) -> Unit:
    dtype = np.dtype(f"float{8 * keys.dtype.itemsize}")
    upper = keys > top_key(dtype) // 2
    near = jax.lax.bitcast_convert_type(jnp.where(upper, top_key(dtype) - keys, keys), dtype)
    return Unit(near, 1 - near).mirror_where(upper)


def row_key(keys: Int[Array, "d n"]) -> Int[Array, " n"]:
    """Return one number for each row, which rows that differ on any axis hardly ever share."""
    odd = 2 * jnp.arange(len(keys), dtype=keys.dtype)[:, None] + 1_000_003
    return (keys * odd**3).sum(axis=0, dtype=keys.dtype)


def sort_positive(x: Array) -> Array:
    """Sort floats that are not negative, along the last axis."""
    return jax.lax.bitcast_convert_type(jax.lax.sort(_bits(x), is_stable=False), x.dtype)
