"""Bayesian adaptive bandwidths: the posterior of each observation's own (Theorem 4.1)."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.special import gammaln
from jax.tree_util import Partial
from jaxtyping import Array, Float, Int

from jaxkde._backend.blocks import FEW_PAIRS, Scaled, shortcut_if, sum_scaled
from jaxkde._backend.compiling import compiled
from jaxkde._backend.devices import ONE_DEVICE
from jaxkde._backend.loops import fold_axes, map_axes
from jaxkde._data.picking import subsample
from jaxkde._data.sample import Sample, effective_size
from jaxkde._models.interface.settings import Prior
from jaxkde._models.kernel_sum.kernels.beta import unreachable
from jaxkde._models.kernel_sum.kernels.kernel import Kernel
from jaxkde._models.kernel_sum.kernels.mixed import kernel_for
from jaxkde._models.kernel_sum.kernels.point_masses import apart
from jaxkde._numerics.tensor import log_or_minus_inf, log_weighted_sum
from jaxkde._numerics.unit import Unit, flushed, is_positive, safe_divide

DEFAULT_BETA = 0.25
# The posterior mean needs more than 3/2.
LEAST_ALPHA = 2.5
# Above three axes, the fast engine sums against this many rows.
_SOURCES = 1024
# So few targets go whole into each block of many sources, whose logarithms are then taken only
# once. That is three times as quick on a CPU.
_FEW_TARGETS, _MANY_SOURCES = 128, 2**14


class Targets(NamedTuple):
    """The rows whose posterior is wanted.

    A source with a target's own label weighs `own_weight` for it: 0 for a single row, and
    what is left of a bin without one of its rows.
    """

    at: Unit
    labels: Int[Array, " m"]
    own_weight: Float[Array, " m"]


def default_alpha(size: Float[Array, ""]) -> Float[Array, ""]:
    """Return the paper's shape of the prior, `n**(2/5)`, but at least `LEAST_ALPHA`."""
    return jnp.maximum(size**0.4, LEAST_ALPHA)


def rows_as_targets(sample: Sample, index: Array) -> Targets:
    return Targets(sample.at.take((..., index)), index, jnp.zeros_like(sample.weights[index]))


class Shapes(NamedTuple):
    """Given a source, the posterior mixes two inverse gammas: of this shape, and of one more."""

    first: Array
    second: Array
    """The shape again, or 0 for a kernel whose posterior is the first alone."""

    @classmethod
    def at(cls, kernel: Kernel, t: Unit, prior: Prior) -> "Shapes":
        power, mixed = kernel.growth(t)
        return cls(prior.alpha + power, (prior.alpha + power) * mixed)


@compiled
def pair_weight(shapes: Shapes, scale: Array, beta: Array) -> tuple[Array, Array]:
    """Return one axis' factor of a source's weight, up to a constant: a log, and a rest near 1."""
    per_beta, per_sum = jax.lax.stop_gradient((1 / beta, 1 / (beta + shapes.second)))
    return -(shapes.first + 1) * jnp.log(scale * per_beta), (scale + shapes.second) * per_sum


@compiled
def pair_mean(shapes: Shapes, scale: Array) -> Array:
    """Return `shapes.first - 1` times the posterior mean of a bandwidth, given its source."""
    return scale - jnp.sign(shapes.second) * scale / (scale + shapes.second)


def pairs(
    kernel: Kernel, t: Unit, u: Unit, beta: Array, prior: Prior, rough: bool = False
) -> tuple[Shapes, Float[Array, "m n"]]:
    """Return the posterior's shapes on one axis, and its scale for each target and source."""
    t = t.take((..., None))
    divergences = (kernel.rough_divergence if rough else kernel.divergence)(t, u)
    return Shapes.at(kernel, t, prior), beta + divergences


def _mixing_weights(
    targets: Targets, sources: Sample, labels: Array, prior: Prior, rough: bool = False
) -> tuple[Float[Array, " m"], Float[Array, "m n"]]:
    """Return a log scale for each target, and the weights of the sources in its posterior."""

    def of_axis(kernel: Kernel, gaps: Any, t: Unit, u: Unit, beta: Array) -> tuple[Array, Array]:
        logs, factor = pair_weight(*pairs(kernel, t, u, beta, prior, rough), beta)
        t = t.take((..., None))
        never = False if rough else unreachable(t, u)
        return jnp.where(
            never if gaps is None else never | apart(gaps, t, u), -jnp.inf, logs
        ), factor

    own = targets.labels[:, None] == labels
    log_weights = log_or_minus_inf(sources.weights)
    exponent = jnp.where(own, log_or_minus_inf(targets.own_weight)[:, None], log_weights)
    by_axis = kernel_for(sources.geometry), sources.gaps, targets.at, sources.at, prior.beta
    logs, factor = fold_axes((jnp.add, jnp.multiply), of_axis, *by_axis, unroll=2)
    exponent += logs
    peak = jnp.maximum(jax.lax.stop_gradient(exponent).max(axis=-1), jnp.finfo(logs.dtype).min)
    return peak, jnp.exp(exponent - peak[:, None]) * factor


