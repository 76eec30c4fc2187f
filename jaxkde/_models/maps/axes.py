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
# Some 2% of a half normal lie nearer to its bound.
_INSET = 0.01
# A value is far if it lies so many of the rows' ranges beyond them, and more beyond few rows.
_FAR, _FAR_ROWS = 0.1, 8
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


class Strips(NamedTuple):
    """The strips beside an axis' bounds, in which a mixture follows the margin: see `strips.py`."""

    widths: Float[Array, "2"]
    """In the frame. It is 0 on a side that has none."""
    joined: Float[Array, ""] | None = None
    """1 if the two are the ends of a circle. It is None if no axis' are."""


class Axes(NamedTuple):
    """The map from the data's frame to the margins' cube, on which each axis is nearly uniform."""

    link: Link
    margin: Margin
    size: Float[Array, " d"]
    """The effective sample size of each axis' continuous part."""
    cells: Cells | None = None
    gaps: Gaps | None = None
    """The point masses in the frame, and their probabilities. The link and the margin are those of
    the continuous part."""
    gaps_on_margin: Unit | None = None
    """The continuous part's cdf at each, which is never the same for two."""
    strips: Strips | None = None
    """Those of a mixture that stands on these axes."""

    @property
    def rows(self) -> Float[Array, " d"]:
        """The effective sample size of each axis, with its point masses."""
        return self.size / (1 if self.gaps is None else 1 - self.gaps.width.sum(axis=(-2, -1)))

    @property
    def cube_gaps(self) -> Gaps | None:
        """The point masses as the kernels on the margins' cube have them."""
        return self.gaps and self.gaps._replace(at=cast(Unit, self.gaps_on_margin))

    @property
    def inset(self) -> Any:
        """How far inside a bound a mixture sees a row that lies on it, in the link's scales."""
        return _INSET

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

    def is_far(self, at: Unit) -> Array:
        """Return which of one axis' points lie far beyond its rows."""
        low, high = map(cast(Unit, self.link.extremes).take, (0, 1))
        beyond = jnp.maximum(difference(low, at), -difference(high, at))
        return beyond > difference(high, low) * (_FAR + _FAR_ROWS / self.rows.clip(min=1))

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
        extremes = own.inverse(Unit(levels, levels[::-1]))
        return own._replace(link=own.link._replace(extremes=extremes))

    return jax.vmap(of_axis)(axes)
