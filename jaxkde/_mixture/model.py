"""The mixture as a density, and as the warp on whose cube any kernels go."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Float, Int

from jaxkde._engine.boxes import Probability
from jaxkde._engine.picking import pick_rows, steady_picks
from jaxkde._jax.accumulate import search
from jaxkde._jax.devices import ONE_DEVICE
from jaxkde._jax.loops import map_axes
from jaxkde._math import normal, triangular
from jaxkde._math.cells import edges_of
from jaxkde._math.sequence import low_discrepancy
from jaxkde._math.unit import Unit, difference, safe_divide, safe_sqrt, select
from jaxkde._mixture import error, integers, moments, rosenblatt, transforms
from jaxkde._mixture.gaussians import Gaussians
from jaxkde._mixture.transforms import Probit
from jaxkde._model.model import on_grid
from jaxkde._warp import integrals
from jaxkde._warp.axes import Axes
from jaxkde._warp.cells import Cells
from jaxkde._warp.link import Link
from jaxkde._warp.transport import Transport

# A draw keeps this part of its label's cell clear of the next, which rounding could take it into.
_CLEAR = 0.01


def log_pdf(axes: Axes, gaussians: Gaussians, at: Unit) -> Float[Array, " m"]:
    return gaussians.log_total(gaussians.log_densities(*transforms.locate(axes, at)))


def _values(means: Array, roots: Array, picks: tuple[Array, Array]) -> Float[Array, "d m"]:
    index, uniforms = picks
    # A uniform that was rounded to 0 would be a point at infinity.
    scores = normal.score(
        Unit(jnp.maximum(uniforms, jnp.finfo(uniforms.dtype).eps / 4), 1 - uniforms)
    )
    return means[:, index] + triangular.apply(roots[..., index], scores)


def _in_label(own: tuple[Axes, Array], picks: tuple[Array, Array]) -> Array:
    """Return a place in the label that each component draws for each uniform, on its transform."""
    (axis, cumulative), (index, uniforms) = own, picks

    def is_below(label: Array, cumulative: Array, picks: tuple[Array, Array]) -> Array:
        return cumulative[label, picks[0]] < picks[1]

    targets = uniforms * cumulative[-1, index]
    label = search(is_below, cumulative, (index, targets), len(cumulative) - 1)
    start, end = cumulative[label, index], cumulative[label + 1, index]
    part = jnp.clip(safe_divide(targets - start, end - start), _CLEAR, 1 - _CLEAR)
    u = (label.astype(part.dtype) + part) * cast(Cells, axis.cells).edges[1]
    return Probit.of(axis.link).forward(Unit(u, 1 - u))[0]


def _in_frame(axis: Axes, values: tuple[Array, Array]) -> Unit:
    return transforms.inverse(axis, *values)


def _on_margin(axis: Axes, values: tuple[Array, Array]) -> Unit:
    z, is_score = values
    return select(is_score, normal.cdf(z), axis.forward(Probit.of(axis.link).inverse(z))[0])


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Mixture(Transport):
    """The mixture as a `Model` and as a `Transport`. Its box is that of the links."""

    gaussians: Gaussians
    joint = True

    @property
    def used(self) -> int:
        """Return the number of components on each transform."""
        return self.gaussians.weights.shape[-1]

    def _each(self, function: Callable[..., Any], items: Any) -> Any:
        """Return `function(axes, gaussians, items)`, computed in blocks."""
        cost = 8 * self.used + 64 * self.dimension
        each = Partial(function, self.axes, self.gaussians)
        return self.row_mesh.map(each, items, cost, rows=self.gaussians.weights.size)

    def log_pdf(self, at: Unit) -> Float[Array, " m"]:
        return self._each(log_pdf, at)

    def log_mean_pdf(self, at: Unit, whole: np.ndarray) -> Float[Array, " m"]:
        """Return the log of the mean density over the points' cells, on the `whole` axes."""
        # With the other axes first, their density needs no nodes.
        order, count = np.argsort(whole, kind="stable"), int(whole.sum())
        ordered = Mixture(self.axes.take(order), self.row_mesh, self.gaussians.marginal(order))
        return ordered._each(partial(integers.log_mean_pdf, count), at.take(order))

    def grid_pdf(self, axes: Sequence[Unit]) -> Array:
        return on_grid(self.log_pdf, axes)

    def to_box(self, at: Unit) -> Unit:
        return self.row_mesh.map_axes(Link.forward, self.axes.link, at)[0]

    def from_box(self, on_box: Unit) -> Unit:
        return self.row_mesh.map_axes(Link.inverse, self.axes.link, on_box)

    def on_margins(self, box: Unit) -> Unit:
        return self.row_mesh.map_axes(Axes.on_margin, self.axes, box)

    def to_cube(self, at: Unit) -> tuple[Unit, Float[Array, " m"]]:
        return self._each(rosenblatt.forward, at)

    def rosenblatt(self, given: Unit, inverse: bool) -> Unit:
        if inverse:
            return self.to_box(self._each(rosenblatt.inverse, given))
        on_cube, _ = self.to_cube(self.from_box(given))
        return select(given.on_bound, jax.lax.stop_gradient(given), on_cube)

    def _drawn(self, index: Int[Array, " m"], uniforms: Float[Array, "d m"]) -> tuple[Array, Array]:
        """Return these components' draws for the uniforms, and which are normal scores."""
        gaussians = self.gaussians
        means, roots = (x.reshape(*x.shape[:-2], -1) for x in (gaussians.means, gaussians.roots))
        z = self.row_mesh.map(
            Partial(_values, means, roots), (index, uniforms), 2 * len(roots) ** 2
        )
        is_score, cells = jnp.broadcast_to(index >= self.used, z.shape), self.axes.cells
        if gaussians.frequencies is None or cells is None:
            return z, is_score
        frequencies = gaussians.frequencies.reshape(*gaussians.frequencies.shape[:2], -1)
        cumulative = jax.vmap(edges_of)(frequencies)
        labels = self.row_mesh.map_axes(
            _in_label, (self.axes, cumulative), (index + 0 * is_score, uniforms)
        )
        categorical = cells.categorical[:, None] > 0
        return jnp.where(categorical, labels, z), is_score & ~categorical

    def points(self, uniforms: Float[Array, "d+1 m"]) -> Unit:
        index = pick_rows(self.gaussians.weights.ravel(), uniforms[0])
        return self.row_mesh.map_axes(_in_frame, self.axes, self._drawn(index, uniforms[1:]))

    def _nodes(self, count: int, place: Callable[..., Unit]) -> tuple[Unit, Array]:
        index, weights = steady_picks(self.gaussians.weights.ravel(), count)
        uniforms = low_discrepancy(jnp.arange(count), self.dimension, weights.dtype)
        return self.row_mesh.map_axes(place, self.axes, self._drawn(index, uniforms)), weights

    def nodes(self, count: int) -> tuple[Unit, Float[Array, " count"]]:
        return self._nodes(count, _in_frame)

    def with_probability(self, use: Callable[[Probability], Array]) -> Array:
        def on_a_line(lower: Unit | None, upper: Unit) -> Array:
            below = self.rosenblatt(upper, False)
            return (
                below.u if lower is None else -difference(self.rosenblatt(lower, False), below)
            )[0]

        if not self.mixes_axes:
            return use(on_a_line)
        return use(integrals.counted(self, *self._nodes(integrals.POINTS, _on_margin)))

    def mass_above(self, box: Unit) -> Float[Array, " m"]:
        return self.rosenblatt(box, False).v[0]

    def quantiles(self, q: Float[Array, "d m"]) -> Unit:
        if not self.mixes_axes:
            return self._each(rosenblatt.inverse, Unit(q, 1 - q))

        def of_axis(index: Int[Array, "1"], q: Array) -> Unit:
            line = Mixture(self.axes.take(index), ONE_DEVICE, self.gaussians.marginal(index))
            return line.quantiles(q[None]).take(0)

        return map_axes(of_axis, jnp.arange(self.dimension)[:, None], q)

    def moments(self) -> tuple[Unit, Float[Array, "d d"]]:
        return moments.moments(self.axes, self.gaussians)

    def log_variance(self, at: Unit, resolved: Float[Array, "d m"]) -> Float[Array, " m"]:
        return self._each(error.log_variance, (at, resolved))

    def relative_error(self, at: Unit) -> Float[Array, " m"]:
        return safe_sqrt(self.log_variance(at, jnp.zeros_like(at.u)))
