"""The log estimate on a grid that follows the data, to be interpolated at any point."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Bool, Float

from jaxkde._backend.blocks import shortcut_if
from jaxkde._backend.compiling import compiled, hot
from jaxkde._backend.devices import ONE_DEVICE
from jaxkde._backend.loops import fold_axes, map_axes
from jaxkde._data.geometry import is_continuous
from jaxkde._data.picking import spread_rows
from jaxkde._data.sample import Sample
from jaxkde._models.kernel_sum.binned import centroids, tiles
from jaxkde._models.kernel_sum.binned import grid as grids
from jaxkde._models.kernel_sum.binned.centroids import Centroids
from jaxkde._models.kernel_sum.binned.grid import AxisGrid, Grid
from jaxkde._models.kernel_sum.exact import sums
from jaxkde._models.kernel_sum.kernels.beta import unreachable
from jaxkde._models.kernel_sum.kernels.kernel import Kernel, of_axis
from jaxkde._models.kernel_sum.kernels.point_masses import with_indicators
from jaxkde._models.kernel_sum.kernels.rows import Kernels
from jaxkde._numerics import interpolation
from jaxkde._numerics.gaps import Gaps, kept_on_masses, on_point_mass
from jaxkde._numerics.interpolation import Stencil
from jaxkde._numerics.sequence import low_discrepancy
from jaxkde._numerics.tensor import inner, log_or_minus_inf, where
from jaxkde._numerics.unit import Unit, difference, stack

MAX_DIMENSION = 3
# Working memory for interpolating one point, generously, per axis.
LOOKUP_COST = 16
_PROBES = 32
# By dimension: the L1 distance from the exact estimate that the manual promises, ...
DISTANCE = {1: 1e-3, 2: 1e-3, 3: 1e-2}
# ... the mean error of the log density that the probes may find, ...
_TOLERANCE = {2: 7e-4, 3: 7e-3}
# ... and the widest that a typical cell may be, in kernel widths.
_WIDEST_CELL = {1: 0.3, 2: 1.2, 3: 2.0}


class Table(NamedTuple):
    grid: Grid
    log_density: Float[Array, "..."]
    gaps: Gaps | None = None
    """The kernels' point masses, whose nodes come last. They are set only while it is in use."""


def sizes(rows: int, dimension: int) -> tuple[int, ...]:
    """Return the numbers of cells per axis to try, in order."""
    if dimension == 3:
        return (64, 112) if rows <= 3 * 2**16 else (112,)
    return (1024, 8192) if dimension == 1 else (192, 448, 1024)


def holds(sample: Sample) -> bool:
    """Return whether a table can stand for these rows: they have few axes, and none is discrete."""
    return len(sample.at.u) <= MAX_DIMENSION and is_continuous(sample.geometry)


def blank(rows: int, dimension: int, dtype: Any) -> Table:
    """Return a placeholder that has the shapes of the first table to try, and is never read."""
    size = sizes(rows, dimension)[0] - 1
    return Table((grids.blank(size, dtype),) * dimension, np.zeros((size,) * dimension, dtype))  # type: ignore[arg-type]


def mirrored(table: Table) -> Table:
    """Return the table of one axis, with that axis reversed."""
    ((fine, marks, nodes),) = (line,) = table.grid
    index, last = jnp.arange(line.size), line.last(of_axis(table.gaps, 0))
    index = jnp.where(index <= last, last - index, index)
    marks, nodes = marks[-1] - marks[::-1], nodes.mirrored.take(index)
    return Table(
        (AxisGrid(fine._replace(centre=-fine.centre), marks, nodes),), table.log_density[index]
    )


def _rough_log_kernels(t: Unit, kernel: Kernel, at: Unit, bandwidth: Array) -> Float[Array, "m n"]:
    """Return the log kernels with a normal's peak, which will do where they are in the hundreds."""
    height = jnp.log(1 + 1 / (2 * jnp.pi * bandwidth * (kernel.variance(at) + bandwidth))) / 2
    t = t.take((..., None))
    logs = jax.lax.stop_gradient(height) - kernel.divergence(t, at) * (1 / bandwidth)
    return with_indicators(kernel, t, at, jnp.where(unreachable(t, at), -jnp.inf, logs))


