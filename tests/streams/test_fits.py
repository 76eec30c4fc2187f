"""Fits of streams, summaries and counts, against the fit of all their rows."""

import io
import pickle
from functools import reduce

import duckdb
import jax
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.dataset
import pyarrow.parquet
import pytest
from scipy import stats

import jaxkde
from benchmarks import streams
from jaxkde import Categories, Integers, Periodic, Summary
from jaxkde._data.streams import sources

slow = pytest.mark.slow
POINTS = np.array([[0.2, 0.3], [0.5, 0.1], [0.4, 0.6]])


@pytest.fixture
def table(rng):
    return pd.DataFrame({"a": rng.beta(2, 4, 500), "b": rng.beta(2, 2, 500), "w": rng.random(500)})


def assert_whole(stream, table, **options):
    found = jaxkde.fit(stream, (0, 1), bandwidth=0.01, **options)
    expected = jaxkde.fit(
        table[["a", "b"]], (0, 1), bandwidth=0.01, weights=table["w"] if options else None
    )
    np.testing.assert_allclose(found.logpdf(POINTS), expected.logpdf(POINTS), atol=1e-5)
    assert repr(found) == repr(expected)


def test_a_parquet_file_streams_through_pyarrow(table, tmp_path):
    pa.parquet.write_table(pa.Table.from_pandas(table), tmp_path / "t.parquet", row_group_size=70)
    data_set = pa.dataset.dataset(tmp_path / "t.parquet")
    assert_whole(data_set, table, weights="w")
    assert_whole(data_set.scanner(columns=["a", "b"]), table)
    assert_whole(data_set.scanner(columns=["a", "b"]).to_reader(), table)
    assert_whole(
        pa.parquet.ParquetFile(tmp_path / "t.parquet").iter_batches(33), table, weights="w"
    )


def test_a_duckdb_query_streams(table, monkeypatch):
    monkeypatch.setattr(sources, "_BATCH_ROWS", 100)
    assert_whole(
        duckdb.from_df(table).project("a, b, ln(w) - 900 as log"), table, log_weights="log"
    )


def test_weights_may_be_a_stream_of_their_own(table):
    cuts = [table[:100], table[:0], table[100:]]
    assert_whole((x[["a", "b"]] for x in cuts), table, weights=(x["w"] for x in cuts))
    with pytest.raises(ValueError, match="as many chunks; weights has 1"):
        jaxkde.fit((x[["a", "b"]] for x in cuts), weights=[table["w"][:100]])


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (
            lambda: iter([[0.5, 0.6], [0.5], [0.2, 1.5]]),
            {},
            "chunk 2, .*1 values outside the bounds",
        ),
        (lambda: iter([["a"], ["b"]]), {"bounds": Categories(["a"])}, "chunk 1, .*the label 'b'"),
        (lambda: iter([["a"]]), {"bounds": None}, "chunk 0, .*not numbers"),
        (lambda: iter([[]]), {}, "data is empty"),
        (lambda: iter([[0.5]]), {"weights": np.ones(1)}, "name of a column, or an iterator"),
        (lambda: Summary().add([0.5]), {"weights": [1]}, "has its weights already"),
        (lambda: Summary().add([0.5]), {"counts": [1]}, "takes none"),
        (lambda: [0.2, 0.5], {"counts": [1.5, 2]}, "whole numbers.*use weights"),
        (lambda: [0.2, 0.5], {"counts": [0, 0]}, "positive sum"),
        (lambda: [0.2, 0.5], {"counts": [1e40, 1]}, "add up to at most 1e.18"),
    ],
)
def test_refusals(data, options, message):
    with pytest.raises(ValueError, match=message):
        jaxkde.fit(data(), **{"bounds": (0, 1)} | options)


def test_a_slow_stream_shows_a_bar_on_a_terminal_alone(monkeypatch):
    class Terminal(io.StringIO):
        def isatty(self):
            return True

    monkeypatch.setattr(sources, "_PATIENCE", 0)
    for screen in (Terminal(), io.StringIO()):
        monkeypatch.setattr("sys.stderr", screen)
        with sources.progress() as advance:
            advance(2000)
        assert ("2.00k rows" in screen.getvalue()) == screen.isatty()


def summarised(data, size):
    return reduce(Summary.add, np.array_split(data, 9), Summary(size))


@pytest.mark.parametrize(
    ("dimension", "options"),
    [
        (1, {}),
        *(pytest.param(2, {"warp": warp}, marks=slow) for warp in (None, "margins", "joint")),
        *(pytest.param(1, {"bandwidth": name}, marks=slow) for name in ("bayes", "ucv", "scott")),
        pytest.param(2, {"bandwidth": "ucv"}, marks=slow),
        pytest.param(1, {"warp": "margins"}, marks=slow),
    ],
    ids=str,
)
def test_a_summary_is_as_smooth_and_as_sure_as_all_its_rows(rng, dimension, options):
    data = streams.draw(rng, 200_000, dimension)
    points, summary = (
        streams.draw(rng, 2000, dimension),
        summarised(data, 2 ** (12 if dimension == 1 else 15)),
    )
    whole, kde = (jaxkde.fit(x, (0, 1), **options) for x in (data, summary))
    assert streams.error(kde, points) < 1.5 * streams.error(whole, points)
    kde = pickle.loads(pickle.dumps(kde))
    ratio = np.median(kde.standard_error(points) / whole.standard_error(points))
    assert 0.7 < ratio < 1.4 and "n=200000," in repr(kde)


def importance(x):
    return np.exp(-12 * x[..., 0]) + 1e-3


