"""The integral of the product of two observations' kernels, for cross-validation.

It is `affinity**(2/h)` times `∫ K(t, c)**2 dt`, where `c` lies halfway between the two in the
logit. The second factor is one smooth function of `c (1 - c)`, and so a short series.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxkde._backend.promotion import is_double
from jaxkde._models.kernel_sum.kernels import beta_integrals
from jaxkde._numerics import chebyshev
from jaxkde._numerics.tensor import matmul
from jaxkde._numerics.unit import Unit, safe_log, soft_log


def log_variance(at: Unit) -> Array:
    """Return `log(u (1 - u))`."""
    return safe_log(at.u) + safe_log(at.v)


def _log_square_mass(log_variances: Array, bandwidth: Array, lowest: Array) -> Array:
    """Return `log ∫ K(t, c)**2 dt`, given `log(c (1 - c))` and the lowest that it may be."""
    # The function bends where the variance is about h; the series spends its terms there.
    shift = jnp.log1p(1 / jax.lax.stop_gradient(bandwidth))
    low, high = soft_log((shift + jnp.where(np.array([True, False]), lowest, -math.log(4))) / 2)
    middle, half = (high + low) / 2, (high - low) / 2
    nodes = chebyshev.nodes(48 if is_double(bandwidth.dtype) else 18).astype(bandwidth.dtype)
    variance = jnp.exp(2 * jnp.sinh(middle + half * nodes) - shift)
    near = 2 * variance / (1 + jnp.sqrt(jnp.maximum(1 - 4 * variance, 0)))
    values = jnp.log(beta_integrals.square_mass(Unit(near, 1 - near), bandwidth))
    series = matmul(chebyshev.to_series(len(nodes)), values)
    return chebyshev.evaluate(series, (soft_log((log_variances + shift) / 2) - middle) * (1 / half))


def log_overlap(a: Unit, b: Unit, bandwidth: Float[Array, ""], lowest: Float[Array, ""]) -> Array:
    """Return `log ∫ K(t, a) K(t, b) dt`, broadcasting, for points off the bounds.

    `lowest` is the `lowest_variance` of all the points.
    """
    variances = (log_variance(a) + log_variance(b)) / 2
    a, b = a.map(jnp.sqrt), b.map(jnp.sqrt)
    apart = ((a.u - b.u) ** 2 + (a.v - b.v) ** 2) / 2
    # The affinity is 1 - apart, whose logarithm needs a series when it is close to 1.
    close = apart < (1e-4 if is_double(apart.dtype) else 0.03)
    series = -apart * (1 + apart * (1 / 2 + apart * (1 / 3 + apart / 4)))
    log_affinity = jnp.where(close, series, jnp.log(a.u * b.u + a.v * b.v))
    halfway = _log_square_mass(variances - 2 * log_affinity, bandwidth, lowest)
    return (2 / bandwidth) * log_affinity + halfway


def lowest_variance(at: Unit) -> Array:
    """Return the lower end of the range of `log_variance` that the series must cover."""
    return jax.lax.stop_gradient(jnp.minimum(log_variance(at).min(axis=-1), -3))
