"""The mixture of Gaussians as a density.

Each component is a Gaussian on one of two transforms of the axes, a probit or the normal scores of
the fitted margins. So the mixture's marginals and conditionals are mixtures too, in closed form.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxkde._backend.accumulate import search
from jaxkde._backend.blocks import as_tree, filled, shortcut_if
from jaxkde._backend.compiling import compiled
from jaxkde._backend.devices import RowMesh
from jaxkde._backend.loops import map_axes
from jaxkde._backend.tracing import concrete
from jaxkde._data import padding
from jaxkde._data.frame import Frame
from jaxkde._data.geometry import Kind
from jaxkde._data.picking import pick_rows, steady_picks, strata
from jaxkde._models.interface.climbing import Climber, Surface
from jaxkde._models.interface.integrals import Probability
from jaxkde._models.interface.model import Index, Model
from jaxkde._models.interface.settings import Settings
from jaxkde._models.maps.axes import Axes, Strips
from jaxkde._models.maps.cells import Cells
from jaxkde._models.maps.margins import Margins
from jaxkde._models.mixture import (
    axis_moments,
    boxes,
    folds,
    integers,
    moments,
    ranges,
    rosenblatt,
    strips,
    transforms,
)
from jaxkde._models.mixture.climbing import MixtureClimber, Smooth
from jaxkde._models.mixture.gaussians import FOLDS, Gaussians
from jaxkde._models.mixture.transforms import Probit, TransformedPoints
from jaxkde._numerics import normal, triangular
from jaxkde._numerics.cells import edges_of
from jaxkde._numerics.gaps import Place, on_point_mass
from jaxkde._numerics.sequence import low_discrepancy
from jaxkde._numerics.unit import (
    Unit,
    clear_of_bounds,
    concatenate,
    difference,
    safe_divide,
    safe_sqrt,
    select,
)

# A draw keeps this part of its label's cell clear of the next, which rounding could take it into.
_CLEAR = 0.01
# In the link's scales: how near a climb may go to a bound that has no wider strip.
_NEAREST = 2.0**-13
# Queries leave out the unused components. The rest are rounded up to these, to share code.
_LENGTHS = FOLDS * np.array([2, 8, 32, 64, 128])


def log_pdf(axes: Axes, gaussians: Gaussians, at: Unit) -> Float[Array, " m"]:
    return gaussians.log_total(gaussians.log_densities(*transforms.locate(axes, at)))


def _at_nodes(
    nodes: TransformedPoints, _: Axes, gaussians: Gaussians, index: Int[Array, "d m"]
) -> Array:
    points = jax.vmap(lambda own, k: jax.tree.map(lambda x: x[..., k], own))(nodes, index)
    return gaussians.log_total(gaussians.log_densities(*points))


def _apply(function: Partial, *arguments: PyTree) -> PyTree:
    return function(*arguments)


def _values(
    axes: Axes, gaussians: Gaussians, picks: tuple[Array, Array]
) -> tuple[Float[Array, "d m"], Bool[Array, "d m"]]:
    """Return these components' draws for the uniforms, and which are normal scores."""
    (index, uniforms), used = picks, gaussians.weights.shape[-1]
    means, deviations, roots = (
        x.reshape(*x.shape[:-2], -1)[..., index]
        for x in (gaussians.means, gaussians.deviations, gaussians.roots)
    )
    # A uniform that was rounded to 0 would be a point at infinity.
    scores = normal.score(clear_of_bounds(Unit(uniforms, 1 - uniforms)))
    offsets = triangular.apply(roots, scores)
    in_strip, placed = strips.redrawn(axes, gaussians, index, offsets / deviations)
    return jnp.where(in_strip, placed, means + offsets), in_strip | (index >= used)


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


@compiled
def _of_axes(axes: Axes, gaussians: Gaussians, order: Array) -> tuple[Axes, Gaussians]:
    return axes.take(order), gaussians.marginal(order)


@partial(compiled, static="range_axes")
def _given_first(
    axes: Axes, gaussians: Gaussians, at: Unit, range_axes: int | None
) -> tuple[Axes, Gaussians]:
    fixed, free = (axes.take(part) for part in (slice(len(at.u)), slice(len(at.u), None)))
    return free, strips.given(fixed, at, partial(ranges.given_first, range_axes, fixed, gaussians))


