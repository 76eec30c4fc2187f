"""Turning what users have into plain numeric arrays, without importing their libraries."""

import numbers
import re
from collections import OrderedDict
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxkde._input.checks import Name, Names, require
from jaxkde._input.labels import positions
from jaxkde._input.numbers import Numeric, as_array, is_lazy, numeric
from jaxkde._input.supports import Categories, Support, Supports, label_counts
from jaxkde._jax.tracing import is_traced

_ELEMENT = re.compile(r"(.+)\[(\d+(?:,\d+)*)\]")


def _name(label: Any) -> Name:
    return int(label) if isinstance(label, numbers.Integral) else str(label)


def _labels(value: Any) -> Sequence[Any] | None:
    if isinstance(value, Mapping):
        return list(value)
    if isinstance(value, np.ndarray):
        return value.dtype.names
    # Asking a lazy table for its columns would set it to work.
    return list(value.columns) if not is_lazy(value) and hasattr(value, "columns") else None


def may_be_sorted(table: Any) -> bool:
    """Whether this may be a dict that JAX has passed into a trace, in an order of its own."""
    if not isinstance(table, dict) or isinstance(table, OrderedDict) or len(table) < 2:
        return False
    traced = is_traced([column for column in table.values() if isinstance(column, jax.Array)])
    return traced and len(set(map(type, table))) == 1 and list(table) == sorted(table)


def unordered(what: str, names: Any) -> str:
    return (
        f"{what} goes by the position of the columns {list(names)}, which come from a traced dict. "
        "JAX sorts a dict's keys, so that may not be the order that you wrote. Go by name, or "
        "pass a collections.OrderedDict, or set a fit's order with kde.marginal([names])."
    )


def is_named(points: Any, names: Names) -> bool:
    """Whether `read_points` matches these to the axes by name."""
    return names is not None and (_labels(points) is not None or _is_named_row(points, names))


def members(key: Any, names: Names) -> list[Any]:
    """The columns `key[0]`, `key[1]` and so on, if an entry gave such; and otherwise `key`."""
    if not isinstance(key, str) or key in (names or ()):
        return [key]
    return [name for name in names or () if str(name).startswith(f"{key}[")] or [key]


def _spread(name: Name, values: Numeric) -> dict[Name, Numeric]:
    """A sampler's entry `(n, ...)`, as one column for each of its elements."""
    if values.ndim < 2:
        return {name: values}
    places = np.ndindex(values.shape[1:])
    return {f"{name}[{','.join(map(str, k))}]": values[:, *k] for k in places}


def _column(table: Any, labels: Sequence[Any], name: Name, what: str) -> Numeric:
    names, element = [_name(label) for label in labels], _ELEMENT.fullmatch(str(name))
    key = element[1] if element and name not in names and element[1] in names else name
    if names.count(key) != 1:
        raise ValueError(f"{what} needs exactly one column {name!r}; its columns are {names}.")
    values: Any = as_array(table[labels[names.index(key)]], f"{what} column {key!r}")
    if element is None or key == name:
        return values
    place = tuple(map(int, element[2].split(",")))
    if values.ndim < len(place) or (np.array(place) >= values.shape[-len(place) :]).any():
        raise ValueError(f"{what} has no column {name!r}: {key!r} has shape {values.shape}.")
    return values[..., *place]


def _columns(table: Any, wanted: Names, what: str) -> dict[Name, Numeric]:
    labels = _labels(table) or []
    wanted = tuple(map(_name, labels)) if wanted is None else wanted
    return {name: _column(table, labels, name, what) for name in wanted}


def _stacked(columns: Sequence[Numeric], what: str) -> Numeric:
    if len({c.shape for c in columns}) != 1:
        raise ValueError(f"{what} must have columns of one length, and at least one of them.")
    library = jnp if any(isinstance(c, jax.Array) for c in columns) else np
    return library.stack(columns, axis=-1)


def read_column(values: Any, support: Support | None, what: str) -> Numeric:
    """Of a table, which holds a category's label."""
    if isinstance(support, Categories):
        return positions(values, support, what)
    return numeric(values, what)


