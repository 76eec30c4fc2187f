"""A mixture's density on a bound.

Both transforms run to infinity there, so a correlated Gaussian gives either no density or an
infinite one. A bound has no mass, so its value is free to choose: it is the fitted margin's there,
times the other axes' conditional a little inside. A bound that has a point mass needs no such rule.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxkde._backend.blocks import shortcut_if
from jaxkde._models.maps.axes import Axes
from jaxkde._models.mixture import transforms
from jaxkde._models.mixture.gaussians import Gaussians
from jaxkde._numerics import normal
from jaxkde._numerics.gaps import Place
from jaxkde._numerics.unit import Unit


def nearest(axis: Axes) -> Float[Array, "2"]:
    """Return how near to each bound a climb may go."""
    return axis.margin.near_bounds.nearest * transforms.scales(axis.link)


def log_factor(axes: Axes, gaussians: Gaussians, at: Unit) -> Float[Array, " m"]:
    """Return the log ratio of the density at the points to the mixture's at their insets.

    The `axes` are the last ones of the `gaussians`, which no condition has changed.
    """
    count, plain = len(at.u), (axes.link.open == 0) & axes.margin.near_bounds.by_margin
    plain = plain if axes.gaps is None else plain & ~jax.vmap(transforms.on_bounds)(axes)
    on_bounds = (jnp.stack(at, axis=1) <= 0) & plain[..., None]

    def of_axis(axis: Axes, means: Array, roots: Array) -> Float[Array, "2"]:
        # An open side has no bound, and its centre stands in.
        distances = jnp.where(axis.link.open > 0, jnp.stack(axis.link.centre), 0)
        bounds = Unit(distances, 1 - distances).mirror_where(jnp.array([False, True]))
        z, log_jacobians = transforms.of_axis(axis, Place(transforms.off_bounds(axis, bounds)))
        variances = (roots**2).sum(axis=0)
        logs = (
            normal.LOG_PEAK - ((z.T[..., None] - means) ** 2 / variances + jnp.log(variances)) / 2
        )
        return axis.forward(bounds)[1] - gaussians.log_total(logs + log_jacobians.T[..., None])

    def factors() -> Array:
        each = jax.vmap(of_axis)(axes, gaussians.means[-count:], gaussians.roots[-count:])
        return jnp.where(on_bounds, each[..., None], 0).sum(axis=(0, 1))

    return shortcut_if(~on_bounds.any(), lambda: jnp.zeros_like(at.u[0]), factors)
