"""1,000 bootstrap fits in one vmap, beside the closed-form standard error."""

import jax
import numpy as np

import jaxkde

data = jax.random.beta(jax.random.key(0), 1, 3, (200,))
x = np.array([0, 0.1, 0.3, 0.6])


def refit(key):
    resampled = jax.random.choice(key, data, data.shape)
    return jaxkde.fit(resampled, (0, 1), bandwidth="bayes").pdf(x)


densities = jax.jit(jax.vmap(refit))(jax.random.split(jax.random.key(1), 1000))
formula = jaxkde.fit(data, (0, 1), bandwidth="bayes").standard_error(x)

print(f"bootstrap {np.round(densities.std(axis=0), 3)}\nformula   {np.round(formula, 3)}")
np.testing.assert_allclose(densities.std(axis=0), formula, rtol=0.15)
