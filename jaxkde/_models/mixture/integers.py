"""Whole numbers under a mixture: each stands for a cell, which is a box on either transform.

A correlated Gaussian may rise without limit into a corner of the support, so no even rule can
integrate it over a cell there. Genz's (1992) takes the axes in turn: it multiplies their
conditional probabilities, and draws each value within its own side. Its terms are bounded, and for
any number of nodes they sum to 1 over the cells.
"""

from functools import partial

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxkde._backend import loops
from jaxkde._backend.loops import fold_axes
from jaxkde._models.maps.axes import Axes
from jaxkde._models.mixture.gaussians import FOLDS, Gaussians
from jaxkde._models.mixture.ranges import Sides, after_first
from jaxkde._numerics import normal
from jaxkde._numerics.sequence import even_points
from jaxkde._numerics.tensor import log_add
from jaxkde._numerics.unit import Unit

# Each fold has nodes of its own, and together they give a probability to about 1%.
_NODES = 16


def _in_turn(
    whiteners: Float[Array, "c c 2 k"],
    residuals: Float[Array, "c m 2 k"],
    sides: Sides,
    parts: Float[Array, "c k"],
) -> Float[Array, "m 2 k"]:
    """Return one node's estimate of each component's log mean density.

    `residuals` are those that the axes would have if their values were 0.
    """

    def step(earlier: tuple[Array, Array], each: tuple) -> tuple[tuple[Array, Array], None]:
        (residuals, logs), (axis, column, own, part) = earlier, each
        lower, width, log_jacobian = (x.T[..., None] for x in own)
        start, scale = residuals[axis], column[axis]
        # So far out that it would overflow, a component has no say.
        side = jnp.clip(start + scale * lower, -1e15, 1e15)
        more, drawn = normal.within(side, scale * width, part)
        z = (drawn - start) / scale
        return (residuals + column[:, None] * z, logs + more + log_jacobian + jnp.log(scale)), None

    each = jnp.arange(len(parts), dtype=jnp.uint32), whiteners.swapaxes(0, 1), sides, parts
    return loops.scan(loops.checkpointed(step), (residuals, 0 * residuals[0]), each)[0][1]


def _parts(count: int, nodes: int, like: Float[Array, "2 k"]) -> Float[Array, "nodes count k"]:
    points = even_points(count, nodes, FOLDS).transpose(2, 0, 1)
    # The mixture of a single fold may have any number of components.
    size = like.shape[-1]
    return jnp.tile(points.astype(like.dtype), -(-size // FOLDS))[..., :size]


def log_mean_pdf(count: int, axes: Axes, gaussians: Gaussians, at: Unit) -> Float[Array, " m"]:
    """Return the log of the mean density over the cells of the last `count` axes."""
    logs, whiteners, residuals, sides = after_first(count, axes, gaussians, at)
    at_node = partial(_in_turn, whiteners, residuals, sides)
    # The last axis needs no draw.
    parts = _parts(count, _NODES if count > 1 else 1, gaussians.weights)
    means = fold_axes(log_add, at_node, parts) - float(np.log(len(parts)))
    return gaussians.log_total(logs + means)
