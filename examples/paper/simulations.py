"""The simulation tables. Each function yields a title, a header, and then the rows."""

import timeit
from functools import cache, partial

import jax
import numpy as np
from scenarios import SCENARIOS
from tqdm import trange

import jaxkde

ALPHAS = (2, 5, 10, 15, 20, 30)
BETAS = (0.1, 0.25, 0.5, 1, 2, 5)
ESTIMATORS = {
    "bayes": {"bandwidth": "bayes"},
    "ucv": {"bandwidth": "ucv"},
    "auto": {},
    "warped": {"warp": "joint"},
}
_NODES = {1: 1024, 2: 64, 3: 32, 5: 12}


@cache
def _truth(name):
    return jax.jit(SCENARIOS[name].pdf)


def errors(name, size, options, replications):
    """Each replication's ISE, times 1,000 as in the paper. All estimators see the same samples."""
    scenario, rng = SCENARIOS[name], np.random.default_rng([ord(name), size])
    truth, values = _truth(name), []
    for _ in trange(replications, desc=f"{name}, n = {size}", leave=False, disable=None):
        kde = jaxkde.fit(scenario.draw(rng, size), scenario.bounds, **{"warp": None} | options)
        values.append(1000 * float(jaxkde.metrics.ise(kde, truth, _NODES[scenario.dimension])))
    return values


def selectors(plan):
    yield "Mean ISE x 1,000 by estimator"
    yield "scenario", "n", *ESTIMATORS
    for name, scenario in SCENARIOS.items():
        # The paper has UCV on one axis only, and on five its searches would take an hour.
        skipped = {"ucv"} if scenario.dimension > 2 else set()
        skipped |= {"ucv", "auto", "warped"} if plan.quick and scenario.dimension > 1 else set()
        for size in plan.sizes or scenario.sizes:
            # On five axes, a mixture's error takes seconds to integrate.
            skipped |= {"warped"} if scenario.dimension > 3 and size > 500 else set()
            cells = (
                ""
                if estimator in skipped
                else plan.cell((estimator, name, size), errors, name, size, options)
                for estimator, options in ESTIMATORS.items()
            )
            yield name, size, *cells


def sensitivity(plan, results):
    """Also fills `results`, by scenario, size and beta, for the figure."""
    yield "Mean ISE x 1,000 by prior"
    yield "scenario", "n", "beta", *(f"alpha = {alpha}" for alpha in ALPHAS)
    cases = [("B", 100), ("B", 200), *((name, 500) for name in "ABCD")]
    for name, size in [case for case in cases if case[1] in (plan.sizes or case)] or cases[:1]:
        for beta in BETAS:
            priors = {("prior", name, size, a, beta): jaxkde.Bayes(a, beta) for a in ALPHAS}
            cells = [plan.cell(k, errors, name, size, {"bandwidth": p}) for k, p in priors.items()]
            results[name, size, beta] = [float(cell.split()[0]) for cell in cells]
            yield name, size, beta, *cells


def _seconds(size, bandwidth, replications):
    data = SCENARIOS["B"].draw(np.random.default_rng(size), size)
    fit = partial(jaxkde.fit, data, (1, 5), bandwidth=bandwidth)
    return timeit.repeat(lambda: jax.block_until_ready(fit()), number=1, repeat=replications + 1)[
        1:
    ]


def timing(plan):
    yield "Seconds to fit Scenario B, once compiled"
    names = ("bayes",) if plan.quick else ("bayes", "ucv")
    yield "n", *names
    for size in plan.sizes if plan.quick else (10, 25, 50, 100, 200, 500, 1000):
        yield size, *(plan.cell(("seconds", name, size), _seconds, size, name) for name in names)
