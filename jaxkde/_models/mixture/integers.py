"""Whole numbers under a mixture: each stands for a cell, which is a box on either transform.

A correlated Gaussian may rise without limit into a corner of the support, so no even rule can
integrate it over a cell there. Genz's (1992) takes the axes in turn: it multiplies their
conditional probabilities, and draws each value within its own side. Its terms are bounded, and for
any number of nodes they sum to 1 over the cells.
"""

from functools import partial
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxkde._backend import loops
from jaxkde._backend.loops import fold_axes, map_axes
from jaxkde._models.maps.axes import Axes
from jaxkde._models.maps.cells import Cells
from jaxkde._models.mixture import transforms
from jaxkde._models.mixture.gaussians import FOLDS, Gaussians
from jaxkde._numerics import normal, triangular
from jaxkde._numerics.sequence import even_points
from jaxkde._numerics.tensor import log_add, matmul
from jaxkde._numerics.unit import Unit

# Each fold has nodes of its own, and together they give a probability to about 1%.
_NODES = 16
# A conditional is one point's work, and has the spread within its cell to get right too.
_CONDITIONAL_NODES = 64
# On a transform, the difference of a narrower cell's sides has too few digits to be its width.
_NARROW = 0.02
# On two values an axis, a sweep closes about a third of the gap to the correlation that fits best.
_SWEEPS = 16


class Sides(NamedTuple):
    """The cells of points on both transforms, `(d, 2, m)` each. A continuous value has no width."""

    lower: Array
    width: Array
    log_jacobian: Array
    """Of the transform, on average over the cell."""


def _sides(axes: Axes, at: Unit) -> Sides:
    def of_axis(axis: Axes, at: Unit) -> Sides:
        cell, closed = cast(Cells, axis.cells).width, axis.link.open == 0
        at = transforms.off_bounds(axis, at).take(None)
        at = at.shift(cell * np.array([[-0.5], [0], [0.5]], cell.dtype))
        # Rounding must not take a side beyond a bound.
        at = Unit(
            *(jnp.where(own, jnp.maximum(x, 0), x) for own, x in zip(closed, at, strict=True))
        )
        z, log_jacobians = transforms.of_axis(axis, at)
        width, log_jacobian = z[:, 2] - z[:, 0], log_jacobians[:, 1]
        wide = width > _NARROW
        mean = jnp.log(jnp.where(wide, width, 1) / jnp.where(wide, cell, 1))
        width = jnp.where(
            wide, width, jnp.exp(jnp.where(wide | (cell == 0), 0, log_jacobian)) * cell
        )
        lower = jnp.where(wide, z[:, 0], z[:, 1] - width / 2)
        return Sides(lower, width, jnp.where(wide, mean, log_jacobian))

    return jax.vmap(of_axis)(axes, at)


def _in_turn(
    whiteners: Float[Array, "c c 2 k"],
    residuals: Float[Array, "c m 2 k"],
    sides: Sides,
    parts: Float[Array, "c k"],
) -> tuple[Float[Array, "m 2 k"], Float[Array, "c m 2 k"]]:
    """Return one node's estimate of each component's log mean density, and the node's values.

    `residuals` are those that the axes would have if their values were 0.
    """

    def step(earlier: tuple[Array, Array], each: tuple) -> tuple[tuple[Array, Array], Array]:
        (residuals, logs), (axis, column, own, part) = earlier, each
        lower, width, log_jacobian = (x.T[..., None] for x in own)
        start, scale = residuals[axis], column[axis]
        # So far out that it would overflow, a component has no say.
        side = jnp.clip(start + scale * lower, -1e15, 1e15)
        more, drawn = normal.within(side, scale * width, part)
        z = (drawn - start) / scale
        return (residuals + column[:, None] * z, logs + more + log_jacobian + jnp.log(scale)), z

    each = jnp.arange(len(parts), dtype=jnp.uint32), whiteners.swapaxes(0, 1), sides, parts
    (_, logs), z = loops.scan(loops.checkpointed(step), (residuals, 0 * residuals[0]), each)
    return logs, z


