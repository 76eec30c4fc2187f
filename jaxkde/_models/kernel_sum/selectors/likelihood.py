"""The leave-one-out likelihood of the normalised estimate, on a subsample of fixed size.

Every array has the axes in front and is used whole, so the program is the same for any d.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxkde._backend.loops import fold_axes, map_axes
from jaxkde._data.sample import Sample
from jaxkde._data.ties.duplicates import CLEARLY_DUPLICATED
from jaxkde._data.ties.keys import key
from jaxkde._data.ties.runs import MOST_SHARED
from jaxkde._data.ties.ties import FURTHEST_MOVE, Recorded
from jaxkde._models.kernel_sum.kernels.kernel import Kernel
from jaxkde._models.kernel_sum.kernels.mixed import kernel_for
from jaxkde._numerics.tensor import inner, log_or_minus_inf, matmul
from jaxkde._numerics.unit import Unit, moved_inside, safe_divide, safe_log

# The likelihood's maximum is noisy, and erring low costs far more than erring high. It loses half
# the estimate's relative variance; taking off this much more finds a steadier, wider kernel.
_EXTRA_VARIANCE = 2.0


class Likelihood(NamedTuple):
    """A `search.Criterion`: the mean loss of a row."""

    kernel: Kernel
    at: Unit
    weights: Float[Array, " m"]
    smooth: Bool[Array, "d m"]
    """False for a point mass, whose kernel does not depend on the bandwidth."""
    divergences: Float[Array, "d m*m"]
    log_source_weights: Float[Array, "m m"]
    """The weight of each source in the estimate that leaves out each row."""
    design_effect: Float[Array, " m"]
    log_floor: Float[Array, ""]
    """A flat density, which bounds what a far outlier can do to the others."""

    def _sums(self, bandwidth: Array) -> tuple[Array, Array]:
        """Return each row's log estimate without the kernel's peak, and its relative variance."""
        exponents = matmul(1 / bandwidth, self.divergences).reshape(self.log_source_weights.shape)
        logs = self.log_source_weights - exponents
        peak = jnp.maximum(jax.lax.stop_gradient(logs).max(axis=-1), jnp.finfo(logs.dtype).min / 4)
        terms = jnp.exp(logs - peak[:, None])
        total = terms.sum(axis=-1)
        return safe_log(total) + peak, safe_divide(matmul(terms**2, self.design_effect), total**2)

    def value(self, bandwidth: Float[Array, " d"]) -> Array:
        heights = self.kernel.log_peak(self.at, bandwidth[:, None])
        masses = safe_log(self.kernel.rough_mass(self.at, bandwidth[:, None]))
        heights, masses = (jnp.where(self.smooth, x, 0).sum(axis=0) for x in (heights, masses))
        log_sums, variance = self._sums(bandwidth)
        logs = heights + log_sums - jnp.log(inner(self.weights, jnp.exp(masses)))
        scores = jnp.logaddexp(logs - _EXTRA_VARIANCE * variance, self.log_floor)
        return -inner(self.weights, scores)

    def isolation(self, bandwidth: Float[Array, " d"]) -> Float[Array, " m"]:
        """Return the nats by which each row scores less than if one source stood on it."""
        log_sums, _ = self._sums(bandwidth)
        alone = log_sums < jnp.finfo(log_sums.dtype).min / 8
        return jnp.where(alone, 0, jnp.log(inner(self.weights, self.weights)) - log_sums)


def likelihood(
    sample: Sample, recorded: Recorded, point_mass: Bool[Array, "d m"]
) -> tuple[Likelihood, Float[Array, ""]]:
    """Return the criterion, and the effective sample size of its rows.

    A source that was `recorded` as a duplicate of a row, whole or on some axes, is left out with
    it.
    """
    weights, dtype, dimension = sample.weights, sample.weights.dtype, len(point_mass)

    def compare(at: Unit, rounded: Array, point_mass: Array) -> tuple[Array, ...]:
        equal = key(at)[:, None] == key(at)
        duplicated = equal & ~point_mass & (rounded == 0)
        # A point mass explains its own rows, and no others.
        unlike = (point_mass[:, None] | point_mass) & ~equal
        shared = jnp.clip(safe_divide(matmul(duplicated, weights), weights), 1, MOST_SHARED)
        return equal.astype(dtype), (duplicated | unlike).astype(dtype), jnp.log(shared)

    axes = jax.lax.stop_gradient((recorded.at, recorded.rounded, point_mass))
    equal, apart, log_duplicates = fold_axes((jnp.add,) * 3, compare, *axes)
    duplicated = (recorded.design_effect.min() > CLEARLY_DUPLICATED) | (recorded.rounded == 0).all()
    same = ((equal == dimension) & duplicated) | jnp.eye(len(weights), dtype=bool)
    kept = jnp.where(same | (apart > 0), 0, weights)
    log_source_weights = log_or_minus_inf(kept) - safe_log(kept.sum(axis=-1))[:, None]
    # A heap counts as no more than the most that a row was duplicated.
    most = jnp.maximum(MOST_SHARED, 2 * recorded.design_effect.min())
    whole = jnp.minimum(safe_divide(matmul(same, weights), weights), most)
    # Rows that share some of their values count as partial duplicates.
    design_effect = jnp.maximum(whole, jnp.exp(jax.lax.stop_gradient(log_duplicates) / dimension))

    at = moved_inside(sample.at, (FURTHEST_MOVE,) * 2)
    size = 1 / inner(weights**2, design_effect)
    divergences = map_axes(
        lambda k, t: k.divergence(t.take((..., None)), t), kernel_for(sample.geometry), at
    )
    criterion = Likelihood(
        kernel=kernel_for(sample.geometry),
        at=at,
        weights=weights,
        smooth=~point_mass,
        divergences=divergences.reshape(dimension, -1),
        log_source_weights=log_source_weights,
        design_effect=design_effect,
        log_floor=-2 * jnp.log(size + 1),
    )
    return criterion, size
