"""The weighted observations that every sum runs over."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
from jaxtyping import Array, Bool, Float, PyTree

from jaxkde._backend.devices import ONE_DEVICE, RowMesh
from jaxkde._data.geometry import Geometry
from jaxkde._numerics.gaps import Gaps
from jaxkde._numerics.unit import Unit

# Rows lighter than this fraction of the heaviest count in every sum, but steer no grid,
# search range or estimated bound.
NEGLIGIBLE = 1e-10


class Sample(NamedTuple):
    """Observations `(d, n)` and weights `(n,)` that sum to 1. A zero weight is an absent row.

    It carries the devices that its rows are split over, so work on the rows goes through it.
    """

    at: Unit
    weights: Float[Array, " n"]
    row_mesh: RowMesh = ONE_DEVICE
    geometry: Geometry | None = None
    gaps: Gaps | None = None
    """The point masses that a fit is to keep exact."""

    def rows(self, index: Array, weights: Array) -> "Sample":
        """Return a few rows at this index, with new weights, for work on one device."""
        return self._replace(at=self.at.take((..., index)), weights=weights, row_mesh=ONE_DEVICE)

    def sum(self, function: Callable[..., PyTree], items: PyTree, *sizes: int) -> PyTree:
        """Return `RowMesh.sum` of `function(items, weights)`, over each device's own rows."""
        return self.row_mesh.sum(function, items, self.weights, *sizes)

    def map_axes(self, function: Callable[..., PyTree], shared: PyTree, items: PyTree) -> PyTree:
        """Return `RowMesh.map_axes` of items that go with these rows."""
        return self.row_mesh.map_axes(function, shared, items)

    def gathered(self, few: PyTree) -> PyTree:
        """Return a few of the rows' values, whole on every device."""
        return self.row_mesh.replicate(few)


def significant(weights: Float[Array, " n"]) -> Bool[Array, " n"]:
    """Return which rows have a weight that is not negligible."""
    return weights > NEGLIGIBLE * weights.max()


def effective_size(weights: Float[Array, " n"]) -> Float[Array, ""]:
    """Return Kish's effective sample size, `(Σ w)² / Σ w²`."""
    scaled = weights / jax.lax.stop_gradient(weights.max())
    return scaled.sum() ** 2 / (scaled**2).sum()


class StandFor(NamedTuple):
    """What is known of a larger sample, for which the weighted rows stand."""

    size: Any
    """Its effective size."""
    effects: Any
    """Up to a factor, what each row adds to the variance of a sum, over its squared term.

    It is 1/k for a row that stands for k equal ones.
    """
