"""Fit simulations once, and read off the posterior of a thousand experiments.

A rate has a gamma prior, and each experiment sees two waiting times. The posterior is a gamma too,
which is the check.
"""

import numpy as np
from scipy import stats

import jaxkde

PRIOR_SHAPE = 4
rng = np.random.default_rng(0)


def simulate(count):
    rate = rng.gamma(PRIOR_SHAPE, size=count)
    return {"rate": rate, "waits": rng.exponential(1 / rate[:, None], (count, 2))}


kde = jaxkde.fit(simulate(16_000), (0, None), warp="joint")

experiments = simulate(1000)
posteriors = kde.given({"waits": experiments["waits"]})
low, high = np.asarray(posteriors.quantile([0.05, 0.95])).T

exact = stats.gamma(PRIOR_SHAPE + 2, scale=1 / (1 + experiments["waits"].sum(axis=1)))
truth = experiments["rate"]
loss = np.mean(exact.logpdf(truth) - posteriors.logpdf(truth))
bias = np.mean(np.abs(posteriors.mean()[:, 0] - exact.mean()) / exact.std())
mass = np.mean(exact.cdf(high) - exact.cdf(low))

print(f"The 90% intervals hold {mass:.1%} of the exact posteriors.")
print(f"The means are off by {bias:.3f} standard deviations, and the densities by {loss:.3f} nats.")
assert abs(mass - 0.9) < 0.01 and bias < 0.06 and loss < 0.02
