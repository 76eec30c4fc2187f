"""What cross-validation needs of a sum, and the exact way to get it."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.sharding import Mesh
from jaxtyping import Array, Float

from jaxkde._math import quadrature
from jaxkde._math.kernel import divergence, log_peak, unreachable
from jaxkde._math.overlap import overlap
from jaxkde._math.tensor import inner
from jaxkde._math.unit import safe_divide, select
from jaxkde._sum.blocks import map_blocks, sum_blocks
from jaxkde._sum.mixture import Sample


class Risk(NamedTuple):
    ucv: Float[Array, ""]
    """The unbiased cross-validation criterion, up to a constant."""
    variance: Float[Array, ""]
    """The part of it that estimates the integrated variance."""


RiskFunction = Callable[..., Risk]
"""Takes one scalar bandwidth per axis, so that a scan of one axis reuses the others' work."""


def left_out_weight(sample: Sample, keys: Array, mesh: Mesh | None) -> Float[Array, " n"]:
    """For each row, the weight of the rows that share one of its keys `(k, n)`, itself too."""
    return map_blocks(
        lambda own: jnp.where(_shared(own, keys), sample.weights, 0).sum(axis=-1),
        keys,
        keys.size,
        mesh,
    )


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


def pair_risk(
    sample: Sample, keys: Array, left_out: Array, normalised: Array | None, mesh: Mesh | None
) -> RiskFunction:
    """The exact risk, leaving out together the rows that share a key."""
    at, weights = sample
    # A row on a bound has no mass, so it overlaps with nothing.
    smooth = jnp.where(at.on_bound.any(axis=0), 0, weights)
    off_bounds = select(at.on_bound, at.map(lambda x: jnp.full_like(x, 0.5)), at)
    rest = 1 - left_out
    held_out = safe_divide(weights, jnp.where(rest > 8 * jnp.finfo(rest.dtype).eps, rest, 0))

    def risk(*bandwidths: Array) -> Risk:
        axes = range(len(bandwidths))
        overlaps = [overlap(off_bounds.take(k), bandwidths[k]) for k in axes]
        peaks = [log_peak(at.take(k), bandwidths[k]) for k in axes]

        def add_up(rows: tuple[Any, ...], counted: Array) -> Array:
            own, own_off_bounds, own_peaks, own_smooth, own_held_out = jax.tree.map(
                lambda x: x[..., None], rows[1:]
            )
            square = _product_sum(
                counted[:, None] * own_smooth * smooth,
                [overlaps[k].log_between(own_off_bounds.take(k), off_bounds.take(k)) for k in axes],
            )
            left = _shared(rows[0], keys)
            kernels = []
            for k in axes:
                t, u = own.take(k), at.take(k)
                left |= unreachable(t, u)
                kernels.append(
                    own_peaks[k] - jnp.where(left, 0, divergence(t, u)) * (1 / bandwidths[k])
                )
            others = jnp.where(left, 0, counted[:, None] * own_held_out * weights)
            return jnp.stack([square, _product_sum(others, kernels)])

        rows = (keys, at, off_bounds, peaks, smooth, held_out)
        cost = 16 * len(weights)
        square, cross = sum_blocks(add_up, rows, jnp.ones_like(weights), cost, mesh)
        variance = _product_sum(
            smooth * left_out, [overlaps[k].log_own(off_bounds.take(k)) for k in axes]
        )
        total: Array | float = 1.0
        if normalised is not None:
            masses = (quadrature.mass(at.take(k), bandwidths[k]) for k in axes)
            total = jnp.where(normalised, (weights * math.prod(masses)).sum(), 1)
        return Risk(square / total**2 - 2 * cross / total, variance / total**2)

    return risk
