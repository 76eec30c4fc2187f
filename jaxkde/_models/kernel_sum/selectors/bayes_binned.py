"""The Bayes bandwidths of many rows, from the sums over their centroids.

A source's weight is a product over the axes, so on a grid the sums are one matrix per axis.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxkde._backend.accumulate import scatter, take
from jaxkde._backend.blocks import shortcut_if
from jaxkde._backend.compiling import compiled, hot
from jaxkde._backend.loops import map_axes
from jaxkde._data.picking import stratified_rows
from jaxkde._data.sample import Sample
from jaxkde._models.interface.settings import Prior
from jaxkde._models.kernel_sum.binned import centroids, table
from jaxkde._models.kernel_sum.binned.cells import Cells
from jaxkde._models.kernel_sum.binned.centroids import Centroids
from jaxkde._models.kernel_sum.kernels.beta import unreachable
from jaxkde._models.kernel_sum.kernels.kernel import Kernel
from jaxkde._models.kernel_sum.kernels.point_masses import apart
from jaxkde._models.kernel_sum.selectors import bayes
from jaxkde._models.kernel_sum.selectors.bayes import Targets
from jaxkde._numerics.tensor import matmul
from jaxkde._numerics.unit import Unit, is_positive, safe_divide

# Up to these many rows, the exact sums take hardly longer than the binned ones.
_FEWEST_BINNED = {1: 4096, 2: 8192, 3: 20_480}
# So many centroids whose sums underflow are summed pair by pair.
_MOST_FAR_OUT = 128
# From this alpha on, a bandwidth hardly depends on where in their cells its neighbours lie.
STEADY_ALPHA = 20
_PROBES = 128
# Rounding leaves a centroid's bandwidth well within this of the one that all its rows have.
_NARROWED = 0.999
# The L1 distance over the mean relative error of the bandwidths: measured from 0.2 to 0.5.
_SENSITIVITY = 0.4


def suits(sample: Sample) -> bool:
    """Return whether there are enough rows, on few enough axes, for binning to pay."""
    dimension, rows = sample.at.u.shape
    return table.holds(sample) and rows > _FEWEST_BINNED[dimension]


def _rest(merged: Centroids) -> Float[Array, " cells"]:
    """Return the weight of each cell without one of its rows."""
    weights = merged.kernels.weights
    rest = weights - safe_divide(merged.squares, weights)
    # For a row alone in its cell that is zero, and must not be a rounding error instead.
    return jnp.where(rest > 16 * jnp.finfo(rest.dtype).eps * weights, rest, 0)


@hot
def _by_pairs(merged: Centroids, prior: Prior, chosen: Array | None) -> Float[Array, "d m"]:
    sample, labels = merged.kernels.sample, jnp.arange(len(merged.squares))
    index = slice(None) if chosen is None else chosen
    targets = Targets(sample.at.take((..., index)), labels[index], _rest(merged)[index])
    return bayes.means(targets, sample, labels, prior)


@partial(compiled, static="size")
def _by_axes(
    merged: Centroids, prior: Prior, index: Int[Array, "d cells"], size: int
) -> tuple[Array, Bool[Array, " cells"], Array]:
    """Return the posterior means, where they underflowed, and whether they nowhere did.

    The sum over the cells is one matrix product for each axis.
    """
    (at, weights, *_), dimension = merged.kernels, len(prior.beta)
    shape = (size,) * dimension
    flat = jnp.ravel_multi_index(tuple(index), shape, "clip")
    on_grid = jnp.zeros(size**dimension, weights.dtype).at[flat].add(weights).reshape(shape)
    # Each slice of the grid stands at the mean of its rows.
    moments = jnp.stack([*at, jnp.ones_like(at.u)], axis=1) * weights
    slices = [scatter(size, k, list(x)) for k, x in zip(index, moments, strict=True)]
    u, v, total = jnp.stack(slices, axis=1)
    places = Unit(u, v).map(lambda x: jnp.where(is_positive(total), safe_divide(x, total), 0.5))
    if (gaps := merged.kernels.gaps) is not None:
        places = centroids.onto_point_masses(gaps, jnp.arange(size)[None], size, places)

    def matrices(kernel: Kernel, t: Unit, beta: Array) -> tuple[Array, Array]:
        shapes, scales = bayes.pairs(kernel, t, t, beta, prior)
        logs, factors = bayes.pair_weight(shapes, scales, beta)
        never = unreachable(t.take((..., None)), t) | apart(kernel.gaps, t.take((..., None)), t)
        factors = jnp.where(never, 0, jnp.exp(logs) * factors)
        return factors, factors * bayes.pair_mean(shapes, scales) / (beta * (shapes.first - 1))

    plain, with_mean = map_axes(matrices, merged.kernels.kernel, places, prior.beta)

    def add_up(special: Array) -> Array:
        """Return the sum of the weights, times the mean on the `special` axis if there is one."""
        others, own = jnp.zeros(shape, weights.dtype), jnp.ones(shape, weights.dtype)
        for axis in range(dimension):
            matrix = jnp.where(special == axis, with_mean[axis], plain[axis])
            diagonal = jnp.diagonal(matrix).reshape(-1, *[1] * (dimension - 1 - axis))
            beside = jnp.where(jnp.eye(len(matrix), dtype=bool), 0, matrix)
            # The own cell's term is carried apart: taking it off afterwards would lose the others.
            sources = jnp.moveaxis(others + own * on_grid, axis, 0)
            others = diagonal * others + jnp.moveaxis(matmul(beside, sources), 0, axis)
            own *= diagonal
        return take(others.ravel(), flat) + take(own.ravel(), flat) * _rest(merged)

    sums = jax.lax.map(add_up, jnp.arange(dimension + 1))
    summed = sums[-1] > float(jnp.finfo(sums.dtype).tiny) ** 0.75
    # Scaled first, since the gradient of a quotient squares its denominator.
    sums *= jax.lax.stop_gradient(jnp.where(summed, 1 / sums[-1], 0))
    means = jnp.where(summed, prior.beta[:, None] * safe_divide(sums[:-1], sums[-1]), prior.mean)
    far_out = ~summed & (weights > 0)
    return means, far_out, ~far_out.any()


@hot
def _mend(means: Array, far_out: Array, merged: Centroids, prior: Prior) -> tuple[Array, Array]:
    """Return the means, mended for the heaviest that underflowed, and the others' weight."""
    weights = jax.lax.stop_gradient(jnp.where(far_out, merged.kernels.weights, 0))
    heaviest, index = jax.lax.top_k(weights, _MOST_FAR_OUT)
    # Like the grid, these few have no gradient, which would double the program.
    exact = _by_pairs(*jax.lax.stop_gradient((merged, prior)), index)
    mended = means.at[:, index].set(exact, unique_indices=True)
    return jnp.where(far_out, mended, means), weights.sum() - heaviest.sum()


