"""Rules for integrating over the unit interval."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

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
