"""The criteria of the searches, against plain NumPy and finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special

import jaxkde
from jaxkde._data.picking import representatives
from jaxkde._data.sample import Sample
from jaxkde._data.ties import keys as key_rules
from jaxkde._data.ties.ties import Recorded
from jaxkde._models.kernel_sum.selectors.likelihood import likelihood
from jaxkde._models.kernel_sum.selectors.search import value_and_gradient
from jaxkde._numerics.unit import Unit
from tests import formulas


def sample(data, weights):
    return Sample(Unit(jnp.asarray(data.T), jnp.asarray(1 - data.T)), weights / weights.sum())


@jax.jit
def loss_and_slopes(rows, h):
    ones = jnp.ones_like(h)
    criterion, _ = likelihood(rows, Recorded(rows.at, ones, ones), rows.at.on_bound)
    return criterion.value(h), *value_and_gradient(criterion, jnp.log(h))


@given(seed=st.integers(0, 1000), log_h=st.floats(-2.5, 1))
def test_the_likelihood_and_its_gradient(x64, seed, log_h):
    rng = np.random.default_rng(seed)
    data, weights = rng.beta(2, 3, (30, 2)), rng.dirichlet(np.full(30, 5))
    rows, h = sample(data, weights), 10**log_h * np.array([1, 2])
    nodes, lengths = formulas.gauss(200)
    masses = np.einsum(
        "t,tid->id", lengths, np.exp(formulas.log_kernel(nodes[:, None, None], data, h))
    )
    terms = np.exp(formulas.log_kernel(data[:, None], data, h).sum(axis=-1)) * weights
    np.fill_diagonal(terms, 0)
    variance = (terms**2).sum(axis=1) / terms.sum(axis=1) ** 2
    scores = np.log(terms.sum(axis=1) / (1 - weights) / (weights @ masses.prod(axis=1)))
    floor = -2 * np.log(1 + 1 / (weights @ weights))
    expected = -weights @ special.logsumexp([scores - 2 * variance, floor + 0 * scores], axis=0)

    value, same, slopes = loss_and_slopes(rows, h)
    np.testing.assert_allclose([value, same], expected, atol=2e-3)
    for slope, step in zip(slopes, 1e-6 * np.eye(2), strict=True):
        ahead, behind = (loss_and_slopes(rows, h * np.exp(s))[0] for s in (step, -step))
        np.testing.assert_allclose(slope, (ahead - behind) / 2e-6, atol=1e-6)


@given(values=st.lists(st.floats(0, 1, width=32, allow_subnormal=False), min_size=8, max_size=8))
def test_keys_keep_order_and_digits(precision, values):
    u = np.array(values, precision)
    keys = np.asarray(key_rules.key(Unit(jnp.asarray(u), jnp.asarray(1 - u))))
    np.testing.assert_array_equal(keys[:, None] < keys, u[:, None] < u)
    np.testing.assert_array_equal(key_rules.from_key(jnp.asarray(keys)).u, u)


def test_representatives_are_all_the_rows_that_count_if_those_fit(rng):
    weights = rng.exponential(size=300) * (rng.random(300) < 0.15)
    rows = sample(rng.random((300, 2)), weights)
    chosen, index = jax.jit(representatives, static_argnums=1)(rows, 64)
    np.testing.assert_allclose(np.bincount(index, chosen.weights, 300), rows.weights, atol=1e-7)


@pytest.mark.slow
def test_ucv_of_rounded_values_is_the_papers_of_unrounded_ones(rng):
    """The eruptions were timed in seconds, and then given in minutes to three decimals."""
    eruptions = jaxkde.datasets.old_faithful()[:, 0]
    kde = jaxkde.fit(eruptions, (1, 6), bandwidth="ucv")
    unrounded = eruptions + rng.uniform(-0.5, 0.5, (8, len(eruptions))) / 60
    papers = [jaxkde.ucv_bandwidth(x, (1, 6)).bandwidth[0] for x in unrounded]
    assert min(papers) < kde.bandwidth[0] < max(papers) < 1.5 * min(papers)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:44% of data")
def test_ucv_of_whole_marks_gives_the_bandwidth_of_earlier_releases():
    kde = jaxkde.fit(jaxkde.datasets.marks(), (0, 20), bandwidth="ucv")
    np.testing.assert_allclose(kde.bandwidth, 0.00842675, rtol=5e-3)
