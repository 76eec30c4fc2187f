"""The density of a warped fit: that of the cube, taken back through the warp."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax.tree_util import Partial
from jaxtyping import Array, Float

from jaxkde._engine import distribution
from jaxkde._engine.estimate import Probability
from jaxkde._math.tensor import fold_axes, map_axes, matmul, outer
from jaxkde._math.unit import Unit, difference, safe_sqrt
from jaxkde._warp import integrals
from jaxkde._warp.cube import Cube
from jaxkde._warp.decorrelation import Decorrelation
from jaxkde._warp.warp import Axes, Warp


class Warped(NamedTuple):
    """A `distribution.Model`. Its box is the margins' cube."""

    warp: Warp
    cube: Cube

    @property
    def dimension(self) -> int:
        return len(self.warp.axes.size)

    @property
    def _tilted(self) -> bool:
        """Whether a box's image on the kernels' cube is no box."""
        return self.warp.decorrelation is not None and self.dimension > 1

    def work(self, points: int, integrated: bool) -> int:
        if integrated and self._tilted:
            points += integrals.POINTS
        return self.cube.work(points, integrated) + points * self.dimension * (1 + 32 * integrated)

    def to_box(self, at: Unit) -> Unit:
        return self.warp.to_margins(at, self.cube.engine)[0]

    def from_box(self, shares: Unit) -> Unit:
        return self.warp.from_margins(shares, self.cube.engine)

    def _on_cube(self, shares: Unit) -> Unit:
        return self.warp.decorrelate(shares, self.cube.engine)[0]

    def _off_cube(self, at: Unit) -> Unit:
        return self.warp.correlate(at, self.cube.engine)

    def to_cube(self, at: Unit) -> tuple[Unit, Float[Array, " m"]]:
        """The points on the kernels' cube, and the log Jacobian."""
        shares, log_margins = self.warp.to_margins(at, self.cube.engine)
        at, log_slopes = self.warp.decorrelate(shares, self.cube.engine)
        return at, (log_margins + log_slopes).sum(axis=0)

    def log_pdf(self, at: Unit) -> Float[Array, " m"]:
        at, log_jacobian = self.to_cube(at)
        return self.cube.log_pdf(at) + log_jacobian

    def grid_pdf(self, axes: Sequence[Unit]) -> Array:
        through = [self.warp.axes.take(k).forward(at) for k, at in enumerate(axes)]
        shares, margins = [at for at, _ in through], outer([jnp.exp(x) for _, x in through])
        if self.warp.decorrelation is None:
            return margins * self.cube.grid_pdf(shares)
        sides = (jnp.meshgrid(*side, indexing="ij") for side in zip(*shares, strict=True))
        points = Unit(*(jnp.stack(side).reshape(len(axes), -1) for side in sides))
        at, log_slopes = self.warp.decorrelate(points, self.cube.engine)
        logs = self.cube.log_pdf(at) + log_slopes.sum(axis=0)
        return margins * jnp.exp(logs).reshape(margins.shape)

    def _nodes(self) -> tuple[Unit, Array]:
        """Weighted points of the margins' cube that stand for the density."""
        at, weights = self.cube.nodes(self.dimension, integrals.POINTS)
        return self._off_cube(at), weights

    def with_probability(self, use: Callable[[Probability], Array]) -> Array:
        if self._tilted:
            return use(integrals.counted_probability(*self._nodes(), self.cube.engine))

        def through_warp(on_cube: Probability, lower: Unit | None, upper: Unit) -> Array:
            return on_cube(lower and self._on_cube(lower), self._on_cube(upper))

        return self.cube.with_probability(lambda on_cube: use(Partial(through_warp, on_cube)))

    def rosenblatt(self, given: Unit, inverse: bool) -> Unit:
        """The decorrelation is triangular and rising too, so it composes with the cube's own."""
        if inverse:
            return self._off_cube(self.cube.rosenblatt(given, True))
        return self.cube.rosenblatt(self._on_cube(given), False)

    def tails(self, share: Array) -> Unit:
        joint, ends = self.warp.decorrelation, distribution.both_ends(share, self.dimension)
        # Counting points is no better than the margins, unless a condition has moved the mass.
        if joint is not None and not len(joint.fixed.u):
            return self.from_box(Unit(ends, ends[:, ::-1]))
        return self.from_box(distribution.quantiles(self, ends))

    def points(self, shares: Float[Array, "d+1 m"]) -> Unit:
        return self.from_box(self._off_cube(self.cube.points(shares)))

    def moments(self) -> tuple[Unit, Float[Array, "d d"]]:
        """Of the values held within reach of the data, so that any tail has them."""
        axes = self.warp.axes

        def offsets(shares: Unit) -> Array:
            return map_axes(_held_offsets, axes, self.from_box(shares))

        if self._tilted:
            shares, weights = self._nodes()
            values = offsets(shares)
            mean = matmul(values, weights)
            covariance = matmul((values - mean[:, None]) * weights, (values - mean[:, None]).T)
        else:
            values = offsets(self._off_cube(integrals.even_nodes(axes.size)))
            mean, covariance = integrals.product_moments(self.cube, values)
        return axes.link.centre.shift(mean).take((..., None)), covariance

    def relative_error(self, at: Unit) -> Float[Array, " m"]:
        """Of the kernels and the warp together."""
        warp, shares = self.warp, self.to_box(at)
        variance, resolved = self.cube.log_variance(self._on_cube(shares))
        variance += fold_axes(jnp.add, _margin_variance, warp.axes, at, resolved)
        if warp.decorrelation is not None:
            each = Partial(Decorrelation.log_variance, warp.decorrelation)
            variance += self.cube.engine.map(each, shares, 2 * warp.cost)
        return safe_sqrt(variance)


def _held_offsets(axis: Axes, at: Unit) -> Array:
    """From the link's centre, and on an open side no further beyond the data than their range."""
    low, high = -difference(axis.link.centre, axis.extremes)
    lower = jnp.where(axis.link.open[0] > 0, 2 * low - high, -jnp.inf)
    upper = jnp.where(axis.link.open[1] > 0, 2 * high - low, jnp.inf)
    return jnp.clip(-difference(axis.link.centre, at), lower, upper)


def _margin_variance(axis: Axes, at: Unit, resolved: Array) -> Array:
    """The kernels undo the margin's error as far as they resolve it, and have their own instead."""
    linked, _ = axis.link.forward(at)
    piled, of_shares = axis.margin.share_variance(linked)
    variance = jnp.where(piled, 0, axis.margin.log_variance(linked))
    return jnp.maximum(variance + (of_shares - resolved) / axis.size, 0)
