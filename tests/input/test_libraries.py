"""Nulls, keys, indexes, lists and structs, as their own libraries mean them."""

import enum
import io
import pickle
from pathlib import Path

import duckdb
import jax
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import xarray as xr
from scipy import stats

import jaxkde
from jaxkde import Categories
from tests.input.test_labels import BOUNDS, FRAME, ROWS, WEIGHTS, H, assert_same, each, fit

LABELS = ["p", None, "q", "p", None, "r"]


def through_parquet(table):
    file = io.BytesIO()
    pq.write_table(table, file)
    return pq.read_table(file)


def dictionary():
    return through_parquet(pa.Table.from_pandas(pd.DataFrame({"k": pd.Categorical(LABELS)})))


@each(
    {
        "Parquet": dictionary,
        "a chunked array": lambda: dictionary()["k"],
        "two chunks": lambda: pa.concat_tables([dictionary()[:3], dictionary()[3:]]),
        "an array": lambda: {"k": dictionary()["k"].chunk(0)},
        "a batch": lambda: dictionary().to_batches()[0],
        "pandas": lambda: dictionary().to_pandas(),
        "pandas on Arrow": lambda: dictionary().to_pandas(types_mapper=pd.ArrowDtype),
        "polars": lambda: pl.from_arrow(dictionary()),
    }
)
def test_a_null_is_no_label(make):
    labels, nulls = Categories(["p", "q", "r"]), make()
    with pytest.raises(ValueError, match="has 2 missing values"):
        jaxkde.fit(nulls, labels, bandwidth=0.1)
    kde = jaxkde.fit({"k": ["p", "p", "p", "q", "q", "r"]}, labels, bandwidth=0.1).marginal("k")
    p, q, r = kde.pdf(np.arange(3))
    np.testing.assert_allclose(kde.pdf(nulls), [p, np.nan, q, p, np.nan, r])


class Plain(enum.Enum):
    A, B = "a", "b"


class Text(str, enum.Enum):  # noqa: UP042
    A, B = "a", "b"


@pytest.mark.parametrize(
    "keys", [[("x", 1), ("x", 2)], [0.5, 2.5], list(Plain), list(Text)], ids=str
)
def test_keys_that_are_neither_text_nor_integers(keys):
    a, b = keys
    table = dict(zip(keys, ROWS.T, strict=True))
    kde = fit(table, {b: BOUNDS[1], a: BOUNDS[0]}, bandwidth={b: H[1], a: H[0]})
    assert_same(kde, {b: table[b], "unused": object(), a: table[a]})
    line = fit().marginal("b").pdf(ROWS[:, 1])
    np.testing.assert_allclose(kde.marginal(b).pdf({b: table[b]}), line, rtol=1e-5)
    assert kde.marginal([b, a]).names == kde.names[::-1]
    assert kde.condition({a: 4.0}).names == kde.names[1:]
    traced = jax.eval_shape(lambda x: fit({a: x[:, 0], b: x[:, 1]}, (-5, 100), bandwidth=0.1), ROWS)
    assert traced.names == kde.names


def test_sample_beside_draw_is_a_dimension_of_the_variable():
    p = xr.DataArray(ROWS.reshape(2, 3, 2), dims=["chain", "draw", "sample"], name="p")
    square = xr.Dataset({"p": (("row", "sample"), ROWS[:2]), "c": ("row", [1.0, 2])})
    for data in (p, p.to_dataset(), p.T):
        assert fit(data).names == ("p[0]", "p[1]")
        assert_same(fit(data), data)
    np.testing.assert_allclose(
        fit(square, (0, 99), bandwidth=0.1).fitted_rows()[0][:, :2], ROWS[:2]
    )


