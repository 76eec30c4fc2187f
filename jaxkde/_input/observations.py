"""From the caller's data, bounds and weights to a checked sample on the unit cube."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxkde._engine.sample import Sample, effective_size
from jaxkde._input import checks, padding, reading
from jaxkde._input.bounds import check_bounds, goes_by_position, read_bounds, without_labels
from jaxkde._input.checks import ENABLE_X64, Names, column, require, require_above
from jaxkde._input.frame import Frame, split, working_type
from jaxkde._input.numbers import Numeric, numeric
from jaxkde._input.rescaling import Diagnostics, rescale
from jaxkde._input.supports import Categories, Support, Supports, kinds_of, label_counts
from jaxkde._jax.compiling import compiled
from jaxkde._jax.devices import Engine
from jaxkde._jax.tracing import is_traced
from jaxkde._select.bayes import Prior, default_alpha
from jaxkde._ties.ties import stated_copies

MAX_DIMENSION = 32


@dataclass(frozen=True)
class Layout:
    """What the data looked like."""

    rows: int
    dimension: int
    names: Names
    flat: bool
    """Whether they were `(n,)`, so that points have no axis of coordinates either."""
    ordered: bool = True
    """False if JAX may have sorted the names, so that a position says nothing."""
    declared: Supports = ()
    """Empty if all axes are intervals."""

    def __post_init__(self) -> None:
        vars(self)["declared"] = self.declared if any(self.declared) else ()

    @property
    def supports(self) -> Supports:
        return self.declared or (None,) * self.dimension

    def read_points(self, points: Any, what: str) -> Numeric:
        unread = reading.open_points(points, self.names, self.flat, what)
        if unread.names is None:
            self.require_order(what)
        return reading.read_points(unread, self.supports, what)

    @property
    def shape(self) -> tuple[int, int]:
        return self.rows, self.dimension

    def require_order(self, what: str) -> None:
        if not self.ordered:
            raise ValueError(reading.unordered(what, self.names))


@compiled
def _prior(weights: jax.Array, most: Any, alpha: Any, beta: jax.Array) -> tuple[jax.Array, Prior]:
    size = effective_size(weights) / stated_copies(weights, most)
    prior = Prior(default_alpha(size) if alpha is None else alpha, beta[:, 0])
    return prior.mean, prior


@dataclass
class Observations:
    """And the reader of the further arguments of the same call."""

    layout: Layout
    frame: Frame
    open_sides: Any
    """`(d, 2)`: 1 where the caller gave no bound, and otherwise 0."""
    width: jax.Array
    sample: Sample
    """Longer than `layout.rows`, by rows of zero weight, unless the data were traced."""
    valid: Any
    """Of all that has been read so far. Unless it is traced it is True: a fault has raised."""
    diagnostics: Diagnostics | None
    """None under a trace."""
    rounded: bool
    """Whether the data had more digits than the working type."""
    index: Any
    """The labels of the rows, if they had any."""

    @property
    def dtype(self) -> Any:
        return self.sample.weights.dtype

    @property
    def maybe_on_bound(self) -> bool:
        return self.diagnostics is None or bool(self.diagnostics.on_bound)

    def checked(self, result: jax.Array) -> jax.Array:
        return result * checks.nan_unless(self.valid, self.dtype)

    def drop_rows_on_bounds(self) -> None:
        weights = jnp.where(self.sample.at.exactly_on_bound.any(axis=0), 0, self.sample.weights)
        rule = 'With on_bound="keep", the rows that lie on no bound must be at least 2'
        self.valid &= require(lambda rows: rows > 1, (weights > 0).sum(), rule)
        self.sample = self.sample._replace(weights=weights / weights.sum())

    def coarse_axes(self, bandwidth: Any = None) -> tuple[int, ...]:
        """Where float32, in data units, has too few values across the data and their kernels."""
        diagnostics = self.diagnostics
        if diagnostics is None or not self.rounded:
            return ()
        spacing = np.finfo(np.float32).eps * np.abs(diagnostics.typical)
        coarse = 256 * spacing > np.where(
            diagnostics.spread > 0, diagnostics.spread, diagnostics.width
        )
        if coarse.any() and bandwidth is not None and not is_traced(bandwidth):
            h = np.minimum(jax.device_get(bandwidth.min(axis=-1)), 1)
            widths = np.sqrt(h * (diagnostics.inset / diagnostics.width + h))
            coarse &= 64 * spacing > widths * diagnostics.width
        return tuple(np.flatnonzero(coarse).tolist())

    def read_above(self, value: Any, floor: float, what: str) -> Numeric:
        values = numeric(value, what).astype(self.dtype)
        self.valid &= require_above(values, floor, what)
        return values

    def read_scalar(self, value: Any, floor: float, what: str) -> Any:
        if shape := numeric(value, what).shape:
            raise ValueError(f"{what} must be a scalar; got shape {shape}.")
        return self.read_above(value, floor, what)

    def read_bandwidth(self, value: Any, what: str = "bandwidth", per_row: bool = True) -> Any:
        """As `(d, 1)` or `(d, n)`."""
        (rows, dimension), names = self.layout.shape, self.layout.names
        values, by_position = reading.read_by_axis(
            value, names, (rows, dimension), self.index, what
        )
        if by_position:
            self.layout.require_order(what)
        values = self.read_above(values, 0, what)
        if values.shape in [(), (dimension,)]:
            return jax.device_put((values + np.zeros(dimension, self.dtype))[:, None])
        if per_row and values.shape in [(rows, dimension)] + [(rows,)] * (dimension == 1):
            padded = padding.pad_rows(values.reshape(rows, -1), len(self.sample.weights), "edge")
            return jnp.array(self.sample.engine.split(padded.T))
        each_row = f", or ({rows}, {dimension}) for one per row" * per_row
        raise ValueError(
            f"{what} must be a scalar or have shape ({dimension},){each_row}; got {values.shape}."
        )

    def read_prior(self, alpha: Any, beta: Any, most: Any = None) -> tuple[jax.Array, Prior]:
        """Its mean, and the prior."""
        alpha = None if alpha is None else self.read_scalar(alpha, 1.5, "alpha")
        return _prior(self.sample.weights, most, alpha, self.read_bandwidth(beta, "beta", False))


def _require_shape(values: Any, dimension: int) -> None:
    if not isinstance(values, dict):
        if values.ndim not in (1, 2):
            raise ValueError(f"data must have shape (n,) or (n, d); got {values.shape}.")
        if not values.size:
            raise ValueError(f"data is empty: it has shape {values.shape}.")
    if dimension > MAX_DIMENSION:
        raise ValueError(
            f"data has {dimension} columns, but at most {MAX_DIMENSION} columns are "
            "supported. Each row is one observation: if yours are columns, pass the "
            "transpose, data.T."
        )


def _read(data: Any, bounds: Any, fewest_rows: int) -> tuple[Numeric, Numeric, Layout, Any]:
    """The values and the bounds; and last, the labels of the rows."""
    unread, ordered = reading.open_data(data, MAX_DIMENSION), not reading.may_be_sorted(data)
    _require_shape(unread.source.values, unread.dimension)
    bounds = without_labels(bounds, unread.names)
    if not ordered and goes_by_position(bounds, unread.names):
        raise ValueError(reading.unordered("bounds", unread.names))
    bounds, supports = read_bounds(bounds, unread.names, unread.dimension)
    values = unread.read(supports, "data")
    _require_shape(values, unread.dimension)
    if values.ndim == 1 and not unread.flat:
        raise ValueError("data must have a column of values for each name; got single numbers.")
    if len(values) < fewest_rows:
        raise ValueError(_too_few(len(values), fewest_rows))
    layout = Layout(len(values), unread.dimension, unread.names, unread.flat, ordered, supports)
    return values, bounds, layout, unread.source.rows


def _too_few(rows: int, fewest_rows: int) -> str:
    return (
        f"data needs at least {fewest_rows} rows with weight to choose a bandwidth or bounds "
        f"from, and has {rows}. With fewer, give the bounds and a bandwidth, and no warp."
    )


def _outside(values: Any, weights: Any, count: Any, bounds: Any, support: Support | None) -> str:
    """What is wrong with one column's values, and the way out."""
    library = jnp if isinstance(values, jax.Array) or isinstance(weights, jax.Array) else np
    with jax.ensure_compile_time_eval():
        values = library.asarray(values)
        present = values if weights is None else library.where(weights > 0, values, np.nan)
        broken = library.nanmax(library.where(present % 1 > 0, present, -np.inf))
        least, most, broken = jax.device_get(
            (library.nanmin(present), library.nanmax(present), broken)
        )
    lower, upper = bounds if support is None else (bounds[0] + 0.5, bounds[1] - 0.5)
    furthest = least if lower - least > most - upper else most
    if isinstance(support, Categories):
        return (
            f"{count} values that are no positions among its {len(support.labels)} labels, such as "
            f"{furthest if broken == -np.inf else broken!s}. An array holds positions from 0 to "
            f"{upper:.0f}; to go by the labels, pass a table."
        )
    if support is not None and broken > -np.inf:
        return (
            f"values that are not whole numbers, such as {broken!s}, though it is declared as "
            "Integers. Round them, or give that column a pair of bounds."
        )
    return (
        f"{count} values outside the bounds ({lower:.15g}, {upper:.15g}), as far out as "
        f"{furthest!s}. Widen the bounds, or drop those rows."
    )


