"""Reading one column of a table into NumPy, with its nulls, lists and structs.

A library's own `to_numpy` cannot be trusted with nulls: Arrow's turns those of a dictionary column
into its last label. So the column is asked where they are, and only its values are converted.
"""

import sys
from typing import Any

import numpy as np

from jaxkde._data.numbers import is_missing


def _with_nulls(values: np.ndarray, null: np.ndarray) -> np.ndarray:
    """Return the `values` with a missing row inserted wherever `null` is true."""
    if not null.any():
        return values
    is_number = values.dtype.kind in "fiu" and values.ndim == 1
    dtype = values.dtype if values.dtype.kind == "f" else float
    shape = (len(null), *values.shape[1:])
    filled = np.full(shape, np.nan, dtype) if is_number else np.full(shape, None, object)
    filled[~null] = values
    return filled


def _lists_as_rows(values: np.ndarray, what: str) -> np.ndarray:
    """Return a column that holds one list for each row as an array `(n, k, ...)`."""
    if values.dtype != object or values.ndim > 1 or not len(values):
        return values
    if not all(isinstance(row, list | np.ndarray) or is_missing(row) for row in values):
        return values
    null = np.array([not isinstance(row, list | np.ndarray) for row in values])
    if null.all():
        return values
    rows = [_lists_as_rows(np.asarray(row), what) for row in values[~null]]
    if len(shapes := {row.shape for row in rows}) > 1:
        raise ValueError(
            f"{what} holds lists of unequal shapes, such as {min(shapes)} and {max(shapes)}. "
            "A vector column needs as many values in each row."
        )
    return _with_nulls(np.stack(rows), null)


def to_numpy(column: Any, what: str) -> np.ndarray:
    """Return the values of a narwhals series that is no struct, with NaN or None for its nulls."""
    import narwhals

    if column.dtype in (narwhals.Int128, narwhals.UInt128):
        # NumPy has no such type, but the values seldom need it.
        fits = (
            column.null_count() == len(column) or -(2**63) <= column.min() <= column.max() < 2**63
        )
        column = column.cast(narwhals.Int64 if fits else narwhals.Float64)
    if not column.null_count():
        return _lists_as_rows(column.to_numpy(), what)
    if column.dtype in (narwhals.String, narwhals.Categorical, narwhals.Enum):
        # Arrow cannot drop the nulls of the views in which Polars hands it text.
        return np.array(column.to_list(), object)
    values = _lists_as_rows(column.drop_nulls().to_numpy(), what)
    return _with_nulls(values, column.is_null().to_numpy().astype(bool))


def fields(column: Any) -> dict[str, Any] | None:
    """Return the series that a narwhals series of structs consists of, or None for any other."""
    import narwhals

    if not isinstance(column.dtype, narwhals.Struct):
        return None
    return {field.name: column.struct.field(field.name) for field in column.dtype.fields}


def chunked(value: Any) -> Any:
    """Return a plain Arrow array as a chunked one, which narwhals knows, and all else as it is."""
    arrow = sys.modules.get("pyarrow")
    return arrow.chunked_array([value]) if arrow and isinstance(value, arrow.Array) else value
