"""The compiled pass that takes data to the unit cube and counts what is wrong with them."""

from functools import partial
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Bool, Float, Int

from jaxkde._backend import loops
from jaxkde._backend.blocks import ROW_COST
from jaxkde._backend.compiling import compiled
from jaxkde._backend.devices import RowMesh
from jaxkde._data.frame import Frame, TwoFloat
from jaxkde._data.kinds import geometry_of
from jaxkde._data.picking import spread_among
from jaxkde._data.sample import NEGLIGIBLE, Sample, significant
from jaxkde._data.ties.point_masses import LEAST_FRACTION
from jaxkde._data.ties.ties import SORTED_ROWS
from jaxkde._numerics import normal
from jaxkde._numerics.tensor import where
from jaxkde._numerics.unit import Unit, flushed, safe_divide, select

# With fewer across the values, a kernel that suits them would be hardly wider than the rounding.
_FEWEST_POINTS = 64
# That so many rows are expected beyond 0, and none is there, happens by chance once in a thousand.
_MISSED_ROWS = 7


class Margin(Protocol):
    """A pytree that says how far beyond the data an estimated bound lies."""

    def beyond(self, pilot: Sample, extremes: Int[Array, "2 d"]) -> Float[Array, "2 d"]:
        """Return the distances, in ranges, for rows on their own range and their `extremes`."""


class OpenSides(NamedTuple):
    """The sides that have no bound, in a fit that can leave them open."""

    infinite: Float[Array, "d 2"]
    """1 on each of them."""
    left_out: Bool[Array | np.ndarray, "d 2"]
    """Those of which the caller has said nothing, so that the rows may show a bound at 0."""


class Diagnostics(NamedTuple):
    """All that the host learns of the data. Rows of zero weight are not counted."""

    bad_weights: Int[Array, ""]
    rows: Int[Array, ""]
    strays: Int[Array, " d"]
    """Values that are missing, infinite, beyond the bounds, or between whole numbers."""
    on_bound: Bool[Array, ""]
    width: Float[Array, " d"]
    spread: Float[Array, " d"]
    """About the range of the values, and 0 only if they are all equal and have no cell."""
    typical: Float[Array, " d"]
    """One of the values."""
    inset: Float[Array, " d"]
    """That value's distance to the nearer bound."""
    open_sides: Float[Array, "d 2"] | None
    """1 on each side that stays open, if any may."""

    @property
    def spacing(self) -> Float[Array, " d"]:
        """In data units, the gap between neighbouring points of the unit cube near that value."""
        return float(np.finfo(self.inset.dtype).eps) * self.inset

    def is_coarse(self, rounded: bool) -> Bool[Array, " d"]:
        """Return where the cube has few points across values that had more, or were `rounded`."""
        loses_digits = rounded | (self.inset > 2 * abs(self.typical) + self.spread)
        return loses_digits & (self.spread < _FEWEST_POINTS * self.spacing)

    def valid(self, fewest_rows: int, varying: bool, rounded: bool) -> Bool[Array, ""]:
        # The counts are not added up, since their sum over the columns could wrap round to 0.
        clean = (self.bad_weights == 0) & (self.strays == 0).all()
        sized = (self.width > 0) & jnp.isfinite(self.width)
        if varying:
            sized &= (self.spread > 0) & ~self.is_coarse(rounded)
        return clean & (self.rows >= fewest_rows) & sized.all()


def _sum_to_one(weights: Array) -> Array:
    return safe_divide(weights, weights.sum())


def _closed(given: Frame, low: TwoFloat, below: Array, high: TwoFloat, above: Array) -> Frame:
    """Return the frame, with each open side closed so far `below` or `above` these values."""
    # Whole numbers get one more at least.
    below, above = (x + given.kinds.discrete if given.kinds else x for x in (below, above))
    lower = where(jnp.isinf(given.lower.high), low._replace(low=low.low - below), given.lower)
    upper = where(jnp.isinf(given.upper.high), high._replace(low=high.low + above), given.upper)
    return given._replace(lower=lower, upper=upper).in_whole_cells()


