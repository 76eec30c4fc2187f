"""The extended-beta kernel for one pair of points, accurate down to tiny bandwidths.

The kernel is a ratio of three Poisson probabilities, and each is computed in the
saddle-point form of Loader (2000), which never subtracts two large logarithms.
"""

import math
import operator
from collections.abc import Sequence
from functools import reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array

from jaxkde._jax.compiling import hot
from jaxkde._jax.promotion import is_double, usual_promotion
from jaxkde._math.unit import Unit, difference, safe_divide, safe_log

_STIRLING = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360, 1 / 156)
_SHORT = 1024
_DEVIANCE = tuple(1 / power for power in range(2, 11))


def _polynomial(coefficients: Sequence[float], x: Array) -> Array:
    # Unrolled, so that it fuses into the loop over pairs; jnp.polyval is a scan.
    total = coefficients[-1] * x + coefficients[-2]
    for coefficient in coefficients[-3::-1]:
        total = total * x + coefficient
    return total


class _Side(NamedTuple):
    """What a pair's loop needs of the distances `t` and `u` to one bound."""

    t: Array
    u: Array
    gap: Array
    log_t: Array
    log_u: Array
    per_t: Array
    """`1/t`, or 0 where that would overflow a second derivative."""

    def _series(self) -> tuple[Array, Array, Array]:
        """Where `u` is near `t`; there, `gap/t`, and the deviance over `gap**2/t`."""
        ratio = self.gap * self.per_t
        near = (self.per_t > 0) & (jnp.abs(ratio) < (0.03 if is_double(ratio.dtype) else 0.28))
        ratio = jnp.where(near, ratio, 0)
        return near, ratio, _polynomial(_DEVIANCE, ratio)

    @property
    def deviance(self) -> Array:
        """`t log(t/u) - t + u`. No logarithm or division is taken per pair."""
        near, ratio, series = self._series()
        far = self.t * (self.log_t - self.log_u) - self.gap
        return jnp.where(near, self.gap * ratio * series, far)

    @property
    def log_ratio(self) -> Array:
        """`log(t/u)`, with a small relative error however close the two are."""
        near, ratio, series = self._series()
        return jnp.where(near, ratio * (1 + ratio * series), self.log_t - self.log_u)


class _Whole:
    """The side of the count that is the sum of the other two."""

    t, u, log_u, deviance, log_ratio = 1.0, 1.0, 0.0, 0.0, 0.0


_WHOLE = _Whole()


def _in_one_loop(*arrays: Array) -> Any:
    # A CPU compiles a loop for each array that costs a logarithm or a division. A joint one is
    # not vectorised, and so is for short arrays only.
    return jax.lax.optimization_barrier(jnp.stack(arrays)) if arrays[0].size <= _SHORT else arrays


def _sides(t: Unit, u: Unit) -> tuple[_Side, _Side]:
    tiny, gap = float(jnp.finfo(t.u.dtype).tiny), difference(t, u)
    inverses = (safe_divide(1, jnp.where(x > tiny ** (1 / 3), x, 0)) for x in t)
    *log_t, low, high = _in_one_loop(*(jnp.log(jnp.maximum(x, tiny**0.5)) for x in t), *inverses)
    log_u = _in_one_loop(*(jnp.log(jnp.maximum(x, tiny)) for x in u))
    return _Side(t.u, u.u, gap, log_t[0], log_u[0], low), _Side(
        t.v, u.v, -gap, log_t[1], log_u[1], high
    )


def unreachable(t: Unit, u: Unit) -> Array:
    """Where the divergence is infinite: `u` lies on a bound and `t` does not share it."""
    return ((u.u <= 0) & (t.u > 0)) | ((u.v <= 0) & (t.v > 0))


def _motion(at: Unit, tangent: Unit) -> Array | None:
    """How far a point moves, read from the end that has the digits. None if it stands still."""
    if all(isinstance(side, SymbolicZero) for side in tangent):
        return None
    du, dv = (0 if isinstance(side, SymbolicZero) else side for side in tangent)
    return jnp.where(at.u <= at.v, du, -dv)


@jax.custom_jvp
@hot
def divergence(t: Unit, u: Unit) -> Array:
    """Bernoulli `KL(t || u)`. A large finite placeholder where `unreachable(t, u)`."""
    low, high = _sides(t, u)
    return low.deviance + high.deviance


@usual_promotion()
def _divergence_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    t, u = primals
    low, high = _sides(t, u)
    value = divergence(t, u)
    tangent = jnp.zeros_like(value)
    if (dt := _motion(t, tangents[0])) is not None:
        tangent += (low.log_ratio - high.log_ratio) * dt
    if (du := _motion(u, tangents[1])) is not None:
        tangent -= low.gap * safe_divide(du, u.u * u.v)
    return value, tangent


divergence.defjvp(_divergence_jvp, symbolic_zeros=True)


def rough_divergence(t: Unit, u: Unit) -> Array:
    """`divergence` at half the cost, with an absolute rather than a relative rounding error."""
    return t.u * (safe_log(t.u) - safe_log(u.u)) + t.v * (safe_log(t.v) - safe_log(u.v))


