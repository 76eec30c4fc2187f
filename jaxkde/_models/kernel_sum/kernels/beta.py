"""The extended-beta kernel for one pair of points, accurate down to tiny bandwidths.

`log K(t, u) = log_peak(t) - divergence(t, u) / h`, which never subtracts two large logarithms.
No logarithm is taken for a pair, so the work on pairs compiles to a single loop.
"""

import math
from collections.abc import Iterator, Sequence
from functools import cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numpy.polynomial import chebyshev, polynomial

from jaxkde._backend.compiling import compiled
from jaxkde._backend.promotion import is_double
from jaxkde._numerics.derivatives import with_partials
from jaxkde._numerics.unit import Unit, difference, safe_divide

_STIRLING = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360, 1 / 156)
_NEAR_TERMS = 9


def _polynomial(coefficients: Sequence[Any], x: Array) -> Array:
    """Return the polynomial by Horner's rule, unrolled so that it fuses into a loop over pairs."""
    total = coefficients[-1] * x + coefficients[-2]
    for coefficient in coefficients[-3::-1]:
        total = total * x + coefficient
    return total


def _nearer(at: Unit) -> Array:
    return jnp.where(at.u <= at.v, at.u, at.v)


def _logs(at: Unit) -> Unit:
    """Return `log u` and `log v`, from the side that has the digits. Both are finite on a bound."""
    near = _nearer(at)
    logs = Unit(jnp.log(jnp.maximum(near, jnp.finfo(near.dtype).tiny)), jnp.log1p(-near))
    return logs.mirror_where(at.u > at.v)


def unreachable(t: Unit, u: Unit) -> Array:
    """Return where the divergence is infinite: `u` lies on a bound and `t` does not share it."""
    return ((u.u <= 0) & (t.u > 0)) | ((u.v <= 0) & (t.v > 0))


@compiled
def rough_divergence(t: Unit, u: Unit) -> Array:
    """Return `divergence`, with an absolute rather than a relative rounding error."""
    log_t, log_u = _logs(t), _logs(u)
    return t.u * (log_t.u - log_u.u) + t.v * (log_t.v - log_u.v)


def _divergence_partials(t: Unit, u: Unit, dt: Any, du: Any) -> Iterator[Array]:
    if dt is not None:
        yield (jnp.subtract(*_logs(t)) - jnp.subtract(*_logs(u))) * dt
    if du is not None:
        yield -difference(t, u) * safe_divide(du, u.u * u.v)


@with_partials(_divergence_partials)
@compiled
def divergence(t: Unit, u: Unit) -> Array:
    """Return the Bernoulli divergence `KL(t || u)`, from a series where the points are close.

    It is a large finite placeholder where `unreachable(t, u)`.
    """
    near, gap = _nearer(t), jnp.where(t.u <= t.v, t.u - u.u, t.v - u.v)
    precision = 1 / jnp.maximum(near * (1 - near), jnp.finfo(near.dtype).tiny)
    ratio, odds = gap * (precision * (1 - near)), -near * (near * precision)
    series = _polynomial([(1 - odds**k) * (1 / (k + 1)) for k in range(1, _NEAR_TERMS + 1)], ratio)
    close = jnp.abs(gap) < (0.03 if is_double(gap.dtype) else 0.28) * near
    return jnp.where(close, gap * ratio * series, rough_divergence(t, u))


@cache
def _log_factorial(dtype: Any) -> tuple[float, list[float], Sequence[float]]:
    """Return `top`, and coefficients for `log z!` below it and from there on.

    They are those of a polynomial in `z - top/2`, and of Stirling's series.
    """
    top, degree, terms = (6, 36, 7) if is_double(dtype) else (3, 11, 3)
    exact = np.vectorize(lambda x: math.lgamma(1 + top * (x + 1) / 2))
    small = chebyshev.cheb2poly(chebyshev.chebinterpolate(exact, degree))
    return top, (small / (top / 2) ** np.arange(degree + 1)).tolist(), _STIRLING[:terms]


