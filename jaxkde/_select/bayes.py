"""Bayesian adaptive bandwidths: the posterior of each observation's own (Theorem 4.1)."""

import math
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.special import gammaln
from jax.tree_util import Partial
from jaxtyping import Array, Float, Int

from jaxkde._engine.blocks import FEW_PAIRS, ONE_DEVICE, shortcut_if
from jaxkde._engine.mixture import Sample, subsample
from jaxkde._math.kernel import divergence, rough_divergence, unreachable
from jaxkde._math.tensor import log_or_minus_inf, log_weighted_sum
from jaxkde._math.unit import Unit, safe_divide

DEFAULT_BETA = 0.25
# Above three axes, the fast engine sums against this many rows.
_SOURCES = 1024


class Prior(NamedTuple):
    """The inverse-gamma prior of each bandwidth: one shape, and a scale per axis."""

    alpha: Float[Array, ""]
    beta: Float[Array, " d"]

    @property
    def mean(self) -> Float[Array, "d 1"]:
        return (self.beta / (self.alpha - 1))[:, None]


class Targets(NamedTuple):
    """The rows whose posterior is wanted.

    A source with a target's own label weighs `own_weight` for it: 0 for a single row, and
    what is left of a bin without one of its rows.
    """

    at: Unit
    labels: Int[Array, " m"]
    own_weight: Float[Array, " m"]


def default_alpha(size: Float[Array, ""]) -> Float[Array, ""]:
    return jnp.maximum(size**0.4, 2.5)


def rows_as_targets(sample: Sample, index: Array) -> Targets:
    return Targets(sample.at.take((..., index)), index, jnp.zeros_like(sample.weights[index]))


class _Components(NamedTuple):
    """The posterior mixes over sources. Per axis: shapes `(m, 1)` and scales `(m, n)`."""

    shapes: list[Array]
    scales: list[Array]
    weights: Float[Array, "m n"]


def _components(
    targets: Targets, sources: Sample, labels: Array, prior: Prior, rough: bool = False
) -> _Components:
    own = targets.labels[:, None] == labels
    log_weights = log_or_minus_inf(sources.weights)
    exponent = jnp.where(own, log_or_minus_inf(targets.own_weight)[:, None], log_weights)
    shapes, scales, factors = [], [], []
    for axis, beta in enumerate(prior.beta):
        t, u = targets.at.take((axis, ..., None)), sources.at.take(axis)
        shape = jnp.where(t.on_bound, prior.alpha, prior.alpha - 0.5)
        scale = beta + (rough_divergence(t, u) if rough else divergence(t, u))
        exponent -= (shape + 1) * jnp.log(scale * (1 / beta))
        if not rough:
            exponent = jnp.where(unreachable(t, u), -jnp.inf, exponent)
        shapes.append(shape)
        scales.append(scale)
        # Close to 1, so that their product needs no logarithm.
        factors.append((scale + shape) * (1 / (beta + shape)))
    peak = jax.lax.stop_gradient(exponent).max(axis=-1, keepdims=True)
    weights = jnp.exp(exponent - jnp.maximum(peak, jnp.finfo(peak.dtype).min))
    return _Components(shapes, scales, math.prod(factors, start=weights))


def means(
    targets: Targets, sources: Sample, labels: Int[Array, " n"], prior: Prior
) -> Float[Array, "d m"]:
    """Posterior mean bandwidths; the prior mean for a row that no source can explain."""

    def block_means(
        sources: Sample, labels: Array, prior: Prior, block: Targets, rough: bool
    ) -> Array:
        shapes, scales, weights = _components(block, sources, labels, prior, rough)
        sums = [
            (weights * (b - b / (b + s))).sum(axis=-1) / (s[:, 0] - 1)
            for s, b in zip(shapes, scales, strict=True)
        ]
        total = weights.sum(axis=-1)
        return jnp.where(total == 0, prior.mean, jnp.stack(sums) / jnp.where(total == 0, 1, total))

    def run(rough: bool) -> Array:
        cost = len(labels) * len(prior.beta)
        return sources.engine.map(
            Partial(partial(block_means, rough=rough), sources, labels, prior), targets, cost
        )

    if len(labels) * targets.at.u.size <= FEW_PAIRS:
        return run(rough=False)
    # The divergence is added to beta, so a large beta hides its rounding.
    hidden = prior.beta.min() > 1e5 * jnp.finfo(prior.beta.dtype).eps
    inside = ~sources.at.on_bound.any() & ~targets.at.on_bound.any()
    return shortcut_if(hidden & inside, lambda: run(rough=True), lambda: run(rough=False))


@partial(jax.jit, static_argnames="subsampled")
def bandwidths(sample: Sample, prior: Prior, subsampled: bool = False) -> Float[Array, "d n"]:
    """The posterior means of every row, given all the others or a subsample of them."""
    rows = jnp.arange(len(sample.weights))
    sources, labels = subsample(sample, _SOURCES) if subsampled else (sample, rows)
    return means(Targets(sample.at, rows, jnp.zeros_like(sample.weights)), sources, labels, prior)


@jax.jit
def log_posterior(
    bandwidths: Float[Array, "d m"], index: Array, sources: Sample, prior: Prior
) -> Float[Array, " m"]:
    """The log posterior density of one row's bandwidths."""
    target, labels = rows_as_targets(sources, index[None]), jnp.arange(len(sources.weights))
    shapes, scales, weights = _components(target, sources, labels, prior)
    s, b, total = jnp.stack(shapes), jnp.stack(scales), weights.sum()

    def block_density(block: Array) -> Array:
        h = block[..., None]
        # s IG(s + 1, B) + B IG(s, B), over B + s, shares all but one factor.
        logs = (s + 1) * jnp.log(b / h) - b / h - gammaln(s) + jnp.log1p(1 / h) - jnp.log(b + s)
        mixed = log_weighted_sum(logs.sum(axis=0), safe_divide(weights[0], total))
        ratio = prior.beta[:, None] / block
        alone = prior.alpha * jnp.log(ratio) - ratio - gammaln(prior.alpha) - jnp.log(block)
        return jnp.where(total > 0, mixed, alone.sum(axis=0))

    return ONE_DEVICE.map(block_density, bandwidths, b.size)
