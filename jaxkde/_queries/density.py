"""The density at points, its standard error, and its level sets.

A confidence interval is normal on the scale of the density's square root. The height above which
the density holds a given mass is a quantile of its values at quasi-random draws.
"""

import jax
import jax.numpy as jnp
from jax.scipy.special import ndtri
from jaxtyping import Array, Float

from jaxkde._backend.compiling import compiled
from jaxkde._data import checks, points
from jaxkde._data.frame import TwoFloat
from jaxkde._data.picking import even_uniforms
from jaxkde._models.interface.density import Density
from jaxkde._numerics.gaps import beside, on_point_mass
from jaxkde._queries.effort import asked_once, pointwise

# The mass above a level is then known to about 0.003, one standard error at the worst.
_DRAWS = 16384


def with_density(logs: Array) -> tuple[Array, Array]:
    """Return the log density and the density, whose gradient ignores a NaN that is masked later."""
    is_nan = jnp.isnan(logs)
    return logs, jnp.where(is_nan, logs, jnp.exp(jnp.where(is_nan, 0, logs)))


@pointwise
def density(fitted: Density, x: TwoFloat) -> tuple[Float[Array, " m"], Float[Array, " m"]]:
    """Return the log density and the density, so that one program serves both."""
    at, inside, missing = points.locate(fitted.frame, x, fitted.open_sides)
    logs = (fitted.log_pdf_with_bounds(at) - fitted.frame.log_volume_at(at)) * fitted.validity
    logs = jnp.where(missing, jnp.nan, jnp.where(inside, logs, -jnp.inf * fitted.validity))
    return with_density(logs)


@pointwise
def relative_error(fitted: Density, x: TwoFloat) -> Float[Array, " m"]:
    """Return the standard error of the density at the points, over the density."""
    return fitted.model.relative_error(points.locate(fitted.frame, x, fitted.open_sides).at)


@compiled
def interval(density: Array, relative_error: Array, level: Array) -> tuple[Array, Array]:
    """Return normal limits for the density's square root, whose variance is nearly constant."""
    reach = ndtri((1 + level) / 2) * relative_error / 2
    density *= checks.nan_unless((level > 0) & (level < 1), density.dtype)
    return density * jnp.maximum(1 - reach, 0) ** 2, density * (1 + reach) ** 2


@asked_once
def density_level(fitted: Density, mass: Float[Array, " m"]) -> Array:
    """Return the heights above which the density holds each `mass`."""
    fitted, mass = jax.lax.stop_gradient((fitted, mass))
    at, gaps = (
        fitted.draws(even_uniforms(_DRAWS, fitted.model.dimension, mass.dtype)),
        fitted.frame.gaps,
    )
    heights, on_masses = fitted.log_pdf(beside(gaps, at)), on_point_mass(gaps, at).any(axis=0)
    highest = jnp.where(on_masses, -jnp.inf, heights).max()
    level = jnp.quantile(jnp.where(on_masses, highest, heights), 1 - mass)
    # Point masses come first. If they hold it all, no height of the continuous part is needed.
    level = jnp.where(mass < on_masses.mean(dtype=mass.dtype), jnp.inf, level)
    level = jnp.where(mass == 1, -jnp.inf, level)
    level -= fitted.frame.log_volume
    valid = (mass >= 0) & (mass <= 1)
    return jnp.exp(level) * checks.nan_unless(valid, mass.dtype) * fitted.validity
