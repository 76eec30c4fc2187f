"""The probability of a box under a mixture, by Genz's (1992) separation of variables.

Each node takes a component's axes in turn. It multiplies their conditional probabilities, and draws
each value within its own side. No node misses the box, so a rare one keeps its relative accuracy,
provided that its rarest side comes first.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxkde._backend import loops
from jaxkde._models.interface.integrals import Boxes
from jaxkde._models.maps.axes import Axes
from jaxkde._models.mixture import rosenblatt, transforms
from jaxkde._models.mixture.gaussians import Gaussians
from jaxkde._numerics import normal
from jaxkde._numerics.sequence import low_discrepancy
from jaxkde._numerics.tensor import einsum
from jaxkde._numerics.unit import Unit, difference, select

NODES = 8192
"""A probability is then within about 0.001, and within a few percent of itself."""
# In deviations. No float32 holds the mass beyond.
_FURTHEST = 15.0
_ENDLESS = 1e9


def _corner(axis: Axes, own: tuple, corner: Unit) -> tuple[Float[Array, "2 m"], Unit]:
    """Return one axis' values on both transforms, and each component's cdf there."""
    (means, deviations, frequencies), middle = own, jnp.full_like(corner.u, 0.5)
    place = axis.from_box(select(corner.on_bound, Unit(middle, middle), corner))
    z = transforms.of_axis(axis, place)[0]
    z = jnp.where(corner.u <= 0, -_ENDLESS, jnp.where(corner.v <= 0, _ENDLESS, z))
    cdf = normal.cdf(jnp.clip((z.T[..., None] - means) / deviations, -_FURTHEST, _FURTHEST))
    ends = (corner.v <= 0).astype(z.dtype)[:, None, None]
    if frequencies is not None and axis.cells is not None:
        cdf = select(
            axis.cells.categorical > 0, rosenblatt.of_labels(axis, frequencies, place.at), cdf
        )
    return z, select(corner.on_bound[:, None, None], Unit(ends, 1 - ends), cdf)


class _Turn(NamedTuple):
    """What is known of one box after some of its axes."""

    covariances: Float[Array, "d d k"]
    """Given those axes."""
    column: Float[Array, "d k"]
    """The last one's, of Cholesky's factor."""
    drawn: Float[Array, " q"]
    """Its standard normal at each node."""
    means: Float[Array, "d q"]
    """Given the axes before it."""
    weights: Float[Array, " q"]


def _of_box(
    normals: tuple[Array, Array],
    index: Int[Array, " q"],
    weights: Array,
    order: Array,
    sides: Array,
) -> Float[Array, ""]:
    """Return the nodes' weighted probabilities of `sides`, `(d, 2 ends, 2 transforms)`.

    The `normals` are the components' means and covariances, whose axes are taken in this `order`.
    """
    means, covariances = normals
    on_probit, eps = index < means.shape[-1] // 2, jnp.finfo(means.dtype).eps

    def at_nodes(x: Array) -> Array:
        return x.at[..., index].get(mode="promise_in_bounds", wrap_negative_indices=False)

    def step(last: _Turn, each: tuple[Array, Array]) -> tuple[_Turn, None]:
        # A draw is applied a step late, since the compiler would repeat it for each axis.
        (axis, parts), centres = each, last.means + at_nodes(last.column) * last.drawn
        left = last.covariances - last.column * last.column[:, None]
        scale = jax.lax.rsqrt(jnp.maximum(left[axis, axis], eps * covariances[axis, axis]))
        ends = jnp.where(on_probit, sides[axis, :, :1], sides[axis, :, 1:]) - centres[axis]
        ends = jnp.clip(ends * at_nodes(scale), -_FURTHEST, _FURTHEST)
        mass, drawn = normal.between(ends[0], ends[1], parts)
        return _Turn(left, left[axis] * scale, drawn, centres, last.weights * mass), None

    parts = low_discrepancy(jnp.arange(len(index)), len(order), weights.dtype)
    start = _Turn(covariances, 0 * means, 0 * weights, at_nodes(means), weights)
    return loops.scan(loops.checkpointed(step), start, (order.astype(jnp.uint32), parts))[
        0
    ].weights.sum()


def probability(
    axes: Axes, gaussians: Gaussians, nodes: tuple[Array, Array], boxes: Boxes
) -> Float[Array, " m"]:
    """Return the mass between corners on the links' box, by `Gaussians.evenly_picked` nodes."""
    (index, weights), (lower, upper) = nodes, boxes
    lower = lower or Unit(jnp.zeros_like(upper.u), jnp.ones_like(upper.u))
    own = gaussians.means, gaussians.deviations, gaussians.frequencies
    corners = jax.tree.map(lambda *x: jnp.stack(x, axis=1), lower, upper)
    sides, cdf = jax.vmap(jax.vmap(_corner, (None, None, 0)))(axes, own, corners)
    each = jnp.maximum(-difference(cdf.take((slice(None), 0)), cdf.take((slice(None), 1))), 0)
    labels = jnp.ones_like(each[0])
    if axes.cells is not None:
        categorical = axes.cells.categorical[:, None, None, None] > 0
        labels = jnp.where(categorical, each, 1).prod(axis=0)
        sides = jnp.where(
            categorical, _ENDLESS * jnp.array([-1, 1], sides.dtype)[:, None, None], sides
        )
    orders = jnp.argsort(jax.lax.stop_gradient(each * gaussians.weights).sum(axis=(2, 3)), axis=0)

    roots = gaussians.roots
    covariances = einsum("ia...,ja...->ij...", roots, roots)
    normals = jax.tree.map(lambda x: jax.lax.collapse(x, -2), (gaussians.means, covariances))

    def of_box(order: Array, sides: Array, labels: Array) -> Array:
        return _of_box(normals, index, weights * labels.ravel()[index], order, sides)

    return jax.vmap(of_box, (1, -1, 0))(orders, sides, labels)
