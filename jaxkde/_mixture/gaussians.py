"""The components of a mixture, and the closed forms of its marginals and conditionals."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxkde._jax.loops import WRITTEN_OUT, fold_axes
from jaxkde._math import normal, triangular
from jaxkde._math.tensor import einsum, log_weighted_sum, relative_to

FOLDS = 5
"""Component `k` of a chart was fitted without the rows of fold `k % FOLDS`."""


class Gaussians(NamedTuple):
    """So many on each of the two charts. Those that are unused come last."""

    weights: Float[Array, "2 k"]
    means: Float[Array, "d 2 k"]
    whiteners: Float[Array, "d d 2 k"]
    """The inverses of the covariances' Cholesky factors, which keep the digits of a thin ridge."""
    used: Float[Array, "2 k"]
    """1 or 0. Unlike a weight of 0, it is the same in every conditional."""

    @property
    def roots(self) -> Float[Array, "d d 2 k"]:
        return triangular.inverse(self.whiteners)

    def standardise(self, row: Float[Array, "d 2 k"], z: Float[Array, "d 2 m"]) -> Array:
        """`(m, 2, k)`: one axis' residual given the earlier ones, by that `row` of `whiteners`."""
        if len(z) <= WRITTEN_OUT:
            return sum(row[j] * (z[j].T[..., None] - self.means[j]) for j in range(len(z)))  # type: ignore[return-value]
        return einsum("jcm,jck->mck", z, row) - (row * self.means).sum(axis=0)

    def squared_distances(self, z: Float[Array, "d 2 m"]) -> Float[Array, "m 2 k"]:
        def square(row: Array) -> Array:
            # So far out that it would overflow, a component has no say.
            return jnp.minimum(jnp.abs(self.standardise(row, z)), 1e15) ** 2

        return fold_axes(jnp.add, square, self.whiteners, unroll=WRITTEN_OUT)

    def log_densities(self, z: Float[Array, "d 2 m"], log_slopes: Array) -> Float[Array, "m 2 k"]:
        """Of each component, at points with these values and slopes on the charts."""
        peaks = (jnp.log(triangular.diagonal(self.whiteners)) + normal.LOG_PEAK).sum(axis=0)
        return peaks + log_slopes.sum(axis=0).T[..., None] - self.squared_distances(z) / 2

    def log_total(self, logs: Float[Array, "m 2 k"]) -> Float[Array, " m"]:
        return log_weighted_sum(logs.reshape(len(logs), -1), self.weights.ravel())

    def posterior(self, logs: Float[Array, "m 2 k"]) -> Float[Array, "m 2 k"]:
        """Each component's share of the density at each point."""
        return self.weights * relative_to(logs, self.log_total(logs)[:, None])

    def marginal(self, axes: Int[Array, " j"]) -> "Gaussians":
        """Of these axes, in this order."""
        whiteners = triangular.whitener_of_rows(self.roots[axes])
        return self._replace(means=self.means[axes], whiteners=whiteners)

    def given_first(self, z: Float[Array, "j 2 1"], log_slopes: Array) -> "Gaussians":
        """The conditional of the later axes, where the first ones have these values."""
        count, whiteners = len(z), self.whiteners
        fixed = self._replace(means=self.means[:count], whiteners=whiteners[:count, :count])
        weights = self.posterior(fixed.log_densities(z, log_slopes))[0]
        free = self._replace(weights=weights / weights.sum(), whiteners=whiteners[count:, count:])
        pull = triangular.apply(whiteners[count:, :count], z - fixed.means)
        return free._replace(means=self.means[count:] - triangular.apply(free.roots, pull))
