"""The highest point of a density."""

from operator import itemgetter

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxkde._answers.climbing import Survey, look_around, moving, summits
from jaxkde._answers.effort import asked_once
from jaxkde._fitting.state import Density
from jaxkde._jax.compiling import in_steps

# A climb starts from the best candidate beyond each of these distances from the very best, in
# their spread, so that other peaks get a start too.
_RINGS = np.array([0, 0.1, 0.3, 0.6, 1, 1.5])


@asked_once
def _highest(fitted: Density, survey: Survey) -> Float[Array, " d"]:
    fixed = jax.lax.stop_gradient(fitted)
    rings = survey.offsets.mean(axis=0) >= _RINGS[:, None].astype(survey.heights.dtype)
    found = summits(fixed, survey, jnp.argmax(jnp.where(rings, survey.heights, -jnp.inf), axis=-1))
    return moving(fitted, jax.tree.map(itemgetter(jnp.argmax(found.height)), found))


@in_steps
def mode(fitted: Density) -> Float[Array, " d"]:
    return _highest(fitted, look_around(fitted))