@compiled
def _fill_far_tails(table: Table, lost: Array, merged: Kernels) -> Table:
    """Return the table with the sum's largest term wherever the sum itself underflowed."""
    nodes = stack([line.nodes for line in table.grid])
    dimension, size = nodes.u.shape

    def largest(reduce: Callable[..., Array], nodes: Unit, rows: Kernels) -> Array:
        first, *middle, last = map_axes(_rough_log_kernels, nodes, *rows.by_axis)
        first, shape = first + log_or_minus_inf(rows.weights), [len(last)] * dimension

        def lines(first: Array, middle: list[Array], last: Array, index: Array) -> Array:
            start = sum((k[i] for k, i in zip(middle, index[1:], strict=True)), first[index[0]])
            return reduce(start[:, None] + last, axis=-1).T

        index = np.indices(shape[:-1], np.int32).reshape(dimension - 1, -1)
        each = Partial(lines, first, middle, last)
        return merged.row_mesh.map(each, index, last.size).T.reshape(shape)

    # The same few centroids dominate whole regions, so a coarse grid finds them.
    coarse = np.linspace(0, size - 1, 16 if dimension == 2 else 8).astype(np.int32)
    dominant = largest(jnp.argmax, nodes.take((..., coarse)), jax.lax.stop_gradient(merged))
    tails = largest(jnp.max, nodes, merged.rows(dominant.ravel()))
    return table._replace(log_density=jnp.where(lost, tails, table.log_density))


@hot
def _tabulate(grid: Grid, merged: Kernels) -> tuple[Table, Array, Bool[Array, ""]]:
    """Return the table, where in it the sum underflowed, and whether it nowhere did."""
    nodes = [line.nodes for line in grid]
    if len(grid) == 1:
        logs = sums.log_density(nodes[0].take(None), merged)
        lost = jnp.zeros_like(logs, bool)
    else:
        is_large = len(grid) == 2 and grid[0].size > tiles.FEWEST_NODES
        density = (tiles.grid_density if is_large else sums.grid_density)(nodes, merged)
        lost = density < float(jnp.finfo(density.dtype).tiny) ** 0.8
        logs = jnp.log(jnp.where(lost, 1, density))
    return Table(grid, logs, merged.gaps), lost, ~lost.any()


def _probes(kernels: Kernels) -> Unit:
    """Return a few points that are drawn, roughly, from the estimate."""
    index = spread_rows(kernels.weights, _PROBES)
    kernel, at, bandwidth = kernels.rows(index).by_axis
    steps = 4 * low_discrepancy(jnp.arange(_PROBES), len(bandwidth), bandwidth.dtype) - 2
    steps *= jnp.sqrt(bandwidth * (kernel.variance(at) + bandwidth))
    return kept_on_masses(kernels.gaps, at, at.shift(jnp.clip(steps, -0.9 * at.u, 0.9 * at.v)))


@hot
def _agrees(merged: Centroids, probes: Unit, tabled: Array, fine: Array) -> Bool[Array, ""]:
    """Return whether the table is `fine` and close to the sum over the centroids at the probes.

    The mean error of its log density there is an estimate of its L1 error.
    """

    def add_up(probes: Unit, items: tuple[Kernels, Array], weights: Array) -> Array:
        block, bin_covariances = items
        # The sum over the centroids, with the first term of what their covariances would add.
        gradients = [
            of_axis(block.kernel, k).gap(probes.take((k, ..., None)), block.at.take(k)) * (1 / h)
            for k, h in enumerate(block.bandwidth)
        ]
        pairs = centroids.axis_pairs(len(gradients))
        factor = 1 + sum(
            t * gradients[j] * gradients[k]
            for t, (j, k) in zip(bin_covariances, pairs, strict=True)
        )
        logs = fold_axes(jnp.add, sums.axis_log_kernels, probes, *block.by_axis)
        return inner(jnp.exp(logs), factor * weights)

    items = merged.kernels, merged.bin_covariances
    truth = ONE_DEVICE.sum(Partial(add_up, probes), items, merged.kernels.weights, 8 * _PROBES)
    return fine & (jnp.abs(tabled - jnp.log(truth)).mean() < _TOLERANCE[len(probes.u)])


