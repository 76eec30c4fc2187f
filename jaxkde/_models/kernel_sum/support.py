"""The paper's estimate of a support that was not given (its Remark 4.3)."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int

from jaxkde._data.sample import Sample, effective_size
from jaxkde._models.interface.settings import Prior
from jaxkde._models.kernel_sum.selectors import bayes
from jaxkde._models.kernel_sum.selectors.bayes import DEFAULT_BETA, default_alpha, rows_as_targets


class BayesMargin(NamedTuple):
    """Each bound lies `factor` times the outermost row's Bayes bandwidth beyond the range."""

    factor: ArrayLike = 1.0

    def beyond(self, pilot: Sample, extremes: Int[Array, "2 d"]) -> Float[Array, "2 d"]:
        """Return the distances, in ranges, for rows on their own range and their `extremes`."""
        dimension, rows = pilot.at.u.shape
        alpha = default_alpha(effective_size(pilot.weights))
        prior = Prior(alpha, jnp.full(dimension, DEFAULT_BETA, alpha.dtype))
        targets = rows_as_targets(pilot, extremes.ravel())
        means = bayes.means(targets, pilot, jnp.arange(rows), prior)
        own = jnp.diagonal(means.reshape(dimension, 2, dimension), axis1=0, axis2=2)
        return jnp.asarray(self.factor, own.dtype) * own
