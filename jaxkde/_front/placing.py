"""The compiled pass that takes data to the unit cube and counts what is wrong with them."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxkde._front.frame import Frame, Wide
from jaxkde._math.unit import safe_divide, select
from jaxkde._select import support
from jaxkde._sum.mixture import Sample, significant


class Census(NamedTuple):
    """All that the host learns of the data. Rows of zero weight are not counted."""

    bad_weights: Int[Array, ""]
    rows: Int[Array, ""]
    missing: Int[Array, " d"]
    infinite: Int[Array, " d"]
    outside: Int[Array, " d"]
    on_bound: Bool[Array, ""]
    width: Float[Array, " d"]
    spread: Float[Array, " d"]
    """The range of the values."""
    typical: Float[Array, " d"]
    """One of the values."""
    inset: Float[Array, " d"]
    """That value's distance to the nearer bound."""

    def valid(self, fewest_rows: int, varying: bool) -> Bool[Array, ""]:
        faults = self.bad_weights + (self.missing + self.infinite + self.outside).sum()
        sized = (self.width > 0) & jnp.isfinite(self.width) & ((self.spread > 0) | (not varying))
        return (faults == 0) & (self.rows >= fewest_rows) & sized.all()


def _choose(condition: Array, a: Wide, b: Wide) -> Wide:
    return jax.tree.map(partial(jnp.where, condition), a, b)


def _estimate_open_sides(
    x: Wide, offsets: Array, weights: Array, given: Frame, margin: Array
) -> Frame:
    counted = significant(weights)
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
    below, above = (
        jnp.asarray(margin, span.dtype) * span * support.margins(pilot, extremes)[..., None]
    )
    return Frame(
        _choose(jnp.isinf(given.lower.high), Wide(lowest.high, lowest.low - below), given.lower),
        _choose(jnp.isinf(given.upper.high), Wide(highest.high, highest.low + above), given.upper),
    )


@jax.jit
def place(
    values: Wide, weights: Array | None, rows: Array, frame: Frame, margin: Array | None
) -> tuple[Frame, Sample, Census]:
    """Place the first `rows` of `values`. With a `margin`, infinite bounds are estimated."""
    x = jax.tree.map(jnp.transpose, values)
    dtype = x.high.dtype
    if weights is None:
        weights = (jnp.arange(x.high.shape[-1]) < rows).astype(dtype)
    usable = (weights >= 0) & jnp.isfinite(weights)
    weights = jnp.where(usable, weights, 0)
    weights = safe_divide(weights, jax.lax.stop_gradient(weights.max()))
    present, counted, finite = weights > 0, significant(weights), jnp.isfinite(x.high)
    missing = (present & jnp.isnan(x.high)).sum(axis=-1)
    heaviest = jnp.argmax(weights)
    reference = jax.tree.map(lambda part: part[:, heaviest, None], x)
    # Absent rows may hold anything, and padding does. A copy of a real row harms no sum.
    x = _choose(finite & (jnp.arange(len(weights)) < rows), x, reference)
    offsets = jax.lax.stop_gradient(jnp.where(counted, x.minus(reference), 0))
    open_sides = jnp.isinf(frame.lower.high), jnp.isinf(frame.upper.high)
    if margin is not None:
        frame = jax.lax.cond(
            jnp.any(open_sides[0] | open_sides[1]),
            partial(_estimate_open_sides, x, offsets, weights / weights.sum(), margin=margin),
            lambda given: given,
            frame,
        )
    located = frame.locate(x)
    # Rows too light to set an estimated bound are not there to object to it either.
    beyond = (located.below & open_sides[0]) | (located.above & open_sides[1])
    weights = jnp.where(beyond.any(axis=0) & ~counted, 0, weights)
    typical = located.at.take((..., heaviest, None))
    at = select(located.outside, typical, located.at)
    census = Census(
        bad_weights=(~usable).sum(),
        rows=counted.sum(),
        missing=missing,
        infinite=(present & ~finite).sum(axis=-1) - missing,
        outside=((weights > 0) & located.outside).sum(axis=-1),
        on_bound=(present & at.on_bound).any(),
        width=frame.width[:, 0],
        spread=offsets.max(axis=-1) - offsets.min(axis=-1),
        typical=reference.high[:, 0],
        inset=(jnp.minimum(*typical) * frame.width)[:, 0],
    )
    return frame, Sample(at, weights / weights.sum()), jax.lax.stop_gradient(census)
