"""The density on a warp's cube: a mixture of the paper's estimate and the uniform density."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PyTree

from jaxkde._engine import rosenblatt
from jaxkde._engine.boxes import Probability
from jaxkde._engine.exact import sums
from jaxkde._engine.picking import steady_picks
from jaxkde._engine.sample import Kernels
from jaxkde._jax.blocks import shortcut_if
from jaxkde._jax.loops import fold_axes
from jaxkde._kernel_sum import model as plain
from jaxkde._kernel_sum.model import KernelSum
from jaxkde._math.sequence import low_discrepancy
from jaxkde._math.tensor import log_or_minus_inf
from jaxkde._math.unit import Unit, difference, safe_divide, select


def masses_with_flat(kernels: Kernels, flat: Array) -> Float[Array, " n+1"]:
    """Return each row's probability in the mixture, and last that of the uniform density."""
    masses = sums.row_masses(kernels)
    return jnp.append(masses * ((1 - flat) / masses.sum()), flat)


def _volume(lower: Unit | None, upper: Unit) -> Array:
    sides = upper.u if lower is None else difference(upper, lower)
    return fold_axes(jnp.multiply, jnp.asarray, sides)


def _clear_of_bounds(at: Unit) -> Unit:
    """Return the points, kept off the cube's sides, which a warp could send to infinity."""
    return at.map(lambda x: jnp.maximum(x, jnp.finfo(x.dtype).eps / 4))


def _place(kernels: Kernels, index: Int[Array, " m"], uniforms: Float[Array, "d m"]) -> Unit:
    """Return the points at these cdfs of the rows' kernels, or after the last row, of the cube."""
    last = len(kernels.weights) - 1
    in_kernels = plain.from_rows(kernels, jnp.minimum(index, last), uniforms)
    return select(index > last, Unit(uniforms, 1 - uniforms), in_kernels)


class Cube(NamedTuple):
    kernels: KernelSum | None
    """None if the uniform density is known to have all the weight."""
    flat: Float[Array, ""]

    def either(self, flat: Callable[[], PyTree], mixed: Callable[[KernelSum], PyTree]) -> PyTree:
        if self.kernels is None:
            return flat()
        return shortcut_if(self.flat == 1, flat, partial(mixed, self.kernels))

    def _logs(self, at: Unit, kernels: KernelSum) -> tuple[Array, Array]:
        """Return the log of the density, and of the kernels' part of it."""
        part = kernels.log_pdf(at) + log_or_minus_inf(1 - self.flat)
        return jnp.logaddexp(part, jnp.log(self.flat)), part

    def log_pdf(self, at: Unit) -> Float[Array, " m"]:
        return self.either(lambda: jnp.zeros_like(at.u[0]), lambda k: self._logs(at, k)[0])

    def grid_pdf(self, axes: Sequence[Unit]) -> Array:
        return self.either(
            lambda: jnp.ones([len(at.u) for at in axes], self.flat.dtype),
            lambda kernels: (1 - self.flat) * kernels.grid_pdf(axes) + self.flat,
        )

    def with_probability(self, use: Callable[[Probability], Array]) -> Array:
        def mixed(kernels: Probability, lower: Unit | None, upper: Unit) -> Array:
            return (1 - self.flat) * kernels(lower, upper) + self.flat * _volume(lower, upper)

        return self.either(
            lambda: use(_volume),
            lambda kernels: kernels.with_probability(lambda p: use(partial(mixed, p))),
        )

    def mass_above(self, at: Unit) -> Float[Array, " m"]:
        return self.either(
            lambda: at.v[0], lambda k: (1 - self.flat) * k.mass_above(at) + self.flat * at.v[0]
        )

    def points(self, uniforms: Float[Array, "d+1 m"]) -> Unit:
        even = Unit(uniforms[1:], 1 - uniforms[1:])

        def mixed(kernels: KernelSum) -> Unit:
            rest = uniforms.at[0].set(safe_divide(uniforms[0], 1 - self.flat))
            return select(uniforms[0] >= 1 - self.flat, even, kernels.points(rest))

        return _clear_of_bounds(self.either(lambda: even, mixed))

    def rosenblatt(self, given: Unit, inverse: bool) -> Unit:
        return self.either(
            lambda: given, lambda k: rosenblatt.transform(k.estimate, self.flat, given, inverse)
        )

    def nodes(self, dimension: int, count: int) -> tuple[Unit, Array]:
        """Return quasi-random points and their weights, which both have gradients."""
        uniforms = low_discrepancy(jnp.arange(count), dimension, self.flat.dtype)

        def mixed(kernels: KernelSum) -> tuple[Unit, Array]:
            rows = kernels.estimate.kernels
            index, weights = steady_picks(masses_with_flat(rows, self.flat), count)
            return _place(rows, index, uniforms), weights

        even = Unit(uniforms, 1 - uniforms), jnp.full(count, 1 / count, uniforms.dtype)
        at, weights = self.either(lambda: even, mixed)
        return _clear_of_bounds(at), weights

    def log_variance(self, at: Unit) -> tuple[Float[Array, " m"], Float[Array, "d m"]]:
        """Return the variance of the log density, and n times the part that each axis has alone."""

        def mixed(kernels: KernelSum) -> tuple[Array, Array]:
            (total, part), rows = self._logs(at, kernels), kernels.estimate.kernels
            typical = jnp.exp((jnp.log(rows.bandwidth) * rows.weights).sum(axis=-1, keepdims=True))
            alone = jnp.expm1(rows.kernel.log_peak(at, 2 * typical)) * (1 - self.flat)
            return (jnp.exp(part - total) * kernels.relative_error(at)) ** 2, alone

        return self.either(lambda: (jnp.zeros_like(at.u[0]), jnp.zeros_like(at.u)), mixed)
