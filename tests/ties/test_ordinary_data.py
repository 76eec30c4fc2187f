"""Data as people have them, for both searching selectors and both engines."""

from functools import partial

import jax
import numpy as np
import pytest
from scipy import stats

import jaxkde
from tests.formulas import distance, gauss


class Fitter:
    """Fits samples of the size at which each engine is the automatic choice."""

    def __init__(self, bandwidth, method):
        self.options = {"bandwidth": bandwidth, "method": method, "warp": None}
        self.rows = 480 if method == "exact" else 3900

    def __call__(self, data, bounds=(0, 1), **options):
        return jaxkde.fit(data, bounds, **self.options, **options)

    def padded(self, data, bounds=(0, 1), **options):
        """With absent rows up to the usual size, to share its compiled code."""
        return self(
            np.resize(data, self.rows), bounds, weights=np.arange(self.rows) < len(data), **options
        )


@pytest.fixture(
    params=[
        "auto-exact",
        pytest.param("ucv-exact", marks=pytest.mark.slow),
        pytest.param("auto-fast", marks=pytest.mark.slow),
        "ucv-fast",
    ]
)
def fit(request):
    return Fitter(*request.param.split("-"))


@pytest.mark.parametrize("steps", [10, 20, 100])
@pytest.mark.parametrize("shapes", [(2, 4), (4, 1), (3, 3)])
def test_rounding_leaves_no_comb(fit, rng, steps, shapes):
    data = rng.beta(*shapes, fit.rows)
    assert distance(fit(np.round(data * steps) / steps), fit(data)) < 0.1


