"""A mixture's mean and covariance, from one-dimensional quadratures alone.

Within a component, an axis' value is a function of one normal variable. Mehler's formula gives the
covariance of two such functions from their Hermite series: the sum of `a[n] b[n] correlation**n`.
"""

import math
from collections.abc import Callable
from functools import cache, partial

import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Float

from jaxkde._backend import loops
from jaxkde._backend.accumulate import take
from jaxkde._backend.devices import ONE_DEVICE
from jaxkde._backend.loops import map_axes
from jaxkde._models.maps.axes import Axes
from jaxkde._models.mixture.gaussians import FOLDS, Gaussians
from jaxkde._models.mixture.transforms import NORMAL_SCORES, PROBIT, GappedProbit
from jaxkde._numerics import normal, triangular
from jaxkde._numerics.tensor import einsum, inner, pooled_moments
from jaxkde._numerics.unit import Unit

# Even nodes are exact for a smooth function, as the probit transform's inverse is. The normal
# scores' leaps across a gap in the data. Each fold's nodes are shifted, so that together they place
# that to within 0.002 of the mass.
_PROBIT_NODES, _SCORE_NODES, _FURTHEST_NODE = 40, 256, 6.5
# Further terms matter only for a function that leaps, at a correlation above 0.9.
_TERMS = 32
# The normal-score transform's inverse is a quadratic spline through so many values, good to about
# 1e-5.
_TABLED, _FURTHEST_SCORE = 2049, 8.0


@cache
def _rule(count: int) -> tuple[Float[np.ndarray, "folds q"], Float[np.ndarray, "folds terms q"]]:
    """Return the nodes, and their weights times the orthonormal Hermite polynomials."""
    places = (np.arange(count) + (np.arange(FOLDS)[:, None] + 0.5) / FOLDS) / count
    nodes = _FURTHEST_NODE * (2 * places - 1)
    weights = np.exp(-(nodes**2) / 2)
    norms = np.array([math.sqrt(math.factorial(n)) for n in range(_TERMS + 1)])
    series = np.polynomial.hermite_e.hermevander(nodes, _TERMS) / norms
    weights /= weights.sum(axis=1, keepdims=True)
    return nodes, (series * weights[..., None]).swapaxes(1, 2)


def _table(axis: Axes) -> Float[Array, " tabled"]:
    scores = jnp.linspace(-_FURTHEST_SCORE, _FURTHEST_SCORE, _TABLED, dtype=axis.size.dtype)
    return axis.link.offsets(axis.inverse(normal.cdf(scores)))


def _tabled(table: Array, scores: Array) -> Array:
    place = jnp.clip((scores / _FURTHEST_SCORE + 1) * (_TABLED // 2), 0, _TABLED - 1)
    cell = (place + 0.5).astype(jnp.int32)
    before, middle, after = (take(table, cell + k) for k in (-1, 0, 1))
    back, ahead = 0.5 - (place - cell), 0.5 + (place - cell)
    return middle + (back**2 * (before - middle) + ahead**2 * (after - middle)) / 2


def _on_transform(
    inverse: Callable[[Array], Array], count: int, mean: Array, deviation: Array
) -> tuple:
    nodes, weighted = (jnp.asarray(x, mean.dtype) for x in _rule(count))
    values = inverse(mean[..., None] + deviation[..., None] * nodes[:, None])
    means = inner(values, weighted[:, None, 0])
    offsets = values - means[..., None]
    series = jnp.concatenate([means[None], einsum("fsq,fnq->nfs", offsets, weighted[:, 1:])])
    return series, inner(offsets**2, weighted[:, None, 0])


def _series(
    axis: Axes, table: Array, parts: Float[Array, "2 2 folds slots"]
) -> tuple[Array, Array]:
    """Return the Hermite series and variances for one axis' means and deviations by transform."""

    def probit(z: Array) -> Array:
        return axis.link.offsets(GappedProbit.of(axis).inverse(z).at)

    series, variances = zip(
        _on_transform(probit, _PROBIT_NODES, *parts[:, PROBIT]),
        _on_transform(partial(_tabled, table), _SCORE_NODES, *parts[:, NORMAL_SCORES]),
        strict=True,
    )
    return jnp.stack(series, axis=1), jnp.stack(variances)


def moments(axes: Axes, gaussians: Gaussians) -> tuple[Unit, Float[Array, "d d"]]:
    """Return the mixture's mean `(d, 1)` and covariance."""
    weights, means, roots = (
        x.reshape(*x.shape[:-1], -1, FOLDS).swapaxes(-1, -2)
        for x in (gaussians.weights, gaussians.means, gaussians.roots)
    )
    deviations = jnp.sqrt((roots**2).sum(axis=1))

    def of_axis(axis: Axes, *parts: Array) -> tuple[Array, Array]:
        cost = 4 * FOLDS * _SCORE_NODES
        return ONE_DEVICE.map(Partial(_series, axis, _table(axis)), jnp.stack(parts), cost)

    series, variances = map_axes(of_axis, axes, means, deviations)
    directions = roots / deviations[:, None]
    correlations = einsum("ia...,ja...->ij...", directions, directions)

    def add_term(total: Array, term: Array) -> tuple[Array, None]:
        return (total + term * term[:, None]) * correlations, None

    within = loops.scan(add_term, 0 * correlations, series.swapaxes(0, 1)[:0:-1])[0]
    within = jnp.where(triangular.identity(within) > 0, variances, within)
    means, within = series[:, 0].reshape(len(series), -1), (within * weights).sum(axis=(2, 3, 4))
    mean, covariance = pooled_moments(means, weights.ravel(), within)
    return axes.link.centre.shift(mean).take((..., None)), covariance
