"""`compact`, against the fit that it was made from; and the record of a large fit."""

import pickle

import jax
import numpy as np
import pytest
from matplotlib import pyplot

import jaxkde
from benchmarks import streams
from benchmarks.laws.checks import at
from jaxkde import plot

slow = pytest.mark.slow
LINE = np.linspace(0.005, 0.995, 100)


def stripes(rng, rows):
    """Detail that a mixture misses, so that a joint fit has kernels."""
    x = rng.random(rows)
    return np.column_stack([x, (5 * x + rng.normal(0, 0.08, rows)) % 1 * 0.98 + 0.01])


@pytest.mark.parametrize(
    ("rows", "options"),
    [
        (30_000, {"bandwidth": 0.003}),
        (500, {"warp": "joint"}),
        *(pytest.param(100_000, {"warp": warp}, marks=slow) for warp in (None, "margins", "joint")),
        pytest.param(500, {}, marks=slow),
        pytest.param(30_000, {"warp": "margins", "bandwidth": 100}, marks=slow),
    ],
    ids=str,
)
def test_it_answers_as_the_whole_fit_does(rng, tmp_path, rows, options):
    kde = jaxkde.fit(streams.draw(rng, rows, 2), (0, 1), **options)
    jaxkde.save(tmp_path / "fit.npz", kde.compact())
    small, x = jaxkde.load(tmp_path / "fit.npz"), streams.draw(rng, 128, 2)
    assert small.is_compact and f"n={rows}," in repr(small) and small.compact() is small
    assert (tmp_path / "fit.npz").stat().st_size < (2e5 if kde.warp == "joint" else 2e6)
    assert np.abs(at(small.logpdf, x) - at(kde.logpdf, x)).mean() < 1e-3
    for derive in (lambda fit: fit.marginal(1), lambda fit: fit.condition({1: 0.4})):
        line = pickle.loads(pickle.dumps(derive(small)))
        assert np.abs(at(line.pdf, LINE) - at(derive(kde).pdf, LINE)).mean() < 2e-3
        assert line.is_compact
    for ask in (small.fitted_rows, small.loo_logpdf, lambda: small.marginal(0, refit=True)):
        with pytest.raises(ValueError, match="needs the fitted rows, and a compact fit has none"):
            ask()


@slow
@pytest.mark.parametrize("warp", [None, "margins", "joint"])
def test_its_other_answers_and_its_plots(rng, warp):
    kde = jaxkde.fit(streams.draw(rng, 100_000, 2), (0, 1), warp=warp, weights=rng.random(100_000))
    small, x = kde.compact(), streams.draw(rng, 128, 2)
    for ask, tolerance in [
        (lambda fit: fit.cdf(x), 1e-3),
        (lambda fit: fit.mean(), 1e-3),
        (lambda fit: fit.modes(), 0.01),
        (lambda fit: fit.sample(jax.random.key(0), 10_000).std(axis=0), 0.005),
        (lambda fit: fit.given({1: x[:, 1]}).quantile(0.3), 0.003),
        (lambda fit: np.log(fit.standard_error(x)), 0.05),
        (lambda fit: np.log(fit.condition({0: 0.1}).standard_error(0.3)), 0.1),
    ]:
        np.testing.assert_allclose(ask(small), ask(kde), atol=tolerance)
    assert (
        plot.corner(small).shape == (2, 2)
        and plot.density(small.marginal(0), ax=pyplot.gca()).lines
    )
    pyplot.close("all")


@slow
def test_a_joint_fit_with_kernels_keeps_its_conditionals(optimised, rng):
    kde = jaxkde.fit(stripes(rng, 200_000), (0, 1), warp="joint", bandwidth=5e-4)
    small = kde.compact()
    assert "kernel sum behind" in repr(small)
    for derive, most in [
        (lambda fit: fit.condition({0: 0.3}), 5e-3),
        # Both place kernels anew for these, one on the rows and the other on the centroids.
        (lambda fit: fit.condition({1: 0.3}), 0.03),
        (lambda fit: fit.marginal(1), 0.01),
    ]:
        assert np.abs(derive(small).pdf(LINE) - derive(kde).pdf(LINE)).mean() < most


@pytest.mark.parametrize(
    ("columns", "bounds", "reason"),
    [(4, (0, 9), "at most 3 axes"), (1, jaxkde.Integers(0, 9), "whole numbers or labels")],
)
def test_where_nothing_can_stand_for_the_rows(rng, columns, bounds, reason):
    kde = jaxkde.fit(rng.integers(1, 9, (60, columns)), bounds, bandwidth=0.01)
    with pytest.raises(ValueError, match=f"cannot be made compact.*{reason}"):
        kde.compact()


@slow
@pytest.mark.parametrize(("warp", "numbers"), [(None, 6), ("joint", 4)])
def test_a_large_fit_stores_each_array_once(rng, tmp_path, warp, numbers):
    kde = jaxkde.fit(streams.draw(rng, 100_000, 2), (0, 1), warp=warp)
    jaxkde.save(tmp_path / "fit.npz", kde)
    assert (tmp_path / "fit.npz").stat().st_size < 4 * numbers * 102_400 + 3e5
    for old, new in zip(
        *map(jax.tree.leaves, (kde, jaxkde.load(tmp_path / "fit.npz"))), strict=True
    ):
        np.testing.assert_array_equal(old, new)
