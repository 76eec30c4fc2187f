"""The upper tail, the peaks, and the measures of information."""

import jax
import numpy as np
import pytest
from scipy import special, stats

import jaxkde
from jaxkde import Categories, Integers, Periodic, metrics
from tests import formulas

slow = pytest.mark.slow
ROWS, CORRELATED = 6000, stats.multivariate_normal([1, 5], [[1, 1.6], [1.6, 4]])


@slow
def test_entropy_and_information_of_a_normal(rng):
    kde = jaxkde.fit(CORRELATED.rvs(ROWS, rng), warp="joint")
    assert kde.entropy().item() == pytest.approx(CORRELATED.entropy(), abs=0.04)
    expected = -np.log(1 - 0.8**2) / 2
    assert metrics.mutual_information(kde, 0, [1]).item() == pytest.approx(expected, abs=0.03)


@slow
def test_the_overlap_of_two_normals(rng):
    p, q = (jaxkde.fit(rng.normal(mean, 1, ROWS), warp="joint") for mean in (0, 1))
    assert metrics.overlap(p, q).item() == pytest.approx(2 * stats.norm.cdf(-0.5), abs=0.025)
    assert metrics.overlap(p, p).item() == pytest.approx(1, abs=1e-5)


def test_entropy_and_overlap_against_quadrature(rng):
    p, q = (jaxkde.fit(1 + 4 * rng.beta(a, 4, 100), (1, 5), bandwidth=0.05) for a in (2, 5))
    x, lengths = formulas.gauss(512, 1, 5)
    np.testing.assert_allclose(p.entropy(), lengths @ special.entr(p.pdf(x)), atol=2e-3)
    np.testing.assert_allclose(
        metrics.overlap(p, q), lengths @ np.minimum(p.pdf(x), q.pdf(x)), atol=1e-3
    )


@slow
@pytest.mark.parametrize("warp", [None, "joint"])
def test_information_with_each_kind_of_axis(rng, warp):
    kind = rng.integers(2, size=500)
    data = np.column_stack([rng.vonmises(3 * kind, 4), kind, rng.binomial(5, 0.2 + 0.4 * kind)])
    # With a label that is never seen, it has the shapes of the fits in test_kinds.py.
    supports = [Periodic(0, 2 * np.pi), Categories(["x", "y", "z"]), Integers(0, 5)]
    kde = jaxkde.fit(data, supports, warp=warp)
    axes, step = ((np.arange(64) + 0.5) * np.pi / 32, np.arange(3), np.arange(6)), np.pi / 32
    masses = step * np.asarray(kde.pdf(np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1)))
    np.testing.assert_allclose(kde.entropy(), special.entr(masses).sum() + np.log(step), atol=0.01)
    pair = masses.sum(axis=0)
    expected = special.rel_entr(pair, np.outer(pair.sum(axis=1), pair.sum(axis=0))).sum()
    np.testing.assert_allclose(metrics.mutual_information(kde, 1, 2), expected, atol=0.01)
    counts, k = kde.marginal(2), axes[2]
    np.testing.assert_allclose(counts.sf(k), 1 - pair.sum(axis=0).cumsum(), atol=3e-3)
    found = np.asarray(kde.modes())
    np.testing.assert_allclose(np.cos(found[np.argsort(found[:, 1]), 0]), [1, -1], atol=0.1)


@slow
@pytest.mark.parametrize("warp", [None, "margins", "joint"])
@pytest.mark.parametrize("dimension", [1, 2])
def test_two_clusters_have_two_peaks_and_one_has_one(rng, warp, dimension):
    one = rng.normal(size=(ROWS, dimension))
    two = one + np.where(rng.random((ROWS, 1)) < 0.65, 2.5, -2.5)
    single, double = (jaxkde.fit(x, None if warp else (-20, 20), warp=warp) for x in (one, two))
    np.testing.assert_allclose(single.modes(), np.zeros((1, dimension)), atol=0.35)
    # Kernels that suit the clusters' edges on the margins' cube leave ripples. Over
    # samples of 2,000 rows those move a peak by 0.27 on each axis, and of 6,000 by 3**-0.125 of
    # that, since a slope is estimated at this rate. The limit is three such standard deviations.
    most = 0.7 if (warp, dimension) == ("margins", 2) else 0.35
    found, centres = np.asarray(double.modes()), np.outer([2.5, -2.5], [1] * dimension)
    np.testing.assert_allclose(found, centres, atol=most)
    around = found[:, None] + 0.03 * rng.normal(size=(50, dimension))
    assert (double.logpdf(around) <= double.logpdf(found)[:, None] + 1e-4).all()
    assert single.modes().shape == (1, dimension)


