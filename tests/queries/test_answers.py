"""Modes, intervals, regions, the uniform maps and the divergences, and the arguments that tune."""

import pickle

import jax
import numpy as np
import pytest
from scipy import signal, special, stats

import jaxkde
from jaxkde import metrics
from jaxkde.numpyro import KDEDistribution
from tests import formulas

ROWS = 2000
slow = pytest.mark.slow


@pytest.fixture(params=[None, pytest.param("joint", marks=slow)])
def warp(request):
    return request.param


def evenly(truth, rows=ROWS):
    return truth.ppf((np.arange(rows) + 0.5) / rows)


def dependent(rng, rows):
    x = rng.beta(2, 4, rows)
    return np.column_stack([x, (rng.beta(3, 3, rows) + np.sin(4 * x) ** 2) / 2])


def assert_slopes(answer, samples, rng, warp):
    """Of an answer about the fits of two samples, in the arguments of the first."""
    other = jaxkde.fit(samples[1], (0, 1), bandwidth=0.1)

    def loss(a):
        options = {"warp": warp} if warp else {"on_bound": "keep"}
        kde = jaxkde.fit(a["data"], (0, 1), bandwidth=a["h"], weights=a["weights"], **options)
        return answer(kde, other)

    values = {"data": samples[0], "weights": rng.uniform(0.5, 2, len(samples[0])), "h": 0.05}
    formulas.assert_gradients(loss, values, 1e-3, step=1e-5, forward=False)


@pytest.mark.slow
def test_an_interval_and_a_mode_on_the_bound(warp):
    kde = jaxkde.fit(evenly(stats.beta(1, 4)), (0, 1), warp=warp)
    low, high = kde.hdi()
    assert low == 0 and high == pytest.approx(0.438, abs=0.005 if warp else 0.02)
    x = np.linspace(0, 0.1, 2000)
    assert kde.mode().shape == () and kde.mode() == pytest.approx(
        x[np.argmax(kde.pdf(x))], abs=2e-4
    )


def test_the_interval_is_the_shortest(warp):
    kde = jaxkde.fit(evenly(stats.beta(2, 5)), (0, 1), warp=warp)
    ends, starts = kde.hdi(0.8), np.linspace(0, 0.2, 99)
    assert np.diff(kde.cdf(ends)) == pytest.approx(0.8, abs=1e-4)
    assert np.diff(ends) <= (kde.quantile(starts + 0.8) - kde.quantile(starts)).min() + 1e-5
    np.testing.assert_allclose(*kde.pdf(ends), rtol=1e-3)


