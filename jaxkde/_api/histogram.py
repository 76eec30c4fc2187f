"""`histogram`: read the rows, the edges and the signed weights, and check them."""

from collections.abc import Mapping
from itertools import islice
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxkde._api.entry import entry
from jaxkde._api.selectors import UCV, Bayes, Width
from jaxkde._backend.compiling import compiled, hot
from jaxkde._backend.tracing import concrete, is_traced
from jaxkde._data import checks, padding, reading
from jaxkde._data.checks import Names
from jaxkde._data.frame import Frame, TwoFloat, split, working_type
from jaxkde._data.numbers import Numeric, numeric
from jaxkde._data.supports import Support
from jaxkde._data.weights import read_signed_weights
from jaxkde._numerics.unit import Unit, stack
from jaxkde._queries.histogram import MOST_TABLED_BINS, Smoothing, Table, summed, tabled, tabulate

# Beyond that, the bins are too many and the rows of each too few.
_MOST_AXES = 3

Axis = tuple[Frame, Unit, Smoothing]
"""The outer edges, the inner ones in their unit interval, and the kernels."""


def _read_edges(edges: Any, names: Names, dimension: int) -> tuple[list[Numeric], Any]:
    """Return the edges of each axis, and whether they are valid."""
    if isinstance(edges, Mapping):
        found = reading.for_axes(edges, names, dimension, "edges")
        each = [found[axis] for axis in sorted(found)]
    else:
        is_nested = np.iterable(edges) and any(
            np.iterable(x) or isinstance(x, Support) for x in islice(edges, 1)
        )
        each = list(edges) if is_nested else [edges]
    if any(isinstance(own, Support) for own in each):
        raise ValueError(
            "A histogram's axes are intervals, since its outer edges are bounds. Give whole "
            "numbers edges halfway between them, and each label a histogram of its own."
        )
    vectors, valid = [numeric(own, "edges") for own in each], True
    if len(vectors) != dimension or any(own.ndim != 1 or len(own) < 2 for own in vectors):
        raise ValueError(
            f"edges must be a vector of two or more numbers for each of the {dimension} axes, such "
            f"as numpy.linspace(0, 1, 11); got shapes {[own.shape for own in vectors]}."
        )
    for own in vectors:
        valid &= checks.require(lambda x: abs(x) < np.inf, own, "edges must be finite")
        valid &= checks.require(lambda x: x[1:] > x[:-1], own, "edges must be increasing")
    return vectors, valid


def _read_bandwidth(bandwidth: Any, names: Names, dimension: int, dtype: Any) -> tuple[Any, Any]:
    """Return the bandwidth or the `Width` of each axis, and whether they are valid."""
    if isinstance(bandwidth, str | Bayes | UCV):
        raise ValueError(
            f"A histogram's bandwidth is a number or a Width; got {bandwidth!r}. One that followed "
            "the rows would keep the contents of two samples from adding up."
        )
    what, value = (
        ("Width", bandwidth.w) if isinstance(bandwidth, Width) else ("bandwidth", bandwidth)
    )
    values = reading.read_by_axis(value, names, (0, dimension), None, what)[0].astype(dtype)
    if values.shape not in ((), (dimension,)):
        raise ValueError(
            f"{what} must be a scalar or have shape ({dimension},); got {values.shape}."
        )
    return values, checks.require_above(values, 0, what)


@compiled
def _prepare(
    edges: list[TwoFloat], bandwidth: Array | None, width: Array | None
) -> tuple[list[Axis], Table | None]:
    """Return each axis, and the table if one is to be used."""
    axes = []
    for k, own in enumerate(edges):
        frame = Frame(
            *(jax.tree.map(lambda x, end=end: x[end, None, None], own) for end in (0, -1))
        )
        inner = frame.locate(jax.tree.map(lambda x: x[None, 1:-1], own)).at.take(0)
        h, w = jax.tree.map(lambda x, k=k: x[k] if x.ndim else x, (bandwidth, width))
        axes.append((frame, inner, Smoothing(h, None if w is None else w / frame.width[0, 0])))
    has_table = len(axes) == 1 and 0 < len(inner.u) < MOST_TABLED_BINS
    return axes, tabulate(*axes[0][1:]) if has_table else None


