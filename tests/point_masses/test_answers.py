"""Every query of every model is that of the mixed distribution."""

import pickle
from functools import cache

import jax
import numpy as np
import pytest
from scipy import special, stats

import jaxkde
from tests import formulas

slow = pytest.mark.slow
ROWS, DRAWS, KEY = 2000, 65536, jax.random.key(0)
# A code that float32 does not hold, and that is no simple part of its box.
CODE = 0.37
BOUNDS = [(0, 12), (-1, 1)]
OPTIONS = {
    "kernels": {},
    "mixture": {"warp": "joint"},
    "table": {"method": "fast"},
    "margins": {"warp": "margins"},
    "table behind margins": {"warp": "margins", "method": "fast"},
    "declared": {"bandwidth": 0.01, "point_masses": {0: [0], 1: [CODE, 1]}},
}


def models(*quick):
    """Each query compiles anew for each model, so the laws and a few of these stand for all."""
    cases = [pytest.param(name, marks=() if name in quick else slow) for name in OPTIONS]
    return pytest.mark.parametrize("name", cases)


every_model = models("kernels", "mixture")


def rows(count=ROWS, seed=0):
    """Zeros that go with low values of a second column, which has a code and a ceiling."""
    rng = np.random.default_rng(seed)
    y = np.minimum(rng.beta(3, 3, count) * 2.2 - 1, 0.8)
    x = np.where(rng.random(count) < special.expit(-0.1 - 2 * y), 0, rng.gamma(3, 0.6 + 0.2 * y))
    y = np.where(y == 0.8, 1, y)
    return np.column_stack([x, np.where(rng.random(count) < 0.1, CODE, y)])


@cache
def fitted(name):
    return jaxkde.fit(rows(), BOUNDS, **OPTIONS[name])


def nodes(axis, upper=np.inf):
    """Return points and weights for length plus counting measure along an axis, up to a value."""
    atoms = np.array([[0.0], [CODE, 1]][axis])
    x, lengths = formulas.gauss(128 - len(atoms), BOUNDS[axis][0], min(BOUNDS[axis][1], upper))
    return np.append(x, atoms), np.append(lengths, atoms <= upper)


def quadrature(kde, upper=(np.inf, np.inf)):
    (x, dx), (y, dy) = (nodes(axis, end) for axis, end in enumerate(upper))
    points = np.stack(np.meshgrid(x, y, indexing="ij"), axis=-1).reshape(-1, 2)
    return points, np.asarray(kde.pdf(points)) * np.outer(dx, dy).ravel()


@every_model
def test_the_values_their_probabilities_and_the_draws(name):
    kde, data = fitted(name), rows().astype(np.float32)
    (values, probabilities), draws = (
        np.asarray(kde.point_masses),
        np.asarray(kde.sample(KEY, DRAWS)),
    )
    assert values.shape == (2, 8) and (probabilities > 0).sum(axis=1).tolist() == [1, 2]
    for axis, slot, value in [(0, 0, 0), (1, 0, np.float32(CODE)), (1, 1, 1)]:
        assert values[axis, slot] == value
        found = probabilities[axis, slot], np.mean(draws[:, axis] == value)
        np.testing.assert_allclose(found, np.mean(data[:, axis] == value), atol=0.01)
    assert kde.to_table(draws)[1].tolist().count(np.float32(CODE)) > 0.08 * DRAWS


@models("kernels")
def test_the_density_sums_to_the_cdf_the_moments_and_the_entropy(name):
    kde, corners = fitted(name), np.array([[0, 1], [0, CODE], [2, CODE], [2, 0.2]])
    points, masses = quadrature(kde)
    assert masses.sum() == pytest.approx(1, abs=3e-3)
    below = [quadrature(kde, corner)[1].sum() for corner in corners]
    np.testing.assert_allclose(kde.cdf(corners), below, atol=4e-3)
    # A box includes both of its ends.
    both = kde.integrate_box(np.tile([0, CODE], (4, 1)), [0, CODE])
    np.testing.assert_allclose(both, kde.pdf(np.tile([0, CODE], (4, 1))), atol=4e-3)
    np.testing.assert_allclose(kde.mean(), masses @ points, atol=5e-3)
    np.testing.assert_allclose(kde.cov(), np.cov(points.T, aweights=masses, bias=True), atol=0.015)
    assert kde.entropy() == pytest.approx(-special.xlogy(masses, kde.pdf(points)).sum(), abs=0.015)


