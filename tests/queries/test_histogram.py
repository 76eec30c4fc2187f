"""`histogram`, against each row's kernel integrated numerically, and against NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax.test_util import check_grads
from scipy import special

import jaxkde
from jaxkde import Width, histogram
from tests import formulas

EDGES = np.array([0, 0.004, 0.1, 0.11, 0.3, 0.5, 0.8, 0.97, 1])


def integrated(u, h, edges=EDGES):
    """Return `(n, bins)`: SciPy's beta density over fine cells, which end at the edges."""
    cuts = np.union1d(np.sin(np.linspace(0, np.pi / 2, 1500)) ** 2, edges)
    nodes, lengths = formulas.gauss(3, cuts[:-1, None], cuts[1:, None])
    logs = formulas.log_kernel(nodes, np.asarray(u, float)[:, None, None], h)
    masses = (special.softmax(logs, axis=(1, 2)) * lengths).sum(axis=-1)
    masses = np.add.reduceat(masses, np.searchsorted(cuts, edges[:-1]), axis=1)
    return masses / masses.sum(axis=1, keepdims=True)


@pytest.mark.parametrize("h", [1e-5, 1e-3, 0.02, 0.5, 30])
def test_every_row_gives_its_own_kernel(h, rng):
    near = EDGES[1:-1] + rng.normal(size=(4, 7)) * np.sqrt(min(h, 1e-4) * EDGES[1:-1]) / 4
    u = np.concatenate([rng.random(20), near.ravel(), [1e-12, 1e-5, 1 - 1e-6]]).astype(np.float32)
    found = [histogram(2 + 4 * float(x) + np.zeros(1), 2 + 4 * EDGES, bandwidth=h) for x in u]
    np.testing.assert_allclose(found, integrated(u, h), atol=3e-4)


@given(st.integers(0, 99), st.floats(-7, 1), st.sampled_from([1, 5, 40]))
def test_the_contents_are_linear_in_signed_weights_and_keep_their_sum(seed, log_h, saturation):
    rng = np.random.default_rng(seed)
    scores = special.expit(saturation * rng.normal(size=400)).astype(np.float32)
    weights, first = rng.normal(0.3, 1, 400), rng.random(400) < 0.5

    def contents(weights):
        return np.asarray(histogram(scores, EDGES, bandwidth=10**log_h, weights=weights))

    np.testing.assert_allclose(contents(weights).sum(), weights.sum(), rtol=1e-5)
    parts = contents(weights * first) - contents(-weights * ~first)
    np.testing.assert_allclose(parts, contents(weights), atol=1e-4)
    assert contents(abs(weights)).min() >= 0


def test_a_million_equal_rows_keep_their_sum():
    x, weights = np.ones(10**6, np.float32), np.full(10**6, 0.1, np.float32)
    for value in (0.0, 0.42):
        total = histogram(value * x, EDGES, bandwidth=0.01, weights=weights).sum()
        np.testing.assert_allclose(total, 1e5, rtol=1e-4)


@pytest.mark.parametrize("bins", [1, 8, pytest.param(200, marks=pytest.mark.slow)])
def test_narrow_kernels_give_numpys_contents(bins, rng, precision):
    x, edges = np.append(rng.beta(0.5, 2, 398), [0, 1]), np.linspace(0, 1, bins + 1)
    found = histogram(x, edges, bandwidth=1e-11)
    assert found.dtype == precision
    np.testing.assert_allclose(found, np.histogram(x, edges)[0], atol=1e-3)


def test_a_table_of_two_columns_gives_products_of_kernels(rng):
    table = pd.DataFrame(rng.beta(0.7, 2, (30, 2)), columns=["a", "b"])
    weights, coarse = pd.Series(rng.normal(size=30)), np.array([0, 0.2, 1])
    found = histogram(
        table[::-1], {"b": coarse, "a": EDGES}, bandwidth={"a": 0.01, "b": 0.1}, weights=weights
    )
    sides = integrated(table["a"], 0.01), integrated(table["b"], 0.1, coarse)
    np.testing.assert_allclose(found, np.einsum("i,ij,ik->jk", weights, *sides), atol=1e-4)


def test_a_width_is_that_of_a_gaussian_in_mid_box():
    found = histogram([5.0], 10 * EDGES[[0, 4, 5, 6, 8]] ** 1.02, bandwidth=Width(0.2))
    edges = 10 * EDGES[[0, 4, 5, 6, 8]] ** 1.02
    np.testing.assert_allclose(found, np.diff(special.ndtr((edges - 5) / 0.2)), atol=1e-3)