def _estimate_open_sides(
    x: TwoFloat, reference: TwoFloat, weights: Array, given: Frame, margin: Margin
) -> Frame:
    counted = significant(weights)
    x = where(counted, x, reference)
    offsets = x.minus(reference)
    extremes = jnp.stack(
        [jnp.argmin(jnp.where(counted, sign * offsets, jnp.inf), axis=-1) for sign in (1, -1)]
    )
    lowest, highest = (
        jax.tree.map(partial(jnp.take_along_axis, indices=rows[:, None], axis=-1), x.filled())
        for rows in extremes
    )
    span = highest.minus(lowest)
    # A constant column is an error only if its own bounds are open.
    at = Frame(lowest, highest._replace(low=highest.low + (span == 0))).locate(x).at
    pilot = Sample(at, jnp.where(counted, weights, 0))
    below, above = span * margin.beyond(pilot, extremes)[..., None]
    return _closed(given, lowest, below, highest, above)


def _stops_at_zero(values: Float[Array, "d m"], rows: Array, total: Array) -> Bool[Array, " d"]:
    """Return whether the first `rows` of sorted values, which stand for a `total`, stop at 0.

    They must come near it, and a normal that is fitted to their lower half must expect enough of
    them beyond it.
    """
    least, quartile, median = values[:, (rows - 1) * np.arange(3, dtype=np.int32) // 4].T
    lower_half = jnp.arange(values.shape[-1]) <= (rows - 1) // 2
    shortfalls = jnp.where(lower_half, 1 - safe_divide(values, median[:, None]), 0)
    deviation = jnp.sqrt((shortfalls**2).sum(axis=-1) / lower_half.sum(dtype=values.dtype))
    expected = total * normal.below(-1 / deviation.clip(min=1e-3))
    return (2 * least <= quartile) & (expected >= _MISSED_ROWS)


def _yardstick(
    x: TwoFloat, weights: Array, given: Frame, may_close: Any, row_mesh: RowMesh
) -> tuple[Frame, Bool[Array, "d 2"]]:
    """Return a frame whose open sides are around the bulk of the values, which keep their digits.

    It holds every value that is repeated often enough to be a point mass, but no lone row far out.
    A side that `may_close` has a bound at 0 if the rows stop there, which the second result says.
    """
    x, weights = jax.lax.stop_gradient((x.filled(), weights))
    present = significant(weights)
    total = present.sum().astype(weights.dtype)
    crosses = jnp.stack([(present & (sign * x.high < 0)).any(axis=-1) for sign in (1, -1)], -1)
    if len(weights) > SORTED_ROWS:
        index = spread_among(Sample(Unit(*x), weights, row_mesh), present, SORTED_ROWS)
        x, present = jax.tree.map(lambda part: part[:, index], x), present[index]
    ordered = TwoFloat(*jax.lax.sort((jnp.where(present, x.high, jnp.inf), x.low), num_keys=2))
    ranks = (present.sum() - 1) * np.array([0, 1, 10, 30, 39, 40], np.int32) // 40
    least, low, first, third, high, most = (
        jax.tree.map(lambda part, rank=rank: part[:, rank, None], ordered) for rank in ranks
    )
    spreads = [4 * third.minus(first), high.minus(low), most.minus(least)]
    reach = jnp.select([spread > 0 for spread in spreads], spreads, 1)
    run = (present.sum() * LEAST_FRACTION / 2).astype(jnp.int32).clip(min=2)
    index = jnp.arange(present.shape[-1])
    later = jnp.take(ordered.high, index + run, axis=-1, mode="fill", fill_value=np.inf)
    repeated = (ordered.high == later) & (later < jnp.inf)
    first, last = (
        jax.tree.map(partial(jnp.take_along_axis, indices=x[:, None], axis=-1), ordered)
        for x in (jnp.argmax(repeated, axis=-1), jnp.where(repeated, index, 0).max(axis=-1))
    )
    some = repeated.any(axis=-1, keepdims=True)
    low = where(some & (low.minus(first) >= reach), first, low)
    high = where(some & (last.minus(high) >= reach), last, high)
    # Whole numbers stop at the outer side of 0's cell.
    rows, half = present.sum(dtype=jnp.int32), (given.kinds.discrete / 2).astype(weights.dtype)
    downwards = -jnp.take(ordered.high, rows - 1 - index, axis=-1, mode="clip")
    stops = jax.vmap(_stops_at_zero, (0, None, None), -1)(
        jnp.stack([ordered.high, downwards]) + half, rows, total
    )
    stops &= may_close & ~crosses
    zero = jnp.zeros_like(reach)
    lower = where(stops[:, :1], TwoFloat(zero - half, zero), given.lower)
    upper = where(stops[:, 1:], TwoFloat(zero + half, zero), given.upper)
    return _closed(given._replace(lower=lower, upper=upper), low, reach, high, reach), stops


def _count(reference: TwoFloat, floor: Array, block: tuple[TwoFloat, Unit], weights: Array) -> Any:
    (x, at), counted = block, weights > floor
    distances = jnp.where(counted, jnp.abs(x.minus(reference)), 0)
    kinds = (at.u == 1) & (at.v == 1), at.exactly_on_bound & (weights > 0), counted
    return *(kind.sum(axis=-1) for kind in kinds), distances.sum(axis=-1)


@compiled
def rescale(
    values: TwoFloat,
    weights: Array | None,
    rows: Any,
    frame: Frame,
    margin: Margin | None,
    sides: OpenSides | None,
    row_mesh: RowMesh,
    edges: Float[Array, "d k+1"],
) -> tuple[Frame, Float[Array, " d"], Sample, Diagnostics]:
    """Rescale the first `rows` of `values`.

    With a `margin`, infinite bounds are estimated. With `sides`, they may stay open. `edges`
    are those of the labels' cells.
    """
    x = row_mesh.split(jax.tree.map(lambda part: part.reshape(len(part), -1).T, values))
    dtype = x.high.dtype
    index = row_mesh.split(jnp.arange(x.high.shape[-1]))
    if weights is None:
        weights, bad_weights = jnp.where(index < rows, 1 / rows.astype(dtype), 0), jnp.int32(0)
        reference, most = jax.tree.map(lambda part: part[:, :1], x), weights[0]
    else:
        usable = (weights >= 0) & jnp.isfinite(weights)
        weights = jnp.where(usable, weights, 0)
        # As a sum, since a slice at a traced place would bring all rows to each device.
        heaviest, bad_weights = index == jnp.argmax(weights), (~usable).sum()
        reference = jax.tree.map(lambda p: jnp.where(heaviest, p, 0).sum(-1, keepdims=True), x)
        weights = flushed(_sum_to_one(safe_divide(weights, jax.lax.stop_gradient(weights).max())))
        most = jax.lax.stop_gradient(weights).max()
    reference = jax.lax.stop_gradient(reference)
    if margin is not None:
        open_lower, open_upper = jnp.isinf(frame.lower.high), jnp.isinf(frame.upper.high)
        estimate = partial(_estimate_open_sides, x, reference, weights, margin=margin)
        given = frame
        frame = loops.cond(jnp.any(open_lower | open_upper), lambda: estimate(given), lambda: given)
        # Rows too light to set an estimated bound are not there to object to it either.
        located = frame.locate(x)
        beyond = ((located.below & open_lower) | (located.above & open_upper)).any(axis=0)
        weights = _sum_to_one(jnp.where(beyond & ~significant(weights), 0, weights))
    open_sides = None
    if sides is not None:
        frame, stops = _yardstick(x, weights, frame, sides.left_out, row_mesh)
        open_sides = jnp.where(stops, 0, sides.infinite)
    located, typical = frame.locate(x, open_sides), frame.locate(reference, open_sides).at
    # Absent rows may hold anything, and a copy of a real row harms no sum. In a present one, a
    # stray value becomes (1, 1), which is no point: so it can be counted without being found again.
    stand_in = typical.map(lambda side: jnp.where(weights > 0, 1, side))
    at = select(located.outside | located.missing, stand_in, located.at)
    sample = row_mesh.split(Sample(at, weights, row_mesh))._replace(
        geometry=geometry_of(frame, edges)
    )

    count = Partial(_count, reference, NEGLIGIBLE * most)
    items, fixed = jax.lax.stop_gradient(((x, sample.at), weights))
    strays, on_bound, counted, distance = row_mesh.sum(count, items, fixed, ROW_COST)
    diagnostics = Diagnostics(
        bad_weights=bad_weights,
        rows=counted,
        strays=strays,
        on_bound=on_bound.any(),
        width=frame.width[:, 0],
        spread=jnp.maximum(4 * distance / jnp.maximum(counted, 1), frame.kinds.discrete[:, 0]),
        typical=reference.high[:, 0],
        inset=(jnp.minimum(*typical) * frame.width)[:, 0],
        open_sides=open_sides,
    )
    return frame, frame.width[:, 0], sample, jax.lax.stop_gradient(diagnostics)
