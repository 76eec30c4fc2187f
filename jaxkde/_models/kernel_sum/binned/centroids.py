"""Binning: the rows of each grid cell become one, with their weight, mean and spread."""

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Float, Int

from jaxkde._backend.accumulate import scatter, take
from jaxkde._backend.blocks import ROW_COST
from jaxkde._backend.compiling import hot
from jaxkde._models.kernel_sum.binned.cells import Cells
from jaxkde._models.kernel_sum.binned.grid import AxisGrid
from jaxkde._models.kernel_sum.kernels.kernel import of_axis
from jaxkde._models.kernel_sum.kernels.rows import Kernels
from jaxkde._numerics.gaps import SLOTS, Gaps, beside
from jaxkde._numerics.unit import Unit, from_logit, safe_divide, select


class Centroids(NamedTuple):
    """One weighted row for each occupied cell, at the mean of its rows' `natural` coordinates."""

    kernels: Kernels
    """Each bandwidth is widened by the spread that merging took away."""
    widening: Float[Array, "d cells"]
    squares: Float[Array, " cells"]
    """The sum of the squared weights of each centroid's rows."""
    bin_covariances: Float[Array, "pairs cells"]
    """The covariance of those coordinates on each pair of axes, which no product kernel holds."""
    mixing: Float[Array, " cells"]
    """The variance of `log h`, which one bandwidth does not hold either."""


def axis_pairs(dimension: int) -> list[tuple[int, int]]:
    return list(itertools.combinations(range(dimension), 2))


def onto_point_masses(gaps: Gaps, index: Int[Array, "#d cells"], size: int, at: Unit) -> Unit:
    """Return the means `at` of these cells among `size`, with a point mass' made exactly that."""
    own = (size - 1 - gaps.number[:, None] + np.arange(SLOTS, dtype=np.int32))[..., None]
    return gaps.pick((index[:, None] == own) & gaps.used, gaps.at, beside(gaps, at))


@hot
def merge(
    kernels: Kernels,
    cells: Cells,
    grid: Sequence[AxisGrid],
    typical: Float[Array, " d"],
    effects: Float[Array, " n"] | None = None,
) -> Centroids:
    """Return the centroid of each of the `cells`. A spare one has no weight.

    Any `effects` multiply the rows' squared weights.
    """
    (dimension, count), size, index = cells.places.shape, cells.size, cells.places
    pairs = axis_pairs(dimension)
    # Sums are of offsets from the point of each cell that is nearest to the data's centre.

    def anchor(axis: int, line: AxisGrid) -> Array:
        natural = of_axis(kernels.kernel, axis).natural
        edges = jnp.pad(natural(line.nodes), 1, mode="edge")
        centre = natural(from_logit(line.fine.centre))
        return take(jnp.clip(centre, edges[:-1], edges[1:]), index[axis])

    anchors = list(itertools.starmap(anchor, enumerate(grid)))
    heaviest = jax.lax.stop_gradient(kernels.weights.max())

    def add_up(shared: tuple[Any, ...], rows: tuple[Any, ...], weights: Array) -> Array:
        (anchors, typical, heaviest), (block, bin_indices, effects) = shared, rows
        kernel, at, bandwidth = block.by_axis
        # Equal weights become ones, which add up without rounding.
        weights /= heaviest
        x = [
            of_axis(kernel, k).natural(at.take(k)) - take(z, bin_indices)
            for k, z in enumerate(anchors)
        ]
        values = [*x, *(each**2 for each in x), *(x[j] * x[k] for j, k in pairs)]
        if kernels.adaptive:
            logs = [jnp.log(h * (1 / usual)) for h, usual in zip(bandwidth, typical, strict=True)]
            values += [*logs, sum((each**2 for each in logs[1:]), start=logs[0] ** 2)]
        squares = weights**2 if effects is None else weights**2 * effects
        return scatter(count, bin_indices, [weights, squares, *(weights * v for v in values)])

    bound = Partial(add_up, (anchors, typical, heaviest))
    sums = kernels.sample.sum(bound, (kernels, cells.of_rows, effects), ROW_COST, 2 * count)
    # The gradient of a centroid divides by its weight squared, which must not underflow.
    weights = jnp.where(sums[0] > float(jnp.finfo(sums.dtype).tiny) ** 0.4, sums[0], 0)
    ends = [dimension, 2 * dimension, 2 * dimension + len(pairs)]
    offset, square, product, logs = jnp.split(safe_divide(sums[2:], weights), ends)
    at = kernels.kernel.from_natural(jnp.stack(anchors) + offset)
    at = select(index == 0, Unit(0 * at.u, 0 * at.v + 1), at)
    at = select(index == size - 1, Unit(0 * at.u + 1, 0 * at.v), at)
    if (gaps := kernels.gaps) is not None:
        at = onto_point_masses(gaps, index, size, at)
    bandwidth, mixing = kernels.bandwidth, jnp.zeros_like(weights)
    if kernels.adaptive:
        bandwidth = typical[:, None] * jnp.exp(logs[:-1])
        mixing = logs[-1] - (logs[:-1] ** 2).sum(axis=0)
    widening = kernels.kernel.variance(at) * jnp.maximum(square - offset**2, 0)
    first, second = jnp.array(pairs, jnp.int32).reshape(-1, 2).T
    bin_covariances = product - offset[first] * offset[second]
    merged = kernels._replace(at=at, weights=weights * heaviest, bandwidth=bandwidth + widening)
    return Centroids(merged, widening, sums[1] * heaviest**2, bin_covariances, mixing)