@models("kernels")
def test_the_grid_and_the_levels_are_of_the_continuous_part(name):
    kde = fitted(name)
    (points, masses), ((x, y), values) = quadrature(kde), kde.grid(128)
    smooth = (points[:, 0] > 0) & ~np.isin(points[:, 1], [CODE, 1])
    assert np.trapezoid(np.trapezoid(values, y), x) == pytest.approx(masses[smooth].sum(), abs=3e-3)
    level, too_low = kde.density_level([0.9, 0.3])
    assert masses[~smooth | (kde.pdf(points) > level)].sum() == pytest.approx(0.9, abs=0.01)
    assert too_low == np.inf


@every_model
@pytest.mark.parametrize(("axis", "value"), [(1, CODE), (1, -0.4), (0, 0.0)])
def test_marginals_and_conditionals(name, axis, value):
    kde, (t, weights) = fitted(name), nodes(1 - axis)
    along = np.asarray(kde.pdf(np.insert(t[:, None], axis, value, axis=1)))
    np.testing.assert_allclose(kde.marginal(axis).pdf(value + 0 * t)[0], weights @ along, 0.01)
    assert weights @ np.abs(kde.condition({axis: value}).pdf(t) - along / (weights @ along)) < 0.02


@every_model
def test_the_answers_on_a_line(name):
    line, levels = fitted(name).marginal(1), np.linspace(0.004, 0.996, 128)
    (values,), (probabilities,) = np.asarray(line.point_masses)
    x = np.asarray(line.quantile(levels))
    jumps = (x[:, None] == values) @ probabilities
    assert (
        np.mean(x == np.float32(CODE)) == pytest.approx(probabilities[0], abs=0.01) and x[-1] == 1
    )
    cdf, sf = np.asarray(line.cdf(x)), np.asarray(line.sf(x))
    assert (cdf > levels - 3e-4).all() and (cdf - jumps < levels + 3e-4).all()
    np.testing.assert_allclose(sf, 1 - cdf, atol=3e-4)
    beside = line.pdf(np.resize([np.nextafter(values[0], 1), CODE + 1e-3, CODE], 128))[:3]
    np.testing.assert_allclose(beside[::2], [beside[1], probabilities[0]], 0.05)


@models()
def test_point_masses_come_first_in_a_region(name):
    line, code = fitted(name).marginal(1), np.float32(CODE)
    np.testing.assert_array_equal(line.hdr(0.05), [[code, code]])
    np.testing.assert_array_equal(line.hdi(0.05), [code, code])
    pieces = np.asarray(line.hdr(0.3))
    assert pieces[1:].tolist() == [[code, code], [1, 1]]
    held = line.integrate_box(*np.resize(pieces, (16, 2)).T)[:3].sum()
    assert held == pytest.approx(0.3, abs=3e-3)
    starts = np.linspace(0, 0.6, 64)
    shortest = np.diff(line.quantile(np.append(starts, starts + 0.4)).reshape(2, -1), axis=0).min()
    low, high = np.asarray(line.hdi(0.4))
    assert high - low < shortest + 1e-4 and line.integrate_box(np.full(16, low), high)[0] > 0.3999


