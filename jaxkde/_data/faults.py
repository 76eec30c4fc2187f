"""From what the pass over the data has counted, to an error that names the cause."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxkde._data.checks import ENABLE_X64, Names, column
from jaxkde._data.frame import is_rounded
from jaxkde._data.layout import Layout
from jaxkde._data.numbers import Numeric
from jaxkde._data.rescaling import Diagnostics
from jaxkde._data.supports import Categories, Support


def require_rows(rows: int, fewest: int) -> None:
    if rows < fewest:
        raise ValueError(
            f"data needs at least {fewest} rows with weight to choose a bandwidth or bounds "
            f"from, and has {rows}. With fewer, give the bounds and a bandwidth, and no warp."
        )


def require_finite(missing: np.ndarray, infinite: np.ndarray, names: Names) -> None:
    """Raise an error if any of these counts of each column's values is not 0."""
    for counts, fault in [
        (missing, "missing values (NaN, NA or masked). Drop or fill those rows"),
        (infinite, "infinite values. Drop those rows"),
    ]:
        for axis in np.flatnonzero(counts).tolist():
            raise ValueError(f"data {column(names, axis)} has {counts[axis]} {fault}.")


def require_inside(
    diagnostics: Diagnostics, values: Numeric, bounds: Numeric, layout: Layout
) -> None:
    """Raise an error for any value that its column's support does not have."""
    for axis in np.flatnonzero(diagnostics.strays).tolist():
        strays = _Strays.of(values if values.ndim == 1 else values[:, axis], None)
        fault = _outside(strays, diagnostics.strays[axis], bounds[axis], layout.supports[axis])
        raise ValueError(f"data {column(layout.names, axis)} has {fault}")


class _Strays(NamedTuple):
    """What the present rows of a column hold. Only an error looks so closely."""

    missing: int
    infinite: int
    least: float
    most: float
    broken: float
    """The largest value that is no whole number, or -inf."""

    @classmethod
    def of(cls, values: Any, weights: Any) -> "_Strays":
        on_device = isinstance(values, jax.Array) or isinstance(weights, jax.Array)
        library, present = jnp if on_device else np, True if weights is None else weights > 0
        with jax.ensure_compile_time_eval(), np.errstate(invalid="ignore"):
            x = library.asarray(values)
            counts = [(present & kind).sum() for kind in (x != x, abs(x) == np.inf)]
            # In their own type, so that the message shows the values as they were given.
            x = library.where(present, x, x[library.argmax(present)])
            broken = library.where(x % 1 > 0, x, -np.inf).max()
            return cls(*jax.device_get((*counts, x.min(), x.max(), broken)))


def _outside(strays: _Strays, count: Any, bounds: Any, support: Support | None) -> str:
    """Return what is wrong with one column's values, and the way out."""
    least, most, broken = strays[2:]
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


def check(
    diagnostics: Diagnostics,
    given: tuple[Numeric, Numeric, Numeric | None],
    layout: Layout,
    fewest: int,
    varying: bool,
) -> None:
    """Raise the error that the diagnostics of the `given` values, bounds and weights call for."""
    (values, bounds, weights), names, dtype = given, layout.names, diagnostics.width.dtype
    if diagnostics.rows == 0:
        raise ValueError(
            "weights are all zero; at least one must be positive. If they have underflowed, "
            "give fit their logarithms as log_weights."
        )
    strays = {
        axis: _Strays.of(values if values.ndim == 1 else values[:, axis], weights)
        for axis in np.flatnonzero(diagnostics.strays).tolist()
    }
    counts = np.zeros((2, layout.dimension), int)
    for axis, own in strays.items():
        counts[:, axis] = own.missing, own.infinite
    require_finite(counts[0], counts[1], names)
    require_rows(int(diagnostics.rows), fewest)
    for axis, (lower, upper) in enumerate(bounds):
        name = f"data {column(names, axis)}"
        if axis in strays:
            count, support = diagnostics.strays[axis], layout.supports[axis]
            raise ValueError(f"{name} has {_outside(strays[axis], count, bounds[axis], support)}")
        if diagnostics.spread[axis] == 0 and (varying or np.isinf([lower, upper]).any()):
            raise ValueError(
                f"{name} is constant, so neither a bandwidth nor bounds can be chosen for it. "
                "Drop it, or give the bounds and a bandwidth, and no warp."
            )
        coarse = varying and diagnostics.is_coarse(is_rounded(values, dtype))[axis]
        if coarse or not 0 < diagnostics.width[axis] < np.inf:
            raise ValueError(
                f"{name} cannot be resolved in {dtype} within the bounds "
                f"({lower:.15g}, {upper:.15g}). Give tighter bounds, rescale it, or {ENABLE_X64}."
            )
