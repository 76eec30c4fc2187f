"""From a fit's points back to a table, with labels in place of their positions."""

from typing import Any

import jax
import numpy as np

from jaxkde._backend.tracing import is_traced
from jaxkde._data.checks import Name, column
from jaxkde._data.layout import Layout
from jaxkde._data.numbers import numeric
from jaxkde._data.supports import Categories, Integers, Support


def _column(values: np.ndarray, support: Support | None, what: str) -> np.ndarray:
    if not isinstance(support, Integers | Categories):
        return values.copy()
    count = len(support.labels) if isinstance(support, Categories) else None
    good = np.isfinite(values) & (values == np.round(values))
    if not (good if count is None else good & (values >= 0) & (values < count)).all():
        wanted = "whole numbers" if count is None else f"labels' positions, from 0 to {count - 1}"
        raise ValueError(f"points {what} must hold {wanted}, as draws and modes do.")
    if isinstance(support, Integers):
        return values.astype(np.int64)
    # NumPy would turn numbers that stand beside text into text.
    is_mixed = len(set(map(type, support.labels))) > 1
    return np.array(support.labels, object if is_mixed else None)[values.astype(np.int64)]


def to_table(layout: Layout, points: Any) -> dict[Name, np.ndarray]:
    """Return points `(..., d)` as one column for each axis. A single point gives one row."""
    layout.require_order("to_table")
    if is_traced(points):
        raise ValueError("to_table returns NumPy columns, so call it outside jit, vmap and grad.")
    values = np.asarray(jax.device_get(numeric(points, "points")))
    values = values[..., None] if layout.flat else values
    if values.shape[-1:] != (layout.dimension,):
        raise ValueError(
            f"points must have shape (..., {layout.dimension}), one column per axis of the data; "
            f"got {values.shape}."
        )
    values, names = np.atleast_2d(values), layout.names or range(layout.dimension)
    return {
        name: _column(values[..., axis], support, column(layout.names, axis))
        for axis, (name, support) in enumerate(zip(names, layout.supports, strict=True))
    }
