"""The fast engine at a million rows, from a float64 NumPy array to the result."""

import subprocess
import sys
from functools import partial

import jax
import numpy as np
from KDEpy import FFTKDE
from scipy import stats

import jaxkde
from benchmarks import densities, peers, shapes
from benchmarks.timing import medians, race, short, start_table

ROWS = 1_000_000


def sample(rows, dimension, seed=0):
    return np.random.default_rng(seed).beta(2, 4, (rows, dimension))


def fit_and_grid(data, bandwidth="auto", warp=None, bounds=(0, 1)):
    kde = jaxkde.fit(data, bounds, bandwidth=bandwidth, warp=warp)
    return kde.grid(1024 if data.shape[1] == 1 else 256)


def warped(d):
    """The warp leaves the kernels nothing to do on independent axes, and some work on clusters."""
    cases = [("margins", "", sample(ROWS, d))]
    if d == 2:
        clusters = densities.TWO_DIMENSIONS["two clusters"].draw(np.random.default_rng(0), ROWS)
        cases += [("margins", ", two clusters", clusters)]
    for warp, kind, data in cases:
        ours, getdist = partial(fit_and_grid, data, warp=warp), partial(peers.getdist_density, data)
        race(f"{warp} fit and grid, d = {d}{kind}", ours, "getdist", getdist)


def joint():
    """The plain call without bounds, and the paper's estimator on the flights in a box."""
    rng, (delays, _) = np.random.default_rng(0), shapes.flights()
    names = "log-normal, d = 1", "a correlated normal", "log-normal, d = 2", "30 clusters"
    samples = {name: shapes.SIMULATED[name](rng, ROWS)[0] for name in names}
    cases = [("joint", name, data, None) for name, data in samples.items()]
    cases += [("joint", "the flights", delays, None), (None, "the flights", delays, (-100, 1400))]
    for warp, name, data, bounds in cases:
        ours = partial(fit_and_grid, data, warp=warp, bounds=bounds)
        race(
            f"warp={warp!r}, {name}",
            ours,
            "getdist",
            partial(peers.getdist_density, data, bounds),
            repeats=7,
        )


def low_dimension(d):
    data, x = sample(ROWS, d), sample(ROWS, d, seed=1)
    bayes, getdist = partial(fit_and_grid, data, "bayes"), partial(peers.getdist_density, data)
    peer = (
        ("KDEpy", lambda: FFTKDE(bw="ISJ").fit(data).evaluate(1024))
        if d == 1
        else ("getdist", getdist)
    )
    race(f"bayes fit and grid, d = {d}", bayes, *peer, repeats=9)
    ucv = partial(fit_and_grid, data, "ucv")
    race(f"ucv fit and grid, d = {d}", ucv, "getdist", getdist, repeats=7)
    warped(d)
    kde = jaxkde.fit(data, (0, 1), bandwidth="bayes")
    race(f"logpdf at 1,000,000 points, d = {d}", partial(kde.logpdf, x), "bayes fit", bayes)
    race(f"cdf at 1,000,000 points, d = {d}", partial(kde.cdf, x))
    draws, theirs = (
        partial(kde.sample, jax.random.key(0), ROWS),
        stats.gaussian_kde(data.T).resample,
    )
    race(f"1,000,000 draws, d = {d}", draws, "SciPy", partial(theirs, ROWS), repeats=3)
    if d == 1:
        race("1,000 quantiles, d = 1", partial(kde.quantile, np.linspace(0, 1, 1000)))
    larger = partial(fit_and_grid, sample(10 * ROWS, d), "bayes")
    race(f"bayes, n = 10,000,000, d = {d}", larger, "n = 1,000,000", bayes, repeats=3)


def distance_from_the_sum(kde, data):
    """Return the L1 distance of a fit's table from the exact sum of its own kernels.

    It is the mean relative error of the density, at points that are drawn from it.
    """
    x = kde.sample(jax.random.key(0), 1024)
    exact = jaxkde.fit(data, kde.bounds, bandwidth=kde.bandwidth, method="exact")
    return float(np.abs(np.expm1(exact.logpdf(x) - kde.logpdf(x))).mean())


def any_shape():
    """The default, whose time depends on how fine a table the density needs."""
    samples = {
        name: partial(draw, np.random.default_rng(0)) for name, draw in shapes.SIMULATED.items()
    }
    print(
        "\nA default fit and grid\n\n| rows | ours | getdist | ratio | L1 from the exact sum "
        "| ten times the rows take |\n" + "|---" * 6 + "|"
    )
    for name, draw in [*samples.items(), ("the flights' 327,346 delays", None)]:
        data, bounds = draw(ROWS) if draw else shapes.flights()
        ours = partial(fit_and_grid, data, bounds=bounds)
        own, other = medians([ours, partial(peers.getdist_density, data, bounds)], 7)
        distance, growth = distance_from_the_sum(jaxkde.fit(data, bounds, warp=None), data), ""
        if draw:
            larger = partial(fit_and_grid, draw(10 * ROWS)[0], bounds=bounds)
            growth = f"{np.divide(*medians([larger, ours], 3)):.1f} x"
        cells = name, short(own), short(other), f"{own / other:.2f}", f"{distance:.0e}", growth
        print(f"| {' | '.join(cells)} |", flush=True)


_ALONE = """
import resource, sys, time, jax, numpy, jaxkde
data, rng = numpy.empty(({rows}, {dimension}), "{dtype}"), numpy.random.default_rng(0)
for part in numpy.split(data, 100):
    part[:] = rng.beta(2, 4, part.shape)
start = time.perf_counter()
jax.block_until_ready(jaxkde.fit(data, (0, 1), **{options!r}))
seconds, unit = time.perf_counter() - start, 1 if sys.platform == "darwin" else 1024
peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit
cells = f"{{seconds:.0f}} s | {{data.nbytes / 1e9:.2f}} GB | {{peak / 1e9:.1f}} GB"
print(f"| {name} | {rows:,} | {dimension} | {dtype} | {{cells}} |")
"""


def whole_processes():
    print("\nOne fit in a new process, compiling included\n")
    print(
        "| fit | n | d | type | time | the data | peak host memory |\n" + "|---" * 7 + "|",
        flush=True,
    )
    cases = [(name, ROWS, d, "float64") for d in (3, 5) for name in ("bayes", "ucv")]
    cases += [("auto", 100 * ROWS, d, "float32") for d in (1, 2)]
    cases += [("auto", 100 * ROWS, 2, "float64")]
    cases += [("joint", 100 * ROWS, 2, "float32")]
    for name, rows, dimension, dtype in cases:
        options = {"warp" if name == "joint" else "bandwidth": name}
        script = _ALONE.format(
            name=name, options=options, rows=rows, dimension=dimension, dtype=dtype
        )
        subprocess.run([sys.executable, "-c", script], check=True)


if __name__ == "__main__":
    # First, since on Linux a child's peak memory starts from its parent's.
    whole_processes()
    any_shape()
    start_table(f"The fast engine, n = {ROWS:,}")
    for dimension in (1, 2):
        low_dimension(dimension)
    joint()
