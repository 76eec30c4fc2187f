"""The paper's Scenarios A to I."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy
from jax.scipy import special, stats


class Scenario(NamedTuple):
    dimension: int
    bounds: tuple | None
    draw: Callable
    """From a NumPy generator and a count to `(n, d)`."""
    pdf: Callable
    """From `(..., d)` to `(...)`, in JAX."""
    sizes: tuple


def beta_mixture(parts, lower, upper, dimension, sizes):
    """Independent axes, each a mixture of (weight, a, b) stretched over the bounds."""
    weights, a, b = np.array(parts, float).T

    def draw(rng, n):
        part = rng.choice(len(weights), (n, dimension), p=weights)
        return lower + (upper - lower) * rng.beta(a[part], b[part])

    def pdf(x):
        densities = stats.beta.pdf(x[..., None], a, b, lower, upper - lower)
        return (weights * densities).sum(axis=-1).prod(axis=-1)

    return Scenario(dimension, (lower, upper), draw, pdf, sizes)


def logit_normal(mean, sd, sizes):
    def pdf(x):
        return (stats.norm.pdf(special.logit(x), mean, sd) / (x * (1 - x)))[..., 0]

    return Scenario(
        1, (0, 1), lambda rng, n: scipy.special.expit(rng.normal(mean, sd, (n, 1))), pdf, sizes
    )


def normal_mixture(parts, bounds, sizes):
    """Bivariate normals (weight, mean, covariance), cut to the bounds if there are any."""
    lower, upper = bounds or (-50, 50)
    frozen = [scipy.stats.multivariate_normal(mean, cov) for _, mean, cov in parts]
    weights = np.array([part[0] for part in parts])
    inside = weights @ [f.cdf([upper] * 2, lower_limit=[lower] * 2) for f in frozen]

    def draw(rng, n):
        count = 3 * n + 50
        candidates = np.stack([f.rvs(count, random_state=rng) for f in frozen])
        x = candidates[rng.choice(len(parts), count, p=weights), np.arange(count)]
        return x[((x > lower) & (x < upper)).all(axis=1)][:n]

    def pdf(x):
        densities = (
            stats.multivariate_normal.pdf(x, jnp.array(f.mean), jnp.array(f.cov)) for f in frozen
        )
        return sum(w * density for w, density in zip(weights, densities, strict=True)) / inside

    return Scenario(2, bounds, draw, pdf, sizes)


_SIZES = (20, 50, 100, 200, 500)
_LINE_SIZES = (10, *_SIZES, 1000)
# As printed, C and H are no densities on [-2, 9]; these are their shapes, stretched to it.
_TWO_HUMPS = [(0.6, 17 / 11, 49 / 11), (0.4, 47 / 11, 19 / 11)]
_THREE_NORMALS = [
    (4 / 11, [5, 9], np.eye(2)),
    (3 / 11, [7, 7], [[0.8, -0.72], [-0.72, 0.8]]),
    (4 / 11, [9, 5], np.eye(2)),
]

SCENARIOS = {
    "A": beta_mixture([(1, 5, 1)], 1, 5, 1, _LINE_SIZES),
    "B": beta_mixture([(1, 2, 4)], 1, 5, 1, _LINE_SIZES),
    "C": beta_mixture(_TWO_HUMPS, -2, 9, 1, _LINE_SIZES),
    "D": logit_normal(0.25, 3, _LINE_SIZES),
    "E": beta_mixture([(1, 2, 4)], 1, 5, 2, _SIZES),
    # The paper gives F no bounds, so they are estimated.
    "F": normal_mixture(_THREE_NORMALS, None, _SIZES),
    "G": normal_mixture([(1, [0, 0], [[1, 0.8], [0.8, 1]])], (-1, 5), _SIZES),
    "H": beta_mixture(_TWO_HUMPS, -2, 9, 3, (*_SIZES, 1000)),
    "I": beta_mixture([(1, 2, 4)], 1, 5, 5, (*_SIZES, 1000, 2000, 5000)),
}
