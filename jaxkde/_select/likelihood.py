"""The leave-one-out likelihood of the normalised estimate, on a subsample of fixed size.

Every array has the axes in front and is used whole, so the program is the same for any d.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxkde._engine.sample import Sample
from jaxkde._jax.loops import fold_axes, map_axes
from jaxkde._kernels.kernel import Kernel
from jaxkde._math.tensor import inner, log_or_minus_inf, matmul
from jaxkde._math.unit import Unit, difference, safe_divide, safe_log
from jaxkde._ties.profile import key
from jaxkde._ties.ties import FURTHEST_MOVE, MOST_SHARED, move_off_bounds

# The likelihood's maximum is noisy, and erring low costs far more than erring high. It loses half
# the estimate's relative variance; taking off this much more finds a steadier, wider kernel.
_EXTRA_VARIANCE = 2.0
# With fewer values than this, neighbours on a lattice are no guide to how many ties to expect.
_FEWEST_LEVELS = 12


class Likelihood(NamedTuple):
    """A `search.Criterion`: the mean loss of a row."""

    kernel: Kernel
    at: Unit
    weights: Float[Array, " m"]
    smooth: Bool[Array, "d m"]
    """False for a point mass, whose kernel does not depend on the bandwidth."""
    divergences: Float[Array, "d m*m"]
    log_shares: Float[Array, "m m"]
    """The weight of each source in the estimate that leaves out each row."""
    copies: Float[Array, " m"]
    log_floor: Float[Array, ""]
    """A flat density, which bounds what a far outlier can do to the others."""

    def _sums(self, bandwidth: Array) -> tuple[Array, Array]:
        """The log of each row's estimate without the kernel's height, and its relative variance."""
        exponents = matmul(1 / bandwidth, self.divergences).reshape(self.log_shares.shape)
        logs = self.log_shares - exponents
        peak = jnp.maximum(jax.lax.stop_gradient(logs).max(axis=-1), jnp.finfo(logs.dtype).min / 4)
        terms = jnp.exp(logs - peak[:, None])
        total = terms.sum(axis=-1)
        return safe_log(total) + peak, safe_divide(matmul(terms**2, self.copies), total**2)

    def value(self, bandwidth: Float[Array, " d"]) -> Array:
        heights = self.kernel.log_peak(self.at, bandwidth[:, None])
        masses = safe_log(self.kernel.rough_mass(self.at, bandwidth[:, None]))
        heights, masses = (jnp.where(self.smooth, x, 0).sum(axis=0) for x in (heights, masses))
        log_sums, variance = self._sums(bandwidth)
        logs = heights + log_sums - jnp.log(inner(self.weights, jnp.exp(masses)))
        scores = jnp.logaddexp(logs - _EXTRA_VARIANCE * variance, self.log_floor)
        return -inner(self.weights, scores)

    def isolation(self, bandwidth: Float[Array, " d"]) -> Float[Array, " m"]:
        """The nats by which each row scores less than if one source stood on it."""
        log_sums, _ = self._sums(bandwidth)
        alone = log_sums < jnp.finfo(log_sums.dtype).min / 8
        return jnp.where(alone, 0, jnp.log(inner(self.weights, self.weights)) - log_sums)


def _chance(sample: Sample, equal: Array, adjacent: Array) -> Array:
    """The part of the equal pairs that is chance: as many as are one step apart, to one side."""
    weights = jax.lax.stop_gradient(sample.weights)
    pairs = jnp.where(jnp.eye(len(weights), dtype=bool), 0, weights[:, None] * weights)
    expected, found = (pairs * adjacent).sum(), jnp.where(equal, pairs, 0).sum()
    return jnp.where(found > expected, safe_divide(expected, found), 1)


def likelihood(
    sample: Sample, recorded: Unit, cell: Array, distinct: Array, point_mass: Bool[Array, "d m"]
) -> tuple[Likelihood, Float[Array, ""]]:
    """The criterion, and what its rows are worth as independent ones.

    A source that shares a `recorded` value with a row is left out with it, since a sampler or a
    heap has copied it. On a lattice of `cell`, as many stay in as chance explains.
    """
    weights, dtype = sample.weights, sample.weights.dtype

    def compare(at: Unit, cell: Array, distinct: Array, point_mass: Array) -> tuple[Array, ...]:
        equal = key(at)[:, None] == key(at)
        gaps = jnp.abs(difference(at.take((..., None)), at))
        adjacent = (gaps > 0.5 * cell) & (gaps < 1.5 * cell)
        tied = equal & ~point_mass
        kept = _chance(sample, tied, adjacent / 2)
        kept = jnp.where((cell > 0) & (distinct < _FEWEST_LEVELS), 1, kept)
        # A point mass explains its own rows, and no others.
        logs = jnp.where(point_mass[:, None] == point_mass, 0, -jnp.inf).astype(dtype)
        steps = jnp.where(equal, 0, jnp.where(adjacent, 1, 2)).astype(dtype)
        shared = matmul(jnp.where(tied, 1 - kept, 0), weights)
        copies = jnp.clip(safe_divide(shared, weights), 1, MOST_SHARED)
        return jnp.where(tied, log_or_minus_inf(kept), logs), steps, jnp.log(copies)

    fixed = jax.lax.stop_gradient((recorded, cell))
    log_kept, steps, log_copies = fold_axes((jnp.add,) * 3, compare, *fixed, distinct, point_mass)
    # Whole rows that are equal, too, stay in as often as those one step apart would suggest.
    same = steps == 0
    whole = _chance(sample, same, (steps == 1) / (2 * len(cell)))
    whole = jnp.where((cell > 0).all() & (distinct < _FEWEST_LEVELS).all(), 1, whole)
    kept = jnp.minimum(jnp.exp(log_kept), jnp.where(same, whole, 1))
    kept = jnp.where(jnp.eye(len(weights), dtype=bool), 0, kept)
    others = matmul(kept, weights)
    log_shares = log_or_minus_inf(kept * weights) - safe_log(others)[:, None]
    # Rows that share some of their values count as partial copies.
    partly = jnp.exp(jax.lax.stop_gradient(log_copies) / len(cell))
    copies = jnp.maximum(
        safe_divide(matmul(jnp.where(same, 1 - kept, 0), weights), weights), partly
    )

    at = move_off_bounds(sample.at, jnp.where(cell > 0, cell / 4, FURTHEST_MOVE)[:, None])
    size = 1 / inner(weights**2, copies)
    divergences = map_axes(lambda k, t: k.divergence(t.take((..., None)), t), sample.kernel, at)
    criterion = Likelihood(
        kernel=sample.kernel,
        at=at,
        weights=weights,
        smooth=~point_mass,
        divergences=divergences.reshape(len(cell), -1),
        log_shares=log_shares,
        copies=copies,
        log_floor=-2 * jnp.log(size + 1),
    )
    return criterion, size
