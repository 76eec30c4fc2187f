"""The one reader: whatever a user has, as values with the labels of their columns and rows.

Tables come through narwhals. No other library is imported: each is known by what its class has.
An instance would not do, since pandas and xarray offer each column as an attribute.
"""

import numbers
import re
import sys
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import numpy as np

from jaxkde._data import columns, indexes
from jaxkde._data.checks import Name
from jaxkde._data.numbers import as_array

_PLAIN = np.ndarray, np.generic, jax.Array, numbers.Number, str, range
# The methods that give the values of a lazy table: polars', DuckDB's, Dask's, Ibis' and Spark's.
_COLLECTORS = "collect", "to_arrow_table", "compute", "to_pyarrow"
_EARLIER = ", dimensions before the last: "
# pandas stores an index that has no name in a column with such a name.
_STORED_INDEX = re.compile(r"__index_level_\d+__")

Wanted = Callable[[Name], bool]
"""Says whether a table's column is needed. The others may hold anything, and are not read."""
Elements = dict[Name, tuple[Name, ...]]
"""For each vector column whose elements have labels, such as a struct's fields, those labels.

They are under `dimension_key`. A column whose name holds a label has its place in the vector here.
"""


@dataclass(frozen=True)
class Labelled:
    values: Any
    """A dict of columns by name, whose entries may have further axes; or else one array."""
    rows: Any = None
    """The labels along the first axis, as a pandas index."""
    name: str | None = None
    """The name of the one array."""
    is_column: bool = False
    """Whether the one array is a table's column, and so holds a category's labels."""
    separator: str = ","
    """What stands between the indices in the name of an entry's element."""
    elements: Elements = field(default_factory=dict)
    """The one array's are under its name, or under "" if it has none."""
    skipped: tuple[Name, ...] = ()
    """The columns that were not wanted."""

    @property
    def is_table(self) -> bool:
        return isinstance(self.values, dict)

    @property
    def row_names(self) -> list[Name] | None:
        """Return the rows' labels as names of axes, or None for a default index."""
        if self.rows is None or indexes.is_default(self.rows):
            return None
        return list(map(as_name, self.rows))

    def along(self, rows: Any, what: str, lenient: bool = True) -> Any:
        """Return the values in the order of the index `rows`, as `indexes.order` matches it."""
        order = indexes.order(self.rows, rows, what, lenient)
        if order is None:
            return self.values
        if self.is_table:
            return {name: column[order] for name, column in self.values.items()}
        return self.values[order]


def as_name(label: Any) -> Name:
    """Return the name that a fit keeps for a column's label: an integer, or else its text."""
    return int(label) if isinstance(label, numbers.Integral) else str(label)


def dimension_key(name: Name, later: int) -> Name:
    """Return the key in `Elements` of the dimension of a vector that has so many `later` ones."""
    return f"{name}{_EARLIER}{later}" if later else name


def everything(_: Name) -> bool:
    return True


def _names(labels: Iterable[Any], what: str) -> list[Name]:
    names = list(map(as_name, labels))
    if len(set(names)) < len(names):
        raise ValueError(f"{what} must name each column once; its columns are {names}.")
    return names


def _side_by_side(table: Labelled) -> Labelled:
    """Return a table as one vector column, whose elements are labelled by the table's names."""
    values = np.stack(list(table.values.values()), axis=-1)
    return replace(table, values=values, elements={table.name or "": tuple(table.values)})


def _of_entries(
    labels: Iterable[Any], read_entry: Callable[[Any, str], Labelled], what: str, wanted: Wanted
) -> Labelled:
    """Return the table of the wanted entries, each of which may have an index of its own."""
    kept = [label for label in labels if wanted(as_name(label))]
    parts = {}
    for name, label in zip(_names(kept, what), kept, strict=True):
        part = read_entry(label, f"{what} column {label!r}")
        parts[name] = _side_by_side(part) if part.is_table else part
    rows = next((part.rows for part in parts.values() if part.rows is not None), None)
    return Labelled(
        {name: part.along(rows, f"{what} column {name!r}", False) for name, part in parts.items()},
        rows,
        separator=max((part.separator for part in parts.values()), default=","),
        elements={
            dimension_key(name, later): own
            for name, part in parts.items()
            for later in range(np.ndim(part.values))
            if (own := part.elements.get(dimension_key(part.name or "", later)))
        },
        skipped=tuple(name for name in map(as_name, labels) if name not in parts),
    )


def _of_mapping(entries: Any, labels: Iterable[Any], what: str, wanted: Wanted) -> Labelled:
    return _of_entries(list(labels), lambda key, own: read(entries[key], own, False), what, wanted)


