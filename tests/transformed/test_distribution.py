"""Each method of a warped fit agrees with the integrals of its own pdf."""

import pickle
from functools import cache

import jax
import numpy as np
import pytest
from scipy import stats

import jaxkde
from tests import formulas

BOUNDS = [(0, None), (-1, 1)]
slow = pytest.mark.slow


def rows(count=480):
    """Dependent, and in a way that leaves the kernels something to do."""
    rng = np.random.default_rng(0)
    x = rng.gamma(4, 0.5, count)
    return np.column_stack([x, np.tanh(0.4 * np.sin(2 * x) + 0.1 * x + rng.normal(0, 0.3, count))])


@cache
def fitted(warp):
    if warp == "kernels":
        return jaxkde.fit(rows(), BOUNDS, warp="joint", bandwidth=0.05)
    return jaxkde.fit(rows(), BOUNDS, warp=warp)


def quadrature(kde, upper=(np.inf, 1)):
    """Nodes, and the mass at each, below a corner."""
    (s, ds), (y, dy) = (
        formulas.gauss(128, 0, np.arctan(upper[0])),
        formulas.gauss(128, -1, upper[1]),
    )
    points = np.stack(np.meshgrid(np.tan(s), y, indexing="ij"), axis=-1).reshape(-1, 2)
    return points, np.asarray(kde.pdf(points)) * np.outer(ds / np.cos(s) ** 2, dy).ravel()


@pytest.fixture(params=["margins", *(pytest.param(x, marks=slow) for x in ("joint", "kernels"))])
def kde(request):
    return fitted(request.param)


@pytest.mark.parametrize("warp", ["margins", "joint"])
def test_the_density_has_unit_mass_and_real_tails(warp):
    kde = fitted(warp)
    assert kde.warp == warp and f"warp={warp!r}" in repr(kde)
    assert (kde.bandwidth.max() < 1) == (warp == "margins")
    assert quadrature(kde)[1].sum() == pytest.approx(1, abs=1e-3)
    logs = kde.logpdf(np.tile([[1e20, 0.999], [-0.1, 0], [np.nan, 0], [np.inf, 0]], (4096, 1)))
    assert np.isfinite(logs[0])
    np.testing.assert_array_equal(logs[1:4], [-np.inf, np.nan, -np.inf])


@slow
def test_probabilities(kde):
    corners, error = np.array([[1.5, 0.2], [3, 0.2]]), 2e-4 if kde.warp == "margins" else 2e-3
    expected = [quadrature(kde, corner)[1].sum() for corner in corners]
    np.testing.assert_allclose(kde.cdf(corners), expected, atol=error)
    np.testing.assert_allclose(
        kde.integrate_box([1.5, -1], [3, 0.2]), np.diff(expected), atol=error
    )


@slow
def test_draws_moments_and_levels(kde):
    (points, masses), draws = quadrature(kde), np.asarray(kde.sample(jax.random.key(0), 16384))
    share = quadrature(kde, (1.5, 0.2))[1].sum()
    assert (draws < [1.5, 0.2]).all(axis=1).mean() == pytest.approx(share, abs=0.012)
    points = np.minimum(points, 2 * rows()[:, 0].max() - rows()[:, 0].min())
    np.testing.assert_allclose(kde.mean(), masses @ points, atol=2e-3)
    np.testing.assert_allclose(kde.cov(), np.cov(points.T, aweights=masses, bias=True), atol=5e-3)
    assert (kde.pdf(draws) > kde.density_level(0.8)).mean() == pytest.approx(0.8, abs=0.015)


@slow
def test_a_grid_ends_where_little_is_left(kde):
    (x, y), values = kde.grid(128)
    assert (x[0], y[0], y[-1]) == (0, -1, 1)
    assert 1 - kde.cdf([x[-1], 1]) == pytest.approx(1e-4, rel=0.7)
    points = np.stack(np.meshgrid(x, y, indexing="ij"), axis=-1)
    np.testing.assert_allclose(values, kde.pdf(points), rtol=2e-3, atol=1e-6)


@slow
@pytest.mark.parametrize("axis", [0, 1])
def test_marginals_and_conditionals(kde, axis):
    t, dt = formulas.gauss(128, *[(0, 12), (-1, 1)][axis])
    value = (0.3, 2.0)[axis]
    along = np.asarray(kde.pdf(np.insert(t[:, None], 1 - axis, value, axis=1)))
    # Kernels on a joint warp are placed anew, but for the last axis given the first.
    exact = kde is not fitted("kernels")
    given = np.asarray(kde.condition({1 - axis: value}).pdf(t))
    assert dt @ np.abs(given - along / (dt @ along)) < (1e-3 if exact or axis == 1 else 0.25)
    np.testing.assert_allclose(
        kde.marginal(1 - axis).pdf(value), dt @ along, 2e-3 if exact else 0.15
    )


