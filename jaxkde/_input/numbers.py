"""Turning one array, list or column into numbers."""

import numbers
from decimal import Decimal
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

Numeric = np.ndarray | jax.Array


def is_missing(item: object) -> bool:
    named = type(item).__name__ in ("NAType", "NaTType")
    return named or item is None or item is np.ma.masked or item != item


def as_array(value: Any, what: str) -> Numeric:
    """Of whatever type its values have, with None for those that are masked."""
    if isinstance(value, jax.Array):
        return value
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
    # From the original: NumPy turns every number in a list with one string into text.
    is_text = array.dtype.kind in "UST" and isinstance(value, list | tuple)
    return np.asarray(value, dtype=object) if is_text else array


def _from_objects(array: np.ndarray, what: str) -> np.ndarray:
    is_number = np.vectorize(
        lambda x: isinstance(x, numbers.Real | Decimal | np.bool_) or is_missing(x), otypes=[bool]
    )(array)
    if not is_number.all():
        if array.ndim == 2:
            axis = int(np.argmin(is_number.all(axis=0)))
            return _from_objects(array[:, axis], f"{what} column {axis}")
        raise ValueError(
            f"{what} has {(~is_number).sum()} values that are not numbers, such as "
            f"{array[~is_number][0]!r}. Convert them to numbers, leave them out, or if they are "
            "labels, declare them with jaxkde.Categories in the bounds."
        )
    return np.vectorize(lambda x: np.nan if is_missing(x) else float(x), otypes=[float])(array)


def numeric(value: Any, what: str) -> Numeric:
    """`value` as an array of real numbers, with NaN for whatever is missing."""
    array = as_array(value, what)
    if array.dtype.kind in "OUST":
        return _from_objects(np.asarray(array, dtype=object), what)
    real = any(jnp.issubdtype(array.dtype, kind) for kind in (jnp.floating, jnp.integer, bool))
    if not real or array.dtype.kind == "m":
        raise ValueError(
            f"{what} has {array.size} values of type {array.dtype}, which are not real numbers. "
            "Convert them first; times, for example, to seconds."
        )
    return array