@models()
def test_given_has_the_probability_of_a_zero(name):
    y = np.array([-0.5, 0, 0.5])
    many, truth = fitted(name).given({1: y}), special.expit(-0.1 - 2 * y)
    # Some 280 rows lie within 0.12 of the outer values, so this is three standard errors there.
    np.testing.assert_allclose(many.pdf(0.0), truth, atol=0.08)
    np.testing.assert_allclose(many.cdf(0.0), many.pdf(0.0), atol=3e-3)
    np.testing.assert_array_equal(many.quantile(0.4) == 0, truth > 0.4)
    np.testing.assert_allclose((many.sample(KEY, 4096) == 0).mean(axis=1), many.pdf(0.0), atol=0.03)


@slow
@every_model
def test_the_uniform_maps(name):
    kde = fitted(name)
    x = np.asarray(kde.from_uniform(np.random.default_rng(0).random((4096, 2))))
    on_both = np.mean((x == np.float32([0, CODE])).all(axis=1))
    assert on_both == pytest.approx(float(kde.pdf(np.tile([0, CODE], (4, 1)))[0]), abs=0.012)
    back = np.asarray(kde.from_uniform(kde.to_uniform(x)))
    assert np.quantile(np.abs(back - x), 0.99) < 1e-3 and np.array_equal(back == 0, x == 0)


@slow
@every_model
def test_a_mode_is_put_on_a_point_mass_only_if_that_outweighs_the_rest(name):
    kde = fitted(name)
    assert 0.7 < kde.mode()[0] < 2 and 0.7 < kde.modes()[0, 0] < 2
    dry, wet = (kde.condition({1: y}) for y in (-0.5, 0.5))
    assert dry.mode() == 0 and wet.mode() > 0.5 and dry.modes()[0] > 0.5


@slow
@every_model
def test_errors_and_rows_that_are_left_out(name):
    kde, new = fitted(name), rows(seed=1)
    p, error = (
        float(ask(np.zeros(128))[0])
        for ask in (kde.marginal(0).pdf, kde.marginal(0).standard_error)
    )
    assert 0.7 < error / np.sqrt(p * (1 - p) / ROWS) < 2.2
    assert kde.loo_logpdf().mean() == pytest.approx(float(kde.logpdf(new).mean()), abs=0.1)
    np.testing.assert_array_equal(kde.fitted_rows()[0] == [0, 1], rows() == [0, 1])


@every_model
def test_files_and_pickles(name, tmp_path):
    kde, x = fitted(name), rows()[:128]
    jaxkde.save(tmp_path / "kde.npz", kde)
    for twin in (jaxkde.load(tmp_path / "kde.npz"), pickle.loads(pickle.dumps(kde))):
        jax.tree.map(np.testing.assert_array_equal, twin, kde)
    given = kde.condition({1: CODE})
    np.testing.assert_array_equal(
        pickle.loads(pickle.dumps(given)).pdf(x[:, 0]), given.pdf(x[:, 0])
    )


@slow
@every_model
def test_a_compact_fit_keeps_them_or_says_why_not(name):
    kde = fitted(name)
    small, (_, masses) = kde.compact(), quadrature(kde)
    np.testing.assert_allclose(small.point_masses, kde.point_masses, atol=5e-3)
    assert np.abs(quadrature(small)[1] - masses).sum() < 0.05
    with pytest.raises(ValueError, match="rows lie on the point mass at 1 of column 1"):
        kde.compact(min_rows=150)


@slow
@every_model
def test_a_refit_keeps_them(name):
    line = fitted(name).marginal(0, refit=True)
    assert line.pdf(0.0) == pytest.approx(np.mean(rows()[:, 0] == 0), abs=0.01)


@slow
def test_kernels_behind_a_mixture():
    kde = jaxkde.fit(rows(), BOUNDS, warp="joint", bandwidth=0.05)
    points, masses = quadrature(kde)
    zeros = masses[points[:, 0] == 0].sum(), np.mean(kde.sample(KEY, DRAWS)[:, 0] == 0)
    assert masses.sum() == pytest.approx(1, abs=0.01)
    np.testing.assert_allclose(
        [*zeros, kde.marginal(0).pdf(0.0)], np.mean(rows()[:, 0] == 0), atol=0.01
    )
    np.testing.assert_allclose(kde.mean(), masses @ points, atol=0.02)


