"""The margins of formats 2 to 4, in which a point mass is a narrow cell of even density."""

import math
from typing import Any, NamedTuple, cast

import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from jaxkde._files.names import name, named_unit
from jaxkde._models.interface.fitted import replace_each
from jaxkde._models.maps.axes import Axes
from jaxkde._models.maps.margin import Margin
from jaxkde._numerics import roots
from jaxkde._numerics.unit import Unit, difference, from_logit, logit_limit, safe_divide

# Of a cell, in the link's scales.
WIDTH = 2.0**-12


class Cells(NamedTuple):
    """One on each bound, and one between them."""

    start: Unit
    width: Float[Array, "3"]
    probability: Float[Array, "3"]

    def at(self, at: Unit) -> tuple[Array, Array, Array]:
        """Return their probability below and above the points, and their density."""
        below = above = density = jnp.zeros_like(at.u)
        rates = safe_divide(1, self.width)
        for k, probability in enumerate(self.probability):
            run = -difference(self.start.take(k), at)
            part = jnp.clip(run * rates[k], 0, 1)
            below, above = below + probability * part, above + probability * (1 - part)
            density += jnp.where((run >= 0) & (run <= self.width[k]), probability * rates[k], 0)
        return below, above, density


class MarginWithCells(NamedTuple):
    """It answers as a `Margin` does. Its spline has only the probability that the cells leave."""

    heights: Float[Array, " cells+3"]
    cumulative: Unit
    variance: Float[Array, " coarse"]
    cells: Cells

    def forward(self, at: Unit) -> tuple[Unit, Array]:
        return Margin.forward(cast(Margin, self), at)

    def inverse(self, probabilities: Unit) -> Unit:
        def excess(position: Array) -> Array:
            return -difference(probabilities, self.forward(from_logit(jnp.sinh(position)))[0])

        limit = jnp.full_like(probabilities.u, math.asinh(logit_limit(probabilities.u.dtype)))
        return from_logit(jnp.sinh(roots.bisect(excess, limit)))

    def log_variance(self, at: Unit) -> Array:
        return Margin.log_variance(cast(Margin, self), at)

    def masses(self, at: Unit) -> tuple[Unit, Array, Array]:
        (u, v), height, width = Margin.masses(cast(Margin, self), at)
        below, above, density = self.cells.at(at)
        return Unit(u + below, v + above), height + density * width, width


class AxesWithCells(Axes):
    """Axes whose margins are `MarginWithCells`."""

    @property
    def has_cells(self) -> Array:
        """Whether each bound has one."""
        return cast(MarginWithCells, self.margin).cells.probability[..., :2] > 0

    @property
    def inset(self) -> Any:
        """On a bound that has a cell, the density is the mixture's own in the middle of that."""
        return jnp.where(self.has_cells, WIDTH / 2, super().inset).astype(self.size.dtype)

    def log_variance(self, at: Unit, resolved: Array) -> Array:
        cells, linked = cast(MarginWithCells, self.margin).cells, self.link.forward(at)[0]
        inside, rest = cells.at(linked)[2] > 0, 1 - cells.probability.sum()
        own = jnp.where(inside, cells.probability.max(), rest)
        variance = jnp.where(inside, 0, self.margin.log_variance(linked))
        variance = jnp.maximum(variance + (rest * (1 - own) / own - resolved) / self.size, 0)
        return self._unless_labels(variance, lambda own: own.variance(at) / self.size)


def with_cells(named: PyTree) -> PyTree:
    """Return a model of names, with the cells' beside each margin's."""

    def of_margin(margin: Margin) -> Any:
        prefix = name(margin.heights).removesuffix("heights") + "pile"
        cells = Cells(
            named_unit(f"{prefix}_start"), name(f"{prefix}_width"), name(f"{prefix}_share")
        )
        return MarginWithCells(*margin, cells)

    named = replace_each(Margin, of_margin, named)
    return replace_each(Axes, lambda axes: AxesWithCells(*axes), named)
