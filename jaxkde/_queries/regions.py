"""The shortest interval and the highest-density region of one axis, found among its quantiles."""

from functools import partial
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxkde._backend import loops
from jaxkde._backend.blocks import filled, shortcut_if
from jaxkde._backend.compiling import compiled, in_steps
from jaxkde._backend.promotion import is_double
from jaxkde._data import checks
from jaxkde._data.frame import Frame, Kinds, PointMasses, TwoFloat
from jaxkde._data.geometry import Kind
from jaxkde._models.interface.density import Density
from jaxkde._numerics import derivatives, quadrature, roots
from jaxkde._numerics.gaps import Gaps
from jaxkde._queries import point_masses
from jaxkde._queries.density import density
from jaxkde._queries.effort import asked_once
from jaxkde._queries.probability import probability
from jaxkde._queries.quantile import quantile

# Each scan narrows the place of the interval by this factor.
_STEPS = 32
# A shorter run of whole numbers is missed only if it has under 1/512 of the spare mass to spare.
_RUN_PLACES = 513
# The log density is taken as straight between twice so many quantiles, closer in the tails.
MOST_PIECES = 512
# Even at an infinite end, so that differences have a sign.
_LEAST_LOG = -1e4
# An interval that ends on a point mass is preferred, unless it is longer beyond rounding.
_AS_SHORT = 1.0001


def _log_density(fitted: Density, x: Float[Array, " m"]) -> Array:
    """Return the log density of the continuous part."""
    continuous = fitted._replace(frame=fitted.frame.continuous())
    return jnp.maximum(density(continuous, TwoFloat(x[:, None], None))[0], _LEAST_LOG)


def _jumps(fitted: Density) -> tuple[Float[Array, " slots"], Float[Array, " slots"]]:
    """Return the cdf below each point mass, and its probability."""
    masses = cast(PointMasses, fitted.frame.point_masses)
    values = jax.tree.map(lambda x: x[0], masses.values)
    heights = point_masses.probabilities(fitted)[0]
    return (probability(fitted, (None, values)) - heights).clip(0, 1), heights


def _quantiles(fitted: Density, lows: Array, highs: Array) -> Float[Array, "2 k"]:
    """Return both rows of quantiles. On a circle, each whole probability is another turn."""
    probabilities = jnp.concatenate([lows, highs])
    if Kind.CIRCLE not in fitted.frame.kinds:
        return quantile(fitted, probabilities).reshape(2, -1)
    turns = jnp.floor(probabilities) * fitted.frame.width[0]
    return (quantile(fitted, probabilities % 1) + turns).reshape(2, -1)


def _ends(fitted: Density, mass: Array, places: Float[Array, " k"]) -> Float[Array, "2 k"]:
    """Return the ends of the intervals that leave these fractions of the spare mass below them.

    On a circle they start at these fractions of all the mass, and may end on the next turn.
    """
    if Kind.CIRCLE in fitted.frame.kinds:
        return _quantiles(fitted, places, places + mass)
    return _quantiles(fitted, places * (1 - mass), 1 - (1 - places) * (1 - mass))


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


def _or_to_a_point_mass(fitted: Density, mass: Array, found: Array) -> Float[Array, "2"]:
    """Return the interval that was `found`, unless one that ends on a point mass is as short.

    The length has a kink there, which a search by the density's slope does not see.
    """

    def compared() -> Array:
        below, heights = _jumps(fitted)
        middles, above = below + heights / 2, below + heights
        lows = jnp.concatenate([middles, jnp.minimum(above - mass, middles)])
        highs = jnp.concatenate([jnp.maximum(below + mass, middles), middles])
        possible = jnp.tile(heights > 0, 2) & (mass < 1)
        if Kind.CIRCLE not in fitted.frame.kinds:
            possible &= (lows >= 0) & (highs <= 1)
        ends = _quantiles(fitted, *(jnp.where(possible, x, 0.5) for x in (lows, highs)))
        # Of several point masses that each hold enough, the heaviest comes first.
        lengths = jnp.where(possible, ends[1] - ends[0], jnp.inf)
        best = jnp.argmax(jnp.where(lengths == lengths.min(), jnp.tile(heights, 2), -1))
        return jnp.where(lengths[best] <= _AS_SHORT * (found[1] - found[0]), ends[:, best], found)

    return shortcut_if(~cast(Gaps, fitted.frame.gaps).used.any(), lambda: found, compared)


