"""How far beyond its range a sample's support is taken to reach (Remark 4.3 of the paper)."""

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxkde._engine.sample import Sample, effective_size
from jaxkde._select import bayes
from jaxkde._select.bayes import DEFAULT_BETA, Prior, default_alpha, rows_as_targets


def margins(pilot: Sample, extremes: Int[Array, "2 d"]) -> Float[Array, "2 d"]:
    """Return the Bayes bandwidths of each axis' lowest and highest row, in a fit on their range."""
    dimension, rows = pilot.at.u.shape
    alpha = default_alpha(effective_size(pilot.weights))
    prior = Prior(alpha, jnp.full(dimension, DEFAULT_BETA, alpha.dtype))
    targets = rows_as_targets(pilot, extremes.ravel())
    means = bayes.means(targets, pilot, jnp.arange(rows), prior)
    return jnp.diagonal(means.reshape(dimension, 2, dimension), axis1=0, axis2=2)
