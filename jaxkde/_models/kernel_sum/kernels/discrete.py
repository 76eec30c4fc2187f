"""Kernels for whole numbers and for categories.

Each value is a cell of the unit interval, within which the density is constant.
"""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxkde._backend.loops import fold_axes
from jaxkde._models.kernel_sum.kernels import beta, beta_integrals
from jaxkde._models.kernel_sum.kernels.kernel import Kernel
from jaxkde._numerics import cells
from jaxkde._numerics.tensor import log_add
from jaxkde._numerics.unit import Unit, safe_log

# A smaller difference of two cdfs has too few digits, and matters too little.
_LEAST_PROBABILITY = 1e-4
# A kernel of a sixth of a cell keeps all but 0.3% within it. Narrower ones change nothing.
_NARROWEST = 1 / 36
# However narrow the kernel, another category keeps this much, which float32 still holds.
_LEAST_RATIO = 1e-12
# The Aitchison-Aitken ratio stays below 1. A bandwidth that would pass it grows by this factor.
_MOST_WIDENING = 100


@dataclass(frozen=True)
class IntegerKernel(Kernel):
    """The beta kernel, averaged over each cell. Selectors see the beta kernel itself."""

    cell: Float[Array, ""]

    def _middle(self, t: Unit) -> Unit:
        near = (jnp.floor(jnp.minimum(*t) / self.cell) + 0.5) * self.cell
        return jax.lax.stop_gradient(Unit(near, 1 - near).mirror_where(t.u > t.v))

    def log_kernel(self, t: Unit, u: Unit, bandwidth: Array) -> Array:
        middle, half = self._middle(t), self.cell / 2
        nodes, weights = (x.astype(half.dtype) for x in np.polynomial.legendre.leggauss(3))

        def at_node(x: Array, log_weight: Array) -> Array:
            return beta.log_kernel(middle.shift(half * x), u, bandwidth) + log_weight

        def at_end(side: Array) -> Array:
            return side * self.cdf(middle.shift(half * side).map(jnp.abs), u, bandwidth)

        smooth = fold_axes(log_add, at_node, nodes, np.log(weights / 2))
        # Three nodes miss a kernel that is narrower than its cell.
        within = fold_axes(jnp.add, at_end, np.array([-1, 1], half.dtype))
        narrow = (bandwidth * (u.u * u.v + bandwidth) < self.cell**2) & (
            within > _LEAST_PROBABILITY
        )
        mean = within * (beta_integrals.mass(u, bandwidth) / self.cell)
        return jnp.where(narrow, safe_log(mean), smooth)

    def narrowest(self, at: Unit, size: Array) -> Array:
        return _NARROWEST * self.cell**2 / (at.u * at.v + self.cell / 2)


