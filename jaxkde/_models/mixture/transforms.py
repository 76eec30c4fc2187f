"""The transforms: two increasing maps of an axis onto the line, on which the Gaussians stand.

The first is a probit, which keeps linear and log-linear relations, and keeps clusters Gaussian. The
second is the normal score under the fitted margin, so a single Gaussian there is a Gaussian copula.
"""

import math
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxkde._backend.compiling import compiled
from jaxkde._models.maps.axes import Axes, across_jump
from jaxkde._models.maps.cells import Cells
from jaxkde._models.maps.link import Link
from jaxkde._models.maps.taper import Strength
from jaxkde._numerics import normal
from jaxkde._numerics.gaps import Gaps, Place, clipped_part, on_own_side, on_point_mass
from jaxkde._numerics.tensor import einsum
from jaxkde._numerics.unit import Unit, difference, moved_inside, safe_divide, safe_log, select

PROBIT, NORMAL_SCORES = 0, 1
# Saved fits depend on these. The probit transform bends beyond so many of the link's scales, which
# is ten times the range of the middle 80%: nearer in it would bend relations, and it must tame
# strays.
_REACH = 5.0
# And it has about this many standard deviations to the unit.
_STRETCH = 25.0
# On a half-line, a Gaussian that reaches rows very near the bound reaches as far the other way,
# and so has a tail of any index. So this transform's taper is all but exponential, and shorter.
_TAPER = Strength(40.0, 0.5)
# `z sqrt(1 + _CURVATURE z**2)` is within 2% of the normal cdf's log odds, over their slope at 0.
_ODDS_SLOPE, _CURVATURE = math.sqrt(8 / math.pi), math.pi / 32

# A component's covariance is shrunk to its parent's, so one that is fitted to k equal rows is some
# 1/sqrt(k) wide, and a narrower gap would not hold it. A wider one would take too much from the
# components that span it. Beyond this many rows, it gets no narrower. A light point mass may get no
# component of its own, so its gap is no wider than a bell would need to give it its probability.
_GAP_ROWS = 1024
# A bound that has a point mass is moved out by this part of its distance from the median.
_MOVED = 0.01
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


class GappedProbit(NamedTuple):
    """The probit transform of an axis, with a gap opened in it for each point mass.

    A bound that has a point mass is moved out a little, so that the continuous part ends at a
    finite value. All that lies beyond that end belongs to the point mass.
    """

    probit: Probit
    gaps: Gaps | None
    """Their widths are those on this transform."""
    beyond: Unit | None
    """How far each bound has been moved."""
    link: Link
    """Its taper comes first."""

    @classmethod
    def of(cls, axis: Axes) -> "GappedProbit":
        link, gaps = axis.link, axis.gaps
        if gaps is None:
            return cls(Probit.of(link), None, None, link)
        rooms = Probit.of(link).room
        beyond = Unit(
            *(_MOVED * own * room for own, room in zip(on_bounds(axis), rooms, strict=True))
        )
        rows = jnp.clip(axis.rows * gaps.width, 1, _GAP_ROWS)
        below, above = cast(Unit, axis.gaps_on_margin)
        lengths = jnp.minimum(rows**-0.5, gaps.width / (_ODDS_SLOPE * below * above + 1e-6))
        # Nothing spans a gap on a bound.
        lengths = jnp.where(gaps.used, jnp.where(gaps.at.exactly_on_bound, 1, lengths), 0)
        whole = cls(cast(Probit, None), gaps._replace(width=lengths), beyond, link)
        moved = link._replace(centre=whole._moved(link.centre), scale=link.scale / whole._length)
        return whole._replace(probit=Probit.of(moved))

    @property
    def _length(self) -> Array:
        below, above = cast(Unit, self.beyond)
        return 1 + (below + above)

    def _moved(self, at: Unit) -> Unit:
        return jax.tree.map(lambda x, more: (x + more) / self._length, at, self.beyond)

    def continuous(self, at: Unit) -> tuple[Array, Array]:
        """Return the transformed values before the gaps are opened, and their log derivative."""
        at, logs = self.link.tapered(at, _TAPER)
        if self.gaps is not None:
            at, logs = self._moved(at), logs - jnp.log(self._length)
        z, log_jacobian = self.probit.forward(at)
        return z, log_jacobian + logs

    def continuous_inverse(self, z: Array) -> Unit:
        at = self.probit.inverse(z)
        if self.beyond is None:
            return self.link.untapered(at, _TAPER)
        at = jax.tree.map(lambda x, more: x * self._length - more, at, self.beyond)
        zeros = jnp.zeros_like(at.u)
        ends = ((more > 0) & (x < 0) for x, more in zip(at, self.beyond, strict=True))
        return self.link.untapered(moved_inside(at, (zeros, zeros), tuple(ends)), _TAPER)

    def forward(self, place: Place) -> tuple[Array, Array]:
        """Return the transformed values, and the log of their derivative.

        On a point mass, that is the derivative in its part of the gap.
        """
        z, log_jacobian = self.continuous(place.at)
        if (gaps := self.gaps) is None:
            return z, log_jacobian
        z += gaps.total(gaps.passed(place.at, place.across) * gaps.each(gaps.width, z))
        return z, gaps.pick(gaps.members(place.at), safe_log(gaps.width), log_jacobian)

    def inverse(self, values: Array) -> Place:
        if (gaps := self.gaps) is None:
            return Place(self.continuous_inverse(values))
        starts, _ = self.forward(Place(gaps.places, 0))
        starts, lengths, (u, v) = gaps.each((starts, gaps.width, gaps.at), values)
        parts = safe_divide(values - starts, lengths)
        members = (lengths > 0) & ((parts > 0) | ((u == 0) & self.probit.lower))
        members &= (parts < 1) | ((v == 0) & self.probit.upper)
        at = self.continuous_inverse(values - gaps.total(lengths * clipped_part(parts)))
        at = gaps.pick(members, gaps.at, on_own_side(gaps, at, parts > 0.5))
        return Place(at, gaps.total(jnp.where(members, parts - 0.5, 0)) + 0.5)


