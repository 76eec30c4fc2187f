"""The highest point of a density: a climb from the best of many draws."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxkde._answers.draws import even_draws
from jaxkde._fitting.state import Density
from jaxkde._jax.compiling import compiled
from jaxkde._jax.loops import map_axes
from jaxkde._jax.promotion import is_double, usual_promotion
from jaxkde._math import descent, linear
from jaxkde._math.unit import Unit, difference, select
from jaxkde._mixture import mode as mixture
from jaxkde._mixture.joint import Joint

# A peak with a thousandth of the mass is then seen.
_DRAWS = 4096
# The widths that a peak is tried for, in the spread of the draws.
_WIDTHS = 0.5 ** np.arange(20)
# How many of those widths a climb may go.
_REACH = 8.0


class _Hill(NamedTuple):
    """The log density about a point, at offsets in the peak's own widths."""

    fitted: Density
    centre: Unit
    widths: Float[Array, " d"]

    @property
    def closed(self) -> Array:
        sides = self.fitted.open_sides
        return jnp.ones((2, len(self.widths)), bool) if sides is None else sides.T == 0

    def points(self, offsets: Float[Array, "m d"]) -> Unit:
        """Stopped at the bounds, in value but not in slope."""
        at = self.centre.take((..., None)).shift((offsets * self.widths).T)
        fixed, (lower, upper) = jax.lax.stop_gradient(at), self.closed[..., None]
        beyond = jnp.where(lower, jnp.minimum(fixed.u, 0), 0) - jnp.where(
            upper, jnp.minimum(fixed.v, 0), 0
        )
        return at.shift(-beyond)

    def heights(self, offsets: Float[Array, "m d"]) -> Float[Array, " m"]:
        return self.fitted.model.log_pdf(self.points(offsets))

    def slopes(self, offsets: Float[Array, "m d"]) -> Float[Array, "m d"]:
        return jax.grad(lambda x: self.heights(x).sum())(offsets)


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
        return jax.value_and_grad(lambda x: -hill.heights(box.point(x)[None])[0])(position)

    offsets = box.point(descent.bfgs(depth, 0 * low)[0])
    at, near = hill.points(offsets[None]).take((..., 0)), 1e-8 if is_double(low.dtype) else 2e-3
    for side, bound in enumerate(([0, 1], [1, 0])):
        on_it = hill.closed[side] & (at[side] < near * hill.widths)
        at = select(on_it, Unit(*jnp.array(bound, spread.dtype)), at)
    return at, hill._replace(centre=at).heights(0 * low[None])[0], hill.widths


@jax.custom_jvp
def _summit(hill: _Hill) -> Unit:
    """Its centre, moving with the maximum."""
    return hill.centre


@_summit.defjvp
@usual_promotion()
def _summit_jvp(primals: Any, tangents: Any) -> tuple[Unit, Unit]:
    # The summit moves, as a second derivative must know.
    hill = primals[0]._replace(centre=_summit(*primals))
    dimension = len(hill.widths)
    eye, held = np.eye(dimension, dtype=hill.widths.dtype), hill.centre.exactly_on_bound
    # Central differences of slopes, which compile in a fraction of the time of a Hessian.
    step = 1e-5 if is_double(eye.dtype) else 0.02
    around = jnp.concatenate([eye, -eye]) * jnp.where(held, 0, step)

    def across(values: Array) -> Array:
        return (values[:dimension] - values[dimension:]) / (2 * step)

    bend = -across(hill.slopes(around))
    bend = jnp.where(held | held[:, None], eye, (bend + bend.T) / 2)
    _, pull = jax.jvp(lambda h: across(h.heights(around)), (hill,), tangents)
    change = linear.solve(linear.inverse_root(bend), pull) * hill.widths
    return hill.centre, Unit(change, -change)


def _among_kernels(fitted: Density) -> Unit:
    fixed = jax.lax.stop_gradient(fitted)
    draws = even_draws(fixed.model, _DRAWS, fitted.validity.dtype)
    heights = fixed.model.log_pdf(draws)
    best = draws.take((..., jnp.argmax(heights), None))
    offsets = jnp.abs(difference(draws, best))
    spread = jnp.maximum(offsets.clip(max=1).mean(axis=-1), jnp.finfo(heights.dtype).tiny ** 0.5)
    # The best draw beyond each distance from the very best, so that other peaks get a start too.
    distances = (offsets / spread[:, None]).mean(axis=0)
    rings = distances >= np.array([0, 0.1, 0.5, 1], heights.dtype)[:, None]
    starts = draws.take((..., jnp.argmax(jnp.where(rings, heights, -jnp.inf), axis=-1)))
    summits, heights, widths = map_axes(partial(_climb, fixed, spread), starts.map(jnp.transpose))
    top = jnp.argmax(heights)
    return _summit(_Hill(fitted, summits.take(top), widths[top])).take((..., None))


@compiled
def mode(fitted: Density) -> Float[Array, " d"]:
    at = mixture.mode(fitted.model) if isinstance(fitted.model, Joint) else _among_kernels(fitted)
    return fitted.frame.to_data(at)[:, 0] * fitted.validity
