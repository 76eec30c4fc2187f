"""Recover a simulator's parameters by the KDE likelihood of observed data, with optax."""

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxkde

TRUTH = jnp.array([-0.8, 0.6])


def simulate(parameters, noise):
    """Proportions. Think of a model that can be run and differentiated, but has no density."""
    location, scale = parameters
    return jax.nn.sigmoid(location + scale * noise)


observed = simulate(TRUTH, jax.random.normal(jax.random.key(0), (1000,)))
optimizer = optax.adam(optax.cosine_decay_schedule(0.05, 200))


def loss(parameters, key):
    simulated = simulate(parameters, jax.random.normal(key, (1000,)))
    return -jaxkde.fit(simulated, (0, 1), bandwidth=0.004).logpdf(observed).mean()


@jax.jit
def step(parameters, state, key):
    updates, state = optimizer.update(jax.grad(loss)(parameters, key), state)
    return optax.apply_updates(parameters, updates), state


parameters = jnp.array([0.5, 1.5])
state = optimizer.init(parameters)
for key in jax.random.split(jax.random.key(1), 200):
    parameters, state = step(parameters, state, key)

print(f"true {np.round(TRUTH, 2)}, recovered {np.round(parameters, 2)}")
np.testing.assert_allclose(parameters, TRUTH, atol=0.07)
