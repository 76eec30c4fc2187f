import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxkde
from tests import formulas


@given(seed=st.integers(0, 1000), alpha=st.floats(1.6, 12), beta=st.floats(0.01, 5))
def test_matches_the_printed_theorem(precision, seed, alpha, beta):
    rng = np.random.default_rng(seed)
    data, weights = rng.beta(2, 3, (30, 3)), rng.exponential(size=30)
    result = jaxkde.bayes_bandwidths(data, (0, 1), alpha, beta, weights=weights)
    expected = formulas.bayes_bandwidths(data, alpha, beta, weights)
    np.testing.assert_allclose(result, expected, rtol=2e-5 if precision == "float32" else 1e-11)


@pytest.mark.parametrize(("spread", "beta"), [(0.1, 0.25), (1e-4, 1e-7)])
def test_many_rows_and_a_tiny_prior(rng, spread, beta):
    data = rng.normal(0.5, spread, (1100, 1)).astype(np.float32)
    expected = formulas.bayes_bandwidths(data.astype(float), 1100**0.4, beta, np.ones(1100))
    np.testing.assert_allclose(jaxkde.bayes_bandwidths(data, (0, 1), beta=beta), expected, 1e-4)


def test_a_row_that_no_other_explains_gets_the_prior_mean():
    bandwidths = jaxkde.bayes_bandwidths([0.0, 0.0, 0.5], (0, 1), alpha=3.0, beta=0.4)
    np.testing.assert_allclose(bandwidths[2], 0.2, rtol=1e-6)


@pytest.mark.parametrize("index", [0, 2, -1])
def test_posterior_has_unit_mass_and_the_bandwidth_as_its_mean(x64, index):
    data = np.array([[0, 0.3], [0, 0.5], [0.4, 0.6], [0.5, 0.2], [0.9, 1]])
    logs, lengths = formulas.gauss(128, -7, 7)
    h = np.exp(np.stack(np.meshgrid(logs, logs), axis=-1))
    density = np.exp(jaxkde.bayes_log_posterior(h, index, data, (0, 1), 4.0, [0.2, 0.5]))
    masses = density * h.prod(axis=-1) * np.outer(lengths, lengths)
    np.testing.assert_allclose(masses.sum(), 1, rtol=1e-6)
    expected = jaxkde.bayes_bandwidths(data, (0, 1), 4.0, [0.2, 0.5])[index]
    np.testing.assert_allclose(np.einsum("ij,ijd->d", masses, h), expected, rtol=1e-5)


@pytest.mark.parametrize(
    ("shapes", "dimension", "alpha", "beta", "mean", "sd"),
    [
        pytest.param((5, 1), 1, 5.0, 0.5, 22.7191, 5.3033, id="A"),
        pytest.param((2, 4), 1, 10.0, 1.0, 19.7279, 2.6202, id="B"),
        pytest.param((2, 4), 2, None, 0.25, 4.1682, 1.2423, id="E"),
    ],
)
@pytest.mark.slow
def test_scenarios_match_the_paper(rng, shapes, dimension, alpha, beta, mean, sd):
    def truth(x):
        return (jax.scipy.stats.beta.pdf((x - 1) / 4, *shapes) / 4).prod(axis=-1)

    def error(data):
        kde = jaxkde.fit(data, (1, 5), bandwidth=jaxkde.Bayes(alpha, beta), on_bound="keep")
        return jaxkde.metrics.ise(kde, truth, 48)

    errors = jax.jit(jax.vmap(error))(1 + 4 * rng.beta(*shapes, (100, 500, dimension)))
    # Both means are of 100 replications.
    assert abs(1000 * errors.mean() - mean) < 3 * sd * np.sqrt(2 / 100)


def test_estimated_support_widens_the_range_by_the_extremes_bandwidths(rng):
    data = rng.normal(size=(40, 2)) * [1, 30] + [5, -100]
    ends = np.column_stack([data.min(axis=0), data.max(axis=0)])
    pilot = np.asarray(jaxkde.bayes_bandwidths(data, ends))
    h = np.column_stack([-pilot[data.argmin(axis=0), [0, 1]], pilot[data.argmax(axis=0), [0, 1]]])
    np.testing.assert_allclose(
        jaxkde.estimate_support(data, 2.0), ends + 2 * h * np.diff(ends), 1e-5
    )
    tight = np.asarray(jaxkde.estimate_support(data, 0.0), float)
    assert (tight[:, 0] <= ends[:, 0]).all() and (tight[:, 1] >= ends[:, 1]).all()
