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
from jaxkde._data.ties.ties import SORTED_ROWS, Recorded, Ties
from jaxkde._models.maps import evidence, link, margin, spreading
from jaxkde._models.maps.axes import Axes
from jaxkde._models.maps.cells import Cells, label_probabilities
from jaxkde._models.maps.link import Link
from jaxkde._models.maps.margin import MassCells
from jaxkde._models.maps.margins import Margins
from jaxkde._models.maps.spreading import Spread
from jaxkde._numerics.unit import Unit, clear_of_bounds, moved_inside, select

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
    mass_cells: MassCells
    counts: Float[Array, "d nodes"]
    scores: Float[Array, "d nodes"]
    size: Float[Array, " d"]
    extremes: Unit
    design_effect: Float[Array, " d"]


def _extremes(sample: Sample) -> Unit:
    def ends(x: Array) -> Array:
        least, most = (
            jnp.where(significant(sample.weights), x, end) for end in (jnp.inf, -jnp.inf)
        )
        return jnp.stack([least.min(axis=-1), most.max(axis=-1)], axis=-1)

    return Unit(ends(sample.at.u), ends(sample.at.v)[:, ::-1])


def _place(
    axis: tuple[Link, MassCells, Array], values: tuple[Unit, spreading.InMasses | None]
) -> Unit:
    (axis_link, mass_cells, size), (at, in_masses) = axis, values
    linked, _ = axis_link.forward(at)
    # A few values on a bound stand for ones nearer to it than the others are likely to be.
    linked = moved_inside(linked, (0.5 / (size + 1),) * 2)
    return linked if in_masses is None else spreading.into_mass_cells(linked, in_masses, mass_cells)


@compiled
def _link(sample: Sample, ties: Ties, spread: Spread | None, open_sides: Array) -> _Linked:
    at, weights, *_ = sample
    at = at if spread is None else spread.at
    design_effect, smooth = ties.with_stated(ties.design_effect(weights), weights), weights[None]
    in_masses = None if spread is None else spread.in_masses
    if in_masses is not None:
        smooth = jnp.where(in_masses.anywhere, 0, weights)
    size = jax.vmap(effective_size)(smooth) / design_effect
    index, picked = jax.vmap(lambda own: steady_rows(sample._replace(weights=own), SORTED_ROWS))(
        smooth
    )
    rows = at.map(lambda x: jnp.take_along_axis(x, index, axis=-1, mode="promise_in_bounds"))
    links = jax.vmap(link.fit)(rows, jnp.broadcast_to(picked, rows.u.shape), open_sides)
    mass_cells = spreading.no_mass_cells(size)
    if in_masses is not None:
        mass_cells = jax.vmap(spreading.mass_cells, (0, 0, 0, None))(
            links, at, in_masses.which, weights
        )

    linked = sample.map_axes(_place, (links, mass_cells, size), (at, in_masses))
    nodes = Unit(*(jnp.asarray(x, weights.dtype) for x in margin.NODES))
    counts = margin.count(sample._replace(at=linked), smooth)
    scores = jax.vmap(Link.scores, (0, None))(links, nodes)
    return _Linked(
        links, linked, mass_cells, counts, scores, size, _extremes(sample), design_effect
    )


@compiled
def _of_other_kinds(sample: Sample, links: Link) -> tuple[evidence.Ends, Cells | None]:
    own, dtype = cast(Geometry, sample.geometry), sample.weights.dtype
    kind, edges = own.kind[:, 0], own.edges[..., 0]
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
    return ends, Cells(width, categorical, edges, label_probabilities(sample, edges))


def off_bounds(at: Unit) -> Unit:
    """Return rows of a cube, kept off its sides."""
    return clear_of_bounds(at, _LEAST_PROBABILITY)


@partial(compiled, static="on_margins")
def _rows(
    sample: Sample,
    ties: Ties,
    spread: Spread | None,
    linked: _Linked,
    axes: Axes,
    on_margins: bool,
) -> Rows:
    placed, at = linked.at, sample.at
    if on_margins:
        placed = sample.map_axes(lambda own, x: off_bounds(own.on_margin(x)), axes, placed)
    if spread is not None and spread.in_masses is not None:
        # Rows that share a point mass are no duplicates of one another.
        at = select(spread.in_masses.anywhere, placed, at)
    recorded = Recorded.of(at, ties, linked.design_effect)
    own = geometry.on_cube(sample.geometry, axes.cells and axes.cells.probabilities)
    return Rows.of(sample._replace(at=placed, geometry=own if on_margins else None), recorded)


def margins(
    sample: Sample,
    ties: Ties,
    spread: Spread | None,
    open_sides: Float[Array, "d 2"],
    adjust: Array | None,
    on_margins: bool,
) -> tuple[Margins, Rows]:
    """Return each axis' link and margin, and the rows after their links, or else `on_margins`."""
    linked = _link(sample, ties, spread, open_sides)
    ends, cells = _of_other_kinds(sample, linked.link) if sample.geometry else (None, None)
    fitted = evidence.fit(
        linked.counts, linked.scores, linked.size, linked.mass_cells, ends, adjust
    )
    axes = Axes(linked.link, fitted, linked.size, linked.extremes, cells)
    return Margins(axes, sample.row_mesh), _rows(sample, ties, spread, linked, axes, on_margins)
