"""The density on a tensor grid."""

from collections.abc import Sequence
from functools import partial
from operator import itemgetter

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxkde._fitting.state import Density
from jaxkde._input import checks
from jaxkde._input.frame import TwoFloat
from jaxkde._jax.compiling import compiled
from jaxkde._math import quadrature
from jaxkde._math.tensor import along_axes
from jaxkde._math.unit import Unit, select

# What a warped fit's grid leaves out on an open side.
_GRID_TAIL = 1e-4


def _grid_span(fitted: Density, mass: Array | None) -> Unit:
    """Where each axis of a grid starts and ends, `(d, 2)`."""
    dtype, open_sides = fitted.validity.dtype, fitted.open_sides
    is_open = jnp.zeros((), bool) if open_sides is None else open_sides > 0
    tail = jnp.zeros((), dtype) if mass is None else (1 - mass) / 2
    share = jnp.where(tail > 0, tail, _GRID_TAIL)
    ends = jnp.tile(jnp.stack([share, 1 - share]), (fitted.model.dimension, 1))
    tails = fitted.model.quantiles(ends)
    return select(is_open | (tail > 0), tails, Unit(*jnp.array([[0, 1], [1, 0]], dtype)))


@partial(compiled, static="has_open_sides")
def grid(
    fitted: Density, steps: Sequence[Unit], mass: Array | None, has_open_sides: bool
) -> tuple[tuple[Array, ...], Array, Array]:
    """The coordinates, the density, and the mass that the trapezoid rule finds on them."""
    coordinates, axes = [], []
    span = _grid_span(fitted, mass) if has_open_sides or mass is not None else None
    if mass is not None:
        fitted = fitted._replace(valid=fitted.validity * checks.nan_unless_mass(mass))
    for axis, at in enumerate(steps):
        frame, open_sides = jax.tree.map(
            itemgetter(np.array([axis])), (fitted.frame, fitted.open_sides)
        )
        if span is not None:
            at = Unit(*(at.v * ends[0] + at.u * ends[1] for ends in span.take(axis)))
        coordinates.append(frame.to_data(at)[0] * fitted.validity)
        # From the rounded coordinates, so that the values are those of pdf there.
        axes.append(frame.locate(TwoFloat(coordinates[-1], None), open_sides).at.take(0))
    values = fitted.model.grid_pdf(axes)
    seen = along_axes([quadrature.trapezoid(at) for at in axes], values)
    return tuple(coordinates), values * jnp.exp(-fitted.frame.log_volume) * fitted.validity, seen
