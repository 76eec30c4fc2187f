"""What every kind of fitted density can do. Each answer is written once, against this."""

from collections.abc import Callable, Sequence
from typing import Protocol

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxkde._engine.boxes import Probability
from jaxkde._math.unit import Unit, grid_points


class Model(Protocol):
    """A density in the data's frame. Points are `(d, m)`."""

    @property
    def dimension(self) -> int: ...

    def log_pdf(self, at: Unit) -> Float[Array, " m"]: ...

    def grid_pdf(self, axes: Sequence[Unit]) -> Array: ...

    def relative_error(self, at: Unit) -> Float[Array, " m"]: ...

    def moments(self) -> tuple[Unit, Float[Array, "d d"]]:
        """Return the mean `(d, 1)` and the covariance."""

    def points(self, uniforms: Float[Array, "d+1 m"]) -> Unit:
        """Return draws, if the arguments are uniform. The first of each picks a row."""

    def nodes(self, count: int) -> tuple[Unit, Float[Array, " count"]]:
        """Return quasi-random points and their weights, which both have gradients."""

    def with_probability(self, use: Callable[[Probability], Array]) -> Array:
        """Call `use` with the probabilities of boxes, whose corners have been through `to_box`.

        They are prepared once, however often it asks.
        """

    def mass_above(self, box: Unit) -> Float[Array, " m"]:
        """Return the survival function, on one axis that is no circle and has no labels."""

    def rosenblatt(self, given: Unit, inverse: bool) -> Unit:
        """Return Rosenblatt's map from points of the box to uniform numbers, or its `inverse`."""

    def quantiles(self, q: Float[Array, "d m"]) -> Unit:
        """Return where each axis' own cdf reaches `q`, which is strictly between 0 and 1."""

    def to_box(self, at: Unit) -> Unit:
        """Return the points under an increasing map of each axis' support onto [0, 1]."""

    def from_box(self, uniforms: Unit) -> Unit: ...


def on_grid(log_pdf: Callable[[Unit], Array], axes: Sequence[Unit]) -> Array:
    """Return the density on a tensor grid point by point, where it is no product over its axes."""
    return jnp.exp(log_pdf(grid_points(axes))).reshape([len(at.u) for at in axes])
