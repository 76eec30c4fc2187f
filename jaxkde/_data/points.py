"""Points at which something is evaluated, from the caller's shape to `(m, d)` and back."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from jaxkde._backend.devices import ONE_DEVICE, RowMesh
from jaxkde._backend.tracing import is_traced
from jaxkde._data import padding
from jaxkde._data.frame import Frame, TwoFloat, split
from jaxkde._data.numbers import Numeric
from jaxkde._numerics.unit import Unit, select


class Batch(NamedTuple):
    points: TwoFloat
    shape: tuple[int, ...]
    from_host: bool
    gatherer: RowMesh
    """Gives every device all the results, unless the points came split."""

    def restore(self, values: Array, each: tuple[int, ...] = ()) -> Array:
        """Return the values of the padded points, `each` of some shape, in the caller's shape."""
        return self.gatherer.replicate(padding.trim(values, self.shape + each, self.from_host))


def batches(values: Sequence[Numeric], dtype: Any, row_mesh: RowMesh) -> list[Batch]:
    """Flatten points of one shape `(..., d)`, padded if that may spare a compilation."""
    *shape, dimension = values[0].shape
    count = math.prod(shape)
    apart = any(map(row_mesh.splits, values))
    length = max(count, 1) if is_traced(values) or apart else padding.bucket(count)
    flat = [x.reshape(count, dimension) for x in values]
    # Zeros could lie on a point mass, and send the real points a slower way.
    rows = [
        split(x, dtype, "the array of points", length, "edge" if count else "constant")
        for x in flat
    ]
    rows = row_mesh.split(rows, 0) if apart else row_mesh.replicate(rows)
    from_host = not any(isinstance(x, jax.Array) for x in values)
    return [
        Batch(points, tuple(shape), from_host, ONE_DEVICE if apart else row_mesh) for points in rows
    ]


class Queries(NamedTuple):
    at: Unit
    """`(d, m)`, with a harmless point in place of each that is not inside."""
    inside: Bool[Array, " m"]
    missing: Bool[Array, " m"]


def locate(frame: Frame, points: TwoFloat, open_sides: Array | None) -> Queries:
    located = frame.locate(jax.tree.map(jnp.transpose, points), open_sides)
    missing = located.missing.any(axis=0)
    inside = ~located.outside.any(axis=0) & ~missing
    middle = located.at.map(lambda x: jnp.full_like(x, 0.5))
    return Queries(select(inside, located.at, middle), inside, missing)
