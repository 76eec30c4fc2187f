"""The density of a warped fit: that of the kernels on their cube, taken back through the warp."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax.tree_util import Partial
from jaxtyping import Array, Float

from jaxkde._engine import distribution, estimate
from jaxkde._engine.blocks import Engine
from jaxkde._engine.distribution import Plain
from jaxkde._engine.estimate import Estimate, Probability
from jaxkde._math.kernel import log_peak
from jaxkde._math.tensor import fold_axes, map_axes, matmul, outer
from jaxkde._math.unit import Unit, difference, safe_sqrt, select
from jaxkde._warp import integrals
from jaxkde._warp.decorrelation import Decorrelation
from jaxkde._warp.warp import Axes, Warp


class Warped(NamedTuple):
    """A `distribution.Model`. Its box is the margins' cube."""

    warp: Warp
    estimate: Estimate

    @property
    def _engine(self) -> Engine:
        return self.estimate.mixture.engine

    @property
    def _tilted(self) -> bool:
        """Whether a box's image on the kernels' cube is no box."""
        return self.warp.decorrelation is not None and len(self.warp.axes.size) > 1

    def to_box(self, at: Unit) -> Unit:
        return self.warp.to_margins(at, self._engine)[0]

    def from_box(self, shares: Unit) -> Unit:
        return self.warp.from_margins(shares, self._engine)

    def from_cube(self, at: Unit) -> Unit:
        return self.from_box(self.warp.correlate(at, self._engine))

    def _log_cube(self, at: Unit) -> tuple[Array, Array]:
        """The log density on the kernels' cube, and the log of the kernels' part of it."""
        kernels = Plain(self.estimate).log_pdf(at) + jnp.log1p(-self.warp.flat)
        return jnp.logaddexp(kernels, jnp.log(self.warp.flat)), kernels

    def log_pdf(self, at: Unit) -> Float[Array, " m"]:
        shares, log_margins = self.warp.to_margins(at, self._engine)
        at, log_slopes = self.warp.decorrelate(shares, self._engine)
        return (log_margins + log_slopes).sum(axis=0) + self._log_cube(at)[0]

    def grid_pdf(self, axes: Sequence[Unit]) -> Array:
        shares, logs = zip(
            *(self.warp.axes.take(k).forward(at) for k, at in enumerate(axes)), strict=True
        )
        margins = outer([jnp.exp(x) for x in logs])
        if self.warp.decorrelation is None:
            flat = self.warp.flat
            return margins * ((1 - flat) * Plain(self.estimate).grid_pdf(shares) + flat)
        sides = (
            jnp.stack(jnp.meshgrid(*side, indexing="ij")) for side in zip(*shares, strict=True)
        )
        points = Unit(*(side.reshape(len(axes), -1) for side in sides))
        at, log_slopes = self.warp.decorrelate(points, self._engine)
        return margins * jnp.exp(log_slopes.sum(axis=0) + self._log_cube(at)[0]).reshape(
            margins.shape
        )

    def with_probability(self, use: Callable[[Probability], Array]) -> Array:
        if self._tilted:
            return use(integrals.counted_probability(*self._nodes(), self._engine))

        def with_flat(kernels: Probability, lower: Unit | None, upper: Unit) -> Array:
            lower, upper = lower and self._on_cube(lower), self._on_cube(upper)
            sides = upper.u if lower is None else difference(upper, lower)
            flat = fold_axes(jnp.multiply, jnp.asarray, sides)
            return (1 - self.warp.flat) * kernels(lower, upper) + self.warp.flat * flat

        return Plain(self.estimate).with_probability(
            lambda kernels: use(Partial(with_flat, kernels))
        )

    def _on_cube(self, shares: Unit) -> Unit:
        return self.warp.decorrelate(shares, self._engine)[0]

    def tails(self, share: float) -> Unit:
        """The points `(d, 2)` that have this share of each axis' mass below them, and above."""
        dimension, joint = len(self.warp.axes.size), self.warp.decorrelation
        ends = jnp.tile(jnp.array([share, 1 - share], self.warp.flat.dtype), (dimension, 1))
        # Counting points is no better than the margins, unless a condition has moved the mass.
        if joint is not None and not len(joint.fixed.u):
            return self.from_box(Unit(ends, ends[:, ::-1]))
        return self.from_box(distribution.quantiles(self, ends))

    def points(self, shares: Float[Array, "d+1 m"]) -> Unit:
        flat = self.warp.flat
        among_kernels = shares.at[0].set(jnp.maximum(shares[0] - flat, 0) / (1 - flat))
        at = select(
            shares[0] < flat,
            Unit(shares[1:], 1 - shares[1:]),
            Plain(self.estimate).points(among_kernels),
        )
        return self.from_cube(integrals.clear_of_bounds(at))

    def _nodes(self) -> tuple[Unit, Array]:
        """Weighted points of the margins' cube that stand for the density."""
        at, weights = integrals.cube_nodes(self.estimate.mixture, self.warp.flat)
        return self.warp.correlate(at, self._engine), weights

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
            values = offsets(self.warp.correlate(integrals.even_nodes(axes.size), self._engine))
            mean, covariance = integrals.mixture_moments(self.estimate, self.warp.flat, values)
        return axes.link.centre.shift(mean).take((..., None)), covariance

    def relative_error(self, at: Unit) -> Float[Array, " m"]:
        """Of the kernels and the warp together."""
        warp, mixture, engine = self.warp, self.estimate.mixture, self._engine
        shares = self.to_box(at)
        on_cube = self._on_cube(shares)
        total, kernels = self._log_cube(on_cube)
        variance = (estimate.relative_error(self.estimate, on_cube) * jnp.exp(kernels - total)) ** 2
        bandwidth = jnp.exp((jnp.log(mixture.bandwidth) * mixture.weights).sum(axis=-1))
        variance += fold_axes(jnp.add, _margin_variance, warp.axes, at, on_cube, bandwidth)
        if warp.decorrelation is not None:
            each = Partial(Decorrelation.log_variance, warp.decorrelation)
            variance += engine.map(each, shares, 2 * warp.cost)
        return safe_sqrt(variance)


def _held_offsets(axis: Axes, at: Unit) -> Array:
    """From the link's centre, and on an open side no further beyond the data than their range."""
    low, high = -difference(axis.link.centre, axis.extremes)
    lower, upper = jnp.where(
        axis.link.open > 0,
        jnp.stack([2 * low - high, 2 * high - low]),
        jnp.array([-jnp.inf, jnp.inf], low.dtype),
    )
    return jnp.clip(-difference(axis.link.centre, at), lower, upper)


def _margin_variance(axis: Axes, at: Unit, on_cube: Unit, bandwidth: Array) -> Array:
    """The kernels undo the margin's error as far as they resolve it, and have their own instead."""
    resolved = jnp.expm1(log_peak(on_cube, 2 * bandwidth)) / axis.size
    linked, _ = axis.link.forward(at)
    piled, of_shares = axis.margin.share_variance(linked)
    variance = jnp.where(piled, 0, axis.margin.log_variance(linked)) + of_shares / axis.size
    return jnp.maximum(variance - resolved, 0)