def test_weights_go_by_the_names_of_their_levels():
    index = pd.MultiIndex.from_product([range(2), range(2)], names=["chain", "draw"])
    frame, weights = FRAME[:4].set_axis(index), pd.Series(WEIGHTS[:4], index)
    # This index has the same tuples in the same order, but they mean other rows.
    swapped = weights.swaplevel().sort_index()
    stacked = weights.to_xarray().stack(sample=("draw", "chain"))
    deeper = pd.concat({"only": swapped}, names=["run"])
    for given in (swapped, stacked, deeper):
        for data in (frame, frame.to_xarray()):
            np.testing.assert_allclose(
                fit(data, weights=given).fitted_rows()[1], weights / 10, 1e-6
            )
    with pytest.raises(ValueError, match=r"has the levels \['draw', 'walker'\]"):
        fit(frame, weights=swapped.rename_axis(["draw", "walker"]))


BACKWARDS = FRAME[["b", "a"]].to_dict("records")


@each({"polars": pl.Series, "Arrow": pa.array, "chunked": lambda x: pa.chunked_array([x])})
def test_a_struct_goes_by_its_fields(make):
    assert_same(fit(), make(BACKWARDS))
    assert fit(make(BACKWARDS), BOUNDS[::-1]).names == ("b", "a")
    assert np.isnan(fit().pdf(make([None, *BACKWARDS[1:]]))).tolist() == [True] + [False] * 5


@each(
    {
        "polars": lambda x: pl.DataFrame({"v": x.to_dict("records")}),
        "Arrow": lambda x: pa.table({"v": x.to_dict("records")}),
        "a dict of tables": lambda x: {"v": x},
        "xarray": lambda x: xr.Dataset({"v": x}),
    }
)
def test_the_elements_of_a_vector_go_by_their_labels(make):
    kde = pickle.loads(pickle.dumps(fit(make(FRAME))))
    assert kde.names == ("v[0]", "v[1]")
    for points in (make(FRAME[["b", "a"]]), {"v": ROWS}, pl.Series("v", BACKWARDS)):
        assert_same(kde, points)
    with pytest.raises(ValueError, match="lacks the element 'b'"):
        kde.pdf(make(FRAME.rename(columns={"b": "c"})))


@each(
    {
        "polars": lambda x: pl.DataFrame({"v": x}),
        "a polars series": lambda x: pl.Series("v", x),
        "polars' Array": lambda x: pl.DataFrame({"v": x}, {"v": pl.Array(pl.Float64, 2)}),
        "Arrow": lambda x: pa.table({"v": x}),
        "of a fixed size": lambda x: pa.table({"v": pa.array(x, pa.list_(pa.float64(), 2))}),
        "pandas": lambda x: pa.table({"v": x}).to_pandas(),
    }
)
def test_lists_are_a_vector_column(make):
    kde = fit(make(ROWS.tolist()))
    assert kde.names == ("v[0]", "v[1]")
    assert_same(kde, make(ROWS.tolist()))
    found = kde.pdf(make([None, [1.0, None], *ROWS[2:].tolist()]))
    np.testing.assert_allclose(found, [np.nan, np.nan, *kde.pdf(ROWS)[2:]], rtol=1e-5)


def test_columns_that_the_points_do_not_need_are_not_read():
    odd = {"big": pl.Series([2**100] * 6, dtype=pl.Int128), "ragged": [[1]] + [[1, 2]] * 5}
    polars = pl.from_pandas(FRAME).with_columns(pl.DataFrame(odd))
    twice = pd.concat([FRAME, FRAME.a.rename("c"), FRAME.a.rename("c")], axis=1)
    records = [row | {k: None} for k, row in enumerate(BACKWARDS)]
    for points in (polars, twice, FRAME.to_xarray().assign(c=("k", [1, 2])), records):
        assert_same(fit(), points)
    assert_same(fit(), polars.cast({"a": pl.Int128}))
    score = jaxkde.metrics.heldout_log_likelihood
    assert score(fit(), polars, weights=WEIGHTS) == score(fit(), ROWS, weights=WEIGHTS)
    with pytest.raises(
        ValueError, match=r"one column 'a'; its columns are \['b', 'big', 'ragged'\]"
    ):
        fit().pdf(polars.drop("a"))


