"""From NumPyro's draws to a fit, a figure and intervals; and that fit as the prior for new data.

The model is a line with noise. Updating on the second batch should give the posterior of both.
"""

import argparse
from pathlib import Path

import jax
import numpy as np
import numpyro
from numpyro import distributions
from numpyro.diagnostics import effective_sample_size
from numpyro.infer import MCMC, NUTS, init_to_median

import jaxkde
from jaxkde import plot
from jaxkde.numpyro import KDEDistribution

TRUTH = {"intercept": 1.0, "slope": 0.5, "noise": 0.8}
BOUNDS = {"noise": (0, None)}


def observe(x, y, intercept, slope, noise):
    numpyro.sample("y", distributions.Normal(intercept + slope * x, noise), obs=y)


def from_scratch(x, y):
    intercept, slope = (
        numpyro.sample(k, distributions.Normal(0, 5)) for k in ("intercept", "slope")
    )
    observe(x, y, intercept, slope, numpyro.sample("noise", distributions.HalfNormal(2)))


def with_prior(prior):
    return lambda x, y: observe(x, y, *numpyro.sample("all", KDEDistribution(prior)))


def draw(seed, model, x, y):
    kernel = NUTS(model, dense_mass=True, init_strategy=init_to_median)
    mcmc = MCMC(kernel, num_warmup=500, num_samples=4000, progress_bar=False)
    mcmc.run(jax.random.key(seed), x, y)
    return mcmc.get_samples()


def summarise(draws):
    """A warped fit, told what the chain's draws are worth."""
    table = {name: np.asarray(draws[name]) for name in TRUTH}
    worth = min(effective_sample_size(column[None]) for column in table.values())
    return jaxkde.fit(table, BOUNDS, warp="joint", effective_size=worth)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path, default=Path("output"))
    folder = parser.parse_args().output
    rng = np.random.default_rng(0)
    x = rng.uniform(0, 4, 40)
    y = rng.normal(TRUTH["intercept"] + TRUTH["slope"] * x, TRUTH["noise"])

    first = summarise(draw(0, from_scratch, x[:12], y[:12]))
    later = draw(1, with_prior(first), x[12:], y[12:])["all"]
    updated = summarise(dict(zip(first.names, later.T, strict=True)))
    at_once = summarise(draw(2, from_scratch, x, y))

    fits = {"first 12 points": first, "then 28 more": updated, "all 40 at once": at_once}
    print("Shortest 90% intervals")
    for name in TRUTH:
        intervals = {label: np.asarray(kde.marginal(name).hdi()) for label, kde in fits.items()}
        print(
            f"{name:10}", *(f"{k}: [{a:.2f}, {b:.2f}]" for k, (a, b) in intervals.items()), sep="  "
        )
        _, found, expected = intervals.values()
        np.testing.assert_allclose(found, expected, atol=0.06 * np.ptp(expected))
    distance = float(jaxkde.metrics.kl_divergence(updated, at_once))
    print(f"The update is {distance:.3f} nats from the fit of all at once.")
    assert distance < 0.05

    folder.mkdir(parents=True, exist_ok=True)
    figure = plot.corner(fits, truths=TRUTH, color=["0.6", "C0", "C1"])[0, 0].figure
    figure.savefig(folder / "two_batches.png", dpi=110)


if __name__ == "__main__":
    main()
