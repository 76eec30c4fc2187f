"""Turning one array, list or column into numbers."""

import numbers
import os
from collections.abc import Iterable
from decimal import Decimal
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

Numeric = np.ndarray | jax.Array

_OR_DECLARE = (
    "Convert them to numbers, leave them out, or if they are labels, declare them with "
    "jaxkde.Categories in the bounds."
)


def is_missing(item: object) -> bool:
    named = type(item).__name__ in ("NAType", "NaTType")
    return named or item is None or item is np.ma.masked or item != item


def _instead_of(value: Any) -> str:
    """Return what to pass in place of an object that is neither an array nor a table."""
    if isinstance(value, os.PathLike) or hasattr(value, "readline"):
        return "Read the file first, as with pandas.read_csv or polars.read_parquet."
    if type(value).__name__ == "CensoredData":
        return "A density estimate cannot use censored values: pass an array of observed ones."
    for method in ("read_all", "to_table", "toarray"):
        if hasattr(value, method):
            return f"Call .{method}() first."
    if isinstance(value, Iterable):
        return "Gather its items first, as with list() or numpy.concatenate."
    return "Pass an array, a list, a table or a dict of columns."


def _in_device_memory(array: jax.Array) -> jax.Array:
    """Return the array where programs can read it, which they cannot in pinned host memory."""
    if jax.typeof(array).memory_space == jax.memory.Space.Device:
        return array
    if isinstance(array, jax.core.Tracer):
        return jax.device_put(array, jax.memory.Space.Device)
    return jax.device_put(array, array.sharding.with_memory_kind("device"))


def as_array(value: Any, what: str) -> Numeric:
    """Return an array of whatever type the values have, with NaN or None for masked ones."""
    if isinstance(value, jax.Array):
        return _in_device_memory(value)
    if isinstance(value, list | tuple) and np.ma.MaskedArray in set(map(type, value)):
        value = [as_array(row, what) for row in value]
    if isinstance(value, np.ma.MaskedArray):
        blank: Any = np.nan if value.dtype.kind in "fiub" else None
        return np.where(np.ma.getmaskarray(value), blank, value.data)
    try:
        array = np.asarray(value)
    except jax.errors.TracerArrayConversionError:
        return jnp.asarray(value)
    except ValueError as error:
        raise ValueError(f"{what} must have rows of equal length.") from error
    is_scalar = value is None or isinstance(value, numbers.Number | np.ndarray)
    if array.dtype == object and not array.ndim and not (is_scalar or is_missing(value)):
        raise ValueError(
            f"{what} is a {type(value).__name__}, which is no array or table. {_instead_of(value)}"
        )
    # From the original: NumPy turns every number in a list with one string into text.
    is_text = array.dtype.kind in "UST" and isinstance(value, list | tuple)
    return np.asarray(value, dtype=object) if is_text else array


def _from_objects(array: np.ndarray, what: str, advice: str) -> np.ndarray:
    is_number = np.vectorize(
        lambda x: isinstance(x, numbers.Real | Decimal | np.bool_) or is_missing(x), otypes=[bool]
    )(array)
    if not is_number.all():
        if array.ndim == 2:
            axis = int(np.argmin(is_number.all(axis=0)))
            return _from_objects(array[:, axis], f"{what} column {axis}", advice)
        raise ValueError(
            f"{what} has {(~is_number).sum()} values that are not numbers, such as "
            f"{array[~is_number][0]!r}. {advice}"
        )
    return np.vectorize(lambda x: np.nan if is_missing(x) else float(x), otypes=[float])(array)


def numeric(value: Any, what: str, of_data: bool = False) -> Numeric:
    """Return `value` as an array of real numbers, with NaN for whatever is missing.

    Only values `of_data`, or of points, could be labels that were not declared.
    """
    array = as_array(value, what)
    if array.dtype.kind in "OUST":
        advice = _OR_DECLARE if of_data else "Give the numbers themselves, and no column's name."
        return _from_objects(np.asarray(array, dtype=object), what, advice)
    real = any(jnp.issubdtype(array.dtype, kind) for kind in (jnp.floating, jnp.integer, bool))
    if not real or array.dtype.kind == "m":
        raise ValueError(
            f"{what} has {array.size} values of type {array.dtype}, which are not real numbers. "
            "Convert them first; times, for example, to seconds."
        )
    return array
