"""The conditional cdfs of a mixture, for Rosenblatt's map."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxkde._models.maps.axes import Axes
from jaxkde._models.mixture import strips, transforms
from jaxkde._models.mixture.gaussians import Gaussians
from jaxkde._models.mixture.transforms import GappedProbit
from jaxkde._numerics import cells, normal
from jaxkde._numerics.gaps import Place
from jaxkde._numerics.rosenblatt import Conditional, in_turn
from jaxkde._numerics.tensor import where
from jaxkde._numerics.unit import Unit, safe_log, select


def _mixed_cdf(weights: Float[Array, "m 2 k"], each: Unit) -> Unit:
    probabilities = each.map(lambda x: (weights * x).sum(axis=(1, 2)))
    return probabilities.map(lambda x: x / (probabilities.u + probabilities.v))


def with_labels(axis: Axes, frequencies: Array | None, at: Unit, usual: Unit) -> Unit:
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
    axes: Axes, gaussians: Gaussians, given: Place | Unit, inverse: bool
) -> tuple[Any, Float[Array, " m"]]:
    """Return the results of the map or of its `inverse`, and the log density at its points."""
    like = jax.tree.leaves(given)[0]
    dimension, count = like.shape
    # On more axes the map is that of the Gaussians alone, whose derivative is their density.
    edges = (
        None if dimension > 1 else jax.tree.map(lambda x: x[0], strips.edges_of(axes, gaussians))
    )

    def of_axis(earlier: tuple[Array, Array], each: tuple[Any, ...], _: Any) -> tuple:
        """`earlier` are the values so far, or zeros, and their log densities."""
        (z, logs), (j, axis, row, frequencies) = earlier, each
        weights, start = gaussians.posterior(logs), gaussians.standardise(row, z)

        def residuals(values: Array) -> Array:
            return start + row[j] * values.T[..., None]

        def cdf(place: Place) -> Unit:
            usual = normal.cdf(residuals(transforms.of_axis(axis, place)[0]))
            plain = _mixed_cdf(weights, with_labels(axis, frequencies, place.at, usual))
            return plain if edges is None else strips.cdf(axis, edges, place.at, plain)

        def advance(place: Place) -> tuple[Array, Array]:
            at, (values, log_jacobians) = place.at, transforms.of_axis(axis, place)
            squares = jnp.minimum(jnp.abs(residuals(values)), 1e15) ** 2
            more = jnp.log(row[j]) + normal.LOG_PEAK + log_jacobians.T[..., None] - squares / 2
            if frequencies is not None:
                level = safe_log(frequencies[axis.cells.label(at)] / axis.cells.edges[1])
                values, more = where(
                    axis.cells.categorical > 0, (0 * values, level), (values, more)
                )
            return z.at[j].set(values), logs + more

        return Conditional(cdf, GappedProbit.of(axis).inverse, transforms.LIMIT), advance

    zeros = partial(jnp.zeros, dtype=like.dtype)
    start = zeros((dimension, 2, count)), zeros((count, *gaussians.weights.shape))
    index = jnp.arange(dimension, dtype=jnp.uint32)
    each = index, axes, gaussians.whiteners, gaussians.frequencies
    (_, logs), results = in_turn(of_axis, start, each, given, inverse)
    return results, gaussians.log_total(logs)


def forward(axes: Axes, gaussians: Gaussians, place: Place) -> tuple[Unit, Float[Array, " m"]]:
    """Return points `(d, m)` of the frame as points of the cube, and their log density."""
    inside = place._replace(at=jax.vmap(transforms.off_bounds)(axes, place.at))
    return _in_turn(axes, gaussians, inside, False)


def inverse(axes: Axes, gaussians: Gaussians, probabilities: Unit) -> Place:
    """Return the points of the frame that have these conditional cdfs."""
    return _in_turn(axes, gaussians, probabilities, True)[0]
