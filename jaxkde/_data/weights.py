"""Reading the rows' weights, or their logarithms, at whatever scale they come."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxkde._backend.compiling import compiled
from jaxkde._data import tables
from jaxkde._data.checks import require
from jaxkde._data.numbers import Numeric, numeric

_RULE = "weights must be finite and not negative"


def one_per_row(weights: Any, rows: int, index: Any, what: str) -> Numeric:
    source = tables.read(weights, what)
    values = source.along(index, what)
    if source.is_table:
        if len(values) != 1:
            raise ValueError(f"{what} must be one column; got the columns {list(values)}.")
        (values,) = values.values()
    values = numeric(values, what)
    if values.shape != (rows,):
        raise ValueError(f"{what} must have shape ({rows},), one per row; got {values.shape}.")
    return values


def read_weights(weights: Any, rows: int, index: Any) -> Numeric:
    """Return the checked weights of so many rows, which have this `index` if they have one."""
    values = one_per_row(weights, rows, index, "weights")
    require(lambda w: (w >= 0) & (w < np.inf), values, _RULE)
    return values


def read_signed_weights(weights: Any, rows: int, index: Any, dtype: Any) -> tuple[Numeric, Any]:
    """Return weights of either sign at their own scale, or ones; and whether they are valid."""
    if weights is None:
        return np.ones(rows, dtype), True
    with np.errstate(over="ignore"):
        values = one_per_row(weights, rows, index, "weights").astype(dtype)
    return values, require(lambda w: abs(w) < np.inf, values, f"weights must be finite in {dtype}")


@compiled
def _over_largest_on_device(weights: jax.Array) -> jax.Array:
    """Return the weights over their largest, which may be at either end of their type's range.

    XLA takes subnormal numbers for 0, and may divide by way of a reciprocal that is one. So extreme
    weights are first scaled towards 1 by a power of two, and subnormal ones among them are read
    from their bits.
    """
    info, fixed = jnp.finfo(weights.dtype), jax.lax.stop_gradient(weights)
    half, largest = info.maxexp // 2, fixed.max()
    small, large = largest < 2.0**-half, largest > 2.0**half
    scale = jnp.where(small, 2.0**half, jnp.where(large, 2.0**-half, 1)).astype(weights.dtype)
    bits = jax.lax.bitcast_convert_type(fixed, np.dtype(f"int{info.bits}"))
    exact = bits.astype(weights.dtype) * 2.0 ** (info.minexp - info.nmant + half)
    subnormal = small & (bits > 0) & (bits < 2**info.nmant)
    scaled = jnp.where(subnormal, exact + (weights - fixed) * scale, weights * scale)
    # Without the barrier, the compiler could fold the two scalings into one.
    scaled = jax.lax.optimization_barrier(scaled)
    largest = jax.lax.stop_gradient(scaled).max()
    return scaled / jnp.where(largest > 0, largest, 1)


def over_largest(weights: Numeric, dtype: Any) -> Numeric:
    """Return the weights over their largest, so that `dtype` holds them whatever their scale."""
    with jax.ensure_compile_time_eval(), np.errstate(under="ignore"):
        is_float = jnp.issubdtype(weights.dtype, jnp.floating)
        if not is_float or weights.dtype.itemsize < np.dtype(dtype).itemsize:
            weights = weights.astype(dtype)
        if isinstance(weights, jax.Array):
            return _over_largest_on_device(weights).astype(dtype)
        return (weights / (weights.max() or 1)).astype(dtype, copy=False)


def read_log_weights(log_weights: Any, rows: int, index: Any) -> Numeric:
    logs = one_per_row(log_weights, rows, index, "log_weights")
    require(lambda x: x < np.inf, logs, "log_weights must be finite, or -inf for an absent row")
    return logs


def from_log_weights(log_weights: Any, rows: int, index: Any) -> Numeric:
    logs = read_log_weights(log_weights, rows, index)
    require(lambda x: x > -np.inf, logs.max(), "log_weights must have a finite largest value")
    if isinstance(logs, jax.Array):
        return jnp.exp(logs - jax.lax.stop_gradient(logs.max()))
    with np.errstate(under="ignore"):
        return np.exp(logs.astype(float) - logs.max())
