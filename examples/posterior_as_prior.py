"""One NUTS run's posterior becomes the next run's prior, and gives the conjugate answer."""

import jax
import numpy as np
import numpyro
from numpyro import distributions
from numpyro.infer import MCMC, NUTS

import jaxkde
from jaxkde.numpyro import KDEDistribution


def model(prior, trials, successes):
    rate = numpyro.sample("rate", prior)
    numpyro.sample("successes", distributions.Binomial(trials, rate), obs=successes)


def posterior(seed, *arguments):
    mcmc = MCMC(NUTS(model), num_warmup=500, num_samples=4000, progress_bar=False)
    mcmc.run(jax.random.key(seed), *arguments)
    return mcmc.get_samples()["rate"]


# No success in 12 trials: the posterior is highest on the bound, where a Gaussian KDE fails.
first = posterior(0, distributions.Uniform(0, 1), 12, 0)
second = posterior(1, KDEDistribution(jaxkde.fit(first, (0, 1))), 20, 2)
conjugate = distributions.Beta(1 + 0 + 2, 1 + 12 + 18)

found, expected = [second.mean(), second.std()], [conjugate.mean, conjugate.variance**0.5]
print(f"mean and sd: {np.round(found, 4)}, conjugate {np.round(expected, 4)}")
np.testing.assert_allclose(found, expected, rtol=0.08)
