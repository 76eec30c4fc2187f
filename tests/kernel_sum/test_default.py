"""The default on data that once made it collapse, and on hard data that never did."""

import pickle
import warnings
from functools import partial

import jax
import numpy as np
import pytest
from scipy import stats

import jaxkde
from benchmarks import posteriors

# Sizes are chosen to share their compiled code.
FEW, MANY = 480, 21_000
SKEWED = stats.beta(2, 3)
# The paper's estimator under its tuned prior, also where the default is a joint fit.
fit = partial(jaxkde.fit, warp=None)


def score(kde, rows):
    return float(np.mean(kde.logpdf(rows)))


def scipy_score(data, rows):
    return stats.gaussian_kde(data.T).logpdf(rows.T).mean()


def funnel(rng, rows):
    scale = np.abs(rng.normal(size=(rows, 1)))
    return np.hstack([scale, scale * rng.normal(size=(rows, 3))])


@pytest.mark.slow
@pytest.mark.parametrize(("design_effect", "decimals"), [(5, 15), (5, 3), (30, 15)])
def test_columns_that_repeat_while_rows_do_not(rng, design_effect, decimals):
    data, new = (SKEWED.rvs((1500, 4), random_state=rng) for _ in range(2))
    data[:, :2] = np.repeat(data[: 1500 // design_effect, :2], design_effect, axis=0).round(
        decimals
    )
    kde = fit(rng.permutation(data), (0, 1))
    allowed = 0.25 if design_effect == 5 else 0.4
    assert score(kde, new) > SKEWED.logpdf(new).sum(axis=1).mean() - allowed


def test_a_chain_that_was_written_with_three_decimals(rng):
    values, new = (SKEWED.rvs(FEW, random_state=rng) for _ in range(2))
    chain = np.repeat(values.round(3), rng.geometric(0.25, FEW))[:FEW]
    assert score(fit(chain, (0, 1)), new) > SKEWED.logpdf(new).mean() - 0.1


@pytest.mark.parametrize(
    ("name", "allowed"),
    [("faint_lines", 0), ("garch", 0.05), pytest.param("eight_groups", 0, marks=pytest.mark.slow)],
)
def test_real_posteriors_score_as_under_scipy(name, allowed):
    data, new, bounds = posteriors.load(name)
    assert score(fit(data, bounds), new) > scipy_score(data, new) - allowed


@pytest.mark.parametrize("repeated", [False, True])
def test_lone_rows_get_wide_kernels(rng, repeated):
    data, new = funnel(rng, 2000), funnel(rng, 1500)
    data = np.repeat(data, rng.geometric(0.3, 2000), axis=0)[:2000] if repeated else data
    kde = fit(data, [(0, 10)] + [(-30, 30)] * 3)
    assert score(kde, new) > scipy_score(data, new)
    assert kde.prior.alpha == 2.5 and kde.bandwidth[:, 1].max() > 5 * kde.bandwidth[:, 1].min()


def test_heavy_tails_on_one_axis(rng):
    samples = rng.standard_t(3, (12, 2, FEW))
    gains = [score(fit(x, (-1000, 1000)), new) - scipy_score(x, new) for x, new in samples]
    assert np.mean(gains) > 0 and np.median(gains) > 0


def test_light_tails_keep_the_papers_alpha(rng):
    kde = fit(SKEWED.rvs((2000, 4), random_state=rng), (0, 1))
    np.testing.assert_allclose(kde.prior.alpha, 2000**0.4, rtol=0.01)


@pytest.mark.filterwarnings("ignore:The fit misses")
@pytest.mark.parametrize("decimals", [1, 12])
@pytest.mark.parametrize("centres", [(10, 20), (10,)])
def test_heaps_among_fine_values(rng, decimals, centres):
    def recorded(x):
        return np.where(rng.random(len(x)) < 0.3, x.round(-1), x.round(decimals))

    true, new = (rng.normal(rng.choice(centres, n), 1.5) for n in (240, FEW))
    data = recorded(true)
    # One or two heaps are point masses, unless the caller knows better.
    kde = fit(data, (0, 40), point_masses=None)
    for held_out in (new, recorded(new)):
        assert score(kde, held_out) > scipy_score(data, held_out) - 0.1


@pytest.mark.slow
@pytest.mark.parametrize("centres", [(10, 20), (10,)])
def test_many_fine_values_beside_one_or_two_heaps(rng, centres):
    true, new = (rng.normal(rng.choice(centres, n), 1.5) for n in (MANY, FEW))
    kde = fit(np.where(rng.random(MANY) < 0.3, true.round(-1), true.round(1)), (0, 40))
    continuous = 1 - kde.point_masses[1].sum()
    assert 0.65 < continuous < 0.7
    assert score(kde, new) - np.log(continuous) > scipy_score(true, new) - 0.1


def test_heaps_on_one_axis_of_several(rng):
    data, new = rng.normal(20, 3, (2, 1500, 4))
    data[:, 0] = np.where(rng.random(1500) < 0.3, 5 * np.round(data[:, 0] / 5), data[:, 0].round(1))
    with warnings.catch_warnings(action="ignore", category=jaxkde.KDEWarning):
        assert score(fit(data, (0, 40)), new) > scipy_score(data, new) - 0.1


@pytest.mark.parametrize("rows", [FEW, MANY])
@pytest.mark.parametrize(("sign", "bounds"), [(1, (0, None)), (-1, (-60, 0)), (1, (-5, 60))])
def test_a_point_mass_keeps_its_fraction(rng, rows, sign, bounds):
    data = sign * np.where(rng.random(rows) < 0.75, 0, rng.gamma(2, 3, rows))
    kde, x = fit(data, bounds), sign * np.array([0.5, 1, 3, 6, 12])
    np.testing.assert_allclose(kde.cdf(x), (data[:, None] <= x).mean(axis=0), atol=0.01)
    assert "without a grid" not in repr(kde)
    for given in (kde.prior, kde.bandwidth, pickle.loads(pickle.dumps(kde)).prior):
        again = fit(data, bounds, bandwidth=given, point_masses=[0])
        np.testing.assert_allclose(again.pdf(x), kde.pdf(x), rtol=2e-3)
        np.testing.assert_allclose(again.cdf(x), kde.cdf(x), atol=1e-4)


@pytest.mark.slow
def test_point_masses_on_several_axes(rng):
    data = rng.gamma(2, 3, (2000, 4)) * (rng.random((2000, 4)) < [0.25, 0.5, 0.95, 1])
    kde, x = fit(data, (0, 60)), np.full((4, 4), 60.0)
    np.fill_diagonal(x, 0.3)
    np.testing.assert_allclose(kde.cdf(x), (data <= 0.3).mean(axis=0), atol=0.02)


def test_the_prior_and_the_bandwidths_give_the_fit_again(rng):
    data = funnel(rng, 2000)
    data[:20, 0] = 0
    kde = fit(data, [(0, 10)] + [(-30, 30)] * 3)
    for given in (kde.prior, kde.bandwidth):
        again = fit(data, kde.bounds, bandwidth=given, point_masses={0: [0]})
        np.testing.assert_allclose(again.logpdf(data), kde.logpdf(data), atol=1e-4)


def distance_of_fast_from_exact(data):
    fast, exact = (fit(data, (0, 1), method=method) for method in ("fast", "exact"))
    drawn = np.asarray(exact.sample(jax.random.key(0), 1024), float)
    assert "without a grid" not in repr(fast)
    return np.abs(np.expm1(fast.logpdf(drawn) - exact.logpdf(drawn))).mean()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("rows", "dimension", "power"),
    # On three axes, no grid has the nodes for the narrowed kernels of a steeper pole.
    [(10_000, 2, 0.3), (8000, 2, 0.3), (8000, 3, 0.7), (24_000, 3, 0.5)],
)
def test_the_fast_default_stays_by_the_exact_one(rng, rows, dimension, power):
    data = rng.beta(power, power, (rows, dimension))
    assert distance_of_fast_from_exact(data) < (1e-3 if dimension == 2 else 1e-2)