@slow
def test_a_region_of_two_pieces(warp, rng):
    half = evenly(stats.norm(0, 0.2), ROWS // 2)
    kde = jaxkde.fit(np.append(5 + half, 900 + half), (0, 1000), warp=warp)
    pieces = kde.hdr()
    assert np.diff(kde.cdf(pieces)).sum() == pytest.approx(0.9, abs=1e-3)
    np.testing.assert_allclose(pieces, [[4.671, 5.329], [899.671, 900.329]], atol=0.06)


@slow
def test_the_size_of_a_region(rng):
    kde = jaxkde.fit(rng.normal(rng.choice([0.3, 0.7], 100), 0.03), (0, 1), bandwidth=0.003)
    pieces, padded = kde.hdr(), jax.jit(lambda k: k.hdr(size=3))(kde)
    np.testing.assert_allclose(padded, [*pieces, [pieces[1, 1]] * 2], atol=1e-4)
    with pytest.warns(jaxkde.KDEWarning, match="2 pieces"):
        np.testing.assert_allclose(kde.hdr(size=1), pieces[:1], atol=1e-4)
    with pytest.raises(ValueError, match="size="):
        jax.eval_shape(lambda k: k.hdr(), kde)


def test_a_grid_over_the_mass(warp):
    kde = jaxkde.fit(evenly(stats.norm(412.3, 0.02)), (0, 1000), warp=warp)
    with pytest.warns(jaxkde.KDEWarning, match="mass=0.999"):
        kde.grid(512)
    (x,), values = kde.grid(512, mass=0.999)
    assert values.max() == pytest.approx(19.9, rel=0.05)
    np.testing.assert_allclose(kde.cdf(np.asarray(x)[[0, -1]]), [5e-4, 1 - 5e-4], atol=1e-4)


@slow
def test_gradients(x64, warp, rng):
    def answers(kde, other):
        return [
            kde.mode(),
            kde.hdi(0.7) @ np.array([1.0, 2.0]),
            KDEDistribution(kde).rsample(jax.random.key(0), (3,)).sum(),
            metrics.kl_divergence(kde, other) + metrics.jensen_shannon(other, kde),
        ]

    assert_slopes(answers, rng.beta(4, 5, (2, 30)), rng, warp)


@slow
def test_gradients_on_two_axes(x64, warp, rng):
    def answer(kde, _):
        maps = kde.to_uniform(np.array([0.3, 0.5])) + kde.from_uniform(np.array([0.6, 0.2]))
        return (kde.mode() + maps) @ np.array([1.0, 2.0])

    assert_slopes(answer, [dependent(rng, 60)] * 2, rng, warp)


@slow
def test_numpyros_draws_move_with_the_data(warp, rng):
    def mean(shift):
        kde = jaxkde.fit(rng.beta(20, 20, 100) + shift, (0, 1), bandwidth=0.01, warp=warp)
        return KDEDistribution(kde).sample(jax.random.key(0), (200,)).mean()

    assert jax.jit(jax.grad(mean))(0.0) == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize("dimension", [1, pytest.param(2, marks=slow)])
def test_divergences_against_quadrature(rng, dimension):
    first, second = (rng.beta(a, 4, (100, dimension)) for a in (2, 3))
    p = jaxkde.fit(dict(zip("ab", first.T, strict=False)), (0, 1), bandwidth=0.05)
    q = jaxkde.fit(dict([*zip("ab", second.T, strict=False)][::-1]), (0, 1), bandwidth=0.05)
    nodes, lengths = formulas.gauss(64)
    points = dict(zip("ab", np.meshgrid(*[nodes] * dimension), strict=False))
    weights = np.prod(np.meshgrid(*[lengths] * dimension), axis=0)
    f, g = (np.asarray(kde.pdf(points)) * weights for kde in (p, q))
    np.testing.assert_allclose(metrics.kl_divergence(p, q), special.rel_entr(f, g).sum(), rtol=0.01)
    expected = special.rel_entr([f, g], (f + g) / 2).sum() / 2
    np.testing.assert_allclose(metrics.jensen_shannon(p, q), expected, rtol=0.01)


@pytest.mark.parametrize("bandwidth", ["auto", 0.02])
def test_adjust_multiplies_the_width(rng, bandwidth):
    data = rng.beta(2, 4, ROWS)
    usual, wider = (jaxkde.fit(data, (0, 1), bandwidth=bandwidth, adjust=a) for a in (1, 2))
    np.testing.assert_allclose(wider.bandwidth, 4 * usual.bandwidth, rtol=1e-6)
    again = jaxkde.fit(data, (0, 1), bandwidth=wider.bandwidth)
    np.testing.assert_allclose(pickle.loads(pickle.dumps(wider)).pdf(data), again.pdf(data), 1e-5)


@slow
def test_adjust_smooths_a_warp(rng):
    data, x = rng.normal(rng.choice([0.35, 0.65], ROWS), 0.07), np.linspace(0, 1, 200)
    curves = [jaxkde.fit(data, (0, 1), warp="margins", adjust=a).pdf(x) for a in (0.4, 1, 2, 4)]
    assert (np.diff((np.diff(curves, 2) ** 2).sum(axis=1)) < 0).all()


@slow
def test_a_chains_effective_size_makes_its_intervals_cover(warp, rng):
    truth, covered = stats.beta(2, 5), []
    x = evenly(truth, 50)
    for _ in range(10):
        scores = signal.lfilter([np.sqrt(1 - 0.99**2)], [1, -0.99], rng.normal(size=21_000))[1000:]
        kde = jaxkde.fit(truth.ppf(stats.norm.cdf(scores)), (0, 1), warp=warp, effective_size=100)
        low, high = np.asarray(pickle.loads(pickle.dumps(kde)).confidence_interval(x))
        covered.append((low < truth.pdf(x)) & (truth.pdf(x) < high))
    assert np.mean(covered) > 0.85


@pytest.mark.parametrize(
    ("bandwidth", "shape"),
    [("auto", (ROWS,)), ("bayes", (ROWS,))]
    + [pytest.param(name, (500, 2), marks=slow) for name in ("auto", "ucv")],
)
def test_fewer_effective_rows_get_wider_kernels(rng, bandwidth, shape):
    data = rng.beta(4, 4, shape)
    fits = [
        jaxkde.fit(data, (0, 1), bandwidth=bandwidth, effective_size=n) for n in (None, 1e9, 50)
    ]
    usual, capped, few = (np.median(kde.bandwidth) for kde in fits)
    assert capped == pytest.approx(usual, rel=1e-2) and 1.5 * usual < few < 12 * usual


def test_a_samplers_dict(rng):
    draws = {"tau": rng.random(50), "theta": rng.random((50, 2)) * [1, 2]}
    kde = jaxkde.fit(draws, {"theta[1]": (0, 2), "theta": (0, 1), "tau": (0, 1)}, bandwidth=0.1)
    assert kde.names == ("tau", "theta[0]", "theta[1]") and kde.bounds[:, 1].tolist() == [1, 1, 2]
    np.testing.assert_array_equal(kde.logpdf(draws), kde.logpdf(np.column_stack([*draws.values()])))
    assert kde.marginal("theta").names == kde.names[1:]
    with pytest.raises(ValueError, match=r"no column 'theta\[1\]'"):
        kde.logpdf({"tau": 0.5, "theta": [0.5]})


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda kde: kde.hdi(), "one dimension"),
        (lambda kde: kde.marginal(0).hdi(90), "mass must be above 0"),
        (lambda kde: kde.marginal(0).hdr([0.5, 0.9]), "mass must be one number"),
        (lambda kde: kde.from_uniform([0.5, 1.5]), "u must be from 0 to 1"),
        (lambda kde: metrics.kl_divergence(kde, kde.marginal(0)), "same columns"),
        (lambda _: jaxkde.fit([0.2, 0.5], (0, 1), adjust=0), "adjust must be finite and above 0"),
        (lambda _: jaxkde.fit([0.2, 0.5], (0, 1), effective_size=[9, 9]), "must be a scalar"),
    ],
)
def test_bad_questions(ask, message):
    with pytest.raises(ValueError, match=message):
        ask(jaxkde.fit([[0.2, 0.3], [0.5, 0.9]], (0, 1), bandwidth=0.1))
