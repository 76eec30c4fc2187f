"""Telling a stream from an array or a table, and going through its chunks."""

import importlib.util
import itertools
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from jaxkde._data.streams import rows

# DuckDB's own default is a million rows of every column.
_BATCH_ROWS = 2**18
# A progress bar appears after so many seconds.
_PATIENCE = 3
_PARTLY_USED = "The stream is now partly used: open it anew before you try again."

Pair = tuple[Any, Any]
"""A chunk and its weights."""


def _is_relation(data: Any) -> bool:
    return hasattr(type(data), "sql_query")


def _is_scannable(data: Any) -> bool:
    """Return whether this is Arrow's data set or scanner."""
    return hasattr(type(data), "to_batches") and hasattr(type(data), "count_rows")


def is_stream(data: Any) -> bool:
    """Return whether the data come in chunks or row by row.

    No library is imported: each is known by what its class has.
    """
    kind = type(data)
    if hasattr(kind, "read_next_batch") or hasattr(kind, "fetchmany"):
        return True
    is_iterator = isinstance(data, Iterator) and not hasattr(kind, "readline")
    return is_iterator or _is_scannable(data) or _is_relation(data)


def _opened(stream: Any, opened: ExitStack) -> Iterator[Any]:
    """Return a stream's items. A reader that this opens is closed with the stack."""
    if _is_relation(stream):
        read = getattr(stream, "to_arrow_reader", None) or stream.fetch_arrow_reader
        return iter(opened.enter_context(read(_BATCH_ROWS)))
    if hasattr(type(stream), "fetchmany"):
        return rows.of_cursor(stream)
    return iter(stream.to_batches() if _is_scannable(stream) else stream)


def _in_pairs(chunks: Iterator[Any], weights: Iterator[Any], what: str) -> Iterator[Pair]:
    ended = object()
    for number, pair in enumerate(itertools.zip_longest(chunks, weights, fillvalue=ended)):
        if any(x is ended for x in pair):
            shorter = "data" if pair[0] is ended else what
            raise ValueError(f"data and {what} must have as many chunks; {shorter} has {number}.")
        yield pair


def _require_weights(stream: Any, weights: Any, what: str) -> None:
    if not (weights is None or isinstance(weights, str | list | tuple) or is_stream(weights)):
        raise ValueError(
            f"For a stream, {what} must be the name of a column, or an iterator with an array for "
            f"each chunk; got {type(weights).__name__}."
        )
    if _is_relation(stream) and _is_relation(weights):
        raise ValueError(
            f"data and {what} are two DuckDB queries. A connection runs one at a time, and two "
            f"need not give their rows in one order. Select the {what} with the data, and pass "
            "the name of their column."
        )


@contextmanager
def chunks_of(stream: Any, weights: Any, what: str) -> Iterator[Iterator[Pair]]:
    """Open a stream, for each chunk with its weights: a column's name, or their own next chunk.

    An error says so if it leaves the caller's stream partly used, since a second try would
    silently fit the rest.
    """
    _require_weights(stream, weights, what)
    try:
        with ExitStack() as opened:
            chunks = rows.as_chunks(_opened(stream, opened))
            if weights is None or isinstance(weights, str):
                yield zip(chunks, itertools.repeat(weights))
            else:
                yield _in_pairs(chunks, rows.as_chunks_of_weights(_opened(weights, opened)), what)
    except BaseException as error:
        if any(
            is_stream(x) and not (_is_relation(x) or _is_scannable(x)) for x in (stream, weights)
        ):
            if type(error) is ValueError:
                error.args = (f"{error} {_PARTLY_USED}",)
            else:
                error.add_note(_PARTLY_USED)
        raise


@contextmanager
def progress() -> Iterator[Any]:
    """Yield a function that counts rows, on a bar if there is a terminal and tqdm."""
    if importlib.util.find_spec("tqdm") is None:
        yield int
        return
    options = {"unit": " rows", "unit_scale": True, "delay": _PATIENCE, "disable": None}
    with importlib.import_module("tqdm").tqdm(desc="Summarising", **options) as bar:
        yield bar.update
