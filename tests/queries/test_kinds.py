"""On circles, whole numbers and categories, each answer is that of the fit's own pdf."""

import pickle
from functools import cache

import jax
import numpy as np
import pytest
from scipy import stats

import jaxkde
from jaxkde import Categories, Integers, Periodic
from tests.formulas import assert_gradients

slow = pytest.mark.slow
LABELS, MOST = ["low", "high", "unseen"], 11
BOUNDS = {"hour": Periodic(0, 24), "kind": Categories(LABELS), "count": Integers(0, MOST)}
STEP = 24 / 96
VALUES = (np.arange(96) + 0.5) * STEP, np.arange(3), np.arange(MOST + 1)
POINTS = np.stack(np.meshgrid(*VALUES, indexing="ij"), axis=-1)


def table(rows=500):
    """The hours gather about the seam."""
    rng = np.random.default_rng(0)
    kind = (rng.random(rows) < 0.3).astype(int)
    hour = rng.vonmises(0.9 * kind - 0.3, 4) * 12 / np.pi
    count = rng.binomial(MOST, 0.15 + 0.3 * kind + 0.01 * hour.clip(-9, 9))
    return {"hour": hour, "kind": np.array(LABELS)[kind], "count": count}


@cache
def fitted(warp, bandwidth="auto"):
    return jaxkde.fit(table(), BOUNDS, warp=warp, bandwidth=bandwidth)


@pytest.fixture(params=[None, *(pytest.param(x, marks=slow) for x in ("margins", "joint"))])
def kde(request):
    return fitted(request.param)


def masses(kde):
    return np.asarray(kde.pdf(POINTS), float) * STEP


def error_of(kde):
    return 5e-3 if kde.warp == "joint" else 1e-3


def test_it_sums_and_integrates_to_one(kde):
    found = masses(kde)
    assert found.sum() == pytest.approx(1, abs=2e-3) and 0 < found[:, 2].sum() < 0.01
    np.testing.assert_allclose(kde.pdf(POINTS + np.array([48, 0, 0])) * STEP, found, 1e-3, 1e-9)
    for change in ([0, 0, 0.5], [0, 0.5, 0], [0, 3, 0], [0, 0, -MOST - 1]):
        assert not kde.pdf(POINTS + change).any()


@slow
@pytest.mark.parametrize(
    ("warp", "bandwidth"),
    [(None, "bayes"), (None, "ucv"), (None, 0.1), ("margins", "ucv"), ("joint", "bayes")],
)
@pytest.mark.filterwarnings("ignore:The fit misses the rows of column .hour")
def test_every_bandwidth(warp, bandwidth):
    kde = fitted(warp, bandwidth)
    assert masses(kde).sum() == pytest.approx(1, abs=3e-3)
    assert kde.logpdf(table()).mean() > fitted(warp).logpdf(table()).mean() - 0.7


@slow
def test_boxes(kde):
    found, hours = masses(kde), VALUES[0]
    lower, upper = (
        np.array([[22, 0, 2], [-2, 0, 1.5], [0, 1, 3], [5, 0, 0]]),
        [[3, 1, 4], [3, 1, 4.5], [24, 1, 3], [99, 0, 99]],
    )
    night = found[(hours > 22) | (hours < 3), :2, 2:5].sum()
    expected = night, night, found[:, 1, 3].sum(), found[:, 0].sum()
    np.testing.assert_allclose(kde.integrate_box(lower, upper), expected, atol=error_of(kde))
    corners = [[3, 0, 2], [27, 0, 2.9], [24, 2, MOST], [0, 2, MOST]]
    early = found[hours < 3, 0, :3].sum()
    np.testing.assert_allclose(kde.cdf(corners), [early, early, 1, 0], atol=error_of(kde))


@slow
def test_marginals_and_conditionals(kde):
    found, error = masses(kde), error_of(kde)
    np.testing.assert_allclose(kde.marginal("kind").pdf(LABELS), found.sum(axis=(0, 2)), atol=error)
    np.testing.assert_allclose(
        kde.marginal("count").pdf(VALUES[2]), found.sum(axis=(0, 1)), atol=error
    )
    given = kde.condition({"kind": "high"}).pdf(POINTS[:, 1][..., [0, 2]]) * STEP
    assert np.abs(given - found[:, 1] / found[:, 1].sum()).sum() < error
    shares = kde.condition({"hour": VALUES[0][4], "count": 3}).pdf(VALUES[1])
    np.testing.assert_allclose(shares, found[4, :, 3] / found[4, :, 3].sum(), atol=error)
    given = kde.condition({"count": 3, "kind": "low"}).pdf(VALUES[0]) * STEP
    assert np.abs(given - found[:, 0, 3] / found[:, 0, 3].sum()).sum() < 2 * error


@slow
def test_draws_and_the_uniform_maps(kde):
    found, rng = masses(kde), np.random.default_rng(0)
    coarse = found.reshape(8, -1, 3, MOST + 1).sum(axis=1)
    mapped = np.asarray(kde.from_uniform(rng.random((4096, 3))))
    for draws in (np.asarray(kde.sample(jax.random.key(0), 4096)), mapped):
        assert (
            (draws[:, 1:] % 1 == 0).all() and (draws >= 0).all() and (draws <= [24, 2, MOST]).all()
        )
        counts = np.histogramdd(draws, [np.linspace(0, 24, 9), np.arange(4), np.arange(MOST + 2)])[
            0
        ]
        common = coarse > 0.002
        assert (
            stats.chi2.sf(
                ((counts - 4096 * coarse) ** 2 / (4096 * coarse))[common].sum(), common.sum()
            )
            > 1e-3
        )
    shares = np.asarray(kde.to_uniform(mapped))
    np.testing.assert_allclose(shares[:, 0], kde.marginal("hour").cdf(mapped[:, 0]), atol=2e-3)
    assert (np.abs(kde.from_uniform(shares) - mapped) < 0.01).all(axis=1).mean() > 0.995