class Unread(NamedTuple):
    """Values as they came. What they mean depends on the supports, and those on the names."""

    values: Any
    """An array, or a dict of columns."""
    names: Names
    flat: bool
    """Whether they have no axis of coordinates."""
    labelled: bool
    """Whether numbers are labels on a categorical axis, as they are in a table or its column."""

    @property
    def dimension(self) -> int:
        if isinstance(self.values, dict):
            return len(self.values)
        return 1 if self.flat or not self.values.ndim else self.values.shape[-1]

    def read(self, supports: Supports, what: str) -> Numeric:
        values, names = self.values, self.names or range(self.dimension)
        if not isinstance(values, dict):
            is_numbers = values.dtype.kind not in "OUST"
            if not any(label_counts(supports)) or (is_numbers and not self.labelled):
                return numeric(
                    values, f"{what} column {names[0]!r}" if self.names and self.flat else what
                )
            values = dict(
                zip(names, [values] if self.flat else np.moveaxis(values, -1, 0), strict=True)
            )
        pairs = zip(values.items(), supports, strict=True)
        columns = [read_column(x, own, f"{what} column {name!r}") for (name, x), own in pairs]
        stacked = _stacked(columns, what)
        return stacked[..., 0] if self.flat else stacked


def _is_column(value: Any) -> bool:
    return hasattr(value, "to_numpy")


def open_data(data: Any) -> Unread:
    if _labels(data) is not None:
        entries = _columns(data, None, "data").items()
        pairs = [pair for entry in entries for pair in _spread(*entry).items()]
        names = tuple(name for name, _ in pairs)
        if len(set(names)) < len(names):
            raise ValueError(f"data must name each column once; its columns are {list(names)}.")
        return Unread(dict(pairs), names, False, True)
    name = getattr(data, "name", None) if _is_column(data) else None
    values = as_array(data, "data")
    named = (name,) if isinstance(name, str) and name else None
    return Unread(values, named, values.ndim == 1, _is_column(data))


def read_points(points: Any, names: Names, supports: Supports, flat: bool, what: str) -> Numeric:
    """Points as `(..., d)`. Named columns are matched by name."""
    labels = _labels(points)
    if labels is not None and names is None and may_be_sorted(points):
        raise ValueError(unordered(f"For a fit without names, {what}", labels))
    if labels is None and not flat and names is not None and _is_named_row(points, names):
        points = labels = points.to_dict()
    if labels is None:
        unread = Unread(as_array(points, what), None, flat, _is_column(points))
    else:
        unread = Unread(_columns(points, names, what), names, False, True)
    if unread.dimension != len(supports) or (labels is None and not (flat or unread.values.ndim)):
        got = f"{unread.dimension} columns" if labels is not None else unread.values.shape
        raise ValueError(
            f"{what} must have shape (..., {len(supports)}), one column per axis of the data; "
            f"got {got}."
        )
    values = unread.read(supports, what)
    return values[..., None] if unread.flat else values


def _is_named_row(value: Any, names: tuple[Name, ...]) -> bool:
    return hasattr(value, "loc") and any(_name(label) in names for label in value.index)


def read_weights(weights: Any, rows: int, dtype: Any) -> Numeric:
    values = numeric(weights, "weights")
    if values.shape != (rows,):
        raise ValueError(f"weights must have shape ({rows},), one per row; got {values.shape}.")
    require(lambda w: (w >= 0) & (w < np.inf), values, "weights must be finite and not negative")
    # Scaled before the cast, since exp(log weights) may lie outside float32's range.
    if values.dtype.itemsize > dtype.itemsize:
        largest = values.max()
        values = values / (largest + (largest == 0))
    return values.astype(dtype)


def require_aligned(data: Any, weights: Any) -> None:
    """Rows and weights pair up by position, which pandas users may not expect."""
    if not (hasattr(data, "loc") and hasattr(weights, "loc")) or data.index.equals(weights.index):
        return
    if len(data) == len(weights) and data.index.isin(weights.index).all():
        raise ValueError(
            "weights has the index of data in another order. Pass weights.loc[data.index] to "
            "match them by label, or weights.to_numpy() to match them by position."
        )


def axis_index(axis: Any, names: Names, dimension: int, what: str) -> int:
    """The position of an axis that is given by name or by position."""
    if names is not None and isinstance(axis, str | numbers.Integral) and axis in names:
        return names.index(axis)
    if isinstance(axis, numbers.Integral) and -dimension <= int(axis) < dimension:
        return int(axis) % dimension
    known = f"0 to {dimension - 1}" + ("" if names is None else f", or {list(names)}")
    raise ValueError(f"{what} names the axis {axis!r}, but the axes are {known}.")
