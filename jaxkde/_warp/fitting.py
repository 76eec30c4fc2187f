"""Fitting a warp, and taking the rows through it."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxkde._engine.devices import ONE_DEVICE
from jaxkde._engine.mixture import Sample, effective_size, significant, steady_rows
from jaxkde._engine.programs import bookkeeping, light_program
from jaxkde._math.unit import Unit, select
from jaxkde._select import ties as tie_rules
from jaxkde._select.point_masses import PointMasses
from jaxkde._select.ties import SORTED_ROWS, Recorded, Ties
from jaxkde._warp import decorrelation, evidence, link, margin, regression, spreading
from jaxkde._warp.decorrelation import Decorrelation
from jaxkde._warp.link import Link
from jaxkde._warp.margin import Margin, Piles
from jaxkde._warp.spreading import Spread
from jaxkde._warp.warp import Axes, Warp

# The flat density beside the kernels weighs as much as this many rows.
_FLAT_ROWS = 2.0
# Scores stop where this many rows are left beyond them.
_EDGE_ROWS = 1.0
# A regression on more rows would gain under 1e-4 nats for each of its coefficients.
_REGRESSED_ROWS = 16384
# A kernel on a bound has no mass, so no row's share of the cube is less than this.
_LEAST_SHARE = 1e-20


class Rows(NamedTuple):
    """Rows on the margins' cube or the kernels', with what a search must know of them."""

    sample: Sample
    recorded: Recorded
    size: Float[Array, ""]
    """What all the rows are worth as independent ones, even if these are only some of them."""

    @classmethod
    def of(cls, sample: Sample, recorded: Recorded) -> "Rows":
        return cls(sample, recorded, recorded.size(sample.weights))


@jax.jit
def of_axes(rows: Rows, index: Int[Array, " k"]) -> Rows:
    at, recorded = jax.tree.map(lambda x: x[index], (rows.sample.at, rows.recorded))
    return Rows.of(rows.sample._replace(at=at), recorded)


def _flat_share(size: Array) -> Array:
    return _FLAT_ROWS / (size + 2 * _FLAT_ROWS)


class _Linked(NamedTuple):
    link: Link
    at: Unit
    piles: Piles
    counts: Float[Array, "d nodes"]
    scores: Float[Array, "d nodes"]
    size: Float[Array, " d"]
    extremes: Unit
    copies: Float[Array, " d"]


def _extremes(sample: Sample) -> Unit:
    def ends(x: Array) -> Array:
        least, most = (
            jnp.where(significant(sample.weights), x, end) for end in (jnp.inf, -jnp.inf)
        )
        return jnp.stack([least.min(axis=-1), most.max(axis=-1)], axis=-1)

    return Unit(ends(sample.at.u), ends(sample.at.v)[:, ::-1])


def _place(axis: tuple[Link, Piles, Array], values: tuple[Unit, spreading.InPiles | None]) -> Unit:
    (axis_link, piles, size), (at, in_piles) = axis, values
    linked, _ = axis_link.forward(at)
    # A few values on a bound stand for ones nearer to it than the others are likely to be.
    linked = tie_rules.move_off_bounds(linked, 0.5 / (size + 1))
    return linked if in_piles is None else spreading.into_piles(linked, in_piles, piles)


@bookkeeping
def _link(sample: Sample, ties: Ties, spread: Spread | None, open_sides: Array) -> _Linked:
    at, weights, engine = sample
    repeats = ties.profile.repeats.astype(weights.dtype)
    copies, smooth = jnp.maximum(tie_rules.overdispersion(sample, ties), repeats), weights[None]
    if spread is not None:
        at, copies = spread.at, jnp.maximum(copies, spread.copies)
    if ties.most is not None:
        copies = jnp.maximum(copies, tie_rules.stated_copies(weights, ties.most))
    in_piles = None if spread is None else spread.in_piles
    if in_piles is not None:
        smooth = jnp.where(in_piles.anywhere, 0, weights)
    size = jax.vmap(effective_size)(smooth) / copies
    index, picked = jax.vmap(partial(steady_rows, size=SORTED_ROWS))(smooth)
    rows = at.map(lambda x: jnp.take_along_axis(x, index, axis=-1, mode="promise_in_bounds"))
    links = jax.vmap(link.fit)(rows, jnp.broadcast_to(picked, rows.u.shape), open_sides)
    piles = spreading.no_piles(size)
    if in_piles is not None:
        piles = jax.vmap(spreading.piles, (0, 0, 0, None))(links, at, in_piles.which, weights)

    linked = engine.map_axes(_place, (links, piles, size), (at, in_piles))
    nodes = Unit(*(jnp.asarray(x, weights.dtype) for x in margin.NODES))
    counts = margin.count(linked, smooth, engine)
    scores = jax.vmap(Link.scores, (0, None))(links, nodes)
    return _Linked(links, linked, piles, counts, scores, size, _extremes(sample), copies)


def _off_bounds(at: Unit) -> Unit:
    return at.map(lambda x: jnp.maximum(x, _LEAST_SHARE))


@bookkeeping
def _through_margins(
    sample: Sample, ties: Ties, spread: Spread | None, linked: _Linked, margins: Margin
) -> tuple[Warp, Rows]:
    shares = sample.engine.map_axes(
        lambda fitted, at: _off_bounds(fitted.forward(at)[0]), margins, linked.at
    )
    at = sample.at
    if spread is not None and spread.in_piles is not None:
        # Rows that share a pile are no copies of one another.
        at = select(spread.in_piles.anywhere, shares, at)
    distinct = ties.profile.distinct.astype(linked.copies.dtype)
    recorded = Recorded(at, ties.lattice_cell, distinct, linked.copies)
    rows = Rows.of(sample._replace(at=shares), recorded)
    axes = Axes(linked.link, margins, linked.size, linked.extremes)
    return Warp(axes, _flat_share(rows.size)), rows


def margins(
    sample: Sample,
    ties: Ties,
    masses: PointMasses | None,
    open_sides: Float[Array, "d 2"],
    adjust: Array | None,
) -> tuple[Warp, Rows]:
    """The warp of each axis by itself."""
    spread = spreading.spread(sample, ties, masses, open_sides)
    linked = _link(sample, ties, spread, open_sides)
    fitted = evidence.fit(linked.counts, linked.scores, linked.size, linked.piles, adjust)
    return _through_margins(sample, ties, spread, linked, fitted)


class _Regressed(NamedTuple):
    regressions: decorrelation.Regression
    edge: Array
    rows: Rows
    cdfs: Unit
    margin_arguments: tuple[Array, Array, Array, Piles]


@bookkeeping
def _regress(rows: Rows) -> _Regressed:
    index, weights = steady_rows(rows.sample.weights, _REGRESSED_ROWS)
    at, recorded = (x.take((..., index)) for x in (rows.sample.at, rows.recorded.at))
    edge, size = _EDGE_ROWS / (rows.size + 4 * _EDGE_ROWS), jnp.minimum(rows.size, _REGRESSED_ROWS)
    regressions, cdfs = regression.fit(decorrelation.score(at, edge), weights, size, edge)
    counts = margin.count(cdfs, weights[None], ONE_DEVICE)
    # With no link, the priors are centred on the normal that the residuals should have.
    sizes = jnp.where(regression.is_fitted(jnp.arange(len(counts)), size), size, 0)
    sample = Sample(at, weights, rows.sample.engine)
    some = Rows(sample, rows.recorded._replace(at=recorded), rows.size)
    arguments = counts, jnp.zeros_like(counts), sizes, spreading.no_piles(sizes)
    return _Regressed(regressions, edge, some, cdfs, arguments)


@bookkeeping
def _finish(axes: Axes, regressed: _Regressed, residuals: Margin) -> tuple[Warp, Rows]:
    regressions, edge, rows, cdfs, _ = regressed
    at, _ = jax.vmap(decorrelation.finish, (0, None, 0, 0, None))(
        residuals, edge, rows.sample.at, cdfs, 0
    )
    joint = Decorrelation(regressions, residuals, edge, fixed=at.take((slice(0), slice(1))))
    sample = rows.sample._replace(at=_off_bounds(at))
    return Warp(axes, _flat_share(rows.size), joint), rows._replace(sample=sample)


def joint(axes: Axes, rows: Rows, adjust: Array | None) -> tuple[Warp, Rows]:
    """The warp that decorrelates `rows`, and as many of them after it as it was fitted to."""
    regressed = _regress(rows)
    return _finish(axes, regressed, evidence.fit(*regressed.margin_arguments, adjust))


@light_program
def decorrelated(warp: Warp, sample: Sample) -> Sample:
    return sample._replace(at=_off_bounds(warp.decorrelate(sample.at, sample.engine)[0]))
