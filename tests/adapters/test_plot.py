import re

import numpy as np
import pytest
from matplotlib import pyplot

import jaxkde
from jaxkde import plot


@pytest.fixture
def kde():
    eruptions, waiting = jaxkde.datasets.old_faithful().T
    table = {"eruptions": eruptions, "waiting": waiting}
    yield jaxkde.fit(table, [(1, 6), (40, 100)], bandwidth=0.02)
    pyplot.close("all")


def test_density_draws_the_pdf_with_its_extras(kde, compilations):
    line, (_, own) = kde.marginal("waiting"), pyplot.subplots()
    ax = plot.density(line, ax=own, histogram=True, rug=True, interval=0.9)
    x, y = ax.lines[0].get_data()
    assert ax is own and ax.get_xlabel() == "waiting" and (x[0], x[-1]) == (40, 100)
    np.testing.assert_allclose(y, line.pdf(x))
    assert sum(bar.get_height() * bar.get_width() for bar in ax.patches) == pytest.approx(1)
    assert len(ax.lines[1].get_xdata()) == 272 and len(ax.collections) == 1
    assert not any("unstack" in name for name in compilations)


def test_a_narrow_sample_in_wide_bounds_fills_the_picture(rng):
    kde = jaxkde.fit(1.7e9 + rng.normal(300, 0.5, 50), (1.7e9, 1.7e9 + 600), bandwidth=1e-6)
    x, y = plot.density(kde).lines[0].get_data()
    pyplot.close("all")
    assert np.ptp(x) < 10 and np.trapezoid(y, x) == pytest.approx(1, abs=1e-3)


def test_contours_lie_at_the_probability_levels(kde):
    ax = plot.contour(kde, levels=[0.5, 0.997])
    assert (ax.get_xlabel(), ax.get_ylabel()) == kde.names
    np.testing.assert_allclose(ax.collections[0].levels, kde.density_level([0.997, 0.5]))
    assert {text.get_text() for text in ax.texts} == {"50%", "99.7%"}


@pytest.mark.slow
def test_surface_and_corner(kde):
    assert plot.surface(kde).get_zlabel() == "density"
    axes = plot.corner(kde)
    assert [ax.get_xlabel() for ax in axes[1]] == ["eruptions", "waiting"]
    assert axes[1, 0].get_ylabel() == "waiting" and not axes[0, 1].axison
    with pytest.raises(ValueError, match="marginal"):
        plot.density(kde)


@pytest.mark.slow
def test_a_heavy_tail_leaves_the_middle_in_sight(rng):
    x, y = plot.density(jaxkde.fit(rng.standard_cauchy(100), warp="margins")).lines[0].get_data()
    pyplot.close("all")
    assert np.ptp(x) < 100 and 0.9 < np.trapezoid(y, x) < 1


def test_a_number_of_levels_is_refused(kde):
    with pytest.raises(ValueError, match="levels must be the probabilities"):
        plot.contour(kde, levels=5)


def test_a_corner_of_two_fits_with_names_that_look_like_tex(rng):
    tables = [{"cost_$": rng.beta(a, 4, 100), "$a_$": rng.beta(4, a, 100)} for a in (1, 3)]
    fits = [jaxkde.fit(table, (0, 1), bandwidth=0.02) for table in tables]
    named, truths = dict(zip(["_old", "$new"], fits, strict=True)), {"cost_$": 0.25}
    axes = plot.corner(named, columns=["$a_$", "cost_$"], truths=truths, refit=False)
    axes[0, 0].figure.canvas.draw()
    pyplot.close("all")
    assert [ax.get_xlabel() for ax in axes[1]] == ["$a_$", "cost_$"]
    assert [text.get_text() for text in axes[0, 1].get_legend().get_texts()] == list(named)
    assert axes[1, 0].lines[0].get_ydata() == [0.25, 0.25] and not axes[0, 0].lines[2:]
    texts = axes[1, 1].get_title() + axes[1, 1].texts[0].get_text()
    assert len({len(decimals) for decimals in re.findall(r"\.(\d+)", texts)}) == 1
    line = fits[0].marginal("cost_$")
    assert np.diff(line.cdf(numbers_in(axes[1, 1].get_title()))) == pytest.approx(0.68, abs=0.03)
    levels = fits[0].density_level([0.95, 0.68])
    np.testing.assert_allclose(axes[1, 0].collections[0].levels[:2], levels, rtol=0.06)


@pytest.mark.slow
def test_a_panel_is_smoothed_for_its_own_axis(rng):
    kde = jaxkde.fit(rng.normal(0.5, 0.05, (2000, 6)), (0, 1), warp=None)
    axes = plot.corner(kde, columns=[3], labels=["x"])
    pyplot.close("all")
    peak = axes[0, 0].lines[0].get_ydata().max()
    assert peak == pytest.approx(7.98, rel=0.05) and kde.marginal(3).pdf(0.5) < 0.92 * peak


def numbers_in(text):
    middle, up, down = map(float, re.findall(r"-?\d+\.?\d*", text.split("=")[1]))
    return [middle + down, middle + up]


