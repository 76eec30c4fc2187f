"""Random and quasi-random draws."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxkde._engine.model import Model
from jaxkde._engine.picking import strata
from jaxkde._fitting.state import Density
from jaxkde._jax.compiling import compiled
from jaxkde._math.sequence import low_discrepancy
from jaxkde._math.unit import Unit


@partial(compiled, static="length")
def draws(fitted: Density, key: Array, count: ArrayLike, length: int) -> Float[Array, "length d"]:
    fitted, rows = jax.lax.stop_gradient(fitted), fitted.model.dimension + 1
    at = fitted.model.points(uniforms(key, rows, count, length, fitted.validity.dtype))
    return fitted.frame.to_data(at).T * fitted.validity


def uniforms(key: Array, rows: int, count: ArrayLike, length: int, dtype: Any) -> Array:
    """`(rows, length)`, of which the first `count` columns are the same whatever that length."""
    stream = jax.random.uniform(key, (rows * length,), dtype)
    return jax.vmap(lambda k: jax.lax.dynamic_slice(stream, [k * count], [length]))(
        jnp.arange(rows)
    )


def even_draws(model: Model, count: int, dtype: Any) -> Unit:
    """Quasi-random ones, which need no key."""
    shares = low_discrepancy(jnp.arange(count), model.dimension, dtype)
    return model.points(jnp.vstack([strata(count, dtype), shares]))
