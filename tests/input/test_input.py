import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pytest

import jaxkde

TABLE = np.array([[1, 50], [4, 20], [5, 80], [7, 35], [9, 60]])
BOUNDS = [(0, 10), (0, 100)]
FRAME = pd.DataFrame(TABLE, columns=["mark", "share"])
LINE = np.array([0.1, 0.3, 0.4, 0.8])


def fit(data, bounds=BOUNDS, **options):
    return jaxkde.fit(data, bounds, **{"bandwidth": "bayes", **options})


@pytest.mark.parametrize(
    "data",
    [
        TABLE,
        TABLE.tolist(),
        TABLE.astype(np.uint8),
        TABLE.astype(np.float16),
        TABLE.astype(object),
        jnp.asarray(TABLE),
        np.ma.masked_array(TABLE),
        FRAME,
        FRAME.astype("Int64"),
        FRAME.astype({"mark": "Float32", "share": "category"}),
        pd.concat([FRAME, FRAME + 500], ignore_index=True)
        .sample(frac=1, random_state=0)
        .query("mark < 500"),
        pl.DataFrame(TABLE, schema=["mark", "share"]),
        {"mark": TABLE[:, 0], "share": TABLE[:, 1].tolist()},
    ],
    ids=lambda data: type(data).__name__,
)
def test_every_container_reads_as_the_float_array(data):
    before = repr(data)
    np.testing.assert_allclose(fit(data).pdf(TABLE), fit(TABLE.astype(float)).pdf(TABLE), rtol=1e-5)
    assert repr(data) == before


def test_changing_the_data_later_changes_nothing():
    data, bandwidth = np.linspace(0.1, 0.9, 64, dtype=np.float32), np.full(64, 0.1, np.float32)
    kde = jaxkde.fit(data, (0, 1), bandwidth=bandwidth)
    before = float(kde.pdf(0.5))
    data[:], bandwidth[:] = 0.2, 1.0
    assert kde.pdf(0.5) == before


def test_names_match_columns_bounds_and_axes():
    kde = fit(FRAME, {"share": (0, 100), "mark": (0, 10)})
    expected = fit(TABLE).pdf(TABLE)
    swapped = FRAME[["share", "mark"]].assign(note="text")
    for points in (swapped, pl.DataFrame(swapped.to_dict("list"))):
        np.testing.assert_allclose(kde.pdf(points), expected, rtol=1e-6)
    np.testing.assert_allclose(kde.pdf(swapped.iloc[2]), expected[2], rtol=1e-5)
    assert kde.marginal("share").names == ("share",)
    assert kde.condition({"share": 50}).pdf(FRAME).shape == (5,)
    with pytest.raises(ValueError, match="exactly one column 'share'"):
        kde.pdf(FRAME.rename(columns={"share": "other"}))


@pytest.mark.parametrize(
    "bounds", [(0, None), (0, np.inf), [(0, None), (0, None)], {0: (0, None), 1: (0, np.inf)}]
)
def test_open_sides_are_estimated(bounds):
    found = np.asarray(fit(TABLE, bounds).bounds)
    assert (found[:, 0] == 0).all()
    np.testing.assert_allclose(found[:, 1], jaxkde.estimate_support(TABLE)[:, 1], rtol=1e-6)


def test_shapes_of_points():
    flat, column = fit(LINE, (0, 1)), fit(LINE[:, None], (0, 1))
    for shape in [(), (0,), (3,), (2, 1), (2, 3)]:
        assert flat.pdf(np.full(shape, 0.5)).shape == shape
        assert column.cdf(np.full((*shape, 1), 0.5)).shape == shape
    assert (flat.bounds.shape, flat.bandwidth.shape) == ((1, 2), (4, 1))
    assert column.pdf(LINE).shape == LINE.shape
    with pytest.raises(ValueError, match=r"shape \(\.\.\., 1\)"):
        column.pdf(np.full((2, 3), 0.5))


def test_points_outside_or_missing_affect_only_themselves():
    kde, x = fit(LINE, (0, 1)), [-np.inf, -1e-9, 0.5, 1 + 1e-12, np.inf, np.nan]
    inside = float(kde.pdf(0.5))
    np.testing.assert_allclose(kde.pdf(x), [0, 0, inside, 0, 0, np.nan], rtol=1e-6)
    assert (kde.logpdf(x)[:2] == -np.inf).all()
    np.testing.assert_allclose(kde.cdf(x), [0, 0, kde.cdf(0.5), 1, 1, np.nan], rtol=1e-6)


