"""Rows, cursors and readers are read as what they are, and left as they should be."""

import sqlite3
import threading

import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.dataset
import pyarrow.parquet
import pytest

import jaxkde
from jaxkde import Summary
from jaxkde._data.streams import rows, sources

VALUES = np.random.default_rng(0).uniform(0.1, 0.9, (100, 2))
FRAME, NAMES = pd.DataFrame(VALUES, columns=["a", "b"]), ("a", "b")


@pytest.fixture(autouse=True)
def several_chunks(monkeypatch):
    monkeypatch.setattr(rows, "CHUNK_ROWS", 30)
    monkeypatch.setattr(sources, "_BATCH_ROWS", 30)


def fit(data, **options):
    return jaxkde.fit(data, **{"bounds": (0, 1), "bandwidth": 0.05, **options})


def assert_has_the_rows(kde, names, values=VALUES):
    assert kde.names == names
    np.testing.assert_allclose(kde.fitted_rows()[0], values, atol=1e-6)


def cursor(row_factory=None):
    connection = sqlite3.connect(":memory:")
    FRAME.to_sql("t", connection, index=False)
    connection.row_factory = row_factory
    return connection.execute("select * from t")


ROWS = {
    "zip": (lambda: zip(*VALUES.T, strict=True), None),
    "tuples": (lambda: map(tuple, VALUES.tolist()), None),
    "itertuples": (lambda: FRAME.itertuples(index=False), NAMES),
    "itertuples with the index": (FRAME.itertuples, NAMES),
    "records": (lambda: iter(FRAME.to_dict("records")), NAMES),
    "a record array": (lambda: iter(FRAME.to_records(index=False)), NAMES),
    "polars' rows": (lambda: pl.from_pandas(FRAME).iter_rows(named=True), NAMES),
    "sqlite3": (cursor, NAMES),
    "sqlite3's rows": (lambda: (row for row in cursor(sqlite3.Row)), NAMES),
    "DuckDB's cursor": (lambda: duckdb.connect().execute("select * from FRAME"), NAMES),
}


@pytest.mark.parametrize("name", ROWS)
def test_an_iterator_of_rows_gives_rows(name):
    source, names = ROWS[name]
    assert_has_the_rows(fit(source()), names)


def test_single_values_and_their_weights():
    kde = fit(iter(VALUES[:, 0]), weights=iter(VALUES[:, 1].tolist()))
    assert_has_the_rows(kde, None, VALUES[:, :1])
    np.testing.assert_allclose(kde.fitted_rows()[1], VALUES[:, 1] / VALUES[:, 1].sum(), 1e-5)


@pytest.mark.parametrize("cuts", [[2, 4], [2, 4, 7], [50]])
def test_short_chunks_are_chunks_unless_they_could_be_a_table(cuts):
    assert_has_the_rows(fit(iter(np.split(VALUES[:, 0], cuts))), None, VALUES[:, :1])


@pytest.mark.parametrize(
    ("source", "message"),
    [
        (lambda: iter(VALUES), r"could be rows of 2 columns.*map\(tuple"),
        (lambda: iter(VALUES.tolist()), "could be rows of 2 columns"),
        (lambda: iter([tuple(VALUES[:, 0])]), "Each tuple of a stream is one row"),
        (lambda: iter([(0.1, 0.2), (0.3,)]), "all must have one length"),
        (lambda: cursor().execute("select a, a from t"), "name each column once"),
        (lambda: iter([(0.1, 0.2), (0.3, None)]), "column 1 has 1"),
    ],
)
def test_what_is_ambiguous_or_ragged_is_refused(source, message):
    with pytest.raises(ValueError, match=message):
        fit(source())


def test_a_summary_takes_a_stream():
    table = FRAME.assign(label="x", w=2.0)
    summary = Summary().add(table[:10], weights="w")
    summary = summary.add(iter([table[10:60], table[60:]]), weights="w")
    assert summary.count == 100 and summary.names == (*NAMES, "label")
    assert_has_the_rows(fit(Summary().add(cursor())), NAMES)


def test_an_error_says_if_it_leaves_a_stream_partly_used(tmp_path):
    FRAME.to_csv(tmp_path / "t.csv", index=False)
    table = pa.Table.from_pandas(FRAME)
    with pd.read_csv(tmp_path / "t.csv", chunksize=40) as chunks:
        for stream in (chunks, table.to_reader(40), cursor()):
            with pytest.raises(ValueError) as caught:
                fit(stream, bounds=(0, 0.5))
            assert "outside the bounds" in str(caught.value) and "partly used" in str(caught.value)
    with pytest.raises(ValueError) as caught:
        fit(pa.dataset.dataset(table), bounds=(0, 0.5))
    assert "partly used" not in str(caught.value)
    with pytest.raises(ZeroDivisionError) as caught:
        fit(FRAME[: 40 // k] for k in (1, 0))
    assert "partly used" in caught.value.__notes__[0]
    fit(stream := table.to_reader(40))
    with pytest.raises(ValueError, match="read before, open it anew"):
        fit(stream)


def test_duckdbs_connection_is_free_after_an_error():
    connection, counts = duckdb.connect(), []
    relation = connection.sql("select range / 1e6 as a from range(1000000)")
    # The error is kept, as a notebook keeps it, and with it all that its frames refer to.
    with pytest.raises(ValueError, match="outside the bounds") as caught:
        fit(relation, bounds=(0.5, 1))
    query = threading.Thread(
        target=lambda: counts.append(connection.sql("select 1").fetchall()), daemon=True
    )
    query.start()
    query.join(10)
    assert counts == [[(1,)]] and "partly used" not in str(caught.value)
    with pytest.raises(ValueError, match=r"two DuckDB queries.*name of their column"):
        fit(relation, weights=relation)


@pytest.mark.parametrize("index_name", [None, "id"])
def test_the_index_that_pandas_stored_is_no_column(tmp_path, index_name):
    path, frame = tmp_path / "t.parquet", FRAME[FRAME["a"] > 0.3].rename_axis(index_name)
    frame.to_parquet(path)
    readers = [
        pa.parquet.read_table,
        pa.dataset.dataset,
        lambda path: pa.parquet.ParquetFile(path).iter_batches(40),
    ]
    if index_name is None:
        # These pass on no metadata, but the column's name is pandas' own.
        readers += [pl.read_parquet, lambda path: duckdb.read_parquet(str(path))]
    for read in readers:
        assert_has_the_rows(fit(read(path)), NAMES, frame.to_numpy())
    unnamed = fit(frame.to_numpy())
    np.testing.assert_array_equal(unnamed.pdf(pa.parquet.read_table(path)), unnamed.pdf(frame))
