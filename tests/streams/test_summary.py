"""What a `Summary` keeps of its rows. Nothing here is fitted, and so little is compiled."""

import copy
import pickle
from functools import reduce
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxkde import Summary
from jaxkde._api import summary as summaries


def of(chunks, size=4096):
    return reduce(Summary.add, chunks, Summary(size))


def kept(summary):
    data, weights, _ = summaries.stand_ins(summary)
    return data.values, np.asarray(weights)


def largest_gap(values, weights, rows, row_weights=None):
    """Return the largest difference of the two cdfs, along a direction."""
    edges = np.quantile(rows, np.linspace(0, 1, 200))
    first, second = (
        np.histogram(x, edges, weights=w)[0] for x, w in [(values, weights), (rows, row_weights)]
    )
    return np.abs(np.cumsum(first / first.sum() - second / second.sum())).max()


@given(st.integers(0, 999), st.booleans(), st.integers(1, 2))
def test_any_chunks_in_any_order_keep_the_cdf_the_extremes_and_the_count(seed, sort, dimension):
    rng = np.random.default_rng(seed)
    rows = rng.standard_t(2, (30_000, dimension)).round(seed % 5 + 1)
    rows = rows[np.argsort(rows[:, 0])] if sort else rows
    cuts = np.sort(30_000 * rng.random(12) ** 2).astype(int)
    parts = [of([chunk]) for chunk in np.split(rows, cuts)]
    summary = reduce(Summary.merge, [parts[k] for k in rng.permutation(13)])
    values, weights = kept(summary)
    assert summary.count == 30_000 and len(values) <= 4096
    np.testing.assert_array_equal(np.ptp(values, axis=0), np.ptp(rows, axis=0))
    # Only the cells that a plane cuts add noise, so m even picks are off by m**(-(1 + 1/d) / 2)
    # for each thinning. Four are allowed. A random sample of this size is 0.013 off on average.
    most = 4 * 4096 ** (-(1 + 1 / dimension) / 2)
    assert largest_gap(values.sum(axis=1), weights, rows.sum(axis=1)) < most


def test_what_it_holds_is_bounded_and_the_same_each_time(rng):
    chunks, summary, sizes = rng.random((255, 700, 2)), Summary(1024), []
    for chunk in chunks:
        summary = summary.add(chunk)
        sizes.append(len(pickle.dumps(summary)))
    assert max(sizes) < 5 * 1024 * 3 * 8
    assert pickle.dumps(of(chunks, 1024)) == pickle.dumps(summary)


def test_weights_keep_their_scale_between_chunks(rng):
    rows, logs = (
        rng.random((2, 20_000)),
        rng.normal(0, 2, (2, 20_000)) + np.array([[-5000], [-4999]]),
    )
    summary = Summary(4096).add(rows[0], log_weights=logs[0]).add(rows[1] + 1, log_weights=logs[1])
    summary = summary.add([np.nan, 7], weights=[0, 0])
    everything = np.append(rows[0], rows[1] + 1)
    assert largest_gap(*kept(summary), everything, np.exp(logs + 5000).ravel()) < 1e-3
    assert summary.count == 40_000


def test_rare_labels_and_values_are_kept_with_their_weight(rng):
    table = pd.DataFrame({"x": rng.random(60_000), "text": "usual", "code": 0})
    table["whole"] = rng.integers(0, 10**6, 60_000).astype(float)
    table.loc[41_234, ["text", "whole"]], table.loc[[5, 59_000], "code"] = ("rare", 500_000.5), 3
    table.loc[100:30_000, "code"] = 7
    chunks = [
        table[k : k + 6000][table.columns[:: 1 if k % 12_000 else -1]]
        for k in range(0, 60_000, 6000)
    ]
    values, weights = kept(of(chunks))
    rare = [values["text"] == "rare", values["code"] == 3, values["whole"] % 1 > 0]
    np.testing.assert_allclose([60_000 * weights[x].sum() for x in rare], [1, 2, 1], rtol=0.01)


def test_rows_on_a_device_are_summarised_there(rng):
    rows = rng.random((2, 4096, 2)).astype(np.float32)
    summary = of(map(jax.device_put, rows), 1024)
    values, weights, _ = summaries.stand_ins(summary)
    assert all(isinstance(x, jax.Array) for part in summary._parts for x in part[:2])
    assert (
        largest_gap(values.values.sum(axis=1), np.asarray(weights), rows.sum(axis=2).ravel())
        < 0.008
    )
    np.testing.assert_array_equal(np.ptp(values.values, axis=0), np.ptp(rows, axis=(0, 1)))
    assert pickle.loads(pickle.dumps(summary)).add(rows[0]).count == 3 * 4096


@pytest.mark.parametrize(
    ("chunk", "options", "message"),
    [
        ({"a": [1, np.nan], "b": ["x", "y"]}, {}, "column 'a' has 1 missing values"),
        ({"a": [1, 2], "b": ["x", None]}, {}, "column 'b' has 1 missing values"),
        ({"a": [np.inf], "b": ["x"]}, {}, "1 infinite values"),
        ({"a": [1], "c": ["x"]}, {}, r"columns \['a', 'c'\], where earlier rows have.*'b'"),
        ([[1, 2]], {}, r"the shape \(n, 2\)"),
        ({"a": [1], "b": [2]}, {}, "'b' has numbers, where earlier rows have text"),
        ({"a": [1, 2], "b": ["x"]}, {}, "one length"),
        ({"a": [1], "b": ["x"]}, {"weights": [-1]}, "not negative"),
        ({"a": [1], "b": ["x"]}, {"weights": "w"}, "names the column 'w'"),
    ],
)
def test_a_bad_chunk_is_named_and_changes_nothing(chunk, options, message):
    summary = of([{"a": [0.5], "b": ["x"]}, [], pd.DataFrame({"a": [], "b": []})])
    before = pickle.dumps(summary)
    with pytest.raises(ValueError, match=f"chunk 3, .*{message}"):
        summary.add(chunk, **options)
    assert pickle.dumps(summary) == before


def test_a_pickle_of_version_1_opens_and_a_later_one_is_refused():
    summary = pickle.loads((Path(__file__).parents[1] / "data" / "summary_v1.pickle").read_bytes())
    values, weights = kept(copy.deepcopy(summary).add({"label": ["c"], "x": [1000.0]}))
    assert summary.count == 1000 and (values["x"].min(), values["x"].max()) == (0, 1000)
    np.testing.assert_allclose(weights[values["label"] == "a"].sum(), 0.25, atol=0.02)
    with pytest.raises(ValueError, match="Upgrade jaxkde"):
        summary.__setstate__(summary.__getstate__() | {"version": summaries.VERSION + 1})
