"""The integral of the product of two observations' kernels, for cross-validation.

It is `affinity**(2/h)` times `∫ K(t, c)**2 dt`, where `c` lies halfway between the two in the
logit. The second factor is one smooth function of `c (1 - c)`, and so a short series.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxkde._math import chebyshev, quadrature
from jaxkde._math.kernel import is_double
from jaxkde._math.tensor import matmul
from jaxkde._math.unit import Unit, safe_log, soft_log


def log_variance(at: Unit) -> Array:
    return safe_log(at.u) + safe_log(at.v)


def _series(bandwidth: Float[Array, ""], lowest: Float[Array, ""]) -> tuple[Array, Array]:
    """The series' coefficients, and its window: a shift, a middle and a half-width."""
    # The function bends where the variance is about h; the warp spends its terms there.
    shift = jnp.log1p(1 / jax.lax.stop_gradient(bandwidth))
    low, high = soft_log((shift + jnp.stack([lowest, -jnp.log(4 + 0 * lowest)])) / 2)
    middle, half = (high + low) / 2, (high - low) / 2
    terms = 48 if is_double(bandwidth.dtype) else 18
    nodes = jnp.asarray(chebyshev.nodes(terms), bandwidth.dtype)
    variance = jnp.exp(2 * jnp.sinh(middle + half * nodes) - shift)
    near = 2 * variance / (1 + jnp.sqrt(jnp.maximum(1 - 4 * variance, 0)))
    values = jnp.log(quadrature.square_mass(Unit(near, 1 - near), bandwidth))
    return matmul(chebyshev.to_series(terms), values), jnp.stack([shift, middle, half])


def _evaluate(coefficients: Array, window: Array, log_variances: Array) -> Array:
    shift, middle, half = window
    position = (soft_log((log_variances + shift) / 2) - middle) * (1 / half)
    return chebyshev.evaluate(coefficients, position)


@jax.custom_jvp
def _log_square_mass(log_variances: Array, bandwidth: Array, series: "SquareMass") -> Array:
    return _evaluate(series.coefficients, series.window, log_variances)


@_log_square_mass.defjvp
def _log_square_mass_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    # Through the bandwidth, one number, and not through each coefficient, which in reverse
    # mode would cost a sum over all pairs.
    log_variances, _, (coefficients, slopes, window) = primals
    _, by_variance = jax.jvp(
        lambda x: _evaluate(coefficients, window, x),
        (log_variances,),
        (jnp.ones_like(log_variances),),
    )
    by_bandwidth = _evaluate(slopes, window, log_variances)
    return _log_square_mass(*primals), by_variance * tangents[0] + by_bandwidth * tangents[1]


class SquareMass(NamedTuple):
    """`log ∫ K(t, c)**2 dt` as a series in `c`, and the series of its slope in the bandwidth."""

    coefficients: Array
    slopes: Array
    window: Array


class Overlap(NamedTuple):
    bandwidth: Float[Array, ""]
    series: SquareMass

    def log_own(self, at: Unit) -> Array:
        return _log_square_mass(log_variance(at), self.bandwidth, self.series)

    def log_between(self, a: Unit, b: Unit) -> Array:
        """`log ∫ K(t, a) K(t, b) dt`, broadcasting, for points off the bounds."""
        variances = (log_variance(a) + log_variance(b)) / 2
        a, b = a.map(jnp.sqrt), b.map(jnp.sqrt)
        apart = ((a.u - b.u) ** 2 + (a.v - b.v) ** 2) / 2
        # The affinity is 1 - apart, whose logarithm needs a series when it is close to 1.
        close = apart < (1e-4 if is_double(apart.dtype) else 0.03)
        series = -apart * (1 + apart * (1 / 2 + apart * (1 / 3 + apart / 4)))
        log_affinity = jnp.where(close, series, jnp.log(a.u * b.u + a.v * b.v))
        halfway = _log_square_mass(variances - 2 * log_affinity, self.bandwidth, self.series)
        return (2 / self.bandwidth) * log_affinity + halfway


@jax.jit
def overlap(at: Unit, bandwidth: Float[Array, ""]) -> Overlap:
    """The overlaps among the given points of one axis."""
    lowest = jax.lax.stop_gradient(jnp.minimum(log_variance(at).min(), -3))
    (coefficients, window), (slopes, _) = jax.jvp(
        lambda h: _series(h, lowest), (bandwidth,), (jnp.ones_like(bandwidth),)
    )
    return Overlap(bandwidth, SquareMass(coefficients, slopes, window))
