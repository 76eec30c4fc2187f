"""Telling a stream from an array or a table, and going through its chunks."""

import importlib.util
import itertools
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

# DuckDB's own default is a million rows of every column.
_BATCH_ROWS = 2**18
# A progress bar appears after so many seconds.
_PATIENCE = 3


def chunks_of(data: Any) -> Iterator[Any] | None:
    """Return the chunks of a stream, or None if the data are no stream.

    No library is imported: each is known by what its class has.
    """
    kind = type(data)
    if hasattr(kind, "read_next_batch"):
        return iter(data)
    if hasattr(kind, "to_batches") and hasattr(kind, "count_rows"):
        return iter(data.to_batches())
    if hasattr(kind, "sql_query"):
        read = getattr(data, "to_arrow_reader", None) or data.fetch_arrow_reader
        return iter(read(_BATCH_ROWS))
    return data if isinstance(data, Iterator) and not hasattr(kind, "readline") else None


def with_weights(chunks: Iterator[Any], weights: Any, what: str) -> Iterator[tuple[Any, Any]]:
    """Yield each chunk with its weights: a column's name, or the next of their own chunks."""
    if weights is None or isinstance(weights, str):
        yield from zip(chunks, itertools.repeat(weights))
        return
    own = iter(weights) if isinstance(weights, list | tuple) else chunks_of(weights)
    if own is None:
        raise ValueError(
            f"For a stream, {what} must be the name of a column, or an iterator with an array for "
            f"each chunk; got {type(weights).__name__}."
        )
    ended = object()
    for number, pair in enumerate(itertools.zip_longest(chunks, own, fillvalue=ended)):
        if any(x is ended for x in pair):
            shorter = "data" if pair[0] is ended else what
            raise ValueError(f"data and {what} must have as many chunks; {shorter} has {number}.")
        yield pair


@contextmanager
def progress() -> Iterator[Any]:
    """Yield a function that counts rows, on a bar if there is a terminal and tqdm."""
    if importlib.util.find_spec("tqdm") is None:
        yield int
        return
    options = {"unit": " rows", "unit_scale": True, "delay": _PATIENCE, "disable": None}
    with importlib.import_module("tqdm").tqdm(desc="Summarising", **options) as bar:
        yield bar.update
