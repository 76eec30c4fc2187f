"""The unbiased cross-validation criterion, as an exact sum over pairs."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.tree_util import Partial
from jaxtyping import Array, ArrayLike, Float

from jaxkde._engine.mixture import Sample
from jaxkde._math import quadrature
from jaxkde._math.kernel import divergence, log_peak, unreachable
from jaxkde._math.overlap import Overlap, overlap
from jaxkde._math.tensor import inner
from jaxkde._math.unit import Unit, safe_divide, select


class Risk(NamedTuple):
    ucv: Float[Array, ""]
    """The unbiased cross-validation criterion, up to a constant."""
    variance: Float[Array, ""]
    """The part of it that estimates the integrated variance."""


RiskFunction = Callable[..., Risk]
"""A pytree that takes one scalar bandwidth per axis, so that a scan shares each axis' work."""


def left_out_weight(sample: Sample, keys: Array) -> Float[Array, " n"]:
    """For each row, the weight of the rows that share one of its keys `(k, n)`, itself too."""

    def add_up(weights: Array, keys: Array, own: Array) -> Array:
        return jnp.where(_shared(own, keys), weights, 0).sum(axis=-1)

    return sample.engine.map(Partial(add_up, sample.weights, keys), keys, keys.size)


def _shared(own: Array, keys: Array) -> Array:
    shared = own[0, :, None] == keys[0]
    for mine, theirs in zip(own[1:], keys[1:], strict=True):
        shared |= mine[:, None] == theirs
    return shared


def _product_sum(weights: Array, logs: list[Array]) -> Array:
    """`sum(weights * exp(sum(logs)))`, as an inner product.

    With two axes, a scan over both then exponentiates each axis once and multiplies matrices.
    """
    if len(logs) == 2:
        weights, logs = weights * jnp.exp(logs[0]), logs[1:]
    return inner(weights, jnp.exp(sum(logs[1:], start=logs[0]))).sum()


class _Rows(NamedTuple):
    at: Unit
    off_bounds: Unit
    """With a placeholder for each value on a bound."""
    keys: Array
    weights: Array
    smooth: Array
    """The weights, but 0 on a bound, where a kernel has no mass and overlaps with nothing."""
    held_out: Array
    """The weights over the weight of the rows that are not left out with them."""


def _groups(dimension: int) -> list[int | slice]:
    """Each axis alone, which runs fastest; or all as one, where compiling each would take long."""
    return list(range(dimension)) if dimension <= 5 else [slice(None)]


def _summed(group: int | slice, function: Callable[..., Array], *arguments: Any) -> Array:
    """A function of one axis, summed over the axes of a group."""
    if isinstance(group, int):
        return function(*arguments)
    return jax.vmap(function)(*arguments).sum(axis=0)


def _log_kernels(t: Unit, u: Unit, peaks: Array, bandwidth: Array) -> Array:
    return peaks - divergence(t, u) * (1 / bandwidth)


def _pair_sums(
    columns: _Rows, overlaps: list[Overlap], rows: tuple[_Rows, list[Array]], counted: Array
) -> Array:
    """A block's part of the integral of the squared estimate, and of the held-out mean."""
    own, peaks = jax.tree.map(lambda x: x[..., None], rows)
    left, shared, kernels = _shared(rows[0].keys, columns.keys), [], []
    for k, pairs, peak in zip(_groups(len(own.at.u)), overlaps, peaks, strict=True):
        t, u = own.at.take(k), columns.at.take(k)
        left |= _summed(k, unreachable, t, u) > 0
        kernels.append(_summed(k, _log_kernels, t, u, peak, pairs.bandwidth))
        t, u = own.off_bounds.take(k), columns.off_bounds.take(k)
        shared.append(_summed(k, Overlap.log_between, pairs, t, u))
    counted = counted[:, None]
    others = jnp.where(left, 0, counted * own.held_out * columns.weights)
    square = _product_sum(counted * own.smooth * columns.smooth, shared)
    return jnp.stack([square, _product_sum(others, kernels)])


def _evaluate(
    sample: Sample,
    keys: Array,
    left_out: Array,
    normalised: ArrayLike,
    *bandwidths: Array,
) -> Risk:
    at, weights, _ = sample
    rest = 1 - left_out
    rows = _Rows(
        at=at,
        off_bounds=select(at.on_bound, at.map(lambda x: jnp.full_like(x, 0.5)), at),
        keys=keys,
        weights=weights,
        smooth=jnp.where(at.on_bound.any(axis=0), 0, weights),
        held_out=safe_divide(weights, jnp.where(rest > 8 * jnp.finfo(rest.dtype).eps, rest, 0)),
    )
    overlaps, peaks, own, log_masses = [], [], [], []
    for k in _groups(len(bandwidths)):
        x, h = rows.off_bounds.take(k), jnp.asarray(bandwidths[k])
        overlaps.append(overlap(x, h) if isinstance(k, int) else jax.vmap(overlap)(x, h))
        peaks.append(log_peak(at.take(k), h[..., None]))
        own.append(_summed(k, Overlap.log_own, overlaps[-1], x))
        log_masses.append(_summed(k, lambda *axis: jnp.log(quadrature.mass(*axis)), x, h))
    add_up, ones = Partial(_pair_sums, rows, overlaps), jnp.ones_like(weights)
    square, cross = sample.engine.sum(add_up, (rows, peaks), ones, 16 * len(weights))
    variance = _product_sum(rows.smooth * left_out, own)
    total = jnp.where(normalised, _product_sum(rows.smooth, log_masses), 1)
    return Risk(square / total**2 - 2 * cross / total, variance / total**2)


def pair_risk(sample: Sample, keys: Array, left_out: Array, normalised: ArrayLike) -> RiskFunction:
    """The exact risk, leaving out together the rows that share a key."""
    return Partial(_evaluate, sample, keys, left_out, normalised)
