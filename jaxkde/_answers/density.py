"""The density at points."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxkde._answers.effort import pointwise
from jaxkde._input import points
from jaxkde._input.frame import TwoFloat
from jaxkde._model.model import Density


@pointwise
def density(fitted: Density, x: TwoFloat) -> tuple[Float[Array, " m"], Float[Array, " m"]]:
    """Return the log density and the density, so that one program serves both."""
    at, inside, missing = points.locate(fitted.frame, x, fitted.open_sides)
    logs = (fitted.log_pdf_with_bounds(at) - fitted.frame.log_volume) * fitted.validity
    logs = jnp.where(missing, jnp.nan, jnp.where(inside, logs, -jnp.inf * fitted.validity))
    # The gradient must ignore a NaN that the caller masks.
    is_nan = jnp.isnan(logs)
    return logs, jnp.where(is_nan, logs, jnp.exp(jnp.where(is_nan, 0, logs)))
