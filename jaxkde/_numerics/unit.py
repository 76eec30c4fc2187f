"""Points of the unit interval, held by their distance to each end."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike


class Unit(NamedTuple):
    """A point `u` and its complement `v`: computing `1 - u` would lose what lies near 1."""

    u: Array
    v: Array

    def map(self, function: Callable[[Array], Array]) -> "Unit":
        return Unit(function(self.u), function(self.v))

    def take(self, index: Any) -> "Unit":
        return Unit(self.u[index], self.v[index])

    def shift(self, step: ArrayLike) -> "Unit":
        return Unit(self.u + step, self.v - step)

    @property
    def mirrored(self) -> "Unit":
        return Unit(self.v, self.u)

    def mirror_where(self, condition: Array) -> "Unit":
        return select(condition, self.mirrored, self)

    @property
    def on_bound(self) -> Array:
        return (self.u <= 0) | (self.v <= 0)

    @property
    def exactly_on_bound(self) -> Array:
        """Return where a point is on a bound, and not beyond a warped fit's open side."""
        return (self.u == 0) | (self.v == 0)

    @property
    def logit(self) -> Array:
        """Return `log(u/v)`. On a bound it is a finite placeholder, for the caller to mask."""
        return safe_log(self.u) - safe_log(self.v)


def is_positive(x: Array) -> Array:
    """Return where `x` is positive and has a finite reciprocal, which a subnormal number has not.

    A CPU takes those for 0, but CUDA keeps them. So a guard must ask this, and not `x > 0`.
    """
    return x >= jnp.finfo(jnp.result_type(x, float)).tiny


def flushed(x: Array) -> Array:
    """Return `x` with 0 for any subnormal number, as a CPU has it, and with its own gradient."""
    return x - jax.lax.stop_gradient(jnp.where(is_positive(jnp.abs(x)), 0, x))


def safe_log(x: Array) -> Array:
    """Return `log x`, with 0 in place of `log 0` so that masked gradients stay finite."""
    return jnp.log(jnp.where(is_positive(x), x, 1))


def safe_sqrt(x: Array) -> Array:
    """Return the square root, with a zero gradient at 0."""
    positive = is_positive(x)
    return jnp.where(positive, jnp.sqrt(jnp.where(positive, x, 1)), 0)


def safe_divide(numerator: ArrayLike, denominator: Array) -> Array:
    """Return the quotient where the denominator is positive, and 0 elsewhere."""
    positive = is_positive(denominator)
    return jnp.where(positive, numerator / jnp.where(positive, denominator, 1), 0)


def soft_log(x: Array) -> Array:
    """Return `arcsinh x` at a third of its cost, but with an absolute rounding error near 0."""
    size = jnp.where(x < 0, -x, x)
    value = jnp.log(size + jnp.sqrt(x * x + 1))
    return jnp.where(x < 0, -value, value)


def power_of_two(x: Array) -> Array:
    """Return the nearest power of two: a scale that small changes of the data leave as it is."""
    return jnp.exp2(jnp.round(jnp.log2(jax.lax.stop_gradient(x))))


def select(condition: ArrayLike, a: Unit, b: Unit) -> Unit:
    """Return the points `a` where the condition holds, and `b` elsewhere."""
    return Unit(jnp.where(condition, a.u, b.u), jnp.where(condition, a.v, b.v))


def moved_inside(at: Unit, distances: Any, chosen: Any = None) -> Unit:
    """Return the points, with the chosen ones moved to these distances from a bound.

    `distances` and `chosen` are each a pair, for the lower and the upper bound. By default the
    points that lie on a bound are chosen.
    """
    (u, v), (lower, upper) = distances, (at.u <= 0, at.v <= 0) if chosen is None else chosen
    return select(upper, Unit(1 - v, v), select(lower, Unit(u, 1 - u), at))


def clear_of_bounds(at: Unit, least: float | None = None) -> Unit:
    """Return the points, no nearer to a bound than `least`, which is too small to change the rest.

    By default that is as near as a uniform number can come to 1.
    """
    least = float(jnp.finfo(at.u.dtype).eps) / 4 if least is None else least
    return at.map(lambda x: jnp.maximum(x, least))


def from_logit(z: Array) -> Unit:
    """Return the point whose logit is `z`."""
    return Unit(jax.nn.sigmoid(z), jax.nn.sigmoid(-z))


def logit_limit(dtype: Any) -> float:
    """Return the largest logit whose point is still a normal number, with room to spare."""
    return 0.9 * -float(jnp.finfo(dtype).minexp) * 0.6931


def difference(a: Unit, b: Unit) -> Array:
    """Return `a - b`, taken from the end that `a` is nearer to."""
    return jnp.where(a.u <= a.v, a.u - b.u, b.v - a.v)


def arc(a: Unit, b: Unit) -> Array:
    """Return the distance in which a kernel has the same width, `sqrt(h)`, everywhere.

    It is twice the sine of the angle between the points, where `u = sin(angle)**2`.
    """
    spread = jnp.sqrt(a.u) * jnp.sqrt(b.v) + jnp.sqrt(b.u) * jnp.sqrt(a.v)
    return safe_divide(2 * jnp.abs(difference(a, b)), spread)


def stack(points: Sequence[Unit]) -> Unit:
    return Unit(*map(jnp.stack, zip(*points, strict=True)))


def concatenate(points: Sequence[Unit], axis: int = 0) -> Unit:
    return Unit(*(jnp.concatenate(side, axis) for side in zip(*points, strict=True)))


def grid_points(axes: Sequence[Unit]) -> Unit:
    """Return the points `(d, m)` of the tensor grid of these axes."""
    sides = (jnp.meshgrid(*side, indexing="ij") for side in zip(*axes, strict=True))
    return Unit(*(jnp.stack(side).reshape(len(axes), -1) for side in sides))


def wrapped(at: Unit) -> Unit:
    """Return the points, wrapped round a circle of length 1.

    Its ends are no bounds, so no point is left exactly on one.
    """
    u, least = at.u - jnp.floor(at.u), float(jnp.finfo(at.u.dtype).tiny) ** 0.3
    inside = select((at.u >= 0) & (at.v >= 0), at, Unit(u, 1 - u))
    return inside.map(lambda x: x + jax.lax.stop_gradient(jnp.maximum(least - x, 0)))
