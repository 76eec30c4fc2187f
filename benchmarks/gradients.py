"""What a gradient costs beside its forward pass, in time and in working memory."""

from functools import partial

import jax
import numpy as np

import jaxkde
from benchmarks.timing import race, start_table


def loss(method, bandwidth, data, weights, x, scale):
    selector = {"given": scale / 25, "bayes": jaxkde.Bayes(beta=scale)}.get(bandwidth, bandwidth)
    kde = jaxkde.fit(data, (0, 1), bandwidth=selector, weights=weights)
    return getattr(kde, method)(x).mean()


def arguments(rows, points, dimension):
    rng = np.random.default_rng(0)
    data, x = (rng.beta(2, 4, (count, dimension)) for count in (rows, points))
    return [jax.numpy.asarray(a, np.float32) for a in (data, rng.uniform(1, 2, rows), x, 0.25)]


def with_gradient(function):
    return jax.jit(jax.value_and_grad(function, (0, 1, 2, 3)))


def times():
    start_table("A fit and its evaluation, with the gradient in data, weights, points and scale")
    for method, bandwidth, rows, points, dimension in [
        ("logpdf", "given", 10_000, 10_000, 1),
        ("logpdf", "given", 10_000, 10_000, 5),
        ("logpdf", "bayes", 10_000, 10_000, 2),
        ("cdf", "given", 4000, 4000, 1),
        ("cdf", "given", 4000, 4000, 2),
        ("logpdf", "ucv", 1000, 1000, 1),
        ("logpdf", "auto", 1000, 1000, 2),
        ("logpdf", "auto", 1_000_000, 100_000, 1),
        ("logpdf", "bayes", 1_000_000, 100_000, 2),
    ]:
        forward, values = partial(loss, method, bandwidth), arguments(rows, points, dimension)
        label = f"{method}, {bandwidth}, n = {rows:,}, m = {points:,}, d = {dimension}"
        ours, plain = partial(with_gradient(forward), *values), partial(jax.jit(forward), *values)
        race(label, ours, "forward", plain, repeats=3)


def memory():
    def exact(data, weights, x, scale):
        return jaxkde.log_density(x, data, (0, 1), scale / 25, weights=weights).mean()

    print("\nThe compiler's working memory for an exact log density, d = 1\n")
    print("| n = m | value | with its gradient |\n|---|---|---|")
    for rows in (100_000, 1_000_000):
        compiled = [
            f.lower(*arguments(rows, rows, 1)).compile()
            for f in (jax.jit(exact), with_gradient(exact))
        ]
        sizes = [f"{c.memory_analysis().temp_size_in_bytes / 1e6:.0f} MB" for c in compiled]
        print(f"| {rows:,} | {' | '.join(sizes)} |")


if __name__ == "__main__":
    times()
    memory()
