"""The inverse of the cdf on one axis: the model's own, turned round on a circle that was cut."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxkde._data import checks
from jaxkde._models.interface.density import Density
from jaxkde._numerics.unit import Unit
from jaxkde._queries.effort import pointwise


@pointwise
def quantile(fitted: Density, q: Float[Array, " m"]) -> Float[Array, " m"]:
    between = (q > 0) & (q < 1)
    model, frame, probabilities = fitted.model, fitted.frame, jnp.where(between, q, 0.5)
    if frame.turn is None:
        point = model.quantiles(probabilities[None])
    else:
        # The model's cdf starts where it has cut the circle.
        seam, eps = model.to_box(Unit(1 - frame.turn, frame.turn)), jnp.finfo(q.dtype).eps
        probabilities += model.with_probability(lambda below: below(None, seam), q.dtype)
        point = model.quantiles(jnp.clip(probabilities - (probabilities > 1), eps, 1 - eps)[None])
        point, frame = frame.unturned(point, probabilities > 1), frame._replace(turn=None)
    (lower, upper), inside = fitted.bounds[0], frame.to_data(point)[0]
    values = jnp.where(between, inside, jnp.where(q >= 1, upper, lower))
    return values * checks.nan_unless((q >= 0) & (q <= 1), q.dtype) * fitted.validity
