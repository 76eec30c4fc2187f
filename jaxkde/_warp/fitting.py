"""Fitting a warp, and taking the rows through it."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Float, Int

from jaxkde._engine.blocks import ONE_DEVICE, ROW_COST
from jaxkde._engine.mixture import Sample, effective_size, significant, steady_rows
from jaxkde._engine.programs import bookkeeping, light_program
from jaxkde._math.tensor import map_axes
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


class Source(NamedTuple):
    """The rows on the margins' cube: all that a joint warp of some of their axes is fitted to."""

    sample: Sample
    recorded: Recorded
    bandwidth: Float[Array, "d #n"] | None = None
    """To be used again, unless it was searched for."""

    def axes(self, index: Int[np.ndarray, " k"]) -> "Source":
        return _source_axes(self, index)

    @property
    def flat(self) -> Float[Array, ""]:
        return _FLAT_ROWS / (self.recorded.size(self.sample.weights) + 2 * _FLAT_ROWS)


@jax.jit
def _source_axes(source: Source, index: Array) -> Source:
    at, *others = jax.tree.map(lambda x: x[index], (source.sample.at, *source[1:]))
    return Source(source.sample._replace(at=at), *others)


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


@bookkeeping
def _link(sample: Sample, ties: Ties, spread: Spread | None, open_sides: Array) -> _Linked:
    at, weights, engine = sample
    repeats = ties.profile.repeats.astype(weights.dtype)
    copies, smooth = jnp.maximum(tie_rules.overdispersion(sample, ties), repeats), weights[None]
    if spread is not None:
        at, copies = spread.at, jnp.maximum(copies, spread.copies)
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

    def place(
        link: Link, piles: Piles, size: Array, at: Unit, in_piles: spreading.InPiles | None
    ) -> Unit:
        linked, _ = link.forward(at)
        # A few values on a bound stand for ones nearer to it than the others are likely to be.
        linked = tie_rules.move_off_bounds(linked, 0.5 / (size + 1))
        return linked if in_piles is None else spreading.into_piles(linked, in_piles, piles)

    each = Partial(lambda shared, rows: map_axes(place, *shared, *rows), (links, piles, size))
    linked = engine.map(each, (at, in_piles), ROW_COST)
    nodes = Unit(*(jnp.asarray(x, weights.dtype) for x in margin.NODES))
    counts = margin.count(linked, jnp.broadcast_to(smooth, at.u.shape), engine)
    scores = jax.vmap(Link.scores, (0, None))(links, nodes)
    return _Linked(links, linked, piles, counts, scores, size, _extremes(sample), copies)


def _off_bounds(at: Unit) -> Unit:
    return at.map(lambda x: jnp.maximum(x, _LEAST_SHARE))


@bookkeeping
def _through_margins(
    sample: Sample, ties: Ties, spread: Spread | None, linked: _Linked, margins: Margin
) -> tuple[Warp, Source]:
    each = Partial(
        lambda margins, at: _off_bounds(map_axes(Margin.forward, margins, at)[0]), margins
    )
    shares, at = sample.engine.map(each, linked.at, ROW_COST), sample.at
    if spread is not None and spread.in_piles is not None:
        # Rows that share a pile are no copies of one another.
        at = select(spread.in_piles.anywhere, shares, at)
    recorded = Recorded(at, ties.lattice_cell, ties.profile.distinct, linked.copies)
    source = Source(sample._replace(at=shares), recorded)
    return Warp(Axes(linked.link, margins, linked.size, linked.extremes), source.flat), source


def margins(
    sample: Sample, ties: Ties, masses: PointMasses | None, open_sides: Float[Array, "d 2"]
) -> tuple[Warp, Source]:
    """The warp of each axis by itself."""
    spread = spreading.spread(sample, ties, masses, open_sides)
    linked = _link(sample, ties, spread, open_sides)
    fitted = evidence.fit(linked.counts, linked.scores, linked.size, linked.piles)
    return _through_margins(sample, ties, spread, linked, fitted)


@light_program
def _regress(source: Source) -> tuple[decorrelation.Regression, Array, tuple]:
    """The regressions, their `edge`, and the arguments for fitting the residuals' margins."""
    index, weights = steady_rows(source.sample.weights, _REGRESSED_ROWS)
    size = source.recorded.size(source.sample.weights)
    edge, size = _EDGE_ROWS / (size + 4 * _EDGE_ROWS), jnp.minimum(size, _REGRESSED_ROWS)
    scores = decorrelation.score(source.sample.at.take((..., index)), edge)
    regressions, residuals = regression.fit(scores, weights, size, edge)
    counts = margin.count(residuals, jnp.broadcast_to(weights, scores.shape), ONE_DEVICE)
    # With no link, the priors are centred on the normal that the residuals should have.
    sizes = jnp.where(regression.is_fitted(jnp.arange(len(scores)), size), size, 0)
    return regressions, edge, (counts, jnp.zeros_like(counts), sizes, spreading.no_piles(sizes))


@light_program
def _decorrelate(
    axes: Axes,
    source: Source,
    regressions: decorrelation.Regression,
    residuals: Margin,
    edge: Array,
) -> tuple[Warp, Sample]:
    sample, nothing = source.sample, source.sample.at.take((slice(0), slice(1)))
    warp = Warp(axes, source.flat, Decorrelation(regressions, residuals, edge, nothing))
    return warp, sample._replace(at=_off_bounds(warp.decorrelate(sample.at, sample.engine)[0]))


def joint(warp: Warp, source: Source) -> tuple[Warp, Sample]:
    """`warp` with a decorrelation of the rows of `source`, and those rows after it."""
    if len(source.sample.at.u) == 1:
        return warp._replace(decorrelation=None), source.sample
    regressions, edge, residuals = _regress(source)
    return _decorrelate(warp.axes, source, regressions, evidence.fit(*residuals), edge)
