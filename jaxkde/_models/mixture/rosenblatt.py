"""Rosenblatt's map of a mixture: each axis' cdf given the earlier ones, and the inverse of that."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxkde._backend import loops
from jaxkde._models.maps.axes import Axes
from jaxkde._models.mixture import transforms
from jaxkde._models.mixture.gaussians import Gaussians
from jaxkde._models.mixture.transforms import Probit
from jaxkde._numerics import cells, normal, roots
from jaxkde._numerics.tensor import where
from jaxkde._numerics.unit import Unit, safe_log, select

Cdf = Callable[[Unit], Unit]


def _mixed_cdf(weights: Float[Array, "m 2 k"], each: Unit) -> Unit:
    probabilities = each.map(lambda x: (weights * x).sum(axis=(1, 2)))
    return probabilities.map(lambda x: x / (probabilities.u + probabilities.v))


def _with_labels(axis: Axes, frequencies: Array | None, at: Unit, usual: Unit) -> Unit:
    """Return each component's cdf `(m, 2, k)`, on an axis that may be categorical."""
    if frequencies is None or axis.cells is None:
        return usual
    label, part = cells.place(axis.cells.edges, at.u)
    below, above = cells.edges_of(frequencies), cells.edges_of(frequencies[::-1])[::-1]
    part = part[:, None, None]
    own = Unit(
        below[label] + part * frequencies[label], above[label + 1] + (1 - part) * frequencies[label]
    )
    return select(axis.cells.categorical > 0, own, usual)


def _in_turn(
    work: Callable[[Axes, Cdf, Unit], tuple[Unit, Unit]],
    axes: Axes,
    gaussians: Gaussians,
    given: Unit,
) -> tuple[Unit, Float[Array, " m"]]:
    """Return the results of `work` on each axis in turn, and the log density at its points.

    `work` gives an axis' points and its result, from its conditional cdf and what is `given` of it.
    """
    dimension, count = given.u.shape

    @loops.checkpointed
    def step(earlier: tuple[Array, Array], each: tuple[Any, ...]) -> tuple:
        """Do one axis. `earlier` are the values so far, or zeros, and their log densities."""
        (z, logs), (j, axis, row, frequencies, own) = earlier, each
        weights, start = gaussians.posterior(logs), gaussians.standardise(row, z)

        def residuals(values: Array) -> Array:
            return start + row[j] * values.T[..., None]

        def cdf(at: Unit) -> Unit:
            usual = normal.cdf(residuals(transforms.of_axis(axis, at)[0]))
            return _mixed_cdf(weights, _with_labels(axis, frequencies, at, usual))

        at, result = work(axis, cdf, own)
        values, log_jacobians = transforms.of_axis(axis, at)
        squares = jnp.minimum(jnp.abs(residuals(values)), 1e15) ** 2
        more = jnp.log(row[j]) + normal.LOG_PEAK + log_jacobians.T[..., None] - squares / 2
        if frequencies is not None:
            labelled = 0 * values, safe_log(frequencies[axis.cells.label(at)] / axis.cells.edges[1])
            values, more = where(axis.cells.categorical > 0, labelled, (values, more))
        return (z.at[j].set(values), logs + more), result

    zeros = partial(jnp.zeros, dtype=given.u.dtype)
    start = zeros((dimension, 2, count)), zeros((count, *gaussians.weights.shape))
    index = jnp.arange(dimension, dtype=jnp.uint32)
    each = index, axes, gaussians.whiteners, gaussians.frequencies, given
    (_, logs), results = loops.scan(step, start, each)
    return results, gaussians.log_total(logs)


def forward(axes: Axes, gaussians: Gaussians, at: Unit) -> tuple[Unit, Float[Array, " m"]]:
    """Return points `(d, m)` of the frame as points of the cube, and their log density."""
    inside = jax.vmap(transforms.off_bounds)(axes, at)
    return _in_turn(lambda _, cdf, at: (at, cdf(at)), axes, gaussians, inside)


def inverse(axes: Axes, gaussians: Gaussians, probabilities: Unit) -> Unit:
    """Return the points of the frame that have these conditional cdfs."""

    def solve(axis: Axes, cdf: Cdf, probabilities: Unit) -> tuple[Unit, Unit]:
        place = Probit.of(axis.link).inverse
        at = place(roots.invert(lambda z: cdf(place(z)), probabilities, transforms.LIMIT))
        return at, at

    return _in_turn(solve, axes, gaussians, probabilities)[0]
