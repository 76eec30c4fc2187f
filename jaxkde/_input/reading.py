"""Turning what users have into plain numeric arrays, without importing their libraries."""

import numbers
import re
from collections import OrderedDict
from collections.abc import Mapping, Sequence
from decimal import Decimal
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxkde._input.checks import Name, Names, require
from jaxkde._jax.tracing import is_traced

Numeric = np.ndarray | jax.Array

_ELEMENT = re.compile(r"(.+)\[(\d+(?:,\d+)*)\]")


def _is_missing(item: object) -> bool:
    return item is None or item is np.ma.masked or type(item).__name__ == "NAType"


def _from_objects(array: np.ndarray, what: str) -> np.ndarray:
    is_number = np.vectorize(
        lambda x: isinstance(x, numbers.Real | Decimal | np.bool_) or _is_missing(x), otypes=[bool]
    )(array)
    if not is_number.all():
        if array.ndim == 2:
            axis = int(np.argmin(is_number.all(axis=0)))
            return _from_objects(array[:, axis], f"{what} column {axis}")
        raise ValueError(
            f"{what} has {(~is_number).sum()} values that are not numbers, such as "
            f"{array[~is_number][0]!r}. Convert them to numbers, or leave them out."
        )
    return np.vectorize(lambda x: np.nan if _is_missing(x) else float(x), otypes=[float])(array)


def _is_lazy(value: Any) -> bool:
    return hasattr(type(value), "collect")


def numeric(value: Any, what: str) -> Numeric:
    """`value` as an array of real numbers, with NaN for whatever is missing."""
    if _is_lazy(value):
        kind = type(value).__name__
        raise ValueError(f"{what} is a {kind}, which holds no values yet. Call .collect() first.")
    if isinstance(value, np.ma.MaskedArray):
        return np.where(np.ma.getmaskarray(value), np.nan, numeric(value.data, what))
    array: Any = value
    if not isinstance(value, jax.Array):
        try:
            array = np.asarray(value.to_numpy() if hasattr(value, "to_numpy") else value)
        except jax.errors.TracerArrayConversionError:
            array = jnp.asarray(value)
        except ValueError as error:
            raise ValueError(f"{what} must have rows of equal length.") from error
    if array.dtype.kind in "OUST":
        # From the original: NumPy turns every number in a list with one string into text.
        objects = np.asarray(value if isinstance(value, list | tuple) else array, dtype=object)
        return _from_objects(objects, what)
    if not any(jnp.issubdtype(array.dtype, kind) for kind in (jnp.floating, jnp.integer, bool)) or (
        array.dtype.kind == "m"
    ):
        raise ValueError(
            f"{what} has {array.size} values of type {array.dtype}, which are not real numbers. "
            "Convert them first; times, for example, to seconds."
        )
    return array


def _name(label: Any) -> Name:
    return int(label) if isinstance(label, numbers.Integral) else str(label)


def _labels(value: Any) -> Sequence[Any] | None:
    if isinstance(value, Mapping):
        return list(value)
    if isinstance(value, np.ndarray):
        return value.dtype.names
    # Asking a lazy table for its columns would set it to work.
    return list(value.columns) if not _is_lazy(value) and hasattr(value, "columns") else None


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
    values: Any = numeric(table[labels[names.index(key)]], f"{what} column {key!r}")
    if element is None or key == name:
        return values
    place = tuple(map(int, element[2].split(",")))
    if values.ndim < len(place) or (np.array(place) >= values.shape[-len(place) :]).any():
        raise ValueError(f"{what} has no column {name!r}: {key!r} has shape {values.shape}.")
    return values[..., *place]


def _columns(table: Any, wanted: Names, what: str, spread: bool = False) -> tuple[Numeric, Names]:
    labels = _labels(table) or []
    wanted = tuple(map(_name, labels)) if wanted is None else wanted
    columns = [_column(table, labels, name, what) for name in wanted]
    if spread:
        pairs = [
            pair for entry in zip(wanted, columns, strict=True) for pair in _spread(*entry).items()
        ]
        wanted, columns = tuple(name for name, _ in pairs), [values for _, values in pairs]
        if len(set(wanted)) < len(wanted):
            raise ValueError(f"{what} must name each column once; its columns are {list(wanted)}.")
    if len({c.shape for c in columns}) != 1:
        raise ValueError(f"{what} must have columns of one length, and at least one of them.")
    library = jnp if any(isinstance(c, jax.Array) for c in columns) else np
    return library.stack(columns, axis=-1), wanted


def read_data(data: Any) -> tuple[Numeric, Names]:
    """The observations, and the names of their columns if they have any."""
    if _labels(data) is not None:
        return _columns(data, None, "data", spread=True)
    name = getattr(data, "name", None) if hasattr(data, "to_numpy") else None
    if isinstance(name, str) and name:
        return numeric(data, f"data column {name!r}"), (name,)
    return numeric(data, "data"), None


def read_points(points: Any, names: Names, dimension: int, flat: bool, what: str) -> Numeric:
    """Points as `(..., d)`. Named columns are matched by name."""
    labels = _labels(points)
    if labels is not None:
        if names is None and may_be_sorted(points):
            raise ValueError(unordered(f"For a fit without names, {what}", labels))
        values, _ = _columns(points, names, what)
    elif not flat and names is not None and _is_named_row(points, names):
        values, _ = _columns(points.to_dict(), names, what)
    else:
        values = numeric(points, what)
        values = values[..., None] if flat else values
    if values.shape[-1:] != (dimension,):
        raise ValueError(
            f"{what} must have shape (..., {dimension}), one column per axis of the data; "
            f"got {values.shape}."
        )
    return values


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
