"""The one rule for equal values, and the duplicates that it leaves."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxkde
from jaxkde._data.observations import observe
from jaxkde._data.ties import ties, untying
from tests.formulas import distance

ROWS = 2000


def found(data, weights=None):
    observed = observe(data, (0, 1), weights)
    return observed.sample, ties.find(observed.sample, observed.width)


@given(seed=st.integers(0, 1000))
def test_a_value_is_spread_evenly_halfway_to_its_neighbours(precision, seed):
    rng = np.random.default_rng(seed)
    gaps = rng.uniform(0.005, 0.04, 19)
    values = 0.1 + np.append(0, gaps.cumsum())
    observed = observe(np.repeat(values, 100 + np.resize([1, -1], 20)), (0, 1), None)
    # Before duplicates are looked for, since the most uneven of these pass for a chain's states.
    tied, _ = ties.sort_rows(observed.sample, observed.width)
    spread = np.asarray(untying.untied(observed.sample, tied).at.u[0, :ROWS])
    below, above = np.append(gaps[0], gaps), np.append(gaps, gaps[-1])
    starts, ends = (
        values - np.minimum(below, 2 * above) / 2,
        values + np.minimum(above, 2 * below) / 2,
    )
    runs = np.split(spread, np.cumsum(100 + np.resize([1, -1], 20))[:-1])
    for run, start, end in zip(runs, starts, ends, strict=True):
        parts = (np.sort(run) - start) / (end - start)
        np.testing.assert_allclose(parts, (np.arange(len(run)) + 0.5) / len(run), atol=0.03)


@pytest.mark.parametrize("levels", [4, 8])
def test_sorting_a_rounded_table_makes_no_duplicates(rng, levels):
    normal = rng.multivariate_normal([0, 0], [[1, 0.7], [0.7, 1]], ROWS)
    data = 0.5 + np.round(normal * levels) / levels / 10
    for rows in (data, data[np.lexsort(data.T)], data[np.lexsort(data.T[::-1])]):
        _, tied = found(rows)
        assert not tied.duplicates.axes.any() and (tied.duplicates.by_axis == 1).all()
        np.testing.assert_allclose(tied.cell, 0.1 / levels, rtol=1e-3)


def test_mirrored_values_are_spread_to_the_mirrored_places(rng):
    data = rng.beta(2, 4, (ROWS, 2)).round(1).clip(0.1, 0.9)
    straight, mirrored = (untying.untied(*found(x)).at for x in (data, np.abs([1, 0] - data)))
    np.testing.assert_allclose(
        np.stack([mirrored.v[0], mirrored.u[1]])[:, :ROWS], straight.u[:, :ROWS], atol=1e-6
    )


def chain(z, rng):
    return np.repeat(z, rng.geometric(0.25, ROWS), axis=0)[:ROWS]


# A run of a chain is geometric, and so a typical row occurs 2/p - 1 times.
@pytest.mark.parametrize("dimension", [1, 2])
@pytest.mark.parametrize(
    ("spoil", "design_effect"),
    [
        pytest.param(lambda x, _: x.round(2), 1, id="rounded"),
        pytest.param(lambda x, _: (np.round(90 * x) / 90).round(3), 1, id="converted"),
        pytest.param(lambda x, _: x.round(2) ** 2, 1, id="squared"),
        pytest.param(lambda x, rng: rng.choice(x, ROWS), 2, id="bootstrap"),
        pytest.param(chain, 7, id="chain"),
        pytest.param(lambda x, rng: chain(x.round(2), rng), 7, id="rounded chain"),
    ],
)
def test_the_design_effect(rng, dimension, spoil, design_effect):
    _, tied = found(spoil(rng.beta(3, 4, (ROWS, dimension)), rng))
    # A kernel's width goes by the fifth root of this, so half as much again changes it by 8%.
    assert design_effect / 1.5 <= tied.duplicates.typical <= 1.5 * design_effect


@pytest.mark.parametrize("warp", [None, "margins"])
@pytest.mark.parametrize("columns", [1, 2])
def test_columns_that_were_duplicated_by_themselves(rng, warp, columns):
    data, new = rng.beta(2, 3, (2, ROWS, 2))
    data[:, :columns] = np.repeat(data[:100, :columns], 20, axis=0)
    truth = np.log(12 * new * (1 - new) ** 2).sum(axis=1).mean()
    # A fit to a hundred rows loses about a tenth of a nat.
    assert jaxkde.fit(rng.permutation(data), (0, 1), warp=warp).logpdf(new).mean() > truth - 0.2


def test_half_marks_do_not_hide_the_whole_ones(rng):
    exact = 20 * rng.beta(4, 3, ROWS)
    marks = np.where(rng.random(ROWS) < 0.04, np.round(4 * exact) / 4, exact.round())
    x = np.linspace(0, 20, 512)
    fitted, best = (np.asarray(jaxkde.fit(rows, (0, 20)).pdf(x)) for rows in (marks, exact))
    assert 20 * np.abs(fitted - best).mean() < 0.05


@pytest.mark.parametrize("warp", [None, "margins"])
@pytest.mark.parametrize("dimension", [1, 2])
@pytest.mark.parametrize(("heaped", "step"), [(0.8, 0.05), (0.5, 0.1)])
def test_heaps_on_round_numbers_leave_no_comb(rng, warp, dimension, heaped, step):
    exact = rng.beta(2, 4, (ROWS, dimension))
    recorded = exact.copy()
    rounded = rng.random(ROWS) < heaped
    recorded[rounded, 0] = step * np.round(exact[rounded, 0] / step)
    fits = (jaxkde.fit(rows, (0, 1), warp=warp).marginal(0) for rows in (recorded, exact))
    # As for values that are all rounded.
    assert distance(*fits) < 0.1


def test_three_evenly_spaced_point_masses_are_no_rounding(rng):
    data = np.where(rng.random(ROWS) < 0.6, rng.choice([0, 0.5, 1], ROWS), rng.random(ROWS))
    assert found(data)[1].cell < 0.01


@pytest.mark.parametrize("warp", [None, "margins"])
def test_a_nested_samplers_last_rows_are_no_duplicates(rng, warp):
    """Its volume shrinks by a hundredth a step, until the rows are equal in float32."""
    radii = 9 * np.exp(-np.arange(ROWS) / 100)
    data = (1 + rng.choice([-1, 1], ROWS) * radii).astype(np.float32)
    kde = jaxkde.fit(data, (-10, 10), log_weights=np.log(radii) - radii**2 / 2, warp=warp)
    assert (data == 1).sum() > 50
    np.testing.assert_allclose(np.diff(kde.quantile([0.05, 0.95])), 2 * 1.645, rtol=0.1)
