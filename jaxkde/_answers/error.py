"""How the density varies between samples."""

import jax.numpy as jnp
from jax.scipy.special import ndtri
from jaxtyping import Array, Float

from jaxkde._answers.effort import pointwise
from jaxkde._input import checks, points
from jaxkde._input.frame import TwoFloat
from jaxkde._jax.compiling import compiled
from jaxkde._model.model import Density


@pointwise
def relative_error(fitted: Density, x: TwoFloat) -> Float[Array, " m"]:
    return fitted.relative_error(points.locate(fitted.frame, x, fitted.open_sides).at)


@compiled
def interval(density: Array, relative_error: Array, level: Array) -> tuple[Array, Array]:
    """Return normal limits for the density's square root, whose variance is nearly constant."""
    reach = ndtri((1 + level) / 2) * relative_error / 2
    density *= checks.nan_unless((level > 0) & (level < 1), density.dtype)
    return density * jnp.maximum(1 - reach, 0) ** 2, density * (1 + reach) ** 2
