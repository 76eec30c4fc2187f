"""Samplers' coordinates, Arrow's views, lazy and pinned arrays, and fits of one column."""

import pickle

import dask.dataframe
import jax
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr

import jaxkde
from jaxkde import Categories
from jaxkde.sklearn import BoundedKDE

DRAWS = np.random.default_rng(0).uniform(0.1, 0.9, (2, 10, 3))
ROWS, SAMPLER = DRAWS.reshape(20, 3), ("chain", "draw")


def fit(data, bounds=(0, 1), **options):
    return jaxkde.fit(data, bounds, bandwidth=0.05, **options)


def assert_has_the_rows(kde, names, rows=ROWS):
    assert kde.names == names
    np.testing.assert_allclose(kde.fitted_rows()[0], rows, atol=1e-6)


def theta(labels):
    coordinates = {"chain": [0, 1], "draw": range(10), "group": labels}
    return xr.DataArray(DRAWS, coordinates, name="theta")


@pytest.mark.parametrize("labels", [[1, 2, 3], [2, 0, 1], [-1, 2020, 0]])
def test_an_element_goes_by_its_integer_label(labels):
    array, names = theta(labels), tuple(f"theta[{x}]" for x in labels)
    for data in (array, array.to_dataset(), iter([array[:1], array[1:]])):
        kde = pickle.loads(pickle.dumps(fit(data)))
        assert_has_the_rows(kde, names)
        expected = kde.logpdf(ROWS)
        for points in (array[..., ::-1], {"theta": ROWS}, kde.to_table(ROWS)):
            np.testing.assert_array_equal(kde.logpdf(points), expected)
    last = kde.marginal([names[2], names[0]])
    np.testing.assert_array_equal(last.logpdf({"theta": ROWS}), last.logpdf(ROWS[:, [2, 0]]))


def test_each_dimension_of_a_matrix_is_matched_by_its_labels():
    coordinates = {"draw": range(10), "row": ["p", "q"], "column": [5]}
    array = xr.DataArray(ROWS[:, 0].reshape(10, 2, 1), coordinates, name="m")
    kde = fit(array)
    assert kde.names == ("m[0, 5]", "m[1, 5]")
    for points in (array[:, ::-1], array[:, ::-1].to_dataset()):
        np.testing.assert_array_equal(kde.logpdf(points), kde.logpdf(array))


def test_a_dimension_of_variables_gives_their_names():
    variables = xr.Dataset({x: (SAMPLER, DRAWS[..., k]) for k, x in enumerate("abc")})
    joined = xr.concat(list(variables.values()), pd.Index(list("abc"), name="parameter"))
    assert joined.name == "a"
    for array in (joined, variables.to_dataarray(name="posterior"), variables.to_dataarray()):
        assert_has_the_rows(fit(array), ("a", "b", "c"))


def test_stacked_draws_are_rows_whatever_their_dimension_is_called():
    stacked = theta([0, 1, 2]).stack(draws=SAMPLER)
    for data in (stacked, stacked.to_dataset(), stacked.reset_index("draws")):
        assert_has_the_rows(fit(data), ("theta[0]", "theta[1]", "theta[2]"))


@pytest.mark.parametrize("kind", [pl.String, pl.Categorical, pl.Enum(["p", "q"])])
def test_arrows_views_of_text_with_a_null(kind):
    table = pa.table(pl.DataFrame({"k": pl.Series(["p", None, "q"], dtype=kind)}))
    kde = fit({"k": ["p", "p", "q"]}, Categories(["p", "q"]))
    np.testing.assert_array_equal(kde.pdf(table), kde.pdf({"k": ["p", None, "q"]}))
    with pytest.raises(ValueError, match="column 'k' has 1"):
        fit(table, Categories(["p", "q"]))


def test_dasks_tables_are_refused_with_the_way_out():
    lazy = dask.dataframe.from_pandas(pd.DataFrame(ROWS, columns=list("abc")), 2)
    for value in (lazy, lazy["a"], {"a": lazy["a"]}):
        with pytest.raises(ValueError, match=r"no values yet. Call \.compute\(\)"):
            fit(value)


def test_one_sample_weight_stands_for_all_rows():
    model = BoundedKDE((0, 1), 0.05).fit(ROWS, sample_weight=2.0)
    assert_has_the_rows(model.kde_, None)
    assert model.score(ROWS, sample_weight=2.0) == pytest.approx(2 * model.score(ROWS))


def test_arrays_in_pinned_host_memory():
    def scores(rows, weights):
        return fit(rows, weights=weights).logpdf(rows)

    arrays = jax.device_put((ROWS, ROWS[:, 0]))
    pinned = jax.device_put(arrays, arrays[0].sharding.with_memory_kind("pinned_host"))
    for function in (scores, jax.jit(scores)):
        np.testing.assert_allclose(function(*pinned), scores(*arrays), atol=1e-5)


@pytest.mark.parametrize("name", ["a", 0])
@pytest.mark.parametrize("index", [range(20), list("bcdefghijklmnopqrstu")])
def test_a_fit_of_one_column_takes_numbers_and_vectors(name, index):
    frame = pd.DataFrame({name: ROWS[:, 0]}, index)
    kde, flat = fit(frame), fit(ROWS[:, 0])
    for x in (0.4, flat.quantile(0.9), ROWS[:, 1], frame[name], pl.Series("a", ROWS[:, 0])):
        for method in ("pdf", "sf"):
            found, expected = (getattr(own, method)(x) for own in (kde, flat))
            np.testing.assert_allclose(found, expected, 1e-5, strict=True)
    shapes = [kde.pdf(x).shape for x in ([0.4], ROWS[:, :1], frame, frame.iloc[0])]
    assert shapes == [(), (20,), (20,), ()]
    with pytest.raises(ValueError, match=r"shape \(\.\.\., 1\)"):
        kde.pdf(ROWS)