def _odd_series(terms: Sequence[float], z: Array) -> Array:
    """Return `terms[0]/z + terms[1]/z**3 + ...`.

    It takes one division, since the compiler makes a loop of a quotient that is used twice.
    """
    z = jnp.clip(z, 1, jnp.finfo(z.dtype).eps ** -0.9)
    return _polynomial(terms[::-1], z * z) / z ** (2 * len(terms) - 1)


@compiled
def _excess(z: Array, log_rate: Array, log_fraction: Array) -> Array:
    """Return `log z! - z log z + z`, which grows only as `log z`."""
    (top, small, stirling), log_z = _log_factorial(z.dtype), log_rate + log_fraction
    few = _polynomial(small, jnp.minimum(z, top) - top / 2) + z * (1 - log_z)
    return jnp.where(z < top, few, (math.log(2 * math.pi) + log_z) / 2 + _odd_series(stirling, z))


@compiled
def _excess_derivatives(z: Array, log_rate: Array, log_fraction: Array) -> tuple[Array, Array]:
    """Return `digamma(1 + z) - log_rate`, and the derivative of `_excess` in `log z`."""
    top, small, stirling = _log_factorial(z.dtype)
    few = _polynomial(polynomial.polyder(small).tolist(), jnp.minimum(z, top) - top / 2) - log_rate
    growth = 0.5 - _odd_series([(2 * k + 1) * term for k, term in enumerate(stirling)], z)
    many = log_fraction + growth / jnp.maximum(z, 1)
    return jnp.where(z < top, few, many), jnp.where(z < top, z * (few - log_fraction), growth)


def _for_each_count(function: Any, t: Unit, rate: Array) -> list[Any]:
    """Return the function of each of the counts `1/h`, `t/h` and `(1 - t)/h`.

    The kernel is a ratio of three Poisson probabilities: of a whole, and of its two parts.
    """
    fractions: Any = zip((1, *t), (0, *_logs(t)), strict=True)
    return [
        function(rate * fraction, jnp.log(rate), log_fraction)
        for fraction, log_fraction in fractions
    ]


@compiled
def _kernel_gradient(t: Unit, u: Unit | None, bandwidth: Array) -> list[Array]:
    """Return the derivatives of `log K` in `t`, in `log h`, and in the logit of `u`."""
    rate = 1 / bandwidth
    whole, low, high = _for_each_count(_excess_derivatives, t, rate)
    by_point = rate * (jnp.subtract(*_logs(u or t)) - low[0] + high[0])
    by_width = low[1] + high[1] - whole[1] - rate / (1 + rate)
    if u is None:
        return [by_point, by_width]
    gradient = by_point, by_width + rate * divergence(t, u), rate * difference(t, u)
    return [jnp.where(unreachable(t, u), 0, slope) for slope in gradient]


def _once_for_each_bandwidth(term: Array) -> Array:
    """Return the term behind a barrier, without which the compiler computes it for each pair."""
    return jax.lax.optimization_barrier(term)


def _kernel_partials(
    t: Unit, u: Any, bandwidth: Array, dt: Any, du: Any, dh: Any
) -> Iterator[Array]:
    """Yield the terms of the custom JVP. Autodiff would keep some thirty arrays for each pair."""
    gradient = _kernel_gradient(t, u, bandwidth)
    if dt is not None:
        yield gradient[0] * dt
    if dh is not None:
        yield gradient[1] * (dh / bandwidth)
    if du is not None:
        yield gradient[2] * safe_divide(du, u.u * u.v)


@with_partials(_kernel_partials)
@compiled
def log_kernel(t: Unit, u: Unit | None, bandwidth: Array) -> Array:
    """Return the log of the Beta(1 + t/h, 1 + (1 - t)/h) density at the observation `u`.

    The arguments broadcast. An observation of None stands at `t`.
    """
    rate = 1 / bandwidth
    whole, low, high = _for_each_count(_excess, t, rate)
    peak = _once_for_each_bandwidth(jnp.log1p(rate) + whole) - low - high
    if u is None:
        return peak
    return jnp.where(unreachable(t, u), -jnp.inf, peak - rate * divergence(t, u))


def log_peak(t: Unit, bandwidth: Array) -> Array:
    """Return `log K(t, t)`."""
    return log_kernel(t, None, bandwidth)
