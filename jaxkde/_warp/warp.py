"""A warp: each axis' link and margin, and for a joint one the decorrelation after them."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.tree_util import Partial
from jaxtyping import Array, Float, Int

from jaxkde._engine.blocks import ROW_COST
from jaxkde._engine.devices import Engine
from jaxkde._math.unit import Unit
from jaxkde._warp.decorrelation import FEATURES, Decorrelation
from jaxkde._warp.link import Link
from jaxkde._warp.margin import Margin


class Axes(NamedTuple):
    """The map from the data's frame to the margins' cube, on which each axis is nearly uniform."""

    link: Link
    margin: Margin
    size: Float[Array, " d"]
    """What each axis' values are worth as independent ones."""
    extremes: Unit
    """`(d, 2)`: the least and the greatest value."""

    def take(self, index: Int[Array, " k"] | int) -> "Axes":
        return jax.tree.map(lambda x: x[index], self)

    def forward(self, at: Unit) -> tuple[Unit, Array]:
        """Of one axis: the cdf, and the log density."""
        linked, log_slope = self.link.forward(at)
        shares, log_density = self.margin.forward(linked)
        return shares, log_slope + log_density

    def inverse(self, shares: Unit) -> Unit:
        return self.link.inverse(self.margin.inverse(shares))


class Warp(NamedTuple):
    axes: Axes
    flat: Float[Array, ""]
    """The share of a flat density beside the kernels: 1 if they are flat themselves."""
    decorrelation: Decorrelation | None = None

    @property
    def cost(self) -> int:
        """The working memory for one point."""
        return ROW_COST + FEATURES * len(self.axes.size)

    def to_margins(self, at: Unit, engine: Engine) -> tuple[Unit, Float[Array, "d m"]]:
        """Points `(d, m)` on the margins' cube, and each axis' log density."""
        return engine.map_axes(Axes.forward, self.axes, at)

    def from_margins(self, shares: Unit, engine: Engine) -> Unit:
        return engine.map_axes(Axes.inverse, self.axes, shares)

    def decorrelate(self, shares: Unit, engine: Engine) -> tuple[Unit, Float[Array, "d m"]]:
        """From the margins' cube to the kernels', with each axis' part of the log Jacobian."""
        if self.decorrelation is None:
            return shares, jnp.zeros_like(shares.u)
        return engine.map(Partial(Decorrelation.forward, self.decorrelation), shares, self.cost)

    def correlate(self, at: Unit, engine: Engine) -> Unit:
        if self.decorrelation is None:
            return at
        return engine.map(Partial(Decorrelation.inverse, self.decorrelation), at, self.cost)
