"""The von Mises kernel, on a circle of length 1. It is as wide as the beta kernel in mid-box."""

import math
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
from jax.scipy.special import i0e
from jaxtyping import Array, Float

from jaxkde._backend.compiling import compiled
from jaxkde._backend.promotion import is_double
from jaxkde._models.kernel_sum.kernels.kernel import Kernel
from jaxkde._numerics import chebyshev, roots
from jaxkde._numerics.derivatives import with_partials
from jaxkde._numerics.unit import Unit, difference, safe_sqrt, wrapped

# From here on a series is exact to rounding, and its slope has digits that `i0e`'s has lost.
_LARGE = 300.0


def _log_i0e(x: Array) -> Array:
    """Return `log(exp(-x) I₀(x))`, of the modified Bessel function."""
    y = 1 / jnp.maximum(x, _LARGE / 2)
    series = jnp.log(y / (2 * math.pi)) / 2 + y * (
        1 / 8 + y * (1 / 16 + y * (25 / 384 + y * 13 / 128))
    )
    return jnp.where(x < _LARGE, jnp.log(i0e(jnp.minimum(x, 2 * _LARGE))), series)


def _log_peak(bandwidth: Array) -> Array:
    return -_log_i0e(1 / (math.pi**2 * bandwidth))


def _divergence(offset: Array) -> Array:
    return 2 * (jnp.sin(math.pi * offset) / math.pi) ** 2


def _reach(bandwidth: Array) -> Array:
    """Return the offset within which a kernel has all its mass, to the type's digits."""
    nats = 36 if is_double(bandwidth.dtype) else 18
    sine = math.pi * jnp.sqrt(nats / 2 * jax.lax.stop_gradient(bandwidth))
    return jnp.arcsin(jnp.minimum(sine, 1)) / math.pi


def _antiderivative(bandwidth: Array) -> Float[Array, "terms ..."]:
    """Return the series of the kernel's cdf across its reach, which runs from -1 to 1."""
    nodes = chebyshev.nodes(chebyshev.node_count(bandwidth.dtype)).astype(bandwidth.dtype)
    offsets = nodes.reshape(-1, *[1] * bandwidth.ndim) * _reach(bandwidth)
    return chebyshev.cdf_series(jnp.exp(-_divergence(offsets) / bandwidth))


def _position(offset: Array, bandwidth: Array) -> Array:
    return jnp.clip((offset - jnp.round(offset)) * (1 / _reach(bandwidth)), -1, 1)


def _unwrapped_cdf_partials(offset: Array, bandwidth: Array, step: Any, dh: Any) -> Iterator[Array]:
    # Reverse mode through the recurrence would take one sum over pairs for each term.
    if step is not None:
        yield jnp.exp(_log_peak(bandwidth) - _divergence(offset) / bandwidth) * step
    if dh is not None:
        _, series = jax.jvp(_antiderivative, (bandwidth,), (bandwidth,))
        yield chebyshev.evaluate(series, _position(offset, bandwidth), 2) * (dh / bandwidth)


@with_partials(_unwrapped_cdf_partials)
@compiled
def _unwrapped_cdf(offset: Array, bandwidth: Array) -> Array:
    """Return the mass from opposite the observation up to an offset from it. Each turn adds 1."""
    probability = chebyshev.read_cdf(_antiderivative(bandwidth), _position(offset, bandwidth))
    return jnp.round(offset) + probability


class Circular(Kernel):
    """The von Mises kernel, whose concentration is `1/(π² h)`."""

    def divergence(self, t: Unit, u: Unit) -> Array:
        # By the chord, so that no sine is taken for a pair.
        a, b = 2 * math.pi * t.u, 2 * math.pi * u.u
        chord = (jnp.cos(a) - jnp.cos(b)) ** 2 + (jnp.sin(a) - jnp.sin(b)) ** 2
        return chord * (0.5 / math.pi**2)

    rough_divergence = divergence

    def log_peak(self, t: Unit, bandwidth: Array) -> Array:
        return _log_peak(bandwidth) + jnp.zeros_like(t.u)

    def log_kernel(self, t: Unit, u: Unit, bandwidth: Array) -> Array:
        return _log_peak(bandwidth) - self.divergence(t, u) * (1 / bandwidth)

    def log_overlap(self, a: Unit, b: Unit, bandwidth: Array, lowest: Array) -> Array:
        squared_sine, twice = self.divergence(a, b) * (math.pi**2 / 2), 2 / (math.pi**2 * bandwidth)
        cosine = safe_sqrt(1 - squared_sine)
        return (
            _log_i0e(twice * cosine)
            - twice * squared_sine / (1 + cosine)
            + 2 * _log_peak(bandwidth)
        )

    def mass(self, at: Unit, bandwidth: Array) -> Array:
        return jnp.ones_like(at.u)

    rough_mass = mass

    def moments(self, at: Unit, bandwidth: Array) -> tuple[Array, Array, Array]:
        """Return the mass and two zeros, since a circle has no linear moments."""
        return jnp.ones_like(at.u), jnp.zeros_like(at.u), jnp.zeros_like(at.u)

    def cdf(self, t: Unit, at: Unit, bandwidth: Array) -> Array:
        return _unwrapped_cdf(t.u - at.u, bandwidth) - _unwrapped_cdf(-at.u, bandwidth)

    def draw(self, probability: Array, at: Unit, bandwidth: Array) -> Unit:
        reach = jnp.broadcast_to(_reach(bandwidth), probability.shape)
        return wrapped(
            at.shift(roots.bisect(lambda x: _unwrapped_cdf(x, bandwidth) - probability, reach))
        )

    def growth(self, t: Unit) -> tuple[Array, Array]:
        return jnp.full_like(t.u, 0.5), jnp.zeros_like(t.u)

    def variance(self, at: Unit) -> Array:
        return jnp.full_like(at.u, 0.25)

    def arc(self, a: Unit, b: Unit) -> Array:
        return 2 * jnp.abs(difference(a, b))

    def circumference(self, at: Unit) -> Array:
        return jnp.full_like(at.u, 2)

    def natural(self, at: Unit) -> Array:
        return 4 * at.u

    def from_natural(self, z: Array) -> Unit:
        return wrapped(Unit(z / 4, 1 - z / 4))

    def gap(self, t: Unit, u: Unit) -> Array:
        return jnp.sin(2 * math.pi * (t.u - u.u)) / (2 * math.pi)
