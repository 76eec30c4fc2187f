"""Roots of increasing functions: by bisection, or for a costly cdf by bracketed Newton steps."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun
from jaxtyping import Array

from jaxkde._backend import loops
from jaxkde._backend.promotion import is_double
from jaxkde._numerics import derivatives
from jaxkde._numerics.unit import Unit, is_positive

# A last step from a root that is close enough is no longer than this, unless the cdf is level
# there. It could then land anywhere.
_LAST_STEP = 0.01


class _Search(NamedTuple):
    x: Array
    low: Array
    high: Array
    stride: Array
    """The length of the last step."""
    done: Array
    steps: Array


def _log_odds(probabilities: Unit) -> Array:
    u, v = probabilities.map(lambda x: jnp.maximum(x, jnp.finfo(x.dtype).tiny ** 0.9))
    return jnp.log(u) - jnp.log(v)


def invert(
    cdf: Callable[[Array], Unit], probabilities: Unit, limit: Any, rounding: float = 0
) -> Array:
    """Return where `cdf` reaches the `probabilities`, elementwise, with an implicit gradient.

    Its argument should be about 0 at the median and 1 a standard deviation on, and within `limit`.
    The steps follow the log odds, which have a useful derivative in the tails too. If the cdf has
    the digits of its lower tail alone, `rounding` is its error near 1.
    """
    dtype, target, limit = (
        probabilities.u.dtype,
        _log_odds(probabilities),
        jax.lax.stop_gradient(limit),
    )
    # In the log odds. The step that is taken from there squares the error.
    tolerance, most = (1e-9, 100) if is_double(dtype) else (1e-4, 50)
    noise = rounding / jnp.maximum(jax.lax.stop_gradient(probabilities.v), rounding + 1e-30)

    def moves(before: Array, after: Array) -> Array:
        return jnp.abs(after - before) > 4 * jnp.finfo(dtype).eps * (jnp.abs(after) + 0.1)

    def solve(excess: Callable[[Array], Array], start: Array) -> Array:
        def step(now: _Search) -> _Search:
            value, slope = jax.jvp(excess, (now.x,), (jnp.ones_like(now.x),))
            low, high = jnp.where(value < 0, now.x, now.low), jnp.where(value < 0, now.high, now.x)
            newton = now.x - value / jnp.where(is_positive(slope), slope, 1)
            close = jnp.abs(value) < tolerance + noise
            acceptable = is_positive(slope) & (newton >= low) & (newton <= high)
            acceptable &= jnp.abs(newton - now.x) < jnp.where(close, _LAST_STEP, 0.9 * now.stride)
            # Far in a tail, a cdf may be cut off where its derivative is not. The slope is then so
            # steep that the step would vanish, and pass for convergence.
            acceptable &= close | (jnp.abs(value) < 1) | moves(now.x, newton)
            middle = jnp.sinh((jnp.arcsinh(low) + jnp.arcsinh(high)) / 2)
            x = jnp.where(
                acceptable & ~now.done, newton, jnp.where(close | now.done, now.x, middle)
            )
            done = close | ~moves(now.x, x)
            return _Search(x, low, high, jnp.abs(x - now.x), done, now.steps + 1)

        first = _Search(start, start - limit, start + limit, start + 8, start > 0, jnp.int32(0))
        return loops.while_loop(lambda s: ~s.done.all() & (s.steps < most), step, first).x

    return implicit(lambda x: _log_odds(cdf(x)) - target, jnp.zeros_like(target), solve)


def implicit(
    increasing: Callable[[Array], Array], start: Array, solve: Callable[..., Array]
) -> Array:
    """Return `solve(increasing, start)`, with the gradient of a root of that elementwise function.

    In a `shard_map`, `solve` may try only values that it derives from the `start` it is given.
    """
    start = loops.settled(increasing, start)
    traced = jax.make_jaxpr(increasing)(start)
    # Without its constants, so that the rule closes over no tracer.
    body = traced.jaxpr

    def given(constants: list[Array], x: Array) -> Array:
        return jaxpr_as_fun(ClosedJaxpr(body, constants))(x)[0]

    found = solve(partial(given, jax.lax.stop_gradient(traced.consts)), start)
    return derivatives.root(given, traced.consts, jax.lax.stop_gradient(found))


def bisection(increasing: Callable[[Array], Array], low: Array, high: Array, steps: int) -> Array:
    """Return where an increasing function crosses zero, elementwise, with no gradient.

    The loop carries the middle alone. With both ends, the compiler would evaluate the function once
    for each.
    """

    def halve(middle: Array, fraction: Array) -> tuple[Array, None]:
        return middle + jnp.where(increasing(middle) < 0, fraction, -fraction) * (high - low), None

    fractions = jnp.asarray(0.5 ** np.arange(2, steps + 2), low.dtype)
    return loops.scan(halve, (low + high) / 2, fractions)[0]


def bisect(increasing: Callable[[Array], Array], limit: Array) -> Array:
    """Return the root within `limit` of 0 by bisection, elementwise, with an implicit gradient."""
    steps, limit = 64 if is_double(limit.dtype) else 32, jax.lax.stop_gradient(limit)
    return implicit(
        increasing,
        jnp.zeros_like(limit),
        lambda f, zero: bisection(f, zero - limit, zero + limit, steps),
    )
