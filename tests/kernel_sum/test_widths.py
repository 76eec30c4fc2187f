"""`Width` and Scott's rule, against scikit-learn and SciPy."""

import pickle

import jax
import numpy as np
import pytest
from scipy import stats
from sklearn.neighbors import KernelDensity

import jaxkde
from jaxkde import Categories, Integers, Periodic, Width


@pytest.mark.parametrize("method", ["exact", pytest.param("fast", marks=pytest.mark.slow)])
def test_a_width_agrees_with_scikit_learn(rng, method):
    data, points = 10 * rng.beta(2, 3, (500, 2)), rng.uniform(2, 6.5, (100, 2))
    kde = jaxkde.fit(data * [1, 5], [(0, 10), (0, 50)], bandwidth=Width([0.3, 1.5]), method=method)
    expected = np.exp(KernelDensity(bandwidth=0.3).fit(data).score_samples(points)) / 5
    np.testing.assert_allclose(kde.pdf(points * [1, 5]), expected, atol=0.03 * expected.mean())


@pytest.mark.filterwarnings("ignore:.*too wide")
@pytest.mark.parametrize("place", [0.6, 3, 5, 9.5])
def test_a_kernel_has_its_width_wherever_it_stands(place):
    kde = jaxkde.fit([place], (0, 10), bandwidth=Width(0.1), adjust=1.5)
    np.testing.assert_allclose(np.sqrt(kde.cov()), 0.15, rtol=0.01)


def test_scotts_rule_has_scipys_width_and_follows_the_weights(rng):
    data, weights = rng.normal([0.5, 0.2], [0.02, 0.01], (500, 2)), rng.exponential(size=500)
    kde = jaxkde.fit(data, (0, 1), bandwidth="scott", weights=weights)
    expected = np.diag(stats.gaussian_kde(data.T, weights=weights).covariance)
    np.testing.assert_allclose(kde.bandwidth * np.array([0.25, 0.16]), expected, rtol=0.015)
    fewer = jaxkde.fit(data, (0, 1), bandwidth="scott", effective_size=500 / 8).bandwidth
    np.testing.assert_allclose(
        fewer / jaxkde.fit(data, (0, 1), bandwidth="scott").bandwidth, 2, 1e-3
    )
    assert repr(pickle.loads(pickle.dumps(kde))) == repr(kde) and "'scott'" in repr(kde)


@pytest.mark.slow
@pytest.mark.parametrize("warp", [None, "margins", "joint"])
def test_scotts_rule_on_every_kind_of_axis(rng, warp):
    angles, counts = rng.normal(0, 20, 500), rng.poisson(6, 500)
    table = {"angle": angles, "count": counts, "label": np.where(angles > 0, "a", "b")}
    bounds = {"angle": Periodic(0, 360), "count": Integers(), "label": Categories(["a", "b"])}
    kde = jaxkde.fit(table, bounds, bandwidth="scott", warp=warp)
    if warp is None:
        np.testing.assert_allclose(
            180 * kde.bandwidth[0] ** 0.5, angles.std() / 500 ** (1 / 6), 0.01
        )
    assert kde.condition({"angle": 15, "count": 6}).pdf(["a"]) > 0.9


def test_under_a_trace_a_constant_column_or_a_bad_width_gives_nan():
    def density(data, w):
        fits = (jaxkde.fit(data, (0, 1), bandwidth=x) for x in ("scott", Width(w)))
        return [kde.pdf(0.5) for kde in fits]

    assert np.isnan(jax.jit(density)(np.full(4, 0.5, np.float32), -1.0)).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"warp": "margins"}, "behind a warp"),
        ({"bounds": Categories([0, 1])}, "is categorical"),
        ({"bandwidth": Width([1, 2])}, "Width must be a scalar or"),
        ({"data": [1, 1], "bandwidth": "scott"}, "constant"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(ValueError, match=message):
        jaxkde.fit(**{"data": [0, 1, 1], "bounds": (0, 2), "bandwidth": Width(0.1)} | options)
