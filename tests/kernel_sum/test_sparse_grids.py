"""A fine grid is mostly empty, and the work on it keeps to the cells and tiles that are not."""

import jax
import numpy as np
import pytest
from scipy import stats

import jaxkde
from benchmarks import shapes
from jaxkde._data.observations import observe
from jaxkde._models.kernel_sum.binned import cells, grid, table, tiles
from jaxkde._models.kernel_sum.kernels.rows import Kernels
from jaxkde._models.kernel_sum.selectors import bayes
from jaxkde._numerics.unit import Unit
from tests import formulas


def test_each_occupied_cell_gets_one_number(rng):
    data, _ = shapes.clusters(rng, 2000)
    sample = observe(data, (0, 1), None).sample
    pilot = Kernels.of(sample, np.full((2, 1), 1e-4, "f"))
    lines, _ = grid.lay_grids(grid.histogram(pilot), 191)
    located, count = cells.locate(sample, lines)
    numbered = cells.number(located, located.most)
    places = np.asarray(numbered.places)[:, numbered.of_rows]
    assert count == len(np.unique(places, axis=1).T) == numbered.of_rows.max() + 1
    for line, place, x in zip(lines, places, np.asarray(sample.at.u), strict=True):
        nodes = np.asarray(line.nodes.u)
        assert (nodes[place - 1] < x + 1e-6).all() and (x < nodes[place] + 1e-6).all()


@pytest.mark.parametrize("circle", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_the_tiles_add_up_to_the_whole_sum(precision, rng, circle):
    # Some kernels lie between two nodes, and others reach across the square.
    data = np.sort(rng.random((1100, 2)), axis=0).astype(precision)
    h = np.where(rng.random((1100, 1)) < 0.002, 0.05, 10 ** rng.uniform(-6, -4, (1100, 2)))
    weights = rng.random(1100) * (np.arange(1100) % 5 > 0) * (np.arange(1100) < 700)
    supports = [jaxkde.Periodic(0, 1) if circle else (0, 1), (0, 1)]
    sample, nodes = observe(data, supports, weights).sample, np.linspace(0, 1, 300, dtype=precision)
    padded = np.pad(h.T, [(0, 0), (0, len(sample.weights) - len(h))], "edge").astype(precision)
    found = jax.jit(tiles.grid_density)([Unit(nodes, 1 - nodes)] * 2, Kernels.of(sample, padded))
    t, data = nodes[:, None].astype(float), data.astype(float)
    first, second = (np.exp(formulas.log_kernel(t, data[:, k], h[:, k])) for k in range(2))
    if circle:
        angles = 2 * np.pi * (t - data[:, 0])
        first = 2 * np.pi * stats.vonmises.pdf(angles, 1 / (np.pi**2 * h[:, 0]))
    expected = first * (weights / weights.sum()) @ second.T
    np.testing.assert_allclose(found, expected, 5e-3 if precision == "float32" else 1e-7, 1e-20)


def test_few_bayes_bandwidths_among_many_rows(monkeypatch, rng):
    # Under this prior, the blocks' sums for a row differ by more than float32's range.
    data = np.sort(rng.beta(2, 4, (1000, 2)), axis=0).astype("f")
    weights = rng.random(1000) * (np.arange(1000) % 500 < 300)
    monkeypatch.setattr(bayes, "_MANY_SOURCES", 100)
    monkeypatch.setattr("jaxkde._backend.staging._CPU_BLOCK", 1024)
    sample, index = observe(data, (0, 1), weights).sample, np.arange(0, 1000, 125)
    prior = bayes.Prior(np.float32(8), np.full(2, 1e-4, "f"))

    @jax.jit
    def means(sample):
        labels = np.arange(len(sample.weights))
        return bayes.means(bayes.rows_as_targets(sample, index), sample, labels, prior)

    expected = formulas.bayes_bandwidths(data.astype(float), 8.0, 1e-4, weights)[index]
    np.testing.assert_allclose(means(sample).T, expected, rtol=1e-3)


@pytest.mark.slow
def test_the_flights_get_a_table_that_stands_for_their_sum():
    data, _ = shapes.flights()
    kde = jaxkde.fit(data, warp=None)
    assert kde.method == "fast" and "without a grid" not in repr(kde)
    (lower, upper), x = np.asarray(kde.bounds, float).T, data[::6000] + 0.3
    unit_rows, unit_points = ((each - lower) / (upper - lower) for each in (data, x))
    # Equal rows have equal kernels, which makes the printed sum quick.
    rows, first, counts = np.unique(unit_rows, axis=0, return_index=True, return_counts=True)
    h = np.asarray(kde.bandwidth, float)[first]
    expected = formulas.log_density(unit_points, rows, h, counts) - kde.log_normalizer
    errors = np.expm1(kde.logpdf(x) + np.log(upper - lower).sum() - expected)
    assert np.abs(errors).mean() < table.DISTANCE[2]
