"""Fitting the mean and the spread of each axis' score to the earlier axes."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri
from jaxtyping import Array, Float

from jaxkde._math import loops
from jaxkde._math.linear import inverse_root
from jaxkde._math.tensor import inner, matmul
from jaxkde._math.unit import Unit
from jaxkde._warp.decorrelation import FEATURES, SPREADS, Given, Past, Regression

FEWEST_ROWS, _ROWS_FOR_AN_AXIS = 10, 3
# A fixed number, so that the fit is smooth in the data. More change a row's score by under 0.01.
_ROUNDS = 10
# Rows are weighted as under Student's t, so that a few strays cannot steer the fit.
_FREEDOM = 8.0
# The prior variances at the start: for the mean and for the log spread, of each kind of feature.
_FIRST_VARIANCES = np.array([[1.0, 0.05, 0.05, 0.05], [0.05, 0.05, 0.05, 0.05]])


def is_fitted(axis: Any, size: Any) -> Any:
    """The first axis stays as its margin has left it, and so does one with too few rows."""
    return (axis > 0) & (size >= FEWEST_ROWS + _ROWS_FOR_AN_AXIS * axis)


def _fit_axis(past: Past, z: Array, weights: Array, size: Array, limit: Array) -> Regression:
    """Fisher's scoring, in which each coefficient's prior variance is its last value squared.

    That takes those within two standard errors of 0 to it, and leaves clear ones as they are.
    """
    x = past.predictors
    constant = jnp.arange(len(x)) == FEATURES * past.axis
    caution = jax.lax.rsqrt(jnp.maximum(jnp.log(FEATURES * (past.axis + 1.0)) / 2, 1)).astype(
        z.dtype
    )
    eye = np.eye(len(x), dtype=z.dtype)

    def improve(state: tuple[Regression, Array], _: None) -> tuple[tuple[Regression, Array], None]:
        fit, deviations = state
        mean, log_spread = fit.predict(x, limit)
        squares = ((z - mean) * jnp.exp(-log_spread)) ** 2
        level = inner(weights, squares) + SPREADS[0] ** 2
        squares, log_spread = squares / level, log_spread + jnp.log(level) / 2
        trust = (_FREEDOM + 1) / (_FREEDOM + squares)
        precision = trust * jnp.exp(-2 * jnp.maximum(log_spread, np.log(SPREADS[0])))
        bend = inner(weights, 2 * squares * trust * _FREEDOM / (_FREEDOM + squares))
        pull = squares * trust - inner(weights, squares * trust)
        information = size * weights * jnp.stack([precision, jnp.full_like(z, bend)])
        coefficients = fit.coefficients.at[1].add(constant * jnp.log(level) / 2)
        targets = jnp.stack([z, matmul(coefficients[1], x) + pull / jnp.maximum(bend, 0.1)])

        def solve(information: Array, targets: Array, deviations: Array) -> tuple[Array, Array]:
            scaled = x * deviations[:, None]
            gram = matmul(scaled * information, scaled.T)
            # Rounding must not make it indefinite, however collinear the axes.
            gram = gram * (1 + 64 * jnp.finfo(z.dtype).eps * eye) + eye
            root = inverse_root(gram)
            inverse = matmul(root.T, root)
            whitened = matmul(inverse, matmul(scaled, information * targets))
            return deviations * whitened, inverse * deviations * deviations[:, None]

        coefficients, covariances = jax.vmap(solve)(information, targets, deviations)
        typical = jnp.sqrt(inner(weights, (z - mean) ** 2) + SPREADS[0] ** 2)
        deviations = jnp.where(constant, 100, coefficients * caution)
        return (Regression(coefficients, covariances, typical), deviations), None

    zeros = jnp.zeros((2, len(x)), z.dtype)
    none = Regression(zeros, zeros[..., None] * eye, jnp.ones_like(size))
    first = np.tile(np.sqrt(_FIRST_VARIANCES), len(x) // FEATURES).astype(z.dtype)
    start = none, jnp.where(constant, 100, first)
    (fit, _), _ = loops.scan(jax.checkpoint(improve, prevent_cse=False), start, length=_ROUNDS)
    return jax.tree.map(lambda a, b: jnp.where(is_fitted(past.axis, size), a, b), fit, none)


def fit(
    scores: Float[Array, "d m"], weights: Array, size: Array, edge: Array
) -> tuple[Regression, Unit]:
    """Each axis' regression, and the rows' cdfs under it."""
    limit = -ndtri(edge)

    def step(past: Past, z: Array) -> tuple[Past, tuple[Regression, Unit]]:
        regression = _fit_axis(past, z, weights, size, limit)
        given = Given(*regression.predict(past.predictors, limit), edge)
        return past.then(z, (z - given.mean) / regression.typical), (
            regression,
            given.forward(z)[0],
        )

    return loops.scan(step, Past.none(scores), scores)[1]
