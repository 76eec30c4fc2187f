"""Strays: a few rows that lie so far from the others that the margins give them no chance.

Any Gaussian that reached such a row would reach it from everywhere, and so would widen every
conditional. Each gets a small component of its own instead, and the trees are grown without it.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxkde._backend.accumulate import largest
from jaxkde._data.picking import first_true
from jaxkde._data.sample import Sample, significant
from jaxkde._models.maps.axes import Axes
from jaxkde._models.maps.edges import MOST_STRAYS
from jaxkde._models.maps.margin import tail_logits
from jaxkde._models.mixture.gaussians import Gaussians
from jaxkde._models.mixture.transforms import PROBIT, TransformedPoints
from jaxkde._numerics import triangular
from jaxkde._numerics.tensor import matmul
from jaxkde._numerics.unit import from_logit, safe_divide

# A stray's margin expects under so many rows beyond it.
_EXPECTED = 0.01
# The furthest are sought among so many of those that are.
_CANDIDATES = 64
# Its component's deviations, over those of the other rows.
_WIDTH = 0.1


class Strays(NamedTuple):
    places: Int[Array, " k"]
    weights: Float[Array, " k"]
    """Their fractions of the whole weight, or 0 beyond their number."""


def find(axes: Axes, sample: Sample) -> Strays:
    """Return the strays among rows on the links' box."""
    axes, (at, weights) = jax.lax.stop_gradient((axes, sample[:2]))

    def limits(axis: Axes) -> Array:
        logits = tail_logits(axis.margin, jnp.full(2, _EXPECTED / axis.size.clip(min=1)))
        # Beside a bound there is no room to stray. Nor are labels any distance apart.
        return jnp.where(axis.link.open > 0, from_logit(logits).u, 0)

    lower, upper = jax.vmap(limits)(axes).T[..., None]
    beyond = (at.u < lower) | (at.v < upper)
    index, real = first_true(sample, beyond.any(axis=0) & significant(weights), _CANDIDATES)
    u, v = sample.gathered(at.take((..., index)))
    excess = jnp.maximum(safe_divide(lower, u + 1e-30), safe_divide(upper, v + 1e-30)).max(axis=0)
    _, furthest = largest(jnp.where(real, excess, 0), MOST_STRAYS)
    index, real = index[furthest], real[furthest]
    return Strays(index, jnp.where(real, sample.gathered(sample.weights[index]), 0))


def components(
    points: TransformedPoints, weights: Array, others: tuple[Array, Array], like: Gaussians
) -> Gaussians:
    """Return the strays' components on the probit, beside `others` that have values and weights."""
    z, own = others
    variances = matmul((z - matmul(z, own)[:, None]) ** 2, own) + 1e-20
    scales = jnp.broadcast_to(jax.lax.rsqrt(variances)[:, None] / _WIDTH, points.z[:, PROBIT].shape)
    means, frequencies = points.z[:, PROBIT], like.frequencies
    if frequencies is not None and points.labels is not None:
        categorical = frequencies.sum(axis=1) > 0
        means, scales = jnp.where(categorical, 0, means), jnp.where(categorical, 1, scales)
        is_own = points.labels[:, None] == np.arange(frequencies.shape[1])[:, None]
        frequencies = jnp.where(is_own, frequencies.sum(axis=1, keepdims=True), 1e-6 * frequencies)
    whiteners = triangular.identity(scales[:, None]) * scales
    return Gaussians(weights, means, whiteners, (weights > 0).astype(weights.dtype), frequencies)


def among(gaussians: Gaussians) -> Bool[Array, "2 k"]:
    """Return which components are a stray's. No other was fitted to exactly one row."""
    return gaussians.sizes == 1


def without(gaussians: Gaussians) -> Gaussians:
    weights = jnp.where(among(gaussians), 0, gaussians.weights)
    return gaussians._replace(weights=weights / weights.sum())