@slow
def test_the_mode_the_level_and_the_grid(kde):
    found = masses(kde)
    best = POINTS[np.unravel_index(np.argmax(found), found.shape)]
    np.testing.assert_allclose(kde.mode(), best, atol=STEP)
    assert found[found / STEP > kde.density_level(0.8)].sum() == pytest.approx(0.8, abs=0.02)
    axes, values = kde.grid((9, 64, 5))
    assert [x.tolist() for x in axes] == [list(range(0, 25, 3)), [0, 1, 2], [0, 3, 6, 8, 11]]
    np.testing.assert_allclose(
        values, kde.pdf(np.stack(np.meshgrid(*axes, indexing="ij"), -1)), 2e-3, 1e-8
    )


@slow
def test_moments(kde):
    found, (hours, _, counts) = masses(kde).sum(axis=1), VALUES
    angle = np.angle(found.sum(axis=1) @ np.exp(1j * np.pi / 12 * hours))
    mean = np.array([angle * 12 / np.pi % 24, found.sum(axis=0) @ counts])
    offsets = np.stack(
        np.meshgrid((hours - mean[0] + 12) % 24 - 12, counts - mean[1], indexing="ij")
    )
    both = kde.marginal(["hour", "count"])
    np.testing.assert_allclose(both.mean(), mean, atol=0.015)
    np.testing.assert_allclose(
        both.cov(), np.einsum("aij,bij,ij->ab", offsets, offsets, found), 0.01, 0.01
    )


@slow
def test_intervals_on_a_circle(kde):
    circle, shares = kde.marginal("hour"), np.array([0.01, 0.3, 0.7, 0.99])
    np.testing.assert_allclose(circle.cdf(circle.quantile(shares)), shares, atol=1e-4)
    start, end = circle.hdi(0.8)
    assert 18 < start < 24 and 0 < end < 6
    assert circle.integrate_box(start, end) == pytest.approx(0.8, abs=1e-3)
    assert circle.pdf(start).item() == pytest.approx(circle.pdf(end).item(), rel=0.01)
    np.testing.assert_allclose(circle.hdr(0.8), [[start, end]], atol=0.03)
    assert circle.hdi(1).tolist() == [0, 24]


@slow
def test_intervals_of_whole_numbers(kde):
    line, k = kde.marginal("count"), VALUES[2]
    cumulative = np.asarray(line.pdf(k)).cumsum()
    np.testing.assert_allclose([line.cdf(k), line.cdf(k + 0.7)], [cumulative] * 2, atol=2e-3)
    shares = np.array([0, 0.05, 0.5, 0.9])
    np.testing.assert_array_equal(line.quantile(shares), np.searchsorted(cumulative, shares))
    held = cumulative - np.append(0, cumulative[:-1])[:, None]
    start, end = map(int, line.hdi(0.8))
    assert held[start, end] >= 0.8 and end - start == (k - k[:, None])[held >= 0.8].min()
    order = np.argsort(-np.diag(held))
    likeliest = order[: np.searchsorted(np.diag(held)[order].cumsum(), 0.8) + 1]
    assert [x for a, b in line.hdr(0.8).astype(int).tolist() for x in range(a, b + 1)] == sorted(
        likeliest
    )


def test_saving(kde, tmp_path):
    jaxkde.save(tmp_path / "kde.npz", kde)
    for twin in (jaxkde.load(tmp_path / "kde.npz"), pickle.loads(pickle.dumps(kde))):
        assert twin.supports == kde.supports and jax.tree.structure(twin) == jax.tree.structure(kde)
        np.testing.assert_array_equal(masses(twin), masses(kde))
    assert np.load(tmp_path / "kde.npz")["format_version"] == 5


def array(rows):
    hour, kind, count = table(rows).values()
    return np.column_stack([hour, kind == "high", count])


@slow
def test_the_rows_come_back_and_the_error_is_sound(kde):
    np.testing.assert_allclose(kde.fitted_rows()[0], array(500) % 24, atol=1e-3)
    relative = kde.standard_error(array(500)) / kde.pdf(array(500))
    assert 0.03 < np.median(relative) < 0.5


@slow
@pytest.mark.parametrize("warp", [None, "margins", "joint"])
def test_gradients_in_the_continuous_column_and_the_weights(x64, rng, warp):
    data = array(80)

    def loss(a):
        rows = jax.numpy.column_stack([a["hours"], data[:, 1:]])
        kde = jaxkde.fit(rows, list(BOUNDS.values()), weights=a["weights"], warp=warp)
        return kde.logpdf(data[:5]).sum()

    assert_gradients(
        loss, {"hours": data[:, 0], "weights": rng.uniform(0.5, 2, 80)}, 1e-3, forward=False
    )


@slow
def test_under_jit_and_vmap_and_on_a_mesh(kde):
    def score(data, **options):
        return jaxkde.fit(data, list(BOUNDS.values()), warp=kde.warp, **options).logpdf(array(500))

    batch = jax.jit(jax.vmap(score))(np.stack([array(500)] * 2))
    spread = score(array(500), mesh=jax.make_mesh((3,), ("rows",)))
    assert np.abs(np.stack([batch[1], spread]) - kde.logpdf(array(500))).mean() < 5e-3
