"""Every container in every role, with its labels in and out of order."""

import jax
import numpy as np
import numpyro
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr

import jaxkde
from jaxkde.sklearn import BoundedKDE

ROWS = np.array([[1.0, 50], [4, 20], [5, 80], [7, 35], [9, 60], [2, 10]])
INDEX, BOUNDS, H, WEIGHTS = (
    list("uvwxyz"),
    np.array([[0.0, 10], [-5, 100]]),
    [0.05, 0.3],
    np.arange(1.0, 7),
)
FRAME = pd.DataFrame(ROWS, INDEX, ["a", "b"])

# Each makes a table from a pandas one. Those with no index keep the rows' order.
INDEXED = {
    "pandas": lambda x: x,
    "pandas on Arrow": lambda x: x.convert_dtypes(dtype_backend="pyarrow"),
    "dict of series": lambda x: {k: x[k][:: -1 if n else 1] for n, k in enumerate(x)},
    "Dataset": lambda x: x.to_xarray(),
    "DataArray": lambda x: xr.DataArray(x, name="values"),
}
TABLES = INDEXED | {
    "dict": lambda x: x.to_dict("list"),
    "polars": lambda x: pl.DataFrame(x.to_dict("list")),
    "Arrow": lambda x: pa.table(x.to_dict("list")),
    "Arrow batch": lambda x: pa.record_batch(x.to_dict("list")),
    "structured": lambda x: x.to_records(index=False),
    "records": lambda x: x.to_dict("records"),
    "list of rows": lambda x: [row for _, row in x.iterrows()],
}
SERIES = {"pandas": lambda x: x, "DataArray": lambda x: x.to_xarray()}
COLUMNS = SERIES | {
    "polars": lambda x: pl.Series(x.tolist()),
    "Arrow": pa.array,
    "chunked": lambda x: pa.chunked_array([x]),
}
orders = pytest.mark.parametrize("step", [1, -1], ids=["in order", "reversed"])


def each(containers):
    return pytest.mark.parametrize("make", containers.values(), ids=containers.keys())


def fit(data=FRAME, bounds=BOUNDS, **options):
    return jaxkde.fit(data, bounds, **{"bandwidth": H, **options})


def assert_same(kde, points=FRAME, **options):
    np.testing.assert_allclose(kde.pdf(points), fit(ROWS, **options).pdf(ROWS), rtol=1e-5)


@orders
@each(TABLES)
def test_data_and_points(make, step):
    table = make(FRAME.iloc[:, ::step])
    kde = fit(table, BOUNDS[::step], bandwidth=H[::step])
    assert kde.names == ("a", "b")[::step]
    assert_same(kde)
    assert_same(fit(), table)


@orders
@each(TABLES)
def test_bandwidths_for_each_row(make, step):
    values = np.outer(WEIGHTS, H)
    frame = pd.DataFrame(values, INDEX, ["a", "b"]).iloc[
        :: step if make in INDEXED.values() else 1, ::step
    ]
    assert_same(fit(bandwidth=make(frame)), bandwidth=values)


@orders
@each(SERIES | {"dict": lambda x: x.to_dict()})
def test_a_value_for_each_axis(make, step):
    def by_name(values):
        return make(pd.Series(list(values), ["a", "b"])[::step])

    assert_same(fit(bandwidth=by_name(H)))
    assert_same(fit(bandwidth=jaxkde.Bayes(4, by_name(H))), bandwidth=jaxkde.Bayes(4, H))
    assert_same(fit(bounds=by_name(map(tuple, BOUNDS))))
    np.testing.assert_allclose(fit().pdf(by_name(ROWS[1])), fit().pdf(ROWS[1]), rtol=1e-5)


@orders
@each(TABLES)
def test_bounds_in_columns(make, step):
    frame = pd.DataFrame(BOUNDS.T, ["min", "max"], ["a", "b"]).iloc[:, ::step]
    if isinstance(bounds := make(frame), list):
        bounds = pd.DataFrame(bounds)
    assert_same(fit(bounds=bounds))


@orders
def test_bounds_in_rows(step):
    named = pd.DataFrame(BOUNDS, ["a", "b"], ["lower", "upper"]).iloc[::step, ::step]
    for bounds in (named, xr.DataArray(named), pd.DataFrame(BOUNDS), xr.DataArray(BOUNDS), named.T):
        assert_same(fit(bounds=bounds))
    assert_same(fit(bounds=pl.DataFrame({"lower": BOUNDS[:, 0], "upper": BOUNDS[:, 1]})[:, ::step]))
    assert_same(fit(pd.DataFrame(ROWS), pd.DataFrame(BOUNDS)), ROWS)


@orders
@each(COLUMNS)
def test_weights(make, step):
    series = pd.Series(WEIGHTS, INDEX)[:: step if make in SERIES.values() else 1]
    assert_same(fit(weights=make(series)), weights=WEIGHTS)
    assert_same(fit(log_weights=make(np.log(series) - 900)), weights=WEIGHTS)
    score = jaxkde.metrics.heldout_log_likelihood
    assert score(fit(), FRAME, weights=make(series)) == score(fit(), ROWS, weights=WEIGHTS)
    assert_same(BoundedKDE(BOUNDS, H).fit(FRAME, sample_weight=make(series)).kde_, weights=WEIGHTS)


