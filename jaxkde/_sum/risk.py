"""What cross-validation needs of a sum, and the exact way to get it."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.sharding import Mesh
from jaxtyping import Array, Float

from jaxkde._math import interpolation, quadrature
from jaxkde._math.kernel import divergence, is_double, log_peak, unreachable
from jaxkde._math.tensor import matmul
from jaxkde._math.unit import Unit, from_logit, safe_divide, safe_log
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


def _warp(logit: Array) -> Array:
    x = jnp.abs(logit) / 2
    return jnp.log(x + jnp.sqrt(x * x + 1))


def _log_overlap(at: Unit, bandwidth: Array) -> Callable[[Unit, Unit], Array]:
    """`log ∫ K(t, a) K(t, b) dt` for pairs of the given points of one axis.

    It is `affinity**(2/h)` times `∫ K(t, c)**2 dt` at the point `c` halfway in the logit.
    That integral is smooth and even in `logit c`, so it is read from a table.
    """
    size = 1024 if is_double(bandwidth.dtype) else 192
    step = jax.lax.stop_gradient(jnp.maximum(_warp(at.logit).max(), 1)) / (size - 3)
    nodes = from_logit(2 * jnp.sinh(step * (jnp.arange(size, dtype=step.dtype) - 1)))
    values = safe_log(quadrature.square_mass(nodes, bandwidth))

    def log_overlap(a: Unit, b: Unit) -> Array:
        position = _warp((a.logit + b.logit) / 2) * (1 / step) + 1
        halfway = interpolation.at_points(values, [interpolation.even_cubic(position, size)])
        a, b = (x.map(lambda y: jnp.sqrt(jnp.where(y > 0, y, 1))) for x in (a, b))
        apart = ((a.u - b.u) ** 2 + (a.v - b.v) ** 2) / 2
        log_affinity = jnp.where(
            apart < 0.5, jnp.log1p(-jnp.minimum(apart, 0.5)), jnp.log(a.u * b.u + a.v * b.v)
        )
        return (2 / bandwidth) * log_affinity + halfway

    return log_overlap


def _product_sum(weights: Array, logs: list[Array]) -> Array:
    # With two axes the sum is an inner product, which a scan over both turns into a matmul.
    if len(logs) == 2:
        return matmul((weights * jnp.exp(logs[0])).ravel(), jnp.exp(logs[1]).ravel())
    return (weights * jnp.exp(sum(logs[1:], start=logs[0]))).sum()


def pair_risk(
    sample: Sample, keys: Array, left_out: Array, normalised: bool, mesh: Mesh | None
) -> RiskFunction:
    """The exact risk, leaving out together the rows that share a key."""
    at, weights = sample
    inside = ~at.on_bound.any(axis=0)
    # A row on a bound has no mass, so it overlaps with nothing.
    smooth = jnp.where(inside, weights, 0)
    rest = 1 - left_out
    held_out = safe_divide(weights, jnp.where(rest > 8 * jnp.finfo(rest.dtype).eps, rest, 0))

    def risk(*bandwidths: Array) -> Risk:
        axes = [at.take(k) for k in range(len(bandwidths))]
        overlaps = [_log_overlap(x, h) for x, h in zip(axes, bandwidths, strict=True)]

        def add_up(rows: tuple[Unit, Array, Array, Array], counted: Array) -> Array:
            own, own_keys, own_smooth, own_held_out = rows
            ours = [own.take((k, ..., None)) for k in range(len(axes))]
            square = _product_sum(
                (counted * own_smooth)[:, None] * smooth,
                [overlap(t, u) for overlap, t, u in zip(overlaps, ours, axes, strict=True)],
            )
            kernels = [
                jnp.where(unreachable(t, u), -jnp.inf, log_peak(t, h) - divergence(t, u) * (1 / h))
                for t, u, h in zip(ours, axes, bandwidths, strict=True)
            ]
            others = jnp.where(_shared(own_keys, keys), 0, weights)
            cross = _product_sum((counted * own_held_out)[:, None] * others, kernels)
            return jnp.stack([square, cross])

        rows = (at, keys, smooth, held_out)
        cost = 16 * len(weights)
        square, cross = sum_blocks(add_up, rows, jnp.ones_like(weights), cost, mesh)
        diagonal = [overlap(x, x) for overlap, x in zip(overlaps, axes, strict=True)]
        variance = _product_sum(smooth * left_out, diagonal)
        if not normalised:
            return Risk(square - 2 * cross, variance)
        masses = (quadrature.mass(x, h) for x, h in zip(axes, bandwidths, strict=True))
        total = (weights * math.prod(masses)).sum()
        return Risk(square / total**2 - 2 * cross / total, variance / total**2)

    return risk
