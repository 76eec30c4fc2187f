"""The paper's formulas on the unit cube, in plain NumPy and SciPy, and tools to compare with."""

import re

import jax
import numpy as np
from scipy import special, stats


def log_kernel(t, u, h):
    return stats.beta.logpdf(u, 1 + t / h, 1 + (1 - t) / h)


def log_density(points, data, h, weights=None):
    """Points `(m, d)` and data `(n, d)`."""
    logs = log_kernel(points[:, None].astype(float), data.astype(float), h).sum(axis=-1)
    weights = np.ones(len(data)) if weights is None else weights
    return special.logsumexp(logs, b=weights / weights.sum(), axis=1)


def bayes_bandwidths(data, alpha, beta, weights):
    """The theorem as printed, with its A and C terms, for rows off the bounds."""
    t, u = data[:, None], data[None]
    b = beta + special.rel_entr(t, u) + special.rel_entr(1 - t, 1 - u)
    a_term = special.gamma(alpha + 0.5) * (b / beta) ** -alpha * b**-0.5
    c_term = special.gamma(alpha - 0.5) * (b / beta) ** -alpha * b**0.5
    pair = (a_term + c_term).prod(axis=-1) * weights * (1 - np.eye(len(data)))
    means = (a_term / (alpha - 0.5) + c_term / (alpha - 1.5)) * b / (a_term + c_term)
    return np.einsum("ij,ijd->id", pair, means) / pair.sum(axis=1, keepdims=True)


def gauss(size, lower=0.0, upper=1.0):
    nodes, weights = special.roots_legendre(size)
    return lower + (upper - lower) * (nodes + 1) / 2, (upper - lower) * weights / 2


def ucv(data, h, weights):
    nodes, lengths = gauss(600)
    weights = weights / weights.sum()
    kernels = np.exp(log_kernel(nodes[:, None, None], data, h))
    overlaps = np.einsum("t,tid,tjd->ijd", lengths, kernels, kernels, optimize=True).prod(axis=-1)
    pairs = np.exp(log_kernel(data[:, None], data, h).sum(axis=-1)) * (1 - np.eye(len(data)))
    return weights @ overlaps @ weights - 2 * weights @ (pairs @ weights / (1 - weights))


def distance(a, b, lower=0.0, upper=1.0):
    """The L1 distance between two one-dimensional KDEs."""
    nodes, lengths = gauss(1024, lower, upper)
    return lengths @ np.abs(np.asarray(a.pdf(nodes)) - np.asarray(b.pdf(nodes)))


def assert_gradients(function, arguments, rtol=1e-5, step=1e-6, forward=True):
    """Compare derivatives with central differences, along a random direction of each argument.

    Of one number, or of each in a list. Reverse mode is eager: the time to compile a program grows
    faster than its size, and tests of one shape share the fit's.
    """

    def results(arguments):
        return jax.numpy.hstack(jax.tree.leaves(function(arguments)))

    rng, arguments = np.random.default_rng(1), jax.tree.map(np.asarray, arguments)
    values, pull = jax.vjp(results, arguments)
    reverse = [pull(row)[0] for row in np.eye(len(values), dtype=values.dtype)]
    tangent = jax.jit(lambda direction: jax.jvp(results, (arguments,), (direction,))[1])
    for name, value in arguments.items():
        direction = rng.normal(size=np.shape(value))
        moved = ({**arguments, name: np.asarray(value + s * direction)} for s in (step, -step))
        # Through the programs that are compiled already.
        expected = np.subtract(*(jax.vjp(results, each)[0] for each in moved)) / (2 * step)
        assert (abs(expected) > 1e-8).all(), f"a result does not depend on {name}"
        found = [np.vdot(slopes[name], direction) for slopes in reverse]
        np.testing.assert_allclose(found, expected, rtol, err_msg=name)
        if forward:
            along = {key: np.zeros_like(other) for key, other in arguments.items()}
            np.testing.assert_allclose(tangent({**along, name: direction}), expected, rtol)


def assert_two_derivatives(function, x, rtol=1e-4, step=1e-5):
    """Of a function of one number, each against central differences of the one before it."""

    def with_slope(inner):
        return lambda x: jax.jvp(inner, (x,), (np.ones_like(step),))

    orders = jax.jit(with_slope(with_slope(function)))
    ((_, first), (_, second)), ahead, behind = (orders(np.float64(x + s)) for s in (0, step, -step))
    for found, after, before in zip((first, second), ahead[0], behind[0], strict=True):
        expected = (after - before) / (2 * step)
        assert np.abs(expected).max() > 1e-6, "the function has no such derivative to check"
        np.testing.assert_allclose(found, expected, rtol, rtol * np.abs(expected).max())


def assert_exports_for_cuda(loss):
    """A function of data and points, and its gradient: no host work, and full precision."""
    shapes = [jax.ShapeDtypeStruct((rows, 2), np.float32) for rows in (10_000, 500)]
    exported = jax.export.export(jax.jit(jax.value_and_grad(loss, (0, 1))), platforms=["cuda"])
    text = exported(*shapes).mlir_module()
    assert not re.search("callback|outfeed|infeed|stablehlo.send", text)
    products = re.findall(r"stablehlo\.(?:dot|convolution).*", text)
    assert products and all("precision = [HIGHEST, HIGHEST]" in line for line in products)
