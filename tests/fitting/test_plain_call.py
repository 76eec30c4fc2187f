"""Which estimator the plain call gets, and the faults that neither of them may have."""

import warnings

import jax
import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy import special, stats
from sklearn.mixture import GaussianMixture

import jaxkde
from benchmarks.densities import ONE_DIMENSION
from benchmarks.laws import tables
from jaxkde import Categories, Integers, KDEWarning, Periodic, fit, plot
from jaxkde.sklearn import BoundedKDE

slow = pytest.mark.slow
ROWS, DRAWS, KEY = 2000, 65536, jax.random.key(0)
LINE = (np.arange(128) + 0.5) / 128


def normal(rng, correlation, rows=ROWS, dimension=2):
    covariance = correlation + (1 - correlation) * np.eye(dimension)
    return rng.multivariate_normal(np.zeros(dimension), covariance, rows)


def draws_of(kde):
    return np.asarray(kde.sample(KEY, DRAWS), float)


@pytest.mark.parametrize(
    ("bounds", "options", "warp"),
    [
        ([(0, 9)] * 3, {}, None),
        ([Periodic(0, 9), Integers(0, 9)], {}, None),
        ([(0, 9)] * 4, {}, "joint"),
        ([(0, None)], {}, "joint"),
        ([(0, np.inf)], {"bandwidth": None}, "joint"),
        ([Integers()], {}, "joint"),
        ([Categories(range(9))], {}, "joint"),
        ([None], {"warp": None, "point_masses": None}, None),
        ([None] * 4, {"bandwidth": "bayes"}, None),
        ([None], {"bandwidth": 0.1}, None),
    ],
)
def test_the_choice_goes_by_the_call(monkeypatch, bounds, options, warp):
    class ChosenError(Exception):
        pass

    def stop(description, *_):
        raise ChosenError(description.warp)

    # Nothing need be fitted, once the choice is made.
    monkeypatch.setitem(fit.__wrapped__.__globals__, "Settings", stop)
    data = jax.ShapeDtypeStruct((30, len(bounds)), np.float32)
    with pytest.raises(ChosenError) as chosen:
        jax.eval_shape(lambda x: fit(x, bounds, **options), data)
    assert chosen.value.args == (warp,)


def test_the_choice_is_reported_and_kept(rng):
    data = normal(rng, 0.5)
    for kde in (fit(data), fit(data).marginal(0, refit=True), BoundedKDE().fit(data).kde_):
        assert kde.warp == "joint" and kde.bandwidth is None and np.isinf(kde.bounds).all()


# In a known box.

CROWDS = {
    "beta": lambda rng, shape: rng.beta(0.2, 2, shape),
    "sigmoids": lambda rng, shape: special.expit(rng.normal(-3, 6, shape)),
    "an edge inside": lambda rng, shape: (
        0.05 + 0.9 * np.exp(2 * rng.normal(size=shape) - 7).clip(max=1)
    ),
}


@pytest.mark.parametrize("name", CROWDS)
@pytest.mark.parametrize(
    ("shape", "method"),
    [
        ((ROWS, 1), "exact"),
        ((ROWS, 2), "exact"),
        pytest.param((ROWS, 1), "fast", marks=slow),
        # Away from a bound, float32 cannot place a grid's nodes among kernels so narrow.
        pytest.param(
            (50_000, 1), "fast", marks=[slow, pytest.mark.filterwarnings("ignore:No grid")]
        ),
    ],
)
def test_rows_that_crowd_an_end_keep_their_mass(rng, name, shape, method):
    data = CROWDS[name](rng, shape)
    kde = fit(data, (0, 1), method=method).marginal(0)
    assert np.abs(kde.cdf(np.quantile(data[:, 0], LINE)) - LINE).max() < 0.04


def test_a_crowded_bound_does_not_flatten_its_plot(rng):
    (curve,) = plot.density(fit(CROWDS["beta"](rng, ROWS), (0, 1)), ax=Figure().gca()).lines
    assert 30 < curve.get_ydata().max() < 300


def test_a_level_density_keeps_its_wide_kernels(rng):
    for _ in range(5):
        h = np.asarray(fit(rng.random(ROWS), (0, 1)).bandwidth)
        assert h.min() > h.max() / 3


@pytest.mark.parametrize(
    "name",
    ["bell", *(pytest.param(x, marks=slow) for x in ("U-shaped, unbounded", "triangle", "flat"))],
)
def test_intervals_hold_the_truth(rng, name):
    truth = ONE_DIMENSION[name]
    limits = [fit(truth.draw(rng, ROWS), (0, 1)).confidence_interval(LINE) for _ in range(30)]
    low, high = np.moveaxis(limits, 1, 0)
    assert 0.91 < np.mean((low <= truth.pdf(LINE)) & (truth.pdf(LINE) <= high)) < 0.995


