"""The highest point of a density, by climbing from the best of many quasi-random draws."""

from functools import partial
from operator import itemgetter
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxkde._backend.compiling import in_steps
from jaxkde._backend.loops import map_axes
from jaxkde._models.interface.climbing import Summit
from jaxkde._models.interface.density import Density
from jaxkde._numerics.gaps import SLOTS
from jaxkde._numerics.unit import Unit, difference
from jaxkde._queries import point_masses
from jaxkde._queries.effort import asked_once, query

# A peak with a thousandth of the mass is then seen.
_DRAWS = 4096
# A climb starts from the best candidate beyond each of these distances from the very best, in
# their spread, so that other peaks get a start too.
_RINGS = np.array([0, 0.1, 0.3, 0.6, 1, 1.5])


class Survey(NamedTuple):
    """Candidates to climb from."""

    at: Unit
    heights: Float[Array, " m"]
    offsets: Float[Array, "d m"]
    """From the best of them, in the `spread`."""
    spread: Float[Array, " d"]


@asked_once
def look_around(fitted: Density) -> Survey:
    """Return the candidates. It is a program apart from the climbs, which are much code."""
    fitted, dtype = jax.lax.stop_gradient(fitted), fitted.valid.dtype
    at = fitted.frame.snapped(fitted.climber.candidates(_DRAWS))
    heights = fitted.log_pdf(at)
    offsets = jnp.abs(difference(at, at.take((..., jnp.argmax(heights), None)))).clip(max=1)
    spread = jnp.maximum(offsets.mean(axis=-1), jnp.finfo(dtype).tiny ** 0.5)
    return Survey(at, heights, offsets / spread[:, None], spread)


def summits(fitted: Density, survey: Survey, starts: Int[Array, " k"]) -> Summit:
    """Return the local maximum that is reached from each of these candidates."""
    climber, at = fitted.climber, survey.at.take((..., starts)).map(jnp.transpose)
    return climber.settle(map_axes(partial(climber.climb, spread=survey.spread), at))


def in_data_units(fitted: Density, summit: Summit) -> Float[Array, " d"]:
    """Return a local maximum in data units, with its derivative by implicit differentiation."""
    at, gaps = fitted.climber.with_gradient(summit), fitted.frame.gaps
    at = at if gaps is None else gaps.pick(cast(Array, fitted.pinned), gaps.at, at)
    return fitted.frame.to_data(at)[:, 0] * fitted.validity


@query
def _outweighing(fitted: Density) -> Bool[Array, "d slots 1"]:
    """Return each axis' heaviest point mass, if that outweighs all of its continuous part."""
    found = point_masses.probabilities(jax.lax.stop_gradient(fitted))
    heaviest = np.arange(SLOTS) == jnp.argmax(found, axis=-1, keepdims=True)
    return (heaviest & (found > 1 - found.sum(axis=-1, keepdims=True)))[..., None]


def to_climb(fitted: Density, pins: bool) -> Density:
    """Return the density whose peaks are sought: the continuous part, perhaps with `pins`."""
    if (gaps := fitted.frame.gaps) is None:
        return fitted
    none: Any = np.zeros(gaps.width.shape, bool)
    return fitted._replace(pinned=_outweighing(fitted) if pins else none)


@asked_once
def _highest(fitted: Density, survey: Survey) -> Float[Array, " d"]:
    fixed = jax.lax.stop_gradient(fitted)
    rings = survey.offsets.mean(axis=0) >= _RINGS[:, None].astype(survey.heights.dtype)
    found = summits(fixed, survey, jnp.argmax(jnp.where(rings, survey.heights, -jnp.inf), axis=-1))
    return in_data_units(fitted, jax.tree.map(itemgetter(jnp.argmax(found.height)), found))


@in_steps
def mode(fitted: Density) -> Float[Array, " d"]:
    """Return the highest point, in data units."""
    fitted = to_climb(fitted, pins=True)
    return _highest(fitted, look_around(fitted))