def test_derivatives_to_second_order(x64, rng):
    def contents(x, weights, inner, h):
        return histogram(x, jnp.r_[0, inner, 1], bandwidth=h, weights=weights)

    x, weights, inner = rng.random(6), rng.normal(size=6), np.array([0.3, 0.6])
    exact = jax.jit(lambda *a: contents(*a, inner, 0.02))
    check_grads(exact, (x, weights), 2, eps=1e-6, atol=1e-4, rtol=1e-4)
    by_edges, by_h = jax.jit(jax.jacrev(contents, (2, 3)))(x, weights, inner, 0.02)

    def expected(step, h):
        return weights @ integrated(x, h, np.r_[0, 0.3 + step, 0.6, 1])

    np.testing.assert_allclose(by_h, (expected(0, 0.0201) - expected(0, 0.0199)) / 2e-4, atol=0.02)
    slope = (expected(1e-4, 0.02) - expected(-1e-4, 0.02)) / 2e-4
    np.testing.assert_allclose(by_edges[:, 0], slope, atol=0.01)


def test_under_a_trace_saturated_scores_have_gradients_and_strays_give_nan():
    @jax.jit
    @jax.vmap
    @jax.value_and_grad
    def last(x):
        return histogram(x, EDGES, bandwidth=0.01)[-1]

    values, gradients = last(np.array([[0, 1, 1e-30, 0.96], [0.5, 0.5, 1.1, 0.5]], np.float32))
    assert 1 < values[0] < 2 and np.isfinite(gradients[0]).all() and gradients[0, -1] > 0
    assert np.isnan(values[1]) and np.isnan(gradients[1]).any()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"x": [0.5, 1.5]}, "1 values that are NaN or outside its edges, 0 to 1"),
        ({"x": [0.5, np.nan]}, "NaN or outside"),
        ({"x": np.zeros((2, 4))}, "d up to 3"),
        ({"edges": 10}, "numpy.linspace"),
        ({"edges": [0, 0.5, 0.5, 1]}, "increasing"),
        ({"edges": [0, np.inf]}, "finite"),
        ({"edges": [jaxkde.Periodic(0, 1)]}, "axes are intervals"),
        ({"bandwidth": "scott"}, "adding up"),
        ({"bandwidth": Width(0)}, "Width must be finite and above 0"),
        ({"weights": [1, np.nan]}, "weights must be finite"),
    ],
)
def test_bad_arguments(changes, message):
    with pytest.raises(ValueError, match=message):
        histogram(**{"x": [0.2, 0.7], "edges": EDGES, "bandwidth": 0.01} | changes)


def test_absent_rows_may_hold_anything():
    found = histogram([0.0, np.nan, 7], EDGES, bandwidth=0.01, weights=[-2, 0, 0])
    np.testing.assert_allclose(found, [-2] + [0] * 7, atol=1e-6)
    np.testing.assert_array_equal(histogram([], EDGES, bandwidth=0.01), np.zeros(8))


@pytest.mark.parametrize("far", [1e2, 1e6, 1e9, 1e30])
def test_overflow_bins_may_reach_as_far_as_they_like(rng, far):
    x = np.append(rng.normal(size=398), [-0.9 * far, 0.5 * far]).astype(np.float32)
    edges = np.array([-far, -2, -1, 0, 1, 2, far])
    expected = np.diff(special.ndtr((edges - x[:, None]) / 0.2)).sum(axis=0)
    np.testing.assert_allclose(histogram(x, edges, bandwidth=Width(0.2)), expected, atol=0.03)
    with pytest.raises(ValueError, match="1 values that are NaN or outside"):
        histogram(np.append(x[1:], np.float32(2 * far)), edges, bandwidth=Width(0.2))


def test_inner_edges_that_float32_cannot_resolve_are_refused(rng):
    x, edges = rng.normal(size=400).astype(np.float32), [-2e9, -1e9, -1, 0, 1, 1e9, 2e9]
    with pytest.raises(ValueError, match="span too much for float32"):
        histogram(x, edges, bandwidth=Width(0.2))


@pytest.mark.parametrize("bandwidth", [0.01, Width(0.05)], ids=str)
def test_saturated_scores_have_a_finite_gradient(bandwidth):
    def loss(logits):
        contents = histogram(jax.nn.sigmoid(logits), np.linspace(0, 1, 7), bandwidth=bandwidth)
        return 100 * contents @ np.arange(6.0)

    # The scores pass the least normal number, near a logit of -87.
    logits = np.append(np.arange(-90, -70), 0).astype(np.float32)
    for gradient in (jax.grad(loss)(logits), jax.jit(jax.grad(loss))(logits)):
        assert np.abs(gradient[:-1]).max() < 0.01 and gradient[-1] > 0.1
