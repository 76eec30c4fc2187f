"""Known densities on the unit interval and the unit square."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import stats


class Density(NamedTuple):
    draw: Callable
    """Takes a NumPy generator and a count."""
    pdf: Callable


def of(distribution):
    return Density(lambda rng, n: distribution.rvs(n, random_state=rng), distribution.pdf)


def beta(a, b):
    return of(stats.beta(a, b))


def normal(mean, sd):
    return of(stats.truncnorm(-mean / sd, (1 - mean) / sd, mean, sd))


def mixture(*parts):
    """Each part is a weight and a density."""
    weights, densities = zip(*parts, strict=True)

    def draw(rng, n):
        counts = rng.multinomial(n, weights)
        pieces = [d.draw(rng, k + 2)[:k] for d, k in zip(densities, counts, strict=True)]
        return rng.permutation(np.concatenate(pieces))

    return Density(draw, lambda x: sum(w * d.pdf(x) for w, d in parts))


def product(*axes):
    return Density(
        lambda rng, n: np.column_stack([axis.draw(rng, n) for axis in axes]),
        lambda x: np.prod([axis.pdf(x[..., k]) for k, axis in enumerate(axes)], axis=0),
    )


def truncated_normal(mean, sd, correlation, lower=0.0, upper=1.0):
    """A bivariate normal, cut to a square."""
    whole = stats.multivariate_normal(
        mean, np.outer(sd, sd) * np.array([[1, correlation], [correlation, 1]])
    )
    inside = whole.cdf([upper, upper], lower_limit=[lower, lower])

    def draw(rng, n):
        x = whole.rvs(int(1.5 * n / inside) + 100, random_state=rng)
        return x[((x > lower) & (x < upper)).all(axis=1)][:n]

    return Density(draw, lambda x: whole.pdf(x) / inside)


def correlated(first, second, correlation):
    """Two SciPy distributions under a Gaussian copula."""
    normal = stats.multivariate_normal(cov=[[1, correlation], [correlation, 1]])

    def draw(rng, n):
        u = stats.norm.cdf(normal.rvs(n, random_state=rng))
        return np.column_stack([first.ppf(u[:, 0]), second.ppf(u[:, 1])])

    def pdf(x):
        u = np.column_stack([first.cdf(x[:, 0]), second.cdf(x[:, 1])])
        z = stats.norm.ppf(u.clip(1e-15, 1 - 1e-15))
        copula = np.exp(normal.logpdf(z) - stats.norm.logpdf(z).sum(axis=1))
        return copula * first.pdf(x[:, 0]) * second.pdf(x[:, 1])

    return Density(draw, pdf)


ONE_DIMENSION = {
    "flat": beta(1, 1),
    "ramp": beta(2, 1),
    "steep edge": beta(5, 1),
    "exponential": of(stats.truncexpon(10, scale=0.1)),
    "half normal": normal(0, 0.3),
    "U-shaped": mixture((0.5, beta(1, 6)), (0.5, beta(6, 1))),
    "U-shaped, unbounded": beta(0.8, 0.8),
    "skewed": beta(2, 4),
    "very skewed": beta(2, 20),
    "bell": beta(5, 5),
    "narrow": normal(0.4, 0.02),
    "bimodal": mixture((0.5, normal(0.3, 0.07)), (0.5, normal(0.7, 0.07))),
    "unequal modes": mixture((0.6, beta(3, 9)), (0.4, beta(30, 8))),
    "three modes": mixture((0.3, beta(1, 12)), (0.4, beta(25, 25)), (0.3, beta(30, 4))),
    "spike on a base": mixture((0.8, beta(2, 2)), (0.2, normal(0.6, 0.015))),
    "triangle": of(stats.triang(0.3)),
}

TWO_DIMENSIONS = {
    "skewed": product(beta(2, 4), beta(2, 4)),
    "edge by flat": product(beta(5, 1), beta(1, 1)),
    "U by bell": product(ONE_DIMENSION["U-shaped"], beta(5, 5)),
    "correlated, corner": truncated_normal([0.1, 0.1], [0.25, 0.25], 0.7),
    "correlated, inside": truncated_normal([0.5, 0.5], [0.13, 0.13], 0.8),
    "anticorrelated, wide": truncated_normal([0.5, 0.5], [0.4, 0.4], -0.6),
    "two clusters": mixture(
        (0.4, truncated_normal([0.25, 0.3], [0.07, 0.1], 0.3)),
        (0.6, truncated_normal([0.7, 0.7], [0.1, 0.1], -0.4)),
    ),
}

GAUSSIAN_COPULAS = {
    "bells, 0.8": correlated(stats.beta(5, 5), stats.beta(5, 5), 0.8),
    "skewed, 0.5": correlated(stats.beta(2, 4), stats.beta(2, 8), 0.5),
    "edge by bell, -0.7": correlated(stats.beta(1, 3), stats.beta(4, 3), -0.7),
    "ramps, 0.3": correlated(stats.beta(2, 1), stats.beta(1, 2), 0.3),
}

# A distribution, and its bounds.
OPEN_SIDES = {
    "normal": (stats.norm(), (None, None)),
    "exponential": (stats.expon(), (0, None)),
    "log-normal, 2": (stats.lognorm(2), (0, None)),
    "Student, 1.2": (stats.t(1.2), (None, None)),
    "Gamma, 1/2": (stats.gamma(0.5), (0, None)),
    "Pareto, 1.5": (stats.pareto(1.5), (1, None)),
}