def means(
    targets: Targets, sources: Sample, labels: Int[Array, " n"], prior: Prior, rough: bool = False
) -> Float[Array, "d m"]:
    """Return the posterior mean bandwidths, or the prior mean for a row that no source explains."""

    def of_block(prior: Prior, block: Targets, rows: tuple[Any, ...], row_weights: Array) -> Scaled:
        sources, labels = Sample(rows[0], row_weights, ONE_DEVICE, *rows[2:]), rows[1]
        peak, weights = _mixing_weights(block, sources, labels, prior, rough)

        def add_up(kernel: Kernel, t: Unit, u: Unit, beta: Array) -> Array:
            given_source = pair_mean(*pairs(kernel, t, u, beta, prior, rough))
            # The mask keeps this one loop; a CPU would otherwise store each of its steps.
            return jnp.where(sources.weights > 0, weights * given_source, 0).sum(axis=-1)

        sums = map_axes(
            add_up, kernel_for(sources.geometry), block.at, sources.at, prior.beta, unroll=2
        )
        return peak, (sums, weights.sum(axis=-1))

    def against(prior: Prior, targets: Targets, rows: tuple[Any, ...], weights: Array) -> Scaled:
        count, cost = len(targets.labels), min(len(prior.beta), 4)
        if count <= _FEW_TARGETS and len(weights) > _MANY_SOURCES:
            each = Partial(of_block, prior, targets)
            return sum_scaled(each, rows, weights, count * cost, skip_absent=True)
        each = Partial(of_block, prior, rows=rows, row_weights=weights)
        return ONE_DEVICE.map(each, targets, len(weights) * cost, rows=len(weights))

    rows = (sources.at, labels, sources.geometry, sources.gaps), sources.weights
    _, (sums, total) = sources.row_mesh.pairs(Partial(against, prior), targets, *rows)
    total *= Shapes.at(kernel_for(sources.geometry), targets.at, prior).first - 1
    unexplained = flushed(total) == 0
    return jnp.where(unexplained, prior.mean, sums / jnp.where(unexplained, 1, total))


@partial(compiled, static=("subsampled", "tuned"), hot=True)
def bandwidths(
    sample: Sample, prior: Prior, subsampled: bool = False, tuned: bool = False
) -> Float[Array, "d n"]:
    """Return the posterior means of every row, given all the others or a subsample of them."""
    rows = jnp.arange(len(sample.weights))
    sources, labels = subsample(sample, _SOURCES) if subsampled else (sample, rows)
    sources = sources._replace(row_mesh=sample.row_mesh)
    targets = Targets(sample.at, rows, jnp.zeros_like(sample.weights))
    if tuned and subsampled:
        # Among fewer sources, every row would be lonely at the scale that was tuned for them all.
        fraction = jnp.minimum(_SOURCES / effective_size(sample.weights), 1)
        shrink = fraction ** (2 / (len(prior.beta) + 4))
        return means(targets, sources, labels, prior._replace(beta=prior.beta / shrink)) * shrink
    summed = partial(means, targets, sources, labels, prior)
    if tuned or len(labels) * sample.at.u.size <= FEW_PAIRS:
        return summed()
    # The divergence is added to beta, so a large beta hides its rounding. A tuned one may be tiny.
    hidden = prior.beta.min() > 1e5 * jnp.finfo(prior.beta.dtype).eps
    return shortcut_if(hidden & ~sample.at.on_bound.any(), partial(summed, rough=True), summed)


@compiled
def log_posterior(
    bandwidths: Float[Array, "d m"], index: Array, sources: Sample, prior: Prior
) -> Float[Array, " m"]:
    """Return the log posterior density of one row's bandwidths."""
    target, labels = rows_as_targets(sources, index[None]), jnp.arange(len(sources.weights))
    _, weights = _mixing_weights(target, sources, labels, prior)
    s, b = map_axes(
        partial(pairs, prior=prior), kernel_for(sources.geometry), target.at, sources.at, prior.beta
    )

    def block_density(
        weights: Array, shapes: Shapes, b: Array, prior: Prior, block: Array
    ) -> Array:
        h, total, (s, c) = block[..., None], weights.sum(), shapes
        # s IG(s + 1, B) + B IG(s, B), over B + s, shares all but one factor.
        shared = (s + 1) * jnp.log(b / h) - b / h - gammaln(s)
        logs = shared + jnp.log1p(c / s / h) - jnp.log(b + c)
        mixed = log_weighted_sum(logs.sum(axis=0), safe_divide(weights[0], total))
        ratio = prior.beta[:, None] / block
        alone = prior.alpha * jnp.log(ratio) - ratio - gammaln(prior.alpha) - jnp.log(block)
        return jnp.where(is_positive(total), mixed, alone.sum(axis=0))

    return ONE_DEVICE.map(Partial(block_density, weights, s, b, prior), bandwidths, b.size)
