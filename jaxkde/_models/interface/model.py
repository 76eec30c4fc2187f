"""What a query may ask of a model: five methods that each writes, and the rest that follow."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Bool, Float, Int

from jaxkde._backend.devices import ONE_DEVICE, RowMesh
from jaxkde._data.frame import Frame
from jaxkde._data.geometry import Kind
from jaxkde._models.interface import integrals
from jaxkde._models.interface.climbing import Climber, Surface
from jaxkde._models.interface.integrals import Probability
from jaxkde._models.interface.settings import Settings
from jaxkde._numerics import roots
from jaxkde._numerics.quadrature import log_cell_mean
from jaxkde._numerics.sequence import low_discrepancy
from jaxkde._numerics.tensor import pooled_moments
from jaxkde._numerics.unit import (
    Unit,
    clear_of_bounds,
    difference,
    from_logit,
    grid_points,
    logit_limit,
)

Index = Int[np.ndarray, " k"]
"""The positions of some axes."""


class Allowance(NamedTuple):
    """What a confidence interval needs to hold the true density, and not a smoothed one."""

    bias: Float[Array, " m"]
    """Over the density."""
    relative_error: Float[Array, " m"]
    """The standard error of the density less its bias, over the density."""
    log_one_row: Any
    """The log of the density that one row at the point would give."""


class Model(ABC):
    """A density in the data's frame, where the bounds are 0 and 1. Points are `(d, m)`.

    A subclass is a pytree. It writes the five abstract methods, which are enough for every query,
    and overrides another only where it has a better way.
    """

    @property
    @abstractmethod
    def dimension(self) -> int:
        """The number of axes."""

    @abstractmethod
    def log_pdf(self, at: Unit) -> Float[Array, " m"]:
        """Return the log density at points inside the bounds."""

    @abstractmethod
    def rosenblatt(self, given: Unit, inverse: bool) -> Unit:
        """Return each axis' cdf given the earlier axes, at points of the box; or its `inverse`."""

    @abstractmethod
    def marginal(self, kept: Index, settings: Settings) -> "Model":
        """Return the density of the `kept` axes, in that order. `settings` describe the result."""

    @abstractmethod
    def conditional(self, kept: Index, fixed: Index, at: Unit, settings: Settings) -> "Model":
        """Return the density of the `kept` axes, given that the `fixed` ones are `at` a point.

        Both are in increasing order, and the point is `(j, 1)`.
        """

    # The support. A model overrides these if it has open sides or cells, or is singular on a bound.

    def to_box(self, at: Unit) -> Unit:
        """Return the points under an increasing map of each axis' support onto [0, 1].

        A point mass goes to the middle of a gap, all of which `from_box` takes back to it.
        """
        return at

    def from_box(self, on_box: Unit) -> Unit:
        """Return the inverse of `to_box`."""
        return on_box

    def log_mean_pdf(self, at: Unit, whole: np.ndarray, width: Array) -> Float[Array, " m"]:
        """Return the log of the mean density over the cells of the axes that `whole` marks.

        The points are the cells' middles, and a cell is `1 / width` of the frame.
        """
        return log_cell_mean(self.log_pdf, at, whole, width)

    def log_pdf_in(self, frame: Frame, at: Unit) -> Float[Array, " m"]:
        """Return the log density, which is constant in each cell of the frame's discrete axes.

        Along an axis on which a point lies on a point mass, it is a probability.
        """
        at = frame.snapped(at)
        if Kind.INTEGER not in frame.kinds:
            return self.log_pdf(at)
        return self.log_mean_pdf(at, frame.kinds.among(Kind.INTEGER)[:, 0], frame.width)

    def log_pdf_with_bounds(self, frame: Frame, at: Unit) -> Float[Array, " m"]:
        """Return `log_pdf_in` the frame, with any rule that the model has near its bounds."""
        return self.log_pdf_in(frame, at)

    # The answers, for which a model may have closed forms.

    def grid_pdf(self, axes: Sequence[Unit], frame: Frame) -> Array:
        """Return the density on the tensor grid of these nodes."""
        logs = self.log_pdf_with_bounds(frame, grid_points(axes))
        return jnp.exp(logs).reshape([len(at.u) for at in axes])

    def points(self, uniforms: Float[Array, "d+1 m"]) -> Unit:
        """Return draws, if the arguments are uniform. A mixture picks a component by the first."""
        on_cube = clear_of_bounds(Unit(uniforms[1:], 1 - uniforms[1:]))
        return self.from_box(self.rosenblatt(on_cube, True))

    def weighted_points(self, uniforms: Float[Array, "d+1 m"]) -> tuple[Unit, Array]:
        """Return `points` and their weights. A mixture has some in its lightest components too."""
        return self.points(uniforms), jnp.full_like(uniforms[0], 1 / uniforms.shape[-1])

    def nodes(self, count: int, dtype: np.dtype) -> tuple[Unit, Float[Array, " count"]]:
        """Return quasi-random points and their weights, which both have gradients."""
        uniforms = low_discrepancy(jnp.arange(count), self.dimension, dtype)
        return self.points(jnp.pad(uniforms, [(1, 0), (0, 0)])), jnp.full(count, 1 / count, dtype)

    def moments(self, dtype: np.dtype) -> tuple[Unit, Float[Array, "d d"]]:
        """Return the mean `(d, 1)` and the covariance."""
        at, weights = self.nodes(integrals.POINTS, dtype)
        origin = jax.lax.stop_gradient(at.take((..., slice(1))))
        mean, covariance = pooled_moments(-difference(origin, at), weights)
        return origin.shift(mean[:, None]), covariance

    def axis_moments(self, fixed: int) -> Partial | None:
        """Return a quick rule for the conditionals given so many first axes, if there is one.

        It is prepared once, and gives the mean `(k, 1)` and the variance `(k,)` of each of their
        axes. Whole numbers count as such, but it knows nothing of circles.
        """
        return None

    def with_probability(self, use: Callable[[Probability], Array], dtype: np.dtype) -> Array:
        """Call `use` with the probabilities of boxes, whose corners have been through `to_box`.

        They are prepared once, however often it asks.
        """

        def on_a_line(lower: Unit | None, upper: Unit) -> Array:
            below = self.rosenblatt(upper, False)
            return (
                below.u[0]
                if lower is None
                else -difference(self.rosenblatt(lower, False), below)[0]
            )

        if self.dimension == 1:
            return use(on_a_line)
        at, weights = self.nodes(integrals.POINTS, dtype)
        return use(integrals.counted(self.to_box(at), weights, self.row_mesh))

    def mass_above(self, box: Unit) -> Float[Array, " m"]:
        """Return the survival function, on one axis that is no circle and has no labels."""
        return self.rosenblatt(box, False).v[0]

    def each_between(self, lower: Unit, upper: Unit) -> Float[Array, "d m"]:
        """Return the probability that each axis by itself lies between its ends of the box."""
        own = np.repeat(np.eye(self.dimension, dtype=bool), lower.u.shape[-1], axis=1)
        corners = (
            Unit(jnp.where(own, at.u.ravel(), end), jnp.where(own, at.v.ravel(), 1 - end))
            for end, at in enumerate((lower, upper))
        )
        low, high = corners
        found = self.with_probability(lambda between: between(low, high), lower.u.dtype)
        return found.reshape(lower.u.shape)

    def quantiles(self, q: Float[Array, "d m"]) -> Unit:
        """Return where each axis' own cdf reaches `q`, which is strictly between 0 and 1.

        They are found by bisection, in the logit of the box.
        """
        dimension, count = q.shape
        own = np.repeat(np.eye(dimension, dtype=bool), count, axis=1)

        def invert(probability: Probability) -> Array:
            def cdf(logits: Array) -> Array:
                u, v = from_logit(logits)
                return probability(None, Unit(jnp.where(own, u, 1), jnp.where(own, v, 0)))

            limit = jnp.full(q.size, logit_limit(q.dtype), q.dtype)
            # Rounding can leave a sum's total some 1e-6 short of 1. A higher `q` would then never
            # be reached, and its quantile would be the end of the range.
            targets = q.ravel() * jax.lax.stop_gradient(cdf(limit))
            return roots.bisect(lambda logits: cdf(logits) - targets, limit)

        return self.from_box(from_logit(self.with_probability(invert, q.dtype).reshape(q.shape)))

    def relative_error(self, at: Unit) -> Float[Array, " m"]:
        """Return the density's standard error over the density, which is 0 unless it was fitted."""
        return jnp.zeros_like(at.u[0])

    def allowance(self, at: Unit) -> Allowance:
        """Return what an interval at the points must allow for."""
        return Allowance(jnp.zeros_like(at.u[0]), self.relative_error(at), -jnp.inf)

    def is_far(self, fixed: Any, at: Unit, log_density: Array | None) -> Bool[Array, "j m"]:
        """Return where values of the `fixed` axes lie so far out that a conditional is a guess.

        The caller may know the `log_density` of those axes there.
        """
        return jnp.zeros(at.u.shape, bool)

    def climber(self, surface: Surface) -> Climber:
        """Return the search for the local maxima of a density whose model this is."""
        return Climber(surface)

    # How it is shown, and how its queries are run.

    @property
    def name(self) -> str:
        """What the model is, in a few words."""
        return type(self).__name__

    @property
    def row_mesh(self) -> RowMesh:
        """The devices that its sums run on."""
        return ONE_DEVICE

    @property
    def summed_terms(self) -> int:
        """The terms that are summed at each point, if they are most of the work; and otherwise 0.

        A query with any gains by the compiler's best code.
        """
        return 0

    @property
    def conditional_size(self) -> int:
        """About how many numbers one of its conditionals has of its own, beside any kernels."""
        return 0

    def simplified(self) -> "Model":
        """Return the same density for queries alone, with nothing that they are known not to need.

        That is any rows that are kept for a refit, and any parts that have no weight.
        """
        return self