@pytest.mark.parametrize("name", ["children", "data_vars", "column_names", "groups"])
def test_a_column_may_be_named_like_an_attribute(name):
    frame = FRAME.set_axis([name, "posterior"], axis=1)
    for data in (frame, frame.to_xarray(), xr.DataArray(ROWS, {name: ("n", range(6))}, ["n", "k"])):
        assert_same(fit(data), data)


@pytest.mark.parametrize("put", [np.asarray, jax.device_put], ids=["host", "device"])
def test_weights_at_the_ends_of_their_type(put, precision):
    info, rows = np.finfo(precision), ROWS.astype(precision)
    for scale in (info.smallest_normal / 4, info.max / 8):
        weights = put((WEIGHTS * scale).astype(precision))
        np.testing.assert_allclose(fit(rows, weights=weights).fitted_rows()[1], WEIGHTS / 21, 1e-6)
        found, expected = (
            jaxkde.metrics.heldout_log_likelihood(fit(rows), rows, weights=w)
            for w in (weights, WEIGHTS)
        )
        np.testing.assert_allclose(found, expected, rtol=1e-5)


def test_tiny_traced_weights_keep_their_rows_and_their_gradient():
    run = jax.jit(jax.value_and_grad(lambda w: fit(ROWS, weights=w).logpdf(ROWS[0])))
    scale = np.finfo(np.float32).smallest_normal / 4
    (value, slopes), (tiny, steep) = (run(np.float32(WEIGHTS * k)) for k in (1, scale))
    np.testing.assert_allclose([tiny, *np.float64(steep) * scale], [value, *slopes], rtol=1e-4)


@pytest.mark.parametrize("count", [1000, 1024])
def test_the_callers_arrays_may_be_overwritten_at_once(monkeypatch, count):
    # A program reads an aligned array in place, at a time of its own. So rather than race it,
    # this looks at what the programs are given.
    given, points = [], jaxkde._data.padding.blank((count, 2), np.float32)
    points[:] = ROWS[0]

    def watch(module, name):
        original = getattr(module, name)
        monkeypatch.setattr(module, name, lambda *x: given.append(x) or original(*x))

    watch(jaxkde._api.kde, "density")
    watch(jaxkde._data.observations, "rescale")
    fit(points, weights=points.ravel()[:count]).pdf(points)
    arrays = [x for x in jax.tree.leaves(given) if np.size(x) >= count]
    assert len(given) == 2 and not any(np.shares_memory(x, points) for x in arrays)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"data": Path("rows.csv")}, "data is a .*Path.*Read the file first"),
        ({"data": "rows.csv"}, "data is the str 'rows.csv'.*read the file first"),
        ({"bandwidth": (x for x in [1, 2])}, r"bandwidth is a generator.*list\(\)"),
        ({"weights": pa.table({"a": [1]}).to_reader()}, r"RecordBatchReader.*\.read_all\(\)"),
        ({"data": stats.CensoredData([1, 2], right=[3])}, "CensoredData.*observed ones"),
        ({"data": pl.DataFrame({"v": [[1], [1, 2]]})}, "'v' holds lists of unequal shapes"),
        ({"weights": iter(WEIGHTS)}, "weights is a .*iterator"),
        ({"weights": "w"}, "the numbers themselves, and no column's name"),
        ({"bounds": {"a": (0, "b")}}, "bounds of column 'a' have the text 'b'.*another column"),
        ({"bounds": {"a": "b"}}, "one .lower, upper. pair"),
    ],
)
def test_an_error_names_the_cause(change, message):
    with pytest.raises(ValueError, match=message):
        fit(**change)


@each({"DuckDB": lambda x: duckdb.from_df(x), "polars": lambda x: pl.from_pandas(x).lazy()})
def test_the_advice_for_a_lazy_table_can_be_followed(make):
    with pytest.raises(ValueError, match="holds no values yet") as error:
        fit(FRAME).pdf(lazy := make(FRAME))
    method = str(error.value).split("Call .")[1].split("(")[0]
    assert_same(fit(getattr(lazy, method)()))
