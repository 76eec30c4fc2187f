"""The probabilities of boxes, from the model's own on its box.

On a circle a side is an arc, which may cross the seam, and is then split in two.
"""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxkde._data.frame import Frame, Located, TwoFloat
from jaxkde._data.geometry import Kind
from jaxkde._models.interface.density import Density
from jaxkde._numerics.gaps import beside
from jaxkde._numerics.tensor import where
from jaxkde._numerics.unit import Unit, difference, select
from jaxkde._queries.effort import pointwise

# Each circle doubles the number of pieces that a box may fall into.
MOST_CIRCLES = 10
# An arc that is a whole turn but for so many roundings is a whole turn.
_ROUNDINGS = 8


def on_box(fitted: Density, located: Located) -> Unit:
    """Return the points on the model's box."""
    box = fitted.model.to_box(located.at)
    box = box if fitted.frame.gaps is None else clipped_to_box(box)
    return select(located.below | located.above, located.at, box)


def clipped_to_box(at: Unit) -> Unit:
    """Return points that may have been moved past a point mass on a bound, back on that bound."""
    return at.map(lambda x: jnp.where(x < 0, 0, x))


def _corner(fitted: Density, x: TwoFloat, is_lower: bool) -> Located:
    """Return a box's corner in the frame. It lies on the far side of a cell or a point mass."""
    if (discrete := fitted.frame.kinds.discrete).any():
        whole, is_whole = x.floor()
        x = where(discrete, whole._replace(low=whole.low + 0.5 - (is_whole & is_lower)), x.filled())
    located = fitted.frame.locate(x, fitted.open_sides)
    return located._replace(
        at=beside(fitted.frame.gaps, located.at, 1 - 2 * is_lower), between=None
    )


def _arcs(frame: Frame, lower: TwoFloat | None, upper: TwoFloat) -> tuple[Array, Array]:
    """Return where each arc starts and ends, in turns from the frame's own start.

    An infinite or missing corner stands for the circle's lower or upper bound.
    """
    has_start = lower is not None and jnp.isfinite(lower.high)
    start = frame.lower if lower is None else where(has_start, lower.filled(), frame.lower)
    end = where(upper.high == -jnp.inf, start, frame.upper)
    end = where(jnp.isfinite(upper.high), upper.filled(), end)
    turns, slack = end.minus(start) / frame.width, _ROUNDINGS * jnp.finfo(frame.width.dtype).eps
    whole = has_start & jnp.isfinite(upper.high) & (turns > 0)
    far = jnp.where(whole, 1, (frame.phase(end) - frame.phase(start)) % 1)
    length = jnp.where(jnp.abs(turns) <= 1 + slack, turns + (turns < -slack), far)
    first = (frame.phase(start) - (0 if frame.turn is None else frame.turn)) % 1
    return first, first + length


def _in_pieces(
    frame: Frame, low: Located, high: Located, arcs: tuple[Array, Array], split: bool
) -> tuple[Located, Located]:
    """Return the corners of as many boxes as it takes to `split` each arc at the frame's start."""
    circles = frame.kinds.circles
    choices = [(False, True) if is_circle and split else (False,) for is_circle in circles[:, 0]]
    second = np.array(list(itertools.product(*choices))).T[..., None]
    start, end = (x[:, None] for x in arcs)
    ends = (
        jnp.where(second, 0, start),
        jnp.broadcast_to(end - second, (*second.shape[:2], end.shape[-1])),
    )

    def placed(located: Located, u: Array, side: int) -> Located:
        at = frame.on_circles_onto_masses(Unit(u, 1 - u), side).map(lambda x: jnp.clip(x, 0, 1))
        located = jax.tree.map(lambda x: x[:, None], located)
        on_arc = Located(at, False, False, located.missing, None)  # type: ignore[arg-type]
        shape = (len(circles), second.shape[1], high.missing.shape[-1])
        every = where(circles[..., None], on_arc, located)
        return jax.tree.map(lambda x: jnp.broadcast_to(x, shape).reshape(len(x), -1), every)

    return placed(low, ends[0], -1), placed(high, ends[1], 1)


def _of_boxes(fitted: Density, low: Located | None, high: Located) -> Float[Array, " m"]:
    lower, upper = low and on_box(fitted, low), on_box(fitted, high)
    values = fitted.model.with_probability(lambda between: between(lower, upper), upper.u.dtype)
    empty, full = (upper.u <= 0).any(axis=0), (upper.v <= 0).all(axis=0)
    if lower is not None:
        empty |= (difference(upper, lower) <= 0).any(axis=0)
        full &= (lower.u <= 0).all(axis=0)
    return _but_for_rounding(values, empty, full)


def _but_for_rounding(values: Array, empty: Array, full: Array) -> Array:
    """Return probabilities that are exactly 0 or 1 where they must be, with their own gradient."""
    exact = jnp.where(empty, 0, jnp.where(full, 1, jnp.clip(values, 0, 1)))
    return jax.lax.stop_gradient(exact) + (values - jax.lax.stop_gradient(values))


@pointwise
def probability(fitted: Density, corners: tuple[TwoFloat | None, TwoFloat]) -> Array:
    """Return the probability between a lower and an upper corner, or below the upper alone."""
    (lower, upper), frame = jax.tree.map(jnp.transpose, corners), fitted.frame
    low, high = lower and _corner(fitted, lower, True), _corner(fitted, upper, False)
    valid = ~high.missing
    if lower is not None:
        valid &= (upper.high >= lower.high) | (frame.kinds.circles & ~jnp.isnan(lower.high))
    if Kind.CIRCLE in frame.kinds:
        split = lower is not None or frame.turn is not None
        low = low or _corner(fitted, TwoFloat(jnp.full_like(upper.high, -jnp.inf), None), True)
        low, high = _in_pieces(frame, low, high, _arcs(frame, lower, upper), split)
        values = _of_boxes(fitted, low, high).reshape(-1, valid.shape[-1]).sum(axis=0)
        values = _but_for_rounding(values, values < 0, values > 1)
    else:
        values = _of_boxes(fitted, low, high)
    return jnp.where(valid.all(axis=0), values, jnp.nan) * fitted.validity


@pointwise
def survival(fitted: Density, x: TwoFloat) -> Float[Array, " m"]:
    """Return the probability above each point, on one axis."""
    if fitted.frame.kinds.among(Kind.CIRCLE, Kind.CATEGORICAL).any():
        # They have no tails.
        return 1 - probability(fitted, (None, x))
    located = _corner(fitted, jax.tree.map(jnp.transpose, x), False)
    box = on_box(fitted, located)
    values = _but_for_rounding(fitted.model.mass_above(box), box.v[0] <= 0, box.u[0] <= 0)
    return jnp.where(located.missing[0], jnp.nan, values) * fitted.validity