WARPS = None, "margins", pytest.param("joint", marks=slow)


@pytest.mark.parametrize("warp", WARPS[:2])
@pytest.mark.parametrize("bounds", [(0, None), (0, 60), pytest.param(None, marks=slow)])
def test_zeros_on_one_axis(rng, warp, bounds):
    data = np.where(np.arange(ROWS) < 0.43 * ROWS, 0, rng.exponential(3, ROWS))
    kde, x = jaxkde.fit(data, bounds, warp=warp), np.zeros(128)
    below = 0 if bounds else kde.cdf(x - 1e-9)[0]
    found = kde.cdf(x)[0] - below, kde.pdf(x)[0], np.mean(kde.sample(KEY, DRAWS) == 0)
    np.testing.assert_allclose(found, 0.43, atol=0.006)
    assert (kde.quantile(x + 0.2) == 0).all()


@pytest.mark.parametrize("warp", WARPS)
def test_clamped_values_and_half_of_the_rows_on_one_point(rng, warp):
    z = rng.multivariate_normal([0, 0], [[1, 0.7], [0.7, 1]], ROWS)
    clamped = np.clip(0.5 + z / 2 / stats.norm.ppf(0.98), 0, 1)
    halved = np.where(rng.random((ROWS, 1)) < 0.5, [0.25, 0.625], special.expit(z))
    for data, points in [(clamped, [[0, 0], [1, 1]]), (halved, [[0.25, 0.625]])]:
        kde = jaxkde.fit(data, (0, 1), warp=warp)
        draws = np.asarray(kde.sample(KEY, DRAWS))
        for point in points:
            np.testing.assert_allclose(
                np.mean(draws == point, 0), np.mean(data == point, 0), atol=0.01
            )
            found = np.mean((draws == point).all(axis=1)), kde.pdf(np.tile(point, (4, 1)))[0]
            np.testing.assert_allclose(found, np.mean((data == point).all(axis=1)), atol=0.01)


@slow
@pytest.mark.parametrize("warp", WARPS)
def test_calm_hours_stay_with_the_north(rng, warp):
    wind = np.column_stack([3 * rng.weibull(2, ROWS), rng.normal(200, 70, ROWS) % 360])
    wind[:200] = 0, 360
    kde = jaxkde.fit(wind, [(0, None), jaxkde.Periodic(0, 360)], warp=warp)
    calm, north = np.asarray(kde.sample(KEY, DRAWS) == 0).T
    assert calm.mean() == pytest.approx(0.1, abs=0.01) and (calm == north).mean() > 0.99
    circle = kde.marginal(1)
    np.testing.assert_allclose(circle.pdf([0, 360, -720]), 0.1, atol=0.01)
    arcs = circle.integrate_box([0, 359.9, 360, 0.01], [0, 360, 360.1, 359.99])
    np.testing.assert_allclose([*arcs, circle.cdf(0.0)], [0.1, 0.1, 0.1, 0.9, 0.1], atol=0.01)
    assert circle.quantile(0.05) == 0 and circle.hdr(0.05).tolist() == [[0, 0]]


@slow
def test_beside_whole_numbers_and_labels(rng):
    count, kind = rng.poisson(3, ROWS), rng.integers(2, size=ROWS)
    x = np.where(rng.random(ROWS) < 0.2 + 0.5 * kind, 0, rng.gamma(2 + count))
    bounds = [(0, 40), jaxkde.Integers(0, 15), jaxkde.Categories([0, 1])]
    for warp in (None, "joint"):
        kde = jaxkde.fit(np.column_stack([x, count, kind]), bounds, warp=warp)
        cells = np.stack(np.meshgrid(0, np.arange(16), [0, 1], indexing="ij"), axis=-1)
        np.testing.assert_allclose(kde.pdf(cells).sum(axis=(0, 1)), [0.1, 0.35], atol=0.02)