def test_the_upper_limit_allows_for_rows_that_were_not_seen(rng):
    kde = fit(rng.normal(0.3, 0.03, ROWS), (0, 1))
    low, high = kde.confidence_interval(0.8 + 0 * LINE)
    # Three rows within a kernel's width, which is 2.5 to 3.5 of its deviations.
    width = np.sqrt(np.median(kde.bandwidth) * 0.8 * 0.2)
    assert low[0] < 1e-6 and 0.6 < high[0] * ROWS * width < 1.2


@pytest.mark.parametrize("bounds", [(0, 50), None])
def test_a_condition_far_from_every_row_warns(rng, bounds):
    x = rng.uniform(1, 25, ROWS)
    kde = fit(np.column_stack([x, x + rng.uniform(0, 1, ROWS)]), bounds)
    kde.condition({0: 25.0})
    with pytest.warns(KDEWarning, match="The condition lies far .* on column 0"):
        kde.condition({0: 40.0})
    with pytest.warns(KDEWarning, match="1 of the 3 conditions lie far"):
        kde.given({0: [3.0, 40, 20]})


# Beside the joint fit's bounds.


@pytest.mark.parametrize(
    ("correlation", "mean", "scale"), [(0.8, [0.1, 0.5], 0.25), (-0.5, [0, 0.4], 0.3)]
)
def test_a_slice_is_right_at_any_distance_from_a_bound(rng, correlation, mean, scale):
    data = mean + scale * normal(rng, correlation, 40_000)
    inside = ((data > 0) & (data < 1)).all(axis=1)
    truth = stats.multivariate_normal(
        mean, scale**2 * np.array([[1, correlation], [correlation, 1]])
    )
    kde, slices = fit(data[inside][:ROWS], (0, 1), warp="joint"), []
    for distance in (0, 1e-30, 1e-6, 1e-3, 0.01, 0.03):
        points = np.column_stack([distance + 0 * LINE, LINE])
        slices.append(np.asarray(kde.pdf(points)))
        expected = truth.pdf(points) / inside.mean()
        assert np.abs(slices[-1] - expected).sum() < 0.25 * expected.sum()
    np.testing.assert_allclose(slices[1], slices[0], 1e-4)
    total = sum(kde.pdf(np.column_stack([x + 0 * LINE, LINE])).mean() for x in LINE) / len(LINE)
    assert total == pytest.approx(1, abs=3e-3)


def test_the_cdf_and_the_draws_follow_the_density_in_a_strip(rng):
    data = np.abs(normal(rng, 0.8))
    line = fit(data, (0, None)).condition({1: 0.3})
    x = 0.04 * LINE
    density = np.asarray(line.pdf(x))
    sums = np.cumsum(density) * 0.04 / len(x)
    np.testing.assert_allclose(line.cdf(x + 0.02 / len(x)), sums, 0.01)
    np.testing.assert_allclose(line.quantile(sums), x + 0.02 / len(x), 0.01)
    found = np.histogram(line.sample(KEY, 2**20), [0, 0.0025, 0.01, 0.04])[0] / 2**20
    np.testing.assert_allclose(found, np.diff(sums[[7, 31, 127]], prepend=0), 0.06)


@pytest.mark.parametrize("other", ["temperature", pytest.param("angle", marks=slow)])
def test_a_circle_has_no_notch_and_no_jump_at_its_cut(rng, other):
    def ridge(turns):
        return turns % 1 if other == "angle" else -np.cos(2 * np.pi * turns) / 6

    turns, circle = rng.random(ROWS), Periodic(0, 1)
    data = np.column_stack([turns, ridge(turns) + 0.05 * rng.normal(size=ROWS)])
    kde = fit(data, [circle, circle if other == "angle" else None], warp="joint")
    cut = float(kde._state.frame.turn[0, 0])
    x = np.append(LINE[:-6], cut + np.array([-1e-5, 1e-5, -1e-3, 1e-3, -0.01, 0.01]))
    heights = np.asarray(kde.pdf(np.column_stack([x, ridge(x)]))) / stats.norm.pdf(0, 0, 0.05)
    assert heights.min() > 0.5 and heights[-6] == pytest.approx(heights[-5], 0.01)
    before, after = (kde.condition({0: own}).pdf(ridge(x)) for own in x[-6:-4])
    assert np.abs(before - after).sum() < 0.02 * before.sum()


# Its tails.


def deviations(kde, values):
    return np.array([np.sqrt(kde.condition({0: x}).cov()[0, 0]) for x in values])


