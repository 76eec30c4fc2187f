"""Fitting a margin by Bayesian model averaging over priors on its log density.

Each prior's posterior mode is found by Newton's method, and weighted by Laplace's approximation of
its evidence. The data enter only as counts at the margin's nodes, so one program serves every n.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxkde._backend import loops
from jaxkde._backend.compiling import compiled
from jaxkde._backend.loops import map_axes
from jaxkde._backend.promotion import is_double
from jaxkde._backend.rules import with_custom_jvp
from jaxkde._backend.staging import bounded
from jaxkde._models.maps import edges, priors, sharpening
from jaxkde._models.maps.margin import COARSE, LOG_WIDTHS, NODES, Margin
from jaxkde._numerics import triangular
from jaxkde._numerics.tensor import inner, matmul

# A power at an end holds until this part of the distance of the nearest rows, and then levels off,
# so that the density is finite on a bound and integrable in a tail.
_LEVELLING = 0.05
# Student's t with five degrees of freedom gets so many rows' weight, so no point scores far lower.
_SPARE_ROWS = 0.5
# And no linked density is below this, whose mass in the outermost cell is still a float32.
_LEAST_DENSITY = 1e-9
# About ten are usual.
_MOST_STEPS = 40
_STEP_SIZES = 0.5 ** np.array([0, 1, 2, 3, 5, 7, 10, 14])
# Float32 resolves the posterior of no more rows, whose error is by then the terms' own.
_MOST_ROWS = 1e7
# Mostly each prior's terms at each node.
_WORKING_MEMORY = 2**20
_QUADRATURE = slice(1, -1, COARSE)
_AROUND = np.arange(len(LOG_WIDTHS), dtype=np.int32)[_QUADRATURE, None] + np.arange(
    2 * COARSE + 1, dtype=np.int32
)
_TRIANGLE = np.bartlett(2 * COARSE + 1) / COARSE


class Ends(NamedTuple):
    """The ends of an axis, where they are no edges but a circle's cut or a cell's side."""

    bare: Bool[Array, "2"]
    """Where the density follows no power of the distance."""
    rise: Float[Array, ""]
    """How much the link's log slope rises from one end to the other."""
    blend: Float[Array, " nodes"]
    """On a circle, 1/2 at one end and -1/2 at the other, and soon 0: it makes the two meet."""


class _Problem(NamedTuple):
    """One prior's posterior, in coefficients whose prior is the standard normal."""

    design: Float[Array, "nodes terms"]
    """The terms less their mean over the data, so that the likelihood is the normaliser alone."""
    deviation: Float[Array, "terms terms"]
    """A square root of the prior covariance of the terms' own coefficients."""
    base: Float[Array, " nodes"]
    size: Float[Array, ""]

    def at_nodes(self, coefficients: Array) -> Array:
        return matmul(self.design, matmul(self.deviation, coefficients))

    def log_masses(self, coefficients: Array) -> tuple[Array, Array]:
        logs = self.at_nodes(coefficients) + self.base
        total = jax.nn.logsumexp(logs)
        return logs - total, total

    def gradient(self, coefficients: Array) -> Array:
        """Return the gradient of the log posterior."""
        masses = jnp.exp(self.log_masses(coefficients)[0])
        return -self.size * matmul(matmul(masses, self.design), self.deviation) - coefficients

    def root(self, log_masses: Array) -> Array:
        """Return the inverse of the Cholesky factor of the posterior's precision."""
        masses, eps = jnp.exp(log_masses), float(jnp.finfo(log_masses.dtype).eps)
        # As a product of one matrix with itself, it is indefinite by no more than one rounding.
        centred = self.design - matmul(masses, self.design)
        roots = matmul(centred, self.deviation) * jnp.exp(log_masses / 2)[:, None]
        gram = self.size * matmul(roots.T, roots)
        precision = jnp.where(np.eye(len(gram), dtype=bool), gram * (1 + 64 * eps) + 1, gram)
        # Each coefficient has the prior's precision at least.
        return triangular.whitener(precision, 1.0)

    def step(self, log_masses: Array, gradient: Array) -> Array:
        """Return Newton's step for this gradient."""
        root = self.root(log_masses)
        return matmul(matmul(root, gradient), root)


def _implicit_optimum_jvp(mode: Array, primals: Any, tangents: Any) -> Array:
    """Return the mode's tangent, by the implicit function theorem."""
    (problem,), change = primals, jax.jvp(lambda p: p.gradient(mode), primals, tangents)[1]
    return problem.step(problem.log_masses(mode)[0], change)


