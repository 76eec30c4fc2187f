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
from jaxkde._jax.compiling import compiled
from jaxkde._jax.loops import map_axes
from jaxkde._jax.promotion import is_double
from jaxkde._math import derivatives, descent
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


def _among_kernels(fitted: Density) -> Unit:
    fixed = jax.lax.stop_gradient(fitted)
    draws = even_draws(fixed.model, _DRAWS, fitted.validity.dtype)
    heights = fixed.model.log_pdf(draws)
    offsets = jnp.abs(difference(draws, draws.take((..., jnp.argmax(heights), None))))
    spread = jnp.maximum(offsets.clip(max=1).mean(axis=-1), jnp.finfo(heights.dtype).tiny ** 0.5)
    starts = draws.take((..., descent.starts(heights, offsets / spread[:, None])))
    summits, heights, widths = map_axes(partial(_climb, fixed, spread), starts.map(jnp.transpose))
    hill = _Hill(fitted, *jax.tree.map(itemgetter(jnp.argmax(heights)), (summits, widths)))
    step, held = 1e-5 if is_double(heights.dtype) else 0.02, hill.centre.exactly_on_bound
    moved = derivatives.optimum(_Hill.depth, jax.grad(_Hill.depth, 1), step, hill, 0 * spread, held)
    return hill.points(moved[None])


@partial(compiled, once=True)
def mode(fitted: Density) -> Float[Array, " d"]:
    at = mixture.mode(fitted.model) if isinstance(fitted.model, Joint) else _among_kernels(fitted)
    return fitted.frame.to_data(at)[:, 0] * fitted.validity
