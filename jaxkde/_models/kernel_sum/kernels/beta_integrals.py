"""Integrals of one observation's kernel over the evaluation point, by Chebyshev interpolation.

Each kernel gets its own window, in which it is a smooth bell in `sqrt(t)` whatever the bandwidth.
Observations are mirrored into the lower half, where `t` has most digits.
"""

from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.polynomial import legendre

from jaxkde._backend.compiling import compiled
from jaxkde._backend.promotion import is_double
from jaxkde._backend.rules import with_custom_jvp
from jaxkde._models.kernel_sum.kernels.beta import log_kernel, log_peak
from jaxkde._numerics import chebyshev
from jaxkde._numerics.derivatives import with_partials
from jaxkde._numerics.roots import bisection
from jaxkde._numerics.unit import Unit, safe_divide, safe_log, select

# So many nodes resolve any kernel that is at least this wide.
_ROUGH_NODES, _ROUGH_BANDWIDTH = 32, 1 / 32


class _Window(NamedTuple):
    """The range `middle ± half` of `sqrt(t)` that holds a kernel's mass."""

    mirrored: Array
    middle: Array
    half: Array

    def point(self, x: Array) -> Unit:
        """Return the point at the position `x`, which runs from -1 to 1 across the window."""
        t = jnp.clip(self.middle + self.half * x, 0, 1) ** 2
        return Unit(t, 1 - t).mirror_where(self.mirrored)

    def position(self, t: Unit) -> Array:
        """Return the position of a point, clipped to the window."""
        rooted = jnp.where(self.mirrored, jnp.sqrt(t.v), jnp.sqrt(t.u))
        return jnp.clip((rooted - self.middle) * (1 / self.half), -1, 1)


def _window(at: Unit, bandwidth: Array) -> _Window:
    at, bandwidth = jax.lax.stop_gradient((at, bandwidth))
    reach = 4.25 if is_double(bandwidth.dtype) else 3.1
    mirrored = at.u > at.v
    near, far = at.mirror_where(mirrored).map(jnp.sqrt)
    # Turn the angle arcsin(sqrt(u)) either way by arcsin(sine), stopping at the bounds.
    sine = jnp.minimum(reach * jnp.sqrt(bandwidth), 1)
    cosine = jnp.sqrt(1 - sine**2)
    low = jnp.maximum(near * cosine - far * sine, 0)
    high = jnp.where(sine >= far, 1, near * cosine + far * sine)
    # Much closer to a bound than h, the kernel is an exponential, steeper than the bell.
    steepness = jnp.log(bandwidth) - 2 * safe_log(near)
    steep_end = reach * jnp.sqrt(2 * bandwidth / jnp.maximum(steepness, 1))
    high = jnp.where((steepness > 1) & (near > 0), jnp.minimum(high, steep_end), high)
    half = jnp.maximum((high - low) / 2, jnp.finfo(low.dtype).eps * high)
    return _Window(mirrored, (high + low) / 2, half)


def _integrand(
    window: _Window, at: Unit, bandwidth: Array, power: int = 1
) -> tuple[Unit, Float[Array, "nodes ..."]]:
    """Return the nodes, and `K**power dt/dx` on them."""
    x = jnp.asarray(chebyshev.nodes(chebyshev.node_count(bandwidth.dtype)), bandwidth.dtype)
    x = x.reshape(-1, *[1] * window.half.ndim)
    nodes = window.point(x)
    slope = 2 * window.half * (window.middle + window.half * x)
    return nodes, jnp.exp(power * log_kernel(nodes, at, bandwidth)) * slope


def mass(at: Unit, bandwidth: Array) -> Array:
    """Return `∫ K(t, u) dt`, which is about `1 + h` inside, and 0 for an observation on a bound."""
    return chebyshev.integrate(_integrand(_window(at, bandwidth), at, bandwidth)[1])


def rough_mass(at: Unit, bandwidth: Float[Array, "... 1"]) -> Float[Array, "... n"]:
    """Return `mass` to within 0.005, for rows off the bounds, in a fifth of its compiled code.

    Over `1 + h`, a narrow kernel's mass depends on `u/h` alone. So a wider one stands in for it,
    which the same Gauss-Legendre nodes resolve for every row.
    """
    angles, lengths = legendre.leggauss(_ROUGH_NODES)
    angles = (angles + 1) * np.pi / 4
    t, lengths = np.sin(angles) ** 2, lengths * np.pi / 4 * np.sin(2 * angles)
    entropy = -t * np.log(t) - (1 - t) * np.log1p(-t)
    t, rest, entropy, lengths = np.array([t, 1 - t, entropy, lengths], bandwidth.dtype)
    wider = jnp.maximum(bandwidth, _ROUGH_BANDWIDTH)
    near = jnp.minimum(jnp.minimum(*at) * (wider / bandwidth), 0.5)
    logs = jnp.log(near)[..., None] * t + jnp.log1p(-near)[..., None] * rest + entropy
    # Apart from the rows' exponent, in whose loop the peaks would be computed for every row.
    peaks = jnp.exp(log_peak(Unit(jnp.asarray(t), jnp.asarray(rest)), wider)) * lengths
    kernels = jnp.exp(logs * (1 / wider)[..., None]) * peaks[..., None, :]
    return kernels.sum(axis=-1) * (1 + bandwidth) / (1 + wider)


