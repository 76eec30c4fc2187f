"""The point masses of an axis, and the gaps that make its cdf continuous.

A point lies on a point mass if it is exactly equal to it. Such points are only ever copied, and
never computed, so the test is safe. A cdf leaps at a point mass, which no search for a quantile or
rule for a box could follow. So a model's box has a gap *opened* for each, across which the cdf
rises evenly, and *closing* the gaps takes all of one back to its point mass.

The functions take one axis or all of them stacked, and None stands for no point masses.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxkde._backend.compiling import compiled
from jaxkde._numerics.unit import Unit, difference, safe_divide, safe_log, select

SLOTS = 8
"""The most point masses on one axis."""
# A point this near to an end of the interval is at that end, for all that a kernel can tell.
_AT_END = 1e-20
# So narrow a gap on a bound leaves the values beside it their digits, and two of them multiply
# without overflow.
_SLIM = 2.0**-30
# Rounding may take a point that lies beside a gap this many units in the last place into it.
_ROUNDINGS = 16


class Gaps(NamedTuple):
    """Where the point masses lie. The slots in use come first.

    Each array ends in an axis of length 1, so that it goes whole into each block of rows.
    """

    at: Unit
    width: Float[Array, "*d slots 1"]
    """The point mass' fraction of the rows' weight, or 0 in an unused slot."""

    @classmethod
    def unused(cls, shape: tuple[int, ...], dtype: Any) -> "Gaps":
        """Return empty slots for axes of this shape, on the host."""
        zeros: Any = np.zeros((*shape, SLOTS, 1), dtype)
        return cls(Unit(zeros + 0.5, zeros + 0.5), zeros)

    @property
    def used(self) -> Bool[Array, "*d slots 1"]:
        return self.width > 0

    @property
    def number(self) -> Int[Array, "*d"]:
        return self.used.sum(axis=(-2, -1), dtype=jnp.int32)

    @property
    def places(self) -> Unit:
        """The point masses as points `(slots,)` of each axis."""
        return self.at.take((..., 0))

    @property
    def slim(self) -> "Gaps":
        """The gaps, with those on a bound made narrow. On a box their widths are free to choose."""
        return self._replace(width=self.width * jnp.where(self.at.exactly_on_bound, _SLIM, 1))

    @property
    def mirrored(self) -> "Gaps":
        return self._replace(at=self.at.mirrored)

    @property
    def _axis(self) -> int:
        return self.width.ndim - 2

    def each(self, slots: PyTree, points: Array) -> PyTree:
        """Return arrays that have a value for each slot, shaped to go with `against(points)`."""
        ones = (1,) * (points.ndim - self._axis)
        return jax.tree.map(lambda x: x.reshape(*x.shape[: self._axis + 1], *ones), slots)

    def against(self, points: PyTree) -> PyTree:
        """Return the points with an axis of length 1 for the slots."""
        return jax.tree.map(lambda x: jnp.expand_dims(x, self._axis), points)

    def total(self, terms: Array) -> Array:
        """Return the sum over the slots."""
        return terms.sum(axis=self._axis)

    def rest(self, points: Array) -> Array:
        """Return the length that the gaps leave of the unit interval, to go with the points."""
        return 1 - self.total(self.each(self.width, points))

    @compiled
    def offsets(self, at: Unit) -> Array:
        """Return how far each point mass lies above each point."""
        return jax.lax.stop_gradient(difference(self.each(self.at, at.u), self.against(at)))

    @compiled
    def members(self, at: Unit) -> Bool[Array, "..."]:
        """Return whether each point lies on each point mass."""
        return (self.offsets(at) == 0) & self.each(self.used, at.u)

    def any(self, members: Array) -> Array:
        return members.any(axis=self._axis)

    def pick(self, members: Array, slots: PyTree, otherwise: PyTree) -> PyTree:
        """Return the value of each point's own slot, or `otherwise` if it is a member of none."""
        found = self.any(members)

        def own(x: Array, other: Any) -> Array:
            return jnp.where(found, self.total(jnp.where(members, self.each(x, found), 0)), other)

        return jax.tree.map(own, slots, otherwise)

    def _numbers(self, members: Array) -> Int[np.ndarray, "..."]:
        return np.arange(SLOTS, dtype=np.int32).reshape(-1, *[1] * (members.ndim - self._axis - 1))

    def slot(self, members: Array) -> Int[Array, "..."]:
        """Return the first slot that each point is a member of, or else `SLOTS`."""
        return jnp.where(members, self._numbers(members), SLOTS).min(axis=self._axis)

    def first(self, members: Array) -> Bool[Array, "..."]:
        """Return the members, with each point in its first slot alone."""
        return self._numbers(members) == self.against(self.slot(members))

    def passed(self, at: Unit, part: Any) -> Float[Array, "..."]:
        """Return how much of each gap lies below each point. One on it is this `part` across."""
        offsets = self.offsets(at)
        part = self.against(part) if np.ndim(part) else part
        return jnp.where(offsets == 0, part, (offsets < 0).astype(offsets.dtype))

    def starts(self, images: Unit | None = None) -> Unit:
        """Return where each gap starts, once they are all open."""
        return _opened(self, self.places, 0, images or self.places)


# The work on slots is compiled apart, so that a trace which asks for it again finds it ready.
@compiled
def _on_any(gaps: Gaps, at: Unit) -> Bool[Array, "..."]:
    return gaps.any(gaps.members(at))


def on_point_mass(gaps: Gaps | None, at: Unit) -> Any:
    """Return which values lie on a point mass."""
    if gaps is None:
        return np.zeros((1,) * at.u.ndim, bool)
    return _on_any(gaps, at)


