"""What follows from the estimate being a mixture of products of one-dimensional kernels."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int

from jaxkde._engine.estimate import Estimate, Probability, log_pdf, with_probability
from jaxkde._engine.exact import sums
from jaxkde._engine.mixture import Mixture, pick_rows, spread_rows
from jaxkde._math import quadrature
from jaxkde._math.kernel import is_double, log_kernel
from jaxkde._math.sequence import low_discrepancy
from jaxkde._math.tensor import log_weighted_sum, matmul, relative_to
from jaxkde._math.unit import Unit, difference, from_logit, logit_limit, safe_divide

# The mass above a level is then known to about 0.003, one standard error at the worst.
_LEVEL_DRAWS = 16384


def marginal(mixture: Mixture, kept: Int[Array, " k"], dropped: Int[Array, " j"]) -> Mixture:
    weights = sums.row_masses(mixture.axes(dropped)) if len(dropped) else mixture.weights
    return mixture.axes(kept)._replace(weights=weights / weights.sum())


def conditional(
    mixture: Mixture, kept: Int[Array, " k"], fixed: Int[Array, " j"], values: Unit
) -> Mixture:
    """The mixture over the kept axes, where the fixed ones take the values `(j, 1)`."""
    at, weights, bandwidth, _ = mixture.axes(fixed)
    logs = log_kernel(values, at, bandwidth).sum(axis=0)
    weights *= relative_to(logs, log_weighted_sum(logs, weights))
    return mixture.axes(kept)._replace(weights=weights / weights.sum())


def moments(mixture: Mixture) -> tuple[Unit, Float[Array, "d d"]]:
    """The mean `(d, 1)` and the covariance."""
    masses, shifts, variances = sums.per_kernel(quadrature.moments, mixture)
    shares = mixture.weights * masses.prod(axis=0)
    shares /= shares.sum()
    mean = mixture.at.shift(shifts).map(lambda x: (x * shares).sum(axis=-1, keepdims=True))
    offsets = difference(mixture.at, mean) + shifts
    within = jnp.diag((variances * shares).sum(axis=-1))
    return mean, matmul(offsets * shares, offsets.T) + within


def _draw_from_rows(mixture: Mixture, index: Int[Array, " m"], shares: Float[Array, "d m"]) -> Unit:
    rows = jax.tree.map(lambda x: x[:, index], mixture.rows)
    picked = mixture.of_rows(rows, shares[0])._replace(engine=mixture.engine)
    return sums.per_kernel(quadrature.invert, picked, shares)


def draw(mixture: Mixture, key: Array, count: ArrayLike, length: int) -> Unit:
    """`length` draws, of which the first `count` are the same whatever that length."""
    mixture, rows = jax.lax.stop_gradient(mixture), len(mixture.bandwidth) + 1
    stream = jax.random.uniform(key, (rows * length,), mixture.weights.dtype)
    shares = jax.vmap(lambda k: jax.lax.dynamic_slice(stream, [k * count], [length]))(
        jnp.arange(rows)
    )
    index = pick_rows(sums.row_masses(mixture), shares[0])
    return _draw_from_rows(mixture, index, shares[1:])


def log_level(estimate: Estimate, mass: Float[Array, " m"]) -> Array:
    """The log height above which the density holds `mass`: a quantile of its own values."""
    estimate = jax.lax.stop_gradient(estimate)
    mixture = estimate.mixture
    index = spread_rows(sums.row_masses(mixture), _LEVEL_DRAWS)
    shares = low_discrepancy(jnp.arange(_LEVEL_DRAWS), len(mixture.bandwidth), mass.dtype)
    heights = log_pdf(estimate, _draw_from_rows(mixture, index, shares))
    return jnp.where(mass == 1, -jnp.inf, jnp.quantile(heights, 1 - mass))


def quantile(estimate: Estimate, q: Float[Array, " m"]) -> Unit:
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

    return from_logit(with_probability(estimate, invert)[None])
