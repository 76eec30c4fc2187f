"""Fitting each axis' link and margin, and taking the rows through them."""

from functools import partial
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxkde._backend.compiling import compiled
from jaxkde._data import geometry
from jaxkde._data.geometry import Geometry, Kind
from jaxkde._data.picking import steady_rows
from jaxkde._data.sample import Sample, effective_size, significant
from jaxkde._data.ties import untying
from jaxkde._data.ties.keys import from_key, key
from jaxkde._data.ties.ties import SORTED_ROWS, Recorded, Ties
from jaxkde._models.maps import edges, evidence, link, margin, taper
from jaxkde._models.maps.axes import Axes, gap_part
from jaxkde._models.maps.cells import Cells, label_probabilities
from jaxkde._models.maps.link import Link
from jaxkde._models.maps.margins import Margins
from jaxkde._numerics.gaps import Gaps, Place, beside, on_point_mass
from jaxkde._numerics.unit import Unit, clear_of_bounds, difference, moved_inside, select

# A kernel on a bound has no mass, so no row is nearer than this to a side of the cube.
_LEAST_PROBABILITY = 1e-20
# Of a circle: how far from its cut a margin is bent, so that its two ends meet.
_BLENDED = 0.03


class Rows(NamedTuple):
    """Rows on a box or a cube, with what a search must know of them."""

    sample: Sample
    recorded: Recorded
    size: Float[Array, ""]
    """The effective sample size of all the rows, even if these are only some of them."""

    @classmethod
    def of(cls, sample: Sample, recorded: Recorded) -> "Rows":
        return cls(sample, recorded, recorded.size(sample.weights))


@compiled
def of_axes(rows: Rows, index: Int[Array, " k"]) -> Rows:
    at, recorded = jax.tree.map(lambda x: x[index], (rows.sample.at, rows.recorded))
    return Rows.of(rows.sample._replace(at=at), recorded)


class _Linked(NamedTuple):
    link: Link
    at: Unit
    counts: Float[Array, "d nodes"]
    scores: Float[Array, "d nodes"]
    size: Float[Array, " d"]
    extremes: Float[Array, "d 2"]
    """The scores of the continuous part's least and greatest row."""
    design_effect: Float[Array, " d"]


def _extremes(at: Unit, counted: Array) -> Unit:
    def ends(x: Array) -> Array:
        least, most = (jnp.where(counted, x, end) for end in (jnp.inf, -jnp.inf))
        return jnp.stack([least.min(axis=-1), most.max(axis=-1)], axis=-1)

    return Unit(ends(at.u), ends(at.v)[:, ::-1])


class Spread(NamedTuple):
    """Equal values, spread over the intervals that they stand for.

    A cdf cannot part values that are equal. Left as they are, they would be stripes on the cube.
    """

    at: Unit
    parts: Float[Array, "d n"] | None
    """How far across its gap each value goes, if it lies on a point mass."""


@compiled
def spread(sample: Sample, ties: Ties, open_sides: Array) -> Spread:
    """Return the values, with rounded ones spread about their place."""
    parts = untying.even_parts(sample, ties)
    moved = untying.spread(sample, ties, parts, (open_sides == 0).T[..., None])
    # An eager fit does not come here for such rows, and a traced one must treat them alike.
    return Spread(select(ties.usable_as_given, sample.at, moved), sample.gaps and parts)


def _place(axis: tuple[Link, Array, Gaps | None], at: Unit) -> Unit:
    own, size, gaps = axis
    linked, _ = own.forward(at)
    # A few values on a bound stand for ones nearer to it than the others are likely to be.
    moved = moved_inside(linked, (0.5 / (size + 1),) * 2)
    return moved if gaps is None else select(on_point_mass(gaps, at), linked, moved)


@partial(compiled, static="has_strays")
def _link(
    sample: Sample, ties: Ties, spread: Spread | None, open_sides: Array, has_strays: bool
) -> _Linked:
    at, weights, *_ = sample
    at = at if spread is None else spread.at
    design_effect = ties.with_stated(ties.design_effect(weights), weights)
    smooth = jnp.where(on_point_mass(sample.gaps, at), 0, weights)
    size = jax.vmap(effective_size)(smooth) / design_effect
    index, picked = jax.vmap(lambda own: steady_rows(sample._replace(weights=own), SORTED_ROWS))(
        smooth
    )
    rows = at.map(lambda x: jnp.take_along_axis(x, index, axis=-1, mode="promise_in_bounds"))
    links = jax.vmap(link.fit)(rows, jnp.broadcast_to(picked, rows.u.shape), open_sides)
    present = significant(weights)
    links = links._replace(extremes=_extremes(at, present), taper=taper.length_for(size))
    linked = sample.map_axes(_place, (links, size, sample.gaps), at)
    nodes = Unit(*(jnp.asarray(x, weights.dtype) for x in margin.NODES))
    counts = margin.count(sample._replace(at=linked), smooth)
    scores = jax.vmap(Link.scores, (0, None))(links, nodes)
    ends = links.extremes if sample.gaps is None else _extremes(at, present & (smooth > 0))
    extremes = jax.vmap(lambda own, x: -difference(own.centre, x) / own.scale)(links, ends)
    counts = jax.vmap(edges.without_strays)(counts, scores, size) if has_strays else counts
    return _Linked(links, linked, counts, scores, size, extremes, design_effect)


