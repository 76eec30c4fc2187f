"""Point masses as an argument, under transforms, by every route to a fit, and in the adapters."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import pytest
from matplotlib import pyplot
from numpyro.distributions import biject_to

import jaxkde
from benchmarks import point_masses
from jaxkde import metrics, plot
from jaxkde.numpyro import KDEDistribution
from jaxkde.sklearn import BoundedKDE
from tests import formulas
from tests.point_masses.test_answers import BOUNDS, KEY, ROWS, fitted, rows

slow = pytest.mark.slow
RAIN = rows()[:, 0]
DRY = np.mean(RAIN == 0)


def probabilities(kde):
    return np.asarray(kde.point_masses[1])


@pytest.mark.filterwarnings("ignore:The fit misses")
@pytest.mark.parametrize(
    ("options", "looks"),
    [
        ({}, True),
        ({"bandwidth": jaxkde.Bayes(3, 0.01, tuned=True)}, True),
        ({"bandwidth": 0.05, "warp": "margins"}, True),
        ({"bandwidth": "scott", "point_masses": [0]}, True),
        ({"bandwidth": "bayes", "point_masses": [0, 0.0, 7.5]}, True),
        ({"point_masses": None}, False),
        ({"point_masses": None, "warp": "margins"}, False),
        ({"point_masses": []}, False),
        ({"bandwidth": "scott"}, False),
        ({"bandwidth": "bayes"}, False),
    ],
)
def test_which_calls_have_them(options, looks):
    expected = [[DRY * looks] + [0] * 7]
    np.testing.assert_allclose(
        probabilities(jaxkde.fit(RAIN, (0, 12), **options)), expected, atol=1e-3
    )


@pytest.mark.parametrize(
    ("declared", "message"),
    [
        ("all", 'must be "auto", None, a list'),
        (range(9), "at most 8 values"),
        ([np.nan], "must be finite"),
        ([13], "has 13, which lies outside the bounds"),
        ({"x": [-1]}, "has -1, which lies outside the bounds of column 'x'"),
        ({"y": [0]}, "'y'"),
        ({"count": [0]}, "of column 'count' are needless"),
        ({"x": [0, 1]}, "column 'x' under two rows"),
    ],
)
def test_bad_declarations_are_refused(declared, message):
    table = {"x": [0, 0, 1, 1, 2.0], "count": [0, 1, 1, 2, 3]}
    with pytest.raises(ValueError, match=message):
        jaxkde.fit(table, [(0, 12), jaxkde.Integers(0, 5)], bandwidth=0.1, point_masses=declared)


@pytest.mark.parametrize("kind", [np.float32, np.float64])
@pytest.mark.parametrize("declared", ["auto", [99.1], np.float32([99.1])])
def test_a_value_keeps_its_digits(precision, rng, kind, declared):
    data = np.where(np.arange(ROWS) % 4, 99 + rng.beta(2, 2, ROWS), 99.1).astype(kind)
    kde = jaxkde.fit(data, (99, 100), point_masses=declared)
    draws, value = np.asarray(kde.sample(KEY, 2048)), data[0]
    assert np.mean(draws == value.astype(draws.dtype)) == pytest.approx(0.25, abs=0.04)
    np.testing.assert_allclose(kde.pdf(np.full(128, value)), 0.25, atol=1e-3)


def test_weights_counts_and_streams(rng):
    weights = np.where(RAIN == 0, 0.5, 1) * rng.uniform(0.5, 1.5, ROWS)
    weighted = jaxkde.fit(RAIN, (0, 12), weights=weights)
    assert probabilities(weighted)[0, 0] == pytest.approx(
        np.average(RAIN == 0, weights=weights), abs=1e-3
    )
    values, counts = np.unique(RAIN.round(1), return_counts=True)
    counted = jaxkde.fit(values, (0, 12), counts=counts)
    assert probabilities(counted)[0, 0] == pytest.approx(counts[0] / ROWS, abs=1e-3)
    summary = jaxkde.Summary(ROWS).add(
        iter(np.split(np.tile(RAIN, 25) * rng.uniform(0.9, 1, 50_000), 5))
    )
    assert jaxkde.fit(summary, (0, 12)).pdf(0.0) == pytest.approx(DRY, abs=0.02)


@slow
@pytest.mark.parametrize("warp", [None, "margins", "joint"])
def test_on_a_mesh(warp):
    data, mesh = rows(9001), jax.make_mesh((3,), ("rows",))
    spread, alone = (jaxkde.fit(data, BOUNDS, warp=warp, mesh=x) for x in (mesh, None))
    np.testing.assert_allclose(spread.point_masses, alone.point_masses, atol=2e-3)
    assert np.abs(spread.logpdf(data[:128]) - alone.logpdf(data[:128])).mean() < 0.01


@pytest.mark.parametrize(
    ("options", "columns"),
    [
        ({}, 1),
        pytest.param({"method": "fast"}, 2, marks=slow),
        pytest.param({"warp": "margins"}, 2, marks=slow),
        pytest.param({"warp": "joint"}, 2, marks=slow),
    ],
)
def test_a_batch_with_and_without_them_is_each_eager_fit(rng, options, columns):
    batch = np.stack([rows(), rng.beta(2, 3, (ROWS, 2))])[..., :columns].astype(np.float32)

    def answers(data):
        kde = jaxkde.fit(data, BOUNDS[:columns], **options)
        return kde, kde.logpdf(data[:128])

    traced, logs = jax.jit(jax.vmap(answers))(batch)
    for k, (kde, expected) in enumerate(map(answers, batch)):
        jax.tree.map(
            lambda one, many: np.testing.assert_equal(one.shape, many.shape[1:]), kde, traced
        )
        assert np.abs(logs[k] - expected).mean() < 0.01 and probabilities(kde).any() == (k == 0)


@slow
def test_many_points_under_a_trace_with_and_without_them(rng):
    x, ask = rows(8192), jax.jit(lambda kde, x: (kde.logpdf(x), kde.sample(KEY, 8192)))
    for kde in (fitted("table"), jaxkde.fit(rng.beta(2, 3, (ROWS, 2)), BOUNDS, method="fast")):
        logs, draws = ask(kde, x)
        np.testing.assert_allclose(logs, kde.logpdf(x), 1e-3, 1e-3)
        np.testing.assert_allclose(draws, kde.sample(KEY, 8192), atol=1e-3)


@pytest.mark.parametrize(
    "options",
    [
        {"bandwidth": 0.02, "point_masses": [0]},
        pytest.param({"bandwidth": 0.05, "warp": "margins"}, marks=slow),
        pytest.param({"warp": "joint"}, marks=slow),
    ],
)
def test_gradients(x64, options):
    data = rows(120)
    # The interval that any other repeated value stands for has no gradient.
    data[(np.arange(120) < 40) | (data[:, 1] == 1), 1] = 0

    @jax.jit
    def loss(given):
        # A change of scale moves the rows, and leaves the zeros where they are.
        scaled, weights = data * jnp.exp(given["log scale"]), jnp.exp(given["log weights"])
        kde = jaxkde.fit(scaled, [(0, 20), (-2, 2)], weights=weights, **options)
        return (
            kde.logpdf(jnp.array([[0, 0], [0, 0.3], [1.5, 0], [1, -0.2]])).sum() + kde.mean().sum()
        )

    given = {"log scale": np.zeros(2), "log weights": np.zeros(120)}
    formulas.assert_gradients(loss, given, 1e-3, forward=False)


@slow
def test_the_entropy_knows_how_the_probability_moves(x64):
    def entropy(log_weight):
        weights = jnp.exp(log_weight * (RAIN == 0))
        options = {"bandwidth": 100.0, "warp": "margins"}
        return jaxkde.fit(RAIN, (0, 12), weights=weights, **options).entropy()

    # With `H = p log(1/p) + (1 - p)(log(1/(1 - p)) + C)`, and `dp = p (1 - p)`.
    continuous = (entropy(0.0) + DRY * np.log(DRY)) / (1 - DRY) + np.log(1 - DRY)
    expected = DRY * (1 - DRY) * (np.log((1 - DRY) / DRY) - continuous)
    assert jax.grad(entropy)(0.0) == pytest.approx(float(expected), abs=0.01)


def test_a_divergence_is_against_length_plus_counting_measure():
    other = np.where(np.arange(ROWS) % 2, RAIN, 0)
    p, q = (jaxkde.fit(x, (0, 12)) for x in (RAIN, other))
    a, b = DRY, np.mean(other == 0)
    of_masses = a * np.log(a / b) + (1 - a) * np.log((1 - a) / (1 - b))
    assert metrics.kl_divergence(p, q) == pytest.approx(of_masses, abs=0.01)
    smooth = jaxkde.fit(RAIN, (0, 12), weights=RAIN > 0)
    assert metrics.kl_divergence(p, smooth) == np.inf
    assert metrics.overlap(p, smooth) == pytest.approx(1 - DRY, abs=0.02)


def test_numpyro_observes_them_and_refuses_a_latent_site():
    kde = jaxkde.fit(RAIN, (0, 12))
    rain = KDEDistribution(kde, validate_args=True)
    np.testing.assert_allclose(rain.log_prob(np.zeros(128)), np.log(DRY), atol=1e-3)
    with pytest.raises(ValueError, match="point_masses=None"):
        numpyro.infer.util.initialize_model(KEY, lambda: numpyro.sample("rain", rain))
    to_support = jax.jit(lambda kde: biject_to(KDEDistribution(kde).support)(0.0))
    assert (
        np.isnan(to_support(kde)) and to_support(jaxkde.fit(RAIN, (0, 12), weights=RAIN > 0)) == 6
    )


def test_scikit_learn_scores_and_draws_them():
    model = BoundedKDE().fit(RAIN[:, None])
    assert np.exp(model.score_samples([[0.0]])) == pytest.approx(DRY, abs=1e-3)
    assert np.mean(model.sample(2048, 0) == 0) == pytest.approx(DRY, abs=0.04)
    with warnings.catch_warnings(action="ignore", category=jaxkde.KDEWarning):
        assert not probabilities(BoundedKDE(point_masses=None).fit(RAIN[:, None]).kde_).any()


def test_a_curve_has_a_stem_and_its_histogram_leaves_that_out():
    ax = plot.density(jaxkde.fit(RAIN, (0, 12)), RAIN, ax=pyplot.figure().gca())
    (x, y), stem = ax.lines[0].get_data(), ax.lines[1].get_data()
    assert np.trapezoid(y, x) == pytest.approx(1 - DRY, abs=0.01) and y[0] < 0.05
    assert list(stem[0]) == [0, 0] and ax.texts[0].get_text().strip() == f"{DRY:.0%}"
    assert sum(bar.get_height() * bar.get_width() for bar in ax.patches) == pytest.approx(
        1 - DRY, abs=0.01
    )
    pyplot.close("all")


def test_a_plane_has_a_strip_for_each_and_a_dot_for_each_pair():
    kde = fitted("kernels")
    ax = plot.contour(kde, ax=pyplot.figure().gca())
    _, dots, *strips = ax.collections
    np.testing.assert_allclose(
        dots.get_sizes() / 600, kde.pdf(np.asarray(dots.get_offsets())), 1e-5
    )
    ends = [np.concatenate(strip.get_segments()) for strip in strips]
    np.testing.assert_allclose([ends[0][0, 0], ends[1][0, 1], ends[2][0, 1]], [0, 0.37, 1], 1e-6)
    pyplot.close("all")


@slow
def test_real_columns_are_nearly_as_good_as_their_own_rows():
    losses = point_masses.losses(None)
    assert losses.mean() < 0.02 and (losses > 0.2).sum() <= 1