def assert_as_sure(kde, whole):
    x = np.linspace(0.05, 0.95, 16)[:, None].repeat(kde.dimension, axis=1)
    ratios = kde.standard_error(x) / kde.pdf(x) / (whole.standard_error(x) / whole.pdf(x))
    np.testing.assert_allclose(ratios, 1, atol=0.15)


@pytest.mark.parametrize("put", [np.asarray, pytest.param(jax.device_put, marks=slow)])
def test_a_summary_of_weighted_rows_is_as_sure_as_they_are_at_each_point(rng, put):
    data, summary = rng.random((100_000, 1), np.float32), Summary(4096)
    for chunk in np.split(data, 4):
        summary = summary.add(put(chunk), weights=put(importance(chunk)))
    kde = jaxkde.fit(pickle.loads(pickle.dumps(summary)), (0, 1), bandwidth=0.002)
    whole = jaxkde.fit(data, (0, 1), weights=importance(data), bandwidth=0.002)
    for twin in (kde, pickle.loads(pickle.dumps(kde)), kde.compact(min_rows=1)):
        assert_as_sure(twin, whole)


@slow
def test_weighted_counts_are_as_sure_as_the_repeated_rows(rng):
    values, counts = rng.random((400, 2)), rng.integers(1, 5000, 400)
    options = {"bounds": (0, 1), "bandwidth": 0.02}
    kde = jaxkde.fit(values, counts=counts, weights=importance(values), **options)
    rows = values.repeat(counts, axis=0)
    whole = jaxkde.fit(rows, weights=importance(rows), **options)
    for derive in (lambda x: x, lambda x: x.marginal([0]), lambda x: x.condition({1: 0.3})):
        assert_as_sure(derive(kde), derive(whole))


@slow
@pytest.mark.parametrize("warp", [None, "margins", "joint"])
def test_every_kind_of_axis_with_weights_and_no_bounds(rng, warp):
    z = rng.normal(size=60_000)
    table = pd.DataFrame({"x": z, "angle": 30 * z + rng.normal(0, 40, len(z)), "w": 1 + (z > 0)})
    table["count"], table["label"] = rng.poisson(np.exp(1 + z / 3)), np.where(z > 1, "high", "low")
    table.loc[777, "label"] = "rare"
    summary = Summary(4096).add(table[:20_000], weights="w").add(table[20_000:], weights="w")
    bounds = {
        "angle": Periodic(0, 360),
        "count": Integers(),
        "label": Categories(["low", "high", "rare"]),
    }
    kde = jaxkde.fit(summary, bounds, warp=warp)
    expected = table.groupby("label")["w"].sum() / table["w"].sum()
    np.testing.assert_allclose(kde.marginal("label").pdf(list(expected.index)), expected, atol=0.01)
    assert abs(kde.marginal("x").cdf(0) - 1 / 3) < 0.02
    assert np.isfinite(kde.logpdf(table.loc[[777, z.argmax(), z.argmin()]])).all()


@pytest.mark.parametrize("warp", [None, pytest.param("margins", marks=slow)])
def test_a_million_rows_as_a_hundred_counts(warp):
    density, edges, x = stats.beta(3, 14), np.linspace(0, 1, 101), np.linspace(0, 1, 2001)
    counts = np.diff(density.cdf(edges) * 10**6).round()
    kde = jaxkde.fit((edges[1:] + edges[:-1]) / 2, (0, 1), counts=counts, warp=warp)
    assert np.abs(kde.pdf(x) - density.pdf(x)).mean() < 0.02
    if warp is None:
        # The variance of a kernel estimate is f / (n * 2 * sqrt(pi) * the kernel's deviation).
        deviation = np.sqrt(np.median(kde.bandwidth) * 0.2 * 0.8)
        variance = density.pdf(0.2) / (2 * np.sqrt(np.pi) * deviation) - density.pdf(0.2) ** 2
        np.testing.assert_allclose(kde.standard_error(0.2), np.sqrt(variance / 10**6), rtol=0.1)


def test_few_counts_are_the_repeated_rows_themselves(table):
    rows, counts = table[:250], np.arange(250) % 5
    options = {"bounds": (0, 1), "bandwidth": 0.01}
    kde = jaxkde.fit(rows[["a", "b"]], counts=counts, weights=rows["w"], **options)
    again = rows.loc[rows.index.repeat(counts)].reset_index()
    expected = jaxkde.fit(again[["a", "b"]], weights=again["w"], **options)
    np.testing.assert_allclose(kde.standard_error(POINTS), expected.standard_error(POINTS), 1e-4)
    assert repr(kde) == repr(expected)


@slow
def test_counts_under_a_trace(rng):
    values, counts = np.linspace(0.05, 0.95, 10), rng.integers(1, 10**5, 10)

    def density(counts):
        return jaxkde.fit(values, (0, 1), counts=counts, bandwidth="scott").pdf(0.3)

    np.testing.assert_allclose(jax.jit(density)(counts), density(counts), rtol=2e-3)
    assert np.isnan(jax.jit(density)(-counts))


@pytest.mark.parametrize("total", [1e15, 9e17])
def test_huge_counts_leave_no_comb(total):
    density, edges, x = stats.beta(2, 5), np.linspace(0, 1, 101), np.linspace(0.1, 0.9, 2001)
    counts = np.diff(density.cdf(edges) * total).round()
    kde = jaxkde.fit((edges[1:] + edges[:-1]) / 2, (0, 1), counts=counts)
    np.testing.assert_allclose(kde.pdf(x), density.pdf(x), atol=0.02)
