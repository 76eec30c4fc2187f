"""The highest point of a density: a climb from the best of many draws."""

from functools import partial
from operator import itemgetter
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxkde._answers.draws import even_draws
from jaxkde._fitting.state import Density
from jaxkde._jax import loops
from jaxkde._jax.compiling import compiled
from jaxkde._jax.loops import map_axes
from jaxkde._jax.promotion import is_double
from jaxkde._kernels.mixed import Kind
from jaxkde._math import derivatives, descent
from jaxkde._math.unit import Unit, concatenate, difference, select
from jaxkde._mixture import mode as mixture
from jaxkde._mixture.joint import Joint

# A peak with a thousandth of the mass is then seen.
_DRAWS = 4096
# The widths that a peak is tried for, in the spread of the draws.
_WIDTHS = 0.5 ** np.arange(20)
# How many of those widths a climb may go.
_REACH = 8.0
# The steps that are tried among whole numbers.
_STRIDES = 4 ** np.arange(5)


class _Hill(NamedTuple):
    """The log density about a point, at offsets in the peak's own widths."""

    fitted: Density
    centre: Unit
    widths: Float[Array, " d"]

    @property
    def closed(self) -> Array:
        sides = self.fitted.open_sides
        closed = jnp.ones((2, len(self.widths)), bool) if sides is None else sides.T == 0
        return closed & ~self.fitted.frame.kinds.circles.T

    def points(self, offsets: Float[Array | np.ndarray, "m d"]) -> Unit:
        """Stopped at the bounds, in value but not in slope."""
        at = self.centre.take((..., None)).shift((offsets * self.widths).T)
        fixed, (lower, upper) = jax.lax.stop_gradient(at), self.closed[..., None]
        beyond = fixed.map(lambda x: jnp.minimum(x, 0))
        return self.fitted.frame.wrapped(at.shift(upper * beyond.v - lower * beyond.u))

    def heights(self, offsets: Float[Array, "m d"]) -> Float[Array, " m"]:
        return self.fitted.log_pdf(self.points(offsets))

    def depth(self, offset: Float[Array, " d"]) -> Float[Array, ""]:
        return -self.heights(offset[None])[0]


def _measured(hill: _Hill) -> _Hill:
    """With the widths, on each axis, over which the density first falls by half a nat."""
    dimension = len(hill.widths)
    steps = np.multiply.outer(np.outer([1, -1], _WIDTHS), np.eye(dimension)).reshape(-1, dimension)
    heights = hill.heights(jnp.asarray(np.vstack([np.zeros(dimension), steps]), hill.widths.dtype))
    falls = (heights[0] - heights[1:] > 0.5).reshape(2, -1, dimension).any(axis=0)
    shares = jnp.where(falls, _WIDTHS[:, None].astype(heights.dtype), 1).min(axis=0)
    return hill._replace(widths=hill.widths * shares)


def _climb(fitted: Density, spread: Array, start: Unit) -> tuple[Unit, Array, Array]:
    """The summit, its height, and its widths."""
    hill = _measured(_Hill(fitted, start, spread))
    room = jnp.where(hill.closed, jnp.stack(start) / hill.widths, jnp.inf)
    low, high = jnp.minimum(room, _REACH) * np.array([[-1], [1]], spread.dtype)
    box = descent.Box.of(low, high, 0 * low)

    def depth(position: Array) -> tuple[Array, Array]:
        value, slopes = jax.value_and_grad(hill.depth)(box.point(position))
        return value, slopes * box.slope(position)

    end = descent.bfgs(depth, 0 * low)
    offsets = box.point(end.position)
    at, near = hill.points(offsets[None]).take((..., 0)), 1e-8 if is_double(low.dtype) else 2e-3
    for side, bound in enumerate(([0, 1], [1, 0])):
        on_it = hill.closed[side] & (at[side] < near * hill.widths)
        at = select(on_it, Unit(*jnp.array(bound, spread.dtype)), at)
    return at, -end.value, hill.widths


def _stepped(fitted: Density, start: Unit) -> Unit:
    """Uphill among the whole numbers, along which the density has no slope."""
    frame, whole = fitted.frame, fitted.frame.kinds.among(Kind.WHOLE)[:, 0]
    moves = np.multiply.outer(np.outer([1, -1], _STRIDES), np.eye(len(whole))[whole]).reshape(
        -1, len(whole)
    )
    hill = _Hill(fitted, start, 1 / frame.width[:, 0])

    def step(at: Unit, _: None) -> tuple[Unit, None]:
        around = hill._replace(centre=at).points(
            np.vstack([0 * moves[0], moves]).astype(at.u.dtype)
        )
        return frame.snapped(around).take((..., jnp.argmax(fitted.log_pdf(around)))), None

    return loops.scan(step, start, length=2 * len(_STRIDES))[0]


def _among_kernels(fitted: Density, also: Unit | None) -> Unit:
    """`also` is a point `(d, 1)` to start from."""
    fixed = jax.lax.stop_gradient(fitted)
    draws = even_draws(fixed.model, _DRAWS, fitted.validity.dtype)
    draws = fixed.frame.snapped(draws if also is None else concatenate([draws, also], axis=1))
    heights = fixed.log_pdf(draws)
    offsets = jnp.abs(difference(draws, draws.take((..., jnp.argmax(heights), None))))
    spread = jnp.maximum(offsets.clip(max=1).mean(axis=-1), jnp.finfo(heights.dtype).tiny ** 0.5)
    starts = draws.take((..., descent.starts(heights, offsets / spread[:, None]))).map(
        jnp.transpose
    )
    if Kind.WHOLE in fixed.frame.kinds:
        starts = map_axes(partial(_stepped, fixed), starts)
    summits, heights, widths = map_axes(partial(_climb, fixed, spread), starts)
    hill = _Hill(fitted, *jax.tree.map(itemgetter(jnp.argmax(heights)), (summits, widths)))
    held = hill.centre.exactly_on_bound | fixed.frame.kinds.discrete[:, 0]
    step = 1e-5 if is_double(heights.dtype) else 0.02
    moved = derivatives.optimum(_Hill.depth, jax.grad(_Hill.depth, 1), step, hill, 0 * spread, held)
    return hill.points(moved[None])


@partial(compiled, once=True)
def mode(fitted: Density) -> Float[Array, " d"]:
    at = mixture.mode(fitted.model) if isinstance(fitted.model, Joint) else None
    if at is None or fitted.frame.kinds.discrete.any():
        at = _among_kernels(fitted, jax.lax.stop_gradient(at))
    return fitted.frame.to_data(at)[:, 0] * fitted.validity
