"""The height above which the density holds a given mass: a quantile of its own values."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxkde._answers.effort import asked_once
from jaxkde._input import checks
from jaxkde._model.model import Density, even_draws

# The mass above a level is then known to about 0.003, one standard error at the worst.
_DRAWS = 16384


@asked_once
def density_level(fitted: Density, mass: Float[Array, " m"]) -> Array:
    fitted, mass = jax.lax.stop_gradient((fitted, mass))
    heights = fitted.log_pdf(even_draws(fitted.model, _DRAWS, mass.dtype))
    level = jnp.where(mass == 1, -jnp.inf, jnp.quantile(heights, 1 - mass))
    level -= fitted.frame.log_volume
    valid = (mass >= 0) & (mass <= 1)
    return jnp.exp(level) * checks.nan_unless(valid, mass.dtype) * fitted.validity
