"""The mixture of Gaussians as a density, and as the warp on whose cube any kernels go.

Each component is a Gaussian on one of two transforms of the axes, a probit or the normal scores of
the fitted margins. So the mixture's marginals and conditionals are mixtures too, in closed form.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Float, Int

from jaxkde._backend.accumulate import search
from jaxkde._backend.compiling import compiled
from jaxkde._backend.devices import ONE_DEVICE
from jaxkde._backend.loops import map_axes
from jaxkde._backend.tracing import concrete
from jaxkde._data import padding
from jaxkde._data.frame import Frame
from jaxkde._data.picking import pick_rows, steady_picks
from jaxkde._models.interface import integrals, model
from jaxkde._models.interface.fitted import Fitted, KeptRows, Settings, after_fixed
from jaxkde._models.interface.model import Climber, Density, pointwise_grid
from jaxkde._models.kernel_sum.boxes import Probability
from jaxkde._models.kernel_sum.estimate import Estimate
from jaxkde._models.maps.axes import Axes
from jaxkde._models.maps.cells import Cells, log_cell_mean
from jaxkde._models.maps.fitting import Rows
from jaxkde._models.maps.link import Link
from jaxkde._models.maps.transport import Index, Transport, in_frame, on_cube
from jaxkde._models.mixture import (
    climbing,
    components,
    folds,
    integers,
    moments,
    on_bounds,
    rosenblatt,
    transforms,
)
from jaxkde._models.mixture.gaussians import FOLDS, Gaussians
from jaxkde._models.mixture.transforms import Probit
from jaxkde._numerics import normal, triangular
from jaxkde._numerics.cells import edges_of
from jaxkde._numerics.sequence import low_discrepancy
from jaxkde._numerics.unit import Unit, concatenate, difference, safe_divide, safe_sqrt, select

# A draw keeps this part of its label's cell clear of the next, which rounding could take it into.
_CLEAR = 0.01
# Queries leave out the unused components. The rest are rounded up to these, to share code.
_LENGTHS = FOLDS * np.array([2, 8, 32, 64, 128])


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


@compiled
def _of_axes(axes: Axes, gaussians: Gaussians, order: Array) -> tuple[Axes, Gaussians]:
    return axes.take(order), gaussians.marginal(order)


@compiled
def _given_first(axes: Axes, gaussians: Gaussians, at: Unit) -> tuple[Axes, Gaussians]:
    fixed, free = (axes.take(part) for part in (slice(len(at.u)), slice(len(at.u), None)))
    at = on_bounds.levelled(fixed, at)
    if axes.cells is not None:
        return free, integers.given_first(fixed, gaussians, at)
    return free, gaussians.given_first(*transforms.locate(fixed, at)[:2])


@compiled
def _first_on_cube(axes: Axes, gaussians: Gaussians, at: Unit) -> Unit:
    first = jnp.arange(len(at.u))
    at = on_bounds.levelled(axes.take(first), at)
    return Mixture(axes.take(first), ONE_DEVICE, gaussians.marginal(first)).to_cube(at)[0]


class Parent(NamedTuple):
    """The mixture that a conditional was taken from, with the fixed axes first."""

    axes: Axes
    gaussians: Gaussians
    fixed: Unit
    """Their values, as `(j, 1)`."""


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Mixture(Transport):
    """The mixture as a `Model` and as a `Transport`. Its box is that of the links."""

    gaussians: Gaussians
    parent: Parent | None = None
    joint = True
    name = "mixture of Gaussians"
    estimate = None
    summed_rows = 0
    is_hot = False

    @property
    def warp(self) -> "Mixture":
        return self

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

    def log_mean_pdf(self, at: Unit, whole: np.ndarray, width: Array) -> Float[Array, " m"]:
        """Return the log of the mean density over the points' cells, on the `whole` axes."""
        # With the other axes first, their density needs no nodes.
        order, count = np.argsort(whole, kind="stable"), int(whole.sum())
        ordered = Mixture(self.axes.take(order), self.row_mesh, self.gaussians.marginal(order))
        return ordered._each(partial(integers.log_mean_pdf, count), at.take(order))

    def quadrature_error(self, at: Unit, whole: np.ndarray, width: Array) -> Array:
        return log_cell_mean(self.log_pdf, at, whole, width) - self.log_mean_pdf(at, whole, width)

    def at_bounds(self, at: Unit) -> tuple[Unit, Array]:
        at = on_bounds.levelled(self.axes, at)
        return at, on_bounds.log_factor(self.axes, (self.parent or self).gaussians, at)

    def grid_pdf(self, axes: Sequence[Unit], frame: Frame) -> Array:
        return pointwise_grid(self, frame, axes)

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
        uniforms, _ = self.to_cube(self.from_box(given))
        return select(given.on_bound, jax.lax.stop_gradient(given), uniforms)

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
        return self._each(folds.log_variance, (at, resolved))

    def relative_error(self, at: Unit, design_effect: Array | float) -> Float[Array, " m"]:
        """Return the jackknife's error. The folds and the margins already allow for the design."""
        return safe_sqrt(self.log_variance(at, jnp.zeros_like(at.u)))

    def climber(self, fitted: Density) -> Climber:
        return climbing.climber(fitted, self.axes, self.gaussians)

    def map_estimate(self, change: Callable[[Estimate], Estimate]) -> "Mixture":
        return self

    def simplified(self) -> "Mixture":
        live = (concrete(self.gaussians.used, np.ones(self.used)) > 0).sum(axis=-1).max()
        cut = partial(padding.resized, length=min(self.used, int(_LENGTHS[live <= _LENGTHS][0])))
        return replace(self, gaussians=jax.tree.map(cut, self.gaussians))

    def take(self, axes: Index) -> "Mixture":
        own, gaussians = _of_axes(self.axes, self.gaussians, axes)
        return Mixture(own, self.row_mesh, gaussians)

    def given_first(self, at: Unit | None) -> "Mixture":
        """Return the conditional with the first axes `at` a point, by Gaussian conditioning."""
        if at is None:
            return self
        parent = Parent(self.axes, self.gaussians, at)
        if self.parent is not None:
            parent = self.parent._replace(fixed=concatenate([self.parent.fixed, at]))
        free, gaussians = _given_first(self.axes, self.gaussians, at)
        return Mixture(free, self.row_mesh, gaussians, parent)

    def given(self, kept: Index, at: Unit) -> "Mixture":
        return self.given_first(at)

    def fixed_on_cube(self, fixed: Index, at: Unit) -> tuple[Unit, None]:
        return _first_on_cube(self.axes, self.gaussians, at), None

    def unconditional(self, rows: Rows) -> tuple["Mixture", Rows, Unit | None]:
        if self.parent is None:
            return self, rows, None
        axes, gaussians, fixed = self.parent
        return Mixture(axes, self.row_mesh, gaussians), rows, fixed

    def _reordered(self, order: Index, at: Unit | None, rows: KeptRows | None) -> Fitted:
        whole, _, fixed = self.unconditional(cast(Rows, None))
        order, at = after_fixed(fixed, order, at)
        return Fitted(whole.take(order).given_first(at), rows and rows.take(order))

    def marginal(self, kept: Index, settings: Settings, rows: KeptRows | None) -> Fitted:
        return self._reordered(kept, None, rows)

    def conditional(
        self, kept: Index, fixed: Index, at: Unit, settings: Settings, rows: KeptRows | None
    ) -> Fitted:
        if fixed[-1] < kept[0]:
            return Fitted(self.given_first(at), rows)
        return self._reordered(np.append(fixed, kept), at, rows)

    def rows_in_frame(self, rows: Rows | None, _: Unit | None) -> Unit:
        """Return the kept rows. For a conditional, Rosenblatt's maps carry them to its values."""
        whole, rows, fixed = self.unconditional(cast(Rows, rows))
        if fixed is None:
            return in_frame(self.simplified(), rows.sample.at, False)
        at = on_cube(whole.simplified(), rows.sample).at.take(slice(len(fixed.u), None))
        return in_frame(self.simplified(), at, True)

    def fitted_rows(self, rows: KeptRows | None) -> tuple[Unit, Float[Array, " n"]]:
        own = cast(KeptRows, rows).rows
        return self.rows_in_frame(own, None), own.sample.weights

    def left_out_log_pdf(self, frame: Frame, at: Unit, rows: KeptRows | None) -> Float[Array, " n"]:
        """Return each row's log density under the trees that were grown without its fold.

        A row that no tree has looked at gets that of the whole mixture.
        """
        own = cast(KeptRows, rows).rows
        seen = components.look_at(own, None, self.axes.cells)
        points = at.take((..., seen.places))

        def of_fold(gaussians: Gaussians) -> Array:
            return model.log_pdf(replace(self, gaussians=gaussians), frame, points)

        each = map_axes(of_fold, folds.each_fold(self.gaussians))
        logs = jnp.take_along_axis(each, seen.fold[None], axis=0)[0]
        if len(logs) == len(own.sample.weights):
            return logs
        # A heavy row is picked several times. Any of its picks will do, and the first is kept.
        is_first = jnp.append(True, seen.places[1:] != seen.places[:-1])
        places = jnp.where(is_first, seen.places, len(own.sample.weights))
        return model.log_pdf(self, frame, at).at[places].set(logs, mode="drop")
