"""The shortest interval and the highest-density region of one axis, found among its quantiles."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxkde._answers.density import density
from jaxkde._answers.quantile import quantile
from jaxkde._fitting.state import Density
from jaxkde._input import checks
from jaxkde._input.frame import TwoFloat
from jaxkde._jax import loops
from jaxkde._jax.compiling import compiled
from jaxkde._jax.promotion import is_double
from jaxkde._math import derivatives, quadrature, roots

# Each scan narrows the place of the interval by this factor.
_STEPS = 32
# Quantiles, closer in the tails, between which the log density is taken as straight.
_QUANTILES = 1024
MOST_PIECES = _QUANTILES // 2


def _log_density(fitted: Density, x: Float[Array, " m"]) -> Array:
    """Finite at an infinite end too, so that differences have a sign."""
    return jnp.maximum(density(fitted, TwoFloat(x[:, None], None))[0], -1e4)


def _ends(fitted: Density, mass: Array, places: Float[Array, " k"]) -> Float[Array, "2 k"]:
    """Of the intervals that leave these shares of the spare mass below them."""
    shares = jnp.concatenate([places * (1 - mass), 1 - (1 - places) * (1 - mass)])
    return quantile(fitted, shares).reshape(2, -1)


def _tilt(fitted: Density, ends: Float[Array, "2 k"]) -> Float[Array, " k"]:
    """Positive where moving the interval up would lengthen it."""
    return jnp.subtract(*_log_density(fitted, ends.ravel()).reshape(2, -1))


def _moving_ends(fitted: Density, mass: Array, found: Float[Array, "1"]) -> Float[Array, "2"]:
    place = roots.implicit(lambda x: _tilt(fitted, _ends(fitted, mass, x)), found, lambda _, x: x)
    # On a bound the interval stays there, whatever moves.
    return _ends(fitted, mass, jnp.where((found > 0) & (found < 1), place, found))[:, 0]


@compiled
def shortest_interval(fitted: Density, mass: Float[Array, ""]) -> Float[Array, "2"]:
    fixed, share = jax.lax.stop_gradient((fitted, mass))
    steps = np.linspace(0, 1, _STEPS + 1, dtype=mass.dtype)

    def closer(bracket: Array, first: Array) -> tuple[Array, tuple[Array, Array]]:
        places = bracket[0] * (1 - steps) + bracket[1] * steps
        x = _ends(fixed, share, places)
        # The first scan finds the best of several minima; slopes then have more digits.
        shortest = jnp.argmin(x[1] - x[0]) + np.array([-1, 1])
        turn = jnp.argmax(jnp.append(_tilt(fixed, x) >= 0, True)) + np.array([-1, 0])
        around = jnp.clip(jnp.where(first, shortest, turn), 0, _STEPS)
        best = around[jnp.argmin((x[1] - x[0])[around])]
        return places[around], (places[best], x[:, best])

    firsts = np.arange(11 if is_double(mass.dtype) else 5) == 0
    places, ends = loops.scan(closer, steps[[0, -1]], firsts)[1]
    shortest = derivatives.result_of(_moving_ends, ends[-1], fitted, mass, places[-1:])
    return shortest * checks.nan_unless_mass(mass)


@partial(compiled, static="size")
def highest_region(
    fitted: Density, mass: Float[Array, ""], size: int
) -> tuple[Float[Array, "size 2"], Int[Array, ""]]:
    """The first pieces, filled up with empty ones; and how many there are."""
    fitted, mass = jax.lax.stop_gradient((fitted, mass))
    shares = jnp.asarray(quadrature.even_in_angle(_QUANTILES), mass.dtype)
    x = quantile(fitted, shares)
    logs, middles = jnp.split(_log_density(fitted, jnp.append(x, (x[:-1] + x[1:]) / 2)), [len(x)])
    # Two neighbours may lie on different modes, with a valley between them.
    valley = middles < jnp.minimum(logs[:-1], logs[1:]) - 1
    middles = jnp.where(valley, middles, (logs[:-1] + logs[1:]) / 2)

    def weave(whole: Array, halves: Array) -> Array:
        return jnp.append(jnp.stack([whole[:-1], halves], axis=-1), whole[-1:])

    logs, shares = weave(logs, middles), weave(shares, (shares[:-1] + shares[1:]) / 2)
    widths, rises = jnp.diff(shares), jnp.abs(jnp.diff(logs)) + 1e-6
    tops, middle = jnp.maximum(logs[:-1], logs[1:]), jnp.median(logs)

    def above(level: Array) -> Array:
        """The mass of each cell that is above the level."""
        return widths * jnp.clip((tops - middle - level) / rises, 0, 1)

    level = roots.bisect(lambda c: mass - above(c).sum(), jnp.full_like(mass, 128))
    high, held = (logs - middle > level) | (mass == 1), above(level)
    opens = jnp.where(high & ~jnp.append(False, high[:-1]), shares - jnp.append(0, held), 2)
    closes = jnp.where(high & ~jnp.append(high[1:], False), shares + jnp.append(held, 0), 2)
    found = jnp.pad(jnp.sort(jnp.stack([opens, closes])), [(0, 0), (0, size)], mode="edge")[
        :, :size
    ]
    last = jnp.where(found < 2, found, 0).max()
    ends = quantile(fitted, jnp.where(found < 2, found, last).T.ravel().clip(0, 1))
    return ends.reshape(size, 2) * checks.nan_unless_mass(mass), (opens < 2).sum()
