"""Reading one chunk of a stream: its columns, its labels and its weights."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxkde._backend.tracing import is_traced
from jaxkde._data import reading, tables
from jaxkde._data.checks import Name, Names, column
from jaxkde._data.faults import require_finite
from jaxkde._data.limits import MOST_LABELS
from jaxkde._data.numbers import Numeric, is_missing, numeric
from jaxkde._data.observations import MAX_DIMENSION, check_chunk, require_shape
from jaxkde._data.streams.parts import Part
from jaxkde._data.supports import Label, plain
from jaxkde._data.tables import Labelled
from jaxkde._data.weights import over_largest, read_log_weights, read_weights


class Columns(NamedTuple):
    """What the chunks of one stream have in common."""

    names: Names
    flat: bool
    is_column: bool
    """Whether flat values were a table's column, and so hold a category's labels."""
    elements: tuple[tuple[Name, tuple[Name, ...]], ...]
    labels: tuple[tuple[Label, ...] | None, ...]
    """Those that each column of text has had, in their order of appearance."""

    def __str__(self) -> str:
        shape = "(n,)" if self.flat else f"(n, {len(self.labels)})"
        return f"the shape {shape}" if self.names is None else f"the columns {list(self.names)}"

    def as_data(self, values: Numeric) -> Labelled:
        """Return rows `(d, n)` in the form in which they came, with their labels."""
        each = [
            own if labels is None else np.array(labels, object)[np.asarray(own, int)]
            for own, labels in zip(values, self.labels, strict=True)
        ]
        if self.flat:
            return Labelled(
                each[0], None, str(self.names[0]) if self.names else None, self.is_column
            )
        if self.names is None:
            return Labelled(np.stack(each, axis=-1) if any(self.labels) else values.T)
        return Labelled(dict(zip(self.names, each, strict=True)), elements=dict(self.elements))


def united(first: Columns, second: Columns, part: Part) -> tuple[Columns, Part]:
    """Return the columns of both, and a part of the second with its order and labels to match."""
    shapes = [
        (set(x.names or ()), x.flat, len(x.labels), dict(x.elements)) for x in (first, second)
    ]
    if shapes[0] != shapes[1]:
        raise ValueError(f"it has {second}, where earlier rows have {first}.")
    if first == second:
        return first, part
    order = [(second.names or ()).index(name) for name in first.names or ()]
    rows, labels = [], []
    for axis, other in enumerate(order or range(len(first.labels))):
        old, new, values = first.labels[axis], second.labels[other], part.values[other]
        if (old is None) != (new is None):
            now, before = ("numbers", "text")[:: 1 if new is None else -1]
            raise ValueError(
                f"its {column(first.names, axis)} has {now}, where earlier rows have {before}."
            )
        if old is not None and new is not None:
            places = _places(old + new, column(first.names, axis))
            old = tuple(places)
            values = np.array([places[label] for label in new], np.uint16)[values.astype(int)]
        rows.append(values)
        labels.append(old)
    library = jnp if isinstance(part.values, jax.Array) else np
    return first._replace(labels=tuple(labels)), part._replace(values=library.stack(rows))


def _places(items: Any, name: str) -> dict[Label, int]:
    places = {item: place for place, item in enumerate(dict.fromkeys(items))}
    if len(places) > MOST_LABELS:
        raise ValueError(
            f"data {name} has over {MOST_LABELS:,} labels, which is too many for a categorical "
            "axis. Leave it out."
        )
    return places


def _encoded(values: Numeric, name: str) -> tuple[Numeric, tuple[Label, ...] | None]:
    """Return a column as numbers, and its labels if it has text. A missing value is NaN."""
    items = values.tolist() if values.dtype.kind in "OUST" else []
    if not any(isinstance(item, str) for item in items):
        return numeric(values, f"data {name}", True), None
    places = _places((plain(x) for x in dict.fromkeys(items) if not is_missing(x)), name)
    return np.array([places.get(item, np.nan) for item in items], np.float32), tuple(places)


def _without_weights(chunk: Any, given: Any, what: str) -> tuple[Labelled, Any]:
    """Return a chunk and its weights, which may have been given as the name of a column."""
    reading.refuse_path(chunk)
    source = tables.read(chunk, "data")
    if not isinstance(given, str):
        return source, given
    if not source.is_table or given not in source.values:
        have = f"its columns are {list(source.values)}" if source.is_table else "it is no table"
        raise ValueError(f"{what} names the column {given!r}, but {have}.")
    others = {name: values for name, values in source.values.items() if name != given}
    return replace(source, values=others), source.values[given]


def _scaled_weights(given: Any, is_log: bool, rows: int, index: Any) -> tuple[Numeric, float]:
    """Return the weights over their largest, and the log of that."""
    if is_log:
        logs = read_log_weights(given, rows, index)
        largest = float(jax.device_get(logs.max()))
        with np.errstate(under="ignore"):
            relative = logs - (largest if largest > -np.inf else 0)
            return (jnp if isinstance(logs, jax.Array) else np).exp(relative), largest
    values = read_weights(given, rows, index)
    largest = float(jax.device_get(values.max()))
    dtype = jnp.result_type(float) if isinstance(values, jax.Array) else np.float64
    return over_largest(values, dtype), math.log(largest) if largest else -np.inf


def read(chunk: Any, weights: Any, log_weights: Any, bounds: Any) -> tuple[Columns, Part] | None:
    """Return a chunk's columns and its rows that have weight, or None if it has no such rows.

    It raises the errors that `fit` would, with these `bounds`.
    """
    if weights is not None and log_weights is not None:
        raise ValueError("Give weights or log_weights, and not both.")
    is_log = log_weights is not None
    what, given = ("log_weights", log_weights) if is_log else ("weights", weights)
    source, given = _without_weights(chunk, given, what)
    unread = reading.open_data(source, MAX_DIMENSION)
    values, index = unread.source.values, unread.source.rows
    if is_traced((list(values.values()) if isinstance(values, dict) else values, given)):
        raise ValueError("A summary's shapes depend on its rows, so make it outside jit and grad.")
    if all(
        x.ndim and not len(x) for x in (values.values() if isinstance(values, dict) else [values])
    ):
        return None
    require_shape(values, unread.dimension)
    each = (
        list(values.values()) if isinstance(values, dict) else [values] if unread.flat else values.T
    )
    if len({x.shape for x in each}) > 1 or each[0].ndim != 1:
        raise ValueError("data must have a column of values for each name, all of one length.")
    encoded, labels = zip(
        *(_encoded(x, column(unread.names, k)) for k, x in enumerate(each)), strict=True
    )
    library: Any = jnp if all(isinstance(x, jax.Array) for x in encoded) else np
    rows, count = (
        library.stack(encoded if library is jnp else jax.device_get(encoded)),
        len(each[0]),
    )
    relative, log_largest = (
        (library.ones(count), 0.0)
        if given is None
        else _scaled_weights(given, is_log, count, index)
    )
    if log_largest == -np.inf:
        return None
    relative = (
        jnp.asarray(relative) if library is jnp else np.asarray(jax.device_get(relative), float)
    )
    if not jax.device_get((relative > 0).all()):
        rows, relative = rows[:, relative > 0], relative[relative > 0]
    elements = tuple(unread.source.elements.items()) if unread.names else ()
    columns = Columns(unread.names, unread.flat, unread.source.is_column, elements, labels)
    rows = rows if jnp.issubdtype(rows.dtype, jnp.number) else rows.astype(np.uint8)
    faults = jax.device_get([(rows != rows).sum(axis=1), library.isinf(rows).sum(axis=1)])
    require_finite(faults[0], faults[1], columns.names)
    if bounds is not None:
        check_chunk(columns.as_data(rows), bounds)
    total, squares = map(float, jax.device_get((relative.sum(), (relative**2).sum())))
    logs = math.log(total) + log_largest, math.log(squares) + 2 * log_largest
    kept = library.ones_like(relative, np.float32)
    return columns, Part(rows, relative / total, kept, len(relative), *logs)