def _check(
    diagnostics: Diagnostics,
    observed: Observations,
    given: tuple[Numeric, Numeric, Numeric | None],
    fewest: int,
    varying: bool,
) -> None:
    values, bounds, weights = given
    if diagnostics.rows == 0:
        raise ValueError(
            "weights are all zero; at least one must be positive. If they have underflowed, "
            "give fit their logarithms as log_weights."
        )
    names = observed.layout.names
    faults = [
        (diagnostics.missing, "missing values (NaN, NA or masked). Drop or fill those rows"),
        (diagnostics.infinite, "infinite values. Drop those rows"),
    ]
    for counts, fault in faults:
        for axis in np.flatnonzero(counts).tolist():
            raise ValueError(f"data {column(names, axis)} has {counts[axis]} {fault}.")
    if diagnostics.rows < fewest:
        raise ValueError(_too_few(int(diagnostics.rows), fewest))
    for axis, (lower, upper) in enumerate(bounds):
        name = f"data {column(names, axis)}"
        if diagnostics.outside[axis]:
            own = values if values.ndim == 1 else values[:, axis]
            count, support = diagnostics.outside[axis], observed.layout.supports[axis]
            raise ValueError(f"{name} has {_outside(own, weights, count, (lower, upper), support)}")
        if diagnostics.spread[axis] == 0 and (varying or np.isinf([lower, upper]).any()):
            raise ValueError(
                f"{name} is constant, so neither a bandwidth nor bounds can be chosen for it. "
                "Drop it, or give the bounds and a bandwidth, and no warp."
            )
        digits = 64 * np.finfo(observed.dtype).eps * diagnostics.inset[axis]
        if not 0 < diagnostics.width[axis] < np.inf or (
            varying and observed.rounded and diagnostics.spread[axis] < digits
        ):
            raise ValueError(
                f"{name} cannot be resolved in {observed.dtype} within the bounds "
                f"({lower:.15g}, {upper:.15g}). Give tighter bounds, rescale it, or {ENABLE_X64}."
            )