@hot
def _contents(
    axes: list[Axis], table: Table | None, x: TwoFloat, weights: Array, valid: Any
) -> tuple[Array, Int[Array, " d"]]:
    """Return the contents, and the number of stray values on each axis."""
    frames, edges, smoothing = zip(*axes, strict=True)
    located = [
        frame.locate(jax.tree.map(lambda part, k=k: part.T[k, None], x))
        for k, frame in enumerate(frames)
    ]
    strays = jnp.stack([((own.outside | own.missing) & (weights != 0)).sum() for own in located])
    at = stack([own.at.take(0) for own in located])
    contents = (
        summed(edges, smoothing, at, weights)
        if table is None
        else tabled(table, at.take(0), weights)
    )
    return contents * checks.nan_unless(valid & (strays == 0).all(), contents.dtype), strays


@entry
def histogram(x: Any, edges: Any, *, bandwidth: Any, weights: Any = None) -> Float[Array, "..."]:
    """Return smooth bin contents, which have gradients where `numpy.histogram`'s have none.

    Each row gives its whole weight to the bins, in proportion to its kernel's mass in each. So the
    contents add up to the weights' sum, and those of two samples add up to those of both.

    Args:
        x: `(n,)`, or `(n, d)` with d up to 3: an array, a table or a dict of columns.
        edges: An increasing vector, or one for each axis. The outer edges are the bounds.
        bandwidth: Unitless as for `fit`, or a `Width`: one for all axes, or one per axis.
        weights: `(n,)`, of either sign. A zero is an absent row.

    Raises:
        ValueError: For a value outside the edges, or another bad argument. Under a trace, bad
            values give NaN instead.

    Examples:
        >>> import jaxkde
        >>> contents = jaxkde.histogram([0.0, 0.5, 0.9], [0, 0.5, 1], bandwidth=0.001)
        >>> print(" ".join(f"{value:.2f}" for value in contents))
        1.50 1.50
    """
    unread = reading.open_data(x, 32)
    names, dimension = unread.names, unread.dimension
    values = unread.read((None,) * dimension, "x")
    if values.ndim not in (1, 2) or not 0 < dimension <= _MOST_AXES:
        raise ValueError(f"x must have shape (n,), or (n, d) with d up to 3; got {values.shape}.")
    if reading.may_be_sorted(x) and not isinstance(edges, Mapping):
        raise ValueError(reading.unordered("edges", names))
    count, dtype = len(values), working_type(values)
    vectors, valid = _read_edges(edges, names, dimension)
    scale, valid_scale = _read_bandwidth(bandwidth, names, dimension, dtype)
    weights, valid_weights = read_signed_weights(weights, count, unread.source.rows, dtype)
    padding.require_indexable(count, "rows")
    arguments = (
        [split(own, dtype, "edges") for own in vectors],
        *((None, scale) if isinstance(bandwidth, Width) else (scale, None)),
    )
    if is_traced(arguments):
        axes, table = _prepare(*arguments)
    else:
        # The table is most of the code. As a constant, it stays out of the caller's program.
        with jax.core.eval_context():
            axes, table = _prepare(*arguments)
    length = max(count, 1) if is_traced((values, weights)) else padding.bucket(count)
    rows = split(values.reshape(count, dimension), dtype, "x", length)
    valid = np.True_ & valid & valid_scale & valid_weights
    contents, strays = _contents(axes, table, rows, padding.pad_rows(weights, length), valid)
    for axis in np.flatnonzero(strays := concrete(strays, 0)).tolist():
        low, high = vectors[axis][0], vectors[axis][-1]
        raise ValueError(
            f"x {checks.column(names, axis)} has {strays[axis]} values that are NaN or outside its "
            f"edges, {low:g} to {high:g}. Widen the edges, or give those rows a weight of 0."
        )
    return contents