@compiled
def _look_up(table: Table, kernels: Kernels) -> tuple[Unit, Array]:
    """Return the probes and the table's values there. It is much code, and so a program apart."""
    probes = _probes(kernels)
    return probes, interpolate(table, probes)


@compiled
def _is_fine(table: Table, merged: Centroids) -> Bool[Array, ""]:
    """Return whether the table is finite, and its cells are narrow beside the kernels."""
    at, weights, bandwidth, _, kernel = merged.kernels
    dimension = len(bandwidth)
    # A row on a bound is a spike of no width, which no grid holds.
    smooth = jnp.broadcast_to(jnp.where(on_point_mass(table.gaps, at), 0, weights), at.u.shape)
    good = jnp.isfinite(table.log_density).all() & ((smooth * at.on_bound).sum() == 0)
    good &= (weights * merged.mixing).sum() < 2e-3
    for axis, line in enumerate(table.grid):
        widths = of_axis(kernel, axis).arc(
            line.nodes.take(slice(-1)), line.nodes.take(slice(1, None))
        )
        gaps = of_axis(table.gaps, axis)
        ratios = widths[line.cell(at.take(axis), gaps)] ** 2 / bandwidth[axis]
        # The error grows with the fourth power of a cell's width, until it is total.
        good &= (smooth[axis] * jnp.minimum(ratios**2, 1e3)).sum() < _WIDEST_CELL[dimension] ** 4
        good &= ((widths > 0) | (jnp.arange(len(widths)) >= line.last(gaps))).all()
    return good


def _resolves(table: Table, merged: Centroids) -> Bool[Array, ""]:
    table, merged = jax.lax.stop_gradient((table, merged))
    fine = _is_fine(table, merged)
    return fine if len(table.grid) == 1 else _agrees(merged, *_look_up(table, merged.kernels), fine)


def build(merged: Centroids, grid: Grid) -> tuple[Table, Bool[Array, ""]]:
    """Return the table, and whether it is fine enough to stand for the sum."""
    summed, lost, whole = _tabulate(grid, merged.kernels)
    table = summed
    if len(grid) > 1:
        table = shortcut_if(
            whole, lambda: summed, lambda: _fill_far_tails(summed, lost, merged.kernels)
        )
    return table._replace(gaps=None), _resolves(table, merged)


def _cubic(table: Table, axis: int, at: Unit) -> Stencil:
    """Return the stencil of cubic interpolation, or for a point mass that of its own node."""
    line, gaps = table.grid[axis], of_axis(table.gaps, axis)
    start = jnp.clip(line.cell(at, gaps) - 1, 0, line.last(gaps) - 3)
    offsets = [difference(at, line.nodes.take(start + k)) for k in range(4)]
    usual = Stencil(start, interpolation.lagrange_weights(offsets))
    if gaps is None:
        return usual
    node = line.on_point_masses(gaps, at, jnp.int32(-1))
    return where(node < 0, usual, Stencil(node - 3, [0, 0, 0, 1]))  # type: ignore[list-item]


@compiled
def interpolate(table: Table, points: Unit) -> Float[Array, " m"]:
    """Return the log estimate at points `(d, m)`, by cubic interpolation on each axis."""
    stencils = [_cubic(table, k, points.take(k)) for k in range(len(table.grid))]
    return interpolation.at_points(table.log_density, stencils)


def grid_log_density(table: Table, axes: Sequence[Unit]) -> Array:
    """Return the log estimate on a tensor grid, by cubic interpolation on each axis."""
    stencils = [_cubic(table, k, t) for k, t in enumerate(axes)]
    return interpolation.on_grid(table.log_density, stencils)
