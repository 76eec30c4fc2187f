"""A mixture's density on a bound.

Both transforms run to infinity there, so a correlated Gaussian gives either no density or an
infinite one. A bound has no mass, so its value is free to choose: it is the fitted margin's there,
times the other axes' conditional a little inside. Where the bound has a point mass, it is the
mixture's own in the middle of that cell.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxkde._backend.blocks import shortcut_if
from jaxkde._models.maps.axes import Axes
from jaxkde._models.maps.spreading import MASS_CELL_WIDTH
from jaxkde._models.mixture import transforms
from jaxkde._models.mixture.gaussians import Gaussians
from jaxkde._numerics import normal
from jaxkde._numerics.unit import Unit, moved_inside

# The mixture may rise for ever towards a point mass' bound, which would leave it no highest point.
# So it is level in this outermost part of the cell, which can lose about 1% of the mass.
_SLIVER = 1 / 64


def nearest(axis: Axes) -> Float[Array, "2"]:
    """Return how near to each bound a climb may go."""
    parts = jnp.where(
        axis.margin.mass_cells.probability[:2] > 0, _SLIVER * MASS_CELL_WIDTH, MASS_CELL_WIDTH / 2
    )
    return parts.astype(axis.size.dtype) * transforms.scales(axis.link)


def levelled(axes: Axes, at: Unit) -> Unit:
    """Return the points, with those in the outermost sliver of a point mass moved to its edge."""
    u, v = jnp.where(axes.margin.mass_cells.probability[:, :2] > 0, jax.vmap(nearest)(axes), 0).T[
        ..., None
    ]
    return moved_inside(at, (u, v), ((at.u > 0) & (at.u < u), (at.v > 0) & (at.v < v)))


def log_factor(axes: Axes, gaussians: Gaussians, at: Unit) -> Float[Array, " m"]:
    """Return the log ratio of the density at the points to the mixture's at their insets.

    The `axes` are the last ones of the `gaussians`, which no condition has changed.
    """
    count, plain = (
        len(at.u),
        (axes.link.open == 0) & (axes.margin.mass_cells.probability[:, :2] == 0),
    )
    on_bounds = (jnp.stack(at, axis=1) <= 0) & plain[..., None]

    def of_axis(axis: Axes, means: Array, roots: Array) -> Float[Array, "2"]:
        # An open side has no bound, and its centre stands in.
        distances = jnp.where(axis.link.open > 0, jnp.stack(axis.link.centre), 0)
        bounds = Unit(distances, 1 - distances).mirror_where(jnp.array([False, True]))
        z, log_jacobians = transforms.of_axis(axis, transforms.off_bounds(axis, bounds))
        variances = (roots**2).sum(axis=0)
        logs = (
            normal.LOG_PEAK - ((z.T[..., None] - means) ** 2 / variances + jnp.log(variances)) / 2
        )
        return axis.forward(bounds)[1] - gaussians.log_total(logs + log_jacobians.T[..., None])

    def factors() -> Array:
        each = jax.vmap(of_axis)(axes, gaussians.means[-count:], gaussians.roots[-count:])
        return jnp.where(on_bounds, each[..., None], 0).sum(axis=(0, 1))

    return shortcut_if(~on_bounds.any(), lambda: jnp.zeros_like(at.u[0]), factors)
