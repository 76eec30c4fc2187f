"""The probabilities of the point masses."""

from typing import cast

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxkde._data.frame import PointMasses
from jaxkde._models.interface.density import Density
from jaxkde._numerics.gaps import SLOTS, Gaps, beside
from jaxkde._numerics.unit import Unit, concatenate
from jaxkde._queries.effort import query
from jaxkde._queries.probability import clipped_to_box


def sides(fitted: Density) -> tuple[Unit, Unit]:
    """Return where each point mass' gap starts and ends on the model's box, `(d, slots)` each."""
    gaps = cast(Gaps, fitted.frame.gaps)
    both = concatenate([beside(gaps, gaps.places, side) for side in (-1, 1)], axis=1)
    box = clipped_to_box(fitted.model.to_box(both))
    return box.take((..., slice(SLOTS))), box.take((..., slice(SLOTS, None)))


def probabilities(fitted: Density) -> Float[Array, "d slots"]:
    """Return the probability of each slot's point mass, under its axis' marginal."""
    found = fitted.model.each_between(*sides(fitted))
    return jnp.where(cast(Gaps, fitted.frame.gaps).used[..., 0], jnp.clip(found, 0, 1), 0)


@query
def point_masses(fitted: Density) -> tuple[Float[Array, "d slots"], Float[Array, "d slots"]]:
    """Return the values and their probabilities, the heaviest first."""
    values = cast(PointMasses, fitted.frame.point_masses).values.rounded[..., 0]
    found = probabilities(fitted)
    order = jnp.argsort(-jax.lax.stop_gradient(found), axis=-1)
    values, found = (jnp.take_along_axis(x, order, axis=-1) for x in (values, found))
    return values * fitted.validity, found * fitted.validity
