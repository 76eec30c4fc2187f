"""The paper's density, and what follows from its kernels being products over the axes."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxkde._engine import estimate, rosenblatt
from jaxkde._engine.binned import table_cdf
from jaxkde._engine.estimate import Estimate, Probability
from jaxkde._engine.exact import sums
from jaxkde._engine.model import Model
from jaxkde._engine.picking import pick_rows
from jaxkde._engine.sample import Kernels
from jaxkde._kernels import beta_integrals
from jaxkde._kernels.beta import log_kernel
from jaxkde._math import roots
from jaxkde._math.tensor import log_weighted_sum, matmul, relative_to
from jaxkde._math.unit import Unit, difference, from_logit, logit_limit


class Plain(NamedTuple):
    """The `Model` of the paper: the kernels on the frame itself."""

    estimate: Estimate
    copies: Float[Array, ""] | float = 1.0
    """How many rows are worth one independent draw."""

    @property
    def dimension(self) -> int:
        return len(self.estimate.kernels.bandwidth)

    def log_pdf(self, at: Unit) -> Float[Array, " m"]:
        return estimate.log_pdf(self.estimate, at)

    def grid_pdf(self, axes: Sequence[Unit]) -> Array:
        return estimate.grid_pdf(self.estimate, axes)

    def relative_error(self, at: Unit) -> Float[Array, " m"]:
        return estimate.relative_error(self.estimate, at) * self.copies**0.5

    def moments(self) -> tuple[Unit, Float[Array, "d d"]]:
        kernels = self.estimate.kernels
        masses, shifts, variances = sums.per_kernel(beta_integrals.moments, kernels)
        shares = kernels.weights * masses.prod(axis=0)
        shares /= shares.sum()
        mean = kernels.at.shift(shifts).map(lambda x: (x * shares).sum(axis=-1, keepdims=True))
        offsets = difference(kernels.at, mean) + shifts
        within = jnp.diag((variances * shares).sum(axis=-1))
        return mean, matmul(offsets * shares, offsets.T) + within

    def points(self, shares: Float[Array, "d+1 m"]) -> Unit:
        kernels = self.estimate.kernels

        def of_rows() -> Unit:
            index = pick_rows(sums.row_masses(kernels), shares[0], kernels.engine)
            return from_rows(kernels, index, shares[1:])

        return self.estimate.either(
            lambda x: table_cdf.draw(x, shares[1:], kernels.engine), of_rows
        )

    def with_probability(self, use: Callable[[Probability], Array]) -> Array:
        return estimate.with_probability(self.estimate, use)

    def rosenblatt(self, given: Unit, inverse: bool) -> Unit:
        return rosenblatt.transform(self.estimate, jnp.zeros((), given.u.dtype), given, inverse)

    def quantiles(self, q: Float[Array, "d m"]) -> Unit:
        return quantiles(self, q)

    def to_box(self, at: Unit) -> Unit:
        return at

    def from_box(self, shares: Unit) -> Unit:
        return shares


def marginal(kernels: Kernels, kept: Int[Array, " k"], dropped: Int[Array, " j"]) -> Kernels:
    weights = sums.row_masses(kernels.axes(dropped)) if len(dropped) else kernels.weights
    return kernels.axes(kept)._replace(weights=weights / weights.sum())


def conditional(
    kernels: Kernels, kept: Int[Array, " k"], fixed: Int[Array, " j"], values: Unit
) -> tuple[Kernels, Float[Array, ""]]:
    """Those of the kept axes, where the fixed ones take the values `(j, 1)`.

    The second result is the log of the sum that its weights had.
    """
    at, weights, bandwidth, _ = kernels.axes(fixed)
    logs = log_kernel(values, at, bandwidth).sum(axis=0)
    log_total = log_weighted_sum(logs, weights)
    weights *= relative_to(logs, log_total)
    return kernels.axes(kept)._replace(weights=weights / weights.sum()), log_total


def from_rows(kernels: Kernels, index: Int[Array, " m"], shares: Float[Array, "d m"]) -> Unit:
    """The points at the given shares of the kernels of the given rows."""
    rows = jax.tree.map(lambda x: x[:, index], kernels.rows)
    picked = Kernels.of(kernels.shared, rows, shares[0])._replace(engine=kernels.engine)
    return sums.per_kernel(beta_integrals.invert, picked, shares)


def quantiles(model: Model, q: Float[Array, "d m"]) -> Unit:
    """`Model.quantiles` by bisection, on the box."""
    dimension, count = q.shape
    own = np.repeat(np.eye(dimension, dtype=bool), count, axis=1)

    def invert(probability: Probability) -> Array:
        def excess(logits: Array) -> Array:
            u, v = from_logit(logits)
            return probability(None, Unit(jnp.where(own, u, 1), jnp.where(own, v, 0))) - q.ravel()

        return roots.bisect(excess, jnp.full(q.size, logit_limit(q.dtype), q.dtype))

    return from_logit(model.with_probability(invert).reshape(q.shape))
