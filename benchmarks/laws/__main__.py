"""Print how many fits of each kind break a law, and name those that do."""

import sys
from functools import partial

import jax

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
    "closed-form bandwidths": (_closed_forms, GROUPS[1:]),
    "summaries, counts and compact fits": (_routes, ["rows", "sums"]),
}


def main(chosen):
    print('| fits that break a law (with no warning) | default | "margins" | "joint" |')
    print("|---|---|---|---|")
    for title, (cases, groups) in SWEEPS.items():
        if not title.startswith(chosen):
            continue
        cells = []
        for warp in WARPS:
            results = []
            for name, case in cases(warp):
                results.append(broken(case, groups))
                if results[-1][0]:
                    print(f"{name}, warp={warp}: {results[-1][0]}", file=sys.stderr, flush=True)
            wrong = [warned for laws, warned in results if laws]
            cells.append(f"{len(wrong)} ({wrong.count(False)}) of {len(results)}")
            # Each program takes memory maps, of which a process has only so many.
            jax.clear_caches()
        print(f"| {title} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main(tuple(sys.argv[1:]) or ("",))
