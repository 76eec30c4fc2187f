"""Converting between data units and the unit cube without losing digits.

Input that is more precise than the working type is held as the sum of two numbers of that
type. The bounds are subtracted from both parts, so rounding comes after the rescaling.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxkde._input.checks import ENABLE_X64
from jaxkde._input.reading import Numeric
from jaxkde._math.unit import Unit

# So many units in the last place of the input's type, beyond a bound, count as on it.
_ULPS = 4


def working_type(*arrays: Any) -> Any:
    """float32 for float32 and narrower input; otherwise the widest float that JAX allows."""
    floats = [a.dtype for a in arrays if jnp.issubdtype(a.dtype, jnp.floating)]
    narrow = bool(floats) and all(jnp.finfo(dtype).bits <= 32 for dtype in floats)
    return np.dtype(np.float32) if narrow else jax.dtypes.canonicalize_dtype(np.float64)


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

    def filled(self) -> "TwoFloat":
        library = jnp if isinstance(self.high, jax.Array) else np
        return TwoFloat(self.high, library.zeros_like(self.high) if self.low is None else self.low)


def split(values: Numeric, dtype: Any, what: str) -> TwoFloat:
    is_float = jnp.issubdtype(values.dtype, jnp.floating)
    if dtype == np.float64 or values.dtype.itemsize <= (4 if is_float else 2):
        return TwoFloat(values.astype(dtype, copy=False), None)
    if isinstance(values, jax.Array):
        if not is_float:
            # The low bits of an integer are exact in a float, and so is the rest.
            return TwoFloat((values >> 8 << 8).astype(dtype), (values & 255).astype(dtype))
        # A plain round trip through float32 is something the compiler may skip.
        high = jax.lax.reduce_precision(values, exponent_bits=8, mantissa_bits=23)
        low = jnp.where(jnp.isfinite(high), jax.lax.stop_gradient(values - high), 0)
        return TwoFloat(high.astype(dtype), low.astype(dtype))
    try:
        with np.errstate(over="raise", invalid="ignore", under="ignore"):
            rounded = values.astype(dtype)
            return TwoFloat(rounded, np.subtract(values, rounded, out=np.empty_like(rounded)))
    except FloatingPointError:
        raise ValueError(f"{what} has values too large for float32; {ENABLE_X64}.") from None


class Located(NamedTuple):
    at: Unit
    """Clipped to the bounds, but not on an open side; and at the upper one for NaN."""
    below: Bool[Array, "..."]
    above: Bool[Array, "..."]
    missing: Bool[Array, "..."]

    @property
    def outside(self) -> Bool[Array, "..."]:
        return self.below | self.above


class Frame(NamedTuple):
    """The bounds, `(d, 1)` each, to go with points `(d, m)`."""

    lower: TwoFloat
    upper: TwoFloat

    @classmethod
    def of(cls, bounds: Numeric, dtype: Any) -> "Frame":
        sides = (split(bounds[..., k : k + 1], dtype, "bounds").filled() for k in (0, 1))
        return cls(*sides)

    def axes(self, index: Any) -> "Frame":
        return jax.tree.map(lambda x: x[index], self)

    @property
    def width(self) -> Float[Array, "d 1"]:
        return self.upper.minus(self.lower)

    @property
    def log_volume(self) -> Float[Array, ""]:
        return jnp.log(self.width).sum()

    @property
    def valid(self) -> Bool[Array, ""]:
        return ((self.width > 0) & jnp.isfinite(self.width)).all()

    @property
    def bounds(self) -> Float[Array, "d 2"]:
        return jnp.concatenate([self.lower.rounded, self.upper.rounded], axis=-1)

    def precise_bounds(self) -> np.ndarray:
        """The bounds `(d, 2)` in float64, on the host."""
        sides = [np.asarray(side.high, np.float64) + side.low for side in jax.device_get(self)]
        return np.concatenate(sides, axis=-1)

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
        """On the `open_sides` of a warped fit, the frame is a yardstick and no bound."""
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
        return Located(Unit(u, v), below, above, jnp.isnan(x.high))

    def to_data(self, at: Unit) -> Array:
        from_lower = self.lower.high + (self.lower.low + at.u * self.width)
        from_upper = self.upper.high + (self.upper.low - at.v * self.width)
        return jnp.where(at.u <= at.v, from_lower, from_upper)
