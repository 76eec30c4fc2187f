"""`given`, against `condition` row by row; and `to_table`."""

import pickle

import jax
import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy import special, stats

import jaxkde
from jaxkde import Categories, Integers, Periodic
from tests import formulas

slow = pytest.mark.slow
KEY = jax.random.key(0)
BOUNDS = {
    "a": (0, 1),
    "b": (0, 1),
    "c": (0, 1),
    "count": Integers(0, 30),
    "angle": Periodic(0, 360),
    "label": Categories(["low", "high"]),
}


def table(rows=500, seed=0):
    rng = np.random.default_rng(seed)
    z = rng.normal(size=(6, rows)) + rng.normal(size=rows)
    columns = (
        *special.expit(z[:3] / 2),
        rng.poisson(np.exp(1.5 + z[3] / 4)),
        40 * z[4] % 360,
        np.where(z[5] > 0.5, "high", "low"),
    )
    return pd.DataFrame(dict(zip(BOUNDS, columns, strict=True)))


def fitted(names, rows=500, **options):
    return jaxkde.fit(table(rows)[names], {name: BOUNDS[name] for name in names}, **options)


def cases():
    """The fixed axes, the free ones, the options, and the tolerance."""
    fast = {"bandwidth": 0.004, "method": "fast"}
    yield pytest.param(["b"], ["a"], {"bandwidth": 0.01}, 1e-4)
    for case in [
        (["b"], ["a"], {"warp": "joint"}, 1e-3),
        (["a"], ["b", "c"], {}, 1e-4),
        (["a", "c"], ["b"], fast, 2e-2),
        (["b"], ["a", "c"], {"warp": "joint"}, 2e-3),
        (["b"], ["a"], {"warp": "joint", "bandwidth": 0.05}, 2e-3),
        (["b"], ["angle"], {"warp": "margins", **fast}, 1e-2),
        *(
            (["count", "angle", "label"], ["a"], {"warp": w}, 1e-2)
            for w in (None, "margins", "joint")
        ),
        *(
            (["a"], [name], {"warp": w}, 5e-3)
            for w in (None, "joint")
            for name in ("count", "angle")
        ),
    ]:
        yield pytest.param(*case, marks=slow)


@pytest.mark.filterwarnings("ignore:.* far from every fitted row")
@pytest.mark.parametrize(("fixed", "free", "options", "tolerance"), list(cases()))
def test_each_row_is_its_conditional(fixed, free, options, tolerance):
    kde, new = fitted(sorted(fixed + free, key=list(BOUNDS).index), **options), table(3, 1)
    # The last row is far from all the data, and the one before it is on a bound.
    new.loc[1:, [name for name in fixed if name in "abc"][:1]] = (
        [[1.0], [0.003]] if fixed[0] in "abc" else 0
    )
    many = kde.given(new[fixed])
    each = [kde.condition(dict(row)) for _, row in new[fixed].iterrows()]
    points = [new[free].iloc[[k]] for k in range(3)]

    def compare(found, ask, scale=1):
        expected = np.reshape([ask(*x) for x in zip(each, points, strict=True)], found.shape)
        np.testing.assert_allclose(found, expected, atol=tolerance * scale, rtol=tolerance / 10)

    scale = {"angle": 360, "count": 5}.get(free[0], 1)
    compare(many.logpdf(new), lambda one, y: one.logpdf(y), 3)
    compare(many.cdf(new), lambda one, y: one.cdf(y))
    compare(many.mean(), lambda one, _: one.mean(), scale)
    compare(many.cov(), lambda one, _: one.cov(), scale**2 / 10)
    if len(free) == 1:
        compare(many.quantile([0.1, 0.6]), lambda one, _: one.quantile([0.1, 0.6]), scale)
    draws = many.sample(KEY, 2000)
    assert draws.shape == (3, 2000, *each[0].point_shape)
    for own, one in zip(draws, each, strict=True):
        other = one.sample(jax.random.key(1), 2000)
        assert (
            np.min(stats.ks_2samp(np.asarray(own), np.asarray(other), method="asymp").pvalue) > 1e-4
        )


@pytest.mark.parametrize("warp", [None, pytest.param("joint", marks=slow)])
def test_probabilities_are_bayes_rule(warp):
    kde, new = fitted(["label", "a"], warp=warp), table(3, 1)
    joint = np.column_stack([kde.pdf(new.assign(label=x)) for x in ("low", "high")])
    many = kde.given(new[["a"]])
    np.testing.assert_allclose(many.probabilities(), joint / joint.sum(1, keepdims=True), atol=1e-4)
    np.testing.assert_allclose(many.pdf(["high"]), many.probabilities()[:, 1], atol=1e-4)
    with pytest.raises(ValueError, match="needs numbers"):
        many.mean()
    by_text = kde.given({"label": ["high", None, "low"]}).logpdf(0.7)
    assert by_text[0] > by_text[2] and np.isnan(by_text[1])


