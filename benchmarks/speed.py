"""The exact engine beside its peers, in float32, through the public API."""

from functools import partial

import jax
import numpy as np
from beta_kde import BetaKDE
from jax.scipy.stats import gaussian_kde
from scipy import stats
from statsmodels.nonparametric.kernel_density import KDEMultivariate
from statsmodels.nonparametric.kernels_asymmetric import pdf_kernel_asym

import jaxkde
from benchmarks.timing import race, start_table

ROWS = 10_000


def sample(rows, dimension, seed=0):
    return np.random.default_rng(seed).beta(2, 4, (rows, dimension)).astype(np.float32)


def numpy_bayes(data, beta=0.25):
    """The formula as it is written, in NumPy's float64, on 500 rows at a time."""
    u, s, means = data.astype(float), len(data) ** 0.4 - 0.5, []
    for start in range(0, len(u), 500):
        t = u[start : start + 500, None]
        b = beta + t * np.log(t / u) + (1 - t) * np.log((1 - t) / (1 - u))
        logs = (np.log(b + s) - (s + 1) * np.log(b)).sum(axis=2)
        np.fill_diagonal(logs[:, start:], -np.inf)
        weights = np.exp(logs - logs.max(axis=1, keepdims=True))[..., None]
        means.append((weights * b * (1 + b / (s - 1)) / (b + s)).sum(axis=1) / weights.sum(axis=1))
    return np.concatenate(means)


def tuned_numpy_bayes(data, beta=0.25):
    """The same in float32, with its logarithms hoisted, in blocks that stay in the cache."""
    s, u, size = np.float32(len(data) ** 0.4 - 0.5), data.T.copy()[:, None], 20 // data.shape[1]
    log_u, log_v, means = np.log(u), np.log1p(-u), []
    for start in range(0, len(data), size):
        t = u[:, 0, start : start + size, None]
        b = beta + t * (np.log(t) - log_u) + (1 - t) * (np.log1p(-t) - log_v)
        logs = (np.log(b + s) - (s + 1) * np.log(b)).sum(axis=0)
        np.fill_diagonal(logs[:, start:], -np.inf)
        weights = np.exp(logs - logs.max(axis=1, keepdims=True))
        means.append((weights * b * (1 + b / (s - 1)) / (b + s)).sum(axis=2) / weights.sum(axis=1))
    return np.concatenate(means, axis=1).T


def evaluation(dimension):
    data, x = sample(ROWS, dimension), sample(ROWS, dimension, seed=1)
    fixed = partial(jaxkde.fit(data, (0, 1), bandwidth=0.01).logpdf, x)
    adaptive = partial(jaxkde.fit(data, (0, 1), bandwidth="bayes").logpdf, x)
    in_scipy = partial(stats.gaussian_kde(data.T).logpdf, x.T)
    label = f"logpdf, global h, d = {dimension}"
    race(label, fixed, "SciPy", in_scipy)
    race(
        label,
        fixed,
        "JAX",
        partial(jax.jit(gaussian_kde.logpdf), gaussian_kde(data.T), x.T),
    )
    if dimension == 1:
        in_statsmodels = partial(pdf_kernel_asym, x[:, 0], data[:, 0], 0.01, "beta")
        race(label, fixed, "statsmodels", in_statsmodels, repeats=1)
    race(f"logpdf, Bayes h, d = {dimension}", adaptive, "SciPy", in_scipy)
    ours = partial(jaxkde.bayes_bandwidths, data, (0, 1))
    label = f"bayes_bandwidths, d = {dimension}"
    race(label, ours, "NumPy", partial(numpy_bayes, data), repeats=1)
    race(label, ours, "tuned NumPy", partial(tuned_numpy_bayes, data), repeats=3)
    for peer in (numpy_bayes, tuned_numpy_bayes):
        np.testing.assert_allclose(
            peer(data[:2048]), jaxkde.bayes_bandwidths(data[:2048], (0, 1)), 1e-3
        )


def searches():
    line, plane = sample(1000, 1).astype(float), sample(1000, 2).astype(float)
    lscv = partial(BetaKDE(bandwidth="LSCV").fit, line)
    cv_ls = partial(KDEMultivariate, plane, "cc", bw="cv_ls", rng=0)
    ours = [partial(jaxkde.ucv_bandwidth, data, (0, 1)) for data in (line, plane)]
    race("ucv_bandwidth, n = 1,000, d = 1", ours[0], "beta-kde", lscv)
    race("ucv_bandwidth, n = 1,000, d = 2", ours[1], "statsmodels", cv_ls)


if __name__ == "__main__":
    start_table(f"Exact sums, n = m = {ROWS:,} unless stated")
    for dimension in (1, 2, 5):
        evaluation(dimension)
    searches()
