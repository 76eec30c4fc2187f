"""Probabilities and draws from a table of the log estimate."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.tree_util import Partial
from jaxtyping import Array, Float

from jaxkde._backend.accumulate import never_falling, running, search, take
from jaxkde._backend.blocks import ROW_COST
from jaxkde._backend.compiling import compiled
from jaxkde._backend.devices import RowMesh
from jaxkde._models.kernel_sum.binned.table import Table, grid_log_density
from jaxkde._numerics import interpolation
from jaxkde._numerics.interpolation import Stencil
from jaxkde._numerics.quadrature import cell_widths, trapezoid
from jaxkde._numerics.tensor import outer
from jaxkde._numerics.unit import Unit, difference, safe_divide, stack


def _refined(table: Table) -> tuple[list[Unit], Array]:
    """Return finer nodes, and the mass that each stands for."""
    parts = 4 if table.log_density.size <= 2**18 else 2

    def refine(x: Array) -> Array:
        between = x[:-1, None] + jnp.diff(x)[:, None] * jnp.arange(parts, dtype=x.dtype) / parts
        return jnp.append(between.ravel(), x[-1:])

    fine = [line.nodes.map(refine) for line in table.grid]
    return fine, jnp.exp(grid_log_density(table, fine)) * outer([trapezoid(t) for t in fine])


class Conditionals(NamedTuple):
    """The density that `cumulative` integrates, an axis at a time."""

    fine: list[Unit]
    cumulative: list[Float[Array, "lines size+1"]]
    """For each axis, and each node of the earlier ones, the mass before each of its own nodes."""

    @classmethod
    def of(cls, table: Table) -> "Conditionals":
        fine, masses = _refined(table)
        cumulative: list[Array] = []
        for nodes in fine:
            sums = jax.vmap(partial(running, jnp.add))(masses.reshape(-1, len(nodes.u)))
            cumulative.insert(0, jnp.pad(sums, [(0, 0), (1, 0)]))
            masses = sums[:, -1]
        return cls(fine, [sums / masses[0] for sums in cumulative])

    def draw(self, uniforms: Float[Array, "d m"]) -> Unit:
        """Return draws. On each axis a uniform picks a node, and its rest a place in its hat."""
        line, found = jnp.zeros(uniforms.shape[-1], jnp.int32), []
        for nodes, sums, uniform in zip(self.fine, self.cumulative, uniforms, strict=True):
            node, rest = _pick(sums, line, uniform)
            found.append(_in_hat(nodes, node, rest))
            line = line * len(nodes.u) + node
        return stack(found)

    def given(self, earlier: Sequence[Unit]) -> tuple[Callable[[Unit], Array], Array]:
        """Return the next axis' cdf times the density of the `earlier` points, and that density."""
        nodes, size = self.fine[len(earlier)], len(self.fine[0].u)
        sums = self.cumulative[len(earlier)].reshape(*[size] * len(earlier), size + 1)
        hats = [_hats(*axis) for axis in zip(self.fine, earlier, strict=False)]

        def read(table: Array, last: list[Stencil]) -> Array:
            return interpolation.weighted(table, [*hats, *last])

        return lambda t: read(sums, [_ramps(nodes, t)]), read(sums[..., -1], [])


@compiled
def draw(table: Table, uniforms: Float[Array, "d m"], row_mesh: RowMesh) -> Unit:
    """Return draws from the table's density, if the arguments are uniform."""
    return row_mesh.map(Partial(Conditionals.draw, Conditionals.of(table)), uniforms, ROW_COST)


def _cell(nodes: Unit, at: Unit) -> Array:
    def below(k: Array, nodes: Unit, at: Unit) -> Array:
        return difference(at, nodes.map(lambda x: take(x, k))) >= 0

    return search(below, nodes, at, len(nodes.u) - 1)


def _hats(nodes: Unit, at: Unit) -> Stencil:
    """Return the densities at each point of the hat functions, of unit mass, of its two nodes."""
    cell, areas = _cell(nodes, at), trapezoid(nodes)
    part = safe_divide(difference(at, nodes.take(cell)), cell_widths(nodes)[cell + 1])
    return Stencil(cell, [safe_divide(1 - part, areas[cell]), safe_divide(part, areas[cell + 1])])


def _ramps(nodes: Unit, at: Unit) -> Stencil:
    """Return the stencil from the mass before each node to the mass before the points."""
    cell, widths = _cell(nodes, at), cell_widths(nodes)
    before, width, after = widths[cell], widths[cell + 1], widths[cell + 2]
    run = difference(at, nodes.take(cell))
    ramp = safe_divide(run**2, width)
    own = safe_divide(before + 2 * run - ramp, before + width)
    following = safe_divide(ramp, width + after)
    return Stencil(cell, [1 - own, own - following, following])


def _pick(
    cumulative: Float[Array, "lines size+1"], line: Array, uniform: Array
) -> tuple[Array, Array]:
    """Return the node at each fraction of its line's mass, and the fraction of that node's own."""
    size, flat = cumulative.shape[-1] - 1, cumulative.ravel()
    start = line * (size + 1)

    def before(node: Array | int) -> Array:
        return take(flat, start + node)

    def below(node: Array, flat: Array, wanted: tuple[Array, Array]) -> Array:
        target, start = wanted
        return take(flat, start + node) <= target

    target = jnp.minimum(uniform, 1 - jnp.finfo(uniform.dtype).eps) * before(size)
    node = search(below, flat, (target, start), size)
    return node, safe_divide(target - before(node), before(node + 1) - before(node))


def _in_hat(nodes: Unit, node: Array, uniform: Array) -> Unit:
    """Return the point at which a node's hat function has this cdf."""
    widths = cell_widths(nodes)
    before, after = take(widths, node), take(widths, node + 1)
    # Short of its feet, which may lie on a bound.
    run = jnp.clip(uniform, 1e-4, 1 - 1e-4) * (before + after)
    on_the_left = run < before
    reach = jnp.sqrt(jnp.where(on_the_left, run * before, (before + after - run) * after))
    foot = nodes.map(lambda x: take(x, jnp.where(on_the_left, node - 1, node + 1)))
    return foot.shift(jnp.where(on_the_left, reach, -reach))


def cumulative(table: Table) -> Callable[[Unit], Float[Array, " m"]]:
    """Return the cdf of the density that is linear between the nodes of a finer grid."""
    fine, sums = _refined(table)
    for axis in range(sums.ndim):
        sums = jnp.cumsum(sums, axis=axis)
    sums = never_falling(sums, range(sums.ndim))
    sums = jnp.pad(sums / sums.ravel()[-1], [(1, 0)] * sums.ndim)

    return Partial(_read, fine, sums)


@compiled
def _read(fine: Sequence[Unit], sums: Array, points: Unit) -> Array:
    stencils = [_ramps(nodes, points.take(k)) for k, nodes in enumerate(fine)]
    return interpolation.at_points(sums, stencils)
