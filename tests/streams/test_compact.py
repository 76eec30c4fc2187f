"""`compact`, against the fit that it was made from; and the record of a large fit."""

import pickle
import tempfile
from pathlib import Path

import jax
import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st
from matplotlib import pyplot
from scipy import spatial

import jaxkde
from benchmarks import streams
from benchmarks.laws.checks import at
from jaxkde import plot
from jaxkde._models.kernel_sum.binned import grouping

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
    jaxkde.save(tmp_path / "fit.npz", kde.compact(min_rows=1))
    small, x = jaxkde.load(tmp_path / "fit.npz"), streams.draw(rng, 128, 2)
    assert small.is_compact and f"n={rows}," in repr(small) and small.compact(1) is small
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
@pytest.mark.parametrize("warp", [None, "joint"])
def test_its_other_answers_and_its_plots(rng, warp):
    kde = jaxkde.fit(streams.draw(rng, 100_000, 2), (0, 1), warp=warp, weights=rng.random(100_000))
    small, x = kde.compact(min_rows=1), streams.draw(rng, 128, 2)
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
    kde = jaxkde.fit(stripes(rng, 50_000), (0, 1), warp="joint", bandwidth=5e-4)
    small = kde.compact(min_rows=1)
    assert "kernel sum behind" in repr(small)
    for derive, most in [
        (lambda fit: fit.condition({0: 0.3}), 5e-3),
        # Both place kernels anew for these, one on the rows and the other on the centroids.
        (lambda fit: fit.condition({1: 0.3}), 0.03),
        (lambda fit: fit.marginal(1), 0.01),
    ]:
        assert np.abs(derive(small).pdf(LINE) - derive(kde).pdf(LINE)).mean() < most


def arrays_of(kde):
    """Return the arrays of a fit's file, and its size."""
    with tempfile.TemporaryDirectory() as folder:
        jaxkde.save(path := Path(folder, "fit.npz"), kde)
        with np.load(path) as archive:
            return dict(archive), path.stat().st_size


@pytest.mark.parametrize(
    ("rows", "bounds", "warp"),
    [
        (500, None, None),
        (500, (0, 1), "joint"),
        *(pytest.param(*x, marks=slow) for x in [(100, (0, 1), None), (500, None, "margins")]),
        pytest.param(100_000, (0, 1), None, marks=slow),
    ],
)
def test_by_default_no_row_is_left_in_a_file_that_is_no_larger(rng, rows, bounds, warp):
    data = streams.draw(rng, rows, 2)
    kde = jaxkde.fit(data, bounds, warp=warp)
    small, x = kde.compact(), np.asarray(kde.sample(jax.random.key(0), 2048))
    (whole, most), (kept, size) = arrays_of(kde), arrays_of(small)
    assert size < most and arrays_of(kde.compact(min_rows=1))[1] < most + 500
    # The manual's figure for two axes.
    assert np.abs(np.expm1(small.logpdf(x) - kde.logpdf(x))).mean() < 1.3 / np.sqrt(rows)
    assert kept.get("multiplicity", np.array(5)).min() > 4.999
    for name in ("lower_high", "upper_high"):
        assert not np.isin(kept[name], data).any()
    if warp is not None:
        assert (kept["extremes_u"] != whole["extremes_u"]).all()
    if "data_u" in kept:
        rows_as_saved = spatial.KDTree(whole["data_u"].T)
        assert rows_as_saved.query(kept["data_u"].T)[0].min() > 1e-6


@slow
@pytest.mark.parametrize(("rows", "warp"), [(500, None), (100_000, None), (500, "joint")])
def test_a_lone_row_leaves_no_peak(rng, rows, warp):
    lone = np.array([0.9, 0.1])
    data = np.vstack([rng.beta(20, 40, (rows - 1, 1)) + rng.normal(0, 0.01, (rows - 1, 2)), lone])
    options = {"warp": warp} if warp else {"bandwidth": 0.001}
    kde = jaxkde.fit(data, (0, 1), **options)
    around = lone + 0.05 * np.array([[0, 0], [-1, 1], [1, -1], [1, 1], [-1, -1]])
    peaks = [fit.logpdf(around).argmax() == 0 for fit in (kde, kde.compact(1), kde.compact())]
    assert peaks == [True, True, False]


def test_no_component_of_few_rows_is_left(rng):
    """Three rows lie far from the rest, and get components of their own."""
    data = np.vstack(
        [
            rng.normal(np.resize(rng.uniform(0.1, 0.6, (8, 2)), (497, 2)), 0.01),
            rng.normal(0.9, 0.001, (3, 2)),
        ]
    )
    kde = jaxkde.fit(data, (0, 1), warp="joint")
    for derive in (lambda fit: fit, lambda fit: fit.condition({1: 0.3})):
        whole, kept = (arrays_of(fit)[0] for fit in (derive(kde), derive(kde).compact()))
        for prefix in {"", "parent_" * ("parent_mixture_sizes" in whole)}:
            few = whole[f"{prefix}mixture_sizes"] < 5
            assert (whole[f"{prefix}mixture_sizes"][few] > 0).any()
            for name in ("mixture_means", "mixture_weights"):
                assert not kept[prefix + name][..., few].any()
    assert kde.logpdf([0.9, 0.9]) > kde.compact().logpdf([0.9, 0.9]) + 1


def test_a_compact_fit_can_be_made_coarser(rng):
    small = jaxkde.fit(streams.draw(rng, 500, 2), (0, 1)).compact()
    assert small.compact(3) is small and "n=500," in repr(small.compact(20))
    assert arrays_of(small.compact(20))[0]["multiplicity"].min() > 19.99
    with pytest.raises(ValueError, match=r"min_rows=501.*Lower min_rows"):
        small.compact(501)
    with pytest.raises(ValueError, match="min_rows must be an integer"):
        small.compact(0)


@given(st.integers(0, 10**6), st.integers(1, 3), st.integers(2, 30), st.floats(0, 8))
def test_each_group_has_its_rows_whatever_their_weights(seed, dimension, min_rows, spread):
    rng = np.random.default_rng(seed)
    rows = np.where(rng.random(300) < 0.1, 100, 1)
    weights = rows * np.exp(-spread * rng.exponential(size=300))
    squares = weights**2 / rows
    assume(weights.sum() ** 2 >= min_rows * squares.sum())
    group = grouping.groups(rng.standard_t(2, (dimension, 300)), weights, squares, min_rows)
    kept = group >= 0
    sums = [np.bincount(group[kept], x[kept]) for x in (weights, squares)]
    assert (sums[0] ** 2 / sums[1] > 0.999 * min_rows).all()
    assert weights[kept].sum() >= 0.95 * weights.sum()
    assert spread > 0 or np.bincount(group[kept]).max() < 2 * min_rows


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