@pytest.mark.parametrize("decimals", [2, 4, 15])
def test_repeated_rows_count_once(fit, rng, decimals):
    data = rng.beta(2, 4, fit.rows // 3).round(decimals)
    assert distance(fit(np.tile(data, 3)), fit.padded(data)) < 0.02


def test_a_chain_with_uneven_repeats(fit, rng):
    data = rng.beta(2, 4, fit.rows)
    chain = np.repeat(data, rng.geometric(0.25, len(data)))[: fit.rows]
    assert 0.5 < np.median(fit(chain).bandwidth) / np.median(fit(data).bandwidth) < 8


@pytest.mark.parametrize("decimals", [0, 15])
def test_values_on_the_bounds_keep_their_mass(fit, rng, decimals):
    inner = (20 + 60 * rng.beta(3, 3, fit.rows)).round(decimals)
    few = fit.rows // 50
    kde = fit(
        np.concatenate([[0] * few, [100] * few, inner[2 * few :]]), (0, 100), point_masses=None
    )
    shares = np.array([kde.cdf(12.0), 1 - kde.cdf(88.0)]) * fit.rows / few
    assert ((shares > 0.6) & (shares < 1.5)).all()
    np.testing.assert_allclose(kde.pdf([0, 100]), kde.pdf([1e-4, 100 - 1e-4]), rtol=0.02)


@pytest.mark.filterwarnings("ignore:The fit misses")
@pytest.mark.parametrize("course", ["practical_work", "expression", "english"])
def test_the_marks_keep_their_zeros_when_those_are_smoothed(fit, course):
    marks, smooth = (
        jaxkde.datasets.marks(course),
        partial(fit if fit.rows < 590 else fit.padded, point_masses=None),
    )
    kde, (x, lengths) = smooth(marks, (0, 20)), gauss(1024, 0, 20)
    assert abs(lengths @ kde.pdf(x) - 1) < 1e-3
    assert 0.7 < kde.cdf(2.0) / np.mean(marks <= 2) < 1.1


@pytest.mark.filterwarnings("ignore:The fit misses")
def test_a_point_mass_between_the_bounds_steers_no_search(fit, rng):
    data = rng.beta(2, 4, fit.rows)
    kde = fit(np.where(np.arange(fit.rows) < 0.3 * fit.rows, 0.5, data))
    assert 0.3 < np.median(kde.bandwidth) / np.median(fit(data).bandwidth) < 4


@pytest.mark.parametrize("bounds", [(0, 1), None])
def test_an_outlier_leaves_the_bulk_resolved(fit, rng, bounds):
    bulk = rng.normal(0.2, 1e-3, fit.rows)
    with_outlier = fit(np.append(bulk, 0.95), bounds)
    assert distance(with_outlier, fit(bulk), 0.19, 0.21) < 0.02


@pytest.mark.parametrize("estimated", [False, True])
@pytest.mark.parametrize(("shift", "scale"), [(0, 1000), (-273.15, 1), (1.7e9, 600)])
def test_units_do_not_matter(fit, rng, estimated, shift, scale):
    data, x = rng.beta(2, 4, fit.rows), np.linspace(0.02, 0.8, 40)
    plain = fit(data, None if estimated else (0, 1))
    moved = fit(shift + scale * data, None if estimated else (shift, shift + scale))
    np.testing.assert_allclose(moved.pdf(shift + scale * x) * scale, plain.pdf(x), atol=4e-3)


def test_both_bounds_keep_the_same_digits(fit, rng):
    small, x = 1e-9 * rng.beta(2, 4, fit.rows), 1e-9 * np.linspace(0.05, 0.7, 40)
    np.testing.assert_allclose(fit(1 - small).pdf(1 - x), fit(small).pdf(x), rtol=5e-3)
    assert np.abs(fit(small).pdf(x) * 1e-9 - stats.beta(2, 4).pdf(x * 1e9)).mean() < 0.2


@pytest.mark.parametrize("bounds", [(0, 1), None])
def test_weights_that_should_not_matter(fit, rng, bounds):
    data, weights = rng.normal(0.3, 0.02, fit.rows), rng.uniform(1, 3, fit.rows)
    plain, distant = fit(data, bounds, weights=weights), rng.uniform(0.8, 1, 20)
    variants = [(data, weights * 1e6), (data, weights * 1e-300)]
    variants += [(np.append(data, distant), np.append(weights, [w] * 20)) for w in (0, 1e-12)]
    variants += [(np.append([np.nan, 7], data), np.append([0, 0], weights))]
    for rows, row_weights in variants:
        assert distance(fit(rows, bounds, weights=row_weights), plain, 0.15, 0.45) < 2e-3


@pytest.mark.parametrize("rows", [2, 3, 5])
def test_tiny_samples_give_a_sane_density(fit, rng, rows):
    x, lengths = gauss(1024)
    for _ in range(4):
        data = rng.beta(2, 4, rows)
        density = np.asarray(fit.padded(data).pdf(x))
        assert abs(lengths @ density - 1) < 1e-3
        assert density.max() < 10 / np.ptp(data)


@pytest.mark.slow
def test_one_rounded_axis_beside_a_continuous_one(fit, rng):
    data = rng.beta(3, 3, (fit.rows, 2))
    rounded = np.column_stack([data[:, 0].round(1), data[:, 1]])
    assert np.abs(fit(rounded).grid(64)[1] - fit(data).grid(64)[1]).mean() < 0.12


def test_duplicates_are_found_in_a_large_sample(rng):
    data = rng.beta(2, 4, 7000)
    weights = np.arange(21_000) < 7000
    repeated, once = (jaxkde.fit(np.tile(data, 3), (0, 1), weights=w) for w in (None, weights))
    assert distance(repeated, once) < 0.005


@pytest.mark.parametrize("states", [25, 50, 100, 300, 600])
def test_a_chain_that_seldom_moves_is_fitted_as_its_weighted_states(rng, states):
    values, stays = rng.beta(2, 4, states), rng.multinomial(21_000, rng.dirichlet(np.ones(states)))
    chain = jaxkde.fit(np.repeat(values, stays), (0, 1))
    weights = np.pad(stays, (0, 21_000 - states))
    # A spike at each state would be at a distance of 0.3 or more.
    assert distance(chain, jaxkde.fit(np.resize(values, 21_000), (0, 1), weights=weights)) < 0.1


def test_heaps_among_many_coarsely_rounded_rows_leave_no_comb(rng):
    """Like 21,000 ages in whole years, of which a tenth were given to the nearest five."""
    exact = rng.beta(2, 4, 21_000)
    recorded = np.where(rng.random(21_000) < 0.1, np.round(20 * exact) / 20, exact).round(2)
    assert distance(jaxkde.fit(recorded, (0, 1)), jaxkde.fit(exact, (0, 1))) < 0.1


def test_the_default_tunes_the_prior_where_the_papers_fails(rng):
    data, truth = rng.normal(0.4, 0.02, 480), stats.norm(0.4, 0.02).pdf
    tuned = jaxkde.fit(data, (0, 1))
    with pytest.warns(jaxkde.KDEWarning, match="The kernels are too wide"):
        fixed = jaxkde.fit(data, (0, 1), bandwidth="bayes")
    assert jaxkde.metrics.ise(tuned, truth) < jaxkde.metrics.ise(fixed, truth) / 20
    assert tuned.converged and "converged=True" in repr(tuned) and "beta=" in repr(tuned)
    again = jaxkde.fit(data, (0, 1), bandwidth=tuned.prior)
    np.testing.assert_allclose(again.bandwidth, tuned.bandwidth, rtol=1e-5)


@pytest.mark.parametrize("rows", [480, 3900])
@pytest.mark.parametrize("shapes", [(0.3, 0.3), (3, 0.3)])
def test_the_default_stays_smooth_beside_an_infinite_edge(rng, rows, shapes):
    truth, x = stats.beta(*shapes), np.linspace(0.5, 0.95, 40)
    kde = jaxkde.fit(truth.rvs(rows, random_state=rng), (0, 1))
    assert np.abs(np.diff(kde.pdf(x))).sum() < 4 * np.ptp(truth.pdf(x)) + 2 * truth.pdf(0.5)


def test_nearby_sizes_share_their_compiled_code(rng, compilations):
    jaxkde.fit(rng.beta(2, 4, 300), (0, 1))
    compilations.clear()
    for rows in (257, 333, 512):
        jaxkde.fit(rng.beta(2, 4, rows), (0, 1))
    assert not compilations
    jax.jit(lambda x: x + 1)(0)
    assert compilations
