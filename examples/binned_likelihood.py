"""Train a small network through a binned likelihood, on simulated events with signed weights.

The network scores each event, and the scores are counted in bins. Training lowers the expected
error of the signal's strength. No score can do better than the likelihood ratio, which is known
for this simulator, so that is the check.
"""

import jax
import jax.numpy as jnp
import numpy as np
import optax
from scipy import stats

import jaxkde

EDGES = np.linspace(0, 1, 9)
SIGNAL_EVENTS, BACKGROUND_EVENTS = 100, 2000
SIGNAL_MEAN, SIGNAL_SPREAD = np.array([1.0, 0.5]), 0.6


def simulate(key, count):
    """Return the events and weights of the signal, and those of the background.

    A tenth of the background's events have a negative weight, as a generator's corrections do.
    """
    first, second, third = jax.random.split(key, 3)
    signal = SIGNAL_MEAN + SIGNAL_SPREAD * jax.random.normal(first, (count, 2))
    signs = jnp.where(jax.random.bernoulli(third, 0.1, (count,)), -1.0, 1.0)
    return (
        (signal, jnp.full(count, SIGNAL_EVENTS / count)),
        (jax.random.normal(second, (count, 2)), signs * BACKGROUND_EVENTS / signs.sum()),
    )


def score(layers, events):
    (first, offset), (second, bias) = layers
    return jax.nn.sigmoid(jnp.tanh(events @ first + offset) @ second + bias)


def expected_error(signal, background):
    """Return the standard error of the signal's strength, from Poisson counts in these bins."""
    return (signal**2 / (signal + abs(background) + 1e-3)).sum() ** -0.5


def loss(layers, key):
    contents = (
        jaxkde.histogram(score(layers, events), EDGES, bandwidth=0.003, weights=weights)
        for events, weights in simulate(key, 10_000)
    )
    return expected_error(*contents)


optimizer = optax.adam(optax.cosine_decay_schedule(0.03, 500))


@jax.jit
def step(layers, state, key):
    updates, state = optimizer.update(jax.grad(loss)(layers, key), state)
    return optax.apply_updates(layers, updates), state


def hard_error(layers, samples):
    """Return the expected error with NumPy's own bins, as an analysis would have them."""
    contents = (np.histogram(score(layers, x), EDGES, weights=np.float64(w))[0] for x, w in samples)
    return expected_error(*contents)


rng = np.random.default_rng(0)
layers = (rng.normal(size=(2, 16)), rng.normal(size=16)), (rng.normal(0, 0.1, 16), 0.0)
samples, state = simulate(jax.random.key(0), 400_000), optimizer.init(layers)
before = hard_error(layers, samples)
for key in jax.random.split(jax.random.key(1), 500):
    layers, state = step(layers, state, key)
after = hard_error(layers, samples)

# The Fisher information of all the events, unbinned, is the mean of s / (s + b) over the signal.
events = np.asarray(samples[0][0])
s = SIGNAL_EVENTS * stats.norm.pdf(events, SIGNAL_MEAN, SIGNAL_SPREAD).prod(axis=1)
b = BACKGROUND_EVENTS * stats.norm.pdf(events).prod(axis=1)
best = (SIGNAL_EVENTS * np.mean(s / (s + b))) ** -0.5

print(f"expected error {before:.3f} at first, {after:.3f} trained; the least possible, {best:.3f}")
assert 0.99 * best < after < 1.02 * best < before
