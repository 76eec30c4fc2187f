"""Converting between data units and the unit cube without losing digits.

Input that is more precise than the working type is held as the sum of two numbers of that
type. The bounds are subtracted from both parts, so rounding comes after the rescaling.
"""

from collections.abc import Iterable
from functools import partial
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxkde._data import padding
from jaxkde._data.checks import ENABLE_X64
from jaxkde._data.geometry import Kind
from jaxkde._data.numbers import Numeric
from jaxkde._numerics import gaps as gap_rules
from jaxkde._numerics.gaps import Gaps
from jaxkde._numerics.tensor import where
from jaxkde._numerics.unit import Unit, flushed, select, wrapped

# So many units in the last place of the input's type, beyond a bound, count as on it.
_ULPS = 4


def working_type(*arrays: Any) -> Any:
    """Return float32 for float32 and narrower input, and otherwise the widest that JAX allows."""
    floats = [a.dtype for a in arrays if jnp.issubdtype(a.dtype, jnp.floating)]
    narrow = bool(floats) and all(jnp.finfo(dtype).bits <= 32 for dtype in floats)
    return np.dtype(np.float32) if narrow else jax.dtypes.canonicalize_dtype(np.float64)


def is_rounded(values: Numeric, dtype: Any) -> bool:
    """Return whether the values have more digits than their working type."""
    wider = values.dtype.itemsize > dtype.itemsize or values.dtype.kind in "iu"
    return bool(wider and dtype == np.float32)


class TwoFloat(NamedTuple):
    """The number `high + low`. `low` is None if the input had no more digits than `high`."""

    high: Any
    low: Any

    def minus(self, other: "TwoFloat") -> Array:
        rest = (0 if self.low is None else self.low) - (0 if other.low is None else other.low)
        return (self.high - other.high) + rest

    @property
    def rounded(self) -> Array:
        return self.high if self.low is None else self.high + self.low

    def floor(self) -> tuple["TwoFloat", Array]:
        """Return the whole number at or below this one, and whether that is the number itself."""
        high = jnp.floor(self.high)
        rest = jnp.where(jnp.isfinite(high), self.high - high + self.filled().low, 0)
        return TwoFloat(high, jnp.floor(rest)), rest == jnp.floor(rest)

    def filled(self) -> "TwoFloat":
        library = jnp if isinstance(self.high, jax.Array) else np
        return TwoFloat(self.high, library.zeros_like(self.high) if self.low is None else self.low)


def split(
    values: Numeric, dtype: Any, what: str, length: int | None = None, mode: str = "constant"
) -> TwoFloat:
    """Return the values as the sum of two numbers of `dtype`, with the rows padded to `length`."""
    is_float = jnp.issubdtype(values.dtype, jnp.floating)
    padded = partial(padding.pad_rows, values, len(values) if length is None else length, mode)
    if dtype == np.float64 or values.dtype.itemsize <= (4 if is_float else 2):
        return TwoFloat(padded(dtype), None)
    if isinstance(values, jax.Array):
        wide = padded()
        if not is_float:
            # The low bits of an integer are exact in a float, and so is the rest.
            return TwoFloat((wide >> 8 << 8).astype(dtype), (wide & 255).astype(dtype))
        # A plain round trip through float32 is something the compiler may skip.
        high = jax.lax.reduce_precision(wide, exponent_bits=8, mantissa_bits=23)
        low = jnp.where(jnp.isfinite(high), jax.lax.stop_gradient(wide - high), 0)
        return TwoFloat(high.astype(dtype), low.astype(dtype))
    try:
        with np.errstate(over="raise", invalid="ignore", under="ignore"):
            rounded = padded(dtype)
            rest = padding.blank(rounded.shape, dtype)
            np.subtract(values, rounded[: len(values)], out=rest[: len(values)])
            return TwoFloat(rounded, rest)
    except FloatingPointError:
        raise ValueError(f"{what} has values too large for float32; {ENABLE_X64}.") from None


@jax.tree_util.register_static
class Kinds(tuple[Kind, ...]):
    """Of each axis. It is empty if all are boxes, so that such fits share their code."""

    @classmethod
    def of(cls, kinds: Iterable[Kind]) -> "Kinds":
        kinds = tuple(kinds)
        return cls(kinds if any(kinds) else ())

    def among(self, *wanted: Kind) -> np.ndarray:
        """Return which axes are of these kinds, as a mask that goes with points `(d, m)`."""
        return np.isin(np.array(self or [Kind.INTERVAL]), wanted)[:, None]

    @property
    def circles(self) -> np.ndarray:
        return self.among(Kind.CIRCLE)

    @property
    def discrete(self) -> np.ndarray:
        return self.among(Kind.INTEGER, Kind.CATEGORICAL)


