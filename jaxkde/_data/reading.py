"""Data, points and values for each axis, matched by their labels."""

import numbers
import re
from collections import OrderedDict
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxkde._backend.tracing import is_traced
from jaxkde._data import tables
from jaxkde._data.checks import Name, Names, column
from jaxkde._data.labels import positions
from jaxkde._data.numbers import Numeric, numeric
from jaxkde._data.supports import Categories, Support, Supports, label_counts
from jaxkde._data.tables import Elements, Labelled, as_name, dimension_key

_ELEMENT = re.compile(r"(.+)\[(-?\d+(?:, ?-?\d+)*)\]")


def may_be_sorted(table: Any) -> bool:
    """Return whether this may be a dict that JAX has passed into a trace, with its keys sorted."""
    if not isinstance(table, dict) or isinstance(table, OrderedDict) or len(table) < 2:
        return False
    traced = is_traced([x for x in table.values() if isinstance(x, jax.Array)])
    try:
        return traced and len(set(map(type, table))) == 1 and list(table) == sorted(table)
    except TypeError:
        # JAX cannot have sorted keys that have no order, such as an enum's members.
        return False


def unordered(what: str, names: Any) -> str:
    return (
        f"{what} goes by the position of the columns {list(names)}, which come from a traced dict. "
        "JAX sorts a dict's keys, so that may not be the order that you wrote. Go by name, or "
        "pass a collections.OrderedDict, or set a fit's order with kde.marginal([names])."
    )


def members(key: Any, names: Names) -> list[Any]:
    """Return the names that a key stands for, or else the key itself, which may be a position.

    A vector's name stands for its elements `key[0]`, `key[1]` and so on.
    """
    if names is None:
        return [key]
    if (name := as_name(key)) in names:
        return [name]
    vector = [] if isinstance(name, int) else [x for x in names if str(x).startswith(f"{name}[")]
    return vector or [key]


def axis_index(axis: Any, names: Names, dimension: int, what: str) -> int:
    """Return the position of an axis that is given by name or by position."""
    if names is not None and as_name(axis) in names:
        return names.index(as_name(axis))
    if isinstance(axis, numbers.Integral) and -dimension <= int(axis) < dimension:
        return int(axis) % dimension
    known = f"0 to {dimension - 1}" + ("" if names is None else f", or {list(names)}")
    raise ValueError(f"{what} names the axis {axis!r}, but the axes are {known}.")


def axis_indices(axes: Sequence[Any], names: Names, dimension: int, what: str) -> list[int]:
    index = [axis_index(axis, names, dimension, what) for axis in axes]
    if not index or len(set(index)) < len(index):
        raise ValueError(f"{what} must name one or more axes, each once; got {list(axes)}.")
    return index


def each_axis(keys: Any, names: Names) -> list[Any]:
    """Return the axes that one key or several name. A vector's name stands for all its elements."""
    is_one = isinstance(keys, str) or not isinstance(keys, Iterable)
    # A tuple is a list of keys, unless it is a column's own label.
    if is_one or (isinstance(keys, tuple) and members(keys, names)[0] is not keys):
        keys = [keys]
    return [one for key in keys for one in members(key, names)]


def by_position(keys: Any, names: Names) -> bool:
    return any(one not in (names or ()) for one in each_axis(keys, names))


def for_axes(given: Any, names: Names, dimension: int, what: str) -> dict[int, Any]:
    """Return a dict by name or position as one by position. An element overrides its vector."""
    keys = sorted(given, key=lambda key: as_name(key) in (names or ()))
    pairs = ((one, given[key]) for key in keys for one in members(key, names))
    return {axis_index(one, names, dimension, what): value for one, value in pairs}


def _by_label(place: int, fitted: Sequence[Name], given: Sequence[Name], what: str) -> int:
    """Return where the element that had this place among the `fitted` labels is in `given`."""
    if not set(fitted) & set(given):
        return place
    if fitted[place] not in given:
        raise ValueError(f"{what} lacks the element {fitted[place]!r}; it has {list(given)}.")
    return given.index(fitted[place])


