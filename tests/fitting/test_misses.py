"""A fit that misses its rows says so, and a sound one keeps quiet: warnings are errors here."""

import re

import jax
import numpy as np
import pytest
from scipy import special, stats

import jaxkde
from jaxkde import Categories, KDEWarning, Periodic
from jaxkde._models.mixture.fitting import MixtureMargins
from jaxkde._models.mixture.gaussians import Gaussians

slow = pytest.mark.slow
ROWS = 2000


def crowded(rng):
    return np.append(special.expit(rng.normal(-8, 2, ROWS // 2)), rng.uniform(0.3, 1, ROWS // 2))


@pytest.mark.parametrize("bandwidth", [0.01, "bayes"])
def test_rows_that_crowd_a_bound_lose_their_mass_with_a_warning(rng, bandwidth):
    data = {"share": crowded(rng)}
    with pytest.warns(KDEWarning, match="column 'share'.* beside a bound.* warp=\"margins\""):
        kde = jaxkde.fit(data, (0, 1), bandwidth=bandwidth)
    # This is the paper's estimator. The ways out give the rows' own half.
    assert kde.cdf([0.2]) < 0.3
    for options in ({}, {"warp": "margins"}):
        assert jaxkde.fit(data, (0, 1), **options).cdf([0.2]) == pytest.approx(0.5, abs=0.03)


@pytest.mark.parametrize("bounds", [(0, 2000), pytest.param(Periodic(0, 2000), marks=slow)])
@pytest.mark.parametrize("bandwidth", [50, 0.05])
def test_the_warning_gives_the_true_distance(rng, bounds, bandwidth):
    data = np.sort(rng.gamma(9, 40, ROWS))
    with pytest.warns(KDEWarning, match="A bandwidth has no unit") as caught:
        kde = jaxkde.fit(data, bounds, bandwidth=bandwidth)
    told = float(re.search(r"about (0\.\d+) from", str(caught[0].message))[1])
    assert told == pytest.approx(np.abs(kde.cdf(data) - np.arange(ROWS) / ROWS).max(), abs=0.025)


def test_it_goes_by_the_weighted_rows_and_names_only_the_column_that_is_missed(rng):
    data = rng.random((ROWS, 2))
    jaxkde.fit(data, (0, 1), bandwidth=50)
    with pytest.warns(KDEWarning, match="misses the rows of column 1"):
        jaxkde.fit(data, (0, 1), bandwidth=50, weights=data[:, 1] ** 4)


def test_the_default_names_a_warp_for_values_over_many_scales(rng):
    data = np.c_[rng.random(ROWS), 0.5 + 0.4 * rng.uniform(-1, 1, ROWS) ** 15]
    with pytest.warns(KDEWarning, match='column 1.* Use warp="joint"'):
        jaxkde.fit(data, (0, 1), point_masses=None)


def test_chance_and_repeated_values_are_no_cause(rng):
    jaxkde.fit(
        np.resize([0.2, 0.21, 0.25], ROWS), (0, 1), bandwidth=0.1, weights=np.arange(ROWS) < 3
    )
    jaxkde.fit(rng.integers(1, 4, ROWS), (0, 4), bandwidth=0.01)
    jaxkde.fit(rng.beta(2, 6, ROWS), (0, 1), bandwidth=0.2, effective_size=20)


@pytest.mark.parametrize("warp", ["margins", "joint"])
def test_a_warp_that_is_smoothed_beyond_its_rows(rng, warp):
    data = rng.normal(size=(ROWS, 2)) + 40 * (rng.random((ROWS, 2)) < [0.5, 0])
    with pytest.warns(KDEWarning, match="misses the rows of column 0.* adjust"):
        jaxkde.fit(data, warp=warp, adjust=4, bandwidth=100 if warp == "margins" else "auto")


def test_a_mixtures_distance_is_kolmogorovs(rng):
    z, ones = rng.normal(size=(2, ROWS)), np.ones((2, 1))
    roots = np.array([[1, 0], [1.2, 1.6]])
    whiteners = np.linalg.inv(roots)[..., None, None] * ones
    gaussians = Gaussians(ones / 2, np.array([0.5, 0])[:, None, None] * ones, whiteners, ones)
    found = MixtureMargins(np.stack([z, z], axis=1), np.ones(ROWS), ROWS, gaussians).distances()
    expected = [
        stats.kstest(x, stats.norm(*args).cdf).statistic
        for x, args in zip(z, [(0.5, 1), (0, 2)], strict=True)
    ]
    np.testing.assert_allclose(found, expected, atol=0.005)


def test_under_a_trace_nothing_is_checked(rng):
    kde = jax.jit(lambda x: jaxkde.fit(x, (0, 1), bandwidth=50))(rng.beta(20, 20, 100))
    assert kde.pdf(0.1) == pytest.approx(1, abs=0.02)


@pytest.mark.parametrize("decimals", [2, 4, 15])
def test_fractions_that_add_up_are_named(rng, decimals):
    shares = rng.dirichlet([3, 3, 3], ROWS).round(decimals)
    data = {"food": shares[:, 0], "income": rng.beta(3, 3, ROWS), "fuel": shares[:, 1]}
    jaxkde.fit({**data, "rest": rng.permutation(shares[:, 2])}, (0, 1), bandwidth=0.003)
    with pytest.warns(KDEWarning, match="'food' and column 'fuel' and column 'rest' add up.* Drop"):
        jaxkde.fit({**data, "rest": shares[:, 2]}, (0, 1), bandwidth=0.003)


def test_columns_that_only_nearly_add_up_are_no_cause(rng):
    x = rng.uniform(0.2, 0.8, ROWS)
    jaxkde.fit(np.c_[x, 1 - x + rng.normal(0, 0.003, ROWS)], (0, 1), bandwidth=0.003)


@slow
def test_many_labels_warn_and_name_the_joint_fit(rng):
    labels = rng.integers(100, size=ROWS)
    data = np.c_[rng.normal(size=(100, 2))[labels] + rng.normal(0, 0.2, (ROWS, 2)), labels]
    supports = [(None, None), (None, None), Categories(range(100))]
    with pytest.warns(KDEWarning, match='Given column 2, .* Use warp="joint"'):
        jaxkde.fit(data, supports, warp=None)
    joint = jaxkde.fit(data, supports)
    spreads = [np.sqrt(np.diag(joint.condition({2: k}).cov())) for k in range(20)]
    # A tree's 64 components cannot give each label its own, and seeds give 0.23 to 0.26. The advice
    # holds if that is clear of 1.5 times the truth, from which the default warns.
    assert 0.2 < np.mean(spreads) < 1.4 * 0.2
