"""Streams, counts and compact fits: their error beside a fit of all the rows, and their size."""

import pickle
import subprocess
import sys
from functools import reduce

import jax
import numpy as np
from scipy import stats

import jaxkde

ROWS = 10**7
_POINTS = 2**14


def draw(rng, rows, dimension):
    """Two clusters of Beta rows, so that the axes depend on one another."""
    first = rng.random((rows, 1)) < 0.6
    return rng.beta(np.where(first, 3, 9), np.where(first, 6, 4), (rows, dimension)).astype("f4")


def truth(x):
    return 0.6 * stats.beta.pdf(x, 3, 6).prod(axis=1) + 0.4 * stats.beta.pdf(x, 9, 4).prod(axis=1)


def error(kde, points):
    """The integrated squared error, from points that are drawn from the truth."""
    return np.mean((np.asarray(kde.pdf(points)) - truth(points)) ** 2 / truth(points))


def summaries(data, rng):
    def of(chunks):
        return reduce(jaxkde.Summary.add, chunks, jaxkde.Summary())

    yield of(np.array_split(data, 40))
    yield of(np.array_split(data[np.argsort(data[:, 0])], 40))
    cuts = np.sort(len(data) * rng.random(60) ** 3).astype(int)
    yield of(np.split(data, cuts))
    parts = [of([chunk]) for chunk in np.split(data, cuts)]
    while len(parts) > 1:
        first, second = (parts.pop(rng.integers(len(parts))) for _ in range(2))
        parts.append(first.merge(second))
    yield parts[0]


def accuracy(dimensions):
    print(f"\nThe default's squared error on {ROWS:,} rows, over that of a fit to them all\n")
    print("| axes | in order | sorted | unequal | merged at random |\n" + "|---" * 5 + "|")
    for dimension in dimensions:
        rng, errors = np.random.default_rng(dimension), []
        # On one axis a single error varies by a third. On five, an exact sum is slow.
        for _ in range(4 if dimension == 1 else 1):
            data = draw(rng, ROWS, dimension)
            points = draw(rng, _POINTS // (1 if dimension < 4 else 32), dimension)
            fits = (jaxkde.fit(x, (0, 1), warp=None) for x in (data, *summaries(data, rng)))
            errors.append([error(kde, points) for kde in fits])
        whole, *streamed = np.mean(errors, axis=0)
        print(f"| {dimension} | {' | '.join(f'{x / whole:.2f}' for x in streamed)} |", flush=True)


_ALONE = """
import resource, sys, time, jax, numpy, jaxkde
rng, drawing = numpy.random.default_rng(0), [0]
def chunks():
    for _ in range({rows} // 10**6):
        start, chunk = time.perf_counter(), rng.random((10**6, {dimension})) ** 0.5
        drawing[0] += time.perf_counter() - start
        yield chunk
start = time.perf_counter()
jax.block_until_ready(jaxkde.fit(chunks(), (0, 1)))
seconds, unit = time.perf_counter() - start - drawing[0], 1 if sys.platform == "darwin" else 1024
peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit
cells = f"{{seconds:.0f}} s | {{{rows} / seconds / 1e6:.1f}} | {{peak / 1e9:.2f}} GB"
print(f"| {rows:,} | {dimension} | {{cells}} |")
"""


def memory():
    print("\nA default fit of float64 chunks of a million rows, in a new process\n")
    print(
        "| rows | axes | time | million rows a second | peak memory |\n" + "|---" * 5 + "|",
        flush=True,
    )
    for rows, dimension in [(10**8, 2), (10**9, 1), (10**9, 2)]:
        script = _ALONE.format(rows=rows, dimension=dimension)
        subprocess.run([sys.executable, "-c", script], check=True)


def counts():
    density, edges = stats.beta(3, 14), np.linspace(0, 1, 101)
    found = np.histogram(density.rvs(10**6, random_state=0), edges)[0]
    x = np.linspace(0, 1, 2001)
    for warp in (None, "margins"):
        kde = jaxkde.fit((edges[1:] + edges[:-1]) / 2, (0, 1), counts=found, warp=warp)
        distance = np.abs(kde.pdf(x) - density.pdf(x)).mean()
        print(f"\nA million rows as 100 counts, warp={warp!r}: L1 error {distance:.4f}")


def compact():
    rng = np.random.default_rng(0)
    rows, logs = ROWS // 2, rng.normal(size=(ROWS // 2, 2))
    clusters = draw(rng, rows, 2)
    tails = np.exp(logs @ [[0.8, 0.5], [0, 0.6]]).astype("f4")
    print("\nThe size of a saved fit; and when compact, its size and its L1 distance from that\n")
    print("| rows | warp | whole | `min_rows=1` | `min_rows=5` |\n" + "|---" * 5 + "|")
    for name, data, bounds in [
        ("Old Faithful", jaxkde.datasets.old_faithful(), [(1, 6), (40, 100)]),
        ("1,200 in two clusters", clusters[:1200], (0, 1)),
        ("1,200 on three axes", draw(rng, 1200, 3), (0, 1)),
        (f"{rows:,} in two clusters", clusters, (0, 1)),
        (f"{rows:,} log-normal", tails, (0, None)),
    ]:
        for warp in (None, "joint"):
            kde = jaxkde.fit(data, bounds, warp=warp)
            x, cells = kde.sample(jax.random.key(0), 4096), [_size(kde)]
            for small in (kde.compact(min_rows=1), kde.compact()):
                distance = 2 * np.maximum(-np.expm1(small.logpdf(x) - kde.logpdf(x)), 0).mean()
                cells.append(f"{_size(small)}, {distance:.3f}")
            print(f"| {name} | {warp} | {' | '.join(cells)} |", flush=True)


def _size(kde):
    return f"{len(pickle.dumps(kde)) / 1e6:.3g} MB"


if __name__ == "__main__":
    # First, since on Linux a child's peak memory starts from its parent's.
    memory()
    accuracy((1, 2, 3, 5))
    counts()
    compact()
