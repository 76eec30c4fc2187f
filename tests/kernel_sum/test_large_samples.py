"""Samples too large to sort whole, whose rows must not be duplicated in vain."""

import re
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxkde
from jaxkde import Categories, KDEWarning
from jaxkde._data.observations import observe
from jaxkde._data.picking import spread_among, strata
from jaxkde._data.sample import Sample
from jaxkde._data.ties import ties, untying
from jaxkde._models.interface.settings import Choice
from jaxkde._models.kernel_sum import normalising
from jaxkde._models.kernel_sum.kernels.mixed import kernel_for
from jaxkde._models.kernel_sum.selectors import bayes_binned
from jaxkde._models.kernel_sum.selectors.widths import rounding_floor
from jaxkde._models.transformed import residual

ROWS = 20_000


def untied(data, weights=None):
    observed = observe(data, (0, 1), weights)
    sample = observed.sample
    tied = ties.find(sample, observed.width)
    return sample, untying.untied(sample, tied), tied.duplicates.typical


@pytest.mark.parametrize("times", [1, 5])
def test_duplicates_are_counted_in_place(rng, precision, times):
    given, seen, design_effect = untied(
        rng.permutation(np.repeat(rng.beta(2, 4, ROWS // times), times))
    )
    assert seen is given and design_effect == pytest.approx(times, rel=0.02)


@pytest.mark.parametrize("row", [0, 7, 12_345])
def test_one_row_on_a_bound_or_of_negligible_weight_is_set_aside(rng, row):
    data, chosen = rng.beta(2, 4, ROWS), np.arange(ROWS) == row
    for arguments in [(np.where(chosen, 0, data),), (data, np.where(chosen, 1e-25, 1))]:
        given, seen, _ = untied(*arguments)
        assert given.weights[row] > 0 and not seen.at.on_bound.any()
        assert np.array_equal(seen.weights[:ROWS] == 0, chosen)


def test_rounded_values_are_spread_and_a_point_mass_is_set_aside(rng):
    data = rng.uniform(0.1, 0.9, ROWS)
    assert len(np.unique(untied(data.round(2))[1].at.u)) > 0.9 * ROWS
    assert np.array_equal(untied(np.maximum(data, 0.4))[1].weights[:ROWS] == 0, data < 0.4)


def test_a_finer_grid_starts_without_the_last_one_s_rows(rng, monkeypatch):
    data = rng.beta(2, 4, 2 * ROWS)
    earlier, alive = [], []

    def adapt(merged, prior, bin_indices, widest):
        alive.append([each() is not None for each in earlier])
        bandwidth = jnp.full((1, len(bin_indices.of_rows)), 0.01)
        earlier.extend([weakref.ref(bin_indices), weakref.ref(bandwidth)])
        return merged, bandwidth, 0.0

    monkeypatch.setattr(bayes_binned, "adapt", adapt)
    monkeypatch.setattr(normalising, "_error", lambda *_: 1.0)
    with pytest.warns(KDEWarning, match="distance of about 1 "):
        kde = jaxkde.fit(data, (0, 1), bandwidth="bayes")
    assert alive == [[], [False, False]] and "without a grid" not in repr(kde)


def test_one_of_the_chosen_rows_is_picked_from_each_stratum(rng):
    chosen, sample = rng.random(ROWS) < 0.4, Sample(None, np.ones(ROWS, np.float32))
    found = jax.jit(lambda x: spread_among(sample, x, 512))(chosen)
    ranks = (np.asarray(strata(512, np.float32)) * np.float32(chosen.sum())).astype(int)
    np.testing.assert_array_equal(found, np.flatnonzero(chosen)[ranks])


def test_a_search_on_some_of_the_rows_narrows_a_label_by_its_leak():
    kernel = kernel_for(observe([0, 1, 2], Categories(range(3)), None).sample.geometry)
    choice = Choice(jnp.full((1, 1), 0.1), None, True, False, False)
    found = residual.conclude(choice, kernel, 0.25).bandwidth
    np.testing.assert_allclose(np.exp(-1 / found), np.exp(-10) * 0.25**0.4, rtol=1e-4)


def test_the_rounding_floor_is_summed_in_blocks(rng):
    """The compiler's count of working memory leaves out what a CPU's library stores for a sum."""
    sample, rows = observe(rng.beta(2, 4, ROWS), (0, 1), None).sample, 2**24

    def lengthened(x):
        return jax.ShapeDtypeStruct((*x.shape[:-1], rows), x.dtype)

    at, weights = jax.tree.map(lengthened, sample[:2])
    lowered = jax.jit(rounding_floor).lower(
        sample._replace(at=at, weights=weights), np.ones(1, "f"), 1e6
    )
    assert not re.search(rf"{rows}\]\S* (divide|multiply)\(", lowered.compile().as_text())
