"""`Summary`, which stands for any number of rows, and the record that its pickles hold."""

import math
import numbers
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxkde._api.entry import entry
from jaxkde._data.checks import Names
from jaxkde._data.numbers import Numeric
from jaxkde._data.sample import StandFor
from jaxkde._data.streams import chunks, parts, sources
from jaxkde._data.streams.chunks import Columns
from jaxkde._data.streams.parts import Part
from jaxkde._data.tables import Labelled
from jaxkde._files.record import summary_parts

VERSION = 2
_SMALLEST = 16
# Thinning leaves a random sample's variance times this over the squared number of kept rows across
# a kernel. On two to five axes of Beta rows, it was measured at 5 to 22.
_THINNING_NOISE = 12.0


@dataclass(frozen=True, eq=False, repr=False, init=False)
class Summary:
    """A bounded stand-in for any number of rows, which `fit` takes in their place. Immutable.

    It keeps real rows with weights, picked evenly across the data. Up to `size` rows it loses
    nothing. Beyond that it keeps each column's extremes and rare labels, and the true count.

    Args:
        size: The most rows that a fit is given. Meanwhile it holds up to five times as many.

    Examples:
        >>> import jaxkde
        >>> jaxkde.Summary().add([0.1, 0.2]).merge(jaxkde.Summary().add([0.7]))
        Summary(size=1048576, count=3, kept=3)
    """

    size: int
    _columns: Columns | None
    _parts: tuple[Part, ...]
    _chunks: int

    def __init__(self, size: int = 2**20) -> None:
        if not isinstance(size, numbers.Integral) or size < _SMALLEST:
            raise ValueError(f"size must be an integer of at least {_SMALLEST}; got {size!r}.")
        vars(self).update(size=int(size), _columns=None, _parts=(), _chunks=0)

    @property
    def count(self) -> int:
        """The number of rows that have been added, without those of zero weight."""
        return sum(part.count for part in self._parts)

    @property
    def names(self) -> Names:
        """The names of the columns, or None."""
        return self._columns and self._columns.names

    @entry
    def add(self, rows: Any, *, weights: Any = None, log_weights: Any = None) -> "Summary":
        """Return a new summary that has these rows too: whatever `fit` takes as data.

        Weights keep their scale from one chunk to the next, and may be the name of a column.
        Rows that are on a device are summarised there.
        """
        if sources.is_stream(rows):
            return with_stream(self, rows, weights, log_weights, None, for_fit=False)
        return _extended(self, rows, weights, log_weights, None)

    @entry
    def merge(self, other: "Summary") -> "Summary":
        """Return a new summary of the rows of both, with the smaller of their sizes."""
        if not isinstance(other, Summary):
            raise ValueError(
                f"merge takes a Summary; got {type(other).__name__}. For rows, use add."
            )
        try:
            return self._with(
                other._columns, other._parts, other._chunks, min(self.size, other.size)
            )
        except ValueError as error:
            raise ValueError(f"Cannot merge the other summary: {error}") from None

    def __repr__(self) -> str:
        kept = sum(len(part.weights) for part in self._parts)
        names = "" if self.names is None else f", names={list(self.names)}"
        return f"Summary(size={self.size}, count={self.count}, kept={kept}{names})"

    def __getstate__(self) -> dict[str, Any]:
        # Plain values under fixed names, so that a pickle does not depend on private classes.
        columns = self._columns and {
            "names": self._columns.names,
            "flat": self._columns.flat,
            "is_column": self._columns.is_column,
            "elements": self._columns.elements,
            "labels": self._columns.labels,
        }
        saved = [
            {
                "values": jax.device_get(part.values),
                "weights": jax.device_get(part.weights),
                "kept": jax.device_get(part.kept),
                "count": part.count,
                "log_total": part.log_total,
                "log_squares": part.log_squares,
            }
            for part in self._parts
        ]
        record = {"size": self.size, "chunks": self._chunks, "columns": columns, "parts": saved}
        return {"version": VERSION, **record}

    def __setstate__(self, record: Mapping[str, Any]) -> None:
        if record["version"] > VERSION:
            raise ValueError(
                f"This Summary has format version {record['version']}, and this release of jaxkde "
                f"reads up to {VERSION}. Upgrade jaxkde."
            )
        own = record["columns"]
        columns = own and Columns(
            own["names"], own["flat"], own["is_column"], own["elements"], own["labels"]
        )
        held = tuple(
            Part(x["values"], x["weights"], x["kept"], x["count"], x["log_total"], x["log_squares"])
            for x in summary_parts(record)
        )
        vars(self).update(vars(_of(record["size"], columns, held, record["chunks"])))

    def _with(self, columns: Columns | None, more: Any, added: int, size: int) -> "Summary":
        """Return the summary with `more` parts that have these columns, from `added` chunks."""
        own, matched = self._columns or columns, []
        for part in more:
            own, part = chunks.united(own, columns, part)  # type: ignore[arg-type]
            matched.append(part)
        every = [*self._parts, *matched]
        return _of(size, own, parts.carried(every, size) if every else (), self._chunks + added)


