"""The unit interval, cut into cells at increasing `edges`. Spare cells at the end have no width."""

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxkde._backend.accumulate import search, take
from jaxkde._numerics.unit import safe_divide

# Among more edges, a binary search is quicker than comparing a point with each.
_MOST_COMPARED = 64


def in_front(x: Float[Array, " k"], others: Array) -> Array:
    """Return the vector with an axis of its own before those of the `others`, to broadcast."""
    return x.reshape(-1, *[1] * others.ndim)


def index(edges: Float[Array, " k+1"], u: Array) -> Int[Array, "..."]:
    """Return the cell of each point. The upper end belongs to the last cell that has a width."""
    if len(edges) > _MOST_COMPARED:

        def is_below(k: Array, edges: Array, u: Array) -> Array:
            return (take(edges, k) <= u) & (take(edges, k) < edges[-1])

        return search(is_below, edges, u, len(edges) - 1)
    inner = in_front(edges[1:], u)
    return ((inner <= u) & (inner < edges[-1])).sum(axis=0, dtype=jnp.int32)


def across(edges: Float[Array, "k+1 ..."], u: Array) -> Float[Array, "k ..."]:
    """Return the part of each cell that lies below each point. Each may have its own edges."""
    edges = in_front(edges, u) if edges.ndim == 1 else edges
    parts = safe_divide(u - edges[:-1], edges[1:] - edges[:-1])
    # A point on an edge has the slope of the cell above it, and not the mean of the two.
    return jnp.where(parts < 0, 0, jnp.where(parts < 1, parts, 1))


def place(edges: Float[Array, " k+1"], u: Array) -> tuple[Int[Array, "..."], Array]:
    """Return each point's cell, and the part of that cell that lies below it."""
    cell = index(edges, u)
    start, end = take(edges, cell), take(edges, cell + 1)
    part = safe_divide(u - start, end - start)
    return cell, jnp.where(part < 0, 0, jnp.where(part < 1, part, 1))


def carried(edges: Array, widths: Float[Array, "k ..."], u: Array) -> Array:
    """Return the points that lie equally far across cells that have other `widths`."""
    if edges.ndim == widths.ndim == 1:
        cell, part = place(edges, u)
        return take(edges_of(widths), cell) + part * take(widths, cell)
    return ((in_front(widths, u) if widths.ndim == 1 else widths) * across(edges, u)).sum(axis=0)


def edges_of(widths: Float[Array, "k ..."]) -> Float[Array, "k+1 ..."]:
    """Return the edges of cells that have these widths, from 0 on."""
    return jnp.concatenate([jnp.zeros_like(widths[:1]), jnp.cumsum(widths, axis=0)])
