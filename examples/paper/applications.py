"""Held-out log likelihood on the three real data sets."""

from functools import partial
from typing import NamedTuple

import baselines
import jax.numpy as jnp
import numpy as np
from printed import beside
from simulations import in_batches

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
    if estimator == "auto":
        return jaxkde.fit(data, bounds, weights=weights).logpdf(data)
    # The paper's own estimator: values stay on the bounds, and it is not normalised.
    bandwidth = jaxkde.Bayes(beta=case.beta) if estimator == "bayes" else estimator
    kde = jaxkde.fit(data, bounds, bandwidth=bandwidth, weights=weights, on_bound="keep")
    return kde.logpdf(data) + kde.log_normalizer


def likelihoods(plan):
    estimators = ("bayes", "Gaussian", "gamma") + ("ucv", "auto") * (not plan.quick)
    yield "Held-out log likelihood: the mean over rows, but the sum for Old Faithful"
    yield "data", "rows fitted", *estimators
    rng = np.random.default_rng(0)
    for name, case in APPLICATIONS.items():
        for size in case.training_sizes[: 1 if plan.quick else None]:
            splits = np.array(
                [rng.permutation(len(case.data)) < size for _ in range(plan.replications)]
            )
            held_out, cells = 1 if name == "old_faithful" else len(case.data) - size, []
            for estimator in estimators:
                logs = in_batches(
                    partial(log_densities, estimator, case), splits.astype(np.float32)
                )
                score = jnp.where(splits, 0, logs).sum(axis=1).mean() / held_out
                cells.append(beside(score, estimator, name, size))
            yield name, size, *cells
