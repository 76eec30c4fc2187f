"""What follows from the estimate being a mixture of products of one-dimensional kernels."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from jaxkde._engine import estimate, rosenblatt
from jaxkde._engine.binned import table_cdf
from jaxkde._engine.estimate import Estimate, Probability
from jaxkde._engine.exact import sums
from jaxkde._engine.mixture import Mixture, pick_rows, strata
from jaxkde._math import quadrature
from jaxkde._math.kernel import log_kernel
from jaxkde._math.sequence import low_discrepancy
from jaxkde._math.tensor import log_weighted_sum, matmul, relative_to
from jaxkde._math.unit import Unit, difference, from_logit, logit_limit

# The mass above a level is then known to about 0.003, one standard error at the worst.
_LEVEL_DRAWS = 16384


class Model(Protocol):
    """A density in the data's frame. Points are `(d, m)`."""

    @property
    def dimension(self) -> int: ...

    def work(self, points: int, integrated: bool) -> int:
        """About how many kernels a query evaluates, which decides how well it is compiled."""

    def log_pdf(self, at: Unit) -> Float[Array, " m"]: ...

    def grid_pdf(self, axes: Sequence[Unit]) -> Array: ...

    def relative_error(self, at: Unit) -> Float[Array, " m"]: ...

    def moments(self) -> tuple[Unit, Float[Array, "d d"]]:
        """The mean `(d, 1)` and the covariance."""

    def points(self, shares: Float[Array, "d+1 m"]) -> Unit:
        """Draws, if the shares are uniform. The first picks a row."""

    def with_probability(self, use: Callable[[Probability], Array]) -> Array:
        """Call `use` with the probabilities of boxes, whose corners have been through `to_box`."""

    def rosenblatt(self, given: Unit, inverse: bool) -> Unit:
        """From points of the box to uniform shares, or back if `inverse`."""

    def quantiles(self, q: Float[Array, "d m"]) -> Unit:
        """Where each axis' own cdf reaches `q`, which is strictly between 0 and 1."""

    def to_box(self, at: Unit) -> Unit:
        """A rising map of each axis' support onto the unit interval."""

    def from_box(self, shares: Unit) -> Unit: ...


class Plain(NamedTuple):
    """The `Model` of the paper: the kernels on the frame itself."""

    estimate: Estimate
    copies: Float[Array, ""] | float = 1.0
    """How many rows are worth one independent draw."""

    @property
    def dimension(self) -> int:
        return len(self.estimate.mixture.bandwidth)

    def work(self, points: int, integrated: bool) -> int:
        values = self.estimate.mixture.at.u
        if self.estimate.is_tabled and not integrated:
            # A node costs about as much as a kernel, and a point reads four on each axis.
            return 4 ** len(values) * points
        return values.size * points + integrated * sums.integrals(values)

    def log_pdf(self, at: Unit) -> Float[Array, " m"]:
        return estimate.log_pdf(self.estimate, at)

    def grid_pdf(self, axes: Sequence[Unit]) -> Array:
        return estimate.grid_pdf(self.estimate, axes)

    def relative_error(self, at: Unit) -> Float[Array, " m"]:
        return estimate.relative_error(self.estimate, at) * self.copies**0.5

    def moments(self) -> tuple[Unit, Float[Array, "d d"]]:
        mixture = self.estimate.mixture
        masses, shifts, variances = sums.per_kernel(quadrature.moments, mixture)
        shares = mixture.weights * masses.prod(axis=0)
        shares /= shares.sum()
        mean = mixture.at.shift(shifts).map(lambda x: (x * shares).sum(axis=-1, keepdims=True))
        offsets = difference(mixture.at, mean) + shifts
        within = jnp.diag((variances * shares).sum(axis=-1))
        return mean, matmul(offsets * shares, offsets.T) + within

    def points(self, shares: Float[Array, "d+1 m"]) -> Unit:
        mixture = self.estimate.mixture

        def of_rows() -> Unit:
            index = pick_rows(sums.row_masses(mixture), shares[0], mixture.engine)
            return from_rows(mixture, index, shares[1:])

        of_table = partial(table_cdf.points, shares=shares[1:], engine=mixture.engine)
        return self.estimate.either(of_table, of_rows)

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


def marginal(mixture: Mixture, kept: Int[Array, " k"], dropped: Int[Array, " j"]) -> Mixture:
    weights = sums.row_masses(mixture.axes(dropped)) if len(dropped) else mixture.weights
    return mixture.axes(kept)._replace(weights=weights / weights.sum())


def conditional(
    mixture: Mixture, kept: Int[Array, " k"], fixed: Int[Array, " j"], values: Unit
) -> tuple[Mixture, Float[Array, ""]]:
    """The mixture over the kept axes, where the fixed ones take the values `(j, 1)`.

    The second result is the log of the sum that its weights had.
    """
    at, weights, bandwidth, _ = mixture.axes(fixed)
    logs = log_kernel(values, at, bandwidth).sum(axis=0)
    log_total = log_weighted_sum(logs, weights)
    weights *= relative_to(logs, log_total)
    return mixture.axes(kept)._replace(weights=weights / weights.sum()), log_total


def from_rows(mixture: Mixture, index: Int[Array, " m"], shares: Float[Array, "d m"]) -> Unit:
    """The points at the given shares of the kernels of the given rows."""
    rows = jax.tree.map(lambda x: x[:, index], mixture.rows)
    picked = Mixture.of(mixture.shared, rows, shares[0])._replace(engine=mixture.engine)
    return sums.per_kernel(quadrature.invert, picked, shares)


def uniforms(key: Array, rows: int, count: ArrayLike, length: int, dtype: Any) -> Array:
    """`(rows, length)`, of which the first `count` columns are the same whatever that length."""
    stream = jax.random.uniform(key, (rows * length,), dtype)
    return jax.vmap(lambda k: jax.lax.dynamic_slice(stream, [k * count], [length]))(
        jnp.arange(rows)
    )


def even_draws(model: Model, count: int, dtype: Any) -> Unit:
    """Quasi-random ones, which need no key."""
    shares = low_discrepancy(jnp.arange(count), model.dimension, dtype)
    return model.points(jnp.vstack([strata(count, dtype), shares]))


def log_level(model: Model, mass: Float[Array, " m"]) -> Array:
    """The log height above which the density holds `mass`: a quantile of its own values."""
    heights = model.log_pdf(even_draws(model, _LEVEL_DRAWS, mass.dtype))
    return jnp.where(mass == 1, -jnp.inf, jnp.quantile(heights, 1 - mass))


def quantiles(model: Model, q: Float[Array, "d m"]) -> Unit:
    """`Model.quantiles` by bisection, on the box."""
    dimension, count = q.shape
    own = np.repeat(np.eye(dimension, dtype=bool), count, axis=1)

    def invert(probability: Probability) -> Array:
        def excess(logits: Array) -> Array:
            u, v = from_logit(logits)
            return probability(None, Unit(jnp.where(own, u, 1), jnp.where(own, v, 0))) - q.ravel()

        return quadrature.root(excess, jnp.full(q.size, logit_limit(q.dtype), q.dtype))

    return from_logit(model.with_probability(invert).reshape(q.shape))
