"""The one reader: whatever a user has, as values with the labels of their columns and rows.

Tables come through narwhals. No other library is imported: each is known by what it has.
"""

import numbers
import sys
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxkde._input.checks import Name
from jaxkde._input.numbers import as_array

# A sampler's dimensions, in the order in which they are joined into rows.
_DRAWS = "chain", "draw", "sample"
_PLAIN = np.ndarray, np.generic, jax.Array, numbers.Number, str, range


class Labelled(NamedTuple):
    values: Any
    """A dict of columns by name, whose entries may have further axes; or else one array."""
    rows: Any = None
    """The labels along the first axis, as a pandas index."""
    name: str | None = None
    """Of one array."""
    is_column: bool = False
    """Whether one array is a table's column, and so holds a category's labels."""
    separator: str = ","
    """Between the indices in the name of an entry's element."""

    @property
    def is_table(self) -> bool:
        return isinstance(self.values, dict)

    @property
    def row_names(self) -> list[Name] | None:
        """For values that go by axis. The default index says no more than their order does."""
        return None if self.rows is None or _counts_up(self.rows) else list(map(_name, self.rows))

    def along(self, rows: Any, what: str, lenient: bool = True) -> Any:
        """The values, in the order of these labels. If `lenient`, a default index may differ."""
        own = self.rows
        if own is None or rows is None or own.nlevels != rows.nlevels or own.equals(rows):
            return self.values
        order = own.get_indexer(rows) if own.is_unique and rows.is_unique else np.array([-1])
        if len(own) == len(rows) and (order >= 0).all():
            if self.is_table:
                return {name: column[order] for name, column in self.values.items()}
            return self.values[order]
        if len(own) != len(rows) or (lenient and _counts_up(own)):
            return self.values
        strangers = rows.difference(own, sort=False).tolist()
        fault = f"lacks the label {strangers[0]!r}" if strangers else "has labels that repeat"
        raise ValueError(
            f"{what} cannot be matched to the other rows by its index, which {fault}. Give them "
            "one index, or pass plain arrays to match them by position."
        )


def _name(label: Any) -> Name:
    return int(label) if isinstance(label, numbers.Integral) else str(label)


def _counts_up(index: Any) -> bool:
    return index.dtype.kind == "i" and np.array_equal(index, np.arange(len(index)))


def _table(labels: Any, columns: Any, what: str, rows: Any = None) -> Labelled:
    names = list(map(_name, labels))
    if len(set(names)) < len(names):
        raise ValueError(f"{what} must name each column once; its columns are {names}.")
    return Labelled(dict(zip(names, columns, strict=True)), rows)


def _of_entries(entries: Any, labels: Any, what: str) -> Labelled:
    """Each may have an index of its own."""
    parts = {key: read(entries[key], f"{what} column {key!r}", as_table=False) for key in labels}
    rows = next((part.rows for part in parts.values() if part.rows is not None), None)
    columns = [part.along(rows, f"{what} column {key!r}", False) for key, part in parts.items()]
    separator = max((part.separator for part in parts.values()), default=",")
    return _table(labels, columns, what, rows)._replace(separator=separator)


def _of_data_array(array: Any, what: str, as_table: bool) -> Labelled:
    draws = [dim for dim in _DRAWS if dim in array.dims]
    if len(draws) > 1:
        array, draws = array.stack(jaxkde_row=draws), ["jaxkde_row"]
    array = array.transpose(*draws, ...)
    values, rows = array.to_numpy(), array.get_index(array.dims[0]) if array.ndim else None
    name = None if array.name is None else str(array.name)
    if as_table and array.ndim > 1 and not (draws and name):
        labels = array.get_index(array.dims[-1])
        if all(isinstance(label, str) for label in labels):
            return _table(labels, np.moveaxis(values, -1, 0), what, rows)
    return Labelled(values, rows, name, array.ndim == 1, ", ")


def _of_xarray(value: Any, what: str, as_table: bool) -> Labelled:
    if hasattr(value, "children"):
        value = value["posterior"] if "posterior" in value.children else value
        value = value.to_dataset()
    if not hasattr(value, "data_vars"):
        return _of_data_array(value, what, as_table)
    # Each variable may have its dimensions in an order of its own.
    shared = [dim for dim in value.dims if all(dim in x.dims for x in value.data_vars.values())]
    return _of_entries(value.transpose(*shared[:1], ...), list(value.data_vars), what)


def _of_native(value: Any, what: str) -> Labelled | None:
    """Importing narwhals waits for the first table, and so for one of its libraries."""
    import narwhals

    try:
        if hasattr(value, "__arrow_c_stream__") and hasattr(value, "column_names"):
            value = narwhals.from_arrow(value, backend="pyarrow")
        found = narwhals.from_native(value, pass_through=True, allow_series=True)
    except narwhals.exceptions.DuplicateError as error:
        raise ValueError(f"{what} must name each column once. {error}") from None
    if isinstance(found, narwhals.LazyFrame):
        kind = type(value).__name__
        raise ValueError(f"{what} is a {kind}, which holds no values yet. Call .collect() first.")
    if isinstance(found, narwhals.DataFrame):
        columns = [column.to_numpy() for column in found.iter_columns()]
        return _table(found.columns, columns, what, narwhals.maybe_get_index(found))
    if isinstance(found, narwhals.Series):
        name = found.name if isinstance(found.name, str) and found.name else None
        return Labelled(found.to_numpy(), narwhals.maybe_get_index(found), name, True)
    # Such as astropy's tables.
    return _of_entries(value, list(value.columns), what) if hasattr(value, "columns") else None


def _of_rows(rows: Any, what: str) -> Labelled | None:
    """Of a list of records, or of a table's rows."""
    if not rows or isinstance(rows[0], (*_PLAIN, list, tuple, type(None))):
        return None
    records = [row if isinstance(row, Mapping) else by_axis(read(row, what)) for row in rows]
    if not all(isinstance(record, Mapping) for record in records):
        return None
    if any(record.keys() != records[0].keys() for record in records):
        raise ValueError(f"{what} must have the labels {list(records[0])} in each of its rows.")
    return _of_entries({key: [x[key] for x in records] for key in records[0]}, records[0], what)


def read(value: Any, what: str, as_table: bool = True) -> Labelled:
    """Unless it is wanted `as_table`, one that is a table has its columns side by side."""
    xarray, found = sys.modules.get("xarray"), None
    if isinstance(value, Mapping) and hasattr(value, "groups") and "posterior" in value:
        value = value["posterior"]
    if xarray and isinstance(
        value, xarray.DataArray | xarray.Dataset | getattr(xarray, "DataTree", None)
    ):
        found = _of_xarray(value, what, as_table)
    elif isinstance(value, Mapping):
        found = _of_entries(value, list(value), what)
    elif isinstance(value, np.ndarray) and value.dtype.names:
        found = _of_entries(value, value.dtype.names, what)
    elif isinstance(value, list | tuple):
        found = _of_rows(value, what)
    elif value is not None and not isinstance(value, _PLAIN):
        found = _of_native(value, what)
    if found is None:
        return Labelled(as_array(value, what))
    if found.is_table and not as_table:
        return found._replace(values=np.stack(list(found.values.values()), axis=-1))
    return found


def by_axis(labelled: Labelled) -> Any:
    """A dict, if it has a name for each of its entries; and otherwise its values."""
    names = labelled.row_names
    if labelled.is_table or names is None:
        return labelled.values
    return _table(names, labelled.values, "A series").values
