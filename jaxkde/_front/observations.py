"""From the caller's data, bounds and weights to a checked sample on the unit cube."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from jaxkde._front import arrays, reading
from jaxkde._front.checks import ENABLE_X64, Names, column, is_traced, require_above
from jaxkde._front.frame import Frame, split, working_type
from jaxkde._front.placing import Census, place
from jaxkde._front.reading import Numeric
from jaxkde._select.bayes import default_alpha
from jaxkde._sum.mixture import Sample, effective_size
from jaxkde._sum.posterior import Prior

MAX_DIMENSION = 32
_SMALLEST_BUCKET = 64


@dataclass(frozen=True)
class Layout:
    """What the data looked like."""

    rows: int
    dimension: int
    names: Names
    flat: bool
    """Whether they were `(n,)`, so that points have no axis of coordinates either."""


@jax.jit
def _prior(weights: jax.Array, alpha: jax.Array | None, beta: jax.Array) -> Prior:
    return Prior(default_alpha(effective_size(weights)) if alpha is None else alpha, beta)


@dataclass(frozen=True)
class Observations:
    layout: Layout
    frame: Frame
    sample: Sample
    """Longer than `layout.rows`, by rows of zero weight, unless the data were traced."""
    valid: Any
    census: Census | None
    """None under a trace."""
    rounded: bool
    """Whether the data had more digits than the working type."""
    mesh: Mesh | None

    @property
    def dtype(self) -> Any:
        return self.sample.weights.dtype

    @property
    def width(self) -> jax.Array:
        return self.frame.width[:, 0]

    def coarse_axes(self, bandwidth: Any = None) -> tuple[int, ...]:
        """Where float32, in data units, has too few values across the data and their kernels."""
        census = self.census
        if census is None or not self.rounded:
            return ()
        spacing = np.finfo(np.float32).eps * np.abs(census.typical)
        coarse = 256 * spacing > np.where(census.spread > 0, census.spread, census.width)
        if coarse.any() and bandwidth is not None and not is_traced(bandwidth):
            h = np.minimum(jax.device_get(bandwidth.min(axis=-1)), 1)
            coarse &= 64 * spacing > np.sqrt(h * (census.inset / census.width + h)) * census.width
        return tuple(np.flatnonzero(coarse).tolist())

    def read_bandwidth(self, value: Any, per_row: bool = True) -> tuple[jax.Array, Any]:
        """Given bandwidths as `(d, 1)` or `(d, n)`, and whether they are valid."""
        rows, dimension = self.layout.rows, self.layout.dimension
        values = reading.numeric(value, "bandwidth").astype(self.dtype)
        valid = require_above(values, 0, "bandwidth")
        if values.shape in [(), (dimension,)]:
            return jnp.asarray((values + np.zeros(dimension, self.dtype))[:, None]), valid
        if per_row and values.shape in [(rows, dimension)] + [(rows,)] * (dimension == 1):
            values = arrays.replicate(values, self.mesh).reshape(rows, dimension)
            return jnp.array(arrays.pad_rows(values, len(self.sample.weights), "edge").T), valid
        each_row = f", or ({rows}, {dimension}) for one per row" * per_row
        raise ValueError(
            f"bandwidth must be a scalar, or have shape ({dimension},){each_row}; "
            f"got {values.shape}."
        )

    def read_prior(self, alpha: Any, beta: Any) -> tuple[Prior, Any]:
        dimension, valid = self.layout.dimension, True
        if alpha is not None:
            alpha = reading.numeric(alpha, "alpha").astype(self.dtype)
            if alpha.ndim:
                raise ValueError(f"alpha must be a scalar; got shape {alpha.shape}.")
            valid = require_above(alpha, 1.5, "alpha")
        beta = reading.numeric(beta, "beta").astype(self.dtype)
        if beta.shape not in [(), (dimension,)]:
            raise ValueError(
                f"beta must be a scalar or have shape ({dimension},); got {beta.shape}."
            )
        valid &= require_above(beta, 0, "beta")
        return _prior(self.sample.weights, alpha, beta + np.zeros(dimension, self.dtype)), valid


def _layout(values: Numeric, names: Names, fewest_rows: int) -> Layout:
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
    return Layout(rows, dimension, names, values.ndim == 1)


def _too_few(rows: int, fewest_rows: int) -> str:
    return (
        f"data needs at least {fewest_rows} rows with weight to choose a bandwidth or bounds "
        f"from, and has {rows}. With fewer, give the bounds and a bandwidth."
    )


def check_bounds(bounds: Numeric, names: Names, may_be_open: bool) -> None:
    for axis, (lower, upper) in enumerate([] if is_traced(bounds) else bounds):
        found = f"{column(names, axis)} has ({lower:.15g}, {upper:.15g})"
        if not lower < upper:
            raise ValueError(f"bounds must have lower < upper; {found}.")
        if not may_be_open and np.isinf([lower, upper]).any():
            raise ValueError(f"bounds must be finite here; {found}. estimate_support gives some.")


def _check(
    census: Census, found: Observations, bounds: Numeric, fewest: int, varying: bool
) -> None:
    if census.rows == 0:
        raise ValueError("weights are all zero; at least one must be positive.")
    names = found.layout.names
    faults = [
        (census.missing, "missing values (NaN, NA or masked). Drop or fill those rows"),
        (census.infinite, "infinite values. Drop those rows"),
    ]
    for counts, fault in faults:
        for axis in np.flatnonzero(counts).tolist():
            raise ValueError(f"data {column(names, axis)} has {counts[axis]} {fault}.")
    if census.rows < fewest:
        raise ValueError(_too_few(int(census.rows), fewest))
    for axis, (lower, upper) in enumerate(bounds):
        name = f"data {column(names, axis)}"
        if census.outside[axis]:
            raise ValueError(
                f"{name} has {census.outside[axis]} values outside the bounds "
                f"({lower:.15g}, {upper:.15g}). Widen the bounds, or drop those rows."
            )
        if census.spread[axis] == 0 and (varying or np.isinf([lower, upper]).any()):
            raise ValueError(
                f"{name} is constant, so neither a bandwidth nor bounds can be chosen for it. "
                "Drop it, or give the bounds and a bandwidth."
            )
        digits = 64 * np.finfo(found.dtype).eps * census.inset[axis]
        if not 0 < census.width[axis] < np.inf or (
            varying and found.rounded and census.spread[axis] < digits
        ):
            raise ValueError(
                f"{name} cannot be resolved in {found.dtype} within the bounds "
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
    mesh: Mesh | None = None,
) -> Observations:
    """Read and check the arguments that every function shares.

    `varying` rejects constant columns. With a `margin`, open sides of the bounds are estimated.
    """
    values, names = reading.read_data(data)
    layout, dtype = _layout(values, names, fewest_rows), working_type(values)
    bounds = reading.read_bounds(bounds, names, layout.dimension)
    check_bounds(bounds, names, may_be_open=margin is not None)
    if not is_traced(bounds) and np.isfinite(bounds).all():
        margin = None
    if weights is not None:
        reading.require_aligned(data, weights)
        weights = reading.read_weights(weights, layout.rows, dtype)
    mesh = arrays.own_mesh(mesh, values)
    length = layout.rows if is_traced(values) else arrays.bucket(layout.rows, _SMALLEST_BUCKET)

    def run() -> tuple[Frame, Sample, Census]:
        wide, row_weights = arrays.replicate((split(values, dtype, "data"), weights), mesh)
        wide = jax.tree.map(
            lambda x: arrays.pad_rows(x.reshape(layout.rows, -1), length, "edge"), wide
        )
        row_weights = None if weights is None else arrays.pad_rows(row_weights, length)
        given = Frame.of(bounds, dtype)
        return place(wide, row_weights, np.int32(layout.rows), given, margin)

    frame, sample, census = run()
    if is_traced(census) and not is_traced((values, bounds, weights, margin)):
        # Concrete data that a traced function closes over can still be checked.
        with jax.ensure_compile_time_eval():
            frame, sample, census = run()
    rounded = values.dtype.itemsize > dtype.itemsize or values.dtype.kind in "iu"
    rounded &= dtype == np.float32
    if is_traced((census, bounds)):
        valid = census.valid(fewest_rows, varying)
        return Observations(layout, frame, sample, valid, None, rounded, mesh)
    census = jax.device_get(census)
    found = Observations(layout, frame, sample, True, census, rounded, mesh)
    _check(census, found, bounds, fewest_rows, varying)
    return found
