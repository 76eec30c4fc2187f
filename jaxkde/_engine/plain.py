"""The paper's density, and what follows from its kernels being products over the axes."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Float, Int

from jaxkde._engine import boxes, estimate, rosenblatt
from jaxkde._engine.binned import table, table_cdf
from jaxkde._engine.boxes import Probability
from jaxkde._engine.estimate import Estimate
from jaxkde._engine.exact import sums
from jaxkde._engine.model import Model
from jaxkde._engine.picking import pick_rows, steady_picks
from jaxkde._engine.sample import Kernels
from jaxkde._math import roots
from jaxkde._math.sequence import low_discrepancy
from jaxkde._math.tensor import log_weighted_sum, matmul, relative_to
from jaxkde._math.unit import Unit, difference, from_logit, logit_limit, safe_sqrt


class Plain(NamedTuple):
    """The `Model` of the paper: the kernels on the frame itself."""

    estimate: Estimate
    copies: Float[Array, ""] | float = 1.0
    """How many rows are worth one independent draw."""

    @property
    def dimension(self) -> int:
        return len(self.estimate.kernels.bandwidth)

    def log_pdf(self, at: Unit) -> Float[Array, " m"]:
        kernels, cost = self.estimate.kernels, table.LOOKUP_COST * self.dimension
        logs = self.estimate.either(
            lambda values: kernels.row_mesh.map(Partial(table.interpolate, values), at, cost),
            # Kernels that defeat a table mostly defeat the matrix product too.
            lambda: sums.log_density(at, kernels, expand=self.estimate.table is None),
        )
        return logs - self.estimate.log_normalizer

    def grid_pdf(self, axes: Sequence[Unit]) -> Array:
        density = self.estimate.either(
            lambda values: jnp.exp(table.grid_log_density(values, axes)),
            lambda: sums.grid_density(axes, self.estimate.kernels),
        )
        return density * jnp.exp(-self.estimate.log_normalizer)

    def relative_error(self, at: Unit) -> Float[Array, " m"]:
        """A row moves the estimate by its share of the sum, less its share of the normaliser."""

        def over(kernels: Kernels, squares: Array) -> Array:
            masses = sums.row_masses(kernels._replace(weights=jnp.ones_like(squares)))
            masses *= jnp.exp(-self.estimate.log_normalizer)
            return safe_sqrt(sums.spread_of_shares(at, kernels, masses, squares) * self.copies)

        return estimate.over_rows(self.estimate, over)

    def moments(self) -> tuple[Unit, Float[Array, "d d"]]:
        kernels = self.estimate.kernels
        masses, shifts, variances = sums.per_kernel("moments", kernels)
        shares = kernels.weights * masses.prod(axis=0)
        shares /= shares.sum()
        mean = kernels.at.shift(shifts).map(lambda x: (x * shares).sum(axis=-1, keepdims=True))
        offsets = difference(kernels.at, mean) + shifts
        within = jnp.diag((variances * shares).sum(axis=-1))
        return mean, matmul(offsets * shares, offsets.T) + within

    def points(self, shares: Float[Array, "d+1 m"]) -> Unit:
        kernels = self.estimate.kernels

        def of_rows() -> Unit:
            index = pick_rows(sums.row_masses(kernels), shares[0], kernels.row_mesh)
            return from_rows(kernels, index, shares[1:])

        return self.estimate.either(
            lambda x: table_cdf.draw(x, shares[1:], kernels.row_mesh), of_rows
        )

    def nodes(self, count: int) -> tuple[Unit, Float[Array, " count"]]:
        kernels = self.estimate.kernels
        index, weights = steady_picks(sums.row_masses(kernels), count, kernels.row_mesh)
        shares = low_discrepancy(jnp.arange(count), self.dimension, weights.dtype)
        return from_rows(kernels, index, shares), weights

    def with_probability(self, use: Callable[[Probability], Array]) -> Array:
        kernels = self.estimate.kernels
        return self.estimate.either(
            lambda x: use(boxes.tabled(x, kernels.row_mesh)), lambda: use(boxes.summed(kernels))
        )

    def mass_above(self, box: Unit) -> Float[Array, " m"]:
        # The kernel is symmetric, so this is the cdf of the mirrored estimate.
        kernels, _, values, _ = self.estimate
        kernels = kernels._replace(at=kernels.at.mirrored)
        values = values and table.mirrored(values)
        mirrored = Plain(self.estimate._replace(kernels=kernels, table=values))
        return mirrored.with_probability(lambda below: below(None, box.mirrored))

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
    kernels: Kernels,
    kept: Int[Array, " k"],
    fixed: Int[Array, " j"],
    values: Unit,
    shares: Float[Array, " q"],
) -> tuple[Kernels, Float[Array, ""]]:
    """Those of the kept axes, where the fixed ones take the values `(j, q)` in these shares.

    The second result is the log of the sum that its weights had.
    """
    logs = log_weighted_sum(sums.direct_log_kernels(kernels.axes(fixed), values).T, shares)
    log_total = log_weighted_sum(logs, kernels.weights)
    weights = kernels.weights * relative_to(logs, log_total)
    return kernels.axes(kept)._replace(weights=weights / weights.sum()), log_total


def from_rows(kernels: Kernels, index: Int[Array, " m"], shares: Float[Array, "d m"]) -> Unit:
    """The points at the given shares of the kernels of the given rows."""
    return sums.per_kernel("draw", kernels.rows(index), shares)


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
