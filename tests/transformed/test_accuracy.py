"""Warped fits against known densities, real posteriors and hard data."""

import warnings

import jax
import numpy as np
import pytest
from scipy import stats

import jaxkde
from benchmarks import densities

# Sizes are chosen to share their compiled code.
ROWS, MANY = 2000, 21_000
SKEWED = stats.beta(2, 3)
slow = pytest.mark.slow


def score(kde, rows):
    return float(np.mean(kde.logpdf(rows)))


@pytest.mark.parametrize("name", densities.OPEN_SIDES)
def test_open_sides_cost_little(rng, name):
    truth, bounds = densities.OPEN_SIDES[name]
    x = truth.ppf((np.arange(ROWS) + 0.5) / ROWS)
    fits = [jaxkde.fit(truth.rvs(ROWS, random_state=rng), bounds, warp="margins") for _ in range(4)]
    assert truth.logpdf(x).mean() - np.mean([score(kde, x) for kde in fits]) < 0.006
    expected = [-np.inf if bounds[0] is None else bounds[0], np.inf]
    np.testing.assert_array_equal(fits[0].bounds, [expected])
    assert np.isfinite(fits[0].logpdf(np.geomspace(1.5, 1e30, ROWS))).all()


@slow
def test_a_correlation_on_four_axes_is_nearly_free(rng):
    truth = stats.multivariate_normal([0, 5, -3, 1e3], 0.9 + 0.1 * np.eye(4))
    data, new = truth.rvs((2, ROWS), random_state=rng)
    assert score(jaxkde.fit(data, warp="joint"), new) > truth.logpdf(new).mean() - 0.03


def test_intervals_cover_the_truth(rng):
    covered = []
    for name in ("half normal", "skewed", "bimodal"):
        density = densities.ONE_DIMENSION[name]
        for _ in range(10):
            kde, x = (
                jaxkde.fit(density.draw(rng, ROWS), (0, 1), warp="margins"),
                density.draw(rng, 99),
            )
            low, high = np.asarray(kde.confidence_interval(x))
            covered.append((low < density.pdf(x)) & (density.pdf(x) < high))
    assert 0.88 < np.mean(covered) < 0.995


def funnel(rng):
    scale = np.abs(rng.normal(size=(2, ROWS, 1)))
    rows = np.concatenate([scale, scale * rng.normal(size=(2, ROWS, 3))], axis=-1)
    return *rows, [(0, 10)] + [(-30, 30)] * 3


def blocks_that_repeat(rng):
    data, new = SKEWED.rvs((2, ROWS, 4), random_state=rng)
    data[:, :2] = np.repeat(data[: ROWS // 5, :2], 5, axis=0)
    return rng.permutation(data), new, (0, 1)


def chain(rng):
    values, new = SKEWED.rvs((2, ROWS), random_state=rng)
    return np.repeat(values.round(3), rng.geometric(0.25, ROWS))[:ROWS], new, (0, 1)


def heaps(rng):
    data, new = rng.normal(rng.choice([10, 20], (2, ROWS)), 1.5)
    return np.where(rng.random(ROWS) < 0.3, data.round(-1), data.round(1)), new, (0, 40)


def rounded_to_the_bounds(rng):
    data, new = rng.beta(1, 2, (2, ROWS))
    return data.round(1), new, (0, 1)


def narrow_modes(rng):
    return *rng.normal(rng.choice([0.2, 0.8], (2, ROWS)), 1e-3), (0, 1)


def narrow_clusters(rng):
    return *rng.normal(rng.choice([0.2, 0.8], (2, ROWS, 1)), 1e-3, (2, ROWS, 4)), (0, 1)


def many_decades(rng):
    return *rng.lognormal(0, 2, (2, ROWS)), (0, 1e5)


def far_out(rng):
    data, new = rng.normal(size=(2, ROWS))
    return np.append(data[3:], rng.uniform(-900, 900, 3)), new, (-1000, 1000)


def counts(rng):
    data, new = rng.poisson(5, (2, MANY))
    return data, np.abs(new + rng.uniform(-0.5, 0.5, MANY)), (0, 40)


@pytest.mark.parametrize(
    "case",
    [
        *(chain, heaps, rounded_to_the_bounds),
        *(narrow_modes, many_decades, far_out),
        *(
            pytest.param(case, marks=slow)
            for case in (funnel, blocks_that_repeat, narrow_clusters, counts)
        ),
    ],
)
def test_hard_data_score_no_worse_than_without_a_warp(rng, case):
    data, new, bounds = case(rng)
    plain = score(jaxkde.fit(data, bounds, warp=None), new)
    allowed = 0.02 * new[0].size
    assert score(jaxkde.fit(data, bounds, warp="joint"), new) > plain - allowed


@pytest.mark.parametrize(("sign", "bounds"), [(1, (0, None)), (-1, (-60, 0)), (1, None)])
def test_a_point_mass_keeps_its_fraction(rng, sign, bounds):
    data = sign * np.where(rng.random(ROWS) < 0.75, 0, rng.gamma(2, 3, ROWS))
    kde = jaxkde.fit(data, bounds, warp="margins")
    x = sign * np.array([0.1, 0.5, 3, 6, 12])
    np.testing.assert_allclose(kde.cdf(x), (data[:, None] <= x).mean(axis=0), atol=0.01)


def test_weights_over_hundreds_of_orders_of_magnitude(rng):
    data = rng.uniform(size=ROWS)
    kde = jaxkde.fit(data, (0, 1), weights=np.exp(-((data - 0.3) ** 2) / 8e-4), warp="margins")
    np.testing.assert_allclose(kde.cdf([0.28, 0.3, 0.32]), stats.norm.cdf([-1, 0, 1]), atol=0.06)


@slow
def test_32_axes(rng):
    truth = stats.multivariate_normal(cov=0.7 ** np.abs(np.arange(32) - np.arange(32)[:, None]))
    data, new = truth.rvs((2, ROWS), random_state=rng)
    with warnings.catch_warnings(action="error"):
        kde = jaxkde.fit(data, warp="joint")
    assert score(kde, new) > truth.logpdf(new).mean() - 0.3
    draws, corners = np.asarray(kde.sample(jax.random.key(0), 400_000)), np.outer([1, 2], [1] * 32)
    counted = [(draws < corner).all(axis=1).mean() for corner in corners]
    np.testing.assert_allclose(kde.cdf(corners), counted, atol=3e-3)
