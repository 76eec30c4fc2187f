"""Print how many fits of each kind break a law, and name those that do."""

import sys
from functools import partial

import jax
import numpy as np

import jaxkde
from benchmarks.laws import tables
from benchmarks.laws.checks import GROUPS, ROUTES, Case, broken

WARPS = None, "margins", "joint"
# With more rows than each, a fit changes course: its likelihood takes a subsample, it uses the fast
# engine, it sorts only some of its rows, and its mixture looks at only some.
THRESHOLDS = 1024, 2048, 8192, 16_384
# The same for a fit that needs no search.
GIVEN_THRESHOLD = 20_000


def _sizes(warp):
    for rows in (threshold + more for threshold in THRESHOLDS for more in (0, 1)):
        for name in ("converted", "a chain", "censored"):
            yield f"{name}, {rows:,} rows", Case(*tables.generated(name, rows), warp)
    for rows in (GIVEN_THRESHOLD, GIVEN_THRESHOLD + 1) if warp is None else ():
        case = Case(*tables.generated("in a box", rows), warp, {"bandwidth": 0.003})
        yield f"a given bandwidth, {rows:,} rows", case


def _many_rows(warp):
    for name in [*tables.SPOILT, *tables.KINDS]:
        yield f"{name}, 40,000 rows", Case(*tables.generated(name, 40_000), warp)


def _generated(names, warp):
    return ((name, Case(*tables.generated(name), warp)) for name in names)


def _closed_forms(warp):
    for name in [*tables.SPOILT, *tables.KINDS]:
        rows, supports = tables.generated(name)
        yield f'"scott", {name}', Case(rows, supports, warp, {"bandwidth": "scott"})
    if warp is None:
        rows, supports = tables.generated("in a box")
        yield "a Width", Case(rows, supports, warp, {"bandwidth": jaxkde.Width(0.03)})


def _routes(warp):
    for route in ROUTES:
        for name in ("in a box", "converted"):
            yield f"{route}, {name}", Case(*tables.generated(name, 20_000), warp, route=route)


def _real(warp, order="shuffled"):
    return ((name, Case(*table, warp)) for name, table in tables.real_pairs(order))


SWEEPS = {
    **{
        f"real pairs, against their rows, {order}": (partial(_real, order=order), ["rows"])
        for order in tables.ORDERS
    },
    "real pairs, against themselves": (_real, GROUPS[1:]),
    "spoilt normal rows": (lambda warp: _generated(tables.SPOILT, warp), GROUPS),
    "circles, counts and labels": (lambda warp: _generated(tables.KINDS, warp), GROUPS),
    "either side of each threshold": (_sizes, ["rows", "sums", "pipelines"]),
    "more rows than the trees look at": (_many_rows, ["rows", "sums"]),
    "closed-form bandwidths": (_closed_forms, GROUPS[1:]),
    "summaries, counts and compact fits": (_routes, ["rows", "sums"]),
}


def _plain(order, columns=(2, 2)):
    """Yield calls that give the rows alone, with as many more that are held out."""
    for name, (rows, _) in tables.real_pairs(order, 2 * tables.ROWS, columns):
        # A column that is another's copy in nearly every row is refused, and must be dropped.
        copies = np.triu((rows[:, None] == rows[..., None]).mean(axis=0) > 0.99, 1)
        rows = rows[:, ~copies.any(axis=0)]
        yield name, Case(rows[::2], [tables.OPEN] * rows.shape[1], "auto", held_out=rows[1::2])


def _in_a_box():
    for name, (rows, _) in tables.real_pairs(count=2 * tables.ROWS):
        rows = rows[: tables.ROWS]
        ends = (
            rows.min(axis=0) - np.ptp(rows, axis=0) / 20,
            rows.max(axis=0) + np.ptp(rows, axis=0) / 20,
        )
        yield name, Case(rows, list(zip(*ends, strict=True)), "auto")


PLAIN_CALLS = {
    **{f"plain: real pairs, {order}": partial(_plain, order) for order in list(tables.ORDERS)[:3]},
    "plain: real tables of five to ten columns": partial(_plain, "shuffled", (5, 10)),
    "plain: real pairs in a box a tenth wider than their range": _in_a_box,
}


def _count(cases, groups):
    wrong, total = [], 0
    for name, case in cases:
        (laws, warned), total = broken(case, groups), total + 1
        if laws:
            wrong.append(warned)
            print(f"{name}, warp={case.warp}: {laws}", file=sys.stderr, flush=True)
    # Each program takes memory maps, of which a process has only so many.
    jax.clear_caches()
    return f"{len(wrong)} ({wrong.count(False)}) of {total}"


def main(chosen):
    print("| fits that break a law against their rows (with no warning) | default |\n|---|---|")
    for title, cases in PLAIN_CALLS.items():
        if title.startswith(chosen):
            print(f"| {title} | {_count(cases(), ['rows'])} |", flush=True)
    print('\n| fits that break a law (with no warning) | `warp=None` | "margins" | "joint" |')
    print("|---|---|---|---|")
    for title, (cases, groups) in SWEEPS.items():
        if title.startswith(chosen):
            cells = (_count(cases(warp), groups) for warp in WARPS)
            print(f"| {title} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main(tuple(sys.argv[1:]) or ("",))
