"""Joint fits against known densities, real data and hard data."""

import numpy as np
import pytest
from scipy import stats

import jaxkde
from benchmarks import densities, posteriors
from benchmarks.gaussian_mixture import mixture_logpdf

slow = pytest.mark.slow
# The cases on three axes share their compiled code.
SHAPE = 2000, 3
NORMAL = stats.multivariate_normal(cov=0.5 + 0.5 * np.eye(3))


def normal(rng):
    return NORMAL.rvs(SHAPE[0], random_state=rng)


def loss(kde, rng):
    """In nats a row, on new rows."""
    new = [normal(rng) for _ in range(10)]
    return np.mean([NORMAL.logpdf(x) - kde.logpdf(x) for x in new])


@pytest.mark.parametrize(
    ("spoil", "most"),
    [
        pytest.param(lambda x, rng: rng.permutation(x[:400].repeat(5, 0)), 0.05, id="copies"),
        pytest.param(lambda x, _: x[np.argsort(x[:, 0])], 0.02, id="sorted"),
        pytest.param(lambda x, _: np.vstack([x[2:], x[:2] + 1e6 * np.eye(2, 3)]), 0.02, id="far"),
        pytest.param(lambda x, _: np.round(2 * x) / 2, 0.02, id="rounded", marks=slow),
    ],
)
def test_spoilt_normal_rows(rng, spoil, most):
    assert loss(jaxkde.fit(spoil(normal(rng), rng), warp="joint"), rng) < most


@pytest.mark.parametrize(
    ("truth", "bounds", "most"),
    [(stats.cauchy, None, 0.025), (stats.expon, (0, None), 0.015)],
    ids=["Cauchy", "exponential"],
)
def test_tails_and_edges(rng, truth, bounds, most):
    kde = jaxkde.fit(truth.rvs(size=SHAPE, random_state=rng), bounds, warp="joint")
    new = truth.rvs(size=(10, *SHAPE), random_state=rng)
    assert np.mean([truth.logpdf(x).sum(axis=1) - kde.logpdf(x) for x in new]) < most


def test_weights_make_another_density(rng):
    data = 1.3 * rng.normal(size=SHAPE)
    weights = NORMAL.pdf(data) / stats.norm(0, 1.3).pdf(data).prod(axis=1)
    assert loss(jaxkde.fit(data, weights=weights, warp="joint"), rng) < 0.02


def test_absent_rows_change_nothing_and_the_same_data_give_the_same_fit(rng):
    data, weights = normal(rng), np.arange(SHAPE[0]) < 1900
    one, again = (jaxkde.fit(data[:1900], warp="joint").logpdf(data) for _ in range(2))
    padded = jaxkde.fit(np.where(weights[:, None], data, np.nan), weights=weights, warp="joint")
    np.testing.assert_array_equal(one, again)
    np.testing.assert_allclose(padded.logpdf(data), one, atol=1e-3)


@pytest.mark.parametrize(
    ("name", "allowed"),
    [
        ("ridge", 0.02),
        *(
            pytest.param(*case, marks=slow)
            for case in [
                ("garch", 0),
                ("faint_lines", 0),
                ("regression", 0.03),
                ("eight_groups", 0),
                ("penguins", 0.1),
                ("old_faithful", 0.113),
            ]
        ),
    ],
)
def test_real_data(name, allowed):
    """A chain differs between releases of NumPyro, so the limit is a peer's score on the same one.

    The ridge and the regression are nearly normal, which is the peer's own model. The order of the
    rows sets the folds, and so moves a score: over such orders old_faithful is 0.064 behind, with a
    standard deviation of 0.016, and its limit is three of those lower.
    """
    data, new, bounds = posteriors.load_open(name)
    kde = jaxkde.fit(data, bounds, warp="joint")
    assert kde.logpdf(new).mean() > mixture_logpdf(data, bounds, new).mean() - allowed
    if len(data) > 1000:
        ends = np.array([kde.marginal(k).quantile([0.05, 0.95]) for k in range(len(bounds))])
        held = ((ends[:, 0] < data) & (data < ends[:, 1])).mean(axis=0)
        np.testing.assert_allclose(held, 0.9, atol=0.02)


@slow
@pytest.mark.parametrize("tuning", [{"adjust": 2.5}, {"effective_size": 30}], ids=str)
def test_tuning_smooths_the_dependence(rng, tuning):
    angle = rng.uniform(0, 2 * np.pi, SHAPE[0])
    ring = np.column_stack([np.cos(angle), np.sin(angle), 0 * angle]) + rng.normal(0, 0.1, SHAPE)
    sharp, smooth = (jaxkde.fit(ring, warp="joint", **x).logpdf(ring).mean() for x in ({}, tuning))
    assert smooth < sharp - 0.1


@slow
def test_a_point_mass_keeps_its_fraction(rng):
    data = np.maximum(normal(rng), [0, -np.inf, -np.inf])
    kde = jaxkde.fit(data, [(0, None), (None, None), (None, None)], warp="joint")
    corners = np.array([[0.02, np.inf, np.inf], [0.02, 0, np.inf], [1, 0.5, 0.5]])
    counted = (data[:, None] <= corners).all(axis=-1).mean(axis=0)
    np.testing.assert_allclose(kde.cdf(corners), counted, atol=0.02)
    assert kde.point_masses[1][0, 0] == pytest.approx(np.mean(data[:, 0] == 0), abs=0.01)


@slow
def test_intervals_cover_the_truth(rng):
    covered = []
    for name in ("two clusters", "correlated, inside", "edge by flat"):
        truth = densities.TWO_DIMENSIONS[name]
        for _ in range(10):
            kde, x = jaxkde.fit(truth.draw(rng, 500), (0, 1), warp="joint"), truth.draw(rng, 99)
            low, high = np.asarray(kde.confidence_interval(x))
            covered.append((low < truth.pdf(x)) & (truth.pdf(x) < high))
    assert 0.88 < np.mean(covered) < 0.995


@slow
@pytest.mark.filterwarnings("ignore:.*too few rows")
@pytest.mark.parametrize("dimension", [2, 12])
def test_ten_rows_get_a_warning_and_a_sound_fit(rng, dimension):
    with pytest.warns(jaxkde.KDEWarning, match='too few rows for warp="joint"'):
        kde = jaxkde.fit(rng.normal(size=(10, dimension)), warp="joint")
    new = rng.normal(size=(2000, dimension))
    assert kde.logpdf(new).mean() > (stats.norm.logpdf(new).mean() - 0.5) * dimension


@slow
@pytest.mark.parametrize("shear", [0, 20])
def test_kernels_resolve_what_the_mixture_cannot(rng, shear):
    centres, width = rng.uniform(0.05, 0.95, (300, 2)), 0.008
    data, new = (rng.normal(rng.choice(centres, n), width) for n in (50_000, 2000))
    truth = stats.norm.pdf(new[:, None], centres, width).prod(axis=-1).mean(axis=-1)
    data, new = (x @ [[1, shear], [0, 1]] for x in (data, new))
    kde = jaxkde.fit(data, warp="joint")
    assert kde.bandwidth.max() < 0.01 and np.mean(np.log(truth) - kde.logpdf(new)) < 0.2


@slow
def test_many_rows_without_such_detail_leave_the_kernels_flat(rng):
    truth = densities.TWO_DIMENSIONS["two clusters"]
    data, new = truth.draw(rng, 50_000), truth.draw(rng, 20_000)
    kde = jaxkde.fit(data, (0, 1), warp="joint")
    assert kde.bandwidth.min() == 100 and np.mean(np.log(truth.pdf(new)) - kde.logpdf(new)) < 0.006
