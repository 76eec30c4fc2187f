"""Reading the arguments of a fit's methods, and refusing what the fit cannot answer."""

import numbers
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from jaxkde._api.checks import warn_beyond_estimates
from jaxkde._data import checks, points, reading
from jaxkde._data.checks import ENABLE_X64
from jaxkde._data.layout import Layout
from jaxkde._data.numbers import Numeric, numeric
from jaxkde._data.supports import label_counts
from jaxkde._models.state import State
from jaxkde._queries.probability import MOST_CIRCLES


def read_size(size: Any, most: int) -> int:
    if size is not None and not (isinstance(size, numbers.Integral) and int(size) > 0):
        raise ValueError(f"size must be a positive integer; got {size!r}.")
    return most if size is None else int(size)


def read_shape(shape: Any) -> tuple[int, ...]:
    sizes = tuple(shape) if isinstance(shape, Sequence) else (shape,)
    if not all(isinstance(s, numbers.Integral) and int(s) >= 0 for s in sizes):
        raise ValueError(f"shape must hold integers that are not negative; got {sizes!r}.")
    return tuple(map(int, sizes))


class ArgumentReader(NamedTuple):
    state: State

    @property
    def layout(self) -> Layout:
        return self.state.description.layout

    @property
    def dtype(self) -> Any:
        return self.state.valid.dtype

    def too_coarse(self, what: str) -> str:
        name = checks.column(self.layout.names, self.state.description.unresolved_axes[0])
        return (
            f"float32 is too coarse at the magnitude of {name} to hold {what}. "
            f"Subtract an offset from the data, or {ENABLE_X64}."
        )

    def require_order(self, what: str) -> None:
        self.layout.require_order(what)

    def require_resolved(self, what: str) -> None:
        """Raise an error unless the working type can hold results that are coordinates."""
        self.require_order(what)
        if self.state.description.unresolved_axes:
            raise ValueError(self.too_coarse(what))

    def require_rows(self, what: str) -> None:
        if self.state.description.compact:
            raise ValueError(
                f"{what} needs the fitted rows, and a compact fit has none. Use the fit that it "
                "was made from."
            )

    def require_numbers(self, method: str) -> None:
        for axis in np.flatnonzero(label_counts(self.layout.supports)).tolist():
            raise ValueError(
                f"{method} needs numbers, and {checks.column(self.layout.names, axis)} is "
                "categorical. Take a marginal without it, or condition on one of its labels; "
                "pdf gives each label's probability, and mode the likeliest."
            )

    def require_line(self, method: str) -> None:
        self.require_numbers(method)
        self.require_one_axis(method)
        self.require_resolved(f"the result of {method}")

    def require_one_axis(self, method: str) -> None:
        if self.layout.dimension != 1:
            raise ValueError(
                f"{method} exists in one dimension, and this density has {self.layout.dimension}. "
                f"Use kde.marginal(axis).{method}, or density_level for a joint region."
            )

    def read_mass(self, mass: Any) -> Any:
        probability = numeric(mass, "mass").astype(self.dtype)
        if probability.ndim:
            raise ValueError(f"mass must be one number; got shape {probability.shape}.")
        checks.require(
            lambda p: (p > 0) & (p <= 1), probability, "mass must be above 0 and at most 1"
        )
        return probability

    def read_values(self, x: Any, what: str, labels: bool = True) -> Numeric:
        layout = self.layout if labels else replace(self.layout, declared=())
        values = layout.read_points(x, what)
        if self.state.description.unresolved_axes and values.dtype == np.float32:
            checks.warn(self.too_coarse(f"{what}; pass float64 NumPy points, outside jit"))
        return values

    def read_corner(self, x: Any, what: str) -> Numeric:
        """Return a box's corner, where one number stands for all axes."""
        every = isinstance(x, float | int)
        return np.full(self.layout.dimension, x) if every else self.read_values(x, what)

    def require_few_circles(self) -> None:
        if (count := self.state.frame.kinds.circles.sum()) > MOST_CIRCLES:
            raise ValueError(
                f"The probability of a box takes at most {MOST_CIRCLES} periodic axes, and this "
                f"density has {count}. Take a marginal first."
            )

    def gathered(self, results: Any) -> Any:
        return self.state.model.row_mesh.replicate(results)

    def batches(self, *values: Numeric) -> list[points.Batch]:
        return points.batches(values, self.dtype, self.state.model.row_mesh)

    def read(self, x: Any, what: str) -> points.Batch:
        values = self.read_values(x, what)
        state = self.state
        warn_beyond_estimates(
            state.frame, state.open_sides, state.unbounded, values, self.layout.names
        )
        return self.batches(values)[0]

    def read_probabilities(self, value: Any, what: str) -> points.Batch:
        probabilities = numeric(value, what).astype(self.dtype)
        checks.require(lambda p: (p >= 0) & (p <= 1), probabilities, f"{what} must be from 0 to 1")
        return self.batches(probabilities[..., None])[0]

    def axes(self, axes: Sequence[Any], what: str) -> np.ndarray:
        if reading.by_position(axes, self.layout.names):
            self.require_order(what)
        return np.array(reading.axis_indices(axes, self.layout.names, self.layout.dimension, what))
