"""Reading the bounds, in each of the forms that they may be given in."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxkde._backend.tracing import is_traced
from jaxkde._data import tables
from jaxkde._data.checks import Names, column
from jaxkde._data.numbers import Numeric, numeric
from jaxkde._data.reading import by_position, each_axis, for_axes
from jaxkde._data.supports import Integers, Support, Supports, declared

_UPPER = {"upper", "high", "hi", "max", "maximum"}


class Unstated(NamedTuple):
    """What a call shows of the sides that have no bound, whether it is traced or not."""

    left_out: np.ndarray
    """`(d, 2)`: those that are None or missing, and not infinite."""
    any_open: bool


def _is_pair(value: Any) -> bool:
    if _is_scalar(value) or len(value) != 2:
        return False
    return all(_is_scalar(side) and not isinstance(side, Support) for side in value)


def _is_scalar(value: Any) -> bool:
    return value is None or (not isinstance(value, list | tuple) and np.ndim(value) == 0)


def _in_order(labels: Any, ends: Any) -> list[Any]:
    """Return a lower and an upper end, whose labels may say that they came the other way round."""
    ends, first = list(ends), str(next(iter(labels or [""]))).lower()
    return ends[::-1] if len(ends) == 2 and first in _UPPER else ends


def without_labels(bounds: Any, names: Names) -> Any:
    """Return a table or a series of bounds as a dict by axis, or as pairs in order."""
    if isinstance(bounds, dict):
        return {key: without_labels(pair, None) for key, pair in bounds.items()}
    if isinstance(bounds, Mapping | Support | list | tuple | str | jax.Array | None):
        return bounds
    source = tables.read(bounds, "bounds")
    values, labels = source.values, source.row_names
    if not source.is_table:
        if _is_pair(values) and not set(labels or ()) & set(names or ()):
            return _in_order(labels, values)
        return values if labels is None or not _can_match(labels, names) else tables.by_axis(source)
    numbered = list(values) == list(range(len(values)))
    of_ends = {str(key).lower() for key in labels or ()} & _UPPER
    if of_ends or (not numbered and set(each_axis(values, names)) & set(names or ())):
        pairs = {key: _in_order(labels, column) for key, column in values.items()}
        return pairs if _can_match(list(pairs), names) else list(pairs.values())
    rows = [_in_order(list(values), row) for row in zip(*values.values(), strict=True)]
    return dict(zip(labels, rows, strict=True)) if labels and _can_match(labels, names) else rows


def _can_match(labels: list[Any], names: Names) -> bool:
    """Return whether labels can be matched. Text says nothing of columns that have no names."""
    return names is not None or not any(isinstance(label, str) for label in labels)


def goes_by_position(bounds: Any, names: Names) -> bool:
    if isinstance(bounds, Mapping):
        return by_position(bounds, names)
    return not (_is_scalar(bounds) or _is_pair(bounds))


def _require_no_text(sides: Any, what: str) -> None:
    for side in sides:
        if isinstance(side, str):
            raise ValueError(
                f"The {what} have the text {side!r}, where a number or None must stand. A bound "
                "is the same for all rows, so it cannot be another column: fit the ratio or the "
                "difference of the two."
            )


def _left_out(pair: Any) -> list[bool]:
    """Return which sides of an axis the caller has said nothing of."""
    if isinstance(pair, Support):
        pair = (pair.lower, pair.upper) if isinstance(pair, Integers) else (0, 0)
    return [side is None for side in ((None, None) if pair is None else pair)]


def read_bounds(bounds: Any, names: Names, dimension: int) -> tuple[Numeric, Supports, Unstated]:
    """Return the bounds as `(d, 2)`, infinite on each side that is left open, and the supports.

    The bounds of whole numbers and of categories hold each value's whole cell.
    """
    if isinstance(bounds, jax.Array) and not isinstance(bounds, jax.core.Tracer):
        bounds = jax.device_get(bounds)
    if isinstance(bounds, Mapping):
        by_axis = for_axes(bounds, names, dimension, "bounds")
        pairs: list[Any] = [by_axis.get(axis) for axis in range(dimension)]
    elif bounds is None or _is_pair(bounds) or isinstance(bounds, Support):
        pairs = [bounds] * dimension
    else:
        pairs = [] if _is_scalar(bounds) else list(bounds)
    if len(pairs) != dimension or not all(
        isinstance(x, Support | None) or _is_pair(x) for x in pairs
    ):
        raise ValueError(
            f"bounds must be one (lower, upper) pair, or one for each of the {dimension} columns "
            f"of data; got {bounds!r}."
        )
    supports = declared(pairs)
    left_out = np.array([_left_out(x) for x in pairs])
    pairs = [
        x.ends(column(names, k)) if isinstance(x, Support) else (None, None) if x is None else x
        for k, x in enumerate(pairs)
    ]
    sides = [[-np.inf if a is None else a, np.inf if b is None else b] for a, b in pairs]
    for axis, pair in enumerate(sides):
        _require_no_text(pair, f"bounds of {column(names, axis)}")
    values = numeric(sides, "bounds")
    any_open = any(not is_traced(x) and abs(x) == np.inf for pair in sides for x in pair)
    return (
        values if isinstance(values, jax.Array) else values.astype(np.float64),
        supports,
        Unstated(left_out, any_open),
    )


def check_bounds(bounds: Numeric, names: Names, may_be_open: bool) -> None:
    for axis, (lower, upper) in enumerate([] if is_traced(bounds) else bounds):
        given = f"{column(names, axis)} has ({lower:.15g}, {upper:.15g})"
        if not lower < upper:
            raise ValueError(f"bounds must have lower < upper; {given}.")
        if not may_be_open and np.isinf([lower, upper]).any():
            raise ValueError(f"bounds must be finite here; {given}. estimate_support gives some.")