def test_rows_come_as_any_table_and_survive_a_pickle():
    kde, new = fitted(["a", "b"], bandwidth=0.01), table(3, 1)
    expected = kde.given(new[["b"]]).pdf(0.4)
    for rows in (new["b"], pl.from_pandas(new[["count", "b"]]), {1: list(new["b"])}):
        np.testing.assert_array_equal(kde.given(rows).pdf(0.4), expected)
    many = pickle.loads(pickle.dumps(kde.given({"b": new["b"]})))
    np.testing.assert_array_equal(many.pdf({"a": 0.4}), expected)
    assert repr(many) == "Conditionals(m=3, given=['b'], free=['a'])" and len(many) == 3


@slow
def test_a_vector_goes_by_its_name():
    values = table()[["a", "b", "c"]].to_numpy()
    kde = jaxkde.fit({"theta": values[:, 0], "x": values[:, 1:]}, (0, 1), bandwidth=0.02)
    expected = kde.condition({"x[0]": 0.3, "x[1]": values[1, 2]}).pdf(0.5)
    np.testing.assert_allclose(
        kde.given({"x": [[0.2, 0.2], [0.3, values[1, 2]]]}).pdf(0.5)[1], expected, 1e-4
    )
    np.testing.assert_allclose(
        kde.given({"x[1]": values[:3, 2], "x[0]": 0.3}).pdf(0.5)[1], expected, 1e-4
    )


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda kde: kde.condition({"a": [0.1, 0.2]}), r"kde.given\(rows\)"),
        (lambda kde: kde.condition(table(3)[["a"]]), r"kde.given\(rows\)"),
        (lambda kde: kde.given(np.zeros((3, 1))), "takes a table, or a dict"),
        (lambda kde: kde.given({"typo": [0.1]}), "'typo'"),
        (lambda kde: kde.given(table(3)[["c"]]), "none of the fit's columns"),
        (lambda kde: kde.given(table(3)), "at least one axis free"),
        (lambda kde: kde.given({"b": [0.1, 0.2, 3]}), "1 of the 3 rows lie outside.*row 2"),
        (lambda kde: kde.given({"b": [0.1, 0.2, 0.3]}).pdf([0.1, 0.2]), "each of the 3 rows"),
        (lambda kde: kde.given({"b": [0.1, 0.2, 0.3]}).probabilities(), "categorical"),
    ],
)
def test_refusals(ask, message):
    with pytest.raises(ValueError, match=message):
        ask(fitted(["a", "b"], bandwidth=0.01))


@slow
@pytest.mark.parametrize(
    "options", [{"bandwidth": 0.02}, {"bandwidth": 0.02, "method": "fast"}, {"warp": "joint"}]
)
def test_gradients(x64, options):
    kde = fitted(["a", "b"], **options)

    def answers(a):
        many = kde.given({"b": a["x"]})
        return many.logpdf(a["y"]) + many.cdf(a["y"]) + many.quantile(0.3) + many.mean()[:, 0]

    # Within the strip beside a bound, a mixture's conditional stands still.
    arguments = {
        "x": np.array([0.4, 0.15 if "warp" in options else 0.01]),
        "y": np.array([0.5, 0.2]),
    }
    formulas.assert_gradients(answers, arguments, rtol=1e-3)


@slow
def test_under_a_trace_a_row_outside_spoils_itself_alone():
    kde = fitted(["a", "b"], warp="joint")

    def total(x):
        medians = kde.given({"b": x}).quantile(0.5)
        return medians[0], medians

    gradient, medians = jax.jit(jax.grad(total, has_aux=True))(np.array([0.4, 2], np.float32))
    assert gradient[0] > 0 and np.isfinite(medians[0]) and np.isnan(medians[1])


def test_to_table_gives_labels_and_integers():
    kde = fitted(["label", "count"], bandwidth=0.01)
    columns = kde.to_table(np.array([[1.0, 4], [0, 7]], np.float32))
    assert pd.DataFrame(columns).to_dict("list") == {"label": ["high", "low"], "count": [4, 7]}
    assert columns["count"].dtype.kind == "i" and kde.to_table([0, 3])["label"].shape == (1,)
    with pytest.raises(ValueError, match="labels' positions, from 0 to 1"):
        kde.to_table([2, 3])
    assert jaxkde.fit([0.5], (0, 1), bandwidth=0.1).to_table([0.25, 0.5])[0].tolist() == [0.25, 0.5]
