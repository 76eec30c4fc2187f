"""`Conditionals`, as `KDE.given` returns it. Its methods read their arguments for `_queries`."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxkde._api.arguments import ArgumentReader, read_shape
from jaxkde._api.checks import warn_beyond_estimates
from jaxkde._api.diagnostics import report
from jaxkde._api.entry import entry
from jaxkde._backend.compiling import compiled
from jaxkde._backend.tracing import concrete, if_concrete, is_traced
from jaxkde._data import checks, padding, points, reading, tables
from jaxkde._data.checks import Name, Names
from jaxkde._data.frame import Frame, TwoFloat, split
from jaxkde._data.layout import Layout
from jaxkde._data.numbers import Numeric, numeric
from jaxkde._data.supports import Integers, label_counts
from jaxkde._files import record
from jaxkde._models import derived, shapes
from jaxkde._models.interface.density import Density
from jaxkde._models.shapes import settle_tables
from jaxkde._models.state import State
from jaxkde._numerics.unit import Unit
from jaxkde._queries import conditionals
from jaxkde._queries.conditionals import Family, Rows


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class Conditionals:
    """The densities of some axes, given each of m rows of the others. An immutable pytree.

    Each result has the m rows on its first axis, and row i is that of `condition` on row i. A row
    with a missing value gives NaN.
    """

    _joint: State
    """The fit, with the fixed axes first."""
    _rows: Rows
    _count: int = field(metadata={"static": True})
    """The number of rows before padding."""

    def __len__(self) -> int:
        return self._count

    @property
    def names(self) -> Names:
        """The names of the free axes, or None."""
        names = self._joint.description.layout.names
        return names and names[self._fixed :]

    @property
    def point_shape(self) -> tuple[int, ...]:
        """The shape of one point: `()` if one axis is free, and otherwise `(k,)`."""
        free = self._joint.description.layout.dimension - self._fixed
        return () if free == 1 else (free,)

    @entry
    def logpdf(self, y: Any) -> Float[Array, " m"]:
        """Return the log density at one point for each row, or at one point for all."""
        return self._trim(conditionals.log_pdf(self._family, self._read(y))[0])

    @entry
    def pdf(self, y: Any) -> Float[Array, " m"]:
        """Return the density at one point for each row, or at one point for all."""
        return self._trim(conditionals.log_pdf(self._family, self._read(y))[1])

    @entry
    def cdf(self, y: Any) -> Float[Array, " m"]:
        """Return the probability that every coordinate is at most that of each row's point."""
        self._ask.require_few_circles()
        return self._trim(conditionals.cdf(self._family, self._read(y)))

    @entry
    def quantile(self, q: ArrayLike | Sequence[float]) -> Array:
        """Return every row's quantiles, `(m, *q.shape)`, where one axis is free."""
        self._ask.require_line("quantile")
        q = numeric(q, "q").astype(self._ask.dtype)
        checks.require(lambda p: (p >= 0) & (p <= 1), q, "q must be from 0 to 1")
        if not q.size:
            return jnp.zeros((self._count, *q.shape), q.dtype)
        return self._trim(conditionals.quantile(self._family, q.reshape(-1)), q.shape)

    @entry
    def mean(self) -> Float[Array, "m k"]:
        """Return each row's mean, as `KDE.mean` defines it."""
        self._ask.require_numbers("mean")
        self._ask.require_resolved("the mean")
        return self._trim(conditionals.moment(self._family, 0))

    @entry
    def cov(self) -> Float[Array, "m k k"]:
        """Return each row's covariance, as `KDE.cov` defines it."""
        self._ask.require_numbers("cov")
        self._ask.require_order("the covariance")
        return self._trim(conditionals.moment(self._family, 1))

    @entry
    def sample(self, key: Array, shape: int | Sequence[int] = ()) -> Array:
        """Return independent draws for each row, `(m, *shape, *point_shape)`."""
        shape = read_shape(shape)
        self._ask.require_resolved("draws")
        padding.require_indexable(self._count * math.prod(shape), "draws")
        values = conditionals.sample(self._family, key, max(math.prod(shape), 1))
        return self._trim(values, shape + self.point_shape)

    @entry
    def probabilities(self) -> Float[Array, "m k"]:
        """Return each label's probability, in their declared order, where one such axis is free."""
        first, *others = label_counts(self._ask.layout.supports)
        if others or not first:
            raise ValueError(
                "probabilities needs one free axis, which is categorical; the free axes are "
                f"{list(self.names or range(len(others) + 1))}. Take a marginal before given, "
                "or use pdf."
            )
        return self._trim(conditionals.probabilities(self._family, first))

    def __repr__(self) -> str:
        layout = self._joint.description.layout
        if layout.names is None:
            axes = f"given={self._fixed}, free={layout.dimension - self._fixed}"
        else:
            axes = f"given={list(layout.names[: self._fixed])}, free={list(self.names or ())}"
        return f"Conditionals(m={self._count}, {axes})"

    def __getstate__(self) -> tuple[record.Record, np.ndarray]:
        # The fit's versioned record, so that a pickle does not depend on private classes.
        (high, low), validity = jax.device_get((self._rows.values.filled(), self._rows.validity))
        values = (high.astype(np.float64) + low) * validity[:, None]
        return record.to_record(shapes.padded(self._joint)), values[: self._count]

    def __setstate__(self, saved: tuple[record.Record, np.ndarray]) -> None:
        joint = shapes.padded(jax.device_put(record.from_record(saved[0])))
        vars(self).update(vars(entry(_of_first)(joint, saved[1])))

    @property
    def _fixed(self) -> int:
        return int(self._rows.values.high.shape[-1])

    def _part(self, axes: range) -> State:
        """Return the fit with the layout and the frame of these axes."""
        if self._rows.validity.ndim > 1:
            raise ValueError("These Conditionals are a batch; call their methods under jax.vmap.")
        return derived.of_axes(self._joint, np.array(axes), self._joint.description.layout.ordered)

    @property
    def _ask(self) -> ArgumentReader:
        return ArgumentReader(
            self._part(range(self._fixed, self._joint.description.layout.dimension))
        )

    @property
    def _family(self) -> Family:
        first, free = self._part(range(self._fixed)), self._ask.state
        # The number of rows is left out, so that the programs serve other fits too.
        layout = Layout(
            0,
            free.description.layout.dimension,
            None,
            False,
            True,
            free.description.layout.declared,
        )
        description = replace(free.description, layout=layout)
        return Family(self._joint.density, first.frame, free.frame, description, self._rows)

    def _read(self, y: Any) -> TwoFloat:
        ask = self._ask
        values = ask.read_values(y, "y")
        if values.shape[:-1] not in ((), (1,), (self._count,)):
            raise ValueError(
                f"y must be one point for each of the {self._count} rows, or one for all; got "
                f"points of shape {values.shape[:-1]}. For more, use jax.vmap."
            )
        warn_beyond_estimates(
            ask.state.frame, ask.state.open_sides, ask.state.unbounded, values, self.names
        )
        library = jnp if isinstance(values, jax.Array) else np
        values = library.broadcast_to(values, (self._count, values.shape[-1]))
        return split(values, ask.dtype, "y", len(self._rows.validity))

    def _trim(self, values: Array, each: tuple[int, ...] | None = None) -> Array:
        shape = self._count, *(values.shape[1:] if each is None else each)
        return self._ask.gathered(padding.trim(values, shape))


