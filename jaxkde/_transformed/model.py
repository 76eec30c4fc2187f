"""The density of a warped fit: that of the kernels' cube, taken back through the warp."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxkde._engine.boxes import Probability
from jaxkde._jax.loops import map_axes
from jaxkde._kernel_sum import model as plain
from jaxkde._math.tensor import matmul, outer
from jaxkde._math.unit import Unit, safe_sqrt
from jaxkde._model.model import on_grid
from jaxkde._transformed.cube import Cube
from jaxkde._warp import integrals
from jaxkde._warp.axes import Axes
from jaxkde._warp.transport import Transport


class Transformed(NamedTuple):
    """The `Model` of a density on the cube behind a warp, by the change of variables."""

    warp: Transport
    cube: Cube

    @property
    def dimension(self) -> int:
        return self.warp.dimension

    def to_box(self, at: Unit) -> Unit:
        return self.warp.to_box(at)

    def from_box(self, on_box: Unit) -> Unit:
        return self.warp.from_box(on_box)

    def _on_cube(self, on_box: Unit) -> Unit:
        return self.warp.rosenblatt(on_box, False)

    def _off_cube(self, at: Unit) -> Unit:
        return self.warp.rosenblatt(at, True)

    def log_pdf(self, at: Unit) -> Float[Array, " m"]:
        at, log_jacobian = self.warp.to_cube(at)
        return self.cube.log_pdf(at) + log_jacobian

    def grid_pdf(self, axes: Sequence[Unit]) -> Array:
        if self.warp.joint:
            return on_grid(self.log_pdf, axes)
        through = [self.warp.axes.take(k).forward(at) for k, at in enumerate(axes)]
        probabilities, margins = [at for at, _ in through], outer([jnp.exp(x) for _, x in through])
        return margins * self.cube.grid_pdf(probabilities)

    def nodes(self, count: int) -> tuple[Unit, Float[Array, " count"]]:
        at, weights = self._nodes(count)
        return self.from_box(at), weights

    def _nodes(self, count: int) -> tuple[Unit, Array]:
        """Return weighted points of the box that stand for the density."""
        at, weights = self.cube.nodes(self.dimension, count)
        return self._off_cube(at), weights

    def with_probability(self, use: Callable[[Probability], Array]) -> Array:
        if self.warp.mixes_axes:
            nodes, weights = self._nodes(integrals.POINTS)
            return use(integrals.counted(self.warp, self.warp.on_margins(nodes), weights))
        return self.cube.with_probability(lambda own: use(integrals.through(self._on_cube, own)))

    def mass_above(self, box: Unit) -> Float[Array, " m"]:
        return self.cube.mass_above(self._on_cube(box))

    def rosenblatt(self, given: Unit, inverse: bool) -> Unit:
        """Return the warp's map and the cube's own, composed. Both are triangular."""
        if inverse:
            return self._off_cube(self.cube.rosenblatt(given, True))
        return self.cube.rosenblatt(self._on_cube(given), False)

    def quantiles(self, q: Float[Array, "d m"]) -> Unit:
        if self.warp.mixes_axes and (exact := self.warp.quantiles(q)):
            return exact
        return self.from_box(plain.quantiles(self, q))

    def points(self, uniforms: Float[Array, "d+1 m"]) -> Unit:
        return self.from_box(self._off_cube(self.cube.points(uniforms)))

    def moments(self) -> tuple[Unit, Float[Array, "d d"]]:
        axes = self.warp.axes

        def offsets(on_box: Unit) -> Array:
            return map_axes(Axes.held_offsets, axes, self.from_box(on_box))

        if self.warp.mixes_axes:
            on_box, weights = self._nodes(integrals.POINTS)
            values = offsets(on_box)
            mean = matmul(values, weights)
            covariance = matmul((values - mean[:, None]) * weights, (values - mean[:, None]).T)
        else:
            values = offsets(self._off_cube(integrals.even_nodes(axes.size)))
            mean, covariance = integrals.product_moments(self.cube, values)
        return axes.link.centre.shift(mean).take((..., None)), covariance

    def relative_error(self, at: Unit) -> Float[Array, " m"]:
        """Return the relative standard error of the kernels and the warp together."""
        variance, resolved = self.cube.log_variance(self.warp.to_cube(at)[0])
        return safe_sqrt(variance + self.warp.log_variance(at, resolved))
