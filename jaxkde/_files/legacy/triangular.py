"""The joint warp of format 2: a triangular map of the margins' cube onto itself.

Each axis' normal score is standardised by a mean and a spread that depend on the earlier axes, and
goes through the normal cdf and a fitted margin. The scores stop where one row is left beyond
them, so the map's slope is bounded, and each axis keeps the tails of its own margin.
It is evaluated here, and no longer fitted.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri
from jax.tree_util import Partial
from jaxtyping import Array, Float, PyTree

from jaxkde._backend import loops
from jaxkde._backend.blocks import ROW_COST
from jaxkde._backend.compiling import compiled
from jaxkde._backend.devices import ONE_DEVICE
from jaxkde._backend.loops import map_axes
from jaxkde._models.interface.model import Index
from jaxkde._models.maps.axes import Axes
from jaxkde._models.maps.link import Link
from jaxkde._models.maps.map import Map
from jaxkde._models.maps.margin import NODES, Margin
from jaxkde._models.maps.margins import Margins
from jaxkde._numerics import normal, roots
from jaxkde._numerics.tensor import matmul
from jaxkde._numerics.unit import Unit, concatenate, difference

FEATURES = 4
"""Of each earlier axis."""
# Of a score given the earlier ones.
SPREADS = 1e-3, 3.0
# A residual that is smaller than this, squared and in its typical size, says no more of the spread.
_LEAST_SQUARE = 0.1


def score(at: Unit, edge: Array) -> Array:
    """Return the normal score, where the normal has lost the probability `edge` at each end."""
    return normal.score(at.map(lambda x: edge + (1 - 2 * edge) * x))


class Past(NamedTuple):
    """What is known of the earlier axes, at each point."""

    features: Float[Array, "d features m"]
    squares: Float[Array, " m"]
    """The sum of their squared residuals. In a hierarchical model, it tells the groups' spread."""
    axis: Array

    @classmethod
    def none(cls, like: Float[Array, "d m"]) -> "Past":
        features = jnp.zeros((len(like), FEATURES, like.shape[-1]), like.dtype)
        return cls(features, jnp.zeros_like(like[0]), jnp.int32(0))

    def _with(self, *features: Array) -> Array:
        return jax.lax.dynamic_update_index_in_dim(self.features, jnp.stack(features), self.axis, 0)

    @property
    def predictors(self) -> Float[Array, "d*features m"]:
        """The present axis' own places hold a constant, and what the earlier ones say together."""
        count = jnp.maximum(self.axis - 1, 0).astype(self.squares.dtype)
        pooled = jnp.log((self.squares + _LEAST_SQUARE) / (count + _LEAST_SQUARE))
        features = self._with(jnp.ones_like(pooled), pooled, pooled * pooled / 2, 0 * pooled)
        return features.reshape(-1, len(pooled))

    def then(self, z: Array, residual: Array) -> "Past":
        """Return the past after an axis with the scores `z`. The first axis has no residual."""
        square = jnp.where(self.axis > 0, residual**2, 0)
        size = jnp.where(self.axis > 0, jnp.log(square + _LEAST_SQUARE) + 0.5, 0)
        return Past(
            self._with(z, (z * z - 1) / 2, 2 * jnp.sqrt(z * z + 0.1) - 1.8, size),
            self.squares + square,
            self.axis + 1,
        )


class Regression(NamedTuple):
    """The mean and the log spread of one axis' score; or of each axis', stacked."""

    coefficients: Float[Array, "2 predictors"]
    covariances: Float[Array, "2 predictors predictors"]
    typical: Float[Array, ""]
    """The root mean square of the residuals."""

    def predict(self, predictors: Array, limit: Array) -> tuple[Array, Array]:
        mean, log_spread = matmul(self.coefficients, predictors)
        return jnp.clip(mean, -limit, limit), jnp.clip(log_spread, *map(math.log, SPREADS))


class Prediction(NamedTuple):
    """The distribution of one axis' score given the earlier ones, before its residual margin."""

    mean: Array
    log_spread: Array
    edge: Array

    def standardise(self, z: Array) -> Array:
        return (z - self.mean) * jnp.exp(-self.log_spread)

    def forward(self, z: Array) -> tuple[Unit, Array]:
        """Return the cdf, and the log of its slope in the margin's cdf."""
        limit, y = -ndtri(self.edge), self.standardise(z)
        lost = normal.below(self.standardise(-limit)), normal.below(-self.standardise(limit))
        scale, (below, above) = 1 / (1 - lost[0] - lost[1]), normal.cdf(y)
        cdf = Unit(below - lost[0], above - lost[1]).map(lambda x: jnp.maximum(x, 0) * scale)
        return cdf, (z * z - y * y) / 2 - self.log_spread + jnp.log(scale * (1 - 2 * self.edge))


