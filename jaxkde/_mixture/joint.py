"""The mixture as a density, and as the warp on whose cube any kernels go."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.tree_util import Partial
from jaxtyping import Array, Float, Int

from jaxkde._engine.boxes import Probability
from jaxkde._engine.picking import pick_rows, steady_picks
from jaxkde._jax.blocks import filled
from jaxkde._jax.devices import ONE_DEVICE, Engine
from jaxkde._jax.loops import map_axes
from jaxkde._math import normal, triangular
from jaxkde._math.sequence import low_discrepancy
from jaxkde._math.unit import Unit, difference, safe_sqrt, select, stack
from jaxkde._mixture import charts, error, moments, rosenblatt
from jaxkde._mixture.charts import Straight
from jaxkde._mixture.gaussians import Gaussians
from jaxkde._warp import integrals
from jaxkde._warp.axes import Axes
from jaxkde._warp.link import Link


def log_pdf(axes: Axes, gaussians: Gaussians, at: Unit) -> Float[Array, " m"]:
    return gaussians.log_total(gaussians.log_densities(*charts.locate(axes, at)))


def _on_grid(gaussians: Gaussians, charted: Sequence[Array], index: Int[Array, " m"]) -> Array:
    """`charted` are each axis' values and log slopes, and `index` counts the grid's points."""
    places = jnp.unravel_index(index, [x.shape[-1] for x in charted])
    z, log_slopes = jnp.stack([x[..., k] for x, k in zip(charted, places, strict=True)], axis=1)
    return jnp.exp(gaussians.log_total(gaussians.log_densities(z, log_slopes)))


def _values(means: Array, roots: Array, picks: tuple[Array, Array]) -> Float[Array, "d m"]:
    index, shares = picks
    # A share that was rounded to 0 would be a point at infinity.
    scores = normal.score(Unit(jnp.maximum(shares, jnp.finfo(shares.dtype).eps / 4), 1 - shares))
    return means[:, index] + triangular.apply(roots[..., index], scores)


def _on_margin(axis: Axes, values: tuple[Array, Array]) -> Unit:
    z, scored = values
    return select(scored, normal.cdf(z), axis.forward(Straight.of(axis.link).inverse(z))[0])


class Joint(NamedTuple):
    """A `Model`, and a `Transport`. Its box is that of the links."""

    axes: Axes
    gaussians: Gaussians
    engine: Engine = ONE_DEVICE

    @property
    def used(self) -> int:
        """The number of components on each chart."""
        return self.gaussians.weights.shape[-1]

    @property
    def dimension(self) -> int:
        return len(self.axes.size)

    @property
    def tilted(self) -> bool:
        return self.dimension > 1

    def _each(self, function: Callable[..., Any], items: Any) -> Any:
        """`function(axes, gaussians, items)`, in blocks."""
        cost = 8 * self.used + 64 * self.dimension
        return self.engine.map(Partial(function, self.axes, self.gaussians), items, cost)

    def log_pdf(self, at: Unit) -> Float[Array, " m"]:
        return self._each(log_pdf, at)

    def grid_pdf(self, axes: Sequence[Unit]) -> Array:
        shape = [len(at.u) for at in axes]
        nodes = stack([at.map(partial(filled, length=max(shape))) for at in axes])
        both = jnp.stack(charts.locate(self.axes, nodes), axis=1)
        charted = [x[..., :size] for x, size in zip(both, shape, strict=True)]
        each, index = Partial(_on_grid, self.gaussians, charted), jnp.arange(math.prod(shape))
        return self.engine.map(each, index, 8 * self.used + 4 * self.dimension).reshape(shape)

    def to_box(self, at: Unit) -> Unit:
        return self.engine.map_axes(Link.forward, self.axes.link, at)[0]

    def from_box(self, shares: Unit) -> Unit:
        return self.engine.map_axes(Link.inverse, self.axes.link, shares)

    def on_margins(self, box: Unit) -> Unit:
        return self.engine.map_axes(lambda own, at: own.forward(at)[0], self.axes.margin, box)

    def to_cube(self, at: Unit) -> tuple[Unit, Float[Array, " m"]]:
        inside = jax.vmap(charts.off_bounds)(self.axes.link, at)
        return self._each(rosenblatt.forward, inside), self.log_pdf(at)

    def rosenblatt(self, given: Unit, inverse: bool) -> Unit:
        if inverse:
            return self.to_box(self._each(rosenblatt.inverse, given))
        return self._each(rosenblatt.forward, self.from_box(given))

    def _drawn(self, index: Int[Array, " m"], shares: Float[Array, "d m"]) -> tuple[Array, Array]:
        """The values at these shares of these components, and which are on the scored chart."""
        gaussians = self.gaussians
        means, roots = (x.reshape(*x.shape[:-2], -1) for x in (gaussians.means, gaussians.roots))
        z = self.engine.map(Partial(_values, means, roots), (index, shares), 2 * len(roots) ** 2)
        return z, jnp.broadcast_to(index >= self.used, z.shape)

    def points(self, shares: Float[Array, "d+1 m"]) -> Unit:
        drawn = self._drawn(pick_rows(self.gaussians.weights.ravel(), shares[0]), shares[1:])
        return self.engine.map_axes(lambda axis, x: charts.inverse(axis, *x), self.axes, drawn)

    def with_probability(self, use: Callable[[Probability], Array]) -> Array:
        def on_a_line(lower: Unit | None, upper: Unit) -> Array:
            below = self.rosenblatt(upper, False)
            return (
                below.u if lower is None else -difference(self.rosenblatt(lower, False), below)
            )[0]

        if not self.tilted:
            return use(on_a_line)
        index, weights = steady_picks(self.gaussians.weights.ravel(), integrals.POINTS)
        shares = low_discrepancy(jnp.arange(len(index)), self.dimension, weights.dtype)
        nodes = self.engine.map_axes(_on_margin, self.axes, self._drawn(index, shares))
        counted = integrals.counted_probability(nodes, weights, self.engine)
        return use(partial(integrals.with_corners_through, self.on_margins, counted))

    def quantiles(self, q: Float[Array, "d m"]) -> Unit:
        gaussians = self.gaussians
        if not self.tilted:
            return self._each(rosenblatt.inverse, Unit(q, 1 - q))

        def of_axis(axis: Axes, means: Array, roots: Array, q: Array) -> Unit:
            rates = jax.lax.rsqrt((roots**2).sum(axis=0))
            line = gaussians._replace(means=means[None], whiteners=rates[None, None])
            alone = jax.tree.map(lambda x: x[None], axis)
            return rosenblatt.inverse(alone, line, Unit(q, 1 - q).take(None)).take(0)

        return map_axes(of_axis, self.axes, gaussians.means, gaussians.roots, q)

    def moments(self) -> tuple[Unit, Float[Array, "d d"]]:
        return moments.moments(self.axes, self.gaussians)

    def log_variance(self, at: Unit, resolved: Float[Array, "d m"]) -> Float[Array, " m"]:
        return self._each(error.log_variance, (at, resolved))

    def relative_error(self, at: Unit) -> Float[Array, " m"]:
        return safe_sqrt(self.log_variance(at, jnp.zeros_like(at.u)))
