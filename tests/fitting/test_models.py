"""Each of the three models says what it is, holds what it needs, and can be fitted anew."""

import pickle
from functools import cache, partial

import jax
import numpy as np
import pytest

import jaxkde

slow = pytest.mark.slow
POINTS = np.random.default_rng(1).uniform(0.05, 0.7, (16, 2)).astype(np.float32)


@cache
def rows(dimension=3):
    data = np.random.default_rng(0).beta(2, 5, (500, dimension))
    return (0.7 * data + 0.3 * data[:, ::-1] ** 2).astype(np.float32)


@cache
def fitted(warp, bandwidth="auto", dimension=2):
    return jaxkde.fit(rows(dimension), (0, 1), warp=warp, bandwidth=bandwidth)


@pytest.mark.parametrize(
    ("warp", "bandwidth", "model"),
    [
        (None, 0.05, "kernel sum"),
        ("joint", "auto", "mixture of Gaussians"),
        ("margins", 0.05, "kernel sum behind margins"),
        ("margins", 100.0, "uniform density behind margins"),
    ],
)
def test_the_repr_names_the_model_and_speaks_only_of_kernels_that_count(warp, bandwidth, model):
    text = repr(fitted(warp, bandwidth))
    assert f"model={model!r}" in text and "at_limit" not in text
    assert ("h=[0.05, 0.05]" in text) == ("h=[" in text) == model.startswith("kernel sum")


def test_a_mixture_reports_no_kernels():
    kde = fitted("joint")
    for twin in (kde, pickle.loads(pickle.dumps(kde)), jax.jit(lambda x: x)(kde), kde.compact()):
        assert twin.bandwidth is None and twin.prior is None and twin.log_normalizer == 0
        assert twin.converged and not twin.at_limit
    assert not any(np.isin(x, [100, 1e9]).any() for x in jax.tree.leaves(kde))
    with pytest.raises(ValueError, match=r'bandwidth is None.*"auto"'):
        jaxkde.fit(rows(2), (0, 1), bandwidth=kde.prior, warp=None)


@pytest.mark.parametrize(
    ("warp", "bandwidth"),
    [
        (None, "auto"),
        pytest.param(None, "bayes", marks=slow),
        pytest.param(None, "ucv", marks=slow),
        pytest.param(None, 0.02, marks=slow),
        pytest.param("margins", "auto", marks=slow),
        pytest.param("margins", 0.02, marks=slow),
        pytest.param("joint", "auto", marks=slow),
        pytest.param("joint", 0.02, marks=slow),
    ],
)
def test_a_refit_is_the_fit_of_those_columns(warp, bandwidth):
    dimension, kept = (3, [2, 0]) if warp == "joint" else (2, [1])
    kde = fitted(warp, bandwidth, dimension)
    columns = rows(dimension)[:, kept].squeeze()
    direct = jaxkde.fit(columns, (0, 1), warp=warp, bandwidth=bandwidth)
    refitted, x = kde.marginal(kept, refit=True), POINTS[:, : len(kept)].squeeze()
    np.testing.assert_allclose(refitted.logpdf(x), direct.logpdf(x), atol=2e-3)
    jax.tree.map(
        partial(np.testing.assert_allclose, rtol=1e-2), refitted.bandwidth, direct.bandwidth
    )
    assert refitted.warp == warp


def test_one_axis_of_a_joint_fit_is_refitted_to_its_margin():
    margin = jaxkde.fit(rows(2), (0, 1), warp="margins", bandwidth=100.0).marginal(1)
    refitted, exact = (fitted("joint").marginal(1, refit=refit) for refit in (True, False))
    x = POINTS[:, 0]
    np.testing.assert_allclose(refitted.logpdf(x), margin.logpdf(x), atol=1e-3)
    assert np.abs(exact.logpdf(x) - margin.logpdf(x)).max() > 0.01


def test_refit_is_a_flag():
    with pytest.raises(ValueError, match="refit must be True or False"):
        fitted(None, 0.05).marginal(0, refit="yes")
