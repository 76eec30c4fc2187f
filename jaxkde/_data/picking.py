"""Picking rows by their weight with no random key, by stratified sampling."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxkde._backend.accumulate import running
from jaxkde._backend.devices import ONE_DEVICE, RowMesh
from jaxkde._data.sample import Sample, significant
from jaxkde._numerics.sequence import low_discrepancy
from jaxkde._numerics.unit import power_of_two


def _cumulative(weights: Float[Array, " n"]) -> Float[Array, " n"]:
    # A parallel sum rounds each entry its own way; the running maximum over present rows
    # makes sure that an absent row owns no interval.
    return jax.lax.cummax(jnp.where(weights > 0, jnp.cumsum(weights), 0))


def pick_rows(
    weights: Float[Array, " n"], uniforms: Array, row_mesh: RowMesh = ONE_DEVICE
) -> Array:
    """Return the row at each of the `uniforms`, in [0, 1), of the cumulative weight."""
    cumulative = row_mesh.running_sum(_cumulative, jax.lax.stop_gradient(weights))
    return row_mesh.search(
        cumulative, jnp.minimum(uniforms, 1 - jnp.finfo(uniforms.dtype).eps) * cumulative[-1]
    )


def count_up(sample: Sample, chosen: Bool[Array, " n"]) -> Int[Array, " n"]:
    """Return how many rows are chosen, up to and with each row."""
    return sample.row_mesh.running_sum(partial(running, jnp.add), chosen.astype(jnp.int32))


def first_true(sample: Sample, chosen: Bool[Array, " n"], size: int) -> tuple[Array, Array]:
    """Return the first `size` chosen indices, padded with the first, and which of them are real."""
    ranks, places = count_up(sample, chosen), jnp.arange(size, dtype=jnp.int32)
    real = places < ranks[-1]
    return sample.row_mesh.search(ranks, jnp.where(real, places, 0)), real


def strata(size: int, dtype: Any) -> Float[Array, " size"]:
    """Return one number from each of `size` equal strata of [0, 1), at offsets with no period."""
    index = jnp.arange(size)
    return (index + low_discrepancy(index, 1, dtype)[0]) / size


def even_uniforms(count: int, dimension: int, dtype: Any) -> Float[Array, "dimension+1 count"]:
    """Return quasi-random numbers for draws. The first row picks a component by `strata`."""
    return jnp.vstack([strata(count, dtype), low_discrepancy(jnp.arange(count), dimension, dtype)])


def spread_rows(
    weights: Float[Array, " n"], size: int, row_mesh: RowMesh = ONE_DEVICE
) -> Int[Array, " size"]:
    """Return one row from each of `size` strata of equal weight."""
    return pick_rows(weights, strata(size, weights.dtype), row_mesh)


def stratified_rows(sample: Sample, size: int) -> Int[Array, " size"]:
    """Return `spread_rows` of a sample, by its own weights."""
    return spread_rows(sample.weights, size, sample.row_mesh)


def spread_among(sample: Sample, chosen: Bool[Array, " n"], size: int) -> Array:
    """Return `spread_rows` for equal weights. Counting them is exact, and far quicker.

    If no more rows are chosen than there are places, each gets one at least.
    """
    ranks = count_up(sample, chosen)
    dtype = sample.weights.dtype
    middles = (jnp.arange(size, dtype=dtype) + 0.5) / size
    fractions = jnp.where(ranks[-1] <= size, middles, strata(size, dtype))
    places = (fractions * ranks[-1]).astype(ranks.dtype)
    return sample.row_mesh.search(ranks, jnp.minimum(places, ranks[-1] - 1))


def steady_picks(
    weights: Float[Array, " n"], size: int, row_mesh: RowMesh = ONE_DEVICE
) -> tuple[Array, Array]:
    """Return rows that are picked by weight, and their importance weights.

    The picks stay the same when the weights move a little, so that the result has a gradient.
    """
    chances = jnp.where(significant(weights), power_of_two(weights / weights.max()), 0)
    index = spread_rows(chances, size, row_mesh)
    picked = weights[index] / chances[index]
    return index, picked / picked.sum()


def steady_rows(sample: Sample, size: int) -> tuple[Array, Array]:
    """Return `steady_picks`, or all the rows if they are no more than `size`."""
    if len(sample.weights) <= size:
        return jnp.arange(len(sample.weights)), sample.weights
    return steady_picks(sample.weights, size, sample.row_mesh)


def subsample(sample: Sample, size: int) -> tuple[Sample, Array]:
    """Return at most `size` rows that stand for the sample, and their indices."""
    if len(sample.weights) <= size:
        return sample, jnp.arange(len(sample.weights))
    index = stratified_rows(sample, size)
    # Equal in value, since rows were picked by weight, but with the weights' gradient.
    weights = sample.weights[index] / jax.lax.stop_gradient(sample.weights[index])
    return sample.rows(index, weights / weights.sum()), index


def representatives(sample: Sample, size: int) -> tuple[Sample, Array]:
    """Return a `subsample` that has no row twice, and every row that counts if they all fit."""
    weights = jnp.where(significant(sample.weights), sample.weights, 0)
    if len(weights) <= size:
        whole = sample._replace(weights=weights / weights.sum(), row_mesh=ONE_DEVICE)
        return whole, jnp.arange(len(weights))
    fixed, places = jax.lax.stop_gradient(weights), jnp.arange(size)
    fit = (fixed > 0).sum() <= size
    offsets = jnp.where(fit, 0.5, low_discrepancy(places, 1, weights.dtype)[0])
    index = pick_rows(jnp.where(fit, fixed > 0, fixed), (places + offsets) / size, sample.row_mesh)
    # A row counts by its weight over its chance of being picked.
    weights = sample.weights[index]
    weights /= jnp.where(fit, 1, jnp.minimum(jax.lax.stop_gradient(weights) * size, 1))
    weights = jnp.where((places == 0) | (index != jnp.roll(index, 1)), weights, 0)
    return sample.rows(index, weights / weights.sum()), index
