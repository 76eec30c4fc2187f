"""The inverse of the cdf, on one axis."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxkde._fitting.state import Density
from jaxkde._input import checks
from jaxkde._jax.staging import pointwise


@pointwise
def quantile(fitted: Density, q: Float[Array, " m"]) -> Float[Array, " m"]:
    between = (q > 0) & (q < 1)
    point = fitted.model.quantiles(jnp.where(between, q, 0.5)[None])
    (lower, upper), inside = fitted.bounds[0], fitted.frame.to_data(point)[0]
    values = jnp.where(between, inside, jnp.where(q >= 1, upper, lower))
    return values * checks.nan_unless((q >= 0) & (q <= 1), q.dtype) * fitted.validity