def finish(
    residual: Margin, edge: Array, at: Unit, cdf: Unit, log_jacobian: Any
) -> tuple[Unit, Array]:
    """Return the cdf and log Jacobian after the residual margin, mixed with `edge` of a uniform."""
    cdf, more = residual.forward(cdf)
    mixed = jax.tree.map(lambda a, b: (1 - edge) * a + edge * b, cdf, at)
    return mixed, jnp.logaddexp(log_jacobian + more + jnp.log1p(-edge), jnp.log(edge))


class Decorrelation(NamedTuple):
    regressions: Regression
    residuals: Margin
    edge: Float[Array, ""]
    fixed: Unit
    """`(k, 1)`: the values of the first axes, in a conditional. Points hold the other axes."""

    def given_first(self, probabilities: Unit) -> tuple["Decorrelation", Unit]:
        """Return the map with the first axes at these cdfs, and their place on the cube."""
        free = len(self.regressions.typical) - len(self.fixed.u)
        padding = [(0, free - len(probabilities.u)), (0, 0)]
        at = self.forward(probabilities.map(lambda x: jnp.pad(x, padding, constant_values=0.5)))[0]
        return self._replace(fixed=concatenate([self.fixed, probabilities])), at.take(
            slice(len(probabilities.u))
        )

    def of_first(self, free: Index) -> "Decorrelation":
        """Return the map of the first axes, whose regressions read no later axis."""
        count = len(self.fixed.u) + len(free)
        regressions, residuals = jax.tree.map(
            lambda x: x[:count], (self.regressions, self.residuals)
        )
        own = slice(count * FEATURES)
        regressions = regressions._replace(
            coefficients=regressions.coefficients[..., own],
            covariances=regressions.covariances[..., own, own],
        )
        return self._replace(regressions=regressions, residuals=residuals)

    def relinked(self, axes: Axes, probabilities: Unit) -> tuple[Axes, Unit, Unit]:
        """Return the fixed axes and then `axes`, the rows after their links, and the values.

        A file kept the fixed axes' cdfs alone, so those stand in as data with even margins.
        """
        count, dtype = len(self.fixed.u), axes.size.dtype
        half, logs = jnp.full(count, 0.5, dtype), jnp.zeros((count, len(NODES[0])), dtype)
        spline = jax.vmap(Margin.of)(logs, logs[:, : axes.margin.variance.shape[-1]])
        cells = jax.tree.map(lambda x: jnp.zeros((count, 3), dtype), axes.margin[len(spline) :])
        ends = Unit(*(jnp.tile(jnp.array(x, dtype), (count, 1)) for x in ([0, 1], [1, 0])))
        even = type(axes)(
            Link(Unit(half, half), 2e3 * half, jnp.zeros((count, 2), dtype), ends),
            type(axes.margin)(*spline, *cells),
            jnp.broadcast_to(axes.size[0], count),
        )
        axes = jax.tree.map(lambda *x: jnp.concatenate(x), even, axes)
        return axes, map_axes(type(axes.margin).inverse, axes.margin, probabilities), self.fixed

    def _in_turn(self, work: Callable[..., tuple[Array, PyTree]], at: Unit) -> PyTree:
        """Return each free axis' result of `work`, which also gives its scores to the next."""
        count, limit = len(self.fixed.u), -ndtri(self.edge)

        def step(past: Past, axis: tuple[Regression, Margin, Unit]) -> tuple[Past, PyTree]:
            regression, predictors = axis[0], past.predictors
            given = Prediction(*regression.predict(predictors, limit), self.edge)
            z, result = work(past.axis < count, predictors, given, *axis)
            return past.then(z, (z - given.mean) / regression.typical), result

        def prepend(fixed: Array, x: Array) -> Array:
            return jnp.concatenate([jnp.broadcast_to(fixed, (count, x.shape[-1])), x])

        at = jax.tree.map(prepend, self.fixed, at)
        axes = self.regressions, self.residuals, at
        results = loops.scan(loops.checkpointed(step), Past.none(at.u), axes)[1]
        return jax.tree.map(lambda x: x[count:], results)

    def forward(self, at: Unit) -> tuple[Unit, Float[Array, "d m"]]:
        """Return the points on the kernels' cube, and each axis' part of the log Jacobian."""

        def work(
            _: Array, __: Array, given: Prediction, ___: Any, residual: Margin, at: Unit
        ) -> Any:
            z = score(at, self.edge)
            return z, finish(residual, self.edge, at, *given.forward(z))

        return self._in_turn(work, at)

    def inverse(self, probabilities: Unit) -> Unit:
        def unscore(z: Array) -> Unit:
            # The scores' rounding must not put a point on a bound, which may be at infinity.
            least = jnp.finfo(z.dtype).eps * self.edge
            return normal.cdf(z).map(
                lambda x: jnp.maximum(x - self.edge, least) / (1 - 2 * self.edge)
            )

        def work(
            fixed: Array, _: Array, given: Prediction, __: Any, residual: Margin, at: Unit
        ) -> Any:
            def excess(z: Array) -> Array:
                return -difference(
                    at, finish(residual, self.edge, unscore(z), *given.forward(z))[0]
                )

            limit = jnp.full_like(at.u, -ndtri(jax.lax.stop_gradient(self.edge)))
            z = jnp.where(fixed, score(at, self.edge), roots.bisect(excess, limit))
            return z, unscore(z)

        return self._in_turn(work, probabilities)

    def log_variance(self, at: Unit) -> Float[Array, " m"]:
        """Return the log Jacobian's variance, from that of the coefficients and the margins."""

        def work(
            _: Array, x: Array, given: Prediction, fit: Regression, residual: Margin, at: Unit
        ) -> Any:
            z = score(at, self.edge)
            y, (cdf, log_jacobian) = given.standardise(z), given.forward(z)
            derivatives = jnp.stack([y * jnp.exp(-given.log_spread), y * y - 1])
            variance = (derivatives**2 * (matmul(fit.covariances, x) * x).sum(axis=1)).sum(axis=0)
            total = finish(residual, self.edge, at, cdf, log_jacobian)[1]
            probability = 1 - self.edge * jnp.exp(-total)
            return z, probability**2 * (variance + residual.log_variance(cdf))

        return self._in_turn(work, at).sum(axis=0)


