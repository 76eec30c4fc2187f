"""Small fits inside a user's own `jit`, beside the same with JAX's gaussian_kde."""

import statistics
from functools import partial

import jax
import numpy as np
from jax.scipy.stats import gaussian_kde

import jaxkde
from benchmarks.timing import seconds, short

RNG = np.random.default_rng(0)


def sample(*shape):
    return jax.device_put(RNG.beta(2, 4, shape).astype(np.float32))


def loss(**options):
    """The gradient in the data of the mean `logpdf`: 512 rows, 512 points, 2 axes."""
    ours = jax.grad(lambda data, x: jaxkde.fit(data, (0, 1), **options).logpdf(x).mean())
    theirs = jax.grad(lambda data, x: gaussian_kde(data.T).logpdf(x.T).mean())
    arguments = sample(512, 2), sample(512, 2)
    return (ours, arguments), (theirs, arguments)


def step():
    data, x = sample(2000, 4), sample(4)
    ours = jax.grad(lambda x, kde: kde.logpdf(x))
    theirs = jax.grad(lambda x, kde: kde.logpdf(x)[0])
    return (ours, (x, jaxkde.fit(data, (0, 1)))), (theirs, (x, gaussian_kde(data.T)))


def batch():
    ours = jax.vmap(lambda data, x: jaxkde.fit(data, (0, 1)).pdf(x), (0, None))
    theirs = jax.vmap(lambda data, x: gaussian_kde(data).pdf(x), (0, None))
    arguments = sample(1000, 200), sample(100)
    return (ours, arguments), (theirs, arguments)


WORK = {
    "a loss' gradient, a given bandwidth": partial(loss, bandwidth=0.02),
    'the same, "scott"': partial(loss, bandwidth="scott"),
    'the same, "bayes"': partial(loss, bandwidth="bayes"),
    "the same, the default": loss,
    'the same, warp="margins"': partial(loss, warp="margins"),
    'the same, warp="joint"': partial(loss, warp="joint"),
    "a sampler's step": step,
    "1,000 default fits in a `vmap`": batch,
}


def race(label, sides):
    """Each first call starts with nothing traced. JAX's is the median of three."""
    calls = [partial(jax.jit(function), *arguments) for function, arguments in sides]

    def first_call(call):
        jax.clear_caches()
        return seconds(call)

    theirs = statistics.median(first_call(calls[1]) for _ in range(3))
    first = first_call(calls[0]), theirs
    repeats = int(np.clip(2 / sum(map(seconds, calls)), 3, 200))
    warm = np.median([[seconds(call) for call in calls] for _ in range(repeats)], axis=0)
    cells = [f"{short(a)} | {short(b)} | {a / b:.{2 if a < b else 1}f}" for a, b in (warm, first)]
    print(f"| {label} | {' | '.join(cells)} |", flush=True)


def start_table(title):
    print(f"\n{title}\n\n| work | warm | JAX | ratio | first call | JAX | ratio |")
    print("|---" * 7 + "|")
    # What a process sets up once is no part of the first row.
    jaxkde.fit(sample(9), (0, 1), bandwidth=0.1).pdf(0.5)


if __name__ == "__main__":
    start_table(__doc__)
    for label, sides in WORK.items():
        race(label, sides())
