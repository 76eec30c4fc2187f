"""A mixture on its bounds, on whole numbers, and on rare or many labels."""

import jax
import numpy as np
import pytest
from scipy import stats

import jaxkde
from benchmarks.laws.checks import at
from jaxkde import Categories, Integers
from jaxkde._models.mixture import transforms

slow = pytest.mark.slow
ROWS, OPEN = 2000, (None, None)


def correlated(rng, dimension, correlation, rows=ROWS):
    covariance = correlation + (1 - correlation) * np.eye(dimension)
    return rng.multivariate_normal(np.zeros(dimension), covariance, rows)


def pdf(kde, points):
    return at(kde.pdf, points)


def test_the_density_on_a_bound_that_cuts_a_correlated_normal(rng):
    truth, y = stats.norm.pdf(0.1) / stats.norm.cdf(0.1), np.array([-0.5, 0, 0.5])
    for _ in range(4):
        data = correlated(rng, 2, -0.8, 3 * ROWS) + np.array([0.1, 0])
        kde = jaxkde.fit(data[data[:, 0] > 0][:ROWS], [(0, None), OPEN], warp="joint")
        on_it, along = pdf(kde.marginal(0), [0.0]), pdf(kde, np.c_[0 * y, y])
        assert on_it / truth == pytest.approx(1, abs=0.2)
        np.testing.assert_allclose(along / (truth * stats.norm.pdf(y, 0.08, 0.6)), 1, atol=0.3)
        np.testing.assert_allclose(on_it * pdf(kde.condition({0: 0.0}), y), along, 1e-3)
        other_way = pdf(kde.marginal(1), [0.0]) * pdf(kde.condition({1: 0.0}), [0.0])
        # That conditional keeps its own mass in the strip, and so shapes it a little otherwise.
        np.testing.assert_allclose(other_way, along[1], 0.15)


@slow
def test_five_correlated_ratings(rng):
    data = np.digitize(correlated(rng, 5, 0.65), [-1.1, -0.4, 0.4, 1.1]) + 1
    kde = jaxkde.fit(data, Integers(1, 5), warp="joint")
    truth = stats.multivariate_normal(cov=0.65 + 0.35 * np.eye(5), seed=0).cdf(np.full(5, -1.1))
    every = np.asarray(kde.pdf(np.indices((5,) * 5).reshape(5, -1).T + 1))
    assert every[0] == pytest.approx(truth, rel=0.2) and every.sum() == pytest.approx(1, abs=1e-4)
    given = kde.condition(dict.fromkeys(range(4), 1)).pdf(np.arange(1, 6))
    np.testing.assert_allclose(given, every[:5] / every[:5].sum(), atol=0.01)


@slow
def test_five_correlated_answers_of_yes_or_no(rng):
    data = (correlated(rng, 5, np.sin(0.46 * np.pi / 2)) > 0).astype(int)
    draws = jaxkde.fit(data, Integers(0, 1), warp="joint").sample(jax.random.key(0), 16384)
    np.testing.assert_allclose(np.corrcoef(draws.T)[np.triu_indices(5, 1)], 0.46, atol=0.06)


@slow
def test_a_cells_probability_is_scipys_for_its_box(precision, rng):
    data = np.digitize(correlated(rng, 3, 0.7), [-0.8, 0, 0.8])
    kde = jaxkde.fit(data, Integers(0, 3), warp="joint")
    axes, gaussians = jax.device_get(
        (kde._state.model.mixture.axes, kde._state.model.mixture.gaussians)
    )
    cells = np.array([[0, 0, 0], [3, 3, 3], [1, 2, 1], [0, 2, 3]])
    sides = (cells.T[..., None] + np.array([0, 1])).astype(precision) / 4
    z = np.asarray(
        jax.vmap(transforms.of_axis)(axes, transforms.Place(transforms.Unit(sides, 1 - sides)))[0],
        float,
    )
    expected = 0
    for transform, k in zip(*np.nonzero(gaussians.weights), strict=True):
        root = np.linalg.inv(gaussians.whiteners[..., transform, k].astype(float))
        own = stats.multivariate_normal(gaussians.means[:, transform, k], root @ root.T, seed=0)
        lower, upper = z[:, transform].T
        expected += gaussians.weights[transform, k] * own.cdf(upper, lower_limit=lower)
    np.testing.assert_allclose(kde.pdf(cells), expected, 0.02, 1e-5)


@slow
def test_independent_whole_numbers_among_many_axes(rng):
    data, supports = rng.normal(size=(ROWS, 23)), [OPEN] * 23
    data[:, [11, 16]], supports[11], supports[16] = (
        rng.poisson(3, (ROWS, 2)),
        Integers(),
        Integers(),
    )
    covariance = np.asarray(jaxkde.fit(data, supports, warp="joint").cov())
    assert abs(covariance[11, 16] / 3) < 0.02


@slow
def test_a_rare_label_among_many_rows(rng):
    rows = 400_000
    labels = np.where(rng.permutation(rows) < 42, 3, rng.integers(3, size=rows))
    data = np.c_[rng.normal(np.array([0, 1, 2, -4.2])[labels]), labels]
    kde = jaxkde.fit(data, [OPEN, Categories(range(4))], warp="joint")
    np.testing.assert_allclose(rows * kde.marginal(1).pdf(np.arange(4)), np.bincount(labels), 0.02)
    # The mean of 42 rows has a standard error of 0.15.
    assert kde.condition({1: 3}).mean()[0] == pytest.approx(-4.2, abs=0.45)
    # Among the rows that the mixture saw, 0.003 lie below this.
    assert kde.marginal(0).cdf(-3.0) == pytest.approx(np.mean(data[:, 0] < -3), abs=1e-3)


@slow
def test_many_labels_are_gathered_and_not_multiplied():
    def fit(data):
        return jaxkde.fit(data, [OPEN, Categories(range(2000))], warp="joint")

    text = jax.jit(fit).lower(jax.ShapeDtypeStruct((4100, 2), "f")).as_text()
    # Their number is padded.
    assert "x2048x" in text and "4100x1x2048" not in text and "<4100x2048x" not in text


@slow
def test_a_hundred_labels_keep_their_probabilities_in_every_answer(rng):
    labels = rng.choice(100, ROWS, p=rng.dirichlet(np.full(100, 3)))
    data = np.c_[labels, rng.normal(labels % 7)]
    kde = jaxkde.fit(data, [Categories(range(100)), OPEN], warp="joint")
    shares, line = (np.bincount(labels, minlength=100) + 0.5) / (ROWS + 50), kde.marginal(0)
    np.testing.assert_allclose(line.pdf(np.arange(100)), shares, 1e-3)
    np.testing.assert_allclose(line.cdf(np.arange(100)), shares.cumsum(), atol=1e-4)
    draws = np.asarray(kde.sample(jax.random.key(0), 16384))
    np.testing.assert_allclose(np.bincount(draws[:, 0].astype(int)) / 16384, shares, atol=0.005)
    assert np.std(draws[:, 1] - draws[:, 0] % 7) < 1.4