def _draw_dimensions(array: Any, dimensions: Any) -> list[str]:
    """Return a sampler's dimensions among these, in the order in which they are joined into rows.

    Draws that were stacked keep "draw" as a coordinate along their dimension, whatever that is
    called. ArviZ calls it "sample". Beside "draw", that is a dimension of the variable.
    """
    along = [array[x].dims if x in array.coords else (x,) for x in ("chain", "draw")]
    found = [dim for own in along for dim in own if dim in dimensions]
    if "sample" in dimensions and not set(along[1]) & set(dimensions):
        found.append("sample")
    return list(dict.fromkeys(found))


def _dimension_of_variables(array: Any) -> str | None:
    """Return the dimension along which whole variables were joined, if there is one.

    xarray calls it "variable". An array from `concat` keeps the name of the first of them.
    """
    for dim in array.dims if array.ndim > 1 else ():
        labels = array.get_index(dim)
        if all(isinstance(x, str) for x in labels) and (dim == "variable" or array.name in labels):
            _names(labels, "data")
            return str(dim)
    return None


def _of_data_array(array: Any, what: str, as_table: bool, leading: Any = None) -> Labelled:
    """Return an xarray's values, with the `leading` dimensions joined into rows.

    By default those are a sampler's, or else the first.
    """
    draws = _draw_dimensions(array, array.dims)
    leading = leading or draws
    if len(leading) > 1:
        array, leading = array.stack(jaxkde_row=leading), ["jaxkde_row"]
    array = array.transpose(*leading, ...)
    values, rows = array.to_numpy(), array.get_index(array.dims[0]) if array.ndim else None
    name = None if array.name is None else str(array.name)
    elements: Elements = {}
    if array.ndim > 1:
        labels = array.get_index(array.dims[-1])
        if as_table and not (draws and name) and all(isinstance(x, str) for x in labels):
            entries = zip(_names(labels, what), np.moveaxis(values, -1, 0), strict=True)
            return Labelled(dict(entries), rows)
    for later, dim in enumerate(array.dims[:0:-1]):
        if (labels := array.get_index(dim)).is_unique and not indexes.is_default(labels):
            elements[dimension_key(name or "", later)] = tuple(map(as_name, labels))
    return Labelled(values, rows, name, array.ndim == 1, ", ", elements)


def _of_xarray(value: Any, what: str, as_table: bool, wanted: Wanted) -> Labelled:
    if hasattr(type(value), "children"):
        value = value["posterior"] if "posterior" in value.children else value
        value = value.to_dataset()
    if not hasattr(type(value), "data_vars"):
        if not as_table or (joined := _dimension_of_variables(value)) is None:
            return _of_data_array(value, what, as_table)
        value = value.to_dataset(joined)
    # Each variable may have its dimensions in an order of its own.
    needed = [x for label, x in value.data_vars.items() if wanted(as_name(label))]
    shared = [dim for dim in value.dims if all(dim in x.dims for x in needed)]
    leading = _draw_dimensions(value, shared) or shared[:1]
    return _of_entries(
        list(value.data_vars),
        lambda label, own: _of_data_array(value[label], own, False, leading),
        what,
        wanted,
    )


def _of_series(series: Any, what: str, wanted: Wanted = everything) -> Labelled:
    """Return a narwhals series as one column, or one of structs as a table of its fields."""
    import narwhals

    name = series.name if isinstance(series.name, str) and series.name else None
    rows = narwhals.maybe_get_index(series)
    if (fields := columns.fields(series)) is None:
        return Labelled(columns.to_numpy(series, what), rows, name, True)
    table = _of_entries(list(fields), lambda key, own: _of_series(fields[key], own), what, wanted)
    return replace(table, rows=rows, name=name)


def _without_unwanted(value: Any, wanted: Wanted) -> tuple[Any, tuple[Name, ...]]:
    """Return pandas' or Arrow's table cut to the wanted columns, and the names of the others.

    These libraries allow two columns of one name, which narwhals refuses even if neither is needed.
    """
    is_arrow = hasattr(type(value), "column_names") and hasattr(type(value), "select")
    if not is_arrow and not (hasattr(type(value), "iloc") and hasattr(type(value), "to_records")):
        return value, ()
    names = list(map(as_name, value.column_names if is_arrow else value.columns))
    if not (skipped := tuple(name for name in names if not wanted(name))):
        return value, ()
    kept = [place for place, name in enumerate(names) if wanted(name)]
    return value.select(kept) if is_arrow else value.iloc[:, kept], skipped


