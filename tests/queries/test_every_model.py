"""Every query of every model agrees with the integrals of that model's own `pdf`.

The toy among them writes five methods, so it shows that those are enough.
"""

import jax
import numpy as np
import pytest
from scipy import optimize, special, stats

from tests.fits import EVERY_MODEL, axis_nodes, fitted, quadrature, rows

DRAWS = 16384
# These count quasi-random points, for which the manual promises 2e-3.
COUNTED = "toy", "mixture", "kernels behind a mixture", "triangular"
# These place their kernels anew, but for the last axis given the first.
PLACED_ANEW = COUNTED[2:]

pytestmark = pytest.mark.parametrize("name", EVERY_MODEL)


def draws_of(kde):
    return np.asarray(kde.sample(jax.random.key(0), DRAWS))


def test_the_density_has_unit_mass_and_its_grid_has_its_values(name):
    kde = fitted(name)
    assert quadrature(kde)[1].sum() == pytest.approx(1, abs=1e-3)
    (x, y), values = kde.grid(128)
    assert (x[0], y[0], y[-1]) == (0, -1, 1)
    if kde.warp:
        assert 1 - kde.cdf(np.array([[x[-1], 1]] * 2))[0] == pytest.approx(1e-4, rel=0.7)
    points = np.stack(np.meshgrid(x, y, indexing="ij"), axis=-1)
    np.testing.assert_allclose(values, kde.pdf(points), rtol=2e-3, atol=1e-6)


def test_probabilities(name):
    kde, corners = fitted(name), np.array([[1.5, 0.2], [3, 0.2]])
    error = 2e-3 if name in COUNTED else 2e-4
    expected = [quadrature(kde, corner)[1].sum() for corner in corners]
    np.testing.assert_allclose(kde.cdf(corners), expected, atol=error)
    np.testing.assert_allclose(
        kde.integrate_box([1.5, -1], [3, 0.2]), np.diff(expected), atol=error
    )


def test_draws_moments_levels_and_entropy(name):
    kde = fitted(name)
    (points, masses), draws = quadrature(kde), draws_of(kde)
    share = quadrature(kde, (1.5, 0.2))[1].sum()
    assert (draws < [1.5, 0.2]).all(axis=1).mean() == pytest.approx(share, abs=0.012)
    assert (kde.pdf(draws) > kde.density_level(0.8)).mean() == pytest.approx(0.8, abs=0.015)
    expected = -special.xlogy(masses, np.maximum(kde.pdf(points), 1e-30)).sum()
    assert kde.entropy() == pytest.approx(expected, abs=0.01)
    if kde.warp:
        # On an open side, moments count no value further beyond the rows than their range.
        x = (kde.fitted_rows()[0] if name == "triangular" else rows())[:, 0]
        points = np.minimum(points, x.max() + np.ptp(x))
    np.testing.assert_allclose(kde.mean(), masses @ points, atol=2e-3)
    np.testing.assert_allclose(kde.cov(), np.cov(points.T, aweights=masses, bias=True), atol=5e-3)


@pytest.mark.parametrize("axis", [0, 1])
def test_marginals_and_conditionals(name, axis):
    kde, value = fitted(name), (0.3, 2.0)[axis]
    t, dt = axis_nodes(kde, axis)
    along = np.asarray(kde.pdf(np.insert(t[:, None], 1 - axis, value, axis=1)))
    exact = name not in PLACED_ANEW
    given = np.asarray(kde.condition({1 - axis: value}).pdf(t))
    assert dt @ np.abs(given - along / (dt @ along)) < (1e-3 if exact or axis == 1 else 0.25)
    margin, x = kde.marginal(1 - axis), value + 0 * t
    # A marginal that is placed anew is a second estimate, which may differ by its sampling error.
    allowed = 2e-3 * (dt @ along) if exact else 2 * margin.standard_error(x)[0]
    assert abs(margin.pdf(x)[0] - dt @ along) < allowed
    # A fit of format 2 fits its marginals by another model, and so only that limit holds for it.
    if name != "triangular":
        np.testing.assert_allclose(margin.pdf(x)[0], dt @ along, 0.15)


