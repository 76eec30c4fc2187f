"""The mean and the covariance."""

from jaxtyping import Array, Float

from jaxkde._fitting.state import Density
from jaxkde._jax.compiling import compiled


@compiled
def moments(fitted: Density) -> tuple[Float[Array, " d"], Float[Array, "d d"]]:
    mean, covariance = fitted.model.moments()
    width = fitted.frame.width * fitted.validity
    return fitted.frame.to_data(mean)[:, 0] * fitted.validity, covariance * width * width.T
