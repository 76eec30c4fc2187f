"""Placing whole numbers and point masses within their ranges, before the mixture is fitted."""

from functools import partial
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxkde._backend import loops
from jaxkde._backend.blocks import shortcut_if
from jaxkde._backend.loops import map_axes
from jaxkde._models.maps.axes import GAP_DEVIATIONS, Axes, gap_part
from jaxkde._models.maps.cells import Cells
from jaxkde._models.mixture import transforms
from jaxkde._models.mixture.ranges import sides_of
from jaxkde._numerics import normal, triangular
from jaxkde._numerics.gaps import Gaps, Place, on_point_mass
from jaxkde._numerics.tensor import einsum, matmul
from jaxkde._numerics.unit import Unit, difference, safe_divide

# On two values an axis, a sweep closes about a third of the gap to the correlation that fits best.
_SWEEPS = 16


def within_cells(axes: Axes, at: Unit, weights: Array, size: Array, whole: np.ndarray) -> Unit:
    """Return the rows, with their `whole` numbers placed in their cells by `_drawn`."""
    own = axes.take(whole)
    cell = cast(Cells, own.cells).width[:, None]
    middles = jax.lax.stop_gradient((jnp.floor(at.u[whole] / cell) + 0.5) * cell)
    lower, width, _ = (
        x[:, transforms.NORMAL_SCORES] for x in sides_of(own, Unit(middles, 1 - middles))
    )
    z = normal.score(jax.vmap(Axes.forward)(axes, at)[0])
    z = _drawn(z, whole, lower, width, weights, size)
    placed = map_axes(Axes.inverse, own, normal.cdf(z[whole]))
    return Unit(at.u.at[whole].set(placed.u), at.v.at[whole].set(placed.v))


def _standardised(gaps: Gaps, at: Unit, parts: Array, weights: Array, size: Array) -> Array:
    """Return the parts with the mean and the spread in each gap that its margin expects.

    The noise of the draws would otherwise move a point mass' probability by about 0.2/sqrt(n).
    """
    members, scores = gaps.members(at), (parts - 0.5) * GAP_DEVIATIONS
    sums = einsum(
        "dsn,kdn->kds",
        members.astype(parts.dtype),
        jnp.stack([scores**k for k in range(3)]) * weights,
    )
    rows, total, squares = size * sums[..., None]
    # One row's prior keeps a point mass of a single row in its place.
    mean = total / (rows + 1)
    mean, scale = gaps.pick(
        members, (mean, jax.lax.rsqrt((squares + 1) / (rows + 1) - mean**2)), (0, 1)
    )
    return (scores - mean) * scale / GAP_DEVIATIONS + 0.5


def within_gaps(axes: Axes, place: Place, weights: Array, size: Array) -> Float[Array, "d n"]:
    """Return how far across its gap each value on a point mass is placed by `_drawn`."""
    at, parts = place
    gaps = cast(Gaps, axes.gaps)
    on_mass = on_point_mass(gaps, at)

    def placed() -> Array:
        def cdf(part: Array) -> Unit:
            return jax.vmap(lambda own, x: own.forward(x, part)[0])(axes, at)

        low, middle, high = map(Unit, *jax.vmap(cdf)(jnp.array([0, 0.5, 1], weights.dtype)))
        lower, z, upper = map(normal.score, (low, middle, high))
        z = _drawn(z, np.arange(len(z)), lower, jnp.where(on_mass, upper - lower, 0), weights, size)
        up = safe_divide(-difference(low, normal.cdf(z)), -difference(low, high))
        return jnp.where(on_mass, _standardised(gaps, at, gap_part(up), weights, size), parts)

    return shortcut_if(~gaps.used.any(), lambda: parts, placed)


def _drawn(
    z: Array, whole: np.ndarray, lower: Array, width: Array, weights: Array, size: Array
) -> Array:
    """Return the rows' normal scores `z`, with those of these axes drawn within their ranges.

    Any place in its range stands for the same value. But places that are even and independent make
    a density of steps, whose dependence a few Gaussians would understate. These are drawn under a
    Gaussian copula that is fitted to them in turn, which is stochastic EM.
    """
    count = len(whole)
    # So many independent rows keep a small sample from drawing itself onto a plane.
    shrinkage = 2 * len(z) / (size + 2 * len(z))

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
    return loops.scan(sweep, z, keys)[0]
