"""Rows merged by grid cell into atoms, which keep their weight, centroid and spread."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.sharding import Mesh
from jaxtyping import Array, Float, Int

from jaxkde._math.unit import Unit, from_logit, safe_divide, select
from jaxkde._sum.blocks import sum_blocks
from jaxkde._sum.mixture import Mixture
from jaxkde._sum.ruler import Ruler, Survey, rulers

# Cells per axis that rows exactly on the two bounds have to themselves.
_RESERVED = 2


class Atoms(NamedTuple):
    mixture: Mixture
    """Each bandwidth is widened by the spread that merging took away."""
    squares: Float[Array, " cells"]
    """The sum of the squared weights of each atom's rows."""
    mixing: Float[Array, ""]
    """The mean variance of `log h` within atoms, which merging cannot make up for."""


def typical_bandwidth(mixture: Mixture) -> Float[Array, " d"]:
    logs = jnp.log(mixture.bandwidth)
    mean = logs[:, 0] if logs.shape[-1] == 1 else (logs * mixture.weights).sum(axis=-1)
    return jax.lax.stop_gradient(jnp.exp(mean))


def scatter(
    cells: int, index: Int[Array, " n"], channels: Sequence[Float[Array, " n"]]
) -> Float[Array, "channels cells"]:
    """The sum of each channel over the rows of each cell."""
    values = jnp.stack(channels, axis=-1)
    totals = jnp.zeros((cells, len(channels)), values.dtype)
    return totals.at[index].add(values, mode="promise_in_bounds", wrap_negative_indices=False).T


def _cell(ruler: Ruler, at: Unit) -> Array:
    return jnp.where(at.u <= 0, 0, jnp.where(at.v <= 0, ruler.size, ruler.cell(at) + 1))


def merge(
    mixture: Mixture, found: Survey, size: int, mesh: Mesh | None
) -> tuple[Atoms, Int[Array, " n"]]:
    """The atoms of all `size**d` cells, empty ones too, and the cell of each row."""
    dimension, adaptive = len(mixture.bandwidth), mixture.bandwidth.shape[-1] > 1
    shape, typical = (size,) * dimension, typical_bandwidth(mixture)
    grid = rulers(found, typical, size + 1 - _RESERVED, logit_share=0.1)
    cells = jnp.stack([_cell(ruler, mixture.at.take(k)) for k, ruler in enumerate(grid)])
    # Sums are of offsets from the node of each cell that is nearer to the data's centre.
    anchors = []
    for ruler in grid:
        logit = jnp.pad(ruler.nodes.logit, 1, mode="edge")
        anchors.append(jnp.clip(ruler.warp.centre, logit[:-1], logit[1:]))

    def flat(index: Array) -> Array:
        return jnp.ravel_multi_index(tuple(index), shape, mode="clip")

    def add_up(rows: tuple[Unit, Array, Array], weights: Array) -> Array:
        at, bandwidth, index = rows
        offsets = [logit - anchors[k][index[k]] for k, logit in enumerate(at.logit)]
        channels = [weights, weights**2, *(weights * x for x in offsets)]
        channels += [weights * x**2 for x in offsets]
        if adaptive:
            logs = jnp.log(bandwidth * (1 / typical[:, None]))
            channels += [*(weights * x for x in logs), weights * (logs**2).sum(axis=0)]
        return scatter(math.prod(shape), flat(index), channels)

    # Equal weights become ones, which add up without rounding.
    heaviest = jax.lax.stop_gradient(mixture.weights.max())
    sums = sum_blocks(
        add_up, (*mixture.rows, cells), mixture.weights / heaviest, 32, mesh, math.prod(shape)
    )
    # The gradient of a centroid divides by its weight squared, which must not underflow.
    weights = jnp.where(sums[0] > float(jnp.finfo(sums.dtype).tiny) ** 0.4, sums[0], 0)
    means = safe_divide(sums[2:], weights)
    offset, square = means[:dimension], means[dimension : 2 * dimension]
    index = jnp.indices(shape).reshape(dimension, -1)
    at = from_logit(
        jnp.stack([anchor[i] for anchor, i in zip(anchors, index, strict=True)]) + offset
    )
    at = select(index == 0, Unit(0 * at.u, 0 * at.v + 1), at)
    at = select(index == size - 1, Unit(0 * at.u + 1, 0 * at.v), at)
    bandwidth, mixing = mixture.bandwidth, jnp.zeros((), weights.dtype)
    if adaptive:
        logs = means[2 * dimension : -1]
        bandwidth = typical[:, None] * jnp.exp(logs)
        mixing = (weights * (means[-1] - (logs**2).sum(axis=0))).sum() * heaviest
    bandwidth += at.u * at.v * jnp.maximum(square - offset**2, 0)
    merged = Mixture(at, weights * heaviest, bandwidth)
    return Atoms(merged, sums[1] * heaviest**2, mixing), flat(cells)


def occupied(atoms: Atoms, rows: int) -> Atoms:
    """The atoms that hold a row first, and no more atoms than there are rows."""
    at, weights, bandwidth = atoms.mixture
    size = min(rows, len(weights))
    filled = jax.lax.stop_gradient(weights) > 0
    (index,) = jnp.nonzero(filled, size=size, fill_value=jnp.argmax(filled))
    real = jnp.arange(size) < filled.sum()
    mixture = Mixture(
        at.take((..., index)), jnp.where(real, weights[index], 0), bandwidth[:, index]
    )
    return Atoms(mixture, jnp.where(real, atoms.squares[index], 0), atoms.mixing)