_given_first, _of_first = compiled(Decorrelation.given_first), compiled(Decorrelation.of_first)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Triangular(Map):
    """The margins, whose cube is its box, and then the decorrelation."""

    margins: Margins
    decorrelation: Decorrelation

    def _in_blocks(self, method: Callable[..., PyTree], probabilities: Unit) -> PyTree:
        cost = 2 * (ROW_COST + FEATURES * len(probabilities.u))
        return ONE_DEVICE.map(Partial(method, self.decorrelation), probabilities, cost)

    def forward(self, at: Unit) -> tuple[Unit, Float[Array, " m"]]:
        probabilities, log_margins = self.margins.forward(at)
        at, log_jacobians = self._in_blocks(Decorrelation.forward, probabilities)
        return at, log_margins + log_jacobians.sum(axis=0)

    def inverse(self, on_cube: Unit) -> Unit:
        return self.from_box(self.triangular(on_cube, True))

    def marginal(self, kept: Index) -> "Triangular":
        return Triangular(self.margins.marginal(kept), _of_first(self.decorrelation, kept))

    def _given_first(self, at: Unit) -> tuple[Decorrelation, Unit]:
        probabilities, _ = self.margins.fixed_on_cube(np.arange(len(at.u)), at)
        return _given_first(self.decorrelation, probabilities)

    def conditional(self, kept: Index, at: Unit) -> "Triangular":
        return Triangular(self.margins.marginal(kept), self._given_first(at)[0])

    def fixed_on_cube(self, fixed: Index, at: Unit) -> tuple[Unit, None]:
        return self._given_first(at)[1], None

    def to_box(self, at: Unit) -> Unit:
        return self.margins.to_box(at)

    def from_box(self, on_box: Unit) -> Unit:
        return self.margins.from_box(on_box)

    def triangular(self, given: Unit, inverse: bool) -> Unit:
        if inverse:
            return self._in_blocks(Decorrelation.inverse, given)
        return self._in_blocks(Decorrelation.forward, given)[0]

    def log_variance(self, at: Unit, resolved: Float[Array, "d m"]) -> Float[Array, " m"]:
        own = self._in_blocks(Decorrelation.log_variance, self.to_box(at))
        return own + self.margins.log_variance(at, resolved)
