"""The local maxima of any density: BFGS within its bounds, and steps among whole numbers."""

from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxkde._backend import loops
from jaxkde._backend.promotion import is_double
from jaxkde._data.frame import Frame
from jaxkde._data.geometry import Kind
from jaxkde._data.picking import even_uniforms
from jaxkde._numerics import derivatives, descent
from jaxkde._numerics.gaps import Gaps, beside
from jaxkde._numerics.unit import Unit, select

# The widths that a peak is tried for, in the spread of the draws.
_WIDTHS = 0.5 ** np.arange(20)
# How many of those widths a climb may go.
_REACH = 8.0
# A summit beside a bound is moved onto it, unless the log density there is lower by more than this.
AS_HIGH = 0.05
# The steps that are tried among whole numbers.
_STRIDES = 2 ** np.arange(9)


class Surface(Protocol):
    """What a climber needs of a `Density`."""

    @property
    def frame(self) -> Frame: ...

    @property
    def open_sides(self) -> Float[Array, "d 2"] | None: ...

    @property
    def pinned(self) -> Bool[Array, "d slots 1"] | None: ...

    def log_pdf(self, at: Unit) -> Float[Array, " m"]: ...

    def log_pdf_with_bounds(self, at: Unit) -> Float[Array, " m"]: ...

    def draws(self, uniforms: Float[Array, "d+1 m"]) -> Unit: ...


def pin(gaps: Gaps | None, pinned: Bool[Array, "d slots 1"] | None, at: Unit) -> Unit:
    """Return the points in the continuous part, but on any axis' `pinned` point mass."""
    return at if gaps is None or pinned is None else gaps.pick(pinned, gaps.at, beside(gaps, at))


class Summit(NamedTuple):
    """A local maximum of a density; or several, stacked."""

    at: Unit
    height: Float[Array, ""]
    """The log density there."""
    shape: Any
    """What the climber that found it needs to know of its surroundings, to differentiate it."""


class _Hill(NamedTuple):
    """The log density about a point, at offsets in the peak's own widths."""

    fitted: Surface
    centre: Unit
    widths: Float[Array, " d"]

    @property
    def closed(self) -> Array:
        sides = self.fitted.open_sides
        closed = jnp.ones((2, len(self.widths)), bool) if sides is None else sides.T == 0
        return closed & ~self.fitted.frame.kinds.circles.T

    def points(self, offsets: Float[Array | np.ndarray, "m d"]) -> Unit:
        """Return the points at these offsets, clipped to the bounds in value, not gradient."""
        at = self.centre.take((..., None)).shift((offsets * self.widths).T)
        fixed, (lower, upper) = jax.lax.stop_gradient(at), self.closed[..., None]
        beyond = fixed.map(lambda x: jnp.minimum(x, 0))
        return self.fitted.frame.wrapped(at.shift(upper * beyond.v - lower * beyond.u))

    def heights(self, offsets: Float[Array, "m d"]) -> Float[Array, " m"]:
        return self.fitted.log_pdf(self.points(offsets))

    def depth(self, offset: Float[Array, " d"]) -> Float[Array, ""]:
        return -self.heights(offset[None])[0]


def _measured(hill: _Hill) -> _Hill:
    """Return the hill with the widths, on each axis, over which it first falls by half a nat."""
    dimension = len(hill.widths)
    steps = np.multiply.outer(np.outer([1, -1], _WIDTHS), np.eye(dimension)).reshape(-1, dimension)
    heights = hill.heights(jnp.asarray(np.vstack([np.zeros(dimension), steps]), hill.widths.dtype))
    falls = (heights[0] - heights[1:] > 0.5).reshape(2, -1, dimension).any(axis=0)
    fractions = jnp.where(falls, _WIDTHS[:, None].astype(heights.dtype), 1).min(axis=0)
    return hill._replace(widths=hill.widths * fractions)


def _climb(fitted: Surface, spread: Array, start: Unit) -> tuple[Unit, Array, Array]:
    """Return the local maximum, its log density, and its widths."""
    hill = _measured(_Hill(fitted, start, spread))
    room = jnp.where(hill.closed, jnp.stack(start) / hill.widths, jnp.inf)
    low, high = jnp.minimum(room, _REACH) * np.array([[-1], [1]], spread.dtype)
    end = descent.within(descent.bfgs, jax.value_and_grad(hill.depth), low, high, 0 * low)
    at = bounded = hill.points(end.position[None])
    near = 1e-8 if is_double(low.dtype) else 2e-3
    for side, bound in enumerate(([0, 1], [1, 0])):
        on_it = hill.closed[side] & (at[side][:, 0] < near * hill.widths)
        bounded = select(on_it[:, None], Unit(*jnp.array(bound, spread.dtype)), bounded)
    at = select(fitted.log_pdf(bounded) > -end.value - AS_HIGH, bounded, at)
    return at.take((..., 0)), -end.value, hill.widths


def _stepped(fitted: Surface, start: Unit) -> Unit:
    """Return the point that steps uphill reach among whole numbers, which have no gradient."""
    frame, whole = fitted.frame, fitted.frame.kinds.among(Kind.INTEGER)[:, 0]
    directions = np.vstack([np.eye(len(whole))[whole], -np.eye(len(whole))[whole]])
    moves = np.vstack([0 * whole, np.kron(_STRIDES[:, None], directions)]).astype(start.u.dtype)

    def step(at: Unit, _: None) -> tuple[Unit, None]:
        around = _Hill(fitted, at, 1 / frame.width[:, 0]).points(moves)
        heights = fitted.log_pdf(around)
        # A stride counts only if each shorter one rises too, or it could leap a valley.
        ladder = heights[1:].reshape(len(_STRIDES), -1)
        increasing = ladder >= jnp.vstack([jnp.full_like(ladder[0], heights[0]), ladder[:-1]])
        allowed = jnp.append(True, jnp.cumprod(increasing.astype(jnp.int32), axis=0) > 0)
        best = jnp.argmax(jnp.where(allowed, heights, -jnp.inf))
        return frame.snapped(around).take((..., best)), None

    return loops.scan(step, start, length=len(_STRIDES))[0]


@dataclass(frozen=True)
class Climber:
    """The search for local maxima, which needs nothing of a model but draws and a log density."""

    fitted: Surface

    def candidates(self, count: int) -> Unit:
        """Return points `(d, count)` among which to look for starts."""
        width = self.fitted.frame.width
        return self.fitted.draws(even_uniforms(count, len(width), width.dtype))

    def climb(self, start: Unit, spread: Float[Array, " d"]) -> Summit:
        """Return the local maximum above one point. `spread` is that of the candidates."""
        if Kind.INTEGER in self.fitted.frame.kinds:
            start = _stepped(self.fitted, start)
        return Summit(*_climb(self.fitted, spread, start))

    def with_gradient(self, summit: Summit) -> Unit:
        """Return a summit's place `(d, 1)`, with its derivative by implicit differentiation."""
        hill = _Hill(self.fitted, summit.at, summit.shape)
        step, origin = 1e-5 if is_double(summit.height.dtype) else 0.02, 0 * hill.widths
        held = summit.at.exactly_on_bound | self.fitted.frame.kinds.discrete[:, 0]
        held = held if self.fitted.pinned is None else held | self.fitted.pinned.any(axis=(1, 2))
        moved = derivatives.optimum(_Hill.depth, jax.grad(_Hill.depth, 1), step, hill, origin, held)
        return hill.points(moved[None])

    def settle(self, found: Summit) -> Summit:
        """Return stacked summits, after any work that is better done on them all at once."""
        return found
