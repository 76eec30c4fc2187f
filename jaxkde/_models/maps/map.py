"""What a model may ask of a map from the data's frame onto the unit cube."""

from abc import ABC, abstractmethod
from typing import Self

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxkde._models.interface.model import Index
from jaxkde._numerics.unit import Unit


class Map(ABC):
    """A bijection in which each axis increases, and depends on the earlier axes alone.

    A subclass is a pytree, and writes the abstract methods. Points are `(d, m)`.
    """

    @abstractmethod
    def forward(self, at: Unit) -> tuple[Unit, Float[Array, " m"]]:
        """Return the points on the cube, and the log of the Jacobian's determinant."""

    @abstractmethod
    def inverse(self, on_cube: Unit) -> Unit:
        """Return points of the cube in the frame."""

    @abstractmethod
    def marginal(self, kept: Index) -> Self:
        """Return the map of the `kept` axes. If it mixes its axes, these must be the first."""

    @abstractmethod
    def conditional(self, kept: Index, at: Unit) -> Self:
        """Return the map of the `kept` axes, with the others fixed `at` a point.

        If it mixes its axes, the fixed ones must be the first.
        """

    @abstractmethod
    def fixed_on_cube(self, fixed: Index, at: Unit) -> tuple[Unit, Array | None]:
        """Return the points `(j, q)` of the cube that stand for the values of the `fixed` axes.

        A whole number takes several points, whose weights are the second result.
        """

    # The map goes in two steps. An increasing map of each axis leads to the box, on which the
    # probability of a box is still that of a box. A triangular map leads from there to the cube.

    def to_box(self, at: Unit) -> Unit:
        """Return the points after the first step."""
        return at

    def from_box(self, on_box: Unit) -> Unit:
        """Return the inverse of `to_box`."""
        return on_box

    def triangular(self, given: Unit, inverse: bool) -> Unit:
        """Return the second step, from the box to the cube, or its `inverse`."""
        return (
            self.to_box(self.inverse(given)) if inverse else self.forward(self.from_box(given))[0]
        )

    def log_variance(self, at: Unit, resolved: Float[Array, "d m"]) -> Float[Array, " m"]:
        """Return the log Jacobian's sampling variance. `resolved` is as for `Axes.log_variance`."""
        return jnp.zeros_like(at.u[0])