class Located(NamedTuple):
    at: Unit
    """Clipped to the bounds, but not on an open side; and at the upper one for NaN."""
    below: Bool[Array, "..."]
    above: Bool[Array, "..."]
    missing: Bool[Array, "..."]
    between: Any = False
    """Where a discrete axis has no whole number."""

    @property
    def outside(self) -> Bool[Array, "..."]:
        return self.below | self.above | self.between


class PointMasses(NamedTuple):
    """The point masses of all axes. Each array is `(d, slots, 1)`."""

    values: TwoFloat
    """In the data's units, with every digit that the rows had."""
    rows: Float[Array, "d slots 1"]
    """The number of rows on each."""
    gaps: Gaps
    """Their places in the frame, which the model has too."""

    @classmethod
    def unused(cls, gaps: Gaps) -> "PointMasses":
        return cls(TwoFloat(gaps.width, gaps.width), gaps.width, gaps)


class Frame(NamedTuple):
    """The bounds, `(d, 1)` each, to go with points `(d, m)`.

    A whole number or a category is the middle of a cell of width 1, so a density is a probability.
    """

    lower: TwoFloat
    upper: TwoFloat
    kinds: Kinds = Kinds()
    turn: Float[Array, "d 1"] | None = None
    """Where a warped fit has cut each circle, as a fraction of its period; and 0 on other axes."""
    point_masses: PointMasses | None = None

    @classmethod
    def of(cls, bounds: Numeric, dtype: Any, kinds: Iterable[Kind] = ()) -> "Frame":
        lower, upper = (split(bounds[..., k : k + 1], dtype, "bounds").filled() for k in (0, 1))
        return cls(lower, upper, Kinds.of(kinds))

    def of_kinds(self, kinds: Iterable[Kind]) -> "Frame":
        """Return the frame, whose arrays have been cut to axes of these kinds, with those kinds."""
        own = Kinds.of(kinds)
        return self._replace(kinds=own, turn=self.turn if Kind.CIRCLE in own else None)

    def axis(self, index: int) -> "Frame":
        own = jax.tree.map(lambda x: x[index : index + 1], self)
        return own.of_kinds(self.kinds[index : index + 1])

    def in_whole_cells(self) -> "Frame":
        """Return the frame with the estimated ends of whole numbers moved out to a cell's edge."""
        if Kind.INTEGER not in self.kinds:
            return self

        def moved(side: TwoFloat, outwards: float) -> TwoFloat:
            whole, _ = TwoFloat(side.high, side.low + (0.5 - outwards / 4)).floor()
            end = TwoFloat(whole.high, whole.low + outwards / 2)
            return where(self.kinds.among(Kind.INTEGER), end, side)

        return self._replace(lower=moved(self.lower, -1), upper=moved(self.upper, 1))

    @property
    def width(self) -> Float[Array, "d 1"]:
        return self.upper.minus(self.lower)

    @property
    def log_volume(self) -> Float[Array, ""]:
        return jnp.log(self.width).sum()

    def log_volume_at(self, at: Unit) -> Float[Array, "#m"]:
        """Return `log_volume` of the axes on which each point has a density, and no point mass."""
        if self.gaps is None:
            return self.log_volume
        return jnp.where(gap_rules.on_point_mass(self.gaps, at), 0, jnp.log(self.width)).sum(axis=0)

    @property
    def gaps(self) -> Gaps | None:
        return self.point_masses and self.point_masses.gaps

    def continuous(self) -> "Frame":
        """Return the frame in which no value is a point mass, not even that of one."""
        if (masses := self.point_masses) is None:
            return self
        return self._replace(point_masses=masses._replace(rows=jnp.zeros_like(masses.rows)))

    @property
    def valid(self) -> Bool[Array, ""]:
        return ((self.width > 0) & jnp.isfinite(self.width)).all()

    @property
    def bounds(self) -> Float[Array, "d 2"]:
        """Return the bounds of the values, and not of their cells."""
        ends = jnp.concatenate([self.lower.rounded, self.upper.rounded], axis=-1)
        return ends + self._insets.astype(ends.dtype) if self.kinds else ends

    @property
    def _insets(self) -> np.ndarray:
        return self.kinds.discrete * np.array([0.5, -0.5])

    def without_terms(self) -> "Frame":
        """Return the same frame on the host. An estimated bound was a row's value and a margin."""

        def added(side: TwoFloat) -> TwoFloat:
            high = side.high + side.low
            part = high - side.high
            return TwoFloat(high, (side.high - (high - part)) + (side.low - part))

        lower, upper = map(added, jax.device_get((self.lower, self.upper)))
        return self._replace(lower=lower, upper=upper)

    def precise_bounds(self, of_cells: bool = False) -> np.ndarray:
        """Return the bounds `(d, 2)` in float64, on the host."""
        sides = [np.asarray(x.high, np.float64) + x.low for x in jax.device_get(self[:2])]
        return np.concatenate(sides, axis=-1) + (0 if of_cells else self._insets)

    def precise_values(self, at: Unit) -> np.ndarray:
        """Return `to_data` in float64, on the host."""
        u, v = (np.asarray(x, np.float64) for x in jax.device_get(at))
        lower, upper = self.precise_bounds(of_cells=True).T[..., None]
        x = np.where(u <= v, lower + u * (upper - lower), upper - v * (upper - lower))
        if self.turn is not None:
            turned = lower + (u + jax.device_get(self.turn)) % 1 * (upper - lower)
            x = np.where(self.kinds.circles, turned, x)
        if self.point_masses is not None:
            (high, low), _, (places, width) = jax.device_get(self.point_masses)
            for k in range(gap_rules.SLOTS):
                same = np.where(u <= v, u == places.u[:, k], v == places.v[:, k])
                x = np.where(same & (width[:, k] > 0), high[:, k].astype(float) + low[:, k], x)
        return np.where(self.kinds.discrete, np.floor(x + 0.5), x)

    def phase(self, x: TwoFloat) -> Array:
        """Return the fraction of a period by which a value lies beyond the lower bound."""
        period = jax.lax.stop_gradient(self.width)
        # What the working type has rounded off the period. It has the period's gradient too.
        excess = (self.upper.high - self.lower.high - period) + (self.upper.low - self.lower.low)

        def reduced(value: TwoFloat) -> Array:
            rest = jnp.fmod(value.high, period)
            return rest + (value.filled().low - (value.high - rest) / period * excess)

        return ((reduced(x) - reduced(self.lower)) / self.width) % 1

    def wrapped(self, at: Unit) -> Unit:
        """Return the points, wrapped round on the periodic axes."""
        return select(self.kinds.circles, wrapped(at), at) if Kind.CIRCLE in self.kinds else at

    def snapped(self, at: Unit) -> Unit:
        """Return the points, moved to the middles of their cells on the discrete axes."""
        if not self.kinds.discrete.any():
            return at
        # Cells are counted from the nearer end, which has the digits.
        near = (jnp.floor(jnp.minimum(*at) * self.width) + 0.5) / self.width
        return select(self.kinds.discrete, Unit(near, 1 - near).mirror_where(at.u > at.v), at)

    def _inset(self, x: TwoFloat, bound: TwoFloat, distance: Array) -> Array:
        # 0.1 in float32 is not 0.1, yet float32 data that hold it are on a bound of 0.1.
        same = (x.high == bound.rounded) & (jnp.abs(distance) < 1e-3 * self.width)
        if x.low is not None:
            same &= (x.low == 0) & (distance < 0)
        # Nor is 1.0000000000000002 beyond 1, nor 1 less that below 0.
        eps = np.finfo(distance.dtype if x.low is None else np.float64).eps
        size = jnp.maximum(jnp.abs(bound.high), jnp.minimum(self.width, 1))
        same |= (distance < 0) & (
            -distance <= jnp.minimum(_ULPS * float(eps) * size, 1e-3 * self.width)
        )
        return distance - jax.lax.stop_gradient(jnp.where(same, distance, 0))

    def locate(self, x: TwoFloat, open_sides: Float[Array, "d 2"] | None = None) -> Located:
        """Return values in data units as points of the unit cube, and which lie outside it.

        On the `open_sides` of a warped fit, the frame sets a scale and is no bound.
        """
        finite = jnp.isfinite(x.high)
        safe = jax.tree.map(lambda part: jnp.where(finite, part, 0), x)
        up = self._inset(safe, self.lower, safe.minus(self.lower))
        down = self._inset(safe, self.upper, self.upper.minus(safe))
        closed = (True, True) if open_sides is None else (open_sides == 0).T[..., None]
        below = jnp.where(finite, (up < 0) & closed[0], x.high < 0)
        above = jnp.where(finite, (down < 0) & closed[1], x.high > 0)
        inside = finite & ~below & ~above
        u = jnp.where(inside, jnp.where(inside, up, 0) / self.width, ~below)
        v = jnp.where(inside, jnp.where(inside, down, 0) / self.width, below)
        if open_sides is not None:
            furthest = float(jnp.finfo(u.dtype).max) ** 0.8
            u, v = (jnp.clip(x, -furthest, furthest) for x in (u, v))
        at, between = Unit(u, v).map(flushed), cast(Any, False)
        if Kind.CIRCLE in self.kinds:
            turns = self.phase(safe) - (0 if self.turn is None else self.turn)
            turning = finite & self.kinds.circles
            at = select(turning, wrapped(Unit(turns, 1 - turns)), at)
            below, above = below & ~turning, above & ~turning
        if self.kinds.discrete.any():
            between = ~x.floor()[1] & self.kinds.discrete
        if self.point_masses is not None:
            at = self._onto_point_masses(self.point_masses, x, at, finite & ~below & ~above)
        return Located(at, below, above, jnp.isnan(x.high), between)

    def _onto_point_masses(self, masses: PointMasses, x: TwoFloat, at: Unit, inside: Array) -> Unit:
        """Return the points `at`, exactly on a point mass if their value is one, else off it."""
        gaps, width = masses.gaps, self.width[:, None]
        own, value = jax.lax.stop_gradient((gaps.against(x.filled()), masses.values))
        # 0.1 in float32 is not 0.1, yet a draw that holds it lies on a point mass at 0.1.
        same = (own.rounded == value.rounded) & (jnp.abs(own.minus(value)) < 1e-3 * width)
        same &= (own.minus(value) == 0) | (own.low == 0) | (value.low == 0)
        if Kind.CIRCLE in self.kinds:
            turns = gaps.offsets(at)
            whole = self.is_rounding(turns - jnp.round(turns))
            same |= whole & self.kinds.circles[:, None]
        members = gaps.first(same & (masses.rows > 0) & inside[:, None])
        # The frame has fewer digits than a value near 0, which must stay on its side all the same.
        off = gap_rules.on_own_side(gaps, at, own.minus(value) > 0)
        off = select(self.kinds.circles | ~inside, gap_rules.beside(gaps, at), off)
        return gaps.pick(members, gaps.at, off)

    @staticmethod
    def is_rounding(turns: Array) -> Array:
        """Return where a difference between two places on a circle may be rounding alone."""
        return jnp.abs(turns) <= _ULPS * jnp.finfo(turns.dtype).eps

    def on_circles_onto_masses(self, at: Unit, side: float) -> Unit:
        """Return places of the circles, with any at a point mass moved just to this `side`."""
        if (gaps := self.gaps) is None:
            return at
        near = self.is_rounding(gaps.offsets(at)) & gaps.each(gaps.used, at.u)
        return gap_rules.beside(gaps, gaps.pick(gaps.first(near), gaps.at, at), side)

    @property
    def seams(self) -> Unit:
        """Return the circles' lower bounds in a frame that has a `turn`, below any point mass."""
        turn = cast(Array, self.turn)
        return self.on_circles_onto_masses(Unit(1 - turn, turn), -1)

    def exactly(self, at: Unit, x: Array) -> Array:
        """Return the values `x` of these points, with a point mass' own for each that is on one."""
        if (masses := self.point_masses) is None:
            return x
        return masses.gaps.pick(masses.gaps.members(at), masses.values.rounded, x)

    def unturned(self, at: Unit, before_seam: Array) -> Array:
        """Return `to_data` for a frame that has a `turn`.

        The caller knows on which side of the seam the points lie, so rounding takes none across it.
        """
        turn = cast(Array, self.turn)
        u = jnp.clip(at.u + jnp.where(before_seam, turn, turn - 1), 0, 1)
        turned = select(self.kinds.circles, Unit(u, 1 - u), at)
        return self.exactly(at, self._replace(turn=None, point_masses=None).to_data(turned))

    def to_data(self, at: Unit, whole: bool = True) -> Array:
        """Return points in data units. A discrete axis gives its cell's `whole` number."""
        if whole and self.point_masses is not None:
            return self.exactly(at, self._replace(point_masses=None).to_data(at))
        at = at if self.turn is None else self.wrapped(at.shift(self.turn))
        at = self.snapped(at) if whole else at
        from_lower = self.lower.high + (self.lower.low + at.u * self.width)
        from_upper = self.upper.high + (self.upper.low - at.v * self.width)
        x = jnp.where(at.u <= at.v, from_lower, from_upper)
        return jnp.where(self.kinds.discrete, jnp.floor(x + 0.5), x) if whole and self.kinds else x