def _without_stored_index(series: dict[Any, Any], table: Any) -> dict[Any, Any]:
    """Return the columns but for those that hold the index of the pandas frame that was stored."""
    schema = getattr(table, "schema", None) if hasattr(type(table), "column_names") else None
    listed = (getattr(schema, "pandas_metadata", None) or {}).get("index_columns", ())
    stored = {name for name in series if name in listed or _STORED_INDEX.fullmatch(str(name))}
    return {name: own for name, own in series.items() if name not in stored} or series


def _refuse_lazy(value: Any, what: str) -> None:
    # Spark's `collect` gives a list of rows.
    methods = ["toPandas"] if hasattr(type(value), "toPandas") else _COLLECTORS
    method = next((x for x in methods if hasattr(type(value), x)), None)
    advice = "Collect it into a table" if method is None else f"Call .{method}()"
    raise ValueError(
        f"{what} is a {type(value).__name__}, which holds no values yet. {advice} first."
    )


def _of_native(value: Any, what: str, wanted: Wanted) -> Labelled | None:
    """Return a library's table or series, or None if the value is neither.

    Importing narwhals waits for the first table, and so for one of its libraries.
    """
    import narwhals

    if hasattr(type(value), "__dask_graph__") and hasattr(type(value), "divisions"):
        _refuse_lazy(value, what)
    value, skipped = _without_unwanted(columns.chunked(value), wanted)
    try:
        is_arrow = all(hasattr(type(value), x) for x in ("__arrow_c_stream__", "column_names"))
        native = narwhals.from_arrow(value, backend="pyarrow") if is_arrow else value
        found = narwhals.from_native(native, pass_through=True, allow_series=True)
    except narwhals.exceptions.DuplicateError as error:
        raise ValueError(f"{what} must name each column once. {error}") from None
    if isinstance(found, narwhals.LazyFrame):
        _refuse_lazy(value, what)
    if isinstance(found, narwhals.DataFrame):
        series = dict(zip(found.columns, found.iter_columns(), strict=True))
        if wanted is everything:
            series = _without_stored_index(series, value)
        table = _of_entries(list(series), lambda k, own: _of_series(series[k], own), what, wanted)
        return replace(table, rows=narwhals.maybe_get_index(found), skipped=table.skipped + skipped)
    if isinstance(found, narwhals.Series):
        return _of_series(found, what, wanted)
    # Such as astropy's tables.
    return _of_mapping(value, value.columns, what, wanted) if hasattr(value, "columns") else None


def _of_rows(rows: Any, what: str, wanted: Wanted) -> Labelled | None:
    """Return the table of a list of records or of a table's rows, and None for any other list."""
    if not rows or isinstance(rows[0], (*_PLAIN, list, tuple, type(None))):
        return None
    records = [row if isinstance(row, Mapping) else by_axis(read(row, what)) for row in rows]
    if not all(isinstance(record, Mapping) for record in records):
        return None
    labels = [[key for key in record if wanted(as_name(key))] for record in records]
    if any(set(own) != set(labels[0]) for own in labels):
        raise ValueError(f"{what} must have the labels {labels[0]} in each of its rows.")
    entries = {key: [record[key] for record in records] for key in labels[0]}
    return _of_mapping(entries, records[0], what, wanted)


def read(value: Any, what: str, as_table: bool = True, wanted: Wanted = everything) -> Labelled:
    """Return any argument's values and labels. `what` is the argument's name, for errors.

    Unless it is needed `as_table`, a table has its columns side by side in one array.
    """
    xarray, found = sys.modules.get("xarray"), None
    if isinstance(value, Mapping) and hasattr(type(value), "groups") and "posterior" in value:
        value = value["posterior"]
    if isinstance(value, Labelled):
        found = value
    elif xarray and isinstance(
        value, xarray.DataArray | xarray.Dataset | getattr(xarray, "DataTree", None)
    ):
        found = _of_xarray(value, what, as_table, wanted)
    elif isinstance(value, Mapping):
        found = _of_mapping(value, value, what, wanted)
    elif isinstance(value, np.ndarray) and value.dtype.names:
        found = _of_mapping(value, value.dtype.names, what, wanted)
    elif isinstance(value, list | tuple):
        found = _of_rows(value, what, wanted)
    elif value is not None and not isinstance(value, _PLAIN):
        found = _of_native(value, what, wanted)
    if found is None:
        return Labelled(as_array(value, what))
    return _side_by_side(found) if found.is_table and not as_table else found


def by_axis(labelled: Labelled) -> Any:
    """Return a dict if there is a name for each entry, and otherwise the values."""
    names = labelled.row_names
    if labelled.is_table or names is None:
        return labelled.values
    return dict(zip(_names(names, "A series"), labelled.values, strict=True))
