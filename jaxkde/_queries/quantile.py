"""The inverse of the cdf on one axis: the model's own, turned round on a circle that was cut."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxkde._data import checks
from jaxkde._models.interface.density import Density
from jaxkde._queries.effort import pointwise


@pointwise
def quantile(fitted: Density, q: Float[Array, " m"]) -> Float[Array, " m"]:
    between = (q > 0) & (q < 1)
    model, frame, probabilities = fitted.model, fitted.frame, jnp.where(between, q, 0.5)
    if frame.turn is None:
        inside = frame.to_data(model.quantiles(probabilities[None]))[0]
    else:
        # The model's cdf starts where it has cut the circle.
        seam, eps = model.to_box(frame.seams), jnp.finfo(q.dtype).eps
        probabilities += model.with_probability(lambda below: below(None, seam), q.dtype)
        point = model.quantiles(jnp.clip(probabilities - (probabilities > 1), eps, 1 - eps)[None])
        inside = frame.unturned(point, probabilities > 1)[0]
    lower, upper = fitted.bounds[0]
    values = jnp.where(between, inside, jnp.where(q >= 1, upper, lower))
    return values * checks.nan_unless((q >= 0) & (q <= 1), q.dtype) * fitted.validity
