"""`loo_logpdf`, against the sum written out, and by the new rows that its threshold flags."""

import jax
import numpy as np
import pytest
from scipy import signal, special, stats

import jaxkde
from benchmarks.laws.checks import at
from jaxkde._backend.selecting import redo_where
from tests import formulas

slow = pytest.mark.slow


def written_out(data, h, weights, rows):
    nodes, lengths = formulas.gauss(400)
    masses = np.einsum(
        "t,tid->id", lengths, np.exp(formulas.log_kernel(nodes[:, None, None], data, h))
    )
    others = weights * (np.arange(len(data)) != rows[:, None])
    logs = formulas.log_kernel(data[rows, None], data, h).sum(axis=-1)
    return special.logsumexp(logs, b=others, axis=1) - np.log(others @ masses.prod(axis=1))


@pytest.mark.parametrize("heaviest", [1, 1e9])
def test_it_is_the_sum_written_out(rng, precision, heaviest):
    data, weights = rng.beta(2, 4, (60, 2)), np.r_[heaviest, 0, rng.exponential(size=58)]
    kde = jaxkde.fit(2 * data, (0, 2), bandwidth=rng.uniform(0.01, 0.05, (60, 2)), weights=weights)
    expected = written_out(data, np.asarray(kde.bandwidth, float), weights, np.arange(60)) - np.log(
        4
    )
    np.testing.assert_allclose(
        kde.loo_logpdf(), expected, atol=2e-5 if precision == "float32" else 1e-10
    )


@pytest.mark.parametrize("traced", [False, pytest.param(True, marks=slow)])
def test_a_lone_row_keeps_its_digits_under_the_fast_engine(rng, traced):
    data = np.vstack([[0.9, 0.9], [0.62, 0.1], rng.beta(8, 24, (9998, 2))]).astype(np.float32)

    def scores(data):
        return jaxkde.fit(data, (0, 1), bandwidth=0.003, method="fast").loo_logpdf()

    found, rows = (jax.jit(scores) if traced else scores)(data), np.arange(200)
    expected = written_out(data.astype(float), 0.003, np.ones(10_000), rows)
    assert expected[0] < -100
    np.testing.assert_allclose(found[:2], expected[:2], rtol=1e-5, atol=1e-3)
    np.testing.assert_allclose(found[rows], expected, atol=5e-3)


@slow
@pytest.mark.parametrize("warp", [None, "margins", "joint"])
def test_its_threshold_flags_as_many_new_rows(rng, warp):
    mixing = np.eye(6) + 0.4 * rng.normal(size=(6, 6))
    data, new = np.split(special.expit(rng.standard_t(8, (24000, 6)) @ mixing / 2), [4000])
    kde = jaxkde.fit(data, (0, 1), warp=warp)
    assert 0.04 < np.mean(kde.logpdf(new) < np.quantile(kde.loo_logpdf(), 0.05)) < 0.06


def test_a_mixture_scores_a_row_by_the_components_that_never_saw_it(rng):
    # As a chain's neighbours, the three rows that lie apart are left out together.
    x = special.ndtr(signal.lfilter([0.6], [1, -0.8], rng.normal(size=500)))
    data = np.column_stack([x, 0.1 + 3 * (x - 0.5) ** 2 + rng.normal(0, 0.01, 500)])
    data[:3] = [[0.5, 0.8], [0.501, 0.801], [0.502, 0.799]]
    kde = jaxkde.fit(data, (0, 1), warp="joint")
    gains = at(kde.logpdf, data) - kde.loo_logpdf()
    assert gains[:3].min() > 2 and 0 < gains[3:].mean() < 0.3
    with pytest.raises(ValueError, match="has none of its own"):
        kde.condition({0: 0.5}).loo_logpdf()


@slow
@pytest.mark.parametrize("method", ["exact", "fast"])
def test_gradients(x64, rng, method):
    def scores(a):
        kde = jaxkde.fit(a["x"], (0, 1), bandwidth="scott", weights=a["w"], method=method)
        return kde.loo_logpdf()[:2]

    arguments = {"x": np.r_[0.95, rng.beta(4, 12, 199)], "w": rng.uniform(1, 2, 200)}
    formulas.assert_gradients(scores, arguments, rtol=1e-5 if method == "exact" else 0.02)


@slow
def test_over_a_mesh(rng):
    data, mesh = rng.beta(2, 4, (100, 2)), jax.make_mesh((3,), ("rows",))
    for method in ("exact", "fast"):
        fits = (
            jaxkde.fit(data, (0, 1), bandwidth=0.01, method=method, mesh=x) for x in (None, mesh)
        )
        np.testing.assert_allclose(*(kde.loo_logpdf() for kde in fits), atol=1e-3)


@pytest.mark.parametrize("count", [0, 1, 129, 700])
def test_only_the_items_that_are_needed_are_redone(rng, count):
    needed, x = rng.permutation(700) < count, jax.numpy.arange(700.0)
    found = jax.jit(redo_where, static_argnums=1)(needed, negated, x)
    np.testing.assert_array_equal(found, np.where(needed, -np.arange(700), np.arange(700)))


@slow
def test_a_mixture_of_counts_scores_its_rows_nearly_as_the_truth_does(rng):
    first = rng.poisson(4, 2000)
    second = rng.binomial(first, 0.5)
    kde = jaxkde.fit(np.column_stack([first, second]), jaxkde.Integers(0, 20), warp="joint")
    gaps = stats.poisson.logpmf(first, 4) + stats.binom.logpmf(second, first, 0.5)
    gaps -= np.asarray(kde.loo_logpdf())
    assert 0 < gaps.mean() < 0.05 and np.median(np.abs(gaps)) < 0.2


def negated(index):
    return -index.astype(np.float32)
