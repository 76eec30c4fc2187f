"""The continuous part on a tensor grid, which ends at the bounds or at quantiles of each axis."""

from collections.abc import Sequence
from itertools import zip_longest

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxkde._backend.compiling import compiled
from jaxkde._data import checks
from jaxkde._data.frame import TwoFloat
from jaxkde._data.geometry import Kind
from jaxkde._models.interface.density import Density
from jaxkde._numerics import quadrature
from jaxkde._numerics.tensor import along_axes
from jaxkde._numerics.unit import Unit, select
from jaxkde._queries.effort import query

# What a warped fit's grid leaves out on an open side.
_GRID_TAIL = 1e-4


@query
def grid_span(fitted: Density, mass: Array | None) -> Unit:
    """Return where each axis of a grid starts and ends, as `(d, 2)`."""
    dtype, open_sides = fitted.validity.dtype, fitted.open_sides
    is_open = jnp.zeros((), bool) if open_sides is None else open_sides > 0
    tail = jnp.zeros((), dtype) if mass is None else (1 - mass) / 2
    probability = jnp.where(tail > 0, tail, _GRID_TAIL)
    ends = jnp.tile(jnp.stack([probability, 1 - probability]), (fitted.model.dimension, 1))
    tails = fitted.model.quantiles(ends)
    trimmed = (is_open | (tail > 0)) & ~fitted.frame.kinds.among(Kind.CIRCLE, Kind.CATEGORICAL)
    return select(trimmed, tails, Unit(*jnp.array([[0, 1], [1, 0]], dtype)))


def _lengths(nodes: Unit, kind: Kind | None) -> Array:
    """Return roughly the length that each node stands for."""
    if kind in (Kind.CIRCLE, Kind.CATEGORICAL):
        return jnp.full_like(nodes.u, 1 / len(nodes.u))
    # The first and the last whole number each stand for a whole cell.
    return quadrature.trapezoid(nodes) * (2 if kind == Kind.INTEGER else 1)


@compiled
def count_values(fitted: Density, span: Unit) -> Float[Array, " d"]:
    """Return how many whole numbers each axis spans."""
    return jnp.diff(fitted.frame.to_data(span))[:, 0] + 1


@query
def grid(
    fitted: Density, steps: Sequence[Unit], span: Unit, mass: Array | None
) -> tuple[tuple[Array, ...], Array, Array]:
    """Return the coordinates, the density, and the mass that the trapezoid rule finds on them."""
    coordinates, axes = [], []
    validity = fitted.validity * (1 if mass is None else checks.nan_unless_mass(mass))
    for axis, at in enumerate(steps):
        frame, sides = fitted.frame.axis(axis).continuous(), fitted.open_sides
        at = Unit(
            *(at.v * x[:, :1] + at.u * x[:, 1:] for x in frame.snapped(span.take((axis, None))))
        )
        coordinates.append(frame._replace(turn=None, point_masses=None).to_data(at)[0] * validity)
        # From the rounded coordinates, so that the values are those of pdf there.
        x = TwoFloat(coordinates[-1][None], None)
        axes.append(frame.locate(x, None if sides is None else sides[axis, None]).at.take(0))
    values = fitted.model.grid_pdf(axes, fitted.frame)
    seen = along_axes(
        [_lengths(at, kind) for at, kind in zip_longest(axes, fitted.frame.kinds)], values
    )
    return tuple(coordinates), values * jnp.exp(-fitted.frame.log_volume) * validity, seen
