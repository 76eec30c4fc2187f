"""What follows from the estimate being a mixture of products of one-dimensional kernels."""

import jax
import jax.numpy as jnp
from jax.sharding import Mesh
from jax.tree_util import Partial
from jaxtyping import Array, Float, Int

from jaxkde._math import quadrature
from jaxkde._math.kernel import is_double, log_kernel
from jaxkde._math.sequence import low_discrepancy
from jaxkde._math.tensor import log_weighted_sum, matmul, relative_to
from jaxkde._math.unit import Unit, difference, from_logit, logit_limit, safe_divide
from jaxkde._sum import exact
from jaxkde._sum.blocks import map_blocks
from jaxkde._sum.estimate import Estimate, Probability, log_pdf, with_probability
from jaxkde._sum.mixture import Mixture, Rows, pick_rows, spread_rows

# The mass above a level is then known to about 0.003, one standard error at the worst.
_LEVEL_DRAWS = 16384


def marginal(
    mixture: Mixture, kept: Int[Array, " k"], dropped: Int[Array, " j"], mesh: Mesh | None
) -> Mixture:
    weights = exact.row_masses(mixture.axes(dropped), mesh) if len(dropped) else mixture.weights
    return mixture.axes(kept)._replace(weights=weights / weights.sum())


def conditional(
    mixture: Mixture, kept: Int[Array, " k"], fixed: Int[Array, " j"], values: Unit
) -> Mixture:
    """The mixture over the kept axes, where the fixed ones take the values `(j, 1)`."""
    at, weights, bandwidth = mixture.axes(fixed)
    logs = log_kernel(values, at, bandwidth).sum(axis=0)
    weights *= relative_to(logs, log_weighted_sum(logs, weights))
    return mixture.axes(kept)._replace(weights=weights / weights.sum())


def moments(mixture: Mixture, mesh: Mesh | None) -> tuple[Unit, Float[Array, "d d"]]:
    """The mean `(d, 1)` and the covariance."""
    masses, shifts, variances = exact.per_kernel(quadrature.moments, mixture, mesh)
    shares = mixture.weights * masses.prod(axis=0)
    shares /= shares.sum()
    mean = mixture.at.shift(shifts).map(lambda x: (x * shares).sum(axis=-1, keepdims=True))
    offsets = difference(mixture.at, mean) + shifts
    within = jnp.diag((variances * shares).sum(axis=-1))
    return mean, matmul(offsets * shares, offsets.T) + within


def _draw_from_rows(
    mixture: Mixture, index: Int[Array, " m"], shares: Float[Array, "d m"], mesh: Mesh | None
) -> Unit:
    rows = jax.tree.map(lambda x: x[:, index], mixture.rows)
    cost = 4 * len(shares) * quadrature.node_count(shares.dtype)

    def invert(mixture: Mixture, block: tuple[Array, Rows]) -> Unit:
        at, _, bandwidth = mixture.of_rows(block[1])
        return quadrature.invert(block[0], at, bandwidth)

    return map_blocks(Partial(invert, mixture), (shares, rows), cost, mesh)


def draw(mixture: Mixture, key: Array, count: int, mesh: Mesh | None) -> Unit:
    mixture = jax.lax.stop_gradient(mixture)
    shares = jax.random.uniform(key, (len(mixture.bandwidth) + 1, count), mixture.weights.dtype)
    index = pick_rows(exact.row_masses(mixture, mesh), shares[0])
    return _draw_from_rows(mixture, index, shares[1:], mesh)


def log_level(estimate: Estimate, mass: Float[Array, " m"], mesh: Mesh | None) -> Array:
    """The log height above which the density holds `mass`: a quantile of its own values."""
    estimate = jax.lax.stop_gradient(estimate)
    mixture = estimate.mixture
    index = spread_rows(exact.row_masses(mixture, mesh), _LEVEL_DRAWS)
    shares = low_discrepancy(jnp.arange(_LEVEL_DRAWS), len(mixture.bandwidth), mass.dtype)
    heights = log_pdf(estimate, _draw_from_rows(mixture, index, shares, mesh), mesh)
    return jnp.where(mass == 1, -jnp.inf, jnp.quantile(heights, 1 - mass))


def quantile(estimate: Estimate, q: Float[Array, " m"], mesh: Mesh | None) -> Unit:
    """The points `(1, m)` where the cdf reaches `q`, strictly between 0 and 1."""
    limit = jnp.full_like(q, logit_limit(q.dtype))
    steps = 64 if is_double(q.dtype) else 32

    def invert(probability: Probability) -> Array:
        return jax.lax.custom_root(
            lambda logit: probability(None, from_logit(logit[None])) - q,
            jnp.zeros_like(q),
            lambda excess, _: quadrature.bisect(excess, -limit, limit, steps),
            lambda slope, y: y * safe_divide(1, slope(jnp.ones_like(y))),
        )

    return from_logit(with_probability(estimate, invert, mesh)[None])
