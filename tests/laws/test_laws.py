"""The laws on a part of their cases. `python -m benchmarks.laws` tries them all."""

import jax
import numpy as np
import pytest

import jaxkde
from benchmarks.laws import checks, tables
from benchmarks.laws.__main__ import GIVEN_THRESHOLD, THRESHOLDS, WARPS
from benchmarks.laws.checks import Case, broken

slow = pytest.mark.slow
# Release 0.3.0 broke a law on each of these: prices, ages and years, with heaps and uneven steps.
REAL = [
    ("AER", "CPS1988", "education", "experience"),
    ("AER", "CreditCard", "months", "expenditure"),
    ("AER", "Fertility2", "age", "work"),
    ("AER", "HMDA", "hirat", "lvrat"),
    ("COUNT", "azpro", "los", "hospital"),
    ("DAAG", "cps2", "re75", "re78"),
    ("Ecdat", "Computers", "hd", "ads"),
    ("Ecdat", "RetSchool", "daded", "momed"),
]


@pytest.mark.parametrize("warp", WARPS)
def test_real_pairs_agree_with_their_fits(warp):
    found = {name: broken(Case(*tables.real_pair(*name), warp), ["rows"])[0] for name in REAL}
    assert {name: laws for name, laws in found.items() if laws} == {}


@pytest.mark.parametrize("warp", WARPS)
@pytest.mark.parametrize("group", ["rows", "sums", "symmetries", pytest.param("peaks", marks=slow)])
def test_spoilt_normal_rows(warp, group):
    groups = ["sums", "peaks"] if group == "peaks" else [group]
    found = {name: broken(Case(*tables.generated(name), warp), groups)[0] for name in tables.SPOILT}
    assert {name: laws for name, laws in found.items() if laws} == {}


@slow
@pytest.mark.parametrize("warp", WARPS)
@pytest.mark.parametrize("name", tables.KINDS)
def test_each_kind_of_axis(warp, name):
    assert broken(Case(*tables.generated(name), warp))[0] == {}


@slow
@pytest.mark.parametrize("warp", WARPS)
@pytest.mark.parametrize("rows", [size + more for size in THRESHOLDS for more in (0, 1)])
def test_either_side_of_each_threshold(warp, rows):
    assert broken(Case(*tables.generated("converted", rows), warp), ["rows", "sums"])[0] == {}


@slow
@pytest.mark.parametrize("rows", [GIVEN_THRESHOLD, GIVEN_THRESHOLD + 1])
def test_either_engine_with_a_given_bandwidth(rows):
    case = Case(*tables.generated("in a box", rows), None, {"bandwidth": 0.003})
    assert broken(case, ["rows", "sums"])[0] == {}


@pytest.mark.parametrize(
    ("method", "spoil", "law"),
    [
        ("pdf", lambda x: 1.03 * x, "marginal's total"),
        ("cdf", lambda x: x**1.1, "conditional's cdf"),
        ("cdf", lambda x: x**1.1, "joint cdf"),
        ("sample", lambda x: x + 0.3, "marginal's draws"),
        ("sample", lambda x: x + 0.3, "rows' cdf"),
        ("mean", lambda x: np.nan * x, "marginal's mean"),
        ("cov", lambda x: 1.3 * x, "conditional's deviation"),
        ("logpdf", lambda x: 2 * x, "rescale"),
    ],
)
def test_a_wrong_answer_breaks_its_law(monkeypatch, method, spoil, law):
    right = getattr(jaxkde.KDE, method)
    monkeypatch.setattr(jaxkde.KDE, method, lambda *a: spoil(jax.device_get(right(*a))))
    groups = [group for group in checks.GROUPS if group != "peaks"]
    assert law in broken(Case(*tables.generated("untouched")), groups)[0]
