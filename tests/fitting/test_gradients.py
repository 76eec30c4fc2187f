import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxkde
from tests.formulas import assert_gradients


def arguments(rng, rows, dimension):
    return {
        "data": 0.02 + 0.96 * rng.beta(2, 4, (rows, dimension)),
        "weights": rng.uniform(0.5, 2, rows),
        "bounds": np.tile([0.0, 1.0], (dimension, 1)),
        "x": rng.uniform(0.05, 0.9, (5, dimension)),
    }


@pytest.mark.parametrize("whole", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_through_the_bayes_formula(x64, rng, whole):
    def loss(a):
        prior = jaxkde.Bayes(a["alpha"], a["beta"])
        kde = jaxkde.fit(
            a["data"], a["bounds"], bandwidth=prior, weights=a["weights"], on_bound="keep"
        )
        return kde.logpdf(a["x"]).sum() + (10 * kde.cdf(a["x"]).sum() if whole else 0)

    beta = np.array([0.2, 0.1] if whole else [0.2])
    given = {**arguments(rng, 12, len(beta)), "alpha": 4.0, "beta": beta}
    assert_gradients(loss, given, forward=whole)


@pytest.mark.slow
def test_quantiles_and_estimated_bounds(x64, rng):
    def loss(a):
        return jaxkde.fit(a["data"], (0, None), bandwidth=a["h"], on_bound="keep").quantile(a["q"])

    assert_gradients(loss, {"data": rng.beta(2, 4, 12), "h": np.full(12, 0.05), "q": 0.3})


@pytest.mark.parametrize("points", [1100, 4400])
@pytest.mark.slow
def test_the_matrix_product_form(x64, rng, points):
    def loss(a):
        return jaxkde.log_density(a["x"], a["data"], (0, 1), a["h"]).mean()

    values = {"x": rng.uniform(0.1, 0.9, points), "data": rng.beta(3, 3, 1000)}
    assert_gradients(loss, {**values, "h": rng.uniform(0.01, 0.05, 1000)}, forward=False)


@pytest.mark.parametrize(
    ("bandwidth", "method", "rows", "rtol"),
    [("auto", "exact", 40, 1e-4), ("ucv", "fast", 3000, 0.03)],
)
@pytest.mark.slow
def test_through_the_search(x64, rng, bandwidth, method, rows, rtol):
    def loss(a):
        options = {"bandwidth": bandwidth, "method": method, "weights": a["weights"]}
        kde = jaxkde.fit(a["data"], (0, 1), **options, on_bound="keep")
        return jnp.log(kde.bandwidth).mean() + kde.logpdf(0.3)

    values = {"data": rng.beta(2, 4, rows), "weights": rng.uniform(0.5, 2, rows)}
    assert_gradients(loss, values, rtol, step=1e-6 if method == "exact" else 1e-8, forward=False)


@pytest.mark.slow
def test_through_the_likelihood_search(x64, rng):
    def loss(a):
        kde = jaxkde.fit(a["data"], (0, 1), weights=a["weights"], on_bound="keep")
        return jnp.log(kde.bandwidth).mean() + kde.logpdf(np.full(2, 0.3))

    assert_gradients(
        loss, {"data": rng.beta(2, 4, (40, 2)), "weights": rng.uniform(0.5, 2, 40)}, 1e-4
    )


@pytest.mark.slow
def test_twice_with_respect_to_the_points(x64, rng):
    kde = jaxkde.fit(rng.beta(2, 4, 30), (0, 1), bandwidth=0.05)
    x, step = np.array([0.0, 0.01, 0.4, 0.9]), 1e-7
    slope = jax.vmap(jax.grad(kde.logpdf))
    curvature = jax.vmap(jax.hessian(kde.logpdf))(x)
    np.testing.assert_allclose(curvature, (slope(x + step) - slope(x)) / step, rtol=1e-4)
    np.testing.assert_allclose(jax.vmap(jax.hessian(kde.cdf))(x), kde.pdf(x) * slope(x), rtol=1e-8)


def test_a_zero_weight_has_its_one_sided_derivative(x64):
    def loss(w):
        weights = jnp.array([1, 1, w])
        return jaxkde.fit([0.2, 0.3, 0.6], (0, 1), bandwidth=0.1, weights=weights).logpdf(0.5)

    np.testing.assert_allclose(jax.jit(jax.grad(loss))(0.0), (loss(1e-7) - loss(0.0)) / 1e-7, 1e-5)


@pytest.mark.parametrize(
    ("bandwidth", "method", "on_bound"),
    [
        ("bayes", "exact", "keep"),
        ("auto", "exact", "inside"),
        ("bayes", "fast", "inside"),
    ],
)
@pytest.mark.slow
def test_bounds_ties_zero_weights_and_masked_points_stay_finite(rng, bandwidth, method, on_bound):
    rows = 40 if method == "exact" else 2100
    data, weights = rng.beta(2, 4, rows), np.ones(rows)
    data[:7], weights[5:8] = [0, 0, 1, 0.5, 0.5, np.nan, 9], 0
    x = np.array([-1, 0, 0.5, 1, np.inf, np.nan])

    def loss(data, weights, bounds, x):
        options = {"bandwidth": bandwidth, "method": method, "on_bound": on_bound}
        kde = jaxkde.fit(data, (bounds[0], bounds[1]), weights=weights, **options)
        values = kde.logpdf(x) + kde.pdf(x) + (kde.cdf(x) if bandwidth == "bayes" else 0)
        return jnp.where(jnp.isfinite(values), values, 0).sum()

    slopes = jax.jit(jax.grad(loss, (0, 1, 2, 3)))(data, weights, np.array([0.0, 1]), x)
    assert all(np.isfinite(slope).all() and np.any(slope) for slope in slopes)
