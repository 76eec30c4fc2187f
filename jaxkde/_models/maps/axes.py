"""The map of each axis to the unit interval: a fixed link, then the fitted margin's cdf."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from jaxkde._backend.compiling import compiled
from jaxkde._models.maps.cells import Cells
from jaxkde._models.maps.link import Link
from jaxkde._models.maps.margin import Margin
from jaxkde._numerics import normal
from jaxkde._numerics.gaps import Gaps, Place, closed, log_stretch, on_point_mass, opened
from jaxkde._numerics.quadrature import lattice
from jaxkde._numerics.tensor import where
from jaxkde._numerics.unit import Unit, difference, select

# Enough points to average a smooth density over a cell to within 1e-3.
_AROUND = 32
# No row of a point mass is further out in its gap than this part of them.
_OUTERMOST = 1e-4
GAP_DEVIATIONS = 10.0
"""On a box, the rows of a point mass are spread normally over its gap, which is so many standard
deviations wide. A Gaussian that is fitted to them then stays within it. Saved fits depend on this.
"""


def across_jump(part: Any) -> tuple[Unit, Array]:
    """Return how far up its jump in the cdf a point is that is this `part` across a box's gap.

    The second result is the log of the derivative.
    """
    score = GAP_DEVIATIONS * (part - 0.5)
    return normal.cdf(score), math.log(GAP_DEVIATIONS) + normal.LOG_PEAK - score**2 / 2


def gap_part(up_the_jump: Array) -> Array:
    """Return the inverse of `across_jump`."""
    inside = jnp.clip(up_the_jump, _OUTERMOST, 1 - _OUTERMOST)
    return normal.score(Unit(inside, 1 - inside)) / GAP_DEVIATIONS + 0.5


class Axes(NamedTuple):
    """The map from the data's frame to the margins' cube, on which each axis is nearly uniform."""

    link: Link
    margin: Margin
    size: Float[Array, " d"]
    """The effective sample size of each axis' continuous part."""
    extremes: Unit
    """`(d, 2)`: the least and the greatest value."""
    cells: Cells | None = None
    gaps: Gaps | None = None
    """The point masses in the frame, and their probabilities. The link and the margin are those of
    the continuous part."""
    gaps_on_margin: Unit | None = None
    """The continuous part's cdf at each, which is never the same for two."""

    @property
    def rows(self) -> Float[Array, " d"]:
        """The effective sample size of each axis, with its point masses."""
        return self.size / (1 if self.gaps is None else 1 - self.gaps.width.sum(axis=(-2, -1)))

    @property
    def cube_gaps(self) -> Gaps | None:
        """The point masses as the kernels on the margins' cube have them."""
        return self.gaps and self.gaps._replace(at=cast(Unit, self.gaps_on_margin))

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

    def forward(self, at: Unit, part: Any = 0.5) -> tuple[Unit, Array]:
        """Return one axis' cdf and log density. A point mass is this `part` up its jump."""
        linked, log_jacobian = self.link.forward(at)
        probabilities, logs = self.margin.forward(linked)
        logs += log_jacobian
        if self.gaps is not None:
            logs = jnp.where(on_point_mass(self.gaps, at), 0, logs) + log_stretch(self.gaps, at)
        usual = opened(self.gaps, at, part, probabilities), logs
        return self._unless_labels(usual, Cells.forward, at)

    def inverse(self, probabilities: Unit) -> Unit:
        """Return one axis' quantiles."""

        def of_continuous_part(own: Unit) -> Unit:
            return self.link.inverse(self.margin.inverse(own))

        images = self.gaps_on_margin and self.gaps_on_margin.take((..., 0))
        usual = closed(self.gaps, probabilities, images, of_continuous_part).at
        return self._unless_labels(usual, Cells.inverse, probabilities)

    def to_box(self, place: Place, linked: Unit | None = None) -> Unit:
        """Return one axis' points after the link, unless they are `linked`, with the gaps open."""
        linked = linked or self.link.forward(place.at)[0]
        if self.gaps is None:
            return linked
        part = 0.5 if place.part is None else jnp.clip(place.part, 0, 1)
        return opened(self.gaps.slim, place.at, part, linked)

    def from_box(self, on_box: Unit) -> Place:
        """Return the inverse of `to_box`."""
        images = self.gaps and self.link.forward(self.gaps.places)[0]
        return closed(self.gaps and self.gaps.slim, on_box, images, self.link.inverse)

    def continuous_cdf(self, linked: Unit) -> Unit:
        """Return the cdf of one axis' continuous part, at points that are already linked."""
        probabilities = self.margin.forward(linked)[0]
        return self._unless_labels(
            probabilities, lambda own: own.forward(self.link.inverse(linked))[0]
        )

    def on_margin(self, on_box: Unit) -> Unit:
        """Return one axis' cdf at points of the box."""
        if self.gaps is None:
            return self.continuous_cdf(on_box)
        at, part = self.from_box(on_box)
        return select(on_box.on_bound, on_box, self.forward(at, across_jump(part)[0].u)[0])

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
        variance, size = self.margin.log_variance(self.link.forward(at)[0]), self.size
        if self.gaps is not None:
            # A point mass' probability is binomial, and so is that of the continuous part.
            variance, size = jnp.where(on_point_mass(self.gaps, at), 0, variance), self.rows
            resolved -= jnp.expm1(-log_stretch(self.gaps, at))
        variance = jnp.maximum(variance - resolved / size, 0)
        return self._unless_labels(variance, lambda own: own.variance(at) / self.size)


@compiled
def without_extremes(axes: Axes) -> Axes:
    """Return the axes with the extremes that their margins expect, in place of the rows' own."""

    def of_axis(own: Axes) -> Axes:
        levels = jnp.stack([1, own.rows]) / (own.rows + 1)
        return own._replace(extremes=own.inverse(Unit(levels, levels[::-1])))

    return jax.vmap(of_axis)(axes)
