"""The kind of each axis, as arrays, so that one loop over the axes serves any order of kinds."""

from collections.abc import Callable
from dataclasses import dataclass, field
from enum import IntEnum
from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from jaxkde._backend import loops
from jaxkde._numerics import cells
from jaxkde._numerics.unit import Unit, wrapped

# A value stays this part of its cell from the edges, so that rounding takes none into the next.
_CLEARANCE = 0.001


class Kind(IntEnum):
    """The kind of an axis. Saved fits hold these numbers."""

    INTERVAL = 0
    CIRCLE = 1
    INTEGER = 2
    CATEGORICAL = 3


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Geometry:
    """The kinds and cells of all axes, or of one. If all axes are intervals, it is None instead.

    Each array ends in an axis of length 1, so that it goes whole into each block of rows.
    """

    kind: Float[Array, "d 1"]
    cell: Float[Array, "d 1"]
    """The width of a whole number's cell."""
    edges: Float[Array, "d k+1 1"]
    """The edges of the labels' cells."""
    present: tuple[Kind, ...] = field(metadata={"static": True})
    """The kinds that occur. Nothing is compiled for the others."""
    even: bool = field(default=True, metadata={"static": True})
    """Whether all the labels of an axis have equally wide cells, as they do without a warp."""

    def by_kind(self, function: Callable[..., PyTree], *arguments: PyTree) -> PyTree:
        """Return `function(an axis' geometry, its kind, *its arguments)` for each axis."""
        if self.kind.ndim > 1:
            return loops.map_axes(lambda own, *x: own.by_kind(function, *x), self, *arguments)

        def among(first: Kind, *others: Kind) -> PyTree:
            answer = partial(function, self, first, *arguments)
            if not others:
                return answer()
            return loops.cond(self.kind[0] < first + 0.5, answer, partial(among, *others))

        return among(*self.present)


def of_kinds(
    kinds: tuple[Kind, ...], arrays: Callable[[], tuple], even: bool = True
) -> Geometry | None:
    """Return the geometry of axes of these kinds, asking for its `arrays` only if it needs any."""
    if not any(kinds):
        return None
    kind, cell, edges = arrays()
    return Geometry(kind, cell, edges, tuple(sorted(set(kinds))), even)


def is_continuous(geometry: Geometry | None) -> bool:
    """Return whether no axis has whole numbers or labels."""
    return geometry is None or max(geometry.present) <= Kind.CIRCLE


def for_kinds(geometry: Geometry | None, kinds: tuple[Kind, ...]) -> Geometry | None:
    """Return a geometry whose arrays have been cut to axes of these kinds, and knows no others."""
    if geometry is None:
        return None
    kinds = tuple(kind if kind in geometry.present else Kind.INTERVAL for kind in kinds)
    return of_kinds(kinds, lambda: (geometry.kind, geometry.cell, geometry.edges), geometry.even)


def on_cube(
    geometry: Geometry | None, probabilities: Float[Array, "d k"] | None
) -> Geometry | None:
    """Return the geometry of rows that have been through their margins.

    Whole numbers have been spread by then, and the labels' cells have the widths `probabilities`.
    """
    if geometry is None or probabilities is None:
        return geometry
    kinds = tuple(Kind.INTERVAL if kind == Kind.INTEGER else kind for kind in geometry.present)
    kind = jnp.where(geometry.kind == Kind.INTEGER, 0, geometry.kind)
    edges = cells.edges_of(probabilities.T).T
    return of_kinds(kinds, lambda: (kind, geometry.cell, edges[..., None]), even=False)


def wrap(geometry: Geometry | None, at: Unit) -> Unit:
    """Return the values, with any beyond an end of a circle wrapped round it."""
    if geometry is None:
        return at
    return geometry.by_kind(lambda _, kind, x: wrapped(x) if kind == Kind.CIRCLE else x, at)


def spread(geometry: Geometry, at: Unit, parts: Float[Array, "d n"]) -> Unit:
    """Return the values, with whole numbers and labels these `parts` of the way across cells."""

    def of_axis(own: Geometry, kind: Kind, at: Unit, parts: Array) -> Unit:
        parts = _CLEARANCE + (1 - 2 * _CLEARANCE) * parts
        if kind == Kind.INTEGER:
            return at.shift(own.cell[0] * (parts - 0.5))
        if kind == Kind.CATEGORICAL:
            edges = own.edges[:, 0]
            label = cells.index(edges, at.u)
            u = edges[label] + jnp.diff(edges)[label] * parts
            return Unit(u, 1 - u)
        return at

    return geometry.by_kind(of_axis, at, parts)
