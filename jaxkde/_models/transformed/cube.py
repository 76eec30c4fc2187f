"""The density on a warp's cube: a mixture of the paper's estimate and the uniform density."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from jaxkde._backend.blocks import shortcut_if
from jaxkde._backend.compiling import compiled
from jaxkde._backend.loops import fold_axes
from jaxkde._backend.tracing import concrete
from jaxkde._data.picking import steady_picks
from jaxkde._models.interface.integrals import Probability
from jaxkde._models.interface.model import Index
from jaxkde._models.interface.settings import Description, Settings
from jaxkde._models.kernel_sum import left_out, rosenblatt
from jaxkde._models.kernel_sum.estimate import Estimate
from jaxkde._models.kernel_sum.exact import sums
from jaxkde._models.kernel_sum.kernels.kernel import of_axis
from jaxkde._models.kernel_sum.kernels.rows import Kernels
from jaxkde._models.kernel_sum.model import KernelSum, from_rows
from jaxkde._models.kernel_sum.selectors.search import WIDEST
from jaxkde._numerics.gaps import Gaps, closed, log_stretch, opened
from jaxkde._numerics.sequence import low_discrepancy
from jaxkde._numerics.tensor import log_or_minus_inf, take_axes, where
from jaxkde._numerics.unit import (
    Unit,
    clear_of_bounds,
    difference,
    logit_limit,
    safe_divide,
    select,
)


def masses_with_uniform(kernels: Kernels, weight: Array) -> Float[Array, " n+1"]:
    """Return each row's probability in the mixture, and last that of the uniform density."""
    masses = sums.row_masses(kernels)
    return jnp.append(masses * ((1 - weight) / masses.sum()), weight)


def _volume(lower: Unit | None, upper: Unit) -> Array:
    sides = upper.u if lower is None else difference(upper, lower)
    return fold_axes(jnp.multiply, jnp.asarray, sides)


def _place(kernels: Kernels, index: Int[Array, " m"], uniforms: Float[Array, "d m"]) -> Unit:
    """Return the points at these cdfs of the rows' kernels, or after the last row, of the cube."""
    last = len(kernels.weights) - 1
    in_kernels = opened(kernels.gaps, from_rows(kernels, jnp.minimum(index, last), uniforms))
    return select(index > last, Unit(uniforms, 1 - uniforms), in_kernels)


@compiled
def _closed(gaps: Gaps, axes: Index, on_cube: Unit) -> tuple[Unit, Float[Array, ""]]:
    """Return the points of one cell of these axes with the gaps closed, and their `log_stretch`."""
    gaps = take_axes(gaps, axes)
    at = closed(gaps, on_cube).at
    return at, log_stretch(gaps, at)[:, 0].sum()


@compiled
def _weight_given(weight: Array, log_total: Array, stretch: Any, new: Array, old: Array) -> Array:
    """Return the uniform density's weight in a conditional, by Bayes' rule.

    The arguments are its weight before, the kernels' log sum at the fixed values with its
    `log_stretch`, and the new and the old log normaliser.
    """
    limit = logit_limit(weight.dtype) / 4
    logs = jnp.minimum(log_total - stretch + new - old, limit)
    return weight / (weight + (1 - weight) * jnp.exp(logs))


@compiled
def _beside_uniform(log_jacobian: Array, of_kernels: Array, rows: Kernels, weight: Array) -> Array:
    of_kernels -= log_stretch(rows.gaps, rows.at).sum(axis=0)
    return log_jacobian + jnp.logaddexp(of_kernels + log_or_minus_inf(1 - weight), jnp.log(weight))


