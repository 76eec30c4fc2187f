"""The extended-beta kernel for one pair of points, accurate down to tiny bandwidths.

The kernel is a ratio of three Poisson probabilities, and each is computed in the
saddle-point form of Loader (2000), which never subtracts two large logarithms.
"""

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxkde._math.unit import Unit, difference, safe_log

_STIRLING = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360, 1 / 156)
_DEVIANCE = tuple(1 / power for power in range(2, 11))


def is_double(dtype: Any) -> bool:
    return bool(jnp.finfo(dtype).bits == 64)


def _polynomial(coefficients: Sequence[float], x: Array) -> Array:
    # Unrolled, so that it fuses into the loop over pairs; jnp.polyval is a scan.
    total = coefficients[-1] * x + coefficients[-2]
    for coefficient in coefficients[-3::-1]:
        total = total * x + coefficient
    return total


def _deviance(t: Array, u: Array, gap: Array) -> Array:
    """`t log(t/u) - t + u`, given `gap = t - u`. No logarithm or division is taken per pair."""
    tiny = float(jnp.finfo(t.dtype).tiny)
    # The two floors keep second derivatives of 1/t and of log t from overflowing.
    invertible = t > tiny ** (1 / 3)
    ratio = gap * (1 / jnp.where(invertible, t, 1))
    near = invertible & (jnp.abs(ratio) < (0.03 if is_double(t.dtype) else 0.28))
    ratio = jnp.where(near, ratio, 0)
    far = t * (jnp.log(jnp.maximum(t, tiny**0.5)) - jnp.log(jnp.where(u > 0, u, tiny))) - gap
    return jnp.where(near, gap * ratio * _polynomial(_DEVIANCE, ratio), far)


def unreachable(t: Unit, u: Unit) -> Array:
    """Where the divergence is infinite: `u` lies on a bound and `t` does not share it."""
    return ((u.u <= 0) & (t.u > 0)) | ((u.v <= 0) & (t.v > 0))


@jax.jit
def divergence(t: Unit, u: Unit) -> Array:
    """Bernoulli `KL(t || u)`. A large finite placeholder where `unreachable(t, u)`."""
    gap = difference(t, u)
    return _deviance(t.u, u.u, gap) + _deviance(t.v, u.v, -gap)


def rough_divergence(t: Unit, u: Unit) -> Array:
    """`divergence` at half the cost, with an absolute rather than a relative rounding error."""
    return t.u * (safe_log(t.u) - safe_log(u.u)) + t.v * (safe_log(t.v) - safe_log(u.v))


def _log_poisson(t: Array, u: Array, gap: Array, rate: Array) -> Array:
    """The log Poisson probability of a count `rate * t` at mean `rate * u`."""
    shift, terms = (8, 7) if is_double(t.dtype) else (4, 3)
    count = rate * t
    # Small counts take the plain formula, which is smooth at t = 0. Their factorial is
    # shifted up into the range of Stirling's series, far cheaper than gammaln.
    small = count < shift
    few = jnp.where(small, count, 0)
    z = jnp.where(small, count + shift, count)
    log_z, inverse = jnp.log(z), 1 / z
    stirling = 0.5 * (math.log(2 * math.pi) + log_z)
    stirling += inverse * _polynomial(_STIRLING[:terms], inverse * inverse)
    rising = math.prod((few + step for step in range(2, shift + 1)), start=few + 1)
    plain = few * (jnp.log(rate) + safe_log(u)) - rate * u + z * (1 - log_z) + jnp.log(rising)
    return jnp.where(small, plain, -rate * _deviance(t, u, gap)) - stirling


@jax.jit
def log_kernel(t: Unit, u: Unit, bandwidth: Array) -> Array:
    """`log K` at the point `t` for the observation `u`, broadcasting."""
    rate = 1 / bandwidth
    gap = difference(t, u)
    one = jnp.ones((), rate.dtype)
    constant = jnp.log1p(rate) - _log_poisson(one, one, 0 * one, rate)
    value = _log_poisson(t.u, u.u, gap, rate) + _log_poisson(t.v, u.v, -gap, rate) + constant
    return jnp.where(unreachable(t, u), -jnp.inf, value)


def log_peak(t: Unit, bandwidth: Array) -> Array:
    """`log K(t, t)`, so that `log K(t, u) = log_peak(t) - divergence(t, u) / bandwidth`."""
    return log_kernel(t, t, bandwidth)
