"""A normalised estimate, evaluated from its table if it has a good one and exactly otherwise."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.tree_util import Partial
from jaxtyping import Array, Float, PyTree

from jaxkde._engine.binned import centroids, grid, table, table_cdf
from jaxkde._engine.binned.centroids import Centroids
from jaxkde._engine.binned.table import Table
from jaxkde._engine.exact import sums
from jaxkde._engine.sample import Kernels, Rows
from jaxkde._jax.blocks import shortcut_if
from jaxkde._jax.devices import ONE_DEVICE, Engine
from jaxkde._jax.loops import WRITTEN_OUT, fold_axes
from jaxkde._jax.tracing import is_traced
from jaxkde._kernels import beta_integrals
from jaxkde._math.tensor import matmul
from jaxkde._math.unit import Unit, safe_sqrt

# Working memory for interpolating one point, generously, per axis.
_LOOKUP_COST = 16


class Estimate(NamedTuple):
    kernels: Kernels
    log_normalizer: Float[Array, ""]
    table: Table | None = None
    resolved: Float[Array, ""] | None = None
    """1 if the table is good and 0 if not, where a trace kept that from being settled at once."""

    def either(self, tabled: Callable[[Table], PyTree], summed: Callable[[], PyTree]) -> PyTree:
        if self.table is None:
            return summed()
        if self.resolved is None:
            return tabled(self.table)
        return shortcut_if(self.resolved > 0, partial(tabled, self.table), summed)


def summed(kernels: Kernels) -> Estimate:
    return Estimate(kernels, sums.log_normalizer(kernels))


class Adapted(NamedTuple):
    """The centroids of a grid's cells, and the rows in them, with their final bandwidths."""

    merged: Centroids
    bandwidth: Float[Array, "d n"]
    error: float
    """The L1 distance from the estimate with exact bandwidths, roughly; 0 under a trace."""


Adapt = Callable[[Centroids, Array], Adapted]
"""Of the centroids, and the cell of each row."""


def tabled(pilot: Kernels, adapt: Adapt | None = None) -> tuple[Estimate, float]:
    """An estimate with the coarsest table that resolves it, or with none if none does.

    The second result is the error that `adapt` is left with.
    """
    spread, (dimension, rows) = grid.histogram(pilot), pilot.at.u.shape
    sizes = table.sizes(rows, dimension)

    # A function, so that one attempt's arrays of the rows' length are freed before the next.
    def attempt(size: int, last: bool) -> tuple[Estimate, float] | None:
        cells, nodes = grid.lay_grids(spread, size - 1)
        homes = centroids.cells(pilot.sample, cells)
        merged = centroids.merge(pilot, homes, cells, spread.typical)
        kernels, error = pilot, 0.0
        if adapt is not None:
            merged, bandwidth, error = adapt(merged, homes)
            kernels = pilot._replace(bandwidth=bandwidth)
            if error > table.DISTANCE[dimension] and not last:
                return None
        values, log_normalizer, resolved = table.build(centroids.occupied(merged, rows), nodes)
        if is_traced(resolved):
            exactly = partial(sums.log_normalizer, kernels)
            log_normalizer = shortcut_if(resolved, Partial(jnp.asarray, log_normalizer), exactly)
            flag = resolved.astype(values.log_density.dtype)
            return Estimate(kernels, log_normalizer, values, flag), error
        if jax.device_get(resolved):
            return Estimate(kernels, log_normalizer, values), error
        return (summed(kernels), error) if last else None

    return next(filter(None, (attempt(size, size == sizes[-1]) for size in sizes)))


def log_pdf(estimate: Estimate, points: Unit) -> Float[Array, " m"]:
    cost = _LOOKUP_COST * len(points.u)
    log_density = estimate.either(
        lambda values: estimate.kernels.engine.map(
            Partial(table.interpolate, values), points, cost
        ),
        # Kernels that defeat a table mostly defeat the matrix product too.
        lambda: sums.log_density(points, estimate.kernels, expand=estimate.table is None),
    )
    return log_density - estimate.log_normalizer


def grid_pdf(estimate: Estimate, axes: Sequence[Unit]) -> Array:
    density = estimate.either(
        lambda values: jnp.exp(table.grid_log_density(values, axes)),
        lambda: sums.grid_density(axes, estimate.kernels),
    )
    return density * jnp.exp(-estimate.log_normalizer)


