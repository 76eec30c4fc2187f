"""The standard normal distribution, with the digits of both tails."""

import math

import jax.numpy as jnp
from jax.scipy.special import erfc, ndtri
from jaxtyping import Array

from jaxkde._jax.rules import moving_by
from jaxkde._math.unit import Unit

LOG_PEAK = -math.log(2 * math.pi) / 2


# Autodiff would go through each of its six polynomials.
@moving_by(lambda z, _, tangents: tangents[0] * jnp.exp(z * z / 2 - LOG_PEAK))
def _quantile(share: Array) -> Array:
    return ndtri(share)


def score(at: Unit) -> Array:
    """The inverse of `cdf`. It is finite on the bounds too."""
    lower = at.u <= at.v
    nearer = jnp.maximum(jnp.where(lower, at.u, at.v), 1e-30)
    return jnp.where(lower, 1, -1) * _quantile(nearer)


def below(z: Array) -> Array:
    return erfc(z * -math.sqrt(0.5)) / 2


def cdf(z: Array) -> Unit:
    tail = below(jnp.where(z < 0, z, -z))
    return Unit(tail, 1 - tail).mirror_where(z >= 0)
