"""The transforms: two increasing maps of an axis onto the line, on which the Gaussians stand.

The first is a probit, which keeps linear and log-linear relations, and keeps clusters Gaussian. The
second is the normal score under the fitted margin, so a single Gaussian there is a Gaussian copula.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxkde._models.maps.axes import Axes
from jaxkde._models.maps.cells import Cells
from jaxkde._models.maps.link import Link
from jaxkde._models.maps.spreading import MASS_CELL_WIDTH
from jaxkde._numerics import normal
from jaxkde._numerics.unit import Unit, difference, moved_inside, select

PROBIT, NORMAL_SCORES = 0, 1
# Saved fits depend on these. The probit transform bends beyond so many of the link's scales, which
# is ten times the range of the middle 80%: nearer in it would bend relations, and it must tame
# strays.
_REACH = 5.0
# And it has about this many standard deviations to the unit.
_STRETCH = 25.0
# `z sqrt(1 + _CURVATURE z**2)` is within 2% of the normal cdf's log odds, over their slope at 0.
_ODDS_SLOPE, _CURVATURE = math.sqrt(8 / math.pi), math.pi / 32

# In the link's scales, how far inside a bound the other axes' conditional on it is taken. Some 2%
# of a half normal lie nearer, and the mixture has their mass right but not their place.
_INSET = 0.01
# Where rows crowd a bound, so many times its distance from their median is the scale instead.
_ROOMS = 8

# No ratio of two distances to a bound goes beyond its exponential, which is a float32.
_LOG_RANGE = 69.0
LIMIT = 60 * _STRETCH
"""Of the probit transform's values."""


def _stretch(z: Array) -> Array:
    return jnp.sqrt(1 + _CURVATURE * z * z)


def _probit(log_odds: Array) -> Array:
    p = log_odds / _ODDS_SLOPE
    return p * jnp.sqrt(2 / (1 + jnp.sqrt(1 + 4 * _CURVATURE * p * p)))


def _chord(z: Array, other: Array) -> Array:
    """Return the mean slope of the log odds between two probits."""
    rise = other * _CURVATURE * (z + other) / (_stretch(z) + _stretch(other))
    return _ODDS_SLOPE * (_stretch(z) + rise)


def _log_ratio(distance: Array, start: Array, offset: Array) -> Array:
    """Return `log(distance / start)`, or the same from their `offset` if that has more digits."""
    near = jnp.abs(offset) < start / 2
    close = jnp.log1p(jnp.where(near, offset, 0) / start)
    far = jnp.log(jnp.maximum(distance, 1e-36)) - jnp.log(start)
    return jnp.where(near, close, jnp.maximum(far, -_LOG_RANGE))


class Probit(NamedTuple):
    """The probit of the fraction of a box, or of `x/(x + median)` on a half-line; and then `asinh`.

    Each step is taken as an offset from the median, so a narrow sample far from a bound keeps its
    digits. That is why the probit is an algebraic likeness of the normal's.
    """

    centre: Unit
    lower: Array
    """Whether that side is closed."""
    upper: Array
    room: Unit
    """The centre's distance to each closed side, and 1 for an open one."""
    middle: Array
    """The centre's probit."""
    reach: Array

    @classmethod
    def of(cls, link: Link) -> "Probit":
        lower, upper = link.open == 0
        least = 1e-12 * link.scale
        room = Unit(
            jnp.where(lower, jnp.maximum(link.centre.u, least), 1),
            jnp.where(upper, jnp.maximum(link.centre.v, least), 1),
        )
        middle = _probit(jnp.where(lower & upper, room.logit, 0))
        slope = (lower / room.u + upper / room.v) / _chord(middle, middle)
        reach = _REACH * link.scale * jnp.where(lower | upper, slope, 1)
        return cls(link.centre, lower, upper, room, middle, reach)

    @property
    def _log_odds(self) -> Array:
        return _ODDS_SLOPE * self.middle * _stretch(self.middle)

    def forward(self, at: Unit) -> tuple[Array, Array]:
        """Return the transformed values, and the log of their derivative."""
        offset, bounded = -difference(self.centre, at), self.lower | self.upper
        up = jnp.where(self.lower, _log_ratio(at.u, self.room.u, offset), 0)
        down = jnp.where(self.upper, _log_ratio(at.v, self.room.v, -offset), 0)
        z = _probit(self._log_odds + up - down)
        t = jnp.where(bounded, (up - down) / _chord(z, self.middle), offset)
        log_jacobian = -up - down - jnp.log(self.room.u * self.room.v * _chord(z, z))
        log_jacobian = jnp.where(bounded, log_jacobian, 0) - jnp.log(
            jnp.hypot(t, self.reach) / _STRETCH
        )
        furthest = math.sinh(LIMIT / _STRETCH) * self.reach
        return _STRETCH * jnp.arcsinh(jnp.clip(t, -furthest, furthest) / self.reach), log_jacobian

    def inverse(self, values: Array) -> Unit:
        t = self.reach * jnp.sinh(jnp.clip(values, -LIMIT, LIMIT) / _STRETCH)
        held = jnp.clip(t, -_LOG_RANGE, _LOG_RANGE)
        change = jnp.clip(held * _chord(self.middle + held, self.middle), -_LOG_RANGE, _LOG_RANGE)
        (u, v), ratio = self.room, jnp.exp(change)
        away = jnp.expm1(jnp.where(self.lower, change, -change))
        at = self.centre.shift(jnp.where(self.lower, u * away, jnp.where(self.upper, -v * away, t)))
        total = jnp.where(self.lower, jnp.where(self.upper, v + u * ratio, 1), ratio)
        return Unit(
            jnp.where(self.lower, u * ratio / total, at.u), jnp.where(self.upper, v / total, at.v)
        )


