"""The mixture's closed forms, transforms and folds, against SciPy and finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal, special, stats

from jaxkde._data.ties.ties import Recorded
from jaxkde._models.maps import margin
from jaxkde._models.maps.axes import Axes
from jaxkde._models.maps.cells import Cells
from jaxkde._models.maps.link import Link
from jaxkde._models.mixture import axis_moments, folds, transforms
from jaxkde._models.mixture.gaussians import Gaussians
from jaxkde._models.mixture.transforms import Probit
from jaxkde._numerics import normal, roots, triangular
from jaxkde._numerics.unit import Unit
from tests.formulas import assert_two_derivatives

AXES, COMPONENTS = 5, 3


inverses = jax.jit(transforms.inverses)


def unit(u, dtype):
    u = np.asarray(u, np.float64)
    return Unit(jnp.asarray(u, dtype), jnp.asarray(1 - u, dtype))


def by_scipy(weights, means, covariances, z, axes):
    """Over both transforms, whose values at the point are `z`."""
    logs = [
        stats.multivariate_normal(m[axes], c[np.ix_(axes, axes)]).logpdf(z[axes, transform])
        for transform in range(2)
        for m, c in zip(means[transform], covariances[transform], strict=True)
    ]
    return special.logsumexp(logs, b=weights.ravel())


@jax.jit
def closed_forms(weights, means, covariances, z, order):
    """The log densities of the first two axes in this order, and of the rest given those."""
    whiteners = triangular.whitener(covariances.transpose(2, 3, 0, 1))
    whole = Gaussians(weights, means.transpose(2, 0, 1), whiteners, jnp.ones_like(weights))
    first, rest = jnp.split(z[order, :, None], [2])
    parts = whole.marginal(order[:2]), whole.marginal(order).given_first(first, 0 * first)
    pairs = zip(parts, (first, rest), strict=True)
    return jnp.concatenate([g.log_total(g.log_densities(x, 0 * x)) for g, x in pairs])


@given(seed=st.integers(0, 2**32 - 1), order=st.permutations(range(AXES)))
def test_marginals_and_conditionals(precision, seed, order):
    rng = np.random.default_rng(seed)
    factors = rng.normal(size=(2, COMPONENTS, AXES, 2 * AXES))
    mixture = (
        rng.dirichlet(np.ones(2 * COMPONENTS)).reshape(2, -1),
        rng.normal(size=(2, COMPONENTS, AXES)),
        factors @ factors.swapaxes(-1, -2),
        rng.normal(0, 3, (AXES, 2)),
    )
    first, whole = by_scipy(*mixture, order[:2]), by_scipy(*mixture, order)
    found = closed_forms(*mixture, np.array(order))
    np.testing.assert_allclose(
        found, [first, whole - first], 1e-4 if precision == "float32" else 1e-11
    )


def test_a_thin_ridge_keeps_its_width_in_float32():
    rows = np.array([[1, 0], [1, 1e-5]], np.float32)
    np.testing.assert_allclose(
        jax.jit(triangular.whitener_of_rows)(rows), np.linalg.inv(rows.astype(float)), 1e-5
    )


@jax.jit
def there_and_back(link, at):
    transform = Probit.of(link)
    (z, log_jacobian), (slope, _) = jax.jvp(
        transform.forward, (at,), (Unit(1 + 0 * at.u, 0 * at.u - 1),)
    )
    return log_jacobian, jnp.log(slope), transform.inverse(z)


@given(
    centre=st.floats(0.01, 0.99),
    log_scale=st.floats(-2, 0),
    log_inset=st.floats(-9, -0.01),
    sides=st.tuples(st.booleans(), st.booleans()),
)
def test_the_probit_has_its_derivative_and_inverse(precision, centre, log_scale, log_inset, sides):
    scale, x = 10**log_scale, 10**log_inset
    link = Link(unit(centre, precision), *(jnp.asarray(v, precision) for v in (scale, sides)))
    stated, derived, back = there_and_back(link, unit(x, precision))
    error = 1e-4 if precision == "float32" else 1e-11
    np.testing.assert_allclose(stated, derived, atol=error)
    np.testing.assert_allclose(back.u, x, error, atol=error * sides[0])


def test_a_cdf_is_inverted_across_a_gap_and_in_the_tails(precision):
    def cdf(x):
        near, far = normal.cdf(x * 100), normal.cdf(x - 30)
        return Unit((near.u + far.u) / 2, (near.v + far.v) / 2)

    q = np.array([1e-20, 0.2, 0.49, 0.6, 1 - 1e-9])
    found = jax.jit(lambda shares: roots.invert(cdf, shares, 1e3))(unit(q, precision))
    expected = np.where(q < 0.5, stats.norm.ppf(2 * q) / 100, 30 + stats.norm.isf(2 * (1 - q)))
    np.testing.assert_allclose(found, expected, 1e-4 if precision == "float32" else 1e-10)


def test_a_root_has_two_derivatives(x64):
    def root(s):
        q = s * np.array([0.1, 0.5])
        return roots.invert(lambda x: normal.cdf(x * s + x**3), Unit(q, 1 - q), 1e3)

    assert_two_derivatives(root, 1.5)


def folds_of(values):
    recorded = Recorded(unit(values, "float32"), jnp.zeros(2), jnp.ones(2))
    return np.asarray(jax.jit(folds.assign_folds)(recorded, jnp.full(1000, 1e-3)))


@pytest.mark.parametrize("shared", [slice(None), slice(1)], ids=["rows", "one column"])
def test_duplicates_share_a_fold(rng, shared):
    values, groups = rng.random((2, 1000)), rng.permutation(np.arange(1000) // 5)
    values[shared] = values[shared, groups]
    fold = folds_of(values)
    assert len(set(zip(groups, fold, strict=True))) == 200
    assert np.bincount(fold, minlength=5).min() > 100


def test_large_groups_are_spread_over_the_folds(rng):
    """The first rows of 50 such groups would nearly all lie in the first two runs."""
    values = rng.random((2, 1000))
    values[0] = values[0, np.arange(1000) % 50]
    assert np.bincount(folds_of(values), minlength=5).min() > 50


def test_neighbours_share_a_fold_only_in_a_chain(rng):
    def is_dealt(values):
        return all(len(set(part)) > 3 for part in np.split(folds_of(values), 20))

    values = stats.norm.cdf(signal.lfilter([0.6], [1, -0.8], rng.normal(size=(2, 1000))))
    assert (np.diff(folds_of(values)) != 0).sum() == 39
    values[1].sort()
    groups = (rng.random((2, 20)).repeat(50, axis=1) + 0.01 * rng.random((2, 1000))) / 1.01
    assert is_dealt(values) and is_dealt(groups)


def test_the_levels_of_a_column_are_no_duplicates(rng):
    values, level = rng.random((2, 1000)), rng.permutation(1000) % 25
    values[0] = values[0, level]
    assert len(set(zip(level, folds_of(values), strict=True))) > 120


def one_axis(cell=None):
    """On the whole line, with a margin of two peaks, between which its quantiles leap."""
    link = Link(unit(0.5, "float64"), jnp.asarray(1.0), jnp.ones(2))
    peaks = stats.norm.pdf(margin.NODES[0], [[0.4], [0.6]], 0.01).sum(axis=0) + 1e-9
    own = margin.Margin.of(jnp.log(peaks), jnp.zeros(257))
    cells = cell and Cells(jnp.asarray(cell), jnp.asarray(0.0), jnp.arange(2.0), jnp.ones(1))
    return Axes(link, own, jnp.asarray(1000.0), cells)


@jax.jit
def tabled_moments(axis, weights, mean, deviation):
    """Of one normal, with these weights on the two transforms."""
    axes, ones = jax.tree.map(lambda x: x[None], axis), jnp.ones((1, 1, 2, 1))
    gaussians = Gaussians(weights[:, None], mean * ones[0], ones / deviation, ones[0, 0])
    at, variance = axis_moments.moments(jax.vmap(axis_moments.tables)(axes), axes, gaussians)
    return jnp.append(at.u[0], variance)


@pytest.mark.parametrize("cell", [None, pytest.param(0.15, marks=pytest.mark.slow)])
def test_an_axis_moments_are_those_of_many_nodes(x64, cell):
    axis, scores = one_axis(cell), stats.norm.ppf((np.arange(2**16) + 0.5) / 2**16)
    for mean, deviation in [(0.3, 1), (0.1, 0.2), (-1.2, 0.003), (0, 0.6)]:
        z = mean + deviation * scores
        for x, own in zip(np.asarray(inverses(axis, z, z).u), np.eye(2), strict=True):
            x = x if cell is None else (np.floor(x / cell) + 0.5) * cell
            found = tabled_moments(axis, own, mean, deviation)
            # A leap is smeared over two steps of the table, which is 5% of the mass at 0.2.
            # That part of the mass loses half of its variance.
            assert found[0] == pytest.approx(x.mean(), abs=0.01 * x.std() + 1e-9)
            assert found[1] == pytest.approx(x.var(), rel=0.025, abs=1e-12)


@pytest.mark.slow
def test_an_axis_moments_have_two_derivatives(x64):
    axis = one_axis()
    assert_two_derivatives(lambda s: tabled_moments(axis, jnp.full(2, 0.5), s, s + 0.2), 0.31, 1e-3)