@dataclass(frozen=True)
class CategoricalKernel(Kernel):
    """Aitchison and Aitken's kernel. Under a warp, a label's cell is as wide as its probability.

    A kernel is the sum of a floor under all the labels, and a step on its own. The floor's integral
    is found without going through the labels for each row, unless both they and the rows differ.
    """

    edges: Float[Array, " k+1"]
    even: bool

    @property
    def _widths(self) -> Float[Array, " k"]:
        return jnp.diff(self.edges)

    def _own(self, at: Unit) -> Array:
        """Return the width of each point's cell."""
        return self._widths[cells.index(self.edges, at.u)]

    def _step(self, at: Unit, ratio: Array) -> Array:
        """Return the mass that each kernel has in its own cell, above the floor."""
        return (1 - ratio) * self._own(at) * _peak(self._own(at), ratio)

    def _floor(self, ratio: Array) -> Float[Array, "#k ..."]:
        """Return the floor's mass in each cell. If it is level, the whole interval is one cell."""
        if self.even:
            return (ratio * _peak(self.edges[1], ratio))[None]
        ratio = ratio.reshape(()) if ratio.size == 1 else ratio
        widths = cells.in_front(self._widths, ratio)
        return ratio * widths * _peak(widths, ratio)

    def _floor_below(self, floor: Array, u: Array) -> Array:
        if self.even:
            return floor[0] * u
        if floor.ndim == 1:
            return cells.carried(self.edges, floor, u)
        return fold_axes(jnp.add, jnp.multiply, cells.across(self.edges, u), floor)

    def _where_floor_has(self, floor: Array, mass: Array) -> Array:
        """Return the inverse of `_floor_below`."""
        if self.even:
            return mass / floor[0]
        return cells.carried(cells.edges_of(floor), self._widths, mass)

    def divergence(self, t: Unit, u: Unit) -> Array:
        return (cells.index(self.edges, t.u) != cells.index(self.edges, u.u)).astype(t.u.dtype)

    rough_divergence = divergence

    def log_peak(self, t: Unit, bandwidth: Array) -> Array:
        return jnp.log(_peak(self._own(t), _off_label_ratio(bandwidth)))

    def log_kernel(self, t: Unit, u: Unit, bandwidth: Array) -> Array:
        return self.log_peak(t, bandwidth) + self.divergence(t, u) * jnp.log(
            _off_label_ratio(bandwidth)
        )

    def log_overlap(self, a: Unit, b: Unit, bandwidth: Array, lowest: Array) -> Array:
        ratio = _off_label_ratio(bandwidth)
        every, first, second = (
            x * _peak(x, ratio) ** 2 for x in (self._widths, self._own(a), self._own(b))
        )
        both = (1 - self.divergence(a, b)) * (1 - ratio) ** 2 * first
        return jnp.log(ratio**2 * every.sum() + ratio * (1 - ratio) * (first + second) + both)

    def mass(self, at: Unit, bandwidth: Array) -> Array:
        ratio = _off_label_ratio(bandwidth)
        return self._floor(ratio).sum(axis=0) + self._step(at, ratio)

    rough_mass = mass

    def moments(self, at: Unit, bandwidth: Array) -> tuple[Array, Array, Array]:
        """Return the mass and two zeros, since categories have no moments."""
        return self.mass(at, bandwidth), jnp.zeros_like(at.u), jnp.zeros_like(at.u)

    def cdf(self, t: Unit, at: Unit, bandwidth: Array) -> Array:
        ratio, start = _off_label_ratio(bandwidth), self.edges[cells.index(self.edges, at.u)]
        # A point on an edge has the slope of the cell above it.
        part = (t.u - start) / self._own(at)
        of_step = self._step(at, ratio) * jnp.where(part < 0, 0, jnp.where(part < 1, part, 1))
        return (self._floor_below(self._floor(ratio), t.u) + of_step) / self.mass(at, bandwidth)

    def draw(self, probability: Array, at: Unit, bandwidth: Array) -> Unit:
        ratio, start = _off_label_ratio(bandwidth), self.edges[cells.index(self.edges, at.u)]
        floor, step, width = self._floor(ratio), self._step(at, ratio), self._own(at)
        target = probability * self.mass(at, bandwidth)
        part = (target - self._floor_below(floor, start)) / (width * _peak(width, ratio))
        is_own = (part >= 0) & (part <= 1)
        beside = jnp.where(is_own, 0, jnp.where(part > 1, target - step, target))
        u = jnp.where(is_own, start + part * width, self._where_floor_has(floor, beside))
        u = jnp.clip(u, 0, 1)
        return Unit(u, 1 - u)

    def growth(self, t: Unit) -> tuple[Array, Array]:
        return jnp.zeros_like(t.u), jnp.zeros_like(t.u)

    def narrowest(self, at: Unit, size: Array) -> Array:
        """Return the bandwidth at which a label that was never seen gets half a row."""
        return jnp.broadcast_to(1 / jnp.log(2 * size), at.u.shape)

    def scaled(self, bandwidth: Array, factor: Array) -> Array:
        """Return the bandwidth with `factor` times the Aitchison-Aitken ratio, or a wide one."""
        return bandwidth / jnp.maximum(1 - bandwidth * jnp.log(factor), 1 / _MOST_WIDENING)

    def variance(self, at: Unit) -> Array:
        """Return a huge variance, since a kernel covers its cell however narrow it is."""
        return jnp.full_like(at.u, 1e6)


def _off_label_ratio(bandwidth: Array) -> Array:
    """Return the Aitchison-Aitken parameter: the kernel at another label, over that at its own."""
    return jnp.exp(-1 / bandwidth) * (1 - _LEAST_RATIO) + _LEAST_RATIO


def _peak(width: Array, ratio: Array) -> Array:
    return 1 / (width + ratio * (1 - width))
