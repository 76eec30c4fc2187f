"""The map of each axis to the unit interval: a fixed link, then the fitted margin's cdf."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from jaxkde._backend.compiling import compiled
from jaxkde._models.maps.cells import Cells
from jaxkde._models.maps.link import Link
from jaxkde._models.maps.margin import Margin
from jaxkde._numerics.quadrature import lattice
from jaxkde._numerics.tensor import where
from jaxkde._numerics.unit import Unit, difference

# Enough points to average a smooth density over a cell to within 1e-3.
_AROUND = 32


class Axes(NamedTuple):
    """The map from the data's frame to the margins' cube, on which each axis is nearly uniform."""

    link: Link
    margin: Margin
    size: Float[Array, " d"]
    """The effective sample size of each axis' values."""
    extremes: Unit
    """`(d, 2)`: the least and the greatest value."""
    cells: Cells | None = None

    def take(self, index: Any) -> "Axes":
        return jax.tree.map(lambda x: x[index], self)

    def _unless_labels(
        self, usual: PyTree, method: Callable[..., PyTree], *arguments: Any
    ) -> PyTree:
        if self.cells is None:
            return usual
        return where(self.cells.categorical > 0, method(self.cells, *arguments), usual)

    def around(self, at: Unit) -> Unit:
        """Return points `(d, q)` of equal weight that stand for the cell of one point."""
        if self.cells is None:
            return at
        offsets = lattice(len(at.u), _AROUND).astype(at.u.dtype)
        return at.shift(self.cells.width[:, None] * offsets)

    def forward(self, at: Unit) -> tuple[Unit, Array]:
        """Return one axis' cdf and log density."""
        linked, log_jacobian = self.link.forward(at)
        probabilities, log_density = self.margin.forward(linked)
        return self._unless_labels((probabilities, log_jacobian + log_density), Cells.forward, at)

    def on_margin(self, linked: Unit) -> Unit:
        """Return one axis' cdf at points that have been through the link."""
        probabilities = self.margin.forward(linked)[0]
        return self._unless_labels(
            probabilities, lambda own: own.forward(self.link.inverse(linked))[0]
        )

    def inverse(self, probabilities: Unit) -> Unit:
        """Return one axis' quantiles."""
        return self._unless_labels(
            self.link.inverse(self.margin.inverse(probabilities)), Cells.inverse, probabilities
        )

    def held_offsets(self, at: Unit) -> Array:
        """Return the offsets from the link's centre, clipped on an open side.

        They go no further beyond the data than the data's range. Moments are taken of these, so
        that any tail has them.
        """
        low, high = -difference(self.link.centre, self.extremes)
        lower = jnp.where(self.link.open[0] > 0, 2 * low - high, -jnp.inf)
        upper = jnp.where(self.link.open[1] > 0, 2 * high - low, jnp.inf)
        return jnp.clip(-difference(self.link.centre, at), lower, upper)

    def log_variance(self, at: Unit, resolved: Array) -> Array:
        """Return the variance of one axis' log density, less what kernels have `resolved`."""
        linked, _ = self.link.forward(at)
        in_point_mass, of_point_masses = self.margin.point_mass_variance(linked)
        variance = jnp.where(in_point_mass, 0, self.margin.log_variance(linked))
        variance = jnp.maximum(variance + (of_point_masses - resolved) / self.size, 0)
        return self._unless_labels(variance, lambda own: own.variance(at) / self.size)


@compiled
def without_few(axes: Axes, min_rows: int) -> Axes:
    """Return the axes without the rows' own extremes, or any point mass of fewer rows."""

    def of_axis(own: Axes) -> Axes:
        probabilities = own.margin.mass_cells.probability
        rows = own.size / (1 - probabilities.sum())
        own = own._replace(margin=own.margin.without(probabilities * rows < min_rows - 0.5))
        # Where the margin expects the extremes, which tells nothing that it does not tell itself.
        levels = jnp.stack([1, rows]) / (rows + 1)
        return own._replace(extremes=own.inverse(Unit(levels, levels[::-1])))

    return jax.vmap(of_axis)(axes)
