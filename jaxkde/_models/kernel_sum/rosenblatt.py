"""The conditional cdfs of a kernel sum, from its rows or its table, for Rosenblatt's map."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax.tree_util import Partial
from jaxtyping import Array, Float

from jaxkde._backend.devices import ONE_DEVICE
from jaxkde._models.kernel_sum.binned import table_cdf
from jaxkde._models.kernel_sum.binned.table import Table
from jaxkde._models.kernel_sum.estimate import Estimate
from jaxkde._models.kernel_sum.exact import sums
from jaxkde._models.kernel_sum.kernels.rows import Kernels
from jaxkde._numerics import normal
from jaxkde._numerics.gaps import closed, log_stretch, opened
from jaxkde._numerics.rosenblatt import Conditional, in_turn
from jaxkde._numerics.tensor import inner, log_or_minus_inf, log_weighted_sum, matmul, relative_to
from jaxkde._numerics.unit import Unit, from_logit, logit_limit, safe_divide, safe_log, stack

Place = tuple[Any, Any]
"""Roughly the mean and the standard deviation of an axis' logit, given the earlier axes."""


def _conditional(
    uniform_weight: Array,
    cdf: Callable[[Unit], Array],
    log_earlier: Array,
    given: Unit,
    place: Place = (0, 1),
) -> Conditional:
    """Return an axis' conditional under the kernels and a uniform density of this weight.

    Under the kernels alone it has this `cdf`, and the earlier axes have this log density.
    """
    odds = log_or_minus_inf(uniform_weight) - log_or_minus_inf(1 - uniform_weight) - log_earlier
    even = jax.nn.sigmoid(jnp.where(uniform_weight > 0, odds, -jnp.inf))
    limit, eps = logit_limit(given.u.dtype), float(jnp.finfo(given.u.dtype).eps)
    centre, spread = jax.lax.stop_gradient(place)
    start = centre + spread * normal.score(jax.lax.stop_gradient(given))

    def mixed(t: Unit) -> Unit:
        probability = (1 - even) * cdf(t) + even * t.u
        return Unit(probability, 1 - probability)

    def point(z: Array) -> Unit:
        return from_logit(jnp.clip(start + spread * z, -limit, limit))

    return Conditional(mixed, point, 2 * limit / spread, 8 * eps)


def _place(responsibilities: Float[Array, "m n"], at: Unit, bandwidth: Array) -> Place:
    """Return the `Place` of an axis, from which Newton's steps start."""
    centre = matmul(responsibilities, at.logit)
    variances = (at.logit - centre[:, None]) ** 2 + bandwidth / (at.u * at.v + bandwidth)
    return centre, jnp.sqrt(inner(responsibilities, variances) + jnp.finfo(centre.dtype).eps ** 2)


def _over_rows(
    inverse: bool, uniform_weight: Array, kernels: Kernels, masses: Float[Array, "d n"], given: Unit
) -> Unit:
    def of_axis(logs: Array, axis: tuple[Any, ...], own: Unit) -> tuple[Conditional, Callable]:
        """`logs` are each row's log kernels on the earlier axes, of unit mass."""
        kernel, at, bandwidth, mass, gaps = axis
        log_earlier = log_weighted_sum(logs, kernels.weights)
        responsibilities = kernels.weights * relative_to(logs, log_earlier)

        def cdf(t: Unit) -> Array:
            below = kernel.cdf(t.take((..., None)), at, bandwidth)
            return (responsibilities * below).sum(axis=-1)

        def advance(point: Unit) -> Array:
            point = closed(gaps, point).at
            more = sums.axis_log_kernels(point, kernel, at, bandwidth)
            return logs + more - safe_log(mass) - log_stretch(gaps, point)[:, None]

        place = _place(responsibilities, opened(gaps, at), bandwidth)
        return _conditional(uniform_weight, cdf, log_earlier, own, place), advance

    start = jnp.zeros((given.u.shape[-1], len(kernels.weights)), masses.dtype)
    return in_turn(of_axis, start, (*kernels.by_axis, masses, kernels.box_gaps), given, inverse)[1]


def _summed(inverse: bool, uniform_weight: Array, given: Unit, kernels: Kernels) -> Unit:
    masses = sums.per_kernel("mass", kernels)
    weights = kernels.weights * masses.prod(axis=0)
    kernels = kernels._replace(weights=weights / weights.sum())
    each = Partial(partial(_over_rows, inverse), uniform_weight, kernels, masses)
    return ONE_DEVICE.map(each, given, 2 * len(weights))


def _tabled(inverse: bool, uniform_weight: Array, given: Unit, table: Table) -> Unit:
    """Return the map from a table, whose axes differ in their shapes and so share no loop."""
    conditionals, results = table_cdf.Conditionals.of(table), []
    points: list[Unit] = []
    for own in map(given.take, range(len(table.grid))):
        joint, earlier = conditionals.given(points)
        cdf = partial(lambda joint, earlier, t: safe_divide(joint(t), earlier), joint, earlier)
        conditional = _conditional(uniform_weight, cdf, log_or_minus_inf(earlier), own)
        point, result = conditional.map(own, inverse)
        points.append(point)
        results.append(result)
    return stack(results)


def transform(estimate: Estimate, uniform_weight: Array, given: Unit, inverse: bool) -> Unit:
    """Return the uniform numbers of points `(d, m)`, or if `inverse` the points of such numbers."""
    arguments = inverse, uniform_weight, given
    return estimate.either(
        partial(_tabled, *arguments), partial(_summed, *arguments, estimate.kernels)
    )
