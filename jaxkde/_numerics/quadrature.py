"""Rules for integrating over the unit interval."""

import itertools
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxkde._backend.loops import map_axes
from jaxkde._numerics.sequence import even_points
from jaxkde._numerics.tensor import log_weighted_sum
from jaxkde._numerics.unit import Unit, difference


def cell_widths(nodes: Unit) -> Array:
    """Return each node's distance to the one before, with 0 for the first and a final 0."""
    return jnp.pad(difference(nodes.take(slice(1, None)), nodes.take(slice(-1))), 1)


def trapezoid(nodes: Unit) -> Array:
    """Return the weights of the trapezoid rule on these nodes."""
    widths = cell_widths(nodes)
    return (widths[:-1] + widths[1:]) / 2


def even_in_angle(cells: int) -> np.ndarray:
    """Return the edges of cells that are even in kernel widths, and so narrow towards 0 and 1."""
    return np.sin(np.linspace(0, np.pi / 2, cells + 1)) ** 2


def _cell_rule(count: int) -> tuple[Float[np.ndarray, "count q"], Float[np.ndarray, " q"]]:
    """Return offsets within the cell of so many whole numbers, and their weights."""
    if count > 4:
        return lattice(count, 256), np.full(256, 1 / 256)
    nodes, weights = np.polynomial.legendre.leggauss((16, 8, 5, 4)[count - 1])
    index = np.array(list(itertools.product(range(len(nodes)), repeat=count))).T
    return nodes[index] / 2, (weights[index] / 2).prod(axis=0)


def lattice(count: int, size: int) -> Float[np.ndarray, "count size"]:
    """Return `size` offsets of equal weight, a power of two, that are even on so many axes."""
    return even_points(count, size)[:, 0] - 0.5


def log_cell_mean(
    log_pdf: Callable[[Unit], Array], at: Unit, whole: np.ndarray, width: Float[Array, "d 1"]
) -> Float[Array, " m"]:
    """Return the log of a density's mean over the cells about the points, by Gauss' rule.

    `whole` marks the axes of integers, on which a cell is `1 / width` of the frame.
    """
    nodes, weights = _cell_rule(whole.sum())
    offsets = np.zeros((len(weights), len(whole), 1), at.u.dtype)
    offsets[:, whole, 0] = nodes.T
    logs = map_axes(lambda x: log_pdf(at.shift(x / width)), offsets)
    return log_weighted_sum(logs.T, jnp.asarray(weights, logs.dtype))
