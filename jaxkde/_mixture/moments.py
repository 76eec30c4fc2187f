"""A mixture's mean and covariance, from one-dimensional quadratures alone.

Within a component, an axis' value is a function of one normal variable. Mehler's formula gives the
covariance of two such functions from their Hermite series: the sum of `a[n] b[n] correlation**n`.
"""

import math
from functools import cache

import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Float

from jaxkde._jax import loops
from jaxkde._jax.accumulate import take
from jaxkde._jax.devices import ONE_DEVICE
from jaxkde._jax.loops import map_axes
from jaxkde._math import normal, triangular
from jaxkde._math.tensor import einsum, inner
from jaxkde._math.unit import Unit
from jaxkde._mixture.charts import Straight
from jaxkde._mixture.gaussians import FOLDS, Gaussians
from jaxkde._warp.axes import Axes

# Even nodes are exact for a smooth function. Each fold's are shifted, so that together they place
# the leap across a gap in the data to within 0.002 of the mass.
_NODES, _FURTHEST_NODE = 256, 6.5
# Further terms matter only for a function that leaps, at a correlation above 0.9.
_TERMS = 32
# The scored chart's inverse is a quadratic spline through so many values, good to 1e-5 of its bend.
_TABLED, _FURTHEST_SCORE = 2049, 8.0


@cache
def _rule() -> tuple[Float[np.ndarray, "folds q"], Float[np.ndarray, "folds terms q"]]:
    """The nodes; and their weights times the orthonormal Hermite polynomials, from degree 0."""
    places = (np.arange(_NODES) + (np.arange(FOLDS)[:, None] + 0.5) / FOLDS) / _NODES
    nodes = _FURTHEST_NODE * (2 * places - 1)
    weights = np.exp(-(nodes**2) / 2)
    norms = np.array([math.sqrt(math.factorial(n)) for n in range(_TERMS + 1)])
    series = np.polynomial.hermite_e.hermevander(nodes, _TERMS) / norms
    return nodes, (series * (weights / weights.sum(axis=1, keepdims=True))[..., None]).swapaxes(
        1, 2
    )


def _table(axis: Axes) -> Float[Array, " tabled"]:
    scores = jnp.linspace(-_FURTHEST_SCORE, _FURTHEST_SCORE, _TABLED, dtype=axis.size.dtype)
    return axis.held_offsets(axis.inverse(normal.cdf(scores)))


def _series(axis: Axes, table: Array, parts: tuple[Array, Array]) -> tuple[Array, Array]:
    """For one axis' means and deviations `(2, folds, slots)`: the series, and the variances."""
    nodes, weighted = (jnp.asarray(x, table.dtype) for x in _rule())
    straight, scored = parts[0][..., None] + parts[1][..., None] * nodes[:, None]
    place = jnp.clip((scored / _FURTHEST_SCORE + 1) * (_TABLED // 2), 0, _TABLED - 1)
    cell = (place + 0.5).astype(jnp.int32)
    before, middle, after = (take(table, cell + k) for k in (-1, 0, 1))
    part = place - cell
    values = jnp.stack(
        [
            axis.held_offsets(Straight.of(axis.link).inverse(straight)),
            middle
            + ((0.5 - part) ** 2 * (before - middle) + (0.5 + part) ** 2 * (after - middle)) / 2,
        ]
    )
    means = inner(values, weighted[:, None, 0])
    offsets = values - means[..., None]
    series = einsum("cfsq,fnq->ncfs", offsets, weighted).at[0].set(means)
    return series, inner(offsets**2, weighted[:, None, 0])


def moments(axes: Axes, gaussians: Gaussians) -> tuple[Unit, Float[Array, "d d"]]:
    """As a `distribution.Model` gives them."""
    weights, means, roots = (
        x.reshape(*x.shape[:-1], -1, FOLDS).swapaxes(-1, -2)
        for x in (gaussians.weights, gaussians.means, gaussians.roots)
    )
    deviations = jnp.sqrt((roots**2).sum(axis=1))

    def of_axis(axis: Axes, *parts: Array) -> tuple[Array, Array]:
        return ONE_DEVICE.map(Partial(_series, axis, _table(axis)), parts, 8 * FOLDS * _NODES)

    series, variances = map_axes(of_axis, axes, means, deviations)
    directions = roots / deviations[:, None]
    correlations = einsum("ia...,ja...->ij...", directions, directions)

    def add_term(total: Array, term: Array) -> tuple[Array, None]:
        return (total + term * term[:, None]) * correlations, None

    within = loops.scan(add_term, 0 * correlations, series.swapaxes(0, 1)[:0:-1])[0]
    within = jnp.where(triangular.identity(within) > 0, variances, within)
    mean = (series[:, 0] * weights).sum(axis=(1, 2, 3))
    offsets = series[:, 0] - mean[:, None, None, None]
    covariance = ((within + offsets * offsets[:, None]) * weights).sum(axis=(2, 3, 4))
    return axes.link.centre.shift(mean).take((..., None)), covariance
