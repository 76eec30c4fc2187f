"""Probabilities and draws on the box, from a table of the log estimate."""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import starmap
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.tree_util import Partial
from jaxtyping import Array, Float

from jaxkde._backend.accumulate import never_falling, running, search, take
from jaxkde._backend.blocks import ROW_COST
from jaxkde._backend.compiling import compiled
from jaxkde._backend.devices import RowMesh
from jaxkde._models.kernel_sum.binned.grid import AxisGrid
from jaxkde._models.kernel_sum.binned.table import Table, grid_log_density
from jaxkde._models.kernel_sum.kernels.kernel import of_axis
from jaxkde._numerics import interpolation
from jaxkde._numerics.gaps import Gaps, beside, opened
from jaxkde._numerics.interpolation import Stencil
from jaxkde._numerics.quadrature import cell_widths, trapezoid
from jaxkde._numerics.tensor import outer
from jaxkde._numerics.unit import Unit, difference, safe_divide, select, stack


def _around_gaps(line: AxisGrid, gaps: Gaps, size: int) -> tuple[Unit, Unit, Array]:
    """Return so many nodes of an axis that has point masses, their places on the box, and lengths.

    Each point mass has four. Two stand at the ends of its gap, and the continuous part has one at
    the same place beside each. So the density is linear between any two neighbours.
    """
    index, last = jnp.arange(size, dtype=jnp.int32), line.last(gaps)
    count = size - 4 * gaps.number
    whole, rest = (f(index * last, count - 1) for f in (jax.lax.div, jax.lax.rem))
    part = rest.astype(gaps.width.dtype) / (count - 1).astype(gaps.width.dtype)
    low, high = (line.nodes.map(partial(take, index=(whole + k).clip(max=last))) for k in (0, 1))
    even = jax.tree.map(lambda a, b: a + (b - a) * part, low, high)
    below = ((difference(gaps.at, even) > 0) & (index < count)).sum(axis=-1, dtype=jnp.int32)
    earlier = (gaps.passed(gaps.places, 0) > 0) & gaps.used
    place = index - (below + 4 * earlier.sum(axis=0, dtype=jnp.int32))[:, None]
    members, passed = gaps.used & (place >= 0) & (place < 4), gaps.used & (place >= 4)
    even = beside(gaps, even.map(partial(take, index=index - 4 * passed.sum(0, dtype=jnp.int32))))
    at = gaps.pick(members, gaps.at, even)
    box = opened(gaps.slim, at, gaps.any(members & (place > 1)).astype(part.dtype))
    inside = gaps.any(members & ((place == 1) | (place == 2)))
    lengths = jnp.where(inside, 0.5, trapezoid(at))
    return select(inside, at, beside(gaps, at)), box, lengths


def _refined(table: Table) -> tuple[list[Unit], Array]:
    """Return finer nodes on the box, and the mass that each stands for."""
    parts = 4 if table.log_density.size <= 2**18 else 2

    def refine(x: Array) -> Array:
        between = x[:-1, None] + jnp.diff(x)[:, None] * jnp.arange(parts, dtype=x.dtype) / parts
        return jnp.append(between.ravel(), x[-1:])

    def of_line(axis: int, line: AxisGrid) -> tuple[Unit, Unit, Array]:
        if (gaps := of_axis(table.gaps, axis)) is not None:
            return _around_gaps(line, gaps, parts * (line.size - 1) + 1)
        nodes = line.nodes.map(refine)
        return nodes, nodes, trapezoid(nodes)

    at, box, lengths = zip(*starmap(of_line, enumerate(table.grid)), strict=True)
    return list(box), jnp.exp(grid_log_density(table, at)) * outer(lengths)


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
