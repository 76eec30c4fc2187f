"""Telling an iterator of rows from one of chunks, and gathering its rows into chunks."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import chain, islice
from typing import Any

import jax
import numpy as np

from jaxkde._data.observations import MAX_DIMENSION

# As Python's own objects, so many rows of 32 numbers take some 70 MB.
CHUNK_ROWS = 2**16
_SEQUENCES = list, np.ndarray, jax.Array


def is_value(item: Any) -> bool:
    """Return whether this is one cell of a table, and no array, record or table."""
    if isinstance(item, float | int | str | bytes):
        return True
    if hasattr(type(item), "__array__"):
        return getattr(item, "ndim", None) == 0
    return not hasattr(type(item), "__len__")


def _is_row(item: Any) -> bool:
    """Return whether this is one value, or a tuple or a record of values. A list is a chunk."""
    if isinstance(item, Mapping):
        return bool(item) and all(map(is_value, item.values()))
    if isinstance(item, np.void):
        return True
    if isinstance(item, Sequence) and not isinstance(item, list | range | str | bytes):
        return bool(item) and all(map(is_value, item))
    return is_value(item) and not isinstance(item, str)


def _names_of(row: Any) -> Sequence[str] | None:
    """Return the fields of a named tuple, of SQLAlchemy's row, or of sqlite3's."""
    return row.keys() if hasattr(type(row), "keys") else getattr(row, "_fields", None)


def _as_chunk(rows: list[Any], names: Sequence[str] | None) -> Any:
    first = rows[0]
    if isinstance(first, np.void):
        return np.array(rows)
    if isinstance(first, Mapping) or is_value(first):
        return rows
    if len(first) > MAX_DIMENSION or any(is_value(row) or len(row) != len(first) for row in rows):
        raise ValueError(
            f"Each tuple of a stream is one row, so all must have one length, of at most "
            f"{MAX_DIMENSION}. If yours are chunks of one column, yield lists or arrays instead."
        )
    if (names := names or _names_of(first)) is None:
        return [tuple(row) for row in rows]
    if len(set(names)) < len(names):
        raise ValueError(f"data must name each column once; its columns are {list(names)}.")
    table = dict(zip(names, map(list, zip(*rows, strict=True)), strict=True))
    # pandas' `itertuples` begins each row with its index, which is no column.
    if type(first).__name__ == "Pandas" and names[0] == "Index":
        del table["Index"]
    return table


def _batches(items: Iterator[Any]) -> Iterator[list[Any]]:
    return iter(lambda: list(islice(items, CHUNK_ROWS)), [])


def of_cursor(cursor: Any) -> Iterator[Any]:
    """Yield the rows of a database's cursor as tables, under the names of its columns."""
    names = [column[0] for column in getattr(cursor, "description", None) or ()]
    while rows := list(cursor.fetchmany(CHUNK_ROWS)):
        yield _as_chunk(rows, names)


def _refuse_if_ambiguous(first: Any, rest: Iterator[Any]) -> Iterator[Any]:
    """Return all the items, unless they are short vectors that could be rows as well as chunks."""

    def could_be_a_row(item: Any) -> bool:
        is_short = isinstance(item, _SEQUENCES) and not is_value(item) and len(item) == length
        return is_short and all(map(is_value, item))

    length, seen = len(first) if isinstance(first, _SEQUENCES) else 0, [first]
    if not (1 < length <= MAX_DIMENSION and could_be_a_row(first)):
        return chain(seen, rest)
    # A table has more rows than columns. The items are copied, as a reader may reuse its buffer.
    seen = [first.copy()]
    for item in islice(rest, length):
        seen.append(item.copy() if could_be_a_row(item) else item)
        if not could_be_a_row(item):
            return chain(seen, rest)
    if len(seen) > length:
        raise ValueError(
            f"The stream's items are vectors of {length} values, which could be rows of {length} "
            "columns, or chunks of one column. For rows, pass map(tuple, items). For chunks, give "
            "each the shape (n, 1), or join them."
        )
    return iter(seen)


def as_chunks(items: Iterator[Any]) -> Iterator[Any]:
    """Yield an iterator's chunks: its own items, or else batches of them if they are rows."""
    for first in items:
        if _is_row(first):
            yield from (_as_chunk(rows, None) for rows in _batches(chain([first], items)))
        else:
            yield from _refuse_if_ambiguous(first, items)


def as_chunks_of_weights(items: Iterator[Any]) -> Iterator[Any]:
    """Yield the chunks of one number for each row. Single numbers are batched as rows are."""
    for first in items:
        every = chain([first], items)
        yield from _batches(every) if is_value(first) else every