def _axis_moments(tables: axis_moments.Smoothed, mixture: "Mixture") -> tuple[Unit, Array]:
    return axis_moments.moments(tables, mixture.axes, mixture.gaussians)


def after_fixed(fixed: Unit | None, order: Index, at: Unit | None) -> tuple[Index, Unit | None]:
    """Return an order of all axes and the values of the first, with those already `fixed` first."""
    if fixed is None:
        return order, at
    order = np.append(np.arange(len(fixed.u)), len(fixed.u) + order)
    return order, fixed if at is None else concatenate([fixed, at])


class Parent(NamedTuple):
    """The mixture that a conditional was taken from, with the fixed axes first."""

    axes: Axes
    gaussians: Gaussians
    fixed: Unit
    """Their values, as `(j, 1)`."""


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Mixture(Model):
    """Gaussians on two transforms of each axis. Its box is that of the margins' links."""

    margins: Margins
    gaussians: Gaussians
    parent: Parent | None = None
    mass_axes: int | None = field(default=None, metadata={"static": True})
    """The number of axes that have point masses, if `simplified` has been able to count them."""
    range_axes: int | None = field(default=None, metadata={"static": True})
    """Likewise of those that have point masses or whole numbers."""

    @property
    def name(self) -> str:
        return "mixture of Gaussians"

    @property
    def axes(self) -> Axes:
        return self.margins.axes

    @property
    def row_mesh(self) -> RowMesh:
        return self.margins.row_mesh

    @property
    def dimension(self) -> int:
        return len(self.axes.size)

    @property
    def used(self) -> int:
        """The number of components on each transform."""
        return self.gaussians.weights.shape[-1]

    def with_parts(self, axes: Axes, gaussians: Gaussians) -> "Mixture":
        """Return a mixture on the same devices, which has no parent."""
        return type(self)(replace(self.margins, axes=axes), gaussians)

    def in_blocks(self, function: Callable[..., PyTree], items: PyTree) -> PyTree:
        """Return `function(axes, gaussians, items)`, which must treat each item alone."""
        cost = 8 * self.used + 64 * self.dimension
        each = Partial(_apply, as_tree(function), self.axes, self.gaussians)
        return self.row_mesh.map(each, items, cost, rows=self.gaussians.weights.size)

    def log_pdf(self, at: Unit) -> Float[Array, " m"]:
        return self.in_blocks(log_pdf, at)

    def log_mean_pdf(self, at: Unit, whole: np.ndarray, width: Array) -> Float[Array, " m"]:
        order = np.argsort(whole, kind="stable")
        return self._in_order(partial(integers.log_mean_pdf, int(whole.sum())), order, at)

    def _in_order(self, function: Callable[..., Array], order: Any, at: Unit) -> Float[Array, " m"]:
        """Return `in_blocks` with the axes in this order. Those with ranges are best put last."""
        ordered = self.with_parts(self.axes.take(order), self.gaussians.marginal(order))
        return ordered.in_blocks(function, at.take(order))

    def log_pdf_in(self, frame: Frame, at: Unit) -> Float[Array, " m"]:
        usual, gaps = partial(Model.log_pdf_in, self, frame, at), self.axes.gaps
        if gaps is None or self.mass_axes == 0:
            return usual()
        whole, labels = (
            np.broadcast_to(frame.kinds.among(kind)[:, 0], self.dimension)
            for kind in (Kind.INTEGER, Kind.CATEGORICAL)
        )
        most = int((~labels).sum())
        count = most if self.range_axes is None else self.range_axes

        def over_ranges() -> Array:
            last = (gaps.used.any(axis=(1, 2)) | whole).astype(jnp.int32) - labels.astype(np.int32)
            return self._in_order(
                partial(ranges.log_pdf, count), jnp.argsort(last), frame.snapped(at)
            )

        # The two rules differ a little on whole numbers, which must not depend on the other points.
        plain = ~(gaps.used if whole.any() else on_point_mass(gaps, at)).any()
        return shortcut_if(plain, usual, over_ranges) if most else usual()

    def log_pdf_with_bounds(self, frame: Frame, at: Unit) -> Float[Array, " m"]:
        return self.in_strips(frame, at, partial(self.log_pdf_in, frame))

    def in_strips(self, frame: Frame, at: Unit, plain: Callable[[Unit], Array]) -> Array:
        """Return the log density of a model on this mixture, from its `plain` one."""
        return strips.log_pdf(self.axes, self.gaussians, at, int(frame.kinds.circles.sum()), plain)

    def grid_pdf(self, axes: Sequence[Unit], frame: Frame) -> Array:
        """Return the density, with each axis transformed at its own nodes and not at all points."""
        if frame.kinds.among(Kind.INTEGER, Kind.CIRCLE).any() or self.dimension == 1:
            return super().grid_pdf(axes, frame)
        sizes = [len(at.u) for at in axes]
        at = frame.snapped(
            jax.tree.map(lambda *x: jnp.stack([filled(own, max(sizes)) for own in x]), *axes)
        )
        edges = strips.edges_of(self.axes, self.gaussians)
        factors = jax.vmap(strips.Edges.log_factor)(
            edges, *jax.vmap(strips.Edges.depths)(edges, self.axes, at)
        )
        nodes = transforms.locate(self.axes, jax.vmap(strips.held)(self.axes, at))
        nodes = nodes._replace(log_jacobians=nodes.log_jacobians + factors[:, None])
        index = jnp.indices(sizes, jnp.int32).reshape(len(sizes), -1)
        return jnp.exp(self.in_blocks(Partial(_at_nodes, nodes), index)).reshape(sizes)

    @property
    def nearest(self) -> Float[Array, "d 2"]:
        """How near to each bound a climb may go, since the Gaussians may rise for ever."""
        least = _NEAREST * jax.vmap(transforms.scales)(self.axes.link) * (self.axes.link.open == 0)
        return jnp.maximum(cast(Strips, self.axes.strips).widths, least)

    def to_box(self, at: Unit) -> Unit:
        return self.margins.each_axis(Axes.to_box, Place(at))

    def from_box(self, on_box: Unit) -> Unit:
        return self.margins.each_axis(Axes.from_box, on_box).at

    def box_to_margins(self, box: Unit) -> Unit:
        """Return points of the box as points of the margins' cube."""
        return self.margins.each_axis(Axes.on_margin, box)

    def rosenblatt(self, given: Unit, inverse: bool) -> Unit:
        if inverse:
            return self.margins.each_axis(Axes.to_box, self.in_blocks(rosenblatt.inverse, given))
        uniforms, _ = self.in_blocks(
            rosenblatt.forward, self.margins.each_axis(Axes.from_box, given)
        )
        return select(given.on_bound, jax.lax.stop_gradient(given), uniforms)

    def _drawn(self, index: Int[Array, " m"], uniforms: Float[Array, "d m"]) -> tuple[Array, Array]:
        """Return these components' draws for the uniforms, and which are normal scores."""
        gaussians, cells = self.gaussians, self.axes.cells
        each = Partial(_values, self.axes, gaussians)
        z, is_score = self.row_mesh.map(
            each, (index, uniforms), 2 * self.dimension * (self.dimension + 8)
        )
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
        return self.margins.each_axis(_in_frame, self._drawn(index, uniforms[1:]))

    def weighted_points(self, uniforms: Float[Array, "d+1 m"]) -> tuple[Unit, Array]:
        index, weights = self.gaussians.evenly_picked(uniforms[0])
        return self.margins.each_axis(_in_frame, self._drawn(index, uniforms[1:])), weights

    def nodes(self, count: int, dtype: np.dtype) -> tuple[Unit, Float[Array, " count"]]:
        index, weights = steady_picks(self.gaussians.weights.ravel(), count)
        uniforms = low_discrepancy(jnp.arange(count), self.dimension, dtype)
        return self.margins.each_axis(_in_frame, self._drawn(index, uniforms)), weights

    def with_probability(self, use: Callable[[Probability], Array], dtype: np.dtype) -> Array:
        if self.dimension == 1:
            return super().with_probability(use, dtype)
        nodes = self.gaussians.evenly_picked(strata(boxes.NODES, dtype))
        each = Partial(boxes.probability, self.axes, self.gaussians, nodes)
        cost = self.dimension * (4 * boxes.NODES + 2 * self.used * self.dimension)
        return use(lambda *corners: self.row_mesh.map(each, corners, cost, rows=boxes.NODES))

    def quantiles(self, q: Float[Array, "d m"]) -> Unit:
        if self.dimension == 1:
            return self.in_blocks(rosenblatt.inverse, Unit(q, 1 - q)).at

        def of_axis(index: Int[Array, "1"], q: Array) -> Unit:
            line = Mixture(Margins(self.axes.take(index)), self.gaussians.marginal(index))
            return line.quantiles(q[None]).take(0)

        return map_axes(of_axis, jnp.arange(self.dimension)[:, None], q)

    def each_between(self, lower: Unit, upper: Unit) -> Float[Array, "d m"]:
        def of_axis(index: Int[Array, "1"], corners: Unit) -> Array:
            line = Mixture(Margins(self.axes.take(index)), self.gaussians.marginal(index))
            low, high = map(
                Unit, *line.rosenblatt(corners.take(None), False).map(lambda x: x.reshape(2, -1))
            )
            return -difference(low, high)

        return map_axes(
            of_axis, jnp.arange(self.dimension)[:, None], concatenate([lower, upper], 1)
        )

    def moments(self, dtype: np.dtype) -> tuple[Unit, Float[Array, "d d"]]:
        return moments.moments(self.axes, self.gaussians)

    def axis_moments(self, fixed: int) -> Partial:
        free = self.axes.take(slice(fixed, None))
        return Partial(_axis_moments, map_axes(axis_moments.tables, free))

    @property
    def conditional_size(self) -> int:
        return self.gaussians.weights.size

    def relative_error(self, at: Unit) -> Float[Array, " m"]:
        """Return the jackknife's error. The folds and the margins already allow for duplicates."""
        return safe_sqrt(self.in_blocks(folds.log_variance, (at, jnp.zeros_like(at.u))))

    def is_far(self, fixed: Index, at: Unit, log_density: Array | None) -> Bool[Array, "j m"]:
        return jax.vmap(Axes.is_far)(self.margins.axes.take(fixed), at)

    def climber(self, surface: Surface) -> Climber:
        return MixtureClimber(
            surface, mixture=Smooth(self.axes, self.gaussians, surface.pinned, self.nearest)
        )

    def simplified(self) -> "Mixture":
        live = np.nonzero(concrete(self.gaussians.sizes, np.ones(self.used)))[-1].max(initial=0) + 1
        cut = partial(
            padding.resized, length=int(_LENGTHS[live <= _LENGTHS].min(initial=self.used))
        )
        gaussians, axes = jax.tree.map(cut, self.gaussians), self.axes
        known = concrete((axes.cells, axes.gaps))
        if known is None:
            return replace(self, gaussians=gaussians)
        mass_axes, range_axes = (
            int(np.atleast_1d(ranges.has_ranges(cells, known[1])).sum(axis=-1).max())
            for cells in (None, known[0])
        )
        return replace(self, gaussians=gaussians, mass_axes=mass_axes, range_axes=range_axes)

    def marginal(self, kept: Index, settings: Settings) -> "Mixture":
        whole, _, at = self.reordered(kept, None)
        return whole.given_first(at)

    def conditional(self, kept: Index, fixed: Index, at: Unit, settings: Settings) -> "Mixture":
        if fixed[-1] < kept[0]:
            return self.given_first(at)
        whole, _, values = self.reordered(np.append(fixed, kept), at)
        return whole.given_first(values)

    def take(self, axes: Index) -> "Mixture":
        """Return the marginal of these axes, in this order, which forgets any parent."""
        return self.with_parts(*_of_axes(self.axes, self.gaussians, axes))

    def given_first(self, at: Unit | None) -> "Mixture":
        """Return the conditional with the first axes `at` a point, by Gaussian conditioning."""
        if at is None:
            return self
        parent = Parent(self.axes, self.gaussians, at)
        if self.parent is not None:
            parent = self.parent._replace(fixed=concatenate([self.parent.fixed, at]))
        parts = _given_first(self.axes, self.gaussians, at, self.range_axes)
        return replace(self.with_parts(*parts), parent=parent)

    @property
    def unconditional(self) -> "Mixture":
        """The mixture before any condition, with the axes that were fixed first."""
        return self if self.parent is None else self.with_parts(*self.parent[:2])

    def reordered(self, order: Index, at: Unit | None) -> tuple["Mixture", Index, Unit | None]:
        """Return the `unconditional` mixture with these axes, of which the first are `at` a point.

        Axes that an earlier condition has fixed come before them. The other results are the order
        of them all, and the values of all that are fixed.
        """
        order, at = after_fixed(self.parent and self.parent.fixed, order, at)
        return self.unconditional.take(order), order, at
