"""Reading periodic, integer and categorical columns, and refusing bad ones."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pytest

import jaxkde
from jaxkde import Categories, Integers, Periodic

TABLE = {"hour": [23.5, 0, 1, 14], "count": [0, 3, 1, 1], "kind": ["b", "a", "b", "b"]}
BOUNDS = {"hour": Periodic(0, 24), "count": Integers(0, 5), "kind": Categories(["b", "a", "c"])}
ARRAY = np.array([[23.5, 0, 0], [0, 3, 1], [1, 1, 0], [14, 1, 0]])


def fit(data=TABLE, bounds=BOUNDS):
    return jaxkde.fit(data, bounds, bandwidth=0.2)


@pytest.mark.parametrize(
    "data",
    [
        TABLE,
        pd.DataFrame(TABLE),
        pd.DataFrame(TABLE).astype({"kind": "category", "count": "Int8"}),
        pl.DataFrame(TABLE),
        pl.DataFrame(TABLE).cast({"kind": pl.Categorical}),
        TABLE | {"hour": np.array(TABLE["hour"]) + 24 * np.array([-1, 1, 1e7, 0])},
        [list(row) for row in zip(*TABLE.values(), strict=True)],
    ],
    ids=lambda data: type(data).__name__,
)
def test_labels_read_as_their_positions(data):
    expected = fit(ARRAY, list(BOUNDS.values())).pdf(ARRAY)
    kde = fit(data, list(BOUNDS.values()))
    np.testing.assert_allclose([kde.pdf(ARRAY), kde.pdf(data)], [expected] * 2, rtol=1e-4)


def test_numbers_are_labels_in_a_table_and_positions_in_an_array():
    support, column = Categories([2, 0, 1]), np.array([2, 2, 2, 0])
    by_label, by_place = fit({"a": column}, support), fit(column, support)
    assert (
        np.argmax(by_label.pdf(np.arange(3)[:, None])) == 0
        and np.argmax(by_place.pdf(np.arange(3))) == 2
    )
    traced = jax.jit(lambda x: by_label.pdf({"a": x}))(jnp.array([2, 7]))
    np.testing.assert_allclose(traced, [by_label.pdf({"a": 2}), np.nan], rtol=1e-5)


def test_supports_are_hashable_and_given_back():
    kde = fit(TABLE | {"x": [1, 2, 3, 4]}, BOUNDS | {"x": (0, 9)})
    assert kde.supports == (*BOUNDS.values(), (0, 9)) and len(set(kde.supports)) == 4
    assert kde.bounds.tolist() == [[0, 24], [0, 5], [0, 2], [0, 9]]
    assert Categories(np.array(["a", "b"])) == Categories(["a", "b"]) and "Periodic(" in repr(kde)


@pytest.mark.parametrize(
    ("data", "bounds", "message"),
    [
        ({"count": [0, 2.5, 1, 1]}, {}, "column 'count'.*not whole.*2.5.*Round"),
        ({"count": [0, 1 + 1e-9, 1, 1]}, {}, "column 'count'.*not whole"),
        ({"count": [0, 6, 1, 1]}, {}, r"column 'count'.*outside the bounds \(0, 5\).*6.*Widen"),
        ({"kind": ["b", "z", "a", "a"]}, {}, "column 'kind'.*'z'.*Declare it"),
        ({"kind": ["b", None, "a", "a"]}, {}, "column 'kind' has 1 missing.*Drop"),
        ({"hour": [1, np.inf, 2, 3]}, {}, "column 'hour' has 1 infinite"),
        ({}, {"kind": Categories(["a", "b", "a"])}, "column 'kind'.*'a' twice.*once"),
        ({}, {"kind": Categories(["a", "b", None])}, "column 'kind'.*None.*missing"),
        ({}, {"kind": Categories([])}, "column 'kind' declares no labels"),
        ({}, {"kind": None}, "column 'kind'.*'b'.*Categories"),
        ({}, {"hour": Periodic(24, 24)}, "column 'hour'.*24.*empty.*Give"),
        ({}, {"hour": Periodic(0, None)}, "column 'hour'.*not finite"),
        ({}, {"count": Integers(0.5, 9)}, "column 'count'.*0.5.*whole numbers"),
        ({}, {"count": Integers(3, 2)}, "column 'count'.*lower <= upper"),
    ],
)
def test_bad_input_names_its_cause(data, bounds, message):
    with pytest.raises(ValueError, match=message):
        fit(TABLE | data, BOUNDS | bounds)


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (
            lambda _: fit(ARRAY + np.array([0, 0, 2]), list(BOUNDS.values())),
            "column 2.*no positions.*3.*table",
        ),
        (lambda _: Categories("abc"), "a list of labels"),
        (lambda kde: kde.pdf(TABLE | {"kind": ["z"] * 4}), "column 'kind'.*'z'"),
        (lambda kde: kde.condition({"kind": "z"}), "'kind'.*'z'"),
        (lambda kde: kde.condition({"count": 1.5}), "between whole numbers"),
        (lambda kde: kde.mean(), "column 'kind' is categorical.*marginal"),
        (lambda kde: kde.cov(), "column 'kind' is categorical"),
        (lambda kde: kde.quantile(0.5), "column 'kind' is categorical"),
        (lambda kde: kde.hdi(), "column 'kind' is categorical"),
        (lambda kde: jaxkde.metrics.ise(kde, np.ones_like), "continuous axes"),
    ],
)
def test_bad_questions(ask, message):
    with pytest.raises(ValueError, match=message):
        ask(fit())


def test_bad_values_under_a_trace_give_nan():
    density = jax.jit(lambda data: fit(data, list(BOUNDS.values())).pdf(ARRAY[0]))
    assert density(ARRAY) > 0
    for change in ([0, 0.5, 0], [0, 0, 0.5], [0, 0, 2], [0, 3, 0], [np.inf, 0, 0]):
        assert np.isnan(density(ARRAY + change))
