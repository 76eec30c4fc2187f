"""What the sums and the selectors ask of a kernel, with the beta kernel's answers.

Every kernel is `exp(log_peak(t) - divergence(t, u)/h)`, and integrates to 1 over the observation
`u`. Another kind overrides what differs. Arguments broadcast, as for one pair of points.
"""

import math
from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxkde._jax.loops import WRITTEN_OUT
from jaxkde._kernels import beta, beta_integrals, beta_overlap
from jaxkde._math import unit
from jaxkde._math.unit import Unit


@jax.tree_util.register_static
@dataclass(frozen=True)
class Kernel:
    expands = True
    """Whether `exact.expansion` holds for it."""
    continuous = True
    """Whether the estimate is smooth, so that a table can hold it."""
    written_out = WRITTEN_OUT
    """Up to how many axes its terms are smaller and faster without a loop."""

    def divergence(self, t: Unit, u: Unit) -> Array:
        return beta.divergence(t, u)

    def rough_divergence(self, t: Unit, u: Unit) -> Array:
        """It may have an absolute rather than a relative rounding error."""
        return beta.rough_divergence(t, u)

    def log_peak(self, t: Unit, bandwidth: Array) -> Array:
        return beta.log_peak(t, bandwidth)

    def log_kernel(self, t: Unit, u: Unit, bandwidth: Array) -> Array:
        return beta.log_kernel(t, u, bandwidth)

    def log_overlap(self, a: Unit, b: Unit, bandwidth: Array, lowest: Array) -> Array:
        """`log ∫ K(t, a) K(t, b) dt`, for one bandwidth."""
        return beta_overlap.log_overlap(a, b, bandwidth, lowest)

    def mass(self, at: Unit, bandwidth: Array) -> Array:
        """`∫ K(t, u) dt`."""
        return beta_integrals.mass(at, bandwidth)

    def rough_mass(self, at: Unit, bandwidth: Array) -> Array:
        """To within 0.005, with one bandwidth for all the rows of an axis."""
        return beta_integrals.rough_mass(at, bandwidth)

    def moments(self, at: Unit, bandwidth: Array) -> tuple[Array, Array, Array]:
        """The mass, the mean less the observation, and the variance."""
        return beta_integrals.moments(at, bandwidth)

    def cdf(self, t: Unit, at: Unit, bandwidth: Array) -> Array:
        """The cdf at `t` of the kernel of `at`, scaled to unit mass."""
        return beta_integrals.cdf(t, at, bandwidth)

    def draw(self, share: Array, at: Unit, bandwidth: Array) -> Unit:
        """From that kernel, if the share is uniform."""
        return beta_integrals.invert(share, at, bandwidth)

    def growth(self, t: Unit) -> tuple[Array, Array]:
        """For the Bayes step: `a` and `b`, where the peak goes as `h**-a (1 + b/h)`."""
        return jnp.where(t.on_bound, 0, -0.5).astype(t.u.dtype), jnp.ones_like(t.u)

    def narrowest(self, at: Unit, size: Array) -> Array:
        """The least bandwidth that a search of so many rows should choose."""
        return jnp.zeros_like(at.u)

    def scaled(self, bandwidth: Array, factor: Array) -> Array:
        """The bandwidth that has so many times the bias."""
        return bandwidth * factor

    def spread(self, at: Unit, parts: Array) -> Unit:
        """The values, so far across the cells that they stand for."""
        return at

    def wrap(self, at: Unit) -> Unit:
        """For values that may have spilt over an end."""
        return at

    def variance(self, at: Unit) -> Array:
        """Of a narrow kernel, over its bandwidth."""
        return at.u * at.v

    def arc(self, a: Unit, b: Unit) -> Array:
        """The distance in which a kernel has the same width, `sqrt(h)`, everywhere."""
        return unit.arc(a, b)

    def circumference(self, at: Unit) -> Array:
        """The `arc` after which the axis comes round again."""
        return jnp.full_like(at.u, math.inf)

    def natural(self, at: Unit) -> Array:
        """The coordinate in which a log kernel's slope in the observation is `gap/h`."""
        return at.logit

    def from_natural(self, z: Array) -> Unit:
        return unit.from_logit(z)

    def gap(self, t: Unit, u: Unit) -> Array:
        return unit.difference(t, u)


BETA = Kernel()


def of_axis(kernel: Kernel, index: int) -> Kernel:
    return jax.tree.map(lambda x: x[index], kernel)