def _parts(count: int, nodes: int, like: Float[Array, "2 k"]) -> Float[Array, "nodes count k"]:
    points = even_points(count, nodes, FOLDS).transpose(2, 0, 1)
    # The mixture of a single fold may have any number of components.
    size = like.shape[-1]
    return jnp.tile(points.astype(like.dtype), -(-size // FOLDS))[..., :size]


def log_mean_pdf(count: int, axes: Axes, gaussians: Gaussians, at: Unit) -> Float[Array, " m"]:
    """Return the log of the mean density over the cells of the last `count` axes."""
    first, last = slice(len(at.u) - count), slice(len(at.u) - count, None)
    z, logs = jnp.zeros((len(at.u), 2, at.u.shape[-1]), at.u.dtype), jnp.zeros((), at.u.dtype)
    if count < len(at.u):
        points = transforms.locate(axes.take(first), at.take(first))
        logs = gaussians.first(first.stop).log_densities(*points)
        z = gaussians.without_labels(z.at[first].set(points.z))
    rows = gaussians.whiteners[last]
    residuals = map_axes(lambda row: gaussians.standardise(row, z), rows)
    at_node = partial(_in_turn, rows[:, last], residuals, _sides(axes.take(last), at.take(last)))
    # The last axis needs no draw.
    parts = _parts(count, _NODES if count > 1 else 1, gaussians.weights)
    means = fold_axes(log_add, lambda own: at_node(own)[0], parts) - float(np.log(len(parts)))
    return gaussians.log_total(logs + means)


def given_first(axes: Axes, gaussians: Gaussians, at: Unit) -> Gaussians:
    """Return the conditional of the later axes, given a point `(j, 1)` of these first `axes`."""
    fixed, cells = gaussians.first(len(at.u)), cast(Cells, axes.cells)
    sides = jax.tree.map(
        lambda x: jnp.where(cells.categorical[:, None, None] > 0, 0, x), _sides(axes, at)
    )
    residuals = -triangular.apply(fixed.whiteners, fixed.means)[:, None]
    parts = _parts(len(at.u), _CONDITIONAL_NODES, gaussians.weights)
    logs, z = jax.vmap(partial(_in_turn, fixed.whiteners, residuals, sides))(parts)
    logs += fixed.log_frequencies(jax.vmap(Cells.label)(cells, at))
    return gaussians.given(z[:, :, 0], logs[:, 0])


def within_cells(axes: Axes, at: Unit, weights: Array, size: Array, whole: np.ndarray) -> Unit:
    """Return the rows, with their `whole` numbers placed in their cells as the other axes suggest.

    Any place in its cell stands for the same number. But places that are even and independent make
    a density of steps, whose dependence a few Gaussians would understate. These are drawn under a
    Gaussian copula that is fitted to them in turn, which is stochastic EM.
    """
    own, count = axes.take(whole), len(whole)
    cell = cast(Cells, own.cells).width[:, None]
    middles = jax.lax.stop_gradient((jnp.floor(at.u[whole] / cell) + 0.5) * cell)
    lower, width, _ = (
        x[:, transforms.NORMAL_SCORES] for x in _sides(own, Unit(middles, 1 - middles))
    )
    # So many independent rows keep a small sample from drawing itself onto a plane.
    shrinkage = 2 * len(at.u) / (size + 2 * len(at.u))

    def place(precision: Array, z: Array, each: tuple) -> tuple[Array, None]:
        axis, lower, width, parts = each
        scale = jnp.sqrt(precision[axis, axis])
        mean = z[axis] - matmul(precision[axis], z) / scale**2
        _, drawn = normal.within((lower - mean) * scale, width * scale, parts)
        return z.at[axis].set(mean + drawn / scale), None

    @loops.checkpointed
    def sweep(z: Array, key: Array) -> tuple[Array, None]:
        covariance = (1 - shrinkage) * matmul(z * weights, z.T)
        whitener = triangular.whitener(covariance + shrinkage * triangular.identity(covariance))
        parts = jax.random.uniform(key, (len(weights), count), z.dtype, 1e-6, 1 - 1e-6).T
        each = whole.astype(np.uint32), lower, width, parts
        return loops.scan(partial(place, matmul(whitener.T, whitener)), z, each)[0], None

    # A Gibbs sampler needs numbers that are independent between its sweeps, as even ones are not.
    keys = jax.random.split(jax.random.key(0, impl="threefry2x32"), _SWEEPS)
    z = loops.scan(sweep, normal.score(jax.vmap(Axes.forward)(axes, at)[0]), keys)[0]
    placed = map_axes(Axes.inverse, own, normal.cdf(z[whole]))
    return Unit(at.u.at[whole].set(placed.u), at.v.at[whole].set(placed.v))