Boxes = tuple[Unit | None, Unit]
Probability = Callable[[Unit | None, Unit], Float[Array, " m"]]
"""The mass between lower and upper corners `(d, m)`; `None` is the corner of the support."""


def _mass_in_boxes(kernels: Kernels, boxes: Boxes) -> Float[Array, " m"]:
    """With each kernel scaled to unit mass."""

    def side(boxes: Boxes, at: Unit, bandwidth: Array) -> Array:
        low, high = jax.tree.map(lambda x: x[:, None], boxes)
        below = 0 if low is None else beta_integrals.share_below(low, at, bandwidth)
        return beta_integrals.share_below(high, at, bandwidth) - below

    # In a loop, each axis' series would be fitted anew for every block of boxes.
    at, weights, bandwidth, _ = kernels
    shares = fold_axes(jnp.multiply, side, boxes, at, bandwidth, unroll=WRITTEN_OUT)
    return (shares * weights).sum(axis=-1)


def _summed_probability(kernels: Kernels) -> Probability:
    masses = sums.row_masses(kernels)
    dimension = len(kernels.bandwidth)

    def probability(lower: Unit | None, upper: Unit) -> Array:
        def add_up(shared: Array | None, corners: Boxes, rows: Rows, weights: Array) -> Array:
            block = Kernels.of(shared, rows, weights)
            return ONE_DEVICE.map(Partial(_mass_in_boxes, block), corners, len(weights))

        cost = 4 * dimension * beta_integrals.node_count(masses.dtype)
        return kernels.engine.sum(
            Partial(add_up, kernels.shared, (lower, upper)),
            kernels.rows,
            masses / masses.sum(),
            cost,
        )

    return probability


def _tabled_probability(values: Table, engine: Engine) -> Probability:
    cdf, dimension = table_cdf.cumulative(values), len(values.grid)

    def over_boxes(cdf: Callable[[Unit], Array], boxes: Boxes) -> Array:
        lower, upper = boxes
        if lower is None:
            return cdf(upper)
        is_low = jnp.indices((2,) * dimension).reshape(dimension, -1, 1) == 1
        corners = jax.tree.map(lambda a, b: jnp.where(is_low, a[:, None], b[:, None]), lower, upper)
        return matmul(jnp.where(is_low, -1, 1).prod(axis=0)[:, 0], cdf(corners))

    return lambda *boxes: engine.map(Partial(over_boxes, cdf), boxes, _LOOKUP_COST * dimension)


def with_probability(estimate: Estimate, use: Callable[[Probability], Array]) -> Array:
    """Call `use` with the estimate's probabilities, prepared once however often it asks."""
    return estimate.either(
        lambda values: use(_tabled_probability(values, estimate.kernels.engine)),
        lambda: use(_summed_probability(estimate.kernels)),
    )


def over_rows(estimate: Estimate, use: Callable[[Kernels, Array], Array]) -> Array:
    """Call `use` with the rows, merged as for the table if there is one, and squared weights."""
    kernels = estimate.kernels

    def over_centroids(values: Table) -> Array:
        spread = grid.histogram(kernels)
        cells, _ = grid.lay_grids(spread, values.grid[0].size)
        homes = centroids.cells(kernels.sample, cells)
        merged = centroids.merge(kernels, homes, cells, spread.typical)
        merged = centroids.occupied(merged, len(kernels.weights))
        return use(merged.kernels, merged.squares)

    return estimate.either(over_centroids, lambda: use(kernels, kernels.weights**2))


def relative_error(estimate: Estimate, points: Unit) -> Float[Array, " m"]:
    """The standard error of the normalised estimate over the estimate itself.

    A row moves the estimate by its share of the sum at the point, less its share of the
    normaliser; the variance is the sum of the squares of these.
    """

    def over(kernels: Kernels, squares: Array) -> Array:
        unit_mass = kernels._replace(weights=jnp.ones_like(squares))
        masses = sums.row_masses(unit_mass) * jnp.exp(-estimate.log_normalizer)
        return safe_sqrt(sums.spread_of_shares(points, kernels, masses, squares))

    return over_rows(estimate, over)
