import itertools

import jax
import numpy as np
import optax
import pytest

import jaxkde
from jaxkde._numerics import descent
from tests import formulas


@pytest.mark.parametrize("dimension", [1, 6])
def test_criterion_matches_numerical_integration(precision, rng, dimension):
    data, weights = rng.beta(1, 3, (40, dimension)), rng.exponential(size=40)
    for h in [2e-3, 0.05, 5.0]:
        bandwidth = h * np.arange(1, dimension + 1)
        np.testing.assert_allclose(
            jaxkde.ucv(2 * data, (0, 2), bandwidth, weights=weights) * 2**dimension,
            formulas.ucv(data, bandwidth, weights),
            rtol=2e-4 if precision == "float32" else 1e-8,
        )


@pytest.mark.parametrize(
    ("rows", "dimension", "steps"),
    [
        (60, 1, 120),
        pytest.param(60, 2, 20, marks=pytest.mark.slow),
        pytest.param(600, 1, 30, marks=pytest.mark.slow),
    ],
)
def test_at_least_as_good_as_a_dense_scan(rng, rows, dimension, steps):
    scan = np.array(list(itertools.product(np.geomspace(1e-5, 10, steps), repeat=dimension)))
    scanned = jax.jit(lambda data: jax.lax.map(lambda h: jaxkde.ucv(data, (0, 1), h), scan))
    for shapes in [(2, 4), (5, 1), (0.6, 0.6), (1, 1), (80, 120)] * (3 if rows < 100 else 1):
        data = rng.beta(*shapes, (rows, dimension))
        result = jaxkde.ucv_bandwidth(data, (0, 1))
        best = float(scanned(data).min())
        assert result.converged
        assert result.value <= best + 2e-5 * abs(best), shapes
        np.testing.assert_allclose(result.value, jaxkde.ucv(data, (0, 1), result.bandwidth), 1e-5)


@pytest.mark.parametrize("rows", [60, pytest.param(600, marks=pytest.mark.slow)])
def test_reports_each_limit(rng, rows):
    inside = jaxkde.ucv_bandwidth(rng.beta(4, 4, (rows, 1)), (0, 1))
    tied = jaxkde.ucv_bandwidth(np.repeat(rng.beta(4, 4, (rows // 2, 1)), 2, axis=0), (0, 1))
    flat = jaxkde.ucv_bandwidth((np.arange(rows)[:, None] + 0.5) / rows, (0, 1))
    assert not inside.at_limit and inside.steps > 0
    assert tied.at_limit and tied.bandwidth < 1e-5
    assert flat.at_limit and flat.bandwidth > 10


@pytest.mark.slow
def test_the_callers_optimizer(rng):
    data = rng.beta(2, 4, (60, 1))
    default = jaxkde.ucv_bandwidth(data, (0, 1))
    adam = jaxkde.ucv_bandwidth(data, (0, 1), optax.adam(0.05))
    assert adam.converged
    np.testing.assert_allclose(adam.bandwidth, default.bandwidth, rtol=0.02)


@pytest.mark.slow
def test_a_search_that_does_not_converge_says_so(rng):
    data = rng.beta(2, 4, (60, 1))
    with pytest.warns(jaxkde.KDEWarning, match="did not converge"):
        stuck = jaxkde.fit(data, (0, 1), bandwidth=jaxkde.UCV(optax.sgd(0.0)))
    assert not stuck.converged


@pytest.mark.slow
def test_fit_agrees_with_the_pure_search_where_there_are_no_ties(rng):
    data = rng.beta(2, 4, (60, 1))
    kde = jaxkde.fit(data, (0, 1), bandwidth="ucv")
    np.testing.assert_allclose(kde.bandwidth, jaxkde.ucv_bandwidth(data, (0, 1)).bandwidth, 1e-2)


def test_an_optimisers_float64_settings_suit_float32_data(x64):
    def objective(x):
        return ((x - 1) ** 2).sum(), 2 * (x - 1)

    method = descent.Callers(optax.adam(np.float64(0.05), b1=np.float64(0.9)))
    end = jax.jit(lambda start: method(objective, start))(np.zeros(2, np.float32))
    assert end.position.dtype == np.float32
    np.testing.assert_allclose(end.position, 1, atol=1e-2)