def _column(source: Labelled, name: Name, fitted: Elements, what: str) -> Numeric:
    """Return the values of one of a fit's columns, which may be an element of a vector."""
    table, element = source.values, _ELEMENT.fullmatch(str(name))
    if name in table:
        return table[name]
    entry = element and next((key for key in table if str(key) == element[1]), None)
    if element is None or entry is None:
        raise ValueError(
            f"{what} needs exactly one column {name!r}; its columns are "
            f"{[*table, *source.skipped]}."
        )
    values, place = table[entry], list(map(int, fitted.get(name) or element[2].split(",")))
    for later in range(len(place)):
        old, new = (own.get(dimension_key(entry, later), ()) for own in (fitted, source.elements))
        place[-1 - later] = _by_label(place[-1 - later], old, new, f"{what} column {entry!r}")
    if values.ndim < len(place) or (np.array(place) >= values.shape[-len(place) :]).any():
        raise ValueError(f"{what} has no column {name!r}: {element[1]!r} has shape {values.shape}.")
    return values[..., *place]


def _stacked(columns: Sequence[Numeric], what: str) -> Numeric:
    if len({c.shape for c in columns}) != 1:
        raise ValueError(f"{what} must have columns of one length, and at least one of them.")
    library = jnp if any(isinstance(c, jax.Array) for c in columns) else np
    return library.stack(columns, axis=-1)


def read_column(values: Any, support: Support | None, what: str) -> Numeric:
    """Return a table's column as numbers. On a categorical axis it holds the labels themselves."""
    if isinstance(support, Categories):
        return positions(values, support, what)
    return numeric(values, what, of_data=True)


class Unread(NamedTuple):
    """Values as they came. What they mean depends on the supports, and those on the names."""

    source: Labelled
    names: Names
    flat: bool
    """Whether they have no axis of coordinates."""

    @property
    def dimension(self) -> int:
        values = self.source.values
        if self.source.is_table:
            return len(values)
        return 1 if self.flat else values.shape[-1] if values.ndim else 0

    def read(self, supports: Supports, what: str) -> Numeric:
        values, names = self.source.values, self.names or range(self.dimension)
        if not self.source.is_table:
            has_labels = values.dtype.kind in "OUST" or (self.flat and self.source.is_column)
            if not (has_labels and any(label_counts(supports))):
                return numeric(values, f"{what} column {names[0]!r}" if self.names else what, True)
            columns = [values] if self.flat else np.moveaxis(values, -1, 0)
            values = dict(zip(names, columns, strict=True))
        pairs = zip(values.items(), supports, strict=True)
        read = [read_column(x, own, f"{what} column {name!r}") for (name, x), own in pairs]
        return read[0] if self.flat else _stacked(read, what)


def refuse_path(data: Any) -> None:
    if isinstance(data, str):
        raise ValueError(
            f"data is the str {data!r}, which is no array or table. If it is a path, read the file "
            "first, as with pandas.read_csv or polars.read_parquet."
        )


def _index(elements: Elements, name: Name, place: tuple[int, ...]) -> tuple[Name, ...]:
    """Return what stands in an element's name: its labels if they are integers, or else its place.

    A place beside such labels would be taken for one of them.
    """
    each = (elements.get(dimension_key(name, len(place) - 1 - k), ()) for k in range(len(place)))
    return tuple(
        labels[own] if labels and all(isinstance(x, int) for x in labels) else own
        for own, labels in zip(place, each, strict=True)
    )


def open_data(data: Any, most_columns: int) -> Unread:
    refuse_path(data)
    source = tables.read(data, "data")
    if not source.is_table and (source.name is None or source.values.ndim < 2):
        return Unread(source, (source.name,) if source.name else None, source.values.ndim == 1)
    entries: Any = source.values if source.is_table else {source.name: source.values}
    for name, values in entries.items():
        if values.ndim > 1 and values.shape[1] > most_columns:
            raise ValueError(
                f"data column {name!r} has shape {values.shape}, which would give more than "
                f"{most_columns} columns. If its axes are (chain, draw, ...), join the chains with "
                "x.reshape(-1, *x.shape[2:]), or pass ArviZ's posterior, which names them."
            )
    # A sampler's entry `(n, ...)` gives one column for each of its elements.
    pairs, elements = [], dict(source.elements)
    for name, x in entries.items():
        for place in np.ndindex(x.shape[1:]):
            index = _index(source.elements, name, place)
            own = f"{name}[{source.separator.join(map(str, index))}]" if place else name
            pairs.append((own, x[:, *place] if place else x))
            elements |= {own: place} if index != place else {}
    names = tuple(name for name, _ in pairs)
    if len(set(names)) < len(names):
        raise ValueError(f"data must name each column once; its columns are {list(names)}.")
    return Unread(replace(source, values=dict(pairs), elements=elements), names, False)


