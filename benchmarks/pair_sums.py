"""The sums over pairs that `gpu_compile` counts and `gpu_check` times, and JAX's KDE beside them.

Each is a function of the rows and the points, which both have the shape `(n, d)`.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.stats import gaussian_kde

import jaxkde

ROWS = 100_000
BANDWIDTH = 0.01


class PairSum(NamedTuple):
    dimensions: tuple[int, ...]
    ours: Callable
    peer: Callable | None = None
    limits: tuple[float, int] | None = None
    """The most bytes of device memory that it may move for each pair, and the most launches."""


def _given(data, supports=(0, 1), bandwidth=BANDWIDTH):
    return jaxkde.fit(data, supports, bandwidth=bandwidth, method="exact")


def logpdf(data, x):
    return _given(data).logpdf(x)


def adaptive_logpdf(data, x):
    return _given(data, bandwidth=BANDWIDTH * (1 + data)).logpdf(x)


def gaussian_logpdf(data, x):
    return gaussian_kde(data.T).logpdf(x.T)


def gaussian_cdf(data, x):
    return jax.vmap(gaussian_kde(data.T).integrate_box_1d, (None, 0))(-jnp.inf, x[:, 0])


def gradient_of(function):
    return jax.grad(lambda data, x: function(data, x).sum(), (0, 1))


def _beside(support, levels=None):
    """Return the log density where the first axis has this support, and the second is bounded."""

    def rounded(values):
        return values if levels is None else values.at[:, 0].set(jnp.floor(levels * values[:, 0]))

    return lambda data, x: _given(rounded(data), [support, (0, 1)]).logpdf(rounded(x))


_ALL = (1, 2, 5, 10)
PAIR_SUMS = {
    "`logpdf`": PairSum(_ALL, logpdf, gaussian_logpdf, (0.5, 300)),
    "`logpdf`, a bandwidth for each row": PairSum((1,), adaptive_logpdf, None, (0.5, 300)),
    "the gradient of `logpdf`": PairSum(
        _ALL, gradient_of(logpdf), gradient_of(gaussian_logpdf), (1, 600)
    ),
    "Bayes bandwidths": PairSum(
        _ALL, lambda data, _: jaxkde.bayes_bandwidths(data, (0, 1)), None, (0.5, 300)
    ),
    "`ucv`": PairSum(_ALL, lambda data, _: jaxkde.ucv(data, (0, 1), BANDWIDTH), None, (1, 600)),
    "`cdf`, one axis": PairSum((1,), lambda data, x: _given(data).cdf(x), gaussian_cdf),
    "`cdf`": PairSum((2, 10), lambda data, x: _given(data).cdf(x)),
    "`logpdf`, with a circle": PairSum((2,), _beside(jaxkde.Periodic(0, 1))),
    "`logpdf`, with whole numbers": PairSum((2,), _beside(jaxkde.Integers(0, 19), 20)),
    "`logpdf`, with labels": PairSum((2,), _beside(jaxkde.Categories(range(5)), 5)),
    "`logpdf`, a bandwidth for each row, stored": PairSum((2,), adaptive_logpdf),
}