def square_mass(at: Unit, bandwidth: Array) -> Array:
    """Return `∫ K(t, u)**2 dt`."""
    return chebyshev.integrate(_integrand(_window(at, bandwidth / 2), at, bandwidth, power=2)[1])


def moments(at: Unit, bandwidth: Array) -> tuple[Array, Array, Array]:
    """Return the kernel's mass, its mean less the observation, and its variance."""
    window = _window(at, bandwidth)
    nodes, values = _integrand(window, at, bandwidth)
    offset = jnp.where(window.mirrored, at.v - nodes.v, nodes.u - at.u)
    total = chebyshev.integrate(values)
    shift = safe_divide(chebyshev.integrate(values * offset), total)
    return total, shift, safe_divide(chebyshev.integrate(values * (offset - shift) ** 2), total)


def _antiderivative(window: _Window, at: Unit, bandwidth: Array) -> Float[Array, "terms ..."]:
    """Return the series of the kernel's cdf, as a function of the position in its window."""
    return chebyshev.cdf_series(_integrand(window, at, bandwidth)[1])


def _density(t: Unit, at: Unit, bandwidth: Array) -> Array:
    return jnp.exp(log_kernel(t, at, bandwidth)) * safe_divide(1, mass(at, bandwidth))


def _cdf_partials(
    t: Unit, at: Unit, bandwidth: Array, dt: Any, du: Any, dh: Any
) -> Iterator[Array]:
    # Reverse mode through the recurrence would take one sum over pairs per term, and the
    # square root has no derivative on a bound. Three directions need three series at most.
    window, variance = _window(at, bandwidth), at.u * at.v
    position = window.position(t)

    def change(direction: Unit, stretch: Array, scale: float) -> Array:
        _, series = jax.jvp(partial(_antiderivative, window), (at, bandwidth), (direction, stretch))
        values = chebyshev.evaluate(jnp.where(window.mirrored, -series, series), position, scale)
        # Both are 0 there. The mask keeps the series one loop, apart from the sum that follows.
        return jnp.where(jnp.abs(position) < 1, values, 0)

    if dt is not None:
        yield _density(t, at, bandwidth) * dt
    if du is not None:
        by_logit = change(Unit(variance, -variance), jnp.zeros_like(bandwidth), 2)
        yield by_logit * safe_divide(du, variance)
    if dh is not None:
        yield change(at.map(jnp.zeros_like), bandwidth, 0.5) * (dh / bandwidth)


@with_partials(_cdf_partials)
@compiled
def cdf(t: Unit, at: Unit, bandwidth: Array) -> Array:
    """Return the cdf at `t` of the kernel of the observation `at`, scaled to unit mass."""
    window = _window(at, bandwidth)
    probability = chebyshev.read_cdf(_antiderivative(window, at, bandwidth), window.position(t))
    return jnp.where(window.mirrored, 1 - probability, probability)


def _invert_jvp(point: Unit, primals: Any, tangents: Any) -> Unit:
    _, at, bandwidth = primals
    _, change = jax.jvp(partial(cdf, point), primals[1:], tangents[1:])
    density = _density(point, at, bandwidth)
    step = (jnp.where(at.u > at.v, -1, 1) * tangents[0] - change) * safe_divide(1, density)
    return Unit(step, -step)


@with_custom_jvp(_invert_jvp, searches=True)
@compiled
def invert(probability: Array, at: Unit, bandwidth: Array) -> Unit:
    """Return the point that has this `probability` between it and the kernel's nearer bound."""
    window = _window(at, bandwidth)
    series = _antiderivative(window, at, bandwidth)
    one = jnp.ones_like(probability)
    steps = jnp.finfo(probability.dtype).nmant
    point = window.point(
        bisection(lambda x: chebyshev.evaluate(series, x) - probability, -one, one, steps)
    )
    return select(at.on_bound, at, point)
