"""Fits on circles, whole numbers and categories, against SciPy, statsmodels and quadrature."""

import numpy as np
import pytest
from scipy import special, stats
from statsmodels.nonparametric.kernel_density import KDEMultivariate

import jaxkde
from benchmarks import kinds
from jaxkde import Categories, Integers, Periodic
from tests import formulas

slow = pytest.mark.slow
CIRCLE, ANGLES = Periodic(0, 2 * np.pi), np.linspace(0, 2 * np.pi, 1024)
WARPS = [pytest.param(None, marks=slow), pytest.param("margins", marks=slow)]


@pytest.mark.parametrize("warp", [None, WARPS[1]])
def test_von_mises_at_the_seam(rng, warp):
    truth = stats.vonmises(6, 0.05)
    for _ in range(3):
        values = np.asarray(jaxkde.fit(truth.rvs(4000, rng), CIRCLE, warp=warp).pdf(ANGLES))
        assert np.abs(values - truth.pdf(ANGLES)).max() < 0.07
        assert np.abs(np.diff(values[[-3, -2, -1, 1, 2]])).max() < 0.01


@slow
def test_a_margin_is_continuous_at_its_cut(rng):
    kde = jaxkde.fit(rng.vonmises(1, 0.5, 4000), CIRCLE, warp="margins")
    assert np.abs(np.diff(kde.logpdf(np.linspace(0, 2 * np.pi, 4096)))).max() < 3e-3


@pytest.mark.parametrize("warp", WARPS)
@pytest.mark.parametrize("mean", [0.4, 3, 40])
def test_poisson(rng, warp, mean):
    data = rng.poisson(mean, 4000)
    k = np.arange(data.max() + 2)
    found = jaxkde.fit(data, Integers(), warp=warp).pdf(k)
    np.testing.assert_allclose(found, stats.poisson(mean).pmf(k), atol=0.025)


@pytest.mark.parametrize("warp", WARPS)
def test_probabilities_of_labels(rng, warp):
    data = rng.choice(["a", "b", "c"], 4000, p=[0.7, 0.05, 0.25])
    kde = jaxkde.fit(data, Categories(["a", "b", "c", "d"]), warp=warp)
    found = np.asarray(kde.pdf(["a", "b", "c", "d"]))
    np.testing.assert_allclose(found, [(data == x).mean() for x in "abcd"], atol=2e-3)
    assert found[3] > 1e-5


@slow
@pytest.mark.parametrize("warp", [None, "margins"])
@pytest.mark.parametrize(("rows", "loss"), [(12, 0.6), (1000, 0.03), (100_000, 0.002)])
def test_labels_beside_a_measurement_gain_from_more_rows(rng, warp, rows, loss):
    """A search on some of the rows must reach all of them, by the leak and not by a power of h."""
    shares = np.array([0.6, 0.3, 0.0999, 0.0001, 0, 0])
    kind = rng.choice(6, rows + 4096, p=shares)
    data = np.column_stack([rng.beta(2 + 2 * kind, 4), kind])
    kde = jaxkde.fit(data[:rows], [(0, 1), Categories(range(6))], warp=warp)
    truth = np.log(shares[kind] * stats.beta(2 + 2 * kind, 4).pdf(data[:, 0]))[rows:]
    assert kde.converged and (truth - kde.logpdf(data[rows:])).mean() < loss
    assert kde.marginal(1).pdf(5) < 10 / rows


def test_categories_at_given_bandwidths_are_statsmodels(rng):
    counts, h = np.array([2, 5]), np.array([0.4, 0.9])
    data, odds = rng.integers(counts, size=(60, 2)), (counts - 1) * np.exp(-1 / h)
    theirs = KDEMultivariate(data, "uu", bw=odds / (1 + odds), rng=0)
    kde = jaxkde.fit(data, [Categories(range(k)) for k in counts], bandwidth=h)
    np.testing.assert_allclose(kde.pdf(data), theirs.pdf(data), rtol=1e-5)


