"""The inverse of the cdf, on one axis."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxkde._fitting.state import Density
from jaxkde._input import checks
from jaxkde._jax.staging import pointwise
from jaxkde._math.unit import Unit


@pointwise
def quantile(fitted: Density, q: Float[Array, " m"]) -> Float[Array, " m"]:
    between = (q > 0) & (q < 1)
    model, shares, turn = fitted.model, jnp.where(between, q, 0.5), fitted.frame.turn
    if turn is not None:
        # The model's cdf starts where it has cut the circle.
        seam, eps = model.to_box(Unit(1 - turn, turn)), jnp.finfo(q.dtype).eps
        shares = (shares + model.with_probability(lambda below: below(None, seam))) % 1
        shares = jnp.clip(shares, eps, 1 - eps)
    point = model.quantiles(shares[None])
    (lower, upper), inside = fitted.bounds[0], fitted.frame.to_data(point)[0]
    values = jnp.where(between, inside, jnp.where(q >= 1, upper, lower))
    return values * checks.nan_unless((q >= 0) & (q <= 1), q.dtype) * fitted.validity