@compiled
def _of_other_kinds(sample: Sample, links: Link) -> tuple[evidence.Ends, Cells | None]:
    own, dtype = cast(Geometry, sample.geometry), sample.weights.dtype
    kind, sides = own.kind[:, 0], own.edges[..., 0]
    nodes = Unit(*(jnp.asarray(x, dtype) for x in margin.NODES))
    places = jax.vmap(Link.inverse, (0, None))(links, nodes)
    _, derivatives = jax.vmap(Link.forward)(links, places.take((..., np.array([0, -1]))))
    near = places.map(lambda x: jnp.exp(-jnp.abs(x) / _BLENDED))
    blend = jnp.where(own.kind == Kind.CIRCLE, (near.u - near.v) / 2, 0)
    ends = evidence.Ends(
        (own.kind > Kind.INTERVAL) & (links.open == 0),
        derivatives[:, 1] - derivatives[:, 0],
        blend,
    )
    if geometry.is_continuous(own):
        return ends, None
    width = jnp.where(kind == Kind.INTEGER, own.cell[:, 0], 0)
    categorical = (kind == Kind.CATEGORICAL).astype(dtype)
    return ends, Cells(width, categorical, sides, label_probabilities(sample, sides))


def off_bounds(at: Unit) -> Unit:
    """Return rows of a cube, kept off its sides."""
    return clear_of_bounds(at, _LEAST_PROBABILITY)


@compiled
def with_point_masses(axes: Axes, gaps: Gaps) -> Axes:
    """Return the axes with these point masses, and their places on the continuous part's cdf."""

    def of_axis(own: Axes, gaps: Gaps) -> Unit:
        at = off_bounds(own.margin.forward(own.link.forward(gaps.places)[0])[0])
        # Where the continuous part has no mass between two, the kernels must still tell them apart.
        steps = 2 * ((gaps.passed(gaps.places, 0) > 0) & gaps.used).sum(axis=0, dtype=jnp.int32)
        steps, keys = steps.astype(key(at).dtype), key(at)
        earlier = jnp.where((steps[:, None] <= steps) & gaps.used, (keys - steps)[:, None], 0)
        parted = select(gaps.used[:, 0], from_key(earlier.max(axis=0) + steps), at)
        return jax.tree.map(lambda a, b: (b + (a - jax.lax.stop_gradient(a)))[:, None], at, parted)

    return axes._replace(gaps=gaps, gaps_on_margin=jax.vmap(of_axis)(axes, gaps))


def _on_margin(axis: Axes, rows: tuple[Unit, Unit]) -> Unit:
    at, image = rows[0], off_bounds(axis.continuous_cdf(rows[1]))
    if axis.gaps is None:
        return image
    return axis.gaps.pick(axis.gaps.members(at), axis.gaps_on_margin, beside(axis.cube_gaps, image))


def _on_box(axis: Axes, rows: tuple[Unit, Unit, Array]) -> Unit:
    at, linked, parts = rows
    return axis.to_box(Place(at, gap_part(parts)), linked)


@partial(compiled, static="on_margins")
def _rows(
    sample: Sample,
    ties: Ties,
    spread: Spread | None,
    linked: _Linked,
    axes: Axes,
    on_margins: bool,
) -> Rows:
    placed, at, parts = linked.at, sample.at, spread and spread.parts
    if on_margins:
        placed = sample.map_axes(_on_margin, axes, (axes.gaps and at, placed))
    elif spread is not None and parts is not None:
        placed = sample.map_axes(_on_box, axes, (spread.at, placed, parts))
        # Rows that share a point mass are no duplicates of one another.
        at = select(on_point_mass(sample.gaps, at), Unit(parts, 1 - parts), at)
    recorded = Recorded.of(at, ties, linked.design_effect)
    if not on_margins:
        return Rows.of(sample._replace(at=placed, geometry=None, gaps=None), recorded)
    own = geometry.on_cube(sample.geometry, axes.cells and axes.cells.probabilities)
    return Rows.of(sample._replace(at=placed, geometry=own, gaps=axes.cube_gaps), recorded)


@compiled
def through_margins(axes: Axes, rows: Rows) -> Rows:
    """Return rows of the box on the margins' cube."""

    def of_axis(axis: Axes, on_box: Unit) -> Unit:
        if axis.gaps is None:
            return _on_margin(axis, (on_box, on_box))
        at = axis.from_box(on_box).at
        return _on_margin(axis, (at, axis.link.forward(at)[0]))

    at = rows.sample.map_axes(of_axis, axes, rows.sample.at)
    return rows._replace(sample=rows.sample._replace(at=at, gaps=axes.cube_gaps))


def margins(
    sample: Sample,
    ties: Ties,
    spread: Spread | None,
    open_sides: Float[Array, "d 2"],
    adjust: Array | None,
    on_margins: bool,
) -> tuple[Margins, Rows]:
    """Return each axis' link and margin, and the rows after their links, or else `on_margins`.

    After their links they are for a mixture, which takes on any strays in the margins' place.
    """
    linked = _link(sample, ties, spread, open_sides, not on_margins)
    ends, cells = _of_other_kinds(sample, linked.link) if sample.geometry else (None, None)
    fitted = evidence.fit(linked.counts, linked.scores, linked.extremes, linked.size, ends, adjust)
    axes = Axes(linked.link, fitted, linked.size, cells)
    axes = axes if sample.gaps is None else with_point_masses(axes, sample.gaps)
    return Margins(axes, sample.row_mesh), _rows(sample, ties, spread, linked, axes, on_margins)
