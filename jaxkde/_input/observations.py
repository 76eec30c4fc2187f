"""From the caller's data, bounds and weights to a checked sample on the unit cube."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxkde._engine.sample import Sample, effective_size
from jaxkde._input import checks, padding, reading
from jaxkde._input.bounds import check_bounds, goes_by_position, read_bounds
from jaxkde._input.checks import ENABLE_X64, Names, column, require, require_above
from jaxkde._input.frame import Frame, split, working_type
from jaxkde._input.reading import Numeric
from jaxkde._input.rescaling import Diagnostics, rescale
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
        """Numbers above `floor`. If there are several, they go by the position of the axes."""
        values = reading.numeric(value, what).astype(self.dtype)
        self.valid &= require_above(values, floor, what)
        if values.ndim:
            self.layout.require_order(what)
        return values

    def read_scalar(self, value: Any, floor: float, what: str) -> Any:
        if shape := reading.numeric(value, what).shape:
            raise ValueError(f"{what} must be a scalar; got shape {shape}.")
        return self.read_above(value, floor, what)

    def read_bandwidth(self, value: Any, what: str = "bandwidth", per_row: bool = True) -> Any:
        """As `(d, 1)` or `(d, n)`."""
        (rows, dimension), values = self.layout.shape, self.read_above(value, 0, what)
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


def _layout(values: Numeric, names: Names, ordered: bool, fewest_rows: int) -> Layout:
    if values.ndim not in (1, 2):
        raise ValueError(f"data must have shape (n,) or (n, d); got {values.shape}.")
    if values.size == 0:
        raise ValueError(f"data is empty: it has shape {values.shape}.")
    rows, dimension = len(values), values.size // len(values)
    if dimension > MAX_DIMENSION:
        raise ValueError(
            f"data has shape {values.shape}, but at most {MAX_DIMENSION} columns are supported. "
            "Each row is one observation: if yours are columns, pass the transpose, data.T."
        )
    if rows < fewest_rows:
        raise ValueError(_too_few(rows, fewest_rows))
    return Layout(rows, dimension, names, values.ndim == 1, ordered)


def _too_few(rows: int, fewest_rows: int) -> str:
    return (
        f"data needs at least {fewest_rows} rows with weight to choose a bandwidth or bounds "
        f"from, and has {rows}. With fewer, give the bounds and a bandwidth, and no warp."
    )


def _furthest_outside(values: Any, weights: Any, lower: float, upper: float) -> str:
    library = jnp if isinstance(values, jax.Array) or isinstance(weights, jax.Array) else np
    with jax.ensure_compile_time_eval():
        values = library.asarray(values)
        present = values if weights is None else library.where(weights > 0, values, np.nan)
        least, most = jax.device_get((library.nanmin(present), library.nanmax(present)))
    return str(least if lower - least > most - upper else most)


def _check(
    diagnostics: Diagnostics,
    observed: Observations,
    given: tuple[Numeric, Numeric, Numeric | None],
    fewest: int,
    varying: bool,
) -> None:
    values, bounds, weights = given
    if diagnostics.rows == 0:
        raise ValueError("weights are all zero; at least one must be positive.")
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
            raise ValueError(
                f"{name} has {diagnostics.outside[axis]} values outside the bounds "
                f"({lower:.15g}, {upper:.15g}), as far out as "
                f"{_furthest_outside(own, weights, lower, upper)}. "
                "Widen the bounds, or drop those rows."
            )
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
    values, names = reading.read_data(data)
    layout = _layout(values, names, not reading.may_be_sorted(data), fewest_rows)
    dtype = working_type(values)
    if goes_by_position(bounds, names):
        layout.require_order("bounds")
    bounds = read_bounds(bounds, names, layout.dimension)
    check_bounds(bounds, names, may_be_open=margin is not None or keep_open)
    open_sides = (abs(bounds) == np.inf).astype(dtype)
    if not is_traced(bounds) and not open_sides.any():
        margin, keep_open = None, False
    if weights is not None:
        reading.require_aligned(data, weights)
        weights = reading.read_weights(weights, layout.rows, dtype)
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
        given, sides = Frame.of(bounds, dtype), open_sides if keep_open else None
        return rescale(wide, padded, np.int32(layout.rows), given, margin, sides, engine)

    frame, width, sample, diagnostics = run()
    if is_traced(diagnostics) and not is_traced((values, bounds, weights, margin)):
        # Concrete data that a traced function closes over can still be checked.
        with jax.ensure_compile_time_eval():
            frame, width, sample, diagnostics = run()
    rounded = values.dtype.itemsize > dtype.itemsize or values.dtype.kind in "iu"
    rounded &= dtype == np.float32
    if is_traced((diagnostics, bounds)):
        valid = diagnostics.valid(fewest_rows, varying)
        return Observations(layout, frame, open_sides, width, sample, valid, None, rounded)
    diagnostics = jax.device_get(diagnostics)
    observed = Observations(layout, frame, open_sides, width, sample, True, diagnostics, rounded)
    _check(diagnostics, observed, (values, bounds, weights), fewest_rows, varying)
    return observed
