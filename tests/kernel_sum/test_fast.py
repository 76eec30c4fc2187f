import jax
import numpy as np
import pytest

import jaxkde
from jaxkde._models.kernel_sum.binned import table_cdf
from tests import formulas

# By dimension. In one and two, these are enough rows for the Bayes sums to be binned too.
ROWS = {1: 5000, 2: 10_000, 3: 2000}


def sample(kind, dimension, rng):
    shape = (ROWS[dimension], dimension)
    if kind == "U-shaped":
        return rng.beta(0.4, 0.4, shape)
    if kind == "on a bound":
        return np.where(
            rng.random(shape) < 0.03, rng.integers(2, size=shape), rng.beta(1, 3, shape)
        )
    data = rng.normal(0.3, 1e-3, shape)
    if kind == "outlier":
        data[0] = 0.95
    return data


def assert_close(fast, exact, tolerance, rng):
    drawn = np.asarray(exact.sample(jax.random.key(0), 1024), float)
    # The mean of |ratio - 1| over draws from the exact estimate is the L1 distance.
    assert np.abs(np.expm1(fast.logpdf(drawn) - exact.logpdf(drawn))).mean() < tolerance
    anywhere = rng.random(drawn.shape).round(2)
    np.testing.assert_allclose(fast.logpdf(anywhere), exact.logpdf(anywhere), rtol=0.1, atol=0.5)


@pytest.mark.parametrize(
    ("kind", "dimension"),
    [
        pytest.param(kind, d, marks=[pytest.mark.slow] * (d > 1 and (kind, d) != ("U-shaped", 2)))
        for kind in ("narrow", "U-shaped", "on a bound", "outlier")
        for d in (1, 2, 3)
    ],
)
def test_close_to_exact(kind, dimension, rng):
    data = sample(kind, dimension, rng)
    weights = rng.uniform(0.5, 2, len(data))
    prior = jaxkde.Bayes(beta=3e-5 if kind in ("narrow", "outlier") else 0.25)
    fast, exact = (
        jaxkde.fit(data, (0, 1), bandwidth=prior, weights=weights, method=method)
        for method in ("fast", "exact")
    )
    assert "without a grid" not in repr(fast)
    assert_close(fast, exact, 1e-2 if dimension == 3 else 1e-3, rng)


@pytest.mark.parametrize(
    "precision", ["float32", pytest.param("float64", marks=pytest.mark.slow)], indirect=True
)
def test_the_whole_distribution(precision, rng):
    data = rng.beta(2, 4, ROWS[1])
    fast, exact = (jaxkde.fit(data, (0, 1), bandwidth=2e-3, method=m) for m in ("fast", "exact"))
    x = np.linspace(0, 1, 64)
    np.testing.assert_allclose(fast.grid(64)[1], exact.pdf(x), rtol=2e-3)
    np.testing.assert_allclose(fast.cdf(x), exact.cdf(x), atol=5e-5)
    np.testing.assert_allclose(
        fast.cdf(fast.quantile(x)), x, atol=1e-9 if precision == "float64" else 1e-6
    )
    np.testing.assert_allclose(fast.standard_error(x[:50]), exact.standard_error(x[:50]), rtol=0.01)
    assert (np.diff(fast.cdf(np.linspace(-0.1, 1.1, 100_000))) >= 0).all()


@pytest.mark.slow
def test_boxes_marginals_and_conditionals(rng):
    data = rng.beta(2, 4, (ROWS[2], 2)) @ [[0.7, 0.3], [0.3, 0.7]]
    fast, exact = (jaxkde.fit(data, (0, 1), bandwidth="bayes", method=m) for m in ("fast", "exact"))
    lower, upper = np.sort(rng.random((2, 16, 2)), axis=0)
    np.testing.assert_allclose(
        fast.integrate_box(lower, upper), exact.integrate_box(lower, upper), atol=1e-4
    )
    assert formulas.distance(fast.marginal(1), exact.marginal(1)) < 1e-3
    assert formulas.distance(fast.condition({0: 0.6}), exact.condition({0: 0.6})) < 1e-3


@pytest.mark.parametrize("bandwidth", [pytest.param("ucv", marks=pytest.mark.slow), "auto"])
@pytest.mark.parametrize("dimension", [1, pytest.param(2, marks=pytest.mark.slow)])
def test_selects_what_the_exact_engine_does(bandwidth, dimension, rng):
    data = rng.beta(2, 4, (500, 2))[:, :dimension]
    exact = jaxkde.fit(data, (0, 1), bandwidth=bandwidth, method="exact")
    # Absent rows make it the size of the other tests here, whose compiled code it then shares.
    weights = np.arange(4000) < 500
    padded = np.resize(data, (4000, dimension))
    fast = jaxkde.fit(padded, (0, 1), bandwidth=bandwidth, weights=weights, method="fast")
    assert fast.converged
    np.testing.assert_allclose(fast.bandwidth[:500], exact.bandwidth, rtol=0.03)


