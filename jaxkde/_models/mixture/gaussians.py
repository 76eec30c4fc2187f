"""The components of a mixture, and the closed forms of its marginals and conditionals."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxkde._backend.loops import WRITTEN_OUT, fold_axes, map_axes
from jaxkde._data.picking import pick_rows
from jaxkde._numerics import normal, triangular
from jaxkde._numerics.tensor import einsum, log_weighted_sum, relative_to
from jaxkde._numerics.unit import power_of_two, safe_log, safe_sqrt

FOLDS = 5
"""Component `k` of a transform was fitted without the rows of fold `k % FOLDS`."""
# The square of a lighter weight, which a gradient divides by, is no float32.
_NEGLIGIBLE = 1e-18


class Gaussians(NamedTuple):
    """The components, as many on each of the two transforms. Unused ones mostly come last."""

    weights: Float[Array, "2 k"]
    means: Float[Array, "d 2 k"]
    whiteners: Float[Array, "d d 2 k"]
    """The inverses of the covariances' Cholesky factors, which keep the digits of a thin ridge."""
    sizes: Float[Array, "2 k"]
    """The effective number of rows that each was fitted to, or 0 if it is unused.

    Unlike a weight of 0, that is the same in every conditional.
    """
    frequencies: Float[Array, "d labels 2 k"] | None = None
    """Each label's probability, or 0 on other axes. A categorical axis' normal is not used."""
    apart: Float[Array, "2 k"] | None = None
    """1 for a small cluster that has been taken out of the margins. None if none was looked for."""

    @property
    def roots(self) -> Float[Array, "d d 2 k"]:
        return triangular.inverse(self.whiteners)

    @property
    def deviations(self) -> Float[Array, "d 2 k"]:
        return jnp.sqrt((self.roots**2).sum(axis=1))

    def unused_last(self) -> "Gaussians":
        """Return the components with those slots last that no fold uses."""
        slots = jax.tree.map(lambda x: x.reshape(*x.shape[:-1], -1, FOLDS), self)
        order = jnp.argsort((slots.sizes == 0).all(axis=-1), axis=-1)
        return jax.tree.map(
            lambda x: jax.lax.collapse(x[..., np.arange(2)[:, None], order, :], -2), slots
        )

    def pooled(self, parts: Float[Array, " q"]) -> "Gaussians":
        """Return a mixture of these stacked ones, in which each component keeps its moments."""
        weights = parts[:, None, None] * self.weights
        total = weights.sum(axis=0)
        own = jnp.where(total > _NEGLIGIBLE, weights, parts[:, None, None])
        own = (own / own.sum(axis=0))[:, None]
        means, first = (own * self.means).sum(axis=0), jax.tree.map(lambda x: x[0], self)
        roots = jax.vmap(triangular.inverse)(self.whiteners)
        roots = jnp.concatenate([roots, (self.means - means)[:, :, None]], axis=2)
        whiteners = triangular.whitener_of_rows(jnp.concatenate(roots * safe_sqrt(own)[:, None], 1))
        return first._replace(weights=total, means=means, whiteners=whiteners)

    def evenly_picked(self, uniforms: Float[Array, " m"]) -> tuple[Int[Array, " m"], Array]:
        """Return components for stratified uniforms, and weights that add up to each one's own.

        Many are shared out evenly, so that a light component has some; and many go to the product
        of the margins, which comes first among the normal scores and has the far tails.
        """
        weights, used = self.weights.ravel(), (self.sizes > 0).ravel().astype(self.weights.dtype)
        widest = np.arange(len(used)) // FOLDS == len(used) // 2 // FOLDS
        chances = used * power_of_two(
            weights + 1 / used.sum() + widest.astype(used.dtype) / (2 * FOLDS)
        )
        index = pick_rows(chances, uniforms)
        return index, (weights / jnp.zeros_like(weights).at[index].add(1).clip(min=1))[index]

    def without_labels(self, z: Float[Array, "d 2 m"]) -> Float[Array, "d 2 m"]:
        if self.frequencies is None:
            return z
        return jnp.where(self.frequencies[:, :1, :1, 0] > 0, 0, z)

    def with_axes(self, index: Any, whiteners: Array) -> "Gaussians":
        """Return the components on the axes at this index, with new `whiteners`."""
        means, frequencies = jax.tree.map(lambda x: x[index], (self.means, self.frequencies))
        return self._replace(means=means, whiteners=whiteners, frequencies=frequencies)

    def standardise(self, row: Float[Array, "d 2 k"], z: Float[Array, "d 2 m"]) -> Array:
        """Return one axis' residual `(m, 2, k)` given the earlier ones, by its whitener's `row`."""
        # Under `vmap`, a product for single points has a layout that is five times as slow.
        if len(z) <= WRITTEN_OUT or z.shape[-1] == 1:
            return sum(row[j] * (z[j].T[..., None] - self.means[j]) for j in range(len(z)))  # type: ignore[return-value]
        return einsum("jcm,jck->mck", z, row) - (row * self.means).sum(axis=0)

    def squared_distances(self, z: Float[Array, "d 2 m"]) -> Float[Array, "m 2 k"]:
        def square(row: Array) -> Array:
            # So far out that it would overflow, a component has no say.
            return jnp.minimum(jnp.abs(self.standardise(row, z)), 1e15) ** 2

        return fold_axes(jnp.add, square, self.whiteners, unroll=WRITTEN_OUT)

    def log_densities(
        self, z: Array, log_jacobians: Array, labels: Any = None
    ) -> Float[Array, "m 2 k"]:
        """Return the log density of each component at `TransformedPoints` points."""
        peaks = (jnp.log(triangular.diagonal(self.whiteners)) + normal.LOG_PEAK).sum(axis=0)
        if self.frequencies is not None:
            z, peaks = self.without_labels(z), peaks + self.log_frequencies(labels)
        return peaks + log_jacobians.sum(axis=0).T[..., None] - self.squared_distances(z) / 2

    def log_frequencies(self, labels: Int[Array, "d m"] | None) -> Float[Array, "m 2 k"] | float:
        """Return the log probability of each point's labels, in each component."""

        def of_axis(own: Array, label: Array) -> Array:
            return safe_log(own)[label] if len(own) < len(label) else safe_log(own[label])

        return (
            0.0
            if self.frequencies is None
            else fold_axes(jnp.add, of_axis, self.frequencies, labels)
        )

    def log_total(self, logs: Float[Array, "m 2 k"]) -> Float[Array, " m"]:
        return log_weighted_sum(logs, self.weights)

    def posterior(self, logs: Float[Array, "m 2 k"]) -> Float[Array, "m 2 k"]:
        """Return each component's responsibility for each point."""
        return self.weights * relative_to(logs, self.log_total(logs)[:, None])

    def marginal(self, axes: Int[Array | np.ndarray, " j"]) -> "Gaussians":
        """Return the marginal of these axes, in this order."""
        return self.with_axes(axes, triangular.whitener_of_rows(self.roots[axes]))

    def first(self, count: int) -> "Gaussians":
        """Return the marginal of so many first axes."""
        return self.with_axes(slice(count), self.whiteners[:count, :count])

    def given_first(self, z: Array, log_jacobians: Array, labels: Any = None) -> "Gaussians":
        """Return the conditional of the later axes, given one `TransformedPoints` point."""
        count, whiteners = len(z), self.whiteners
        first = self.first(count)
        free = self.with_axes(slice(count, None), whiteners[count:, count:])
        weights = self.posterior(first.log_densities(z, log_jacobians, labels))[0]
        slopes = einsum("ij...,jk...->ik...", free.roots, whiteners[count:, :count])
        pulls = map_axes(partial(first.standardise, z=first.without_labels(z)), slopes)[:, 0]
        return free._replace(weights=weights / weights.sum(), means=free.means - pulls)
