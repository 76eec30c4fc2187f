"""The conditional cdfs of a mixture, for Rosenblatt's map."""

from functools import partial
from typing import Any, cast

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxkde._backend.blocks import shortcut_if
from jaxkde._models.maps.axes import Axes
from jaxkde._models.maps.cells import Cells
from jaxkde._models.mixture import strips, transforms
from jaxkde._models.mixture.gaussians import Gaussians
from jaxkde._models.mixture.transforms import GappedProbit
from jaxkde._numerics import cells, normal, triangular
from jaxkde._numerics.gaps import Place
from jaxkde._numerics.rosenblatt import Conditional, in_turn
from jaxkde._numerics.tensor import where
from jaxkde._numerics.unit import Unit, safe_log, select

# A thin conditional may lie many of its own deviations from that guess.
_LEAST_SPREAD = 0.1


def _tail(weights: Float[Array, "m 2 k"], scores: Float[Array, "m 2 k"]) -> Float[Array, " m"]:
    return (weights * normal.below(scores)).sum(axis=(1, 2))


def _guess(weights: Array, start: Array, slope: Array, target: Unit) -> tuple[Array, Array]:
    """Return about where on the probit a conditional has its `target` cdf, and its spread.

    It is taken for a normal, and the normal scores for the probit, which is scaled to be like them.
    """
    weights, means, slope, target = jax.lax.stop_gradient((weights, -start / slope, slope, target))
    mean = (weights * means).sum(axis=(1, 2))
    spread = jnp.sqrt((weights * ((means - mean[:, None, None]) ** 2 + slope**-2)).sum(axis=(1, 2)))
    return mean + spread * normal.score(target), spread.clip(min=_LEAST_SPREAD)


def of_labels(axis: Axes, frequencies: Float[Array, "labels 2 k"], at: Unit) -> Unit:
    """Return each component's cdf `(m, 2, k)` on a categorical axis."""
    label, part = cells.place(cast(Cells, axis.cells).edges, at.u)
    below, above = cells.edges_of(frequencies), cells.edges_of(frequencies[::-1])[::-1]
    part, own = part[:, None, None], frequencies[label]
    return Unit(below[label] + part * own, above[label + 1] + (1 - part) * own)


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

    def of_axis(earlier: tuple[Array, Array], each: tuple[Any, ...], own: Any) -> tuple:
        """`earlier` are the values so far, or zeros, and their log densities."""
        (z, logs), (j, axis, row, slope, frequencies) = earlier, each
        weights, start = gaussians.posterior(logs), gaussians.standardise(row, z)

        def residuals(values: Array) -> Array:
            return start + slope * transforms.stored(values).T[..., None]

        def cdf(place: Place) -> Unit:
            scores = residuals(transforms.of_axis(axis, place)[0])
            if inverse:
                # A search needs the digits of its target's tail alone.
                signs = jnp.where(own.u > own.v, -1, 1).astype(scores.dtype)
                tail = _tail(weights, signs[:, None, None] * scores).clip(max=1)
                usual = Unit(tail, 1 - tail).mirror_where(own.u > own.v)
            else:
                usual = Unit(_tail(weights, scores), _tail(weights, -scores))

            def by_labels() -> Unit:
                each = of_labels(axis, frequencies, place.at)
                totals = each.map(lambda x: (weights * x).sum(axis=(1, 2)))
                return select(axis.cells.categorical > 0, totals, usual)

            is_numeric = frequencies is None or axis.cells.categorical == 0
            sums = shortcut_if(is_numeric, lambda: usual, by_labels)
            plain = sums.map(lambda x: x / (sums.u + sums.v))
            return plain if edges is None else strips.cdf(axis, edges, place.at, plain)

        def advance(place: Place) -> tuple[Array, Array]:
            at, (values, log_jacobians) = place.at, transforms.of_axis(axis, place)
            squares = jnp.minimum(jnp.abs(residuals(values)), 1e15) ** 2
            more = (
                jnp.log(slope)
                + normal.LOG_PEAK
                + transforms.stored(log_jacobians).T[..., None]
                - squares / 2
            )
            if frequencies is not None:
                level = safe_log(frequencies[axis.cells.label(at)] / axis.cells.edges[1])
                values, more = where(
                    axis.cells.categorical > 0, (0 * values, level), (values, more)
                )
            return z.at[j].set(values), logs + more

        def point(offsets: Array) -> Place:
            return GappedProbit.of(axis).inverse(guess + spread * offsets)

        guess, spread = _guess(weights, start, slope, own) if inverse else (0, 1)
        return Conditional(cdf, point, 2 * transforms.LIMIT / spread), advance

    zeros = partial(jnp.zeros, dtype=like.dtype)
    start = zeros((dimension, 2, count)), zeros((count, *gaussians.weights.shape))
    index = jnp.arange(dimension, dtype=jnp.uint32)
    each = (
        index,
        axes,
        gaussians.whiteners,
        triangular.diagonal(gaussians.whiteners),
        gaussians.frequencies,
    )
    (_, logs), results = in_turn(of_axis, start, each, given, inverse)
    return results, gaussians.log_total(logs)


def forward(axes: Axes, gaussians: Gaussians, place: Place) -> tuple[Unit, Float[Array, " m"]]:
    """Return points `(d, m)` of the frame as points of the cube, and their log density."""
    inside = place._replace(at=jax.vmap(transforms.off_bounds)(axes, place.at))
    return _in_turn(axes, gaussians, inside, False)


def inverse(axes: Axes, gaussians: Gaussians, probabilities: Unit) -> Place:
    """Return the points of the frame that have these conditional cdfs."""
    return _in_turn(axes, gaussians, probabilities, True)[0]