@slow
def test_the_size_of_the_peaks(rng):
    data = rng.normal(rng.choice([0.2, 0.5, 0.8], 500, p=[0.3, 0.2, 0.5]), 0.03)
    kde = jaxkde.fit(np.append(data, 0.99), (0, 1), bandwidth=0.002)
    found, padded = kde.modes(), jax.jit(lambda k: k.modes(size=4))(kde)
    np.testing.assert_allclose(found, [0.8, 0.2, 0.5], atol=0.02)
    np.testing.assert_allclose(padded, [*found, found[2]], atol=1e-4)
    with pytest.warns(jaxkde.KDEWarning, match="3 peaks"):
        np.testing.assert_allclose(kde.modes(size=1), found[:1], atol=1e-4)
    with pytest.raises(ValueError, match="size="):
        jax.eval_shape(lambda k: k.modes(), kde)


@pytest.mark.parametrize(
    "options",
    [
        {"warp": "joint"},
        pytest.param({"warp": "margins", "bandwidth": 0.05}, marks=slow),
        pytest.param({"bounds": (-50, 50), "bandwidth": 0.02, "method": "fast"}, marks=slow),
    ],
    ids=str,
)
@pytest.mark.filterwarnings("ignore:The fit misses the rows")
def test_the_upper_tail_has_the_digits_of_the_lower(rng, options):
    data, x = rng.normal(size=2000), np.array([-np.inf, -1, 0.5, 4, 40, np.inf])
    kde, mirrored = (jaxkde.fit(sign * data, **options) for sign in (1, -1))
    assert 0 < kde.sf(x)[4] < 1e-7
    np.testing.assert_allclose(kde.sf(x), mirrored.cdf(-x), rtol=5e-3)


@slow
def test_the_upper_tail_of_a_mixtures_marginal(rng):
    data, x = CORRELATED.rvs(ROWS, rng), np.array([-1, 3, 7, 40])
    line = jaxkde.fit(data, warp="joint").marginal(0)
    np.testing.assert_allclose(line.sf(x[:2]), 1 - line.cdf(x[:2]), 1e-4)
    slopes = jax.vmap(jax.grad(line.sf))(x.astype(np.float32))
    np.testing.assert_allclose(-slopes, line.pdf(x), 1e-3)
    assert 0 < line.sf(x)[3] < line.sf(x)[2] < 1e-5


@slow
@pytest.mark.parametrize("warp", [None, "joint"])
def test_gradients(x64, rng, warp):
    other = jaxkde.fit(rng.beta(4, 4, (60, 2)), (0, 1), bandwidth=0.1)

    def loss(a):
        options = {"warp": warp} if warp else {"bandwidth": 0.03, "on_bound": "keep"}
        kde = jaxkde.fit(a["data"], (0, 1), **options)
        parts = (
            metrics.mutual_information(kde, 0, 1),
            metrics.overlap(kde, other),
            kde.marginal(0).sf(0.5),
        )
        return kde.entropy() + sum(parts) + kde.modes(size=1).sum()

    data = rng.beta(3, 4, (60, 2)) @ [[0.7, 0.3], [0.3, 0.7]]
    formulas.assert_gradients(loss, {"data": data}, 2e-3, step=1e-6, forward=False)


@slow
def test_the_entropy_of_labels_has_the_gradient_of_its_sum(x64):
    def both(weights):
        kde = jaxkde.fit([0, 1, 2], Categories(["a", "b", "c"]), bandwidth=0.3, weights=weights)
        shares = kde.pdf(np.arange(3))
        return kde.entropy(), -shares @ jax.numpy.log(shares)

    np.testing.assert_allclose(*jax.jit(jax.jacobian(both))(np.array([3.0, 1, 2])), atol=1e-3)


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda kde: kde.sf([0.5, 0.5]), "one dimension"),
        (lambda kde: kde.modes(size=0), "positive integer"),
        (lambda kde: metrics.mutual_information(kde, 0, [1, 0]), "each once"),
        (lambda kde: metrics.overlap(kde, kde.marginal(0)), "same columns"),
    ],
)
def test_bad_questions(ask, message):
    with pytest.raises(ValueError, match=message):
        ask(jaxkde.fit([[0.2, 0.3], [0.5, 0.9]], (0, 1), bandwidth=0.1))
