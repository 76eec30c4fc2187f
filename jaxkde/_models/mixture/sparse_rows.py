"""A subsample that has the rows of sparse regions in plenty, with weights that make up for that.

All rows are ranked by their density under a rough mixture on the probit, which is the pilot.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.tree_util import Partial
from jaxtyping import Array, Float, Int

from jaxkde._backend import loops
from jaxkde._backend.accumulate import running, scatter
from jaxkde._backend.blocks import ROW_COST
from jaxkde._backend.compiling import compiled
from jaxkde._data.picking import pick_rows
from jaxkde._data.sample import effective_size
from jaxkde._data.ties.keys import key, row_key
from jaxkde._models.maps.axes import Axes
from jaxkde._models.maps.fitting import Rows
from jaxkde._models.maps.margin import NODES, interpolated
from jaxkde._models.mixture import folds, transforms
from jaxkde._models.mixture.gaussians import Gaussians
from jaxkde._models.mixture.transforms import PROBIT, GappedProbit, TransformedPoints
from jaxkde._numerics import triangular
from jaxkde._numerics.gaps import Place
from jaxkde._numerics.tensor import matmul
from jaxkde._numerics.unit import Unit

ROWS = 8192
"""The size of the subsample."""
# About so many are the sparsest of all. Each further doubling of the rank gets 0.7 times as many.
_SPARSEST = 1000
# A lighter component of the pilot may be a small cluster's own, whose rows would not seem sparse.
_LIGHTEST = 1 / 256
# Rows are ranked by their log density under the pilot, in bins of so many nats.
_BINS, _BIN_NATS = 512, 0.25


class Picked(NamedTuple):
    """The subsample."""

    places: Place
    points: TransformedPoints
    """On the probit alone."""
    weights: Float[Array, " n"]
    """The part of the whole weight that each stands for."""
    copies: Float[Array, " n"]
    """How many of them are equal to each, and so count as one."""
    trust: Float[Array, ""]
    """What a row is worth, if the rows depend on each other or the fit is to be smoother."""


def _probits(axis: Axes) -> Float[Array, " nodes"]:
    """Return an axis' probit at the margin's nodes, as points of the box."""
    nodes = Unit(*(jnp.asarray(x, axis.size.dtype) for x in NODES))
    return GappedProbit.of(axis).forward(axis.from_box(nodes))[0]


def _bins(probits: Float[Array, "d nodes"], pilot: Gaussians, on_box: Unit) -> Int[Array, " m"]:
    """Return each row's bin of density, whatever its labels. The sparsest is 0."""
    z = pilot.without_labels(
        loops.map_axes(interpolated, probits, on_box, unroll=loops.WRITTEN_OUT)[:, None]
    )[:, 0]
    peaks = jnp.log(triangular.diagonal(pilot.whiteners)).sum(axis=0) + jnp.log(pilot.weights)

    def of_component(mean: Array, whitener: Array, peak: Array) -> Array:
        squares = matmul(whitener, z - mean[:, None]) ** 2
        return peak - matmul(jnp.full_like(mean, 0.5), squares)

    each = (
        jnp.moveaxis(x[..., 0, :], -1, 0)
        for x in (pilot.means, pilot.whiteners, peaks - peaks.max())
    )
    logs = loops.map_axes(of_component, *each).max(axis=0)
    return jnp.clip(logs / _BIN_NATS + _BINS, 0, _BINS - 1).astype(jnp.int32)


@compiled
def _places(
    axes: Axes, pilot: Gaussians, rows: Rows
) -> tuple[Int[Array, " n"], Float[Array, " n"]]:
    """Return the places and weights of rows that are picked in inverse proportion to their rank."""
    axes, pilot, sample = jax.lax.stop_gradient((axes, pilot, rows.sample))
    is_heavy = pilot.weights > _LIGHTEST
    each = Partial(
        _bins,
        jax.vmap(_probits)(axes),
        pilot._replace(weights=jnp.where(is_heavy, pilot.weights, 0)),
    )
    bins = sample.row_mesh.map(each, sample.at, 2 * ROW_COST)
    masses = sample.sum(lambda own, weights: scatter(_BINS, own, [weights])[0], bins, ROW_COST)
    ranks = jnp.maximum(running(jnp.add, masses), _SPARSEST / effective_size(sample.weights))
    chances = sample.weights * (ROWS / (ranks * (masses / ranks).sum()))[bins]
    # At even steps, a row whose chance is 1 or more is sure to be picked. It counts only once.
    index = pick_rows(chances, (jnp.arange(ROWS, dtype=ranks.dtype) + 0.5) / ROWS, sample.row_mesh)
    weights, chances = sample.gathered((rows.sample.weights[index], chances[index]))
    weights = jnp.where(jnp.diff(index, prepend=-1) > 0, weights / jnp.minimum(chances, 1), 0)
    return index, weights / weights.sum()


@compiled
def _looked_at(axes: Axes, rows: Rows, picks: tuple[Array, Array], size: Array) -> Picked:
    (index, weights), sample = picks, rows.sample
    on_box, recorded = sample.gathered(
        [x.take((..., index)) for x in (sample.at, rows.recorded.at)]
    )
    places = jax.vmap(Axes.from_box)(axes, on_box)
    points = transforms.locate(axes, *places)
    keys = jnp.where(weights > 0, row_key(key(jax.lax.stop_gradient(recorded))), -1)
    copies, trust = folds.groups(keys)[1], jnp.minimum(size / effective_size(sample.weights), 1)
    on_probit = TransformedPoints(
        points.z[:, PROBIT, None], points.log_jacobians[:, PROBIT, None], points.labels
    )
    return Picked(places, on_probit, weights, copies.astype(weights.dtype), trust)


def pick(axes: Axes, pilot: Gaussians, rows: Rows, size: Array) -> Picked:
    """Return the subsample of linked `rows`, which have this effective sample `size`."""
    return _looked_at(axes, rows, _places(axes, pilot, rows), size)
