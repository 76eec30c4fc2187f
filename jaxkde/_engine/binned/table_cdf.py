"""Probabilities from a table of the log estimate."""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jax.tree_util import Partial
from jaxtyping import Array, Float

from jaxkde._engine.binned.grid import AxisGrid
from jaxkde._engine.binned.table import Table, grid_log_density
from jaxkde._math import interpolation
from jaxkde._math.interpolation import Stencil
from jaxkde._math.quadrature import cell_widths, trapezoid
from jaxkde._math.tensor import outer
from jaxkde._math.unit import Unit, difference, safe_divide


def cumulative(table: Table) -> Callable[[Unit], Float[Array, " m"]]:
    """The cdf of the density that is linear between the nodes of a finer grid."""
    parts = 4 if table.log_density.size <= 2**18 else 2

    def refine(x: Array) -> Array:
        between = x[:-1, None] + jnp.diff(x)[:, None] * jnp.arange(parts, dtype=x.dtype) / parts
        return jnp.append(between.ravel(), x[-1:])

    fine = [line.nodes.map(refine) for line in table.grid]
    sums = jnp.exp(grid_log_density(table, fine)) * outer([trapezoid(t) for t in fine])
    for axis in range(sums.ndim):
        sums = jnp.cumsum(sums, axis=axis)
    # A parallel sum can round an entry below the one before it; its gradient is not affected.
    rising = jax.lax.stop_gradient(sums)
    for axis in range(sums.ndim):
        rising = jax.lax.cummax(rising, axis=axis)
    sums = rising + (sums - jax.lax.stop_gradient(sums))
    sums = jnp.pad(sums / sums.ravel()[-1], [(1, 0)] * sums.ndim)

    def stencil(line: AxisGrid, nodes: Unit, at: Unit) -> Stencil:
        cell = line.cell(at) * parts
        # Rounding may put a point in the cell next to its own; the nodes themselves decide.
        cell = jnp.maximum(cell - 1, 0)
        for _ in range(parts + 1):
            cell += (cell < len(nodes.u) - 2) & (difference(at, nodes.take(cell + 1)) >= 0)
        widths = cell_widths(nodes)
        before, width, after = widths[cell], widths[cell + 1], widths[cell + 2]
        run = difference(at, nodes.take(cell))
        ramp = safe_divide(run**2, width)
        own, following = (
            safe_divide(before + 2 * run - ramp, before + width),
            safe_divide(ramp, width + after),
        )
        return Stencil(cell, [1 - own, own - following, following])

    def cdf(grid: Sequence[AxisGrid], fine: Sequence[Unit], sums: Array, points: Unit) -> Array:
        stencils = [stencil(r, fine[k], points.take(k)) for k, r in enumerate(grid)]
        return interpolation.at_points(sums, stencils)

    return Partial(cdf, table.grid, fine, sums)
