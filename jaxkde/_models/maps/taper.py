"""The taper, which draws a fit's tails in beyond its outermost rows.

The rows say nothing of what lies beyond them, and a heavy tail that went on as it began could hold
most of the variance. So a point that lies `s` lengths beyond the last row is taken to lie
`sinh(k asinh(s/k))` lengths beyond it, which starts as `s` and ends as the power `k`. Any tail
then has the moments of one with `k` times its index, and the log density stays finite.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxkde._numerics.unit import Unit, difference, select

# Its exponential is about as far as a link can tell points apart.
_FURTHEST = 35.0
_LARGEST = 1e30
# Beyond that, the density goes on falling as this power of the distance.
_FALL = 11


def length_for(rows: Array) -> Array:
    """Return a taper's length, over the distance from the median to the last of so many rows.

    A Cauchy tail then keeps a sixth of a row's mass beyond twice that distance. Few rows may
    end well short of where the next one lies, so they get more room.
    """
    return 1 / 3 + 8 / jnp.maximum(rows, 1)


class Strength(NamedTuple):
    power: float
    shortening: float
    """The part of its length that the taper keeps."""


class Taper(NamedTuple):
    """The taper of one axis' lower and upper side."""

    starts: Unit
    lengths: Float[Array, "2"]
    applies: Array
    """To each side, if it is open."""
    power: float

    def _beyond(self, at: Unit) -> tuple[Array, Unit, Array, Array]:
        """Return each point's direction, its side's start and length, and its lengths beyond."""
        is_upper = difference(self.starts.take(1), at) < 0
        start = select(is_upper, self.starts.take(1), self.starts.take(0))
        sign, length, applies = (
            jnp.where(is_upper, x[1], x[0])
            for x in (np.array([-1, 1], at.u.dtype), self.lengths, self.applies)
        )
        distance = jnp.where(applies, jnp.clip(-sign * difference(start, at), 0, _LARGEST), 0)
        return sign, start, length, jnp.minimum(distance, _LARGEST * length) / length

    def forward(self, at: Unit) -> tuple[Unit, Array]:
        """Return the points as the link is to see them, and the log of the derivative."""
        sign, _, length, beyond = self._beyond(at)
        last = self.power * math.sinh(_FURTHEST / self.power)
        s = jnp.minimum(beyond, last)
        root = jnp.sqrt(1 + (s / self.power) ** 2)
        growth = jnp.exp(self.power * jnp.log(s / self.power + root))
        more = jnp.minimum((growth - 1 / growth) / 2 - s, _LARGEST / length.clip(min=1))
        slope = (growth + 1 / growth) / (2 * root)
        logs = jnp.log(slope) - _FALL * jnp.log(jnp.maximum(beyond, last) / last)
        return at.shift(sign * length * more), logs

    def inverse(self, at: Unit) -> Unit:
        sign, start, length, beyond = self._beyond(at)
        s = self.power * jnp.sinh(jnp.arcsinh(beyond) / self.power)
        return select(beyond > 0, start.shift(sign * length * s), at)
