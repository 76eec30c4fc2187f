"""Whether kernels add to a mixture that saw only some of the rows, and how wide they should be.

What it misses is fine detail, such as hundreds of small clusters. The default's criterion looks at
too few rows to see that, so this one scores a few held-out rows against many others.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Bool, Float

from jaxkde._backend.devices import ONE_DEVICE
from jaxkde._backend.loops import map_axes
from jaxkde._data.picking import steady_picks
from jaxkde._data.sample import Sample
from jaxkde._models.kernel_sum.kernels import beta_integrals
from jaxkde._models.kernel_sum.kernels.beta import log_peak
from jaxkde._models.kernel_sum.selectors import search
from jaxkde._numerics import descent
from jaxkde._numerics.tensor import inner, log_or_minus_inf, log_weighted_sum, matmul
from jaxkde._numerics.unit import Unit, safe_log

# They tell a gain of 0.03 nats from none, at two standard errors.
HELD_ROWS = 512
# The rough divergence is good down to here, in float32.
NARROWEST = 1e-6
_SCANNED = np.geomspace(0.1, NARROWEST, 9)
# A row far from every source must not decide the bandwidth alone.
_FLAT_WEIGHT = 0.01
# About the likelihood's curvature in a log bandwidth, in nats a row.
_CURVATURE = 0.1


class HeldOut(NamedTuple):
    """A `search.Criterion`: what the held rows lose under kernels, against the flat density."""

    held: Sample
    sources: Sample

    @classmethod
    def of(cls, at: Unit, weights: Array, left_out: Bool[Array, " n"]) -> "HeldOut":
        index, picked = steady_picks(jnp.where(left_out, weights, 0), HELD_ROWS)
        others = jnp.where(left_out, 0, weights)
        return cls(Sample(at.take((..., index)), picked), Sample(at, others / others.sum()))

    def _exponents(self, held: Unit, bandwidth: Float[Array, " d"]) -> Float[Array, "m n"]:
        """Return `-Σ KL(t || u) / h` of each pair, as one matrix product."""
        sources, logs = (jnp.concatenate(x.map(safe_log)) for x in (self.sources.at, held))
        points = jnp.concatenate(held.map(lambda x: x / bandwidth[:, None]))
        return matmul(points.T, sources) - (points * logs).sum(axis=0)[:, None]

    def _loss(self, log_sums: Float[Array, " m"], bandwidth: Float[Array, " d"]) -> Array:
        held, (at, weights, *_) = self.held.at, self.sources
        normaliser = inner(weights, beta_integrals.rough_mass(at, bandwidth[:, None]).prod(axis=0))
        logs = log_sums + log_peak(held, bandwidth[:, None]).sum(axis=0)
        logs += jnp.log((1 - _FLAT_WEIGHT) / normaliser)
        return -inner(self.held.weights, jnp.logaddexp(logs, float(np.log(_FLAT_WEIGHT))))

    def value(self, bandwidth: Float[Array, " d"]) -> Array:
        exponents = self._exponents(self.held.at, bandwidth)
        return self._loss(log_weighted_sum(exponents, self.sources.weights), bandwidth)

    def _scanned_sums(self, held: Unit) -> Float[Array, "scanned m"]:
        """Return the log sums at each scanned h. One that underflows is beneath the flat weight."""
        total, weights = self._exponents(held, jnp.ones_like(held.u[:, 0])), self.sources.weights
        rates = jnp.asarray(1 / _SCANNED, total.dtype)
        sums = map_axes(lambda rate: matmul(jnp.exp(rate * total), weights), rates)
        return log_or_minus_inf(sums)

    def scan(self) -> tuple[Float[Array, ""], Float[Array, " d"]]:
        """Return the greatest gain, in nats a row, with one h for all axes; and that h."""
        own, at = jax.lax.stop_gradient(self), self.held.at.u
        candidates = jnp.asarray(np.outer(_SCANNED, np.ones(len(at))), at.dtype)
        cost = 4 * len(own.sources.weights)
        sums = ONE_DEVICE.map(Partial(HeldOut._scanned_sums, own), own.held.at, cost)
        losses = map_axes(own._loss, sums, candidates)
        return -losses.min(), candidates[jnp.argmin(losses)]

    def polish(self, start: Float[Array, " d"], widest: float) -> search.SearchResult:
        narrowest = jnp.full_like(start, NARROWEST)
        curvature = jnp.asarray(_CURVATURE, start.dtype)
        return search.polish(self, narrowest, jnp.log(start), curvature, descent.bfgs, widest)
