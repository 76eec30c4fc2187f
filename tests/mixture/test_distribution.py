"""A joint fit is one distribution, and each answer is that distribution's."""

import itertools
import pickle
from functools import cache

import jax
import numpy as np
import pytest
from scipy import optimize, stats

import jaxkde
from tests.formulas import assert_two_derivatives

slow = pytest.mark.slow
BOUNDS = [(0, None), (-1, 1), (None, None)]


def rows(count=2000):
    rng = np.random.default_rng(0)
    x = rng.gamma(4, 0.5, count)
    y = np.tanh(0.4 * np.sin(2 * x) + rng.normal(0, 0.3, count))
    return np.column_stack([x, y, x * y + rng.choice([-1, 1], count) + rng.normal(0, 0.4, count)])


@cache
def fitted(double=False, bandwidth="auto"):
    with jax.enable_x64(double):
        return jaxkde.fit(rows(), BOUNDS, warp="joint", bandwidth=bandwidth)


def given(kde, point, fixed):
    """The conditional's log density at the rest of the point."""
    rest = np.delete(point, fixed)
    return kde.condition({k: point[k] for k in fixed}).logpdf(rest).item()


@pytest.mark.filterwarnings("ignore:The condition lies far")
@pytest.mark.parametrize("count", [1, pytest.param(2, marks=slow)])
def test_a_marginal_times_its_conditional_is_the_density(count):
    kde = fitted()
    for fixed in map(list, itertools.permutations(range(3), count)):
        # A free axis is not exact in a strip, where its conditional keeps its own mass.
        for point in [*rows()[:3], np.array([14, -0.99 if 1 in fixed else -0.5, 9])]:
            margin = kde.marginal(fixed).logpdf(point[fixed]).item()
            assert margin + given(kde, point, fixed) == pytest.approx(
                kde.logpdf(point).item(), abs=1e-3
            )


@slow
def test_derived_fits_compose_and_are_saved_whole(tmp_path):
    kde, (a, b, c) = fitted(), rows()[0]
    twice, once = kde.condition({2: c}).condition({1: b}), kde.condition({1: b, 2: c})
    np.testing.assert_allclose(twice.logpdf(a), once.logpdf(a), atol=1e-4)
    early, late = kde.marginal([2, 0]).condition({0: c}), kde.condition({2: c}).marginal(0)
    np.testing.assert_allclose(early.logpdf(a), late.logpdf(a), atol=1e-4)
    jaxkde.save(tmp_path / "given.npz", kde.condition({2: c}))
    for twin in (
        jaxkde.load(tmp_path / "given.npz"),
        pickle.loads(pickle.dumps(kde.condition({2: c}))),
    ):
        np.testing.assert_array_equal(twin.condition({1: b}).logpdf(a), twice.logpdf(a))
    assert np.load(tmp_path / "given.npz")["format_version"] == 5
    carried, weights = once.fitted_rows()
    assert stats.kstest(once.cdf(carried[:, 0]), "uniform").pvalue > 0.01 and len(weights) == 2000


@slow
def test_draws_moments_boxes_and_the_map_to_the_cube(precision):
    kde = fitted(precision == "float64")
    draws = np.asarray(kde.sample(jax.random.key(0), 2**18))
    np.testing.assert_allclose(kde.mean(), draws.mean(axis=0), atol=0.01)
    np.testing.assert_allclose(kde.cov(), np.cov(draws.T), atol=0.02)
    corners = rows()[:4]
    counted = (draws[:, None] <= corners).all(axis=-1).mean(axis=0)
    np.testing.assert_allclose(kde.cdf(corners), counted, atol=4e-3)
    u = np.asarray(kde.to_uniform(draws[:4000]))
    assert stats.kstest(u.ravel(), "uniform").pvalue > 0.01 and u.dtype == precision
    np.testing.assert_allclose(np.corrcoef(u.T), np.eye(3), atol=0.05)
    error = 2e-3 if precision == "float32" else 1e-8
    np.testing.assert_allclose(kde.from_uniform(u), draws[:4000], error, error)


@slow
def test_the_mode_is_the_highest_point(x64):
    kde = fitted(True)
    start = rows()[np.argmax(kde.logpdf(rows()))]
    best = optimize.minimize(lambda x: -float(kde.logpdf(x)), start, method="Nelder-Mead", tol=1e-9)
    np.testing.assert_allclose(kde.mode(), best.x, atol=1e-5)


@slow
@pytest.mark.parametrize(
    "answer",
    [
        pytest.param(lambda kde: kde.mode(), id="mode"),
        pytest.param(lambda kde: kde.mean(), id="mean"),
    ],
)
def test_answers_have_two_derivatives_in_what_is_given(x64, answer):
    kde = fitted(True)
    assert_two_derivatives(lambda value: answer(kde.condition({2: value})), 0.9, 1e-3)


@slow
def test_conditionals_in_a_vmap_are_the_eager_ones():
    kde, values = fitted(), np.array([-0.5, 0.1, 0.6, 1.5], np.float32)
    means = jax.jit(jax.vmap(lambda value: kde.condition({1: value}).mean()))(values)
    np.testing.assert_allclose(means[:3], [kde.condition({1: x}).mean() for x in values[:3]], 1e-3)
    assert np.isnan(means[3]).all()


@slow
def test_kernels_keep_the_mixtures_dependence():
    kde, flat = fitted(bandwidth=0.3), fitted()
    np.testing.assert_allclose(kde.bandwidth, 0.3)
    for fixed in ([0], [2], [2, 1]):
        point = rows()[1]
        assert given(kde, point, fixed) == pytest.approx(given(flat, point, fixed), abs=0.3)