@pytest.mark.slow
def test_selects_on_a_subsample_above_three_dimensions(rng):
    data = rng.beta(2, 4, (6000, 4))
    kde = jaxkde.fit(data, (0, 1), warp=None)
    assert kde.method == "fast"

    def error(estimate):
        return jaxkde.metrics.ise(estimate, lambda x: (20 * x * (1 - x) ** 3).prod(axis=-1), 16)

    h = np.median(kde.bandwidth)
    assert all(error(kde) < error(jaxkde.fit(data, (0, 1), bandwidth=h * s)) for s in (0.6, 1.6))


@pytest.mark.slow
def test_bayes_sums_against_a_subsample_above_three_dimensions(rng):
    data = rng.beta(2, 4, (4000, 4))
    fast = jaxkde.fit(data, (0, 1), bandwidth="bayes", method="fast")
    assert 0 < np.abs(fast.bandwidth / jaxkde.bayes_bandwidths(data, (0, 1)) - 1).mean() < 0.02


@pytest.mark.slow
@pytest.mark.parametrize("fault", ["narrow kernels", "unequal kernels", "kept on a bound"])
def test_what_no_grid_holds_is_summed_exactly_and_announced(fault, rng):
    data, bandwidth = rng.random(21_000), np.full(21_000, 1e-3)
    if fault == "narrow kernels":
        bandwidth[:] = 1e-9
    elif fault == "unequal kernels":
        bandwidth[::2] = 0.1
    else:
        data[:50] = 0
    options = {"bandwidth": bandwidth, "on_bound": "keep"}
    with pytest.warns(jaxkde.KDEWarning, match="No grid resolves"):
        kde = jaxkde.fit(data, (0, 1), **options)
    assert "method='fast'" in repr(kde) and "without a grid" in repr(kde)
    exact = jaxkde.fit(data, (0, 1), method="exact", **options)
    np.testing.assert_array_equal(kde.logpdf(data[:8]), exact.logpdf(data[:8]))


@pytest.mark.slow
def test_under_jit_and_vmap_each_fit_is_tabled_or_exact_as_it_needs(rng):
    data, x = rng.random(3000).astype(np.float32), np.linspace(0, 1, 16)

    def logpdf(h):
        return jaxkde.fit(data, (0, 1), bandwidth=h, method="fast").logpdf(x)

    bandwidths = np.array([1e-2, 1e-7], np.float32)
    expected = [jaxkde.fit(data, (0, 1), bandwidth=h, method="exact").logpdf(x) for h in bandwidths]
    np.testing.assert_allclose(jax.jit(jax.vmap(logpdf))(bandwidths), expected, 1e-4, 1e-4)


@pytest.mark.slow
def test_twenty_million_rows_in_float32():
    # A float32 count stops growing at 2**24, which the first value alone passes.
    data = np.full(20_000_000, 0.25, np.float32)
    data[::10] = 0.75
    kde = jaxkde.fit(data, (0, 1), bandwidth=0.01)
    two_rows = jaxkde.fit([0.25, 0.75], (0, 1), bandwidth=0.01, weights=[9, 1])
    assert kde.method == "fast"
    assert formulas.distance(kde, two_rows) < 1e-4
    np.testing.assert_allclose(kde.log_normalizer, two_rows.log_normalizer, atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("level", [0, 3])
def test_a_point_on_a_node_has_one_cell_however_it_is_compiled(rng, level):
    kde = jaxkde.fit(rng.beta(2, 4, 60), (0, 1), bandwidth=0.05, method="fast")
    values = kde._state.model.estimate.table
    options = {"xla_backend_optimization_level": level}
    if jax.__version_info__ < (0, 11):
        options["xla_cpu_use_fusion_emitters"] = True

    def on_nodes(values):
        nodes = values.grid[0].nodes
        return nodes.u, table_cdf.cumulative(values)(nodes.take(None))

    x, found = jax.jit(on_nodes, compiler_options=options)(values)
    exact = jaxkde.fit(kde.fitted_rows()[0][:, 0], (0, 1), bandwidth=0.05, method="exact")
    np.testing.assert_allclose(found, exact.cdf(x), atol=1e-3)