@pytest.mark.slow
def test_lone_rows_refine_the_grid(rng):
    assert distance_of_fast_from_exact(0.5 + rng.standard_t(3, (24_000, 2)) / 1000) < 1.5e-3


@pytest.mark.slow
def test_bandwidths_that_no_grid_gets_right_are_announced(rng):
    ridge = rng.uniform(0.1, 0.9, (24_000, 1)) + rng.normal(0, 0.003, (24_000, 3))
    with pytest.warns(jaxkde.KDEWarning) as caught:
        fit(ridge, (0, 1), bandwidth=jaxkde.Bayes(2.5, 2e-5))
    assert any("L1 distance of about" in str(warning.message) for warning in caught)


@pytest.mark.parametrize("shape", [(FEW,), (MANY,), (2000, 4)])
def test_two_narrow_modes_far_apart(rng, shape):
    centres = rng.choice([0.2, 0.8], (2, shape[0], *[1] * len(shape[1:])))
    data, new = rng.normal(centres, 1e-3, (2, *shape))
    truth = stats.norm.logpdf(new, centres[1], 1e-3).sum() / len(new) - np.log(2)
    assert score(fit(data, (0, 1)), new) > truth - (0.15 if shape[1:] else 0.05)


@pytest.mark.parametrize("rows", [FEW, pytest.param(MANY, marks=pytest.mark.slow)])
def test_log_normal_data_over_many_decades(rng, rows):
    truth, q = stats.lognorm(2), np.array([0.1, 0.5, 0.9])
    data, new = truth.rvs((2, rows), random_state=rng)
    kde, new = fit(data, (0, None)), new[new < data.max()]
    np.testing.assert_allclose(kde.cdf(truth.ppf(q)), q, atol=0.05)
    assert score(kde, new) > truth.logpdf(new).mean() - 0.15


@pytest.mark.parametrize("shape", [(FEW,), (MANY,), (2000, 4)])
def test_a_few_values_far_out(rng, shape):
    data, new = rng.normal(size=(2, *shape))
    data[:3] = rng.uniform(-900, 900, data[:3].shape)
    truth = stats.norm.logpdf(new).sum() / len(new)
    assert score(fit(data, (-1000, 1000)), new) > truth - (0.15 if shape[1:] else 0.05)


@pytest.mark.parametrize("mean", [5, 100])
def test_integer_counts_at_large_n(rng, mean):
    kde, truth = fit(rng.poisson(mean, MANY), (0, None)), stats.poisson(mean)
    k = np.arange(*truth.ppf([0.25, 0.95]))
    np.testing.assert_allclose(kde.cdf(k + 0.5), truth.cdf(k), atol=0.02)
    np.testing.assert_allclose(kde.pdf(k + 0.5), (kde.pdf(k) + kde.pdf(k + 1)) / 2, rtol=0.05)


@pytest.mark.parametrize("shape", [(MANY, 1), (2000, 4)])
def test_weights_over_hundreds_of_orders_of_magnitude(rng, shape):
    data = rng.uniform(size=shape)
    weights = np.exp(-((data[:, 0] - 0.3) ** 2) / (2 * 0.02**2))
    assert weights.min() < 1e-200
    kde = fit(data, (0, 1), weights=weights)
    np.testing.assert_allclose([kde.mean()[0], kde.cov()[0, 0] ** 0.5], [0.3, 0.022], atol=0.005)