def test_a_default_index_or_unnamed_data_go_by_position():
    assert_same(fit(weights=pd.Series(WEIGHTS), bandwidth=pd.Series(H)), weights=WEIGHTS)
    assert_same(fit(ROWS, bandwidth=pd.Series(H, ["p", "q"])), ROWS)


def test_log_weights_may_be_absent_or_traced():
    logs = np.append(np.log(WEIGHTS[:-1]) - 900, -np.inf)
    assert_same(fit(log_weights=logs), weights=np.append(WEIGHTS[:-1], 0))
    slopes = jax.jit(jax.grad(lambda x: fit(ROWS, log_weights=x).logpdf(ROWS[0])))(logs)
    assert slopes[0] > 0 and slopes[-1] == 0 and abs(slopes.sum()) < 1e-5


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"bandwidth": pd.Series(H, ["a", "c"])}, "bandwidth names the axis 'c'"),
        ({"bandwidth": {"a": 0.1}}, "no value for column 'b'"),
        ({"bounds": pd.Series([(0, 10), (0, 99)], ["a", "c"])}, "bounds names the axis 'c'"),
        ({"bounds": pd.Series([0, 100], ["a", "b"])}, "one .lower, upper. pair"),
        (
            {"data": {"a": FRAME.a, "b": FRAME.b.rename(str.upper)}},
            "column 'b'.*lacks the label 'u'",
        ),
        ({"weights": pd.Series(WEIGHTS, list("uuwxyz"))}, "weights.*lacks the label 'v'"),
        ({"data": list(np.ma.masked_greater(ROWS, 70))}, "column 1 has 1 missing"),
        ({"data": pa.table({"a": [1, None], "b": [1, 2]})}, "column 'a' has 1 missing"),
        ({"data": FRAME.set_axis(["a", "a"], axis=1)}, "each column once"),
        ({"data": {"mu": np.zeros((4, 500))}}, r"'mu'.*\(chain, draw, ...\), join the chains"),
        ({"weights": np.exp(-900 - WEIGHTS)}, "all zero.*log_weights"),
        ({"weights": WEIGHTS, "log_weights": WEIGHTS}, "not both"),
        ({"log_weights": WEIGHTS * np.nan}, "log_weights must be finite"),
        ({"log_weights": WEIGHTS * -np.inf}, "finite largest"),
    ],
)
def test_bad_input_names_its_cause(change, message):
    with pytest.raises(ValueError, match=message):
        fit(**change)


def test_a_row_with_other_labels_is_refused():
    with pytest.raises(ValueError, match="exactly one column 'a'"):
        fit().pdf(pd.Series(ROWS[0], ["p", "q"]))


@orders
def test_chains_are_joined_into_rows(step):
    draws = xr.DataArray(ROWS.reshape(2, 3, 2), dims=["chain", "draw", "k"], name="x")
    weights = xr.DataArray(WEIGHTS.reshape(2, 3), {"chain": [0, 1]}, ["chain", "draw"])[::step].T
    turned = draws.transpose(*draws.dims[::step])
    kde = fit(turned, weights=weights)
    assert kde.names == ("x[0]", "x[1]")
    assert_same(kde, turned, weights=WEIGHTS)
    assert_same(fit(xr.DataArray(ROWS, name="x")), xr.DataArray(ROWS, name="x"))
    line = jaxkde.fit(draws[..., 0], (0, 10), bandwidth=0.1)
    assert line.names == ("x",) and line.pdf(draws[..., 0]).shape == (6,)
    matrix = xr.Dataset({"m": draws.expand_dims("j", axis=2)})
    assert fit(matrix).names == ("m[0, 0]", "m[0, 1]")
    assert_same(fit(xr.DataTree.from_dict({"posterior": matrix})), matrix)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::FutureWarning", "ignore::DeprecationWarning")
def test_what_arviz_makes_of_a_numpyro_run():
    import arviz

    def model():
        tau = numpyro.sample("tau", numpyro.distributions.Gamma(6, 3))
        numpyro.sample("theta", numpyro.distributions.Normal(np.array([0.0, 5]), tau))

    options = {"num_warmup": 200, "num_samples": 500, "num_chains": 2, "chain_method": "vectorized"}
    sampler = numpyro.infer.MCMC(numpyro.infer.NUTS(model), progress_bar=False, **options)
    sampler.run(jax.random.key(0))
    result, draws = arviz.from_numpyro(sampler), sampler.get_samples()
    kde = jaxkde.fit(result, {"tau": (0, None)}, warp="joint")
    assert kde.names == ("tau", "theta[0]", "theta[1]")
    np.testing.assert_allclose(kde.mean(), [2, 0, 5], atol=0.3)
    for points in (result, result.posterior, arviz.extract(result)):
        np.testing.assert_allclose(kde.logpdf(points), kde.logpdf(draws), atol=1e-4)
