"""From the caller's data, bounds and weights to a checked sample on the unit cube."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxkde._backend.devices import RowMesh
from jaxkde._backend.tracing import is_traced
from jaxkde._data import checks, declared, faults, padding, reading
from jaxkde._data.bounds import (
    Unstated,
    check_bounds,
    goes_by_position,
    read_bounds,
    without_labels,
)
from jaxkde._data.checks import require, require_above
from jaxkde._data.column_record import ColumnRecord, weighed
from jaxkde._data.counts import Repeated, repeated
from jaxkde._data.frame import Frame, is_rounded, split, working_type
from jaxkde._data.kinds import even_edges
from jaxkde._data.layout import Layout
from jaxkde._data.numbers import Numeric, numeric
from jaxkde._data.rescaling import Diagnostics, Margin, OpenSides, rescale
from jaxkde._data.sample import Sample
from jaxkde._data.supports import kinds_of, label_counts
from jaxkde._data.weights import from_log_weights, over_largest, read_weights
from jaxkde._numerics.gaps import on_point_mass

MAX_DIMENSION = 32
# A kernel that is no wider than so many gaps between the cube's points errs by several percent.
_FEWEST_SPACINGS = 8


@dataclass
class Observations:
    """The checked data of one call, and the reader of its further arguments."""

    layout: Layout
    frame: Frame
    open_sides: Any
    """`(d, 2)`: 1 where the caller gave no bound, and otherwise 0."""
    width: jax.Array
    sample: Sample
    """Longer than `layout.rows`, by rows of zero weight, unless the data were traced."""
    valid: Any
    """Of all that has been read so far. Unless it is traced it is True: a fault has raised."""
    diagnostics: Diagnostics
    """On the host, unless they are traced."""
    rounded: bool
    """Whether the data had more digits than the working type."""
    index: Any
    """The labels of the rows, if they had any."""
    values: Numeric
    """The rows in the data's units, from which a point mass takes its digits."""
    repeats: Repeated | None = None
    """How the given rows were repeated, if they had counts."""
    keeps_open: bool = False
    """Whether any open sides were to stay open."""

    @property
    def dtype(self) -> Any:
        return self.sample.weights.dtype

    @property
    def unbounded(self) -> Any:
        """The open sides that have stayed so, since the rows show no bound at 0 there."""
        found = self.diagnostics.open_sides
        return self.open_sides if found is None else found

    @property
    def maybe_on_bound(self) -> bool:
        return is_traced(self.diagnostics) or bool(self.diagnostics.on_bound)

    @property
    def validity(self) -> jax.Array:
        """Return the factor of every result: 1, or NaN if a traced argument is bad."""
        return checks.nan_unless(self.valid, self.dtype)

    def declare_point_masses(self, given: Any, is_open: bool) -> None:
        """Put these point masses in the frame and the sample. If `is_open`, so are any sides."""
        sides = self.unbounded if is_open else None
        masses, self.sample, valid = declared.declare(
            given, self.layout, self.frame, sides, self.sample, self.values
        )
        self.frame = self.frame._replace(point_masses=masses)
        self.valid &= valid

    def take_point_masses(self, columns: ColumnRecord) -> None:
        """Put any point masses that the record has found in the frame and the sample."""
        if columns.ties and columns.mass_rows is not None and columns.sample.gaps:
            index, gaps = columns.ties.profile.point_mass_rows, columns.sample.gaps
            masses = declared.found(self.frame, self.values, index, columns.mass_rows, gaps)
            self.frame, self.sample = self.frame._replace(point_masses=masses), columns.sample

    def drop_rows_on_bounds(self) -> None:
        at, weights, *_, gaps = self.sample
        weights = jnp.where(
            (at.exactly_on_bound & ~on_point_mass(gaps, at)).any(axis=0), 0, weights
        )
        rule = 'With on_bound="keep", the rows that lie on no bound must be at least 2'
        self.valid &= require(lambda rows: rows > 1, (weights > 0).sum(), rule)
        self.sample = self.sample._replace(weights=weights / weights.sum())
        if gaps is not None:
            self.sample = self.sample._replace(gaps=weighed(self.sample, gaps)[0])

    def coarse_axes(self, bandwidth: Any = None) -> tuple[int, ...]:
        """Return the axes on which float32 has too few values across the data and kernels."""
        diagnostics = self.diagnostics
        if is_traced(diagnostics) or not self.rounded:
            return ()
        spacing = np.finfo(np.float32).eps * np.abs(diagnostics.typical)
        spread = np.where(diagnostics.spread > 0, diagnostics.spread, diagnostics.width)
        coarse = 256 * spacing > spread
        if coarse.any() and bandwidth is not None and not is_traced(bandwidth):
            h = np.minimum(jax.device_get(bandwidth.min(axis=-1)), 1)
            widths = np.sqrt(h * (diagnostics.inset / diagnostics.width + h))
            coarse &= 64 * spacing > widths * diagnostics.width
        return tuple(np.flatnonzero(coarse).tolist())

    def _require_resolved(self, values: Numeric, what: str) -> None:
        """Check that kernels of this `Width` or bandwidth are wider than the rows' rounding."""
        least, width = _FEWEST_SPACINGS * self.diagnostics.spacing, self.diagnostics.width
        if what == "bandwidth":
            # A kernel's variance on the cube is about the bandwidth times its distance to a bound.
            least *= _FEWEST_SPACINGS * float(np.finfo(self.dtype).eps) / width
        rule = (
            f"{what} gives kernels too narrow for {self.dtype} to place so far from the bounds. "
            f"Give tighter bounds or None, or {checks.ENABLE_X64}. They must be wide enough"
        )
        self.valid &= require(lambda x: x >= least, values, rule)

    def read_above(self, value: Any, floor: float, what: str) -> Numeric:
        values = numeric(value, what).astype(self.dtype)
        self.valid &= require_above(values, floor, what)
        return values

    def read_scalar(self, value: Any, floor: float, what: str) -> Any:
        if shape := numeric(value, what).shape:
            raise ValueError(f"{what} must be a scalar; got shape {shape}.")
        return self.read_above(value, floor, what)

    def read_bandwidth(self, value: Any, what: str = "bandwidth", per_row: bool = True) -> Any:
        """Return the checked bandwidths, as `(d, 1)` or `(d, n)`."""
        (rows, dimension), names = self.layout.shape, self.layout.names
        per_row &= self.repeats is None
        values, by_position = reading.read_by_axis(
            value, names, (rows, dimension), self.index, what
        )
        if by_position:
            self.layout.require_order(what)
        values = self.read_above(values, 0, what)
        if values.shape in [(), (dimension,)]:
            if what != "beta":
                self._require_resolved(values, what)
            return jax.device_put((values + np.zeros(dimension, self.dtype))[:, None])
        if per_row and values.shape in [(rows, dimension)] + [(rows,)] * (dimension == 1):
            padded = padding.pad_rows(values.reshape(rows, -1), len(self.sample.weights), "edge")
            return jnp.array(self.sample.row_mesh.split(padded.T))
        each_row = f", or ({rows}, {dimension}) for one per row" * per_row
        raise ValueError(
            f"{what} must be a scalar or have shape ({dimension},){each_row}; got {values.shape}."
        )