@compiled
def _nudged(at: Unit, sides: Array) -> Unit:
    """Return the points, moved by the least step that survives rounding, times 1, 0 or -1."""
    near = jax.lax.stop_gradient(jnp.abs(jnp.minimum(*at)))
    return at.shift(sides * jnp.maximum(2 * jnp.finfo(near.dtype).eps * near, _AT_END**1.5))


def beside(gaps: Gaps | None, at: Unit, side: Any = None) -> Unit:
    """Return the points, with any on a point mass moved just off it, into the continuous part.

    They go up if `side` is 1 and down if it is -1, and otherwise away from the nearer bound.
    """
    if gaps is None:
        return at
    side = jnp.where(at.u <= at.v, 1, -1) if side is None else side
    return _nudged(at, jnp.where(on_point_mass(gaps, at), side, 0).astype(at.u.dtype))


@compiled
def on_own_side(gaps: Gaps, at: Unit, above: Bool[Array, "..."]) -> Unit:
    """Return points of the continuous part that are `above` just these of the point masses.

    Rounding may have taken one onto a point mass, or across it.
    """
    sides = jnp.where(above, 1, -1).astype(at.u.dtype)
    wrong = gaps.first((gaps.offsets(at) * sides >= 0) & gaps.each(gaps.used, at.u))
    back = _nudged(gaps.pick(wrong, gaps.at, at), gaps.total(jnp.where(wrong, sides, 0)))
    # Beside a bound there is only one side.
    return back.map(lambda x: jnp.where(gaps.any(wrong) & (jnp.abs(x) < _AT_END), jnp.abs(x), x))


def opened(gaps: Gaps | None, at: Unit, part: Any = 0.5, image: Unit | None = None) -> Unit:
    """Return the points after a gap has been opened in the unit interval for each point mass.

    Args:
        gaps: The point masses, and the gaps' widths.
        at: The points.
        part: How far across its gap a point on a point mass goes.
        image: The points under an increasing map onto the unit interval, if they are not on it.
    """
    image = at if image is None else image
    if gaps is None:
        return image
    return _opened(gaps, at, part, image)


@compiled
def _opened(gaps: Gaps, at: Unit, part: Any, image: Unit) -> Unit:
    passed, width, rest = gaps.passed(at, part), gaps.each(gaps.width, at.u), gaps.rest(at.u)
    return Unit(
        rest * image.u + gaps.total(width * passed),
        rest * image.v + gaps.total(width * (1 - passed)),
    )


def clipped_part(x: Array) -> Array:
    """Return `x` clipped to [0, 1]. At either end it has the derivative of the side above."""
    return jnp.where(x < 0, 0, jnp.where(x < 1, x, 1))


class Place(NamedTuple):
    """Points of an axis; and for one on a point mass, how far across its gap it stands."""

    at: Unit
    part: Any = None
    """None is the middle."""

    @property
    def across(self) -> Any:
        return 0.5 if self.part is None else self.part


def closed(gaps: Gaps | None, given: Unit, images: Unit | None = None, back: Any = None) -> Place:
    """Return the inverse of `opened`. All of a gap leads to its point mass.

    If the gaps were opened after a map, `images` are the point masses under it, and `back` is its
    inverse.
    """
    if gaps is None:
        return Place(given if back is None else back(given))
    image = _without_gaps(gaps, given, images)
    return _placed(gaps, given, images, image if back is None else back(image))


@compiled
def _parts(gaps: Gaps, given: Unit, images: Unit | None) -> Array:
    starts, width = gaps.each((gaps.starts(images), gaps.width), given.u)
    return clipped_part(safe_divide(-difference(starts, gaps.against(given)), width))


@compiled
def _without_gaps(gaps: Gaps, given: Unit, images: Unit | None) -> Unit:
    """Return the points with the parts of the gaps that lie on either side of them taken out."""
    parts, width = _parts(gaps, given, images), gaps.each(gaps.width, given.u)
    image = Unit(given.u - gaps.total(width * parts), given.v - gaps.total(width * (1 - parts)))
    return image.map(lambda x: jnp.where(x < 0, 0, x) / gaps.rest(given.u))


@compiled
def _placed(gaps: Gaps, given: Unit, images: Unit | None, at: Unit) -> Place:
    """Return the point mass of each `given` point that lies in a gap, and for the others `at`."""
    parts = _parts(gaps, given, images)
    edges = gaps.starts(images), _opened(gaps, gaps.places, 1, images or gaps.places), gaps.width
    (starts, ends, width), fixed = jax.lax.stop_gradient((gaps.each(edges, given.u), parts))
    doubt = _ROUNDINGS * jnp.finfo(width.dtype).eps * (1 + safe_divide(jnp.minimum(*starts), width))
    # Nothing lies beyond a gap at an end.
    members = ((fixed > doubt) | (starts.u <= _AT_END)) & (width > 0)
    members &= (fixed < 1 - doubt) | (ends.v <= _AT_END)
    part = jnp.where(gaps.any(members), gaps.total(jnp.where(members, parts, 0)), 0.5)
    return Place(gaps.pick(members, gaps.at, on_own_side(gaps, at, fixed > 0.5)), part)


def log_stretch(gaps: Gaps | None, at: Unit) -> Any:
    """Return the log of what `opened` divides a density by, or the probability of a point mass."""
    if gaps is None:
        return np.zeros((1,) * at.u.ndim, at.u.dtype)
    return safe_log(gaps.pick(gaps.members(at), gaps.width, gaps.rest(at.u)))


def kept_on_masses(gaps: Gaps | None, at: Unit, moved: Unit) -> Unit:
    """Return the `moved` points, but for those that lay on a point mass, which stay there."""
    return moved if gaps is None else select(on_point_mass(gaps, at), at, moved)
