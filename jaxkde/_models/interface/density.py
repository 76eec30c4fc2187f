"""A model with its supports and units, which is what every query takes."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxkde._data.frame import Frame
from jaxkde._models.interface.climbing import Climber, pin
from jaxkde._models.interface.model import Model
from jaxkde._numerics.unit import Unit


def validity(valid: Array) -> Array:
    """Return the factor of every result: NaN if the flag is, and else 1, even if it was trained."""
    return jnp.where(jnp.isnan(valid), jax.lax.stop_gradient(valid), 1)


class Density(NamedTuple):
    """A model with its supports and units: all that a query needs of a fit."""

    frame: Frame
    open_sides: Float[Array, "d 2"] | None
    """1 where the density goes on beyond the frame. It is None if it never does."""
    model: Model
    valid: Float[Array, ""]
    """1, or NaN if the fit's arguments were bad under a trace."""
    pinned: Bool[Array, "d slots 1"] | None = None
    """If it is set, the density is that of the continuous part, but that these point masses stand
    for any value of their axes. A search for peaks climbs that."""

    @property
    def validity(self) -> Float[Array, ""]:
        return validity(self.valid)

    @property
    def bounds(self) -> Float[Array, "d 2"]:
        return support(self.frame, self.open_sides)

    @property
    def climber(self) -> Climber:
        return self.model.climber(self)

    def log_pdf(self, at: Unit) -> Float[Array, " m"]:
        return self.model.log_pdf_in(self.frame, pin(self.frame.gaps, self.pinned, at))

    def log_pdf_with_bounds(self, at: Unit) -> Float[Array, " m"]:
        return self.model.log_pdf_with_bounds(self.frame, pin(self.frame.gaps, self.pinned, at))

    def draws(self, uniforms: Float[Array, "d+1 m"]) -> Unit:
        return self.model.points(uniforms)


def support(frame: Frame, open_sides: Array | None) -> Float[Array, "d 2"]:
    """Return the frame's bounds, but infinite ones on the open sides."""
    if open_sides is None:
        return frame.bounds
    return jnp.where(open_sides > 0, np.array([-np.inf, np.inf], open_sides.dtype), frame.bounds)