def test_the_answers_on_a_line(name):
    line = fitted(name).condition({0: 2.0})
    levels = np.linspace(0.02, 0.98, 128)
    x = np.asarray(line.quantile(levels))
    t, dt = axis_nodes(fitted(name), 1, x[40])
    assert dt @ line.pdf(t) == pytest.approx(levels[40], abs=1e-3)
    np.testing.assert_allclose([line.cdf(x), 1 - line.sf(x)], [levels] * 2, atol=2e-4)
    shortest, region = np.asarray(line.hdi(0.8)), np.asarray(line.hdr(0.8))
    masses, heights = (
        ask(np.resize([*shortest, *region.ravel()], 128)) for ask in (line.cdf, line.pdf)
    )
    assert masses[1] - masses[0] == pytest.approx(0.8, abs=1e-3)
    assert np.diff(masses[2 : 2 + region.size])[::2].sum() == pytest.approx(0.8, abs=2e-3)
    np.testing.assert_allclose(heights[0], heights[1], rtol=0.01)


def test_many_conditionals_are_each_one(name):
    kde, x = fitted(name), np.array([1.0, 2.0, 3.0])
    many, one, y = kde.given({0: x}), kde.condition({0: 2.0}), np.full(128, 0.3)
    found = many.logpdf(0.3)[1], many.cdf(0.3)[1], many.quantile(0.3)[1], many.mean()[1, 0]
    expected = one.logpdf(y)[0], one.cdf(y)[0], one.quantile(y)[0], one.mean()[0]
    np.testing.assert_allclose(found, expected, atol=2e-3)


def test_the_mode_is_the_highest_point(name):
    kde = fitted(name)
    points, _ = quadrature(kde)

    def depth(x):
        return -float(kde.logpdf(np.tile(x, (128, 1)))[0])

    best = optimize.minimize(depth, points[np.argmax(kde.pdf(points))], method="Nelder-Mead")
    np.testing.assert_allclose(kde.mode(), best.x, atol=2e-3)
    np.testing.assert_allclose(kde.modes()[0], best.x, atol=2e-3)


def test_the_uniform_maps(name):
    kde = fitted(name)
    draws = draws_of(kde)[:4096]
    uniforms = np.asarray(kde.to_uniform(draws))
    counts = np.histogram2d(*uniforms.T, 6, [[0, 1]] * 2)[0]
    assert stats.chisquare(counts.ravel()).pvalue > 1e-3
    assert np.quantile(np.abs(kde.from_uniform(uniforms) - draws), 0.99) < 1e-4
    ends = kde.from_uniform(np.tile([0, 1], (4096, 1)))[0]
    np.testing.assert_array_equal(ends, [0, 1])
    # The map is triangular, so its Jacobian is the product of two slopes.
    jacobians = jax.jit(jax.vmap(jax.jacfwd(kde.to_uniform)))(draws[:5])
    np.testing.assert_allclose(np.linalg.det(jacobians), kde.pdf(draws)[:5], rtol=3e-3)


def test_an_interval_holds_the_density_and_only_a_fit_has_an_error(name):
    kde, x = fitted(name), rows()[:128]
    (low, high), density, error = kde.confidence_interval(x), kde.pdf(x), kde.standard_error(x)
    assert (low <= density).all() and (density <= high).all()
    sure = error < density
    widths = (high - low)[sure], 2 * 1.96 * error[sure]
    if name in ("kernels", "table"):
        # They allow for the bias too. On two axes that takes 1.35 times the error.
        assert 1.2 < np.median(np.divide(*widths)) < 1.6
    else:
        np.testing.assert_allclose(*widths, rtol=1e-3, atol=1e-6)
    assert (error == 0).all() if name == "toy" else 0.02 < np.median(error / density) < 0.4