class Cube(NamedTuple):
    """The density `(1 - w) f + w` on the unit cube, where `f` is a kernel sum.

    The cube is that sum's box, so each of its point masses fills a gap there evenly.
    """

    kernels: KernelSum | None
    """None if there are none, or if they are known to have no weight."""
    uniform_weight: Float[Array, ""]
    """It is about two rows' weight beside kernels that add something, and otherwise 1."""

    @classmethod
    def uniform(cls, dtype: np.dtype) -> "Cube":
        """Return the uniform density, with no kernels."""
        return cls(None, jax.device_put(np.ones((), dtype)))

    @property
    def name(self) -> str:
        return "uniform density" if self.kernels is None else self.kernels.name

    @property
    def is_uniform(self) -> bool:
        """Whether the kernels are known to have no weight, which a trace does not know."""
        return self.kernels is None or bool(np.all(concrete(self.uniform_weight) == 1))

    def simplified(self) -> "Cube":
        """Return the same density, without kernels that are known to have no weight."""
        return self._replace(kernels=None) if self.is_uniform else self

    def flat_where(self, condition: Array) -> "Cube":
        """Return the density with flat kernels of no weight, if the condition holds."""
        old = cast(KernelSum, self.kernels).estimate
        bandwidth, total, weight = where(
            condition,
            (WIDEST, 0, 1),
            (old.kernels.bandwidth, old.log_normalizer, self.uniform_weight),
        )
        kernels = old.kernels._replace(bandwidth=bandwidth)
        return Cube(KernelSum(old._replace(kernels=kernels, log_normalizer=total)), weight)

    def either(self, uniform: Callable[[], PyTree], mixed: Callable[[KernelSum], PyTree]) -> PyTree:
        """Return `uniform()` if the kernels have no weight, and otherwise `mixed(kernels)`."""
        if self.kernels is None:
            return uniform()
        weight = concrete(self.uniform_weight, self.uniform_weight)
        return shortcut_if(weight == 1, uniform, partial(mixed, self.kernels))

    def _logs(self, at: Unit, kernels: KernelSum) -> tuple[Array, Array]:
        """Return the log of the density, and of the kernels' part of it."""
        at = kernels.from_box(at)
        part = kernels.log_pdf(at) - log_stretch(kernels.estimate.kernels.gaps, at).sum(axis=0)
        part += log_or_minus_inf(1 - self.uniform_weight)
        return jnp.logaddexp(part, jnp.log(self.uniform_weight)), part

    def log_pdf(self, at: Unit) -> Float[Array, " m"]:
        return self.either(lambda: jnp.zeros_like(at.u[0]), lambda k: self._logs(at, k)[0])

    def left_out_log_pdf(self, of_warp: Float[Array, " n"]) -> Float[Array, " n"]:
        """Return `log_pdf` at each row without its own kernel, added to the warp's log Jacobian."""

        def mixed(kernels: KernelSum) -> Array:
            logs = left_out.log_pdf(kernels.estimate)
            return _beside_uniform(of_warp, logs, kernels.estimate.kernels, self.uniform_weight)

        return self.either(lambda: of_warp, mixed)

    def grid_pdf(self, axes: Sequence[Unit]) -> Array:
        """Return the density on a tensor grid, none of whose nodes lies in a gap."""

        def mixed(kernels: KernelSum) -> Array:
            gaps = kernels.estimate.kernels.gaps
            values = kernels.grid_pdf([closed(of_axis(gaps, k), t).at for k, t in enumerate(axes)])
            values /= 1 if gaps is None else (1 - gaps.width.sum(axis=(1, 2))).prod()
            return (1 - self.uniform_weight) * values + self.uniform_weight

        shape = [len(at.u) for at in axes]
        return self.either(lambda: jnp.ones(shape, self.uniform_weight.dtype), mixed)

    def with_probability(self, use: Callable[[Probability], Array]) -> Array:
        def mixed(kernels: Probability, lower: Unit | None, upper: Unit) -> Array:
            return (1 - self.uniform_weight) * kernels(
                lower, upper
            ) + self.uniform_weight * _volume(lower, upper)

        return self.either(
            lambda: use(_volume),
            lambda kernels: kernels.with_probability(
                lambda p: use(partial(mixed, p)), self.uniform_weight.dtype
            ),
        )

    def mass_above(self, at: Unit) -> Float[Array, " m"]:
        return self.either(
            lambda: at.v[0],
            lambda k: (1 - self.uniform_weight) * k.mass_above(at) + self.uniform_weight * at.v[0],
        )

    def points(self, uniforms: Float[Array, "d+1 m"]) -> Unit:
        even = Unit(uniforms[1:], 1 - uniforms[1:])

        def mixed(kernels: KernelSum) -> Unit:
            rest = uniforms.at[0].set(safe_divide(uniforms[0], 1 - self.uniform_weight))
            drawn = kernels.to_box(kernels.points(rest))
            return select(uniforms[0] >= 1 - self.uniform_weight, even, drawn)

        return clear_of_bounds(self.either(lambda: even, mixed))

    def rosenblatt(self, given: Unit, inverse: bool) -> Unit:
        return self.either(
            lambda: given,
            lambda k: rosenblatt.transform(k.estimate, self.uniform_weight, given, inverse),
        )

    def nodes(self, dimension: int, count: int) -> tuple[Unit, Array]:
        """Return quasi-random points and their weights, which both have gradients."""
        uniforms = low_discrepancy(jnp.arange(count), dimension, self.uniform_weight.dtype)

        def mixed(kernels: KernelSum) -> tuple[Unit, Array]:
            rows = kernels.estimate.kernels
            index, weights = steady_picks(masses_with_uniform(rows, self.uniform_weight), count)
            return _place(rows, index, uniforms), weights

        even = Unit(uniforms, 1 - uniforms), jnp.full(count, 1 / count, uniforms.dtype)
        at, weights = self.either(lambda: even, mixed)
        return clear_of_bounds(at), weights

    def log_variance(self, at: Unit) -> tuple[Float[Array, " m"], Float[Array, "d m"]]:
        """Return the variance of the log density, and n times the part that each axis has alone."""

        def mixed(kernels: KernelSum) -> tuple[Array, Array]:
            (total, part), rows = self._logs(at, kernels), kernels.estimate.kernels
            typical = jnp.exp((jnp.log(rows.bandwidth) * rows.weights).sum(axis=-1, keepdims=True))
            own = kernels.from_box(at)
            alone = jnp.expm1(rows.kernel.log_peak(own, 2 * typical) - log_stretch(rows.gaps, own))
            variance = (jnp.exp(part - total) * kernels.relative_error(own)) ** 2
            return variance, alone * (1 - self.uniform_weight)

        return self.either(lambda: (jnp.zeros_like(at.u[0]), jnp.zeros_like(at.u)), mixed)

    def _still_uniform(self, kept: Index, result: Description) -> "Cube":
        """Return the uniform density of the `kept` axes. Its kernels only keep the fit's shapes."""
        if (old := self.kernels) is None:
            return self
        estimate = Estimate(old.kernels_of(kept, result), old.estimate.log_normalizer)
        estimate = estimate._replace(multiplicity=old.estimate.multiplicity)
        return self._replace(kernels=KernelSum(estimate))

    def marginal(self, kept: Index, settings: Settings) -> "Cube":
        if self.is_uniform:
            return self._still_uniform(kept, settings.description)
        return self._replace(kernels=cast(KernelSum, self.kernels).marginal(kept, settings))

    def conditional(
        self,
        kept: Index,
        fixed: Index,
        locate: Callable[[], tuple[Unit, Array | None]],
        result: Description,
    ) -> "Cube":
        """Return the density given the weighted points of the `fixed` axes that `locate` gives."""
        if self.is_uniform:
            return self._still_uniform(kept, result)
        old = cast(KernelSum, self.kernels)
        (at, weights), gaps = locate(), old.estimate.kernels.gaps
        stretch: Array | float = 0.0
        if gaps is not None:
            at, stretch = _closed(gaps, fixed, at)
        new, log_total = old.given(kept, fixed, at, weights, result)
        logs = log_total, stretch, new.estimate.log_normalizer, old.estimate.log_normalizer
        return Cube(new, _weight_given(self.uniform_weight, *logs))
