"""Rosenblatt's map to the unit cube, and back."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxkde._answers.probability import on_box
from jaxkde._fitting.state import Density
from jaxkde._input import checks
from jaxkde._input.frame import TwoFloat
from jaxkde._jax.staging import pointwise
from jaxkde._math.unit import Unit


@pointwise
def to_uniform(fitted: Density, x: TwoFloat) -> Float[Array, "m d"]:
    located = on_box(fitted, x)
    shares = fitted.model.rosenblatt(located.at, False).u
    exact = jnp.where(located.at.on_bound, located.at.u, jnp.clip(shares, 0, 1))
    shares = jax.lax.stop_gradient(exact - shares) + shares
    return jnp.where(located.missing.any(axis=0), jnp.nan, shares).T * fitted.validity


@pointwise
def from_uniform(fitted: Density, u: Float[Array, "m d"]) -> Float[Array, "m d"]:
    model, eps, shares = fitted.model, jnp.finfo(u.dtype).eps, u.T
    between = jnp.where(shares > 0, jnp.where(shares < 1, shares, 1 - eps), eps)
    x = fitted.frame.to_data(model.from_box(model.rosenblatt(Unit(between, 1 - between), True))).T
    lower, upper = fitted.bounds.T
    valid = checks.nan_unless(((u >= 0) & (u <= 1)).all(axis=-1, keepdims=True), u.dtype)
    return jnp.where(u > 0, jnp.where(u < 1, x, upper), lower) * valid * fitted.validity
