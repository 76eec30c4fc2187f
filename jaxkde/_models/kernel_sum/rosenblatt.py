"""Rosenblatt's map: each axis' cdf given the earlier axes, and the inverse of that."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.tree_util import Partial
from jaxtyping import Array, Float

from jaxkde._backend import loops
from jaxkde._backend.devices import ONE_DEVICE
from jaxkde._models.kernel_sum.binned import table_cdf
from jaxkde._models.kernel_sum.binned.table import Table
from jaxkde._models.kernel_sum.estimate import Estimate
from jaxkde._models.kernel_sum.exact import sums
from jaxkde._models.kernel_sum.kernels.rows import Kernels
from jaxkde._numerics import normal, roots
from jaxkde._numerics.tensor import inner, log_or_minus_inf, log_weighted_sum, matmul, relative_to
from jaxkde._numerics.unit import Unit, from_logit, logit_limit, safe_divide, stack

Cdf = Callable[[Unit], Array]
Place = tuple[Any, Any]
"""Roughly the mean and the standard deviation of an axis' logit, given the earlier axes."""


class Walk(NamedTuple):
    """The direction of the map, and the weight of a uniform density beside the estimate."""

    uniform_weight: Float[Array, ""]
    solve: Partial

    def step(
        self, cdf: Cdf, log_earlier: Array, given: Unit, place: Place = (0, 1)
    ) -> tuple[Unit, Unit]:
        """Return one axis' points and results, where the earlier axes have this log density."""
        odds = (
            log_or_minus_inf(self.uniform_weight)
            - log_or_minus_inf(1 - self.uniform_weight)
            - log_earlier
        )
        even = jax.nn.sigmoid(jnp.where(self.uniform_weight > 0, odds, -jnp.inf))
        return self.solve(lambda t: (1 - even) * cdf(t) + even * t.u, given, place)


def _forward(cdf: Cdf, at: Unit, _: Place = (0, 1)) -> tuple[Unit, Unit]:
    probability = cdf(at)
    return at, Unit(probability, 1 - probability)


def _inverse(cdf: Cdf, probability: Unit, place: Place) -> tuple[Unit, Unit]:
    limit, eps = logit_limit(probability.u.dtype), float(jnp.finfo(probability.u.dtype).eps)
    centre, spread = jax.lax.stop_gradient(place)
    start = centre + spread * normal.score(jax.lax.stop_gradient(probability))

    def point(z: Array) -> Unit:
        return from_logit(jnp.clip(start + spread * z, -limit, limit))

    at = point(
        roots.invert(lambda z: _forward(cdf, point(z))[1], probability, 2 * limit / spread, 8 * eps)
    )
    return at, at


def _place(responsibilities: Float[Array, "m n"], at: Unit, bandwidth: Array) -> Place:
    """Return the `Place` of an axis, from which Newton's steps start."""
    centre = matmul(responsibilities, at.logit)
    variances = (at.logit - centre[:, None]) ** 2 + bandwidth / (at.u * at.v + bandwidth)
    return centre, jnp.sqrt(inner(responsibilities, variances) + jnp.finfo(centre.dtype).eps ** 2)


def _over_rows(walk: Walk, kernels: Kernels, masses: Float[Array, "d n"], given: Unit) -> Unit:
    def one_axis(logs: Array, axis: tuple[Any, ...]) -> tuple[Array, Unit]:
        """Map one axis. `logs` are each row's log kernels on the earlier axes, of unit mass."""
        own, kernel, at, bandwidth, mass = axis
        log_earlier = log_weighted_sum(logs, kernels.weights)
        responsibilities = kernels.weights * relative_to(logs, log_earlier)

        def cdf(t: Unit) -> Array:
            below = kernel.cdf(t.take((..., None)), at, bandwidth)
            return (responsibilities * below).sum(axis=-1)

        point, result = walk.step(cdf, log_earlier, own, _place(responsibilities, at, bandwidth))
        per_mass = jnp.log(jnp.where(mass > 0, mass, 1))
        return logs + sums.axis_log_kernels(point, kernel, at, bandwidth) - per_mass, result

    start = jnp.zeros((given.u.shape[-1], len(kernels.weights)), masses.dtype)
    axes = given, *kernels.by_axis, masses
    return loops.scan(loops.checkpointed(one_axis), start, axes)[1]


def _summed(walk: Walk, kernels: Kernels, given: Unit) -> Unit:
    masses = sums.per_kernel("mass", kernels)
    weights = kernels.weights * masses.prod(axis=0)
    each = Partial(_over_rows, walk, kernels._replace(weights=weights / weights.sum()), masses)
    return ONE_DEVICE.map(each, given, 2 * len(weights))


def _tabled(walk: Walk, given: Unit, table: Table) -> Unit:
    conditionals, results = table_cdf.Conditionals.of(table), []
    points: list[Unit] = []
    for axis in range(len(table.grid)):
        cdf, earlier = conditionals.given(points)
        conditional_cdf = partial(
            lambda cdf, earlier, t: safe_divide(cdf(t), earlier), cdf, earlier
        )
        point, result = walk.step(conditional_cdf, log_or_minus_inf(earlier), given.take(axis))
        points.append(point)
        results.append(result)
    return stack(results)


def transform(estimate: Estimate, uniform_weight: Array, given: Unit, inverse: bool) -> Unit:
    """Return the uniform numbers of points `(d, m)`, or if `inverse` the points of such numbers."""
    walk = Walk(uniform_weight, Partial(_inverse if inverse else _forward))
    return estimate.either(
        partial(_tabled, walk, given), lambda: _summed(walk, estimate.kernels, given)
    )
