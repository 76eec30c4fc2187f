"""The density at points, its standard error, and its level sets.

A confidence interval is normal on the scale of the density's square root. The height above which
the density holds a given mass is a quantile of its values at quasi-random draws.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri
from jaxtyping import Array, Float

from jaxkde._backend.accumulate import running
from jaxkde._backend.compiling import compiled
from jaxkde._backend.tracing import concrete
from jaxkde._data import checks, points
from jaxkde._data.frame import TwoFloat
from jaxkde._data.picking import even_uniforms
from jaxkde._models.interface.density import Density
from jaxkde._numerics import normal
from jaxkde._numerics.gaps import beside, on_point_mass
from jaxkde._numerics.unit import Unit, safe_sqrt
from jaxkde._queries.effort import asked_once, pointwise

# The mass above a level is then known to about 0.003, one standard error at the worst.
_DRAWS = 16384
# Beyond this mass, the level rests on the few draws that lie furthest out, so there are more.
_FAR_MASS, _FAR_DRAWS = 0.9991, 262_144
# The parts of the draws whose normal scores keep their scale, and are widened somewhat and most.
_PARTS = 0.625, 0.1875, 0.1875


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


@pointwise
def allowance(fitted: Density, x: TwoFloat) -> tuple[Array, Array, Array]:
    """Return the points' relative error, their bias, and one row's density in the data's units."""
    at, inside, _ = points.locate(fitted.frame, x, fitted.open_sides)
    bias, error, logs = fitted.model.allowance(at)
    one_row = jnp.where(inside, jnp.exp(logs - fitted.frame.log_volume_at(at)), 0)
    return error, bias, one_row


@compiled
def interval(
    density: Array, level: Array, relative_error: Array, bias: Any = 0.0, one_row: Any = 0.0
) -> tuple[Array, Array]:
    """Return normal limits for the density's square root, whose variance is nearly constant.

    They are about the density less any relative `bias`, and hold the density itself.
    """
    density *= checks.nan_unless((level > 0) & (level < 1), density.dtype)
    reach, centre = ndtri((1 + level) / 2) * relative_error / 2, safe_sqrt(1.0 - bias)
    low, high = jnp.clip(centre - reach, 0, 1) ** 2, jnp.maximum(centre + reach, 1) ** 2
    # So many rows' density would leave a place empty by chance.
    return density * low, jnp.maximum(density * high, -jnp.log1p(-level) * one_row)


def _far_flung(
    count: int, dimension: int, dtype: np.dtype
) -> tuple[Float[Array, "d+1 m"], Float[Array, " m"]]:
    """Return uniforms for draws, of which many lie far in the tails, and their importance weights.

    Their normal scores are a mixture of three scales. A typical point at the widest has a radius
    that the standard normal exceeds once in a million.
    """
    even = even_uniforms(count, dimension + 1, dtype)
    widest = 1 + 6.7 / dimension**0.5 + 14 / dimension
    variances, parts = np.array([[1, widest**0.5, widest], _PARTS], dtype)[..., None]
    own = (even[-1] > parts.cumsum()[:-1, None]).sum(axis=0)
    scores = normal.score(Unit(even[1:-1], 1 - even[1:-1])) * jnp.sqrt(variances[:, 0])[own]
    logs = (scores**2).sum(axis=0) * (1 - 1 / variances) / 2 - dimension * np.log(variances) / 2
    least = float(jnp.finfo(dtype).eps) / 2
    uniforms = jnp.vstack([even[0], jnp.clip(normal.below(scores), least, 1 - least)])
    return uniforms, jnp.exp(-jax.nn.logsumexp(logs, axis=0, b=parts))


def draws_for(mass: Any) -> int:
    """Return how many draws these levels need. A traced mass may be any."""
    asked = np.asarray(concrete(mass, (_FAR_MASS + 1) / 2))
    return _FAR_DRAWS if ((asked > _FAR_MASS) & (asked < 1)).any() else _DRAWS


@partial(asked_once, static="draws")
def density_level(fitted: Density, mass: Float[Array, " m"], draws: int) -> Array:
    """Return the heights above which the density holds each `mass`."""
    fitted, mass = jax.lax.stop_gradient((fitted, mass))
    uniforms, factors = _far_flung(draws, fitted.model.dimension, mass.dtype)
    (at, weights), gaps = fitted.model.weighted_points(uniforms), fitted.frame.gaps
    heights, on_masses = (
        fitted.log_pdf_with_bounds(beside(gaps, at)),
        on_point_mass(gaps, at).any(axis=0),
    )
    # Point masses come first. If they hold it all, no height of the continuous part is needed.
    heights, weights = jax.lax.sort(
        (jnp.where(on_masses, jnp.inf, heights), weights * factors), num_keys=1
    )
    below = running(jnp.add, weights)
    places = jnp.searchsorted(below, (1 - mass) * below[-1], method="compare_all")
    level = jnp.where(mass == 1, -jnp.inf, heights[places.clip(max=draws - 1)])
    level -= fitted.frame.log_volume
    valid = (mass >= 0) & (mass <= 1)
    return jnp.exp(level) * checks.nan_unless(valid, mass.dtype) * fitted.validity