@asked_once
def shortest_interval(fitted: Density, mass: Float[Array, ""]) -> Float[Array, "2"]:
    fixed, held = jax.lax.stop_gradient((fitted, mass))
    if Kind.INTEGER in fitted.frame.kinds:
        return _shortest_run(fixed, held) * checks.nan_unless_mass(mass)
    steps = np.linspace(0, 1, _STEPS + 1, dtype=mass.dtype)
    # A circle's scan goes a step beyond each end, so that every start has two neighbours.
    spare = int(Kind.CIRCLE in fitted.frame.kinds)
    whole = steps[[0, -1]] + np.array([-spare, spare], mass.dtype) / (_STEPS - 2)

    def closer(bracket: Array, first: Array) -> tuple[Array, tuple[Array, Array]]:
        places = bracket[0] * (1 - steps) + bracket[1] * steps
        x = _ends(fixed, held, places)
        # The first scan finds the best of several minima; slopes then have more digits.
        shortest = jnp.argmin((x[1] - x[0])[spare : _STEPS + 1 - spare]) + spare + np.array([-1, 1])
        turn = jnp.argmax(jnp.append(_log_density_gap(fixed, x) >= 0, True)) + np.array([-1, 0])
        around = jnp.clip(jnp.where(first, shortest, turn), 0, _STEPS)
        best = around[jnp.argmin((x[1] - x[0])[around])]
        return places[around], (places[best], x[:, best])

    firsts = np.arange(11 if is_double(mass.dtype) else 5) == 0
    places, ends = loops.scan(closer, jnp.asarray(whole), firsts)[1]
    shortest = derivatives.result_of(_moving_ends, ends[-1], fitted, mass, places[-1:])
    if fitted.frame.gaps is not None:
        shortest = _or_to_a_point_mass(fitted, mass, shortest)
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


class _Jumps(NamedTuple):
    """The point masses of one axis, beside its continuous part."""

    places: Float[Array, "slots 1"]
    """The continuous part's cdf at each."""
    heights: Float[Array, "slots 1"]
    values: Float[Array, " slots"]
    mass: Float[Array, ""]
    """What the continuous part's region must hold of that part, if it `is_needed`."""
    is_needed: Bool[Array, ""]
    continuous: Frame


@asked_once
def _as_jumps(fitted: Density, mass: Array) -> _Jumps:
    below, heights = _jumps(fitted)
    rest = 1 - heights.sum()
    values = cast(PointMasses, fitted.frame.point_masses).values.rounded[0, :, 0]
    u = ((below - ((values[:, None] < values) * heights[:, None]).sum(axis=0)) / rest).clip(0, 1)
    own = jnp.where(mass < 1, (mass - heights.sum()) / rest, mass)
    continuous = fitted.frame.continuous()
    return _Jumps(
        u[:, None], heights[:, None], values, jnp.where(own > 0, own, 1), own > 0, continuous
    )


@compiled
def _of_continuous_part(jumps: _Jumps, q: Array) -> Array:
    """Return the probabilities in the whole, for these in the continuous part."""
    places, heights = jumps.places, jumps.heights
    whole = (1 - heights.sum()) * q + jnp.where(q > places, heights, 0).sum(axis=0)
    return jnp.where((q > 0) & (q < 1), whole.clip(0, 1), q)


@partial(compiled, static="size")
def _with_point_masses(
    jumps: _Jumps, ends: Array, found: Array, mass: Array, size: int
) -> tuple[Array, Array]:
    """Return the pieces and their number, with one of no length for each other point mass."""
    heights, pieces = jumps.heights[:, 0], ends.reshape(-1, 2)
    found = jnp.where(jumps.is_needed, found, 0)
    real, (low, high), x = jnp.arange(len(pieces)) < found, pieces.T, jumps.values[:, None]
    inside = real & jnp.where(low <= high, (x >= low) & (x <= high), (x >= low) | (x <= high))
    order = jnp.argsort(-heights)
    heavier = jnp.zeros_like(heights).at[order].set(jnp.cumsum(heights[order]) - heights[order])
    needed = (heights > 0) & (heavier < mass) & ~inside.any(axis=1)
    pieces, real = jnp.vstack([pieces, jnp.tile(x, 2)]), jnp.append(real, needed)
    pieces = pieces[jnp.argsort(jnp.where(real, pieces[:, 0], jnp.inf))]
    kept = jnp.arange(size)[:, None] < real.sum()
    pieces = jnp.where(kept, pieces[:size], pieces[real.sum() - 1, 1])
    return pieces.ravel() * checks.nan_unless_mass(mass), found + needed.sum()


@partial(in_steps, static="size")
def highest_region(fitted: Density, mass: Float[Array, ""], size: int) -> tuple[Array, Array]:
    """Return the ends of the first `size` pieces, padded with empty ones, and their number.

    Point masses come first, and the continuous part holds what they leave.
    """
    fitted, mass = jax.lax.stop_gradient((fitted, mass))
    jumps = fitted.frame.gaps and _as_jumps(fitted, mass)
    probabilities = quadrature.even_in_angle(2 * MOST_PIECES - 1).astype(mass.dtype)
    x = quantile(fitted, _of_continuous_part(jumps, probabilities) if jumps else probabilities)
    logs, _ = density(
        fitted._replace(frame=jumps.continuous) if jumps else fitted,
        _with_middles(x, fitted.frame.kinds),
    )
    own = jumps.mass if jumps else mass
    ends, found = _cdf_of_ends(logs, probabilities, own, fitted.frame.kinds, 2 * size)
    if jumps is None:
        return quantile(fitted, ends), found
    ends = quantile(fitted, _of_continuous_part(jumps, ends))
    return _with_point_masses(jumps, ends, found, mass, size)
