"""What a query may ask of a model. Each query is written once, against this interface."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxkde._data.frame import Frame
from jaxkde._data.geometry import Kind
from jaxkde._data.picking import strata
from jaxkde._models.kernel_sum.boxes import Probability
from jaxkde._numerics.sequence import low_discrepancy
from jaxkde._numerics.unit import Unit, grid_points


class Summit(NamedTuple):
    """A local maximum of a density; or several, stacked."""

    at: Unit
    height: Float[Array, ""]
    """The log density there."""
    shape: Any
    """What the climber that found it needs to know of its surroundings, to differentiate it."""
    nudge: Any = None
    """How far it has been moved away from a jump in the density, on each axis."""


class Climber(Protocol):
    """The search for the local maxima of one density."""

    def candidates(self, count: int) -> Unit:
        """Return points `(d, count)` among which to look for starts."""

    def climb(self, start: Unit, spread: Float[Array, " d"]) -> Summit:
        """Return the local maximum above one point. `spread` is that of the candidates."""

    def settle(self, found: Summit) -> Summit:
        """Return stacked summits at their final places."""

    def with_gradient(self, summit: Summit) -> Unit:
        """Return a summit's place `(d, 1)`, with its derivative by implicit differentiation."""


class Model(Protocol):
    """A density in the data's frame, where the bounds are 0 and 1. Points are `(d, m)`."""

    @property
    def dimension(self) -> int:
        """The number of axes."""

    @property
    def summed_rows(self) -> int:
        """The number of kernels that are summed at each point, if that is most of the work."""

    @property
    def is_hot(self) -> bool:
        """Whether a query at many points gains by the compiler's best code."""

    def log_pdf(self, at: Unit) -> Float[Array, " m"]:
        """Return the log density at points inside the bounds."""

    def log_mean_pdf(self, at: Unit, whole: np.ndarray, width: Array) -> Float[Array, " m"]:
        """Return the log of the mean density over the cells of the axes that `whole` marks.

        The points are the cells' middles, and a cell is `1 / width` of the frame.
        """

    def at_bounds(self, at: Unit) -> tuple[Unit, Array | float]:
        """Return where to evaluate the density for points on a bound, and a log factor for it."""

    def grid_pdf(self, axes: Sequence[Unit], frame: Frame) -> Array:
        """Return the density on the tensor grid of these nodes."""

    def relative_error(self, at: Unit, design_effect: Array | float) -> Float[Array, " m"]:
        """Return the standard error of the density, over the density."""

    def moments(self) -> tuple[Unit, Float[Array, "d d"]]:
        """Return the mean `(d, 1)` and the covariance."""

    def points(self, uniforms: Float[Array, "d+1 m"]) -> Unit:
        """Return draws, if the arguments are uniform. The first of each picks a component."""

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

    def from_box(self, on_box: Unit) -> Unit:
        """Return the inverse of `to_box`."""

    def climber(self, fitted: "Density") -> Climber:
        """Return the search for the local maxima of `fitted`, whose model this is."""


def log_pdf(model: Model, frame: Frame, at: Unit) -> Float[Array, " m"]:
    """Return the log density in the frame. On a discrete axis it is constant in each cell."""
    at = frame.snapped(at)
    if Kind.INTEGER not in frame.kinds:
        return model.log_pdf(at)
    return model.log_mean_pdf(at, frame.kinds.among(Kind.INTEGER)[:, 0], frame.width)


def log_pdf_with_bounds(model: Model, frame: Frame, at: Unit) -> Float[Array, " m"]:
    """Return `log_pdf`, for points that may lie on a bound."""
    at, log_factor = model.at_bounds(frame.snapped(at))
    return log_pdf(model, frame, at) + log_factor


def pointwise_grid(model: Model, frame: Frame, axes: Sequence[Unit]) -> Array:
    """Return `Model.grid_pdf` point by point, for a density that is no sum of products."""
    logs = log_pdf_with_bounds(model, frame, grid_points(axes))
    return jnp.exp(logs).reshape([len(at.u) for at in axes])


def even_draws(model: Model, count: int, dtype: Any) -> Unit:
    """Return quasi-random draws, which need no key."""
    spread = low_discrepancy(jnp.arange(count), model.dimension, dtype)
    return model.points(jnp.vstack([strata(count, dtype), spread]))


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
    design_effect: Float[Array, ""] | float = 1.0
    """The number of rows for each independent draw, as the caller has stated it."""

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
        return log_pdf(self.model, self.frame, at)

    def log_pdf_with_bounds(self, at: Unit) -> Float[Array, " m"]:
        return log_pdf_with_bounds(self.model, self.frame, at)

    def relative_error(self, at: Unit) -> Float[Array, " m"]:
        return self.model.relative_error(at, self.design_effect)


def support(frame: Frame, open_sides: Array | None) -> Float[Array, "d 2"]:
    """Return the frame's bounds, but infinite ones on the open sides."""
    if open_sides is None:
        return frame.bounds
    return jnp.where(open_sides > 0, np.array([-np.inf, np.inf], open_sides.dtype), frame.bounds)
