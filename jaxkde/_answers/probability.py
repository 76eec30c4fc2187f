"""The probabilities of boxes."""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxkde._fitting.state import Density
from jaxkde._input.frame import Located, TwoFloat
from jaxkde._jax.staging import pointwise
from jaxkde._math.unit import difference, select


def on_box(fitted: Density, x: TwoFloat) -> Located:
    """The points `(m, d)` on the model's box."""
    located = fitted.frame.locate(jax.tree.map(jnp.transpose, x), fitted.open_sides)
    at = select(located.outside, located.at, fitted.model.to_box(located.at))
    return located._replace(at=at)


@pointwise
def probability(fitted: Density, corners: tuple[TwoFloat | None, TwoFloat]) -> Array:
    lower, upper = corners
    low, high = lower and on_box(fitted, lower), on_box(fitted, upper)
    values = fitted.model.with_probability(lambda between: between(low and low.at, high.at))
    empty, full = (high.at.u <= 0).any(axis=0), (high.at.v <= 0).all(axis=0)
    valid = ~high.missing.any(axis=0)
    if low is not None and lower is not None:
        empty |= (difference(high.at, low.at) <= 0).any(axis=0)
        full &= (low.at.u <= 0).all(axis=0)
        valid &= (upper.high >= lower.high).all(axis=-1)
    # Rounding must not show at the ends, but the slope there is still the density.
    exact = jnp.where(empty, 0, jnp.where(full, 1, jnp.clip(values, 0, 1)))
    values = jax.lax.stop_gradient(exact) + (values - jax.lax.stop_gradient(values))
    return jnp.where(valid, values, jnp.nan) * fitted.validity