@with_custom_jvp(_implicit_optimum_jvp, searches=True)
def _mode(problem: _Problem) -> Array:
    """Return the posterior mode, by Newton's steps that are each cut to the best of a few sizes."""
    dtype = problem.base.dtype
    sizes, tolerance = _STEP_SIZES.astype(dtype), 1e-9 if is_double(dtype) else 1e-2

    def improve(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        coefficients, _, steps = state
        logs, gradient = problem.log_masses(coefficients)[0], problem.gradient(coefficients)
        step = problem.step(logs, gradient)
        # As changes, since the log likelihood itself has too few digits to compare.
        moves = sizes[:, None] * problem.at_nodes(step)
        small = jnp.exp(logs) * jnp.expm1(jnp.minimum(moves, 1))
        growth = jnp.where(moves < 1, small, jnp.exp(logs + moves) - jnp.exp(logs)).sum(axis=-1)
        gains = -problem.size * jnp.log1p(jnp.maximum(growth, -0.999))
        gains -= sizes * (inner(coefficients, step) + sizes * inner(step, step) / 2)
        best = jax.lax.argmax(gains, 0, jnp.int32)
        gained = gains[best] > 0
        moved = jnp.where(gained, coefficients + jnp.asarray(sizes)[best] * step, coefficients)
        return moved, gained & (inner(gradient, step) > tolerance), steps + 1

    start = jnp.zeros_like(problem.design[0]), jnp.bool_(True), jnp.int32(0)
    return loops.while_loop(lambda s: s[1] & (s[2] < _MOST_STEPS), improve, start)[0]


def _posterior(
    design: Array, log_widths: Array, size: Array, mean: Array, deviation: Array
) -> tuple[Array, ...]:
    """Return the coefficients, a square root of their covariance, and the log evidence."""
    base = matmul(design, mean) + log_widths
    problem = _Problem(design, deviation, base, size)
    mode = _mode(problem)
    logs, total = problem.log_masses(mode)
    root = problem.root(logs)
    evidence = -size * total - inner(mode, mode) / 2 + jnp.log(jnp.diagonal(root)).sum()
    return mean + matmul(deviation, mode), matmul(root, deviation.T), evidence


def _normalised(log_density: Array) -> Array:
    return log_density - jax.nn.logsumexp(log_density + LOG_WIDTHS.astype(log_density.dtype))


def _fit_axis(
    trust: Any, counts: Array, scores: Array, extremes: Array, size: Array, ends: Ends | None
) -> Margin:
    dtype, rows = counts.dtype, jnp.maximum(size, 1)
    window = edges.window(counts, scores, extremes, rows)
    # Each node of the quadrature stands for the nodes around it.
    around = jnp.pad(window, COARSE, mode="edge")[_AROUND]
    log_widths = jnp.log(matmul(around, jnp.asarray(_TRIANGLE, dtype))) + LOG_WIDTHS[
        _QUADRATURE
    ].astype(dtype)
    # Over the sum of the rows' inverse distances, which is a smooth stand-in for the least one.
    offsets = jnp.exp(-jnp.log(rows * matmul(1 / np.stack(NODES), counts))) * _LEVELLING
    terms = priors.terms(scores, offsets, None if ends is None else ends.bare)
    terms -= matmul(counts, terms)
    coefficients, roots, evidence = jax.vmap(_posterior, (None, None, None, 0, 0))(
        terms[_QUADRATURE],
        log_widths,
        jnp.minimum(size * trust, _MOST_ROWS),
        *(jnp.asarray(x, dtype) for x in priors.priors()),
    )
    model_probabilities = jax.nn.softmax(evidence)
    average = matmul(model_probabilities, coefficients)
    fitted = _normalised(matmul(terms, average) + jnp.log(window))
    mended = sharpening.sharpened(jnp.exp(fitted + LOG_WIDTHS.astype(dtype)), counts, size * trust)
    density = mended.masses * np.exp(-LOG_WIDTHS).astype(dtype)
    spare = _normalised(-1.5 * jnp.log1p(scores**2)) + jnp.log(_SPARE_ROWS / rows)
    log_density = jnp.log(density + jnp.exp(spare) + _LEAST_DENSITY)
    if ends is not None:
        log_density += ends.blend * (log_density[-1] - log_density[0] + ends.rise)
    # Within each prior's posterior and between them, of the terms less their fitted means.
    roots = jnp.concatenate([roots, (coefficients - average)[:, None]], axis=1)
    centred = terms[_QUADRATURE] - matmul(jnp.exp(fitted + LOG_WIDTHS.astype(dtype)), terms)
    variance = matmul(model_probabilities, (matmul(roots, centred.T) ** 2).sum(axis=1))
    # Where the spare rows make the density, it is known to within its own size at best.
    fitted_part = (density * jnp.exp(-log_density))[_QUADRATURE]
    variance = (
        fitted_part**2 * (variance + mended.variance[_QUADRATURE]) * trust
        + 4 * (1 - fitted_part) ** 2
    )
    return Margin.of(log_density, jnp.where(size > 0, variance, 0))


@compiled
def _fit_axes(adjust: Array | None, *by_axis: Any) -> Margin:
    # A kernel's width goes by n**-0.2, so this smooths as a width of `adjust` times its own would.
    trust = 1.0 if adjust is None else adjust**-5
    return map_axes(partial(_fit_axis, trust), *by_axis)


def fit(
    counts: Float[Array, "d nodes"],
    scores: Float[Array, "d nodes"],
    extremes: Float[Array, "d 2"],
    sizes: Float[Array, " d"],
    ends: Ends | None,
    adjust: Array | None,
) -> Margin:
    """Return each axis' margin, for these effective `sizes`. With 0, it is the priors' mean.

    The `extremes` are the scores of the least and the greatest row.
    """
    return bounded(_fit_axes, (adjust, counts, scores, extremes, sizes, ends), _WORKING_MEMORY)