def _of(size: int, columns: Columns | None, held: tuple[Part, ...], added: int) -> Summary:
    summary = Summary(size)
    vars(summary).update(_columns=columns, _parts=held, _chunks=added)
    return summary


def _extended(summary: Summary, rows: Any, weights: Any, log_weights: Any, bounds: Any) -> Summary:
    """Return the summary with one more chunk, which is checked against any `bounds`."""
    try:
        columns, *part = chunks.read(rows, weights, log_weights, bounds) or (None,)
        return summary._with(columns, part, 1, summary.size)
    except ValueError as error:
        raise ValueError(f"In chunk {summary._chunks}, counting from 0: {error}") from None


def with_stream(
    summary: Summary, stream: Any, weights: Any, log_weights: Any, bounds: Any, for_fit: bool
) -> Summary:
    """Return the summary with a stream's chunks, each of which must lie within the `bounds`."""
    if weights is not None and log_weights is not None:
        raise ValueError("Give weights or log_weights, and not both.")
    is_log = log_weights is not None
    what, given = ("log_weights", log_weights) if is_log else ("weights", weights)
    with sources.progress() as advance, sources.chunks_of(stream, given, what) as pairs:
        for chunk, own in pairs:
            before, (plain, logs) = summary.count, (None, own) if is_log else (own, None)
            # Open bounds still tell a column of text from one of numbers.
            checked = (None, None) if for_fit and bounds is None and not before else bounds
            summary = _extended(summary, chunk, plain, logs, checked)
            advance(summary.count - before)
    return summary


class StandIns(NamedTuple):
    """The rows that a fit is given for a summary."""

    data: Labelled
    weights: Numeric | None
    stand_for: StandFor | None
    """None unless they were thinned."""


def _after_thinning(true: float, kept: float, dimension: int) -> tuple[float, float]:
    """Return the effective sample size whose variance is the stream's plus that of thinning it.

    The second result is the variance of thinning, over that of a random sample of as many rows.
    """
    size = true
    for _ in range(3):
        across = kept ** (1 / dimension) / size ** (1 / (dimension + 4))
        noise = min(_THINNING_NOISE / across**2, 1)
        size = 1 / (1 / true + noise * max(1 / kept - 1 / true, 0))
    return size, noise


def stand_ins(summary: Summary) -> StandIns:
    """Return at most `size` of a summary's rows, as `fit` takes them."""
    if summary._columns is None:
        raise ValueError(
            "data is empty: no chunk had a row with weight. If it is a stream that has been read "
            "before, open it anew."
        )
    whole = parts.joined(summary._parts)
    true = math.exp(2 * whole.log_total - whole.log_squares)
    if summary.count <= summary.size:
        are_equal = math.isclose(true, whole.count, rel_tol=1e-12)
        return StandIns(
            summary._columns.as_data(whole.values), None if are_equal else whole.weights, None
        )
    values, weights, kept, *_ = parts.thinned(whole, max(summary.size, parts.fewest_rows(whole)), 0)
    # The selectors take evenly spaced rows for a random sample, and runs of rows for a chain's.
    order = np.random.default_rng(0).permutation(len(weights))
    size, noise = _after_thinning(true, 1 / float(jax.device_get((weights**2).sum())), len(values))
    # Horvitz and Thompson's variance: that of the stream's rows, and that of picking among them.
    effects = (kept + noise * (1 - kept))[order]
    data = summary._columns.as_data(values[:, order])
    return StandIns(data, weights[order], StandFor(size, effects))