def test_float32_values_of_a_bound_are_on_it():
    data = np.array([0.1, 0.3, 0.7], np.float32)
    kde = jaxkde.fit(data, (0.1, 0.7), bandwidth=0.1)
    assert (kde.pdf(kde.bounds[0]) > 0.5).all() and (kde.grid(2)[1] > 0.5).all()


def test_results_follow_the_data_type(x64):
    for dtype in (np.float32, np.float64):
        kde = jaxkde.fit(LINE.astype(dtype), (0, 1), bandwidth=0.1)
        assert kde.pdf(LINE).dtype == kde.bounds.dtype == kde.mean().dtype == dtype


def test_one_point_and_constant_columns_work_with_given_values():
    one, same = (jaxkde.fit(data, (0, 1), bandwidth=0.1) for data in ([0.3], [0.3] * 4))
    np.testing.assert_allclose(one.pdf(LINE), same.pdf(LINE), rtol=1e-5)
    assert one.pdf(0.3) > one.pdf(0.8) > 0


def test_what_float32_cannot_hold_names_the_way_out():
    seconds = 1.7e9 + 600 * LINE
    kde = jaxkde.fit(seconds, (1.7e9, 1.7e9 + 600), bandwidth=0.1)
    for ask in [
        kde.mean,
        lambda: kde.grid(8),
        lambda: kde.quantile(0.5),
        lambda: kde.sample(jax.random.key(0)),
    ]:
        with pytest.raises(ValueError, match="jax_enable_x64"):
            ask()
    for ask in [
        lambda: kde.bounds,
        lambda: jax.jit(kde.pdf)(seconds),
        lambda: jaxkde.estimate_support(seconds),
    ]:
        with pytest.warns(jaxkde.KDEWarning, match="jax_enable_x64"):
            ask()
    for data, bounds in [(seconds, (0, 4e9)), (LINE * 1e300, None)]:
        with pytest.raises(ValueError, match="jax_enable_x64"):
            fit(data, bounds)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"data": TABLE * [1, 2]}, "column 1 has 2 values outside the bounds"),
        ({"data": FRAME.where(FRAME != 20)}, "column 'share' has 1 missing"),
        ({"data": FRAME.astype("Int64").where(FRAME > 4)}, "column 'mark' has 2 missing"),
        ({"data": pl.DataFrame({"a": [1, None, 3], "b": [1, 2, 3]})}, "column 'a' has 1 missing"),
        ({"data": np.ma.masked_greater(TABLE, 55)}, "column 1 has 2 missing"),
        ({"data": np.where(TABLE == 4, np.inf, TABLE)}, "column 0 has 1 infinite"),
        ({"data": FRAME.astype({"share": str})}, "column 'share' has 5 values that are not"),
        ({"data": [[1, 2], [3, "4"]]}, "column 1 has 1 values that are not"),
        ({"data": FRAME.assign(mark=pd.Timestamp(0))}, "column 'mark' has 5 values of type"),
        ({"data": TABLE * 1j}, "not real numbers"),
        ({"data": [[1, 2], [3]]}, "equal length"),
        ({"data": []}, "empty"),
        ({"data": FRAME[:0]}, "empty"),
        ({"data": np.zeros((2, 2, 2))}, r"shape \(n,\) or \(n, d\)"),
        ({"data": np.zeros((2, 50_000))}, "at most 32 columns.*transpose"),
        ({"data": TABLE[:1]}, "at least 2 rows"),
        ({"data": FRAME.assign(share=3)}, "column 'share' is constant"),
        ({"data": FRAME.assign(mark=3), "bounds": None, "bandwidth": 0.1}, "'mark' is constant"),
        ({"data": [[0, 0], [10, 5]], "on_bound": "keep"}, "no mass"),
        ({"bounds": [(0, 10), (100, 100)]}, "lower < upper; column 1"),
        ({"bounds": (0, np.nan)}, "lower < upper"),
        ({"bounds": [(0, 100)] * 3}, "each of the 2 columns"),
        ({"bounds": 5}, "one .lower, upper. pair"),
        ({"data": FRAME, "bounds": {"typo": (0, 1)}}, "'typo'"),
        ({"bandwidth": 0}, "bandwidth must be finite and above 0"),
        ({"bandwidth": [0.1, np.nan]}, "bandwidth must be finite"),
        ({"bandwidth": [0.1] * 5}, r"shape \(2,\), or \(5, 2\)"),
        ({"bandwidth": "silverman"}, "'auto', 'bayes', 'ucv'"),
        ({"bandwidth": jaxkde.Bayes(alpha=1.5)}, "alpha must be finite and above 1.5"),
        ({"bandwidth": jaxkde.Bayes(beta=[1, 0])}, "beta must be finite and above 0"),
        ({"bandwidth": jaxkde.Bayes(beta=[1, 1, 1])}, "beta must be a scalar or"),
        ({"weights": [1, 1, 1, 1, -1]}, "not negative"),
        ({"weights": [1, 1, 1, 1, np.nan]}, "weights must be finite"),
        ({"weights": [0] * 5}, "all zero"),
        ({"weights": [0, 0, 0, 0, 1]}, "at least 2 rows with weight"),
        ({"weights": [1, 1]}, r"weights must have shape \(5,\)"),
        ({"data": FRAME, "weights": FRAME["mark"].rename(lambda k: k + 1)}, "lacks the label 0"),
        ({"method": "fft"}, "method must be one of"),
        ({"on_bound": "drop"}, "on_bound must be one of"),
        ({"mesh": 2}, "mesh must be"),
    ],
)
def test_bad_input_names_its_cause(change, message):
    with pytest.raises(ValueError, match=message):
        fit(**{"data": TABLE, **change})


