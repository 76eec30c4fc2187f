"""The simulation tables. Each function yields a title, a header, and then the rows."""

import time

import jax
import numpy as np
from printed import beside
from scenarios import SCENARIOS

import jaxkde

ALPHAS = (2, 5, 10, 15, 20, 30)
BETAS = (0.1, 0.25, 0.5, 1, 2, 5)
_NODES = {1: 1024, 2: 64, 3: 32, 5: 12}
_BATCH = 10


def in_batches(function, *arrays):
    """`function` under vmap, on a few replications at a time so that memory stays small."""
    starts = range(0, len(arrays[0]), _BATCH)
    return np.concatenate(
        [jax.vmap(function)(*(a[k : k + _BATCH] for a in arrays)) for k in starts]
    )


def mean_ise(name, size, bandwidth, replications):
    """Times 1,000, as in the paper. Every selector sees the same samples."""
    scenario, rng = SCENARIOS[name], np.random.default_rng([ord(name), size])
    # Filled up with rows of zero weight, several sizes share their compiled code.
    rows = next((length for length in (100, 200) if size <= length), size)
    samples = [
        np.resize(scenario.draw(rng, size), (rows, scenario.dimension)) for _ in range(replications)
    ]

    def ise(data):
        options = {"bandwidth": bandwidth, "weights": np.arange(rows) < size}
        kde = jaxkde.fit(data, scenario.bounds, **options)
        return jaxkde.metrics.ise(kde, scenario.pdf, _NODES[scenario.dimension])

    return 1000 * in_batches(ise, np.array(samples, np.float32)).mean()


def selectors(plan):
    yield "Mean ISE x 1,000 by selector"
    yield "scenario", "n", "replications", "bayes", "ucv", "auto"
    for name, scenario in SCENARIOS.items():
        for size in plan.sizes or scenario.sizes:
            count = plan.replications_in(scenario.dimension)
            searched = scenario.dimension == 1 or not plan.quick
            chosen = ["bayes", "ucv", "auto"] if searched else ["bayes"]
            cells = [beside(mean_ise(name, size, s, count), s, name, size) for s in chosen]
            yield name, size, count, *cells, *[""] * (3 - len(cells))


def sensitivity(plan, results):
    """Also fills `results`, by scenario, size and beta, for the figure."""
    yield "Mean ISE x 1,000 by prior"
    yield "scenario", "n", "beta", *(f"alpha = {alpha}" for alpha in ALPHAS)
    cases = [("B", 100), ("B", 200), *((name, 500) for name in "ABCD")]
    for name, size in [case for case in cases if case[1] in (plan.sizes or case)] or cases[:1]:
        for beta in BETAS:
            errors = [
                mean_ise(name, size, jaxkde.Bayes(a, beta), plan.replications) for a in ALPHAS
            ]
            results[name, size, beta] = errors
            cells = (
                beside(e, "prior", name, size, a, beta) for e, a in zip(errors, ALPHAS, strict=True)
            )
            yield name, size, beta, *cells


def timing(plan):
    yield "Seconds to select bandwidths in Scenario B, once compiled"
    names = ("bayes",) if plan.quick else ("bayes", "ucv")
    yield "n", *names
    rng = np.random.default_rng(0)
    for size in plan.sizes if plan.quick else (10, 25, 50, 100, 200, 500, 1000):
        data, cells = SCENARIOS["B"].draw(rng, size), []
        for name in names:
            times = []
            for _ in range(4):
                start = time.perf_counter()
                jax.block_until_ready(jaxkde.fit(data, (1, 5), bandwidth=name))
                times.append(time.perf_counter() - start)
            cells.append(beside(round(min(times), 4), "seconds", name, size))
        yield size, *cells