def observe(
    data: Any,
    bounds: Any,
    weights: Any,
    *,
    log_weights: Any = None,
    fewest_rows: int = 1,
    varying: bool = False,
    margin: Any = None,
    keep_open: bool = False,
    mesh: Any = None,
) -> Observations:
    """Read and check the arguments that every function shares.

    `varying` rejects constant columns. With a `margin`, open sides of the bounds are estimated;
    with `keep_open`, they stay open.
    """
    values, bounds, layout, index = _read(data, bounds, fewest_rows)
    dtype, labels = working_type(values), label_counts(layout.supports)
    check_bounds(bounds, layout.names, may_be_open=margin is not None or keep_open)
    open_sides = (abs(bounds) == np.inf).astype(dtype)
    if not is_traced(bounds) and not open_sides.any():
        margin, keep_open = None, False
    if log_weights is not None:
        if weights is not None:
            raise ValueError("Give weights or log_weights, and not both.")
        weights = reading.from_log_weights(log_weights, layout.rows, index)
    if weights is not None:
        weights = reading.read_weights(weights, layout.rows, index, dtype)
    engine = Engine.of(mesh, values)
    traced = is_traced(values)
    length = (
        engine.length(layout.rows) if engine.mesh else padding.stored_length(layout.rows, traced)
    )

    def run() -> tuple[Frame, jax.Array, Sample, Diagnostics]:
        wide = jax.tree.map(
            lambda x: padding.pad_rows(x, length, "edge"), split(values, dtype, "data")
        )
        padded = None if weights is None else padding.pad_rows(weights, length)
        wide, padded = engine.split((wide, padded), 0)
        given = Frame.of(bounds, dtype, kinds_of(layout.supports))
        sides = open_sides if keep_open else None
        return rescale(wide, padded, np.int32(layout.rows), given, margin, sides, engine, labels)

    frame, width, sample, diagnostics = run()
    if is_traced(diagnostics) and not is_traced((values, bounds, weights, margin)):
        # Concrete data that a traced function closes over can still be checked.
        with jax.ensure_compile_time_eval():
            frame, width, sample, diagnostics = run()
    rounded = values.dtype.itemsize > dtype.itemsize or values.dtype.kind in "iu"
    rounded &= dtype == np.float32
    if is_traced((diagnostics, bounds)):
        valid = diagnostics.valid(fewest_rows, varying)
        return Observations(layout, frame, open_sides, width, sample, valid, None, rounded, index)
    diagnostics = jax.device_get(diagnostics)
    observed = Observations(
        layout, frame, open_sides, width, sample, True, diagnostics, rounded, index
    )
    _check(diagnostics, observed, (values, bounds, weights), fewest_rows, varying)
    return observed
