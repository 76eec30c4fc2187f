"""Answers at the places where they are easiest to get wrong: seams, far ends and even peaks."""

import jax
import numpy as np
import pytest
from scipy import stats

import jaxkde
from benchmarks.laws import checks, tables
from jaxkde import Integers, Periodic

slow = pytest.mark.slow
ROWS = 2000
WARPS = [None, pytest.param("margins", marks=slow)]


@slow
def test_the_moments_of_a_marginal_that_has_a_table(rng):
    data = rng.multivariate_normal([0, 0], [[1, 0.8], [0.8, 1]], 3000)
    line = jaxkde.fit(data, warp="margins").marginal(0)
    assert line.method == "fast" and line.bandwidth < 1
    np.testing.assert_allclose([line.mean()[0], line.cov()[0, 0]], [0, 1], atol=0.1)


def test_a_circle_that_starts_far_from_zero(precision, rng):
    lower, period = 2459000.3, 3.52
    phases = rng.vonmises(0, 3, ROWS) / (2 * np.pi) + 0.4
    days = lower + period * (phases + rng.integers(-500, 500, ROWS))
    far = jaxkde.fit(days, Periodic(lower, 2459003.82), bandwidth=0.002)
    near = jaxkde.fit(phases, Periodic(0, 1), bandwidth=0.002)
    found = far.integrate_box(lower + 0.25 * period, lower + 0.55 * period).item()
    assert found == pytest.approx(near.integrate_box(0.25, 0.55).item(), abs=1e-4)
    assert found == pytest.approx(np.mean((phases > 0.25) & (phases < 0.55)), abs=0.02)


@pytest.mark.parametrize("warp", WARPS)
def test_whole_numbers_at_the_upper_end_of_a_long_axis(rng, warp):
    kde = jaxkde.fit(-rng.poisson(3, ROWS), Integers(-(10**8), 0), warp=warp)
    draws, k = np.asarray(kde.sample(jax.random.key(0), 16384)), np.arange(8)
    assert draws.max() == 0
    np.testing.assert_allclose(
        (draws[:, None] == -k).mean(axis=0), stats.poisson(3).pmf(k), atol=0.03
    )


@slow
@pytest.mark.parametrize("warp", [None, "margins"])
def test_two_peaks_among_whole_numbers(rng, warp):
    found = jaxkde.fit(rng.poisson(rng.choice([2, 30], ROWS)), Integers(0, 99), warp=warp).modes()
    assert len(found) == 2 and found[0] in (1, 2) and 27 <= found[1] <= 32


@pytest.mark.parametrize("warp", WARPS)
def test_evenly_spaced_peaks(rng, warp):
    found = jaxkde.fit(rng.normal(10 * rng.integers(16, size=ROWS)), (-20, 170), warp=warp).modes()
    np.testing.assert_allclose(np.sort(found), 10 * np.arange(16), atol=1)


@slow
@pytest.mark.parametrize("warp", [None, "margins"])
def test_a_region_of_whole_numbers_ends_in_its_own_cells(rng, warp):
    for _ in range(8):
        data = rng.choice(5, ROWS, p=np.array([0.25, 0.05, 0.09, 0.16, 0.45])) + 1
        np.testing.assert_array_equal(
            jaxkde.fit(data, Integers(1, 5), warp=warp).hdr(0.9), [[1, 1], [3, 5]]
        )


@slow
@pytest.mark.parametrize("warp", [None, "margins"])
def test_a_narrow_peak_on_the_seam(rng, warp):
    width = np.degrees(1e5**-0.5)
    for _ in range(4):
        kde = jaxkde.fit(np.degrees(rng.vonmises(0, 1e5, ROWS)), Periodic(0, 360), warp=warp)
        np.testing.assert_allclose(kde.hdr(0.9), [[360 - 1.645 * width, 1.645 * width]], atol=0.03)
        for inverse in (kde.quantile, kde.from_uniform):
            np.testing.assert_allclose(inverse(np.array([1e-6, 1 - 1e-6])), [0, 360], atol=1e-3)
        np.testing.assert_allclose(kde.to_uniform(np.array([1e-4, 360 - 1e-4])), [0, 1], atol=1e-3)


@pytest.mark.parametrize("distance", [20, 100, 1000])
def test_a_small_far_cluster_leaves_the_bulk_smooth(rng, distance):
    data = rng.normal(distance * (rng.random(ROWS) < 0.05))
    kde, x = jaxkde.fit(data, warp="margins"), np.linspace(-5, 5, ROWS)
    heights = np.asarray(kde.pdf(x))
    assert (np.diff(np.sign(np.diff(heights))) < 0).sum() <= 2
    assert 10 * np.abs(heights - 0.95 * stats.norm.pdf(x)).mean() < 0.09
    near = np.diff(kde.cdf(distance * np.array([0.75, 1.25])))
    np.testing.assert_allclose(near, np.mean(data > 10), atol=0.01)


ELECTIONS = "causaldata", "close_elections_lmb", "lagdemvoteshare", "demvoteshare"


@slow
@pytest.mark.parametrize(
    ("table", "warp"),
    [
        pytest.param(("gt", "countrypops", "year", "population"), "margins", id="beside a bound"),
        pytest.param(("HLMdiag", "wages", "ue.centert1", "ue1"), "margins", id="on a point mass"),
        pytest.param(ELECTIONS, "joint", id="at the edge of a point mass"),
    ],
)
def test_the_mode_of_a_real_table(table, warp):
    assert "mode" not in checks.broken(checks.Case(*tables.real_pair(*table), warp), ["peaks"])[0]


@pytest.mark.parametrize("rows", [1200, ROWS])
def test_a_far_upper_quantile_mirrors_the_lower_one(rng, rows):
    """The float32 sum of these many weights is a little under 1, or a little over."""
    data, tails = rng.normal(size=rows), 2.0 ** -np.array([17, 20, 22])
    upper = jaxkde.fit(data, (-100, 100)).quantile(1 - tails)
    # Near 1, the last of the levels has only two bits.
    np.testing.assert_allclose(upper, -jaxkde.fit(-data, (-100, 100)).quantile(tails), atol=0.05)
