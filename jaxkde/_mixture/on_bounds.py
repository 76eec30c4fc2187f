"""A mixture's density on a bound.

Both charts run to infinity there, so a correlated Gaussian gives either no density or an infinite
one. A bound has no mass, so its value is free to choose: it is the fitted margin's there, times the
other axes' conditional a little inside.

A point mass on a bound has a narrow cell, in which the density is taken as level.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxkde._jax.blocks import shortcut_if
from jaxkde._math import normal
from jaxkde._math.unit import Unit, safe_log, select
from jaxkde._mixture import charts
from jaxkde._mixture.gaussians import Gaussians
from jaxkde._warp.axes import Axes


def snapped(axes: Axes, at: Unit) -> Unit:
    """Return the points, with those in a point mass' cell at a bound moved onto that bound."""
    cells = jnp.where(axes.margin.piles.share[:, :2] > 0, 2 * jax.vmap(charts.insets)(axes), 0)
    lower, upper = (cells > 0).T[..., None] & (jnp.stack(at) < cells.T[..., None])
    bound = upper.astype(at.u.dtype)
    return select(lower | upper, Unit(bound, 1 - bound), at)


def _marginal(
    gaussians: Gaussians, axis: Array, z: Float[Array, "2 2 2"], log_slopes: Array
) -> tuple[Float[Array, "2"], Float[Array, "2"]]:
    """Return one axis' log density at both insets, and its mass within twice their distance.

    `z` has the values on each chart, at the insets and twice as far, from each bound.
    """
    deviations = jnp.sqrt((gaussians.roots[axis] ** 2).sum(axis=0))
    inside, ends = (z.transpose(1, 2, 0)[..., None] - gaussians.means[axis]) / deviations
    logs = normal.LOG_PEAK - inside**2 / 2 - jnp.log(deviations) + log_slopes[:, 0].T[..., None]
    tails = normal.below(ends * np.array([1, -1], z.dtype)[:, None, None])
    return gaussians.log_total(logs), (tails * gaussians.weights).sum(axis=(1, 2))


def log_factor(
    axes: Axes, gaussians: Gaussians, unconditional: Gaussians | None, at: Unit
) -> Float[Array, " m"]:
    """Return the log of the density at the points, over the mixture's `charts.off_bounds` of them.

    The margins of a conditional's `axes` are those of the last ones of the `unconditional` mixture.
    """
    on_bounds = (jnp.stack(at, axis=1) <= 0) & (axes.link.open == 0)[..., None]

    def of_axis(axis: Axes, index: Array) -> Float[Array, "2"]:
        def from_bounds(distances: Array) -> Unit:
            # An open side has no bound, and its centre stands in.
            distances = jnp.where(axis.link.open > 0, jnp.stack(axis.link.centre), distances)
            return Unit(distances, 1 - distances).mirror_where(jnp.array([False, True]))

        insets = charts.insets(axis)
        charted = charts.of_axis(axis, from_bounds(jnp.stack([insets, 2 * insets])))
        inside, mass = _marginal(gaussians, index, *charted)
        level = safe_log(mass / (2 * insets)) - inside
        if unconditional is not None:
            inside, _ = _marginal(unconditional, index, *charted)
        by_margin = axis.forward(from_bounds(0 * insets))[1] - inside
        return jnp.where(axis.margin.piles.share[:2] > 0, jnp.where(mass > 0, level, 0), by_margin)

    def factors() -> Array:
        each = jax.vmap(of_axis)(axes, jnp.arange(-len(at.u), 0))
        return jnp.where(on_bounds, each[..., None], 0).sum(axis=(0, 1))

    return shortcut_if(~on_bounds.any(), lambda: jnp.zeros_like(at.u[0]), factors)
