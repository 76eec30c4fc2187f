"""A fit is the same estimator eagerly and under a trace, where its errors become NaN."""

from functools import partial

import jax
import numpy as np
import pytest

import jaxkde
from benchmarks import shapes
from benchmarks.laws import tables
from jaxkde._data.observations import observe
from jaxkde._models.mixture import collinearity
from tests import formulas

slow = pytest.mark.slow
quiet = pytest.mark.filterwarnings("ignore::jaxkde.KDEWarning")
# The manual's limit for a table is an L1 distance of 1e-3, and here each of two fits may have it.
TWO_TABLES = 2e-3


def log_densities(rows, bounds=(0, 1), **options):
    return jaxkde.fit(rows, bounds, **options).logpdf(rows[:128])


def test_collinear_columns_are_nan_and_spoil_no_other_fit_of_a_batch(rng):
    x, y = rng.normal(size=(2, 60)).astype(np.float32)
    batch = np.stack([np.c_[x, 3 - 2 * x], np.c_[x, y]])
    with pytest.raises(ValueError, match="collinear"):
        jaxkde.fit(batch[0], warp="joint")
    spoilt, sound = jax.jit(jax.vmap(partial(log_densities, bounds=None, warp="joint")))(batch)
    assert np.isnan(spoilt).all()
    np.testing.assert_allclose(sound, log_densities(batch[1], None, warp="joint"), atol=1e-3)


@pytest.mark.parametrize("noise", [0, 1e-6, 1e-4, 1e-2])
def test_columns_are_collinear_if_their_least_singular_value_is_small(precision, rng, noise):
    rows = rng.standard_t(3, (1024, 5))
    rows[:, 3] = rows[:, 0] - 2 * rows[:, 4] + noise * rng.normal(size=1024)
    sample = observe(rows, None, None, keeps_open=lambda *_: True).sample
    found = collinearity.find(sample, np.asarray(1024, precision)).columns
    assert np.flatnonzero(found).tolist() == ([0, 3, 4] if noise < 1e-5 else [])


def test_kernels_without_mass_are_nan():
    def answers(rows):
        kde = jaxkde.fit(rows, (0, 1), bandwidth=0.1, on_bound="keep")
        return kde.logpdf(0.0), kde.log_normalizer, kde.bandwidth[0]

    rows = np.array([0, 0, 1], np.float32)
    with pytest.raises(ValueError, match="no mass"):
        answers(rows)
    assert np.isnan(jax.jit(answers)(rows)).all()


@quiet
def test_a_point_mass_keeps_its_weight_where_a_trace_has_no_table(rng):
    spikes = rng.normal(rng.uniform(0.1, 0.9, 200)[rng.integers(200, size=5000)], 1e-5)
    rows = np.where(np.arange(5000) % 3, spikes, 0).astype(np.float32)
    fit = partial(jaxkde.fit, bounds=(0, 1), bandwidth=jaxkde.Bayes(2.5, 1e-8, tuned=True))
    traced, exact = jax.jit(fit)(rows), fit(rows, method="exact")
    assert "without a grid" in repr(traced)
    np.testing.assert_allclose(traced.bandwidth, exact.bandwidth, rtol=1e-3)
    np.testing.assert_allclose(traced.log_normalizer, exact.log_normalizer, atol=1e-4)


@slow
@quiet
@pytest.mark.parametrize("count", [12_000, 24_000])
def test_bayes_sums_that_need_a_finer_grid_than_a_trace_has_room_for(optimised, rng, count):
    centres = rng.uniform(0.1, 0.9, (200, 2))[rng.integers(200, size=count)]
    samples = shapes.clusters(rng, count)[0], rng.normal(centres, 1e-3), rng.beta(2, 4, (count, 2))
    work = partial(log_densities, bandwidth=jaxkde.Bayes(2.5, 2e-5), method="fast")
    traced = jax.jit(work)
    for rows in np.array(samples, np.float32):
        assert np.abs(traced(rows) - work(rows)).mean() < TWO_TABLES


@slow
def test_the_gradient_where_a_trace_has_no_table(x64, rng):
    rows = rng.normal(rng.uniform(0.1, 0.9, 200)[rng.integers(200, size=4200)], 1e-5)

    @jax.jit
    def loss(given):
        prior = jaxkde.Bayes(2.5, 1e-8 * jax.numpy.exp(given["log beta"]))
        return log_densities(rows + 1e-5 * given["shift"], bandwidth=prior, method="fast").sum()

    formulas.assert_gradients(loss, {"log beta": 0.0, "shift": np.zeros(4200)}, 1e-3, 1e-4, False)


@slow
@quiet
@pytest.mark.parametrize("warp", [None, "margins", "joint"])
def test_unfriendly_rows(warp):
    work = partial(log_densities, warp=warp)
    traced = jax.jit(work)
    for name in tables.SPOILT:
        rows, bounds = tables.generated(name)
        bounds = np.where(
            np.isnan(np.array(bounds, float)), [-np.inf, np.inf], np.array(bounds, float)
        )
        arguments = rows.astype(np.float32), bounds.astype(np.float32)
        # A search ends within about 2% of its bandwidths, which is worth so much.
        assert np.abs(traced(*arguments) - work(*arguments)).mean() < 0.01, name


@slow
@pytest.mark.parametrize("factor", [1, 30])
def test_counts(rng, factor):
    values = np.arange(1, 20, dtype=np.float32) / 20
    counts = factor * rng.poisson(100 * values * (1 - values) ** 2 + 1).astype(np.float32)
    np.testing.assert_allclose(traced_counts(values, counts), of_counts(values, counts), atol=0.01)


def of_counts(values, counts):
    return log_densities(values, counts=counts)


traced_counts = jax.jit(of_counts)


def marginal(kde, x):
    return kde.marginal(1).logpdf(x)


traced_marginal = jax.jit(marginal)


@slow
def test_a_large_joint_fit_that_needs_no_kernels_keeps_its_exact_marginals(rng):
    rows = rng.beta(2, 4, (16_385, 2))
    kde = jaxkde.fit(0.7 * rows + 0.3 * rows[:, ::-1] ** 2, (0, 1), warp="joint")
    assert "model='mixture of Gaussians'" in repr(kde)
    x = rows[:128, 0]
    np.testing.assert_allclose(traced_marginal(kde, x), marginal(kde, x), atol=1e-4)


@pytest.mark.parametrize("smallest", [0.01, 0.1, 1])
def test_every_part_of_a_sum_is_named_however_small(rng, smallest):
    rows = np.column_stack([rng.dirichlet([2, 3, 4, smallest], 1024), rng.random(1024)])
    sample = observe(rows, (0, 1), None).sample
    found = collinearity.find(sample, np.float32(1024)).columns
    assert np.flatnonzero(found).tolist() == [0, 1, 2, 3]


@slow
@pytest.mark.parametrize("bandwidth", [100.0, 0.05])
def test_a_marginal_under_a_given_bandwidth_flat_or_not(rng, bandwidth):
    rows = rng.beta(2, 4, (200, 2))
    rows = 0.7 * rows + 0.3 * rows[:, ::-1] ** 2
    kde = jaxkde.fit(rows, (0, 1), warp="joint", bandwidth=bandwidth)
    np.testing.assert_allclose(
        traced_marginal(kde, rows[:, 1]), marginal(kde, rows[:, 1]), atol=1e-4
    )