def test_conditionals_of_a_skewed_pair_keep_their_spread(rng):
    z = np.linspace(-2, 2, 5)
    truth = stats.lognorm(2 * np.sqrt(1 - 0.95**2), scale=np.exp(1.9 * z)).std()
    ratios = deviations(fit(np.exp(2 * normal(rng, 0.95))), np.exp(2 * z)) / truth
    assert ratios.min() > 2 / 3 and ratios.max() < 1.5


@pytest.mark.parametrize("correlation", [0, 0.95])
def test_a_stray_row_keeps_its_mass_and_widens_no_other_conditional(rng, correlation):
    data = normal(rng, correlation)
    data[0] = 0, -999
    kde = fit(data)
    assert deviations(kde, [-2, -1, 1, 2]).max() < 1.5 * np.sqrt(1 - correlation**2)
    assert kde.integrate_box([-1, -2000], [1, -500]) * ROWS == pytest.approx(1, abs=0.1)
    assert np.argmin(kde.loo_logpdf()) == 0 and kde.logpdf(data)[0] > kde.loo_logpdf()[0] + 5
    assert kde.compact().integrate_box([-1, -2000], [1, -500]) * ROWS < 1e-3


@pytest.mark.parametrize("columns", [1, 2])
def test_moments_are_those_of_the_draws_on_tails_that_the_rows_support(rng, columns):
    data = rng.standard_t(1.5, (ROWS, 2))[:, :columns]
    kde, levels = fit(data), special.ndtr(np.linspace(-5.2, 5.2, 2049))
    x = np.asarray(kde.marginal(0).quantile((levels[1:] + levels[:-1]) / 2), float)
    deviation = np.sqrt(np.cov(x, aweights=np.diff(levels), bias=True))
    assert np.sqrt(kde.cov()[0, 0]) == pytest.approx(deviation, 0.05)
    assert deviation < 1.5 * data[:, 0].std()
    far = np.asarray(kde.logpdf(np.outer(np.geomspace(1e3, 1e30, 128), np.ones(columns))))
    assert np.isfinite(far).all() and (np.diff(far) < 0).all()


@pytest.mark.parametrize("sign", [1, -1])
def test_rows_that_stop_at_zero_get_a_bound_there(rng, sign):
    data, side = (
        sign * np.column_stack([rng.exponential(size=ROWS), rng.normal(5, 1, ROWS)]),
        sign < 0,
    )
    kde, expected = fit(data), np.array([[-np.inf, np.inf]] * 2)
    assert np.array_equal(fit(data, (-np.inf, np.inf)).bounds, expected)
    expected[0, int(side)] = 0
    assert np.array_equal(kde.bounds, expected) and np.array_equal(
        kde.estimated_bounds(), expected == 0
    )
    assert (sign * draws_of(kde)[:, 0]).min() >= 0
    with pytest.warns(KDEWarning, match="beyond 0, a bound of column 0 that was only estimated"):
        assert kde.logpdf([-sign, 5 * sign]) == -np.inf
    assert np.isfinite(BoundedKDE().fit(data).score_samples([[-sign, 5 * sign]])).all()


def test_normal_rows_that_end_near_zero_get_none(rng):
    for data in rng.normal(size=(15, ROWS, 2)):
        assert not fit(data - data.min(axis=0) + 0.01).estimated_bounds().any()


@slow
def test_a_bound_at_zero_under_a_trace_and_on_whole_numbers(rng):
    batch = np.stack([rng.exponential(size=ROWS), rng.normal(size=ROWS)])
    np.testing.assert_array_equal(
        jax.jit(jax.vmap(lambda x: fit(x).bounds[0, 0]))(batch), [0, -np.inf]
    )
    assert draws_of(fit(rng.poisson(1, ROWS), Integers())).min() == 0


def test_rows_that_stop_elsewhere_make_no_false_peak(rng):
    for _ in range(8):
        kde = fit(5 + rng.random(ROWS))
        assert kde.pdf(5 + LINE).max() < 1.12 and np.isfinite(kde.logpdf(1.0 + 0 * LINE)).all()