def _as_table(source: Labelled, names: tuple[Name, ...], flat: bool) -> Any:
    """Return the points as a dict of columns if they have labels to match, and else as they are."""
    if source.is_table and source.name and members(source.name, names) != [source.name]:
        # A series of structs, which was a vector column of the fitted table.
        return {source.name: np.stack(list(source.values.values()), axis=-1)}
    if source.is_table or flat:
        return source.values
    if source.name is not None and members(source.name, names) != [source.name]:
        return {source.name: source.values}
    if source.values.ndim == 1 and source.rows is not None:
        # One row of a table; or for a fit of one column, that column.
        labels = source.row_names or list(range(len(source.rows)))
        if len(names) == 1 < len(labels) and not (isinstance(names[0], str) and names[0] in labels):
            return source.values
        if any(isinstance(label, str) or label in names for label in labels):
            return dict(zip(labels, source.values[:, None], strict=True))
    return source.values


def open_points(
    points: Any, names: Names, flat: bool, what: str, elements: Elements | None = None
) -> Unread:
    """Return points for a fit with these `names`, which the result has only if it matched them.

    `elements` are the labels within the fit's vectors.
    """
    elements = elements or {}
    needed = {*(names or ()), *(label for own in elements.values() for label in own)}
    needed |= {match[1] for name in names or () if (match := _ELEMENT.fullmatch(str(name)))}
    wanted = tables.everything if names is None else lambda name: bool({name, str(name)} & needed)
    source = tables.read(points, what, wanted=wanted)
    if names is None and may_be_sorted(points):
        raise ValueError(unordered(f"For a fit without names, {what}", points))
    if names is None or not isinstance(table := _as_table(source, names, flat), dict):
        return Unread(source, None, flat and not source.is_table)
    one_row = not source.is_table and source.name not in table
    labels = {source.name: tuple(source.values)} if source.is_table and source.name else {}
    whole = replace(source, values=table, elements=labels | source.elements)
    columns = {name: _column(whole, name, elements, what) for name in names}
    columns = {name: x.reshape(()) for name, x in columns.items()} if one_row else columns
    return Unread(replace(source, values=columns), names, False)


def read_points(unread: Unread, supports: Supports, what: str) -> Numeric:
    """Return the points as numbers of shape `(..., d)`.

    For one axis, a number is a point, and so is each entry of a vector.
    """
    if len(supports) == 1 != unread.dimension and not unread.source.is_table:
        unread = unread._replace(flat=unread.source.values.ndim < 2)
    if unread.dimension != len(supports):
        source = unread.source
        raise ValueError(
            f"{what} must have shape (..., {len(supports)}), one column per axis of the data; "
            f"got {f'{unread.dimension} columns' if source.is_table else source.values.shape}."
        )
    values = unread.read(supports, what)
    return values[..., None] if unread.flat else values


def read_by_axis(
    value: Any, names: Names, shape: tuple[int, int], index: Any, what: str
) -> tuple[Numeric, bool]:
    """Return numbers for each axis, or each row and axis, and whether they go by position.

    The data have this `shape`, and their rows this `index`.
    """
    source, (rows, dimension) = tables.read(value, what), shape
    per_row = source.is_table or source.values.ndim > 1 or source.values.size == rows > dimension
    given = source.along(index, what) if per_row else tables.by_axis(source)
    if not isinstance(given, dict):
        return numeric(given, what), given.ndim > 0
    if names is None and not isinstance(value, dict) and all(isinstance(x, str) for x in given):
        # The data have no names to match these to.
        given = dict(enumerate(given.values()))
    found = for_axes(given, names, dimension, what)
    for axis in sorted(set(range(dimension)) - set(found))[:1]:
        raise ValueError(
            f"{what} has no value for {column(names, axis)}; its labels are {list(given)}."
        )
    columns = [numeric(found[axis], what) for axis in range(dimension)]
    return _stacked(columns, what), by_position(given, names)
