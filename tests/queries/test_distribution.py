"""Every method describes the same density as `pdf`."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import jaxkde
from tests.formulas import gauss

BOUNDS = np.array([(1, 5), (-2, 0)])


@pytest.fixture(params=["bayes", pytest.param(0.03, marks=pytest.mark.slow)])
def plane(request, x64, rng):
    unit = rng.beta(1, 2, (50, 2)) @ [[0.7, 0.3], [0.3, 0.7]]
    data = BOUNDS[:, 0] + unit * np.diff(BOUNDS).T
    data[0, 0] = 1
    return jaxkde.fit(data, BOUNDS, bandwidth=request.param, weights=rng.exponential(size=50))


def masses(kde, lower, upper):
    """Quadrature points over a box, and the probability that each stands for."""
    (x, dx), (y, dy) = (gauss(96, a, b) for a, b in zip(lower, upper, strict=True))
    points = np.stack(np.meshgrid(x, y, indexing="ij"), axis=-1)
    return points, np.asarray(kde.pdf(points)) * np.outer(dx, dy)


def test_probabilities(plane):
    lower, upper = [1.5, -1.7], [3.2, -0.4]
    box, corner = (masses(plane, low, upper)[1].sum() for low in (lower, BOUNDS[:, 0]))
    np.testing.assert_allclose(plane.cdf(upper), corner, atol=1e-8)
    boxes = plane.integrate_box([lower, [-np.inf, -9], upper], upper)
    np.testing.assert_allclose(boxes, [box, corner, 0], atol=1e-8)
    assert plane.integrate_box(-np.inf, np.inf) == 1


def test_moments(plane):
    points, mass = (x.reshape(96 * 96, -1) for x in masses(plane, *BOUNDS.T))
    np.testing.assert_allclose(plane.mean(), (points * mass).sum(axis=0), atol=1e-8)
    np.testing.assert_allclose(
        plane.cov(), np.cov(points.T, aweights=mass[:, 0], ddof=0), atol=1e-8
    )


def test_marginals_and_conditionals(plane):
    y, dy = gauss(96, *BOUNDS[1])
    along = np.asarray(plane.pdf(np.column_stack([np.full(96, 2.2), y])))
    np.testing.assert_allclose(plane.marginal(0).pdf(2.2), along @ dy, rtol=1e-8)
    np.testing.assert_allclose(plane.condition({0: 2.2}).pdf(y), along / (along @ dy), rtol=1e-8)
    np.testing.assert_allclose(plane.marginal([-1, 0]).pdf([-1, 2]), plane.pdf([2, -1]), rtol=1e-12)


def test_density_level_and_joint_draws(plane):
    points, mass = masses(plane, *BOUNDS.T)
    heights = np.asarray(plane.pdf(points))
    for share, level in zip([0.5, 0.9], plane.density_level([0.5, 0.9]), strict=True):
        assert abs(mass[heights > level].sum() - share) < 0.01
    draws = plane.sample(jax.random.key(0), (100, 200))
    assert draws.shape == (100, 200, 2)
    np.testing.assert_allclose(np.cov(draws.reshape(-1, 2).T), plane.cov(), rtol=0.05)


# The widest of these kernels are far too wide for their rows, and the fit rightly says so.
@pytest.mark.filterwarnings("ignore:The fit misses the rows")
@given(seed=st.integers(0, 1000), log_h=st.floats(-5, 1), shape=st.floats(0.3, 5))
def test_cdf_rises_and_quantile_inverts_it(precision, seed, log_h, shape):
    data = np.random.default_rng(seed).beta(shape, 1, 20)
    kde = jaxkde.fit(data, (0, 1), bandwidth=10**log_h)
    values = np.asarray(kde.cdf(np.linspace(-0.01, 1.01, 2048)))
    assert (np.diff(values) >= 0).all() and values[0] == 0 and values[-1] == 1
    q = np.array([0, 0.01, 0.37, 0.99, 1])
    tolerance = 2e-4 if precision == "float32" else 1e-10
    np.testing.assert_allclose(kde.cdf(kde.quantile(q)), q, atol=tolerance)


@pytest.mark.parametrize("bandwidth", [1e-5, 0.02, 3.0])
@pytest.mark.parametrize("shapes", [(2, 4), (0.2, 0.4)])
def test_draws_follow_the_cdf(rng, bandwidth, shapes):
    data = 1e-9 + 0.999 * rng.beta(*shapes, 40)
    kde = jaxkde.fit(data, (0, 1), bandwidth=bandwidth, weights=rng.exponential(size=40))
    draws = np.asarray(kde.sample(jax.random.key(1), 100_000))
    assert draws.min() >= 0 and draws.max() <= 1 and len(np.unique(draws)) > 80_000
    assert stats.kstest(draws, lambda x: np.asarray(kde.cdf(x))).pvalue > 0.005


def test_standard_error_is_the_spread_over_samples(rng):
    x, weights = np.array([0, 0.02, 0.3, 0.6, 1]), rng.uniform(0.2, 2, 400)

    def estimate(data):
        kde = jaxkde.fit(data, (0, 1), bandwidth=0.02, weights=weights, on_bound="keep")
        return kde.pdf(x), kde.standard_error(x), kde.confidence_interval(x)

    samples = np.where(
        rng.random((600, 400)) < 0.5, rng.random((600, 400)), rng.beta(1, 3, (600, 400))
    )
    density, error, (low, high) = jax.jit(jax.vmap(estimate))(samples)
    np.testing.assert_allclose(error.mean(axis=0), density.std(axis=0), rtol=0.15)
    covered = ((low <= density.mean(axis=0)) & (density.mean(axis=0) <= high)).mean(axis=0)
    assert low.min() >= 0 and ((covered > 0.88) & (covered < 0.98)).all()


@pytest.mark.slow
def test_every_method_under_jit_and_vmap(rng):
    def everything(data):
        kde = jaxkde.fit(data, (0, 1), bandwidth=0.05)
        given = kde.condition({1: data[0, 1]})
        draws = given.sample(jax.random.key(0), 2)
        return given.quantile(0.3), draws, kde.marginal(1).cov(), given.density_level(0.5)

    samples = rng.beta(2, 4, (2, 64, 2))
    batched = jax.jit(jax.vmap(everything))(samples)
    for together, alone in zip(batched, everything(samples[1]), strict=True):
        np.testing.assert_allclose(together[1], alone, rtol=1e-3)


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda kde: kde.quantile(0.5), "one dimension"),
        (lambda kde: kde.marginal(0).quantile(1.5), "q must be from 0 to 1"),
        (lambda kde: kde.condition({0: 1.5}), "outside the bounds"),
        (lambda kde: kde.condition({0: 0.5, 1: 0.5}), "at least one axis"),
        (lambda kde: kde.condition({0: [0.1, 0.2]}), "one value per axis"),
        (lambda kde: kde.marginal([0, 0]), "each once"),
        (lambda kde: kde.marginal(2), "axes are 0 to 1"),
        (lambda kde: kde.integrate_box([0.5, 0], [0.4, 1]), "lower must be at most upper"),
        (lambda kde: kde.density_level(90), "mass must be from 0 to 1"),
        (lambda kde: kde.confidence_interval([0.5, 0.5], 95), "level must be between"),
        (lambda kde: kde.grid(1), "at least 2"),
        (lambda kde: kde.sample(jax.random.key(0), -1), "not negative"),
    ],
)
def test_bad_questions(ask, message):
    with pytest.raises(ValueError, match=message):
        ask(jaxkde.fit([[0.2, 0.3], [0.5, 0.9]], (0, 1), bandwidth=0.1))


def test_padding_changes_no_draw(rng):
    kde, key = jaxkde.fit(rng.beta(2, 4, 40), (0, 1), bandwidth=0.02), jax.random.key(0)
    unpadded = jax.jit(lambda kde: kde.sample(key, (7, 3)))(kde)
    np.testing.assert_allclose(kde.sample(key, (7, 3)), unpadded, atol=1e-5)
    assert kde.sample(key, 0).shape == (0,) and kde.sample(key).shape == ()


def test_fitted_rows_precise_bounds_and_chosen_grids():
    seconds, bounds = 1.7e9 + np.array([60.25, 300.5, 480.75]), (1.7e9, 1.7e9 + 600)
    kde = jaxkde.fit(seconds, bounds, bandwidth=0.1, weights=[1, 1, 2])
    rows, weights = kde.fitted_rows()
    np.testing.assert_allclose(rows[:, 0], seconds, atol=1e-3, rtol=0)
    assert weights.tolist() == [0.25, 0.25, 0.5] and tuple(kde.precise_bounds()[0]) == bounds
    near = jaxkde.fit(seconds - 1.7e9, (0, 600), bandwidth=0.1)
    (x,), values = near.grid_at([[0.1, 0.75]])
    np.testing.assert_allclose([x, values], [[60, 450], near.pdf([60, 450])], rtol=1e-5)
    with pytest.raises(ValueError, match="from 0 to 1"):
        near.grid_at([[0.1, 60]])