def scales(link: Link) -> Float[Array, "2"]:
    """Return the length that a distance from each bound is to be judged by."""
    return jnp.minimum(link.scale, _ROOMS * jnp.stack(Probit.of(link).room))


def insets(axis: Axes) -> Float[Array, "2"]:
    """Return how far inside each bound the mixture is asked about a point on it.

    That is the middle of a point mass' cell if the bound has one, and otherwise a little inside.
    """
    lengths = scales(axis.link)
    return jnp.where(
        axis.margin.mass_cells.probability[:2] > 0, MASS_CELL_WIDTH / 2 * lengths, _INSET * lengths
    )


def off_bounds(axis: Axes, at: Unit) -> Unit:
    """Return the points, with those on a bound moved to its inset."""
    closed = axis.link.open == 0
    return moved_inside(at, insets(axis), (closed[0] & (at.u <= 0), closed[1] & (at.v <= 0)))


def of_axis(axis: Axes, at: Unit) -> tuple[Float[Array, "2 m"], Float[Array, "2 m"]]:
    """Return one axis' values on both transforms, and the logs of their derivatives."""
    probit, log_jacobian = Probit.of(axis.link).forward(at)
    fractions, log_density = axis.forward(at)
    z = normal.score(fractions)
    log_jacobians = [log_jacobian, log_density + z * z / 2 - normal.LOG_PEAK]
    return jnp.stack([probit, z]), jnp.stack(log_jacobians)


class TransformedPoints(NamedTuple):
    """Points, as a mixture's density needs them."""

    z: Float[Array, "d 2 m"]
    log_jacobians: Float[Array, "d 2 m"]
    labels: Int[Array, "d m"] | None = None


def locate(axes: Axes, at: Unit) -> TransformedPoints:
    """Return `of_axis` for every axis, with points on a bound moved off it."""
    z, log_jacobians = jax.vmap(lambda axis, own: of_axis(axis, off_bounds(axis, own)))(axes, at)
    if axes.cells is None:
        return TransformedPoints(z, log_jacobians)
    # A label's probability is spread over its cell, and makes up for the idle normal there.
    level = -jnp.log(axes.cells.edges[:, 1, None, None]) - normal.LOG_PEAK
    log_jacobians = jnp.where(axes.cells.categorical[:, None, None] > 0, level, log_jacobians)
    return TransformedPoints(z, log_jacobians, jax.vmap(Cells.label)(axes.cells, at))


def inverse(axis: Axes, values: Float[Array, " m"], is_score: Array) -> Unit:
    """Return the points of one axis that have these values, each on its own transform."""
    return select(is_score, axis.inverse(normal.cdf(values)), Probit.of(axis.link).inverse(values))
