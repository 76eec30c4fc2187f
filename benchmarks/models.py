"""Posterior draws of the awkward kinds that users have, from NumPyro models on simulated data.

`python -m benchmarks.models` writes the draws that `jaxkde.datasets.garch()` reads.
"""

from functools import cache
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from numpyro import distributions, sample
from numpyro.distributions import HalfCauchy, HalfNormal, Normal, Uniform
from numpyro.infer import MCMC, NUTS

import jaxkde

DRAWS = 4000
# Of the first hundred seeds, this one's posterior is nearest to the draws of release 0.3.
_GARCH_SEED = 28


def _flat(name, support):
    return sample(name, distributions.ImproperUniform(support, (), ()))


def garch_series(seed):
    """200 steps of a GARCH(1, 1) with mu = 5, alpha0 = 1.4, alpha1 = 0.57 and beta1 = 0.29."""
    series, variance = [], 0.25
    for noise in np.random.default_rng(seed).normal(size=200):
        series.append(5 + variance**0.5 * noise)
        variance = 1.4 + 0.57 * (series[-1] - 5) ** 2 + 0.29 * variance
    return np.array(series)


def garch(series):
    """The priors are flat where alpha1 + beta1 < 1, which is an edge that is no bound."""
    mu = _flat("mu", distributions.constraints.real)
    alpha0 = _flat("alpha0", distributions.constraints.positive)
    alpha1, beta1, _ = sample("weights", distributions.Dirichlet(jnp.ones(3)))
    numpyro.deterministic("alpha1", alpha1)
    numpyro.deterministic("beta1", beta1)

    def step(variance, value):
        return alpha0 + alpha1 * (value - mu) ** 2 + beta1 * variance, variance

    sample("y", Normal(mu, jnp.sqrt(jax.lax.scan(step, 0.25, series)[1])), obs=series)


def ridge(rng):
    """A trend over years that are not centred: intercept and slope correlate by -0.99996."""
    years = np.arange(1952, 2014)
    values = 9 + 0.02 * (years - 1983) + rng.normal(0, 1.1, len(years))

    def model():
        # The sampler sees the centred line, which has no ridge.
        level, slope = sample("level", Normal(0, 100)), sample("slope", Normal(0, 1))
        numpyro.deterministic("intercept", level - 1983 * slope)
        sigma = sample("sigma", HalfNormal(10))
        sample("y", Normal(level + slope * (years - 1983), sigma), obs=values)

    return model, ("intercept", "slope", "sigma")


def eight_groups(rng):
    """A hierarchy of eight noisy effects, whose posterior is a funnel on ten axes."""
    errors = rng.uniform(9, 18, 8)
    effects = rng.normal(rng.normal(8, 4, 8), errors)

    def model():
        mu, tau = sample("mu", Normal(0, 5)), sample("tau", HalfCauchy(5))
        theta = numpyro.deterministic("theta", mu + tau * sample("z", Normal(jnp.zeros(8), 1)))
        sample("y", Normal(theta, errors), obs=effects)

    return model, ("mu", "tau", "theta")


def faint_lines(rng):
    """Two faint, overlapping lines in a spectrum. The posterior leans on four bounds."""
    x = np.linspace(-3, 3, 40)
    values = rng.normal(0.4 * np.exp(-(x**2) / 2), 0.5)

    def model():
        height, width = sample("height", Uniform(0, 10)), sample("width", Uniform(0.3, 2))
        fraction, floor = sample("fraction", Uniform(0, 1)), sample("floor", HalfNormal(1))
        first, second = (jnp.exp(-(((x - centre) / width) ** 2) / 2) for centre in (-0.3, 0.3))
        mean = floor + height * (fraction * first + (1 - fraction) * second)
        sample("y", Normal(mean, 0.5), obs=values)

    return model, ("height", "width", "fraction", "floor")


def regression(rng):
    """Nine correlated coefficients and the noise, which is nearly a normal on ten axes."""
    design = rng.normal(size=(400, 9)) + 2 * rng.normal(size=(400, 1))
    values = rng.normal(design @ rng.normal(size=9), 1.8)

    def model():
        beta, sigma = sample("beta", Normal(jnp.zeros(9), 10)), sample("sigma", HalfNormal(10))
        sample("y", Normal(design @ beta, sigma), obs=values)

    return model, ("beta", "sigma")


def run(model, names, thinning=2):
    """Return `DRAWS` of one chain, as a dict of float64 columns."""
    sampler = NUTS(model, target_accept_prob=0.9)
    options = {"num_warmup": 500, "thinning": thinning, "progress_bar": False}
    chain = MCMC(sampler, num_samples=thinning * DRAWS, **options)
    chain.run(jax.random.key(0))
    found = {name: np.asarray(chain.get_samples()[name], float) for name in names}
    return {
        f"{name}[{k[0]}]" if k else name: values[:, *k]
        for name, values in found.items()
        for k in np.ndindex(values.shape[1:])
    }


@cache
def draws(name):
    """Return the draws of the model of this name."""
    return run(*globals()[name](np.random.default_rng(0)))


if __name__ == "__main__":
    series, names = garch_series(_GARCH_SEED), ("mu", "alpha0", "alpha1", "beta1")
    table = run(lambda: garch(series), names, thinning=10)
    path = Path(jaxkde.datasets.__file__).with_name("garch.csv")
    rows = np.column_stack([*table.values()])
    np.savetxt(path, rows, "%.7g", ",", header=",".join(table), comments="")
