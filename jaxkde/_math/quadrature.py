"""Rules for integrating over the unit interval."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxkde._math.unit import Unit, difference


def cell_widths(nodes: Unit) -> Array:
    """The distance to the node before, 0 for the first node, and a final 0."""
    return jnp.pad(difference(nodes.take(slice(1, None)), nodes.take(slice(-1))), 1)


def trapezoid(nodes: Unit) -> Array:
    widths = cell_widths(nodes)
    return (widths[:-1] + widths[1:]) / 2


def even_in_angle(cells: int) -> np.ndarray:
    """The edges of cells that are even in kernel widths, and so narrow towards 0 and 1."""
    return np.sin(np.linspace(0, np.pi / 2, cells + 1)) ** 2
