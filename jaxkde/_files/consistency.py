"""Checks that a saved header describes the arrays that were saved with it.

A header that does not would still give a fit, but with other values than the one that was saved.
"""

import jax
import numpy as np

from jaxkde._data.checks import column
from jaxkde._data.geometry import Kind
from jaxkde._data.layout import Layout
from jaxkde._data.supports import kinds_of
from jaxkde._models.interface.fitted import find
from jaxkde._models.maps.axes import Axes
from jaxkde._models.state import State
from jaxkde._models.transformed.joint import KeptRows

# An optimiser may have moved a fit's arrays a little. So a circle's ends may be off by this part of
# its period, and those of whole numbers by under half a cell.
_DRIFT = 0.01
# A warped fit cuts each circle at twice this part of its period or more, and other axes at 0.
_LEAST_TURN = 0.003


def _require(holds: object, what: str) -> None:
    if not holds:
        raise ValueError(f"its header and its arrays disagree on {what}")


def check_shapes(layout: Layout, dimension: int, length: int) -> None:
    """Check the header's sizes and names against the arrays' `dimension` and padded `length`."""
    rows, names = layout.rows, layout.names
    _require(type(layout.dimension) is int and layout.dimension == dimension, "the dimension")
    _require(dimension == 1 or not layout.flat, "the shape of a point")
    _require(type(rows) is int and 0 < rows <= length, "the number of rows")
    if names is not None:
        readable = all(isinstance(name, str | int) for name in names)
        _require(readable and len(set(names)) == len(names) == dimension, "the names")
    _require(len(layout.supports) == dimension, "the number of supports")


def _stored_kinds(state: State) -> np.ndarray:
    """Return the kind of each axis, as the arrays have it."""
    estimate, frame, axes = state.estimate, state.frame, find(Axes, state.model)
    if axes is None:
        return np.round(
            getattr(estimate and estimate.kernels.kernel.geometry, "kind", np.zeros(1))
        )[..., 0]
    circles = False if frame.turn is None else frame.turn[..., 0] > _LEAST_TURN
    if (cells := axes.cells) is None:
        return np.where(circles, Kind.CIRCLE, Kind.INTERVAL)
    whole = cells.width * np.diff(frame.precise_bounds(of_cells=True))[..., 0] > 0.5
    conditions = [circles, cells.categorical > 0.5, whole]
    return np.select(conditions, [Kind.CIRCLE, Kind.CATEGORICAL, Kind.INTEGER], Kind.INTERVAL)


def check_values(state: State) -> None:
    """Check the header against the values of the arrays, which are on the host.

    That is for files alone. A pickle may hold a fit's gradient, whose arrays have only its shapes.
    """
    layout = state.description.layout
    estimate, kept = state.estimate, find(KeptRows, state.model)
    every = estimate and estimate.kernels.weights, kept and kept.rows.sample.weights
    for weights in jax.tree.leaves(every):
        _require(not (weights[..., layout.rows :] > 0).any(), "the rows")
    if np.isnan(state.valid).any():
        return
    _require(np.all(_stored_kinds(state) == kinds_of(layout.supports)), "the kinds of the axes")
    bounds = state.frame.precise_bounds(of_cells=True)
    for axis, support in enumerate(layout.supports):
        if support is not None:
            name = column(layout.names, axis)
            ends = np.array(support.ends(name), float)
            slack = _DRIFT * np.ptp(ends) if support.kind == Kind.CIRCLE else 0.5
            same = np.abs(bounds[..., axis, :] - ends) < slack
            agree = np.where(state.open_sides[..., axis, :] > 0.5, np.isinf(ends), same)
            _require(agree.all(), f"the support of {name}")
