"""Which values are point masses. Nothing here is fitted but the last few, so little is compiled."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import jaxkde
from jaxkde._data import column_record
from jaxkde._data.observations import observe
from tests.formulas import distance

ROWS = 2000
OPEN = None, None


def found(data, bounds=OPEN, weights=None):
    """The values that the rule finds in one column. Absent rows make all samples one size."""
    weights = np.pad(np.ones(len(data)) if weights is None else weights, (0, ROWS - len(data)))
    observed = observe(
        np.resize(data, ROWS).astype(float), bounds, weights, keeps_open=lambda *_: True
    )
    observed.take_point_masses(
        column_record.describe(observed.sample, observed.width, None, None, True)
    )
    masses = observed.frame.point_masses
    return (
        set() if masses is None else set(np.asarray(masses.values.high)[masses.gaps.used].tolist())
    )


def heaped(x, rng, fraction, step, decimals):
    return np.where(rng.random(len(x)) < fraction, step * np.round(x / step), x).round(decimals)


WITHOUT = {
    "continuous": lambda z, _: z,
    "a bell in steps of a deviation": lambda z, _: z.round(),
    "a bell in steps of two": lambda z, _: (z / 2).round(),
    "a finely rounded bell": lambda z, _: z.round(2),
    "a steep slope of bins": lambda z, _: np.floor(0.7 * stats.expon.ppf(stats.norm.cdf(z))),
    "heaps among fine values": lambda z, rng: heaped(40 + 10 * z, rng, 0.3, 5, 12),
    "heaps among rounded values": lambda z, rng: heaped(40 + 10 * z, rng, 0.5, 5, 0),
    "a few heaps": lambda z, rng: heaped(20 + 3.5 * z, rng, 0.3, 5, 1),
    "a bootstrap": lambda z, rng: rng.choice(z, len(z)),
    "a chain": lambda z, rng: np.repeat(z, rng.geometric(0.25, len(z)))[: len(z)],
    "a sticky chain": lambda z, rng: np.repeat(z, rng.geometric(0.03, len(z)))[: len(z)],
    "a chain in few digits": lambda z, rng: np.repeat(z.round(3), rng.geometric(0.25, len(z)))[
        : len(z)
    ],
}


@pytest.mark.parametrize("rows", [500, ROWS])
@pytest.mark.parametrize("name", WITHOUT)
def test_there_are_no_false_ones(name, rows):
    generators = map(np.random.default_rng, range(20))
    assert [
        x for rng in generators if (x := found(WITHOUT[name](rng.normal(size=rows), rng)))
    ] == []


def test_a_row_with_a_large_weight_is_none(rng):
    weights = np.append(500, np.ones(ROWS - 1))
    for data in (rng.normal(size=ROWS), rng.normal(size=ROWS).round(1)):
        assert found(data, weights=weights) == set()


@given(seed=st.integers(0, 1000), count=st.integers(1, 8), decimals=st.sampled_from([2, 12]))
def test_codes_are_found_wherever_they_lie(seed, count, decimals):
    rng = np.random.default_rng(seed)
    codes = rng.choice([-999, -1.75, -1.25, -0.375, 0, 0.1875, 1.5, 99], count, replace=False)
    data = rng.normal(size=ROWS).round(decimals)
    data[: 120 * count] = np.repeat(codes, 120)
    assert found(rng.permutation(data)) == set(codes)


def test_the_heaviest_eight_are_kept(rng):
    codes = rng.normal(size=10).astype(np.float32)
    data = np.append(np.repeat(codes, [150] * 8 + [25] * 2), rng.normal(size=750))
    assert found(data) == set(codes[:8].tolist())


def test_one_that_towers_over_evenly_spaced_heaps(rng):
    hours = heaped(rng.normal(38, 10, ROWS), rng, 0.3, 5, 0)
    assert found(np.where(rng.random(ROWS) < 0.4, 40, hours)) == {40}


def test_a_light_one_counts_on_a_bound_alone(rng):
    data = np.append([0] * 10 + [0.5] * 10, rng.random(ROWS - 20))
    assert found(data, (0, 1)) == {0}


@pytest.mark.parametrize(
    ("fraction", "step", "decimals"), [(0.2, 0.05, 12), (0.2, 0.1, 3), (0.5, 0.05, 2)]
)
def test_light_heaps_on_two_axes_leave_no_comb(rng, fraction, step, decimals):
    data = np.column_stack(
        [heaped(x, rng, fraction, step, decimals) for x in rng.beta(2, 4, (2, ROWS))]
    )
    x = (np.arange(2048) + 0.5) / 2048
    fitted = jaxkde.fit(data, (0, 1), warp="margins").marginal(0).pdf(x)
    # Without any heaps it is 0.02, and a margin that follows them has 0.12 to 0.39.
    assert np.abs(fitted - stats.beta(2, 4).pdf(x)).mean() < 0.06


@pytest.mark.parametrize("bins", [20, 50])
def test_counts_in_bins_leave_no_comb_beside_a_bound(rng, bins):
    truth, edges, x = stats.beta(1, 3), np.linspace(0, 1, bins + 1), np.linspace(0, 3 / bins, 128)
    counts = rng.multinomial(10**6, np.diff(truth.cdf(edges)))
    kde = jaxkde.fit((edges[1:] + edges[:-1]) / 2, (0, 1), counts=counts)
    # Kernels on the bins' middles are out by 80% and more.
    np.testing.assert_allclose(kde.pdf(x), truth.pdf(x), rtol=0.08)


@pytest.mark.parametrize("dimension", [1, 2])
def test_a_chain_of_a_dozen_states_is_fitted_as_its_weighted_states(dimension):
    for rng in map(np.random.default_rng, range(6)):
        values, stays = (
            rng.beta(2, 4, (12, dimension)),
            rng.multinomial(ROWS, rng.dirichlet(np.ones(12))),
        )
        chain = jaxkde.fit(np.repeat(values, stays, axis=0), (0, 1))
        weighted = jaxkde.fit(
            np.resize(values, (ROWS, dimension)), (0, 1), weights=np.pad(stays, (0, ROWS - 12))
        )
        # Taken for rounded values, they are at a distance of up to 1.6.
        assert distance(chain.marginal(0), weighted.marginal(0)) < 0.1
        assert not chain.point_masses[1].any()