def on_bounds(axis: Axes) -> Bool[Array, "2"]:
    """Return whether each side of an axis is a bound that has a point mass."""
    if axis.gaps is None:
        return jnp.zeros(2, bool)
    return ((jnp.stack(axis.gaps.at) == 0) & axis.gaps.used).any(axis=(1, 2)) & (
        axis.link.open == 0
    )


def scales(link: Link) -> Float[Array, "2"]:
    """Return the length that a distance from each bound is to be judged by."""
    return jnp.minimum(link.scale, _ROOMS * jnp.stack(Probit.of(link).room))


def off_bounds(axis: Axes, at: Unit) -> Unit:
    """Return the points, with those on a bound moved to where the mixture is asked about them."""
    insets, closed = scales(axis.link) * axis.inset, axis.link.open == 0
    closed = closed if axis.gaps is None else closed & ~on_bounds(axis)
    return moved_inside(at, insets, (closed[0] & (at.u <= 0), closed[1] & (at.v <= 0)))


@compiled
def of_axis(axis: Axes, place: Place) -> tuple[Float[Array, "2 m"], Float[Array, "2 m"]]:
    """Return one axis' values on both transforms, and the logs of their derivatives."""
    probit, log_jacobian = GappedProbit.of(axis).forward(place)
    if axis.gaps is None:
        fractions, log_density = axis.forward(place.at)
    else:
        up_the_jump, log_slope = across_jump(place.across + jnp.zeros_like(probit))
        fractions, log_density = axis.forward(place.at, up_the_jump.u)
        log_density += jnp.where(on_point_mass(axis.gaps, place.at), log_slope, 0)
    z = normal.score(fractions)
    log_jacobians = [log_jacobian, log_density + z * z / 2 - normal.LOG_PEAK]
    return jnp.stack([probit, z]), jnp.stack(log_jacobians)


def stored(x: Float[Array, "... 2 m"]) -> Array:
    """Return values on both transforms as they are, but through a product that ends a fused loop.

    The compiler would otherwise redo their last steps for each component, and without vectors.
    """
    return einsum("ab,...bm->...am", jnp.eye(2, dtype=x.dtype), x.clip(min=-1e30))


class TransformedPoints(NamedTuple):
    """Points, as a mixture's density needs them."""

    z: Float[Array, "d 2 m"]
    log_jacobians: Float[Array, "d 2 m"]
    labels: Int[Array, "d m"] | None = None


def locate(axes: Axes, at: Unit, parts: Array | None = None) -> TransformedPoints:
    """Return `of_axis` for every axis, with points on a bound moved off it.

    A point on a point mass stands these `parts` across its gap, or else in the middle.
    """

    def transformed(axis: Axes, at: Unit, parts: Array | None) -> tuple[Array, Array]:
        return of_axis(axis, Place(off_bounds(axis, at), parts))

    z, log_jacobians = jax.vmap(transformed)(axes, at, parts)
    if axes.cells is None:
        return TransformedPoints(z, log_jacobians)
    # A label's probability is spread over its cell, and makes up for the idle normal there.
    level = -jnp.log(axes.cells.edges[:, 1, None, None]) - normal.LOG_PEAK
    log_jacobians = jnp.where(axes.cells.categorical[:, None, None] > 0, level, log_jacobians)
    return TransformedPoints(z, log_jacobians, jax.vmap(Cells.label)(axes.cells, at))


def inverse(axis: Axes, values: Float[Array, " m"], is_score: Array) -> Unit:
    """Return the points of one axis that have these values, each on its own transform."""
    return select(
        is_score, axis.inverse(normal.cdf(values)), GappedProbit.of(axis).inverse(values).at
    )


def inverses(axis: Axes, probits: Any, scores: Any) -> Unit:
    """Return the points `(2, m)` of one axis that have these values on each transform."""
    both = (
        GappedProbit.of(axis).inverse(jnp.asarray(probits)).at,
        axis.inverse(normal.cdf(jnp.asarray(scores))),
    )
    return jax.tree.map(lambda *x: jnp.stack(x), *both)
