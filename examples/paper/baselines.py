"""The two estimators that the paper compares with. Rows of zero weight are absent."""

import jax
import jax.numpy as jnp
from jax.scipy import special, stats


def _plug_in_bandwidth(x, weights):
    """The two-stage direct plug-in rule of Sheather and Jones, on one axis."""
    n, pairs = weights.sum(), jnp.outer(weights, weights) / weights.sum() ** 2
    gaps = x[:, None] - x
    sd = jnp.sqrt((pairs * gaps**2).sum() / 2)

    def functional(hermite, order, width):
        z = gaps / width
        return (
            pairs * jnp.polyval(jnp.array(hermite), z**2) * stats.norm.pdf(z)
        ).sum() / width ** (order + 1)

    peak = stats.norm.pdf(0.0)
    eighth = 105 / (32 * jnp.sqrt(jnp.pi) * sd**9)
    sixth = functional([1.0, -15, 45, -15], 6, (30 * peak / (eighth * n)) ** (1 / 9))
    fourth = functional([1.0, -6, 3], 4, (-6 * peak / (sixth * n)) ** (1 / 7))
    return (2 * jnp.sqrt(jnp.pi) * fourth * n) ** -0.2


@jax.jit
def gaussian_log_density(points, data, weights):
    """A product Gaussian kernel, with each axis' plug-in bandwidth brought to the joint rate."""
    rate = weights.sum() ** (1 / 5 - 1 / (data.shape[1] + 4))
    widths = rate * jax.vmap(_plug_in_bandwidth, (1, None))(data, weights)
    logs = stats.norm.logpdf(points[:, None], data, widths).sum(axis=-1)
    return special.logsumexp(logs, axis=1, b=weights / weights.sum())


@jax.jit
def gamma_log_density(points, data, weights, beta=1.0):
    """The gamma kernel on [0, inf) with Bayes bandwidths, unnormalised as in the paper."""
    own = data[:, None]
    scale = beta + special.kl_div(own, data)
    shape = weights.sum() ** 0.4 + jnp.where(own > 0, 0.5, 1)
    others = jnp.log(weights * (1 - jnp.eye(len(data))))
    shares = jax.nn.softmax(others - (shape * jnp.log(scale)).sum(axis=-1), axis=1)[..., None]
    h = jnp.where(shares > 0, shares * scale / (shape - 1), 0).sum(axis=1)
    logs = stats.gamma.logpdf(data, 1 + points[:, None] / h, scale=h).sum(axis=-1)
    return special.logsumexp(logs, axis=1, b=weights / weights.sum())
