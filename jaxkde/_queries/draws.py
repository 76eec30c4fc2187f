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
from jaxkde._queries.effort import at_many_points, query


def draws(fitted: Density, key: Array, count: ArrayLike, length: int) -> Float[Array, "length d"]:
    """Return `length` random draws in data units, of which the first `count` are wanted."""
    return at_many_points(_draws, fitted, length, key, count)


@partial(query, static="length")
def _draws(fitted: Density, length: int, key: Array, count: ArrayLike) -> Float[Array, "length d"]:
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
    at, weights = jax.lax.stop_gradient(fitted).model.nodes(count, fitted.valid.dtype)
    at, weights = reweighted(fitted, at, weights)
    return jax.lax.stop_gradient(fitted.frame).snapped(at), weights


def reweighted(fitted: Density, at: Unit, weights: Array) -> tuple[Unit, Array]:
    """Return nodes that stand still, with weights that move with the density in their stead.

    No node moves from one whole number or label to another, or onto a point mass.
    """
    at, weights = jax.lax.stop_gradient((at, weights))
    weights *= jnp.exp(result_of(Density.log_pdf, 0 * weights, fitted, at))
    return at, weights / weights.sum()
