"""Equal values, spread over the cells that they stand for, so that they become uniform on the cube.

A cdf cannot part values that are equal. Left as they are, they would be stripes on the cube.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxkde._backend.compiling import compiled
from jaxkde._data.sample import Sample, significant
from jaxkde._data.ties import point_masses, untying
from jaxkde._data.ties.point_masses import PointMasses
from jaxkde._data.ties.ties import Ties
from jaxkde._models.maps.link import Link
from jaxkde._models.maps.margin import MassCells
from jaxkde._numerics.tensor import matmul, where
from jaxkde._numerics.unit import Unit, difference, select

# In the link's scales: about a thousandth of a standard deviation.
MASS_CELL_WIDTH = 2.0**-12


class InMasses(NamedTuple):
    """The values that lie in a point mass: of each axis, or without the first dimension of one."""

    which: Int[Array, "d n"]
    """The point mass of each value: 0 on the lower bound, 1 on the upper, 2 between; or -1."""
    parts: Float[Array, "d n"]
    """How far across its point mass' cell each value goes."""

    @property
    def anywhere(self) -> Array:
        return self.which >= 0


class Spread(NamedTuple):
    at: Unit
    """With rounded values spread about their place."""
    in_masses: InMasses | None


def _which_mass(sample: Sample, ties: Ties, masses: PointMasses) -> Int[Array, "d n"]:
    # Among rounded values, one that is merely frequent is a heap, and is spread like the others.
    chosen = (masses.fractions > 0)[..., None] & ((ties.cell == 0)[:, None] | masses.narrow)
    which = jnp.select(list(point_masses.places(sample.at, ties) & chosen), [0, 1, 2], -1)
    # The link and the margin need a spread of their own.
    others = ((which < 0) & significant(sample.weights)).sum(axis=-1)
    return jnp.where((others >= 2)[:, None], which, -1).astype(jnp.int8)


@compiled
def spread(sample: Sample, ties: Ties, masses: PointMasses | None, open_sides: Array) -> Spread:
    parts = untying.even_parts(sample, ties)
    moved = untying.spread(sample, ties, parts, (open_sides == 0).T[..., None])
    # An eager fit does not come here for such rows, and a traced one must treat them alike.
    moved = select(ties.usable_as_given, sample.at, moved)
    if masses is None:
        return Spread(moved, None)
    which = _which_mass(sample, ties, masses)
    return Spread(select(which < 0, moved, sample.at), InMasses(which, parts))


def no_mass_cells(like: Float[Array, " d"]) -> MassCells:
    zeros = jnp.zeros((len(like), 3), like.dtype)
    return MassCells(Unit(zeros, zeros + 1), zeros, zeros)


def mass_cells(link: Link, values: Unit, which: Int[Array, " n"], weights: Array) -> MassCells:
    """Return the cells of one axis' point masses, in the linked variable."""
    members = (which == np.arange(3, dtype=np.int8)[:, None]) & (weights > 0)
    at = values.take(jax.lax.argmax(members, 1, jnp.int32))
    inset = jnp.abs(jnp.minimum(*at))
    # Wide enough for the working type to resolve, and clear of the bounds.
    rounding = 64 * jnp.finfo(inset.dtype).eps * (inset + jnp.abs(difference(link.centre, at)))
    width = jnp.maximum(MASS_CELL_WIDTH * link.scale, jax.lax.stop_gradient(rounding))
    width = jnp.minimum(width, jnp.where(np.arange(3) == 2, inset, 0.5))
    before = np.array([0, 1, 0.5], inset.dtype)
    ends, _ = link.forward(at.shift(width * np.stack([-before, 1 - before])))
    probabilities = matmul(members, weights)
    cells = MassCells(ends.take(0), -difference(ends.take(0), ends.take(1)), probabilities)
    empty = jax.tree.map(lambda x: x[0], no_mass_cells(probabilities))
    return where(probabilities > 0, cells, empty)


def into_mass_cells(linked: Unit, in_masses: InMasses, cells: MassCells) -> Unit:
    """Return one axis' values, with those of each point mass spread over its cell."""
    for k, width in enumerate(cells.width):
        linked = select(
            in_masses.which == k, cells.start.take(k).shift(width * in_masses.parts), linked
        )
    return linked
