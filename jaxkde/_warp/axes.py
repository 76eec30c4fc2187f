"""Each axis' link and margin."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from jaxkde._math.tensor import where
from jaxkde._math.unit import Unit, difference
from jaxkde._warp.cells import Cells, lattice
from jaxkde._warp.link import Link
from jaxkde._warp.margin import Margin

# Enough points to average a smooth density over a cell to within 1e-3.
_AROUND = 32


class Axes(NamedTuple):
    """The map from the data's frame to the margins' cube, on which each axis is nearly uniform."""

    link: Link
    margin: Margin
    size: Float[Array, " d"]
    """What each axis' values are worth as independent ones."""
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
        """Of stacked axes: points `(d, q)` that stand for the cell of one point, equally."""
        if self.cells is None:
            return at
        offsets = lattice(len(at.u), _AROUND).astype(at.u.dtype)
        return at.shift(self.cells.width[:, None] * offsets)

    def forward(self, at: Unit) -> tuple[Unit, Array]:
        """Of one axis: the cdf, and the log density."""
        linked, log_slope = self.link.forward(at)
        shares, log_density = self.margin.forward(linked)
        return self._unless_labels((shares, log_slope + log_density), Cells.forward, at)

    def on_margin(self, linked: Unit) -> Unit:
        """The cdf at points that have been through the link."""
        shares = self.margin.forward(linked)[0]
        return self._unless_labels(shares, lambda own: own.forward(self.link.inverse(linked))[0])

    def inverse(self, shares: Unit) -> Unit:
        return self._unless_labels(
            self.link.inverse(self.margin.inverse(shares)), Cells.inverse, shares
        )

    def held_offsets(self, at: Unit) -> Array:
        """From the link's centre, and on an open side no further beyond the data than their range.

        Moments are taken of these, so that any tail has them.
        """
        low, high = -difference(self.link.centre, self.extremes)
        lower = jnp.where(self.link.open[0] > 0, 2 * low - high, -jnp.inf)
        upper = jnp.where(self.link.open[1] > 0, 2 * high - low, jnp.inf)
        return jnp.clip(-difference(self.link.centre, at), lower, upper)

    def log_variance(self, at: Unit, resolved: Array) -> Array:
        """Of one axis' log density, less the part that kernels have `resolved`, and so undone."""
        linked, _ = self.link.forward(at)
        piled, of_shares = self.margin.share_variance(linked)
        variance = jnp.where(piled, 0, self.margin.log_variance(linked))
        variance = jnp.maximum(variance + (of_shares - resolved) / self.size, 0)
        return self._unless_labels(variance, lambda own: own.variance(at) / self.size)