@pytest.mark.parametrize("library", [np, jnp])
@pytest.mark.parametrize(
    ("values", "message"),
    [
        ([np.nan, np.nan, np.inf, 1], "has 1 missing"),
        ([np.nan, 12, np.inf, 1], "has 1 infinite"),
        ([np.inf, 12, -1, 1], r"has 2 values outside.*as far out as 12\.0\."),
        ([99, 12, 3, 1], r"has 1 values outside.*as far out as 12\. "),
    ],
)
def test_an_absent_row_is_no_part_of_a_fault(library, values, message):
    with pytest.raises(ValueError, match=message):
        fit(library.array(values), (0, 10), weights=[0, 1, 1, 1])


def test_bad_values_under_a_trace_give_nan():
    good = {"data": LINE, "bounds": np.array([0.0, 1]), "beta": 0.2, "weights": np.ones(4)}

    @jax.jit
    def results(data, bounds, beta, weights):
        kde = jaxkde.fit(data, bounds, bandwidth=jaxkde.Bayes(beta=beta), weights=weights)
        pure = jaxkde.log_density(0.5, data, bounds, beta, weights=weights)
        return jnp.hstack([kde.pdf([0.5, 2]), kde.cdf(2.0), kde.bandwidth[0], kde.mean(), pure])

    assert np.isfinite(results(**good)).all()
    faults = [("data", LINE * 2), ("data", LINE * [1, 1, 1, np.nan]), ("beta", -0.1)]
    faults += [("bounds", np.array([1.0, 0])), ("weights", LINE - 0.2), ("weights", LINE * 0)]
    for name, value in faults:
        assert np.isnan(results(**{**good, name: value})).all(), name


def test_concrete_data_are_checked_inside_a_traced_function():
    with pytest.raises(ValueError, match="outside the bounds"):
        jax.jit(lambda h: jaxkde.fit(LINE * 2, (0, 1), bandwidth=h).pdf(0.5))(0.1)


def test_kde_is_an_immutable_pytree_with_a_repr():
    kde = fit(FRAME)
    assert all(part in repr(kde) for part in ["n=5", "'mark'", "'bayes'", "'exact'", "(0, 100)"])
    np.testing.assert_allclose(jax.jit(lambda k: k.pdf(TABLE))(kde), kde.pdf(TABLE), rtol=1e-5)
    stacked = jax.tree.map(lambda x: jnp.stack([x, x]), kde)
    assert "batch=(2,)" in repr(stacked) and stacked.bandwidth.shape == (2, 5, 2)
    with pytest.raises(ValueError, match=r"jax\.vmap"):
        stacked.pdf(TABLE)
    with pytest.raises(dataclasses.FrozenInstanceError):
        kde.bandwidth = 1
