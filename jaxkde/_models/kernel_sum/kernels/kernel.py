"""What the sums and the selectors ask of a kernel, with the beta kernel's answers.

Every kernel is `exp(log_peak(t) - divergence(t, u)/h)`, and integrates to 1 over the observation
`u`. Another kind overrides what differs. Arguments broadcast, as for one pair of points.
"""

import math
from dataclasses import dataclass
from typing import TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxkde._backend.loops import WRITTEN_OUT
from jaxkde._models.kernel_sum.kernels import beta, beta_integrals, beta_overlap
from jaxkde._numerics import unit
from jaxkde._numerics.unit import Unit


@jax.tree_util.register_static
@dataclass(frozen=True)
class Kernel:
    """The extended-beta kernel, and the interface of every other."""

    expands = True
    """Whether `exact.expansion` holds for it."""
    geometry = None
    """The kinds of the axes, which only a `Mixed` kernel needs."""
    gaps = None
    """The point masses, which only a kernel `WithPointMasses` has."""
    written_out = WRITTEN_OUT
    """Up to how many axes its terms are smaller and faster without a loop."""

    def divergence(self, t: Unit, u: Unit) -> Array:
        """Return the divergence of the point `t` from the observation `u`: 0 if they agree."""
        return beta.divergence(t, u)

    def rough_divergence(self, t: Unit, u: Unit) -> Array:
        """Return `divergence`, with perhaps an absolute rather than a relative rounding error."""
        return beta.rough_divergence(t, u)

    def log_peak(self, t: Unit, bandwidth: Array) -> Array:
        """Return `log K(t, t)`."""
        return beta.log_peak(t, bandwidth)

    def log_kernel(self, t: Unit, u: Unit, bandwidth: Array) -> Array:
        """Return `log K(t, u)`."""
        return beta.log_kernel(t, u, bandwidth)

    def log_overlap(self, a: Unit, b: Unit, bandwidth: Array, lowest: Array) -> Array:
        """Return `log ∫ K(t, a) K(t, b) dt`, for one bandwidth."""
        return beta_overlap.log_overlap(a, b, bandwidth, lowest)

    def mass(self, at: Unit, bandwidth: Array) -> Array:
        """Return `∫ K(t, u) dt`."""
        return beta_integrals.mass(at, bandwidth)

    def rough_mass(self, at: Unit, bandwidth: Array) -> Array:
        """Return `mass` to within 0.005, with one bandwidth for all the rows of an axis."""
        return beta_integrals.rough_mass(at, bandwidth)

    def moments(self, at: Unit, bandwidth: Array) -> tuple[Array, Array, Array]:
        """Return the kernel's mass, its mean less the observation, and its variance."""
        return beta_integrals.moments(at, bandwidth)

    def cdf(self, t: Unit, at: Unit, bandwidth: Array) -> Array:
        """Return the cdf at `t` of the kernel of the observation `at`, scaled to unit mass."""
        return beta_integrals.cdf(t, at, bandwidth)

    def draw(self, probability: Array, at: Unit, bandwidth: Array) -> Unit:
        """Return a draw from the kernel of the observation `at`, if the probability is uniform."""
        return beta_integrals.invert(probability, at, bandwidth)

    def growth(self, t: Unit) -> tuple[Array, Array]:
        """Return `a` and `b`, where the peak goes as `h**-a (1 + b/h)`, for the Bayes step."""
        return jnp.where(t.on_bound, 0, -0.5).astype(t.u.dtype), jnp.ones_like(t.u)

    def narrowest(self, at: Unit, size: Array) -> Array:
        """Return the least bandwidth that a search should choose for this effective sample size."""
        return jnp.zeros_like(at.u)

    def scaled(self, bandwidth: Array, factor: Array) -> Array:
        """Return the bandwidth that has `factor` times the bias."""
        return bandwidth * factor

    def variance(self, at: Unit) -> Array:
        """Return the variance of a narrow kernel, over its bandwidth."""
        return at.u * at.v

    def arc(self, a: Unit, b: Unit) -> Array:
        """Return the distance in which a kernel has the same width, `sqrt(h)`, everywhere."""
        return unit.arc(a, b)

    def circumference(self, at: Unit) -> Array:
        """Return the `arc` after which the axis comes round again."""
        return jnp.full_like(at.u, math.inf)

    def natural(self, at: Unit) -> Array:
        """Return the coordinate of the observation in which `log K` has the derivative `gap/h`."""
        return at.logit

    def from_natural(self, z: Array) -> Unit:
        """Return the point that has this `natural` coordinate."""
        return unit.from_logit(z)

    def gap(self, t: Unit, u: Unit) -> Array:
        """Return that derivative times the bandwidth, which is about `t - u`."""
        return unit.difference(t, u)


BETA = Kernel()
Part = TypeVar("Part")


def of_axis(stacked: Part, index: int) -> Part:
    """Return the kernel of one axis, or its point masses."""
    return jax.tree.map(lambda x: x[index], stacked)
