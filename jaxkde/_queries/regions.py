"""The shortest interval and the highest-density region of one axis, found among its quantiles."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxkde._backend import loops
from jaxkde._backend.blocks import filled
from jaxkde._backend.compiling import compiled, in_steps
from jaxkde._backend.promotion import is_double
from jaxkde._data import checks
from jaxkde._data.frame import Kinds, TwoFloat
from jaxkde._data.geometry import Kind
from jaxkde._models.interface.density import Density
from jaxkde._numerics import derivatives, quadrature, roots
from jaxkde._queries.density import density
from jaxkde._queries.effort import asked_once
from jaxkde._queries.quantile import quantile

# Each scan narrows the place of the interval by this factor.
_STEPS = 32
# A shorter run of whole numbers is missed only if it has under 1/512 of the spare mass to spare.
_RUN_PLACES = 513
# The log density is taken as straight between twice so many quantiles, closer in the tails.
MOST_PIECES = 512
# Even at an infinite end, so that differences have a sign.
_LEAST_LOG = -1e4


def _log_density(fitted: Density, x: Float[Array, " m"]) -> Array:
    return jnp.maximum(density(fitted, TwoFloat(x[:, None], None))[0], _LEAST_LOG)


def _ends(fitted: Density, mass: Array, places: Float[Array, " k"]) -> Float[Array, "2 k"]:
    """Return the ends of the intervals that leave these fractions of the spare mass below them.

    On a circle they start at these fractions of all the mass, and may end on the next turn.
    """
    if Kind.CIRCLE in fitted.frame.kinds:
        probabilities = jnp.concatenate([places, places + mass])
        turns = jnp.floor(probabilities) * fitted.frame.width[0]
        return (quantile(fitted, probabilities % 1) + turns).reshape(2, -1)
    probabilities = jnp.concatenate([places * (1 - mass), 1 - (1 - places) * (1 - mass)])
    return quantile(fitted, probabilities).reshape(2, -1)


def _log_density_gap(fitted: Density, ends: Float[Array, "2 k"]) -> Float[Array, " k"]:
    """Return a number that is positive where moving the interval up would lengthen it."""
    return jnp.subtract(*_log_density(fitted, ends.ravel()).reshape(2, -1))


def _moving_ends(fitted: Density, mass: Array, found: Float[Array, "1"]) -> Float[Array, "2"]:
    place = roots.implicit(
        lambda x: _log_density_gap(fitted, _ends(fitted, mass, x)), found, lambda _, x: x
    )
    # On a bound the interval stays there, whatever moves.
    free = ((found > 0) & (found < 1)) | (Kind.CIRCLE in fitted.frame.kinds)
    return _ends(fitted, mass, jnp.where(free, place, found))[:, 0]


def _shortest_run(fitted: Density, mass: Array) -> Float[Array, "2"]:
    """Return the shortest run of whole numbers; of several, that with the likeliest ends."""
    ends = _ends(fitted, mass, jnp.linspace(0, 1, _RUN_PLACES, dtype=mass.dtype))
    lengths, logs = ends[1] - ends[0], _log_density(fitted, ends.ravel()).reshape(2, -1)
    return ends[:, jnp.argmax(jnp.where(lengths == lengths.min(), logs.min(axis=0), -jnp.inf))]


def _on_one_turn(fitted: Density, ends: Array, mass: Array) -> Float[Array, "2"]:
    (lower, _), period = fitted.bounds[0], fitted.frame.width[0]
    return jnp.where(mass < 1, lower + (ends - lower) % period, fitted.bounds[0])


@asked_once
def shortest_interval(fitted: Density, mass: Float[Array, ""]) -> Float[Array, "2"]:
    fixed, probability = jax.lax.stop_gradient((fitted, mass))
    if Kind.INTEGER in fitted.frame.kinds:
        return _shortest_run(fixed, probability) * checks.nan_unless_mass(mass)
    steps = np.linspace(0, 1, _STEPS + 1, dtype=mass.dtype)
    # A circle's scan goes a step beyond each end, so that every start has two neighbours.
    spare = int(Kind.CIRCLE in fitted.frame.kinds)
    whole = steps[[0, -1]] + np.array([-spare, spare], mass.dtype) / (_STEPS - 2)

    def closer(bracket: Array, first: Array) -> tuple[Array, tuple[Array, Array]]:
        places = bracket[0] * (1 - steps) + bracket[1] * steps
        x = _ends(fixed, probability, places)
        # The first scan finds the best of several minima; slopes then have more digits.
        shortest = jnp.argmin((x[1] - x[0])[spare : _STEPS + 1 - spare]) + spare + np.array([-1, 1])
        turn = jnp.argmax(jnp.append(_log_density_gap(fixed, x) >= 0, True)) + np.array([-1, 0])
        around = jnp.clip(jnp.where(first, shortest, turn), 0, _STEPS)
        best = around[jnp.argmin((x[1] - x[0])[around])]
        return places[around], (places[best], x[:, best])

    firsts = np.arange(11 if is_double(mass.dtype) else 5) == 0
    places, ends = loops.scan(closer, jnp.asarray(whole), firsts)[1]
    shortest = derivatives.result_of(_moving_ends, ends[-1], fitted, mass, places[-1:])
    shortest = _on_one_turn(fitted, shortest, mass) if spare else shortest
    return shortest * checks.nan_unless_mass(mass)


@compiled
def _with_middles(x: Float[Array, " m"], kinds: Kinds) -> TwoFloat:
    middles = (x[:-1] + x[1:]) / 2
    return TwoFloat(
        jnp.append(x, jnp.floor(middles) if Kind.INTEGER in kinds else middles)[:, None], None
    )


@partial(compiled, static="count")
def _cdf_of_ends(
    logs: Array, probabilities: Array, mass: Array, kinds: Kinds, count: int
) -> tuple[Array, Array]:
    """Return the cdf at the ends of each piece in turn, and the number of pieces.

    The log density is given at the points that `_with_middles` makes.
    """
    logs, middles = jnp.split(jnp.maximum(logs, _LEAST_LOG), [len(probabilities)])
    # Two neighbours may lie on different modes, with a valley between them.
    valley = middles < jnp.minimum(logs[:-1], logs[1:]) - 1
    # Between two whole numbers, a piece must end on the higher, and not in the cell of the lower.
    between = (
        jnp.minimum(logs[:-1], logs[1:]) if Kind.INTEGER in kinds else (logs[:-1] + logs[1:]) / 2
    )
    middles = jnp.where(valley, middles, between)

    def weave(whole: Array, halves: Array) -> Array:
        return jnp.append(jnp.stack([whole[:-1], halves], axis=-1), whole[-1:])

    logs, probabilities = (
        weave(logs, middles),
        weave(probabilities, (probabilities[:-1] + probabilities[1:]) / 2),
    )
    widths, rises = jnp.diff(probabilities), jnp.abs(jnp.diff(logs)) + 1e-6
    tops, middle = jnp.maximum(logs[:-1], logs[1:]), jnp.median(logs)

    def above(level: Array) -> Array:
        """Return the mass of each cell that is above the level."""
        return widths * jnp.clip((tops - middle - level) / rises, 0, 1)

    level = roots.bisect(lambda c: mass - above(c).sum(), jnp.full_like(mass, 128))
    # A whole number is in the region or not, with all of its cell.
    level, held = (level - 1e-4, 0 * widths) if Kind.INTEGER in kinds else (level, above(level))
    high = (logs - middle > level) | (mass == 1)
    opens = jnp.where(high & ~jnp.append(False, high[:-1]), probabilities - jnp.append(0, held), 2)
    closes = jnp.where(high & ~jnp.append(high[1:], False), probabilities + jnp.append(held, 0), 2)
    if Kind.CIRCLE in kinds:
        # The last piece goes on into the first.
        joined = high[0] & high[-1] & ~high.all()
        first = jnp.argmin(closes)
        closes = jnp.where(joined, closes.at[first].set(2).at[-1].add(closes[first]), closes)
        opens = opens.at[0].set(jnp.where(joined, 2, opens[0]))
    found = filled(jnp.sort(jnp.stack([opens, closes])).T.ravel()[:count], count)
    ends = jnp.where(found < 2, found, jnp.where(found < 2, found, 0).max())
    ends = (ends - (ends > 1) if Kind.CIRCLE in kinds else ends).clip(0, 1)
    return ends * checks.nan_unless_mass(mass), (opens < 2).sum()


@partial(in_steps, static="size")
def highest_region(fitted: Density, mass: Float[Array, ""], size: int) -> tuple[Array, Array]:
    """Return the ends of the first `size` pieces, padded with empty ones, and their number."""
    fitted, mass = jax.lax.stop_gradient((fitted, mass))
    probabilities = quadrature.even_in_angle(2 * MOST_PIECES - 1).astype(mass.dtype)
    logs, _ = density(fitted, _with_middles(quantile(fitted, probabilities), fitted.frame.kinds))
    ends, found = _cdf_of_ends(logs, probabilities, mass, fitted.frame.kinds, 2 * size)
    return quantile(fitted, ends), found
