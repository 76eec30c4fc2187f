"""Held-out log likelihood on the three real data sets."""

from functools import partial
from typing import NamedTuple

import baselines
import jax
import numpy as np

import jaxkde


class Application(NamedTuple):
    data: np.ndarray
    bounds: list
    beta: float
    training_sizes: tuple


APPLICATIONS = {
    "cholesterol": Application(
        jaxkde.datasets.cholesterol()[:, None], [(1, 2)], 0.5, (15, 30, 50, 70)
    ),
    **{
        course: Application(
            jaxkde.datasets.marks(course)[:, None], [(0, 20)], 0.1, (100, 250, 400, 500)
        )
        for course in ("practical_work", "expression")
    },
    "old_faithful": Application(
        jaxkde.datasets.old_faithful(), [(1, 6), (40, 100)], 0.2, (100, 150, 200, 250)
    ),
}


def log_densities(estimator, case, weights):
    """At every row, from the rows of weight 1."""
    data, bounds = case.data, case.bounds
    if estimator == "Gaussian":
        return baselines.gaussian_log_density(data, data, weights)
    if estimator == "gamma":
        return baselines.gamma_log_density(data, data, weights)
    if estimator in ("auto", "warped"):
        warp = "joint" if estimator == "warped" else None
        return jaxkde.fit(data, bounds, weights=weights, warp=warp).logpdf(data)
    # The paper's own estimator: values stay on the bounds, and it is not normalised.
    bandwidth = jaxkde.Bayes(beta=case.beta) if estimator == "bayes" else estimator
    kde = jaxkde.fit(data, bounds, bandwidth=bandwidth, weights=weights, on_bound="keep")
    return kde.logpdf(data) + kde.log_normalizer


def scores(name, size, estimator, replications):
    case, rng = APPLICATIONS[name], np.random.default_rng(size)
    splits = np.array([rng.permutation(len(case.data)) < size for _ in range(replications)])
    one = partial(log_densities, estimator, case)
    one = jax.jit(one) if estimator in ("Gaussian", "gamma") else one
    totals = np.array([np.asarray(one(split.astype("f")))[~split].sum() for split in splits])
    return totals / (1 if name == "old_faithful" else len(case.data) - size)


def likelihoods(plan):
    estimators = ("bayes", "Gaussian", "gamma") + ("ucv", "auto", "warped") * (not plan.quick)
    yield "Held-out log likelihood: the mean over rows, but the sum for Old Faithful"
    yield "data", "rows fitted", *estimators
    for name, case in APPLICATIONS.items():
        for size in case.training_sizes[: 1 if plan.quick else None]:
            yield (
                name,
                size,
                *(plan.cell((e, name, size), scores, name, size, e) for e in estimators),
            )