def require_shape(values: Any, dimension: int) -> None:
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


def _read(
    data: Any, bounds: Any, fewest_rows: int
) -> tuple[Numeric, Numeric, Layout, Any, Unstated]:
    """Return the values, the bounds, the layout, the rows' labels, and the open sides."""
    unread, ordered = reading.open_data(data, MAX_DIMENSION), not reading.may_be_sorted(data)
    require_shape(unread.source.values, unread.dimension)
    bounds = without_labels(bounds, unread.names)
    if not ordered and goes_by_position(bounds, unread.names):
        raise ValueError(reading.unordered("bounds", unread.names))
    bounds, supports, sides = read_bounds(bounds, unread.names, unread.dimension)
    values = unread.read(supports, "data")
    require_shape(values, unread.dimension)
    if values.ndim == 1 and not unread.flat:
        raise ValueError("data must have a column of values for each name; got single numbers.")
    faults.require_rows(len(values), fewest_rows)
    padding.require_indexable(len(values), "rows of data")
    elements = tuple(unread.source.elements.items()) if unread.names else ()
    layout = Layout(
        len(values), unread.dimension, unread.names, unread.flat, ordered, supports, elements
    )
    return values, bounds, layout, unread.source.rows, sides


def observe(
    data: Any,
    bounds: Any,
    weights: Any,
    *,
    log_weights: Any = None,
    counts: Any = None,
    fewest_rows: int = 1,
    varying: bool = False,
    margin: Margin | None = None,
    keeps_open: Callable[[Layout, bool], bool] = lambda *_: False,
    mesh: Any = None,
) -> Observations:
    """Read and check the arguments that every function shares.

    `varying` rejects constant columns. With a `margin`, open sides of the bounds are estimated.
    They stay open instead if `keeps_open(the layout, whether the call leaves any side open)`.
    """
    values, bounds, layout, index, sides = _read(data, bounds, fewest_rows if counts is None else 1)
    keep_open = stays_open = keeps_open(layout, sides.any_open)
    margin, dtype = None if keep_open else margin, working_type(values)
    edges = even_edges(label_counts(layout.supports), dtype)
    check_bounds(bounds, layout.names, may_be_open=margin is not None or keep_open)
    open_sides = (abs(bounds) == np.inf).astype(dtype)
    if not is_traced(bounds) and not open_sides.any():
        margin, keep_open = None, False
    if log_weights is not None:
        if weights is not None:
            raise ValueError("Give weights or log_weights, and not both.")
        weights = from_log_weights(log_weights, layout.rows, index)
    if weights is not None:
        weights = over_largest(read_weights(weights, layout.rows, index), dtype)
    row_mesh, repeats = RowMesh.of(mesh, values), None
    if counts is not None:
        repeats = repeated(counts, weights, layout.rows, index, dtype)
        values = (jnp.asarray(values) if is_traced(repeats.rows) else values)[repeats.rows]
        weights, layout = repeats.weights, replace(layout, rows=len(values))
    traced = is_traced(values)
    length = (
        row_mesh.length(layout.rows)
        if row_mesh.mesh
        else padding.stored_length(layout.rows, traced)
    )

    def run() -> tuple[Frame, jax.Array, Sample, Diagnostics]:
        wide = split(values, dtype, "data", length, "edge")
        padded = None if weights is None else padding.pad_rows(weights, length)
        wide, padded = row_mesh.split((wide, padded), 0)
        given = Frame.of(bounds, dtype, kinds_of(layout.supports))
        kept = OpenSides(open_sides, sides.left_out) if keep_open else None
        return rescale(wide, padded, np.int32(layout.rows), given, margin, kept, row_mesh, edges)

    frame, width, sample, diagnostics = run()
    if is_traced(diagnostics) and not is_traced((values, bounds, weights, margin)):
        # Concrete data that a traced function closes over can still be checked.
        with jax.ensure_compile_time_eval():
            frame, width, sample, diagnostics = run()
    rounded = is_rounded(values, dtype)
    if is_traced((diagnostics, bounds)):
        valid: Any = diagnostics.valid(fewest_rows, varying, rounded)
    else:
        valid, diagnostics = True, jax.device_get(diagnostics)
        faults.check(diagnostics, (values, bounds, weights), layout, fewest_rows, varying)
    valid &= repeats is None or repeats.valid
    return Observations(
        layout,
        frame,
        open_sides,
        width,
        sample,
        valid,
        diagnostics,
        rounded,
        index,
        values,
        repeats,
        stays_open,
    )


def check_chunk(data: Any, bounds: Any) -> None:
    """Raise the error for any finite value that the bounds exclude. A chunk may be constant."""
    values, bounds, layout, *_ = _read(data, bounds, 1)
    check_bounds(bounds, layout.names, may_be_open=True)
    dtype, length = working_type(values), padding.stored_length(layout.rows, False)
    open_sides = abs(bounds) == np.inf
    *_, diagnostics = rescale(
        split(values, dtype, "data", length, "edge"),
        None,
        np.int32(layout.rows),
        Frame.of(bounds, dtype, kinds_of(layout.supports)),
        None,
        OpenSides(open_sides.astype(dtype), np.zeros_like(open_sides))
        if open_sides.any()
        else None,
        RowMesh(),
        even_edges(label_counts(layout.supports), dtype),
    )
    faults.require_inside(jax.device_get(diagnostics), values, bounds, layout)