@compiled
def _assign(
    merged: Centroids, means: Array, bin_indices: Array, limits: tuple[Array, Prior] | None
) -> tuple[Centroids, Array]:
    of_rows = jnp.stack([take(axis, bin_indices) for axis in means])
    if limits is not None:
        # The centroids were merged under the narrowed mean, and keep that where it was narrowed.
        widest, mean, pilot = limits[0], limits[1].mean, merged.kernels.bandwidth - merged.widening
        means = jnp.where(pilot < _NARROWED * mean, jnp.minimum(means, pilot), means)
        of_rows = jnp.minimum(of_rows, widest)
    kernels = merged.kernels._replace(bandwidth=means + merged.widening)
    return merged._replace(kernels=kernels), of_rows


class Probes(NamedTuple):
    """A few rows, and their exact bandwidths."""

    rows: Int[Array, " m"]
    bandwidths: Float[Array, "d m"]


@hot
def probe(sample: Sample, prior: Prior, widest: Array | None) -> Probes:
    """Return the exact sums by which a grid of any size is judged."""
    sample, prior = jax.lax.stop_gradient((sample, prior))
    index = stratified_rows(sample, _PROBES)
    labels = jnp.arange(len(sample.weights))
    means = bayes.means(bayes.rows_as_targets(sample, index), sample, labels, prior)
    return Probes(
        index,
        means if widest is None else jnp.minimum(means, jax.lax.stop_gradient(widest)[:, index]),
    )


@compiled
def distance(probes: Probes, bandwidths: Float[Array, "d n"], missed: Array) -> Float[Array, ""]:
    """Return roughly the L1 distance that the bandwidths' error causes, or the weight `missed`."""
    errors = jnp.abs(jnp.log(jax.lax.stop_gradient(bandwidths)[:, probes.rows] / probes.bandwidths))
    return jnp.maximum(_SENSITIVITY * errors.mean(), missed)


def adapt(
    merged: Centroids, prior: Prior, cells: Cells, widest: Array | None
) -> tuple[Centroids, Array, Any]:
    """Return the centroids with their bandwidths, those of the rows, and the weight with none."""
    nothing = np.zeros((), prior.beta.dtype)
    limits = None if widest is None else (widest, prior)
    if len(prior.beta) == 1:
        return *_assign(merged, _by_pairs(merged, prior, None), cells.of_rows, limits), nothing
    found, far_out, whole = _by_axes(merged, prior, cells.places, cells.size)
    means, missed = shortcut_if(
        whole, lambda: (found, nothing), lambda: _mend(found, far_out, merged, prior)
    )
    return *_assign(merged, means, cells.of_rows, limits), missed