@pytest.mark.slow
def test_a_titles_interval_may_reach_beyond_the_view(rng):
    kde = jaxkde.fit(rng.standard_cauchy(2000), warp="margins")
    (ax,) = plot.corner(kde, mass=0.99, refit=False)[0]
    pyplot.close("all")
    np.testing.assert_allclose(numbers_in(ax.get_title()), kde.hdi(0.99), rtol=0.05)


@pytest.mark.slow
def test_a_narrow_fit_is_resolved_beside_a_distant_true_value(rng):
    kde = jaxkde.fit(rng.normal(0.3, 2e-4, (100, 2)), (0, 1), bandwidth=1e-7)
    axes = plot.corner(kde, truths=[0.9, 0.9], refit=False)
    pyplot.close("all")
    ends = numbers_in(axes[0, 0].get_title())
    assert np.diff(kde.marginal(0).cdf(ends)) == pytest.approx(0.68, abs=0.03)
    outline = axes[1, 0].collections[-1].get_paths()[0].vertices
    np.testing.assert_allclose(kde.pdf(outline), axes[1, 0].collections[-1].levels[0], rtol=0.05)


@pytest.mark.slow
def test_a_joint_fit_shows_its_margins_and_its_own_pairs():
    draws, bounds = jaxkde.datasets.garch(), {"alpha0": (0, None), "alpha1": (0, 1)}
    kde, columns = jaxkde.fit(draws, bounds, warp="joint"), ["alpha0", "alpha1"]
    axes = plot.corner(kde, columns=columns, filled=False)
    pyplot.close("all")
    x, y = axes[1, 1].lines[0].get_data()
    alone = jaxkde.fit(draws["alpha1"], (0, 1), warp="margins", bandwidth=100)
    np.testing.assert_allclose(y, alone.pdf(x), atol=5e-3)
    contours = axes[1, 0].collections[0]
    heights = kde.marginal(columns).pdf(contours.get_paths()[1].vertices)
    assert np.median(heights) == pytest.approx(contours.levels[1], rel=0.01)


def test_bars_with_labels_as_plain_text():
    labels = ["$a_$", "cost in $", "c"]
    kde = jaxkde.fit(
        {"kind": [labels[k] for k in (0, 0, 1, 2)]}, jaxkde.Categories(labels), bandwidth=0.2
    )
    ax = plot.density(kde, ax=pyplot.subplots()[1], histogram=True)
    ax.figure.canvas.draw()
    pyplot.close("all")
    assert [text.get_text() for text in ax.get_xticklabels()] == labels
    np.testing.assert_allclose([bar.get_height() for bar in ax.patches], kde.pdf({"kind": labels}))
    np.testing.assert_allclose(ax.lines[0].get_ydata(), [0.5, 0.25, 0.25])


def test_a_circle_is_a_polar_curve():
    kde = jaxkde.fit([23, 1, 2, 14], jaxkde.Periodic(0, 24), bandwidth=0.02)
    pyplot.close("all")
    ax = plot.density(kde)
    pyplot.close("all")
    angles, values = ax.lines[0].get_data()
    assert ax.name == "polar" and ax.get_xticklabels()[2].get_text() == "6"
    np.testing.assert_allclose(values, kde.pdf(angles * 12 / np.pi), 1e-4)


@pytest.mark.slow
def test_a_corner_of_each_kind(rng):
    table = {
        "hour": rng.normal(0, 2, 200),
        "count": rng.poisson(3, 200),
        "kind": rng.choice(["$a", "b"], 200, p=[0.8, 0.2]),
    }
    bounds = [jaxkde.Periodic(0, 24), jaxkde.Integers(), jaxkde.Categories(["$a", "b"])]
    axes = plot.corner(jaxkde.fit(table, bounds, warp="joint"), truths={"kind": "b", "hour": -1})
    axes[0, 0].figure.canvas.draw()
    pyplot.close("all")
    assert axes[0, 0].child_axes[0].name == "polar" and axes[0, 0].lines[-1].get_xdata() == [23, 23]
    assert np.diff(numbers_in(axes[0, 0].get_title())) == pytest.approx(4, abs=0.6)
    assert sum(bar.get_height() for bar in axes[1, 1].patches) == pytest.approx(1, abs=0.01)
    assert [text.get_text() for text in axes[2, 0].get_yticklabels()] == ["$a", "b"]


@pytest.mark.slow
@pytest.mark.parametrize("dry", [0.6, 0.97])
def test_a_column_of_mostly_zeros_gets_a_stem_and_a_curve_of_the_rest(rng, dry):
    rain = np.where(rng.random(2000) < dry, 0, rng.gamma(2, 4, 2000))
    ax = plot.corner(jaxkde.fit({"rain": rain}, (0, None), warp="joint"))[0, 0]
    (x, y), stem = ax.lines[0].get_data(), ax.lines[1].get_xdata()
    assert list(stem) == [0, 0] and abs(float(ax.texts[0].get_text()[:-1]) - 100 * dry) < 2
    assert 2 < x[y.argmax()] < 8 and y.max() > ax.get_ylim()[1] / 2 and ax.get_xlim()[1] > 15
    pyplot.close("all")
