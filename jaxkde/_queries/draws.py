"""Random draws, by feeding uniform numbers to a model, and weighted nodes for expectations."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxkde._data.padding import LARGEST_INDEX, bucket
from jaxkde._models.interface.density import Density
from jaxkde._numerics.derivatives import result_of
from jaxkde._numerics.unit import Unit
from jaxkde._queries.effort import query


@partial(query, static="length")
def draws(fitted: Density, key: Array, count: ArrayLike, length: int) -> Float[Array, "length d"]:
    """Return `length` random draws in data units, of which the first `count` are wanted."""
    fitted, rows = jax.lax.stop_gradient(fitted), fitted.model.dimension + 1
    at = fitted.model.points(uniforms(key, rows, count, length, fitted.validity.dtype))
    return fitted.frame.to_data(at).T * fitted.validity


def uniforms(key: Array, rows: int, count: ArrayLike, length: int, dtype: Any) -> Array:
    """Return uniforms `(rows, length)`, whose first `count` columns do not depend on `length`."""
    if rows * bucket(length) > LARGEST_INDEX:
        # The offsets below would overflow. In this layout, a draw's place needs no `count`.
        return jax.random.uniform(key, (length, rows), dtype).T
    stream = jax.random.uniform(key, (rows * length,), dtype)
    return jax.vmap(lambda k: jax.lax.dynamic_slice(stream, [k * count], [length]))(
        jnp.arange(rows)
    )


def weighted_nodes(fitted: Density, count: int) -> tuple[Unit, Float[Array, " count"]]:
    """Return points and weights for an expectation under the density, and for its gradient."""
    if not fitted.frame.kinds.discrete.any():
        return fitted.model.nodes(count, fitted.valid.dtype)
    # Nodes do not move between whole numbers or labels, so their weights move instead.
    fixed = jax.lax.stop_gradient(fitted)
    at, weights = fixed.model.nodes(count, fitted.valid.dtype)
    weights *= jnp.exp(result_of(Density.log_pdf, 0 * weights, fitted, at))
    return fixed.frame.snapped(at), weights / weights.sum()