class _Count(NamedTuple):
    """A Poisson count. A small one is shifted up into the range of Stirling's series.

    That is far cheaper than gammaln, and its plain formula is smooth at 0.
    """

    small: Array
    few: Array
    """The count if it is small, and 0 otherwise."""
    shifted: Array

    @classmethod
    def of(cls, count: Array) -> "_Count":
        shift = 8 if is_double(count.dtype) else 4
        small = count < shift
        return cls(small, jnp.where(small, count, 0), jnp.where(small, count + shift, count))

    @property
    def steps(self) -> list[Array]:
        """The factors by which the shift has raised the factorial."""
        return [self.few + step for step in range(1, 9 if is_double(self.few.dtype) else 5)]

    @property
    def series(self) -> tuple[float, ...]:
        return _STIRLING if is_double(self.few.dtype) else _STIRLING[:3]


def _log_poisson(side: _Side | _Whole, rate: Array) -> Array:
    """The log Poisson probability of a count `rate * t` at mean `rate * u`."""
    small, few, z = count = _Count.of(rate * side.t)
    log_z, inverse = jnp.log(z), 1 / z
    stirling = 0.5 * (math.log(2 * math.pi) + log_z)
    stirling += inverse * _polynomial(count.series, inverse * inverse)
    plain = few * (jnp.log(rate) + side.log_u) - rate * side.u + z * (1 - log_z)
    plain += jnp.log(reduce(operator.mul, count.steps))
    return jnp.where(small, plain, -rate * side.deviance) - stirling


def _poisson_slopes(side: _Side | _Whole, rate: Array) -> tuple[Array, Array]:
    """The derivatives of `_log_poisson` in the count, and in the log of the rate."""
    small, few, z = count = _Count.of(rate * side.t)
    inverse, terms = 1 / z, [(2 * k + 1) * term for k, term in enumerate(count.series)]
    stirling = inverse * (0.5 - inverse * _polynomial(terms, inverse * inverse))
    product, slope = count.steps[0], jnp.ones_like(few)
    for step in count.steps[1:]:
        product, slope = product * step, slope * step + product
    plain = jnp.log(rate) + side.log_u - jnp.log(z) + slope / product - stirling
    by_count = jnp.where(small, plain, -side.log_ratio - stirling)
    far = -rate * side.deviance - z * stirling
    return by_count, jnp.where(small, few * (plain + 1) - rate * side.u, far)


@jax.custom_jvp
@hot
def log_kernel(t: Unit, u: Unit, bandwidth: Array) -> Array:
    """`log K` at the point `t` for the observation `u`, broadcasting."""
    rate, (low, high) = 1 / bandwidth, _sides(t, u)
    constant = jnp.log1p(rate) - _log_poisson(_WHOLE, rate)
    value = _log_poisson(low, rate) + _log_poisson(high, rate) + constant
    return jnp.where(unreachable(t, u), -jnp.inf, value)


@hot
def _kernel_slopes(t: Unit, u: Unit, bandwidth: Array) -> list[Array]:
    """The derivatives of `log K` in `t`, in the logit of `u`, and in `log h`."""
    rate, (low, high) = 1 / bandwidth, _sides(t, u)
    below, above = _poisson_slopes(low, rate), _poisson_slopes(high, rate)
    constant = rate / (1 + rate) - _poisson_slopes(_WHOLE, rate)[1]
    slopes = rate * (below[0] - above[0]), rate * low.gap, -(below[1] + above[1] + constant)
    return [jnp.where(unreachable(t, u), 0, slope) for slope in slopes]


@usual_promotion()
def _log_kernel_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    # Autodiff would keep some thirty arrays for each pair, and compile a loop for each of them.
    (t, u, bandwidth), (dt, du, dbandwidth) = primals, tangents
    du = _motion(u, du)
    steps = (
        _motion(t, dt),
        None if du is None else safe_divide(du, u.u * u.v),
        None if isinstance(dbandwidth, SymbolicZero) else dbandwidth / bandwidth,
    )
    pairs = zip(_kernel_slopes(*primals), steps, strict=True)
    value = log_kernel(*primals)
    return value, sum((a * b for a, b in pairs if b is not None), jnp.zeros_like(value))


log_kernel.defjvp(_log_kernel_jvp, symbolic_zeros=True)


@jax.custom_jvp
def _log_factorial_excess(count: Array) -> Array:
    """`log z! - z log z + z`, which grows only as `log z`."""
    return -_log_poisson(_WHOLE, jnp.maximum(count, jnp.finfo(count.dtype).tiny))


@_log_factorial_excess.defjvp
@usual_promotion()
def _log_factorial_excess_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    (count,) = primals
    by_count, _ = _poisson_slopes(_WHOLE, jnp.where(count > 0, count, 1))
    return _log_factorial_excess(count), jnp.where(count > 0, -by_count, 0) * tangents[0]


def log_peak(t: Unit, bandwidth: Array) -> Array:
    """`log K(t, t)`, so that `log K(t, u) = log_peak(t) - divergence(t, u) / bandwidth`."""
    shares = jnp.stack([jnp.ones_like(t.u), *t], axis=-1)
    excess = _log_factorial_excess(shares * (1 / bandwidth)[..., None])
    return jnp.log1p(1 / bandwidth) + excess[..., 0] - excess[..., 1] - excess[..., 2]
