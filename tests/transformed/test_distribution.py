"""What is particular to a warped fit: its tails, its options and what it refuses."""

import pickle

import jax
import numpy as np
import pytest
from scipy import stats

import jaxkde
from tests.fits import HALF_OPEN, fitted, quadrature, rows

BOUNDS = HALF_OPEN
slow = pytest.mark.slow


@pytest.fixture(params=["margins", pytest.param("mixture", marks=slow)])
def kde(request):
    return fitted(request.param)


@pytest.mark.parametrize(("name", "warp"), [("margins", "margins"), ("mixture", "joint")])
def test_the_density_has_unit_mass_and_real_tails(name, warp):
    kde = fitted(name)
    assert kde.warp == warp and f"warp={warp!r}" in repr(kde)
    assert kde.bandwidth is None if warp == "joint" else kde.bandwidth.max() < 1
    assert quadrature(kde)[1].sum() == pytest.approx(1, abs=1e-3)
    logs = kde.logpdf(np.tile([[1e20, 0.999], [-0.1, 0], [np.nan, 0], [np.inf, 0]], (4096, 1)))
    assert np.isfinite(logs[0])
    np.testing.assert_array_equal(logs[1:4], [-np.inf, np.nan, -np.inf])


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
    assert (kde.bandwidth is None) == (bandwidth == "auto" and kde.warp == "joint")
    assert (kde.prior is None) == (bandwidth != "bayes")
    for given in [kde.bandwidth, *[kde.prior] * (bandwidth in ("auto", "bayes"))]:
        again = jaxkde.fit(rows(), BOUNDS, warp=kde.warp, bandwidth=given)
        np.testing.assert_allclose(again.logpdf(points), kde.logpdf(points), atol=1e-3)


@slow
def test_the_engines_agree(kde):
    fast, exact = (
        jaxkde.fit(rows(6000), BOUNDS, warp=kde.warp, method=method) for method in ("fast", "exact")
    )
    assert "without a grid" not in repr(fast)
    assert np.abs(quadrature(fast)[1] - quadrature(exact)[1]).sum() < 1e-3


@pytest.mark.parametrize("name", ["margins", "mixture"])
def test_saving(tmp_path, name):
    kde = fitted(name)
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
        (np.column_stack([np.arange(100) % 2, np.sin(np.arange(100))]), "lies on two values"),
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


def test_a_condition_at_infinity_is_called_so():
    kde = fitted("margins")
    for ask in (lambda: kde.condition({0: np.inf}), lambda: kde.given({0: [1, np.inf]})):
        with pytest.raises(ValueError, match=r"lies? at infinity"):
            ask()
