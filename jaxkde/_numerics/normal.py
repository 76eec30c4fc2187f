"""The standard normal distribution, with the digits of both tails."""

import math

import jax.numpy as jnp
from jax.scipy.special import erfc, ndtri
from jaxtyping import Array

from jaxkde._backend.promotion import is_double
from jaxkde._backend.rules import with_custom_jvp
from jaxkde._numerics.unit import Unit

LOG_PEAK = -math.log(2 * math.pi) / 2
# The log density changes by less than this across a narrow interval, whose middle then gives its
# mean to 1e-6. A difference of two cdfs would lose more.
_NARROW = 0.1
# Beyond this, Mills' ratio gives a mass to 1e-3, and float32 is soon to lose it.
_FAR = -8.0


# Autodiff would go through each of its six polynomials.
@with_custom_jvp(lambda z, _, tangents: tangents[0] * jnp.exp(z * z / 2 - LOG_PEAK))
def _quantile(probability: Array) -> Array:
    return ndtri(probability)


def score(at: Unit) -> Array:
    """Return the normal quantile, which is the inverse of `cdf`. It is finite on the bounds too."""
    lower = at.u <= at.v
    nearer = jnp.maximum(jnp.where(lower, at.u, at.v), 1e-30)
    return jnp.where(lower, 1, -1) * _quantile(nearer)


def below(z: Array) -> Array:
    """Return the probability below `z`, with the digits of the lower tail."""
    return erfc(z * -math.sqrt(0.5)) / 2


def log_below(z: Array) -> Array:
    """Return `log(below(z))`, from Mills' ratio where that would underflow.

    JAX's `log_ndtr` takes three times as long, for the digits of a result near 0.
    """
    furthest = -30.0 if is_double(z.dtype) else -12.0
    is_far, far = z < furthest, jnp.minimum(z, furthest)
    r = 1 / (far * far)
    series = (r * (1 - 3 * r * (1 - 5 * r * (1 - 7 * r))) - 1) / far
    logs = jnp.log(jnp.where(is_far, series, below(jnp.where(is_far, furthest, z))))
    return logs + jnp.where(is_far, LOG_PEAK - far * far / 2, 0)


def cdf(z: Array) -> Unit:
    """Return the probabilities below and above `z`, each with its own digits."""
    tail = below(jnp.where(z < 0, z, -z))
    return Unit(tail, 1 - tail).mirror_where(z >= 0)


def between(lower: Array, upper: Array, parts: Array) -> tuple[Array, Array]:
    """Return the mass of intervals, and the points at these parts of it, as far as floats reach."""
    # The lower tail has the digits.
    flip = lower + upper > 0
    start, end = below(jnp.where(flip, -upper, lower)), below(jnp.where(flip, -lower, upper))
    mass = jnp.maximum(end - start, 0)
    level = start + jnp.where(flip, 1 - parts, parts) * mass
    point = _quantile(jnp.clip(level, 1e-30, 1 - jnp.finfo(mass.dtype).eps))
    return mass, jnp.where(flip, -point, point)


def within(lower: Array, width: Array, parts: Array) -> tuple[Array, Array]:
    """Return the log mean density over intervals, and the points at these parts of their mass.

    An interval may have no width, or lie too far out for the working type to hold its mass.
    """
    # The lower tail has the digits.
    flip = lower + width / 2 > 0
    near, parts = jnp.where(flip, -lower, lower + width), jnp.where(flip, 1 - parts, parts)
    middle = near - width / 2
    narrow, far = width * (1 - middle) < _NARROW, near < _FAR

    usual = ~narrow & ~far
    top, length = jnp.where(usual, near, 0), jnp.where(usual, width, 1)
    start = below(top - length)
    mass = below(top) - start
    point = _quantile(jnp.clip(start + parts * mass, 1e-30, 1 - jnp.finfo(mass.dtype).eps))

    # Far out, the density falls as an exponential with the rate of Mills' ratio.
    rate = -jnp.minimum(near, _FAR) - 1 / jnp.minimum(near, _FAR)
    fall = rate * jnp.where(narrow, 1, width)
    kept = -jnp.expm1(-fall)
    logs = jnp.where(far, LOG_PEAK - near**2 / 2 + jnp.log(kept / fall), jnp.log(mass / length))
    point = jnp.where(far, near + jnp.log1p((parts - 1) * kept) / rate, point)

    correction = jnp.where(narrow, (middle * width) ** 2 - width**2, 0) / 24
    logs = jnp.where(narrow, LOG_PEAK - middle**2 / 2 + correction, logs)
    point = jnp.where(narrow, middle + (parts - 0.5) * width, point)
    return logs, jnp.where(flip, -point, point)


def truncated(lower: Array, width: Array) -> tuple[Array, Array, Array]:
    """Return the log mean density over intervals, and the mean and the variance within each."""
    logs, _ = within(lower, width, jnp.full_like(lower, 0.5))
    middle, upper = lower + width / 2, lower + width
    # The usual formulas cancel in a narrow interval, and far out, where the mass is at one end.
    narrow, far = width * (1 + jnp.abs(middle)) < _NARROW, (lower > -_FAR) | (upper < _FAR)
    usual = ~narrow & ~far
    a, b = jnp.where(usual, lower, -1), jnp.where(usual, upper, 1)
    log_mass = jnp.where(usual, logs, 0) + jnp.log(b - a)
    at_a, at_b = (jnp.exp(LOG_PEAK - x**2 / 2 - log_mass) for x in (a, b))
    mean = jnp.where(usual, at_a - at_b, jnp.where(narrow, middle, jnp.clip(0, lower, upper)))
    variance = jnp.where(
        usual, 1 + a * at_a - b * at_b - mean**2, jnp.where(narrow, width**2 / 12, 0)
    )
    return logs, mean, jnp.clip(variance, 0, 1)
