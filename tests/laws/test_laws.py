"""The laws on a part of their cases. `python -m benchmarks.laws` tries them all."""

from itertools import product
from unittest import mock

import jax
import numpy as np
import pytest

import jaxkde
from benchmarks.laws import tables
from benchmarks.laws.__main__ import GIVEN_THRESHOLD, THRESHOLDS, WARPS
from benchmarks.laws.checks import GROUPS, ROUTES, Case, broken, uniforms
from jaxkde._models.mixture import model

slow = pytest.mark.slow
# Prices, ages and years, with heaps and uneven steps.
REAL = [
    ("AER", "CPS1988", "education", "experience"),
    ("AER", "CreditCard", "months", "expenditure"),
    ("AER", "HMDA", "hirat", "lvrat"),
    ("AER", "Fertility2", "age", "work"),
    ("COUNT", "azpro", "los", "hospital"),
    ("DAAG", "cps2", "re75", "re78"),
    ("Ecdat", "Computers", "hd", "ads"),
    ("Ecdat", "RetSchool", "daded", "momed"),
]


def breaches(cases, warp, groups):
    found = {name: broken(Case(*table, warp), groups)[0] for name, table in cases.items()}
    return {name: laws for name, laws in found.items() if laws}


@pytest.fixture
def one_length():
    """All mixtures keep their unused components, and so share their compiled code."""
    with mock.patch.object(model, "_LENGTHS", model._LENGTHS[-1:]):
        yield


# A joint fit is built on the margins.
@pytest.mark.parametrize("warp", [None, pytest.param("margins", marks=slow), "joint"])
def test_fits_agree_with_their_rows(one_length, warp):
    cases = {name: tables.real_pair(*name) for name in REAL}
    rows, supports = cases[REAL[0]]
    cases["sorted"] = rows[np.lexsort(rows.T[::-1])], supports
    found = breaches(
        cases | {name: tables.generated(name) for name in tables.SPOILT}, warp, ["rows"]
    )
    assert found == {}


@pytest.mark.parametrize("order", ["in their table's order", "sorted"])
def test_a_joint_fit_keeps_the_dependence_of_ordered_rows(one_length, order):
    names = [
        ("AER", "HMDA", "hirat", "lvrat"),
        ("COUNT", "rwm1984", "hhninc", "educ"),
        ("Ecdat", "Train", "price2", "time2"),
    ]
    cases = {name: tables.real_pair(*name, order=order) for name in names}
    assert breaches(cases, "joint", ["rows"]) == {}


def test_a_fit_agrees_with_itself():
    assert broken(Case(*tables.generated("converted")), ["sums", "symmetries"])[0] == {}


def test_the_inverse_map_finds_its_way_back_from_a_far_tail():
    case = Case(*tables.real_pair("AER", "GoldSilver", "gold", "silver"))
    ((_, error, most),) = uniforms(case, case.fit())
    assert error < most


@slow
@pytest.mark.parametrize("warp", WARPS)
def test_every_law_on_spoilt_normal_rows(one_length, warp):
    assert breaches({name: tables.generated(name) for name in tables.SPOILT}, warp, GROUPS) == {}


@slow
@pytest.mark.parametrize(
    ("warp", "name"),
    # A joint fit is built on the margins, and tests/queries/test_kinds.py asks those by themselves.
    [*product([None, "joint"], tables.KINDS), ("margins", "a circle")],
)
def test_each_kind_of_axis(one_length, warp, name):
    assert broken(Case(*tables.generated(name), warp))[0] == {}


@slow
@pytest.mark.parametrize("more", [0, 1])
@pytest.mark.parametrize(
    ("warp", "size"),
    # The first two thresholds are the kernels', the third is every fit's, and the last a mixture's.
    # A joint fit meets the third in the code that it shares with the margins.
    [
        *product([None], THRESHOLDS[:3]),
        *product(["margins"], THRESHOLDS[:2]),
        *product(["joint"], THRESHOLDS[2:]),
    ],
)
def test_either_side_of_each_threshold(warp, size, more):
    case = Case(*tables.generated("converted", size + more), warp)
    assert broken(case, ["rows", "sums", "pipelines"])[0] == {}


@slow
def test_more_rows_than_the_trees_look_at():
    names = "a small cluster", "a chain", "zeros together", "labels", "counts", "a circle"
    cases = {name: tables.generated(name, 40_000) for name in names}
    assert breaches(cases, "joint", ["rows", "sums"]) == {}


@slow
@pytest.mark.parametrize("rows", [GIVEN_THRESHOLD, GIVEN_THRESHOLD + 1])
def test_either_engine_with_a_given_bandwidth(rows):
    case = Case(*tables.generated("in a box", rows), None, {"bandwidth": 0.003})
    assert broken(case, ["rows", "sums"])[0] == {}


@slow
@pytest.mark.parametrize("bandwidth", ["scott", jaxkde.Width(0.03)])
def test_bandwidths_in_closed_form(bandwidth):
    case = Case(*tables.generated("in a box"), None, {"bandwidth": bandwidth})
    assert broken(case)[0] == {}


@slow
@pytest.mark.parametrize("warp", WARPS)
@pytest.mark.parametrize("route", ROUTES)
def test_summaries_counts_and_compact_fits(warp, route):
    case = Case(*tables.generated("converted", 20_000), warp, route=route)
    assert broken(case, ["rows", "sums"])[0] == {}


def test_wrong_answers_break_their_laws(monkeypatch):
    def spoil(method, how):
        right = getattr(jaxkde.KDE, method)
        monkeypatch.setattr(jaxkde.KDE, method, lambda *a: how(jax.device_get(right(*a))))

    spoil("pdf", lambda x: 1.1 * x)
    spoil("logpdf", lambda x: 2 * x)
    spoil("cdf", lambda x: x**1.1)
    spoil("sample", lambda x: 0.7 * x)
    spoil("mean", lambda x: np.nan * x)
    spoil("cov", lambda x: 1.3 * x)
    found = broken(Case(*tables.generated("untouched")), ["rows", "sums", "symmetries"])[0]
    of_a_line = "total", "cdf", "quantile", "draws", "mean", "deviation"
    assert {f"marginal's {law}" for law in of_a_line} <= set(found)
    assert {"rows' cdf", "rows' mean", "product", "joint cdf", "rescale"} <= set(found)