def _repeated(columns: dict[Name, Any]) -> dict[Name, Any]:
    """Return the columns, with each single value repeated to the length of the others."""

    def is_single(x: Any) -> bool:
        return isinstance(x, str) or not np.iterable(x)

    count = next((len(x) for x in columns.values() if not is_single(x)), 1)
    return {
        name: (jnp if isinstance(x, jax.Array) else np).full(count, x) if is_single(x) else x
        for name, x in columns.items()
    }


def _read_rows(ask: ArgumentReader, rows: Any) -> tuple[np.ndarray, Numeric]:
    """Return the axes that `rows` fixes, in increasing order, and their values `(m, j)`."""
    layout = ask.layout
    names = layout.names or tuple(range(layout.dimension))
    if isinstance(rows, dict):
        keys = list(rows)
        ask.axes(reading.each_axis(keys, layout.names), "given")
        named = [names[key] if reading.by_position([key], names) else key for key in keys]
        rows = _repeated(dict(zip(named, rows.values(), strict=True)))
    else:
        source = tables.read(rows, "rows", wanted=lambda x: not reading.by_position([x], names))
        if not source.is_table and source.name is None:
            raise ValueError(
                "given takes a table, or a dict {axis: values}, so that it knows which axes are "
                f"fixed; got {type(rows).__name__}."
            )
        columns = list(source.values) if source.is_table else [source.name]
        keys = [key for key in columns if not reading.by_position([key], names)]
        if not keys:
            raise ValueError(f"rows has none of the fit's columns, which are {list(names)}.")
        rows = rows if source.is_table else {source.name: rows}
    fixed = np.sort(ask.axes(reading.each_axis(keys, layout.names), "given"))
    if len(fixed) == layout.dimension:
        raise ValueError(
            "given must leave at least one axis free, and rows has a column for each. "
            "Drop those whose density you want."
        )
    supports = tuple(layout.supports[axis] for axis in fixed)
    own = Layout(
        0, len(fixed), tuple(names[k] for k in fixed), False, True, supports, layout.elements
    )
    values = own.read_points(rows, "rows")
    if values.ndim != 2 or not len(values):
        raise ValueError(
            f"rows must have one or more values in each column; got the shape {values.shape[:-1]}."
        )
    return fixed, values