def test_a_narrow_circle_beside_a_category_is_statsmodels_mixed_kernel(rng):
    data, h = np.column_stack([rng.normal(0.5, 0.01, 60), rng.integers(3, size=60)]), [1e-4, 0.5]
    odds = 2 * np.exp(-2)
    theirs = KDEMultivariate(data, "cu", bw=[0.005, odds / (1 + odds)], rng=0)
    kde = jaxkde.fit(data, [Periodic(0, 1), Categories(range(3))], bandwidth=h)
    np.testing.assert_allclose(kde.pdf(data), theirs.pdf(data), rtol=1e-3)


@pytest.mark.parametrize(("alpha", "beta", "rtol"), [(8, [0.01, 0.5], 5e-3), (6, [0.25, 2], 0.1)])
def test_bayes_bandwidths_against_the_posterior(rng, alpha, beta, rtol):
    """The closed form takes each kernel's peak for a power of h, which holds for narrow ones.

    To first order, a factor `f(h)` that it leaves out moves a mean by the share
    `h f'(h) / f(h) / (alpha - 2)`. For three labels, `f` is `1 / (1 + 2 exp(-1/h))`, which gives
    0.088 at the wide prior's mean of 0.4. On a circle it is about `1 - pi**2 h / 8`, which gives
    0.004 at 0.02, the bandwidth of a lone row under the narrow prior.
    """
    data = np.column_stack([rng.vonmises(0, 3, 30), rng.choice(3, 30, p=[0.6, 0.37, 0.03])])
    supports, (logs, lengths) = [CIRCLE, Categories(range(3))], formulas.gauss(200, -10, 4)
    h = np.exp(logs)[:, None, None]
    kappa, other = 1 / (np.pi**2 * h), data[:, None, 1] != data[:, 1]
    kernels = [
        np.exp(kappa * (np.cos(data[:, None, 0] - data[:, 0]) - 1)) / special.i0e(kappa),
        np.exp(other / -h) / (1 + 2 * np.exp(-1 / h)),
    ]
    terms = [
        k * stats.invgamma(alpha, scale=b).pdf(h) * h * lengths[:, None, None]
        for k, b in zip(kernels, beta, strict=True)
    ]
    weights = np.prod([x.sum(axis=0) for x in terms], axis=0) * (1 - np.eye(30))
    means = [
        (weights * (h * x).sum(axis=0) / x.sum(axis=0)).sum(axis=1) / weights.sum(axis=1)
        for x in terms
    ]
    np.testing.assert_allclose(jaxkde.bayes_bandwidths(data, supports, alpha, beta).T, means, rtol)


@slow
@pytest.mark.parametrize("concentration", [0.5, 6, 300])
def test_the_fast_engine_on_a_circle(rng, concentration):
    angles = rng.vonmises(-0.1, concentration, 10_000)
    data = np.column_stack([angles, rng.beta(4 + 2 * np.cos(angles), 4)])
    fast, exact = (jaxkde.fit(data, [CIRCLE, (0, 1)], method=m) for m in ("fast", "exact"))
    assert "without a grid" not in repr(fast)
    assert np.abs(np.expm1(fast.logpdf(data[:1024]) - exact.logpdf(data[:1024]))).mean() < 1e-3


@slow
def test_turning_the_circles_changes_a_joint_fit_little(rng):
    first = rng.vonmises(rng.choice([0, 2.5], 4000), 4)
    data = np.column_stack([first, rng.vonmises(first, 3)])
    scores = [
        jaxkde.fit(x[:2000], CIRCLE, warp="joint").logpdf(x[2000:]).mean()
        for x in (data + turn for turn in ([0, 0], [1, 4], [3, 2], [5.5, 0.7]))
    ]
    assert np.ptp(scores) < 0.03


@slow
@pytest.mark.parametrize(("name", "least"), [("penguins", -16.4), ("wind", -21.3)])
def test_real_tables(name, least):
    """Each limit is above statsmodels' score, which the benchmark takes minutes to find."""
    data, new, bounds = kinds.load(name)
    assert jaxkde.fit(data, bounds, warp="joint").logpdf(new).mean() > least
