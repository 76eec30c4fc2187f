"""`histogram`: read the rows, the edges and the signed weights, and check them."""

import math
from collections.abc import Mapping
from itertools import islice
from operator import itemgetter
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxkde._api.entry import entry
from jaxkde._api.selectors import UCV, Bayes, Width
from jaxkde._backend.compiling import compiled, hot
from jaxkde._backend.tracing import concrete, is_traced
from jaxkde._data import checks, limits, padding, reading
from jaxkde._data.checks import Names
from jaxkde._data.frame import Frame, TwoFloat, split, working_type
from jaxkde._data.numbers import Numeric, numeric
from jaxkde._data.supports import Support
from jaxkde._data.weights import read_signed_weights
from jaxkde._numerics.tensor import where
from jaxkde._numerics.unit import Unit, clear_of_bounds, difference, logit_limit, select, stack
from jaxkde._queries.histogram import MOST_TABLED_BINS, Smoothing, Table, summed, tabled, tabulate

# Beyond that, the bins are too many and the rows of each too few.
_MOST_AXES = 3

# Rounding may move an edge by at most this part of a kernel's width, or of a bin beside it.
_COARSEST = 1 / 32


class Axis(NamedTuple):
    given: Frame
    """The outer edges, which no row may lie beyond."""
    frame: Frame
    """The bounds of the kernels, which may be nearer."""
    edges: Unit
    """The inner edges, in that frame."""
    smoothing: Smoothing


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
    limits.require_few_nodes([len(own) - 1 for own in vectors], "bins")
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


def _within_reach(edges: TwoFloat, width: Array) -> Frame:
    """Return the outer edges, but no further from the inner ones than kernels of a `width` reach.

    The unit interval has few digits in its middle, so far edges would blur the near ones. A bound
    at r widths skews a kernel by about 1/r and rounds it by r * eps, which balance at `eps**-0.5`.
    """
    reach = jax.lax.stop_gradient(width) * float(jnp.finfo(width.dtype).eps) ** -0.5

    def end(outer: int, inner: int, sign: int) -> TwoFloat:
        far, near = (
            jax.tree.map(itemgetter((k, None, None)), edges.filled()) for k in (outer, inner)
        )
        near = jax.lax.stop_gradient(near._replace(low=near.low + sign * reach))
        return where(sign * far.minus(near) > 0, near, far)

    return Frame(end(0, 1, -1), end(-1, -2, 1))


@compiled
def _prepare(
    edges: list[TwoFloat], bandwidth: Array | None, width: Array | None
) -> tuple[list[Axis], Table | None]:
    """Return each axis, and the table if one is to be used."""
    axes = []
    for k, own in enumerate(edges):
        h, w = jax.tree.map(lambda x, k=k: x[k] if x.ndim else x, (bandwidth, width))
        given = Frame(*(jax.tree.map(itemgetter((end, None, None)), own) for end in (0, -1)))
        frame = given if w is None or len(own.high) == 2 else _within_reach(own, w)
        inner = frame.locate(jax.tree.map(lambda x: x[None, 1:-1], own)).at.take(0)
        smoothing = Smoothing(h, None if w is None else w / frame.width[0, 0])
        axes.append(Axis(given, frame, inner, smoothing))
    has_table = len(axes) == 1 and 0 < len(inner.u) < MOST_TABLED_BINS
    return axes, tabulate(inner, smoothing) if has_table else None


def _is_coarse(axis: Axis) -> Bool[Array, ""]:
    """Return whether rounding at an inner edge is too coarse for kernels of a given `Width`."""
    if (deviation := axis.smoothing.deviation) is None:
        return jnp.zeros((), bool)
    spacing = jnp.finfo(deviation.dtype).eps / 2 * jnp.minimum(*axis.edges)
    gaps = jnp.pad(
        difference(axis.edges.take(slice(1, None)), axis.edges.take(slice(-1))),
        1,
        constant_values=1,
    )
    # Kernels that are narrower still stand for none, and do no harm while the bins are resolved.
    finest = jnp.maximum(deviation, jnp.minimum(gaps[1:], gaps[:-1])[: len(spacing)])
    return (spacing > _COARSEST * finest).any()


@hot
def _contents(
    axes: list[Axis], table: Table | None, x: TwoFloat, weights: Array, valid: Any
) -> tuple[Array, Int[Array, " d"], Bool[Array, " d"]]:
    """Return the contents; and for each axis, its stray values' number and `_is_coarse`."""
    *_, edges, smoothing = zip(*axes, strict=True)
    columns = [jax.tree.map(lambda part, k=k: part.T[k, None], x) for k in range(len(axes))]
    located = [axis.given.locate(own) for axis, own in zip(axes, columns, strict=True)]
    strays = jnp.stack([((own.outside | own.missing) & (weights != 0)).sum() for own in located])
    at = stack([axis.frame.locate(own).at.take(0) for axis, own in zip(axes, columns, strict=True)])
    # The table ends here too. Nearer to a bound, a gradient's factor 1/u would overflow.
    least = math.exp(-logit_limit(weights.dtype))
    at = select(at.on_bound, at, clear_of_bounds(at, least))
    coarse = jnp.stack([_is_coarse(axis) for axis in axes])
    contents = (
        summed(edges, smoothing, at, weights)
        if table is None
        else tabled(table, at.take(0), weights)
    )
    valid &= (strays == 0).all() & ~coarse.any()
    return contents * checks.nan_unless(valid, contents.dtype), strays, coarse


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
    padded = padding.pad_rows(weights, length)
    contents, strays, coarse = _contents(axes, table, rows, padded, valid)
    for axis in np.flatnonzero(strays := concrete(strays, 0)).tolist():
        low, high = vectors[axis][0], vectors[axis][-1]
        raise ValueError(
            f"x {checks.column(names, axis)} has {strays[axis]} values that are NaN or outside its "
            f"edges, {low:g} to {high:g}. Widen the edges, or give those rows a weight of 0."
        )
    for axis in np.flatnonzero(concrete(coarse, False)).tolist():
        raise ValueError(
            f"The inner edges of {checks.column(names, axis)} span too much for {dtype} to resolve "
            f"its narrowest bins and its kernels. Drop the far edges, or {checks.ENABLE_X64}."
        )
    return contents