@slow
def test_rare_boxes_and_levels_keep_their_relative_accuracy(rng):
    kde = fit(normal(rng, 0.9))
    square = np.stack(np.meshgrid(LINE[1::2], LINE[1::2]), axis=-1).reshape(-1, 2) - 0.5 / 128
    for lower, upper in np.array(
        [([3, 3], [3.1, 3.1]), ([-1, 1.5], [-0.9, 1.6]), ([-3, 3.5], [5, 5])]
    ):
        expected = kde.pdf(lower + square * (upper - lower)).mean() * np.prod(upper - lower)
        assert kde.integrate_box(lower, upper) / expected == pytest.approx(1, abs=0.05)
    points, tails = 16 * (2 * square - 1) / 2, np.array([1e-2, 1e-4, 1e-6])
    shifts = np.linspace(0, 0.25, 4, endpoint=False) - 3 / 32
    heights = np.hstack(
        [kde.pdf(points + np.array([a, b])) for a in shifts for b in shifts]
    ).astype(float)
    below = [
        heights[heights < x].sum() / heights.sum() for x in np.asarray(kde.density_level(1 - tails))
    ]
    beyond_the_grid = sum(x.cdf(-8) + x.sf(8) for x in map(kde.marginal, range(2)))
    np.testing.assert_allclose(np.add(below, beyond_the_grid), tails, 0.1)


# Its detail.


@slow
def test_a_small_peak_in_a_tail_is_mostly_found(rng):
    samples = np.where(
        rng.random((20, ROWS)) < 0.05, rng.normal(3, 0.35, (20, ROWS)), rng.normal(size=(20, ROWS))
    )
    assert sum(len(fit(data).modes()) == 2 for data in samples) >= 14
    assert sum(len(fit(data).modes()) > 1 for data in rng.normal(size=(20, ROWS))) == 0


@slow
def test_groups_that_come_one_after_another_keep_their_means(rng):
    labels = np.arange(40).repeat(50)
    # The worst of 40 means is out by 2.2 standard errors, or 0.08, which a fit may smooth.
    x = rng.normal(size=40)[labels] + 0.25 * rng.normal(size=ROWS)
    kde = fit(np.column_stack([labels, x]), [Categories(range(40)), None])
    means = kde.given({0: np.arange(40)}).mean().ravel()
    assert np.abs(means - x.reshape(40, 50).mean(axis=1)).max() < 0.1


@slow
@pytest.mark.parametrize("shift", [3, -1.5])
def test_a_rare_label_keeps_its_mean_beside_other_labels(rng, shift):
    a, b = rng.choice(4, ROWS, p=[0.5, 0.3, 0.19, 0.01]), rng.integers(5, size=ROWS)
    x = np.array([0, 0.5, 1, shift])[a] + 0.5 * (b % 3) + 0.7 * rng.normal(size=ROWS)
    kde = fit(np.column_stack([a, b, x]), [Categories(range(4)), Categories(range(5)), None])
    assert kde.condition({0: 3}).marginal(1).mean()[0] == pytest.approx(x[a == 3].mean(), abs=0.3)


@slow
def test_many_correlated_columns_of_few_rows(rng):
    data = normal(rng, 0.8, 400, 16)
    found, own = (np.corrcoef(x.T)[np.triu_indices(16, 1)] for x in (draws_of(fit(data)), data))
    assert np.abs(found - own).max() < 0.05


@slow
@pytest.mark.parametrize("rows", [136, 200])
def test_old_faithful_is_as_good_as_under_a_gaussian_mixture(rng, rows):
    gaps = []
    for _ in range(10):
        data, new = np.split(
            rng.permutation(np.asarray(jaxkde.datasets.old_faithful(), float)), [rows]
        )
        gaps.append(
            GaussianMixture(2, random_state=0).fit(data).score(new) - fit(data).logpdf(new).mean()
        )
    assert np.mean(gaps) < 0.03


def test_a_column_that_nearly_follows_from_another_is_fitted(rng):
    x, noise = rng.normal(size=(2, ROWS))
    with pytest.raises(ValueError, match=r"collinear.*Drop one of them"):
        fit(np.column_stack([x, 2 * x + 1]))
    with warnings.catch_warnings(action="error"):
        kde = fit(np.column_stack([x, 2 * x + 1 + 1e-3 * noise]))
    assert 0.7e-3 < deviations(kde, [0.3])[0] < 1.5e-3


@slow
def test_a_real_tables_tails_keep_their_spread():
    columns = "votes", "budget", "rating", "year", "length"
    rows, _ = tables.real_pair("ggplot2movies", "movies", *columns)
    assert (np.sqrt(np.diag(fit(rows).cov())) < 1.5 * rows.std(axis=0)).all()


@slow
def test_a_light_point_mass_that_gets_no_component_keeps_its_probability(rng):
    rows = np.exp(normal(rng, 0.95, tables.ROWS, 5)) @ (1 + np.eye(5))
    rows[np.argsort(rows[:, 0])[590:608], 0] = np.median(rows[:, 0])
    assert fit(rows).point_masses[1][0, 0] == pytest.approx(0.015, abs=0.01)