@slow
def test_one_axis(precision, rng):
    kde = jaxkde.fit(rng.standard_t(1.2, 480), warp="joint")
    q = np.array([1e-5, 0.1, 0.5, 0.99])
    assert kde.pdf(0.0).dtype == precision and kde.warp == "joint"
    np.testing.assert_allclose(
        kde.cdf(kde.quantile(q)), q, 1e-3 if precision == "float32" else 1e-9
    )
    np.testing.assert_array_equal(kde.quantile([0, 1]), [-np.inf, np.inf])
    assert np.isfinite([kde.mean()[0], kde.cov()[0, 0]]).all()
    draws = kde.sample(jax.random.key(1), 4000)
    assert stats.kstest(kde.cdf(draws), "uniform").pvalue > 0.01


@pytest.mark.parametrize(
    "bandwidth", ["auto", *(pytest.param(name, marks=slow) for name in ("bayes", "ucv", 0.05))]
)
def test_the_bandwidths_and_the_prior_give_the_fit_again(kde, bandwidth):
    kde = jaxkde.fit(rows(), BOUNDS, warp=kde.warp, bandwidth=bandwidth)
    points, masses = quadrature(kde)
    assert masses.sum() == pytest.approx(1, abs=1e-3)
    for given in [kde.bandwidth] + [kde.prior] * (kde.prior is not None):
        again = jaxkde.fit(rows(), BOUNDS, warp=kde.warp, bandwidth=given)
        np.testing.assert_allclose(again.logpdf(points), kde.logpdf(points), atol=1e-3)


@slow
def test_the_engines_agree(kde):
    fast, exact = (
        jaxkde.fit(rows(6000), BOUNDS, warp=kde.warp, method=method) for method in ("fast", "exact")
    )
    assert "without a grid" not in repr(fast)
    assert np.abs(quadrature(fast)[1] - quadrature(exact)[1]).sum() < 1e-3


@pytest.mark.parametrize("warp", ["margins", "joint"])
def test_saving(tmp_path, warp):
    kde = fitted(warp)
    jaxkde.save(tmp_path / "kde.npz", kde)
    for twin in (jaxkde.load(tmp_path / "kde.npz"), pickle.loads(pickle.dumps(kde))):
        assert repr(twin) == repr(kde) and jax.tree.structure(twin) == jax.tree.structure(kde)
        np.testing.assert_array_equal(quadrature(twin)[1], quadrature(kde)[1])


def test_collinear_columns_are_named():
    x = rows()[:, 0]
    with pytest.raises(ValueError, match="column 'a' and column 'b' are collinear"):
        jaxkde.fit({"a": x, "b": 3 - 2 * x}, warp="joint")


@slow
@pytest.mark.parametrize(
    ("data", "message"),
    [
        ([[0.1, 2], [0.4, 1], [0.3, 5]], "too few rows"),
        (np.column_stack([np.arange(100) % 2, np.sin(np.arange(100))]), "only two values"),
    ],
)
def test_what_cannot_be_fitted_is_announced_and_sound(data, message):
    with pytest.warns(jaxkde.KDEWarning) as caught:
        kde = jaxkde.fit(data, warp="joint")
    assert any(message in str(warning.message) for warning in caught)
    assert np.isfinite(kde.logpdf(data)).all() and np.isfinite(kde.logpdf([7, -7]))


@slow
def test_kept_values_on_a_bound_have_no_mass():
    data = np.append(rows()[:, 0], np.zeros(20))
    kept, without = (
        jaxkde.fit(x, (0, None), warp="margins", on_bound="keep") for x in (data, data[:-20])
    )
    np.testing.assert_allclose(kept.pdf([0.1, 2.0]), without.pdf([0.1, 2.0]), rtol=1e-3)


def test_points_beyond_an_estimated_bound_get_a_warning():
    kde = jaxkde.fit(rows()[:, 0], (0, None), bandwidth=0.02)
    np.testing.assert_array_equal(kde.estimated_bounds(), [[False, True]])
    with pytest.warns(jaxkde.KDEWarning, match="1 of the points.*warp="):
        kde.logpdf([1.0, 99.0])
    assert not kde.pdf([-1.0, -2.0]).any()