def outside(state: State, fixed: np.ndarray, keys: Sequence[Name], values: Numeric) -> str:
    """Return the words for where these `values` of the `fixed` axes lie, which have these keys."""
    if np.isinf(concrete(values, 0)).any():
        return "at infinity, where there is no density"
    bounds = dict(zip(keys, state.precise_bounds()[fixed].tolist(), strict=True))
    supports = [state.description.layout.supports[axis] for axis in fixed]
    or_between = ", or between whole numbers" * any(isinstance(x, Integers) for x in supports)
    return f"outside the bounds {bounds}{or_between}"


@compiled
def _locate(frame: Frame, open_sides: Array | None, validity: Array, values: TwoFloat) -> tuple:
    queries = points.locate(frame, values, open_sides)
    return queries.at, validity * checks.nan_unless(queries.inside[0], validity.dtype)


def locate(state: State, fixed: np.ndarray, values: TwoFloat) -> tuple[Unit, Float[Array, ""]]:
    """Return one row `(1, j)` in the frame, and a validity that is NaN if it lies outside."""
    own = derived.of_axes(state, fixed)
    return _locate(own.frame, own.unbounded, state.valid, values)


@if_concrete
def warn_if_far(
    state: State, fitted: Density, fixed: np.ndarray, at: Unit, logs: Array | None, count: int
) -> None:
    """Warn if any of the first `count` points of the `fixed` axes is far from every fitted row."""
    far = concrete(conditionals.is_far(fitted, fixed, at, logs), np.zeros((1, 1), bool))[:, :count]
    if far.any():
        names = state.description.layout.names
        columns = " and ".join(checks.column(names, k) for k in fixed[far.any(axis=1)].tolist())
        some = (
            f"{far.any(axis=0).sum()} of the {count} conditions lie"
            if count > 1
            else "The condition lies"
        )
        checks.warn(
            f"{some} far from every fitted row, on {columns}. The data say nothing of the other "
            "columns there, however narrow the conditional may be."
        )


def _of_first(joint: State, values: Numeric) -> Conditionals:
    """Return the conditionals of a fit whose first axes have these values `(m, j)`."""
    count, axes = len(values), np.arange(values.shape[-1])
    first, whole = derived.of_axes(joint, axes), joint.density
    marginal = settle_tables(whole.model.marginal(axes, first.settings).simplified())
    densities = whole, Density(first.frame, first.unbounded, marginal, first.valid)
    length = count if is_traced(values) else padding.bucket(count)
    wide = split(values, joint.valid.dtype, "rows", length, "edge")
    rows, is_stray, at = conditionals.locate(*densities, wide)
    if (strays := np.flatnonzero(concrete(is_stray, np.zeros(0))[:count])).size:
        names = first.description.layout.names or axes.tolist()
        where = outside(joint, axes, names, values[strays[0]])
        raise ValueError(
            f"{len(strays)} of the {count} rows lie {where}; the first is "
            f"row {strays[0]}. Drop them, or fit with wider bounds or a warp."
        )
    warn_if_far(joint, densities[1], axes, at, rows.log_density, count)
    if rows.far is not None and np.any(concrete(rows.far, True)):
        return Conditionals(joint, conditionals.with_far_rows(*densities, rows), count)
    return Conditionals(joint, rows._replace(far=None), count)


def given(state: State, rows: Any) -> Conditionals:
    """Return the conditionals of a fit, for the caller's table or dict of fixed values."""
    ask = ArgumentReader(state)
    fixed, values = _read_rows(ask, rows)
    order = np.append(fixed, np.setdiff1d(np.arange(ask.layout.dimension), fixed))
    joint = shapes.settled(report(derived.marginal(state, order)))
    layout = replace(joint.description.layout, ordered=ask.layout.ordered)
    return _of_first(joint._replace(description=replace(joint.description, layout=layout)), values)
