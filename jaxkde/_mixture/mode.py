"""A mixture's highest point: a climb on the straight chart, in the shape of its components."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxkde._engine.picking import strata
from jaxkde._jax.loops import map_axes
from jaxkde._jax.promotion import usual_promotion
from jaxkde._math import descent, linear, triangular
from jaxkde._math.sequence import low_discrepancy
from jaxkde._math.tensor import einsum, matmul
from jaxkde._math.unit import Unit, select
from jaxkde._mixture import charts
from jaxkde._mixture.charts import STRAIGHT, Straight
from jaxkde._mixture.joint import Joint, log_pdf

# Half are draws, which find a spike of a margin. The rest are the components' means, since on many
# axes no draw comes near a peak.
_CANDIDATES = 4096
# A climb starts from the best candidate beyond each of these distances from the very best, in
# standard deviations, so that other peaks get a start too.
_RINGS = np.array([0, 0.1, 0.3, 0.6, 1, 1.5])


def _unmoved(joint: Joint, z: Float[Array, " d"]) -> Unit:
    return jax.vmap(lambda link, own: Straight.of(link).inverse(own))(joint.axes.link, z[:, None])


def _point(joint: Joint, z: Float[Array, " d"]) -> Unit:
    """No nearer to a bound than where the density on that bound is taken."""
    return jax.vmap(partial(charts.off_bounds, within=1))(joint.axes.link, _unmoved(joint, z))


def _height(joint: Joint, z: Float[Array, " d"]) -> Float[Array, ""]:
    return log_pdf(joint.axes, joint.gaussians, _point(joint, z))[0]


def _climb(joint: Joint, start: Array, log_slopes: Array, shares: Array) -> tuple[Array, Array]:
    """The summit and its height. The components have these `shares` of the density at the start."""
    whiteners = joint.gaussians.whiteners * jnp.exp(log_slopes - log_slopes[:, :1])[..., None]
    precision = einsum("iack,ibck->ab", whiteners * shares, whiteners)
    precision += 16 * jnp.finfo(start.dtype).eps * jnp.diag(jnp.diag(precision))
    basis = triangular.whitener(precision, 1e-2)

    def depth(position: Array) -> Array:
        return -_height(joint, start + matmul(position, basis))

    end = descent.bfgs(jax.value_and_grad(depth), 0 * start)
    return start + matmul(end.position, basis), -end.value


def _on_bound(joint: Joint, z: Array) -> Array:
    free, held = _unmoved(joint, z), _point(joint, z)
    return ((free.u != held.u) | (free.v != held.v))[:, 0]


@jax.custom_jvp
def _summit(joint: Joint, z: Float[Array, " d"]) -> Array:
    """`z`, moving with the maximum."""
    return z


@_summit.defjvp
@usual_promotion()
def _summit_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    joint, z = primals[0], _summit(*primals)
    slopes, held = jax.grad(_height, 1), _on_bound(joint, z)
    bend = jnp.where(held | held[:, None], jnp.eye(len(z)), jax.jacfwd(slopes, 1)(joint, z))
    pull = jax.jvp(lambda moved: slopes(moved, z), primals[:1], tangents[:1])[1]
    return z, -matmul(linear.inverse(bend.astype(z.dtype)), pull)


def mode(joint: Joint) -> Unit:
    """`(d, 1)`."""
    fixed, dtype = jax.lax.stop_gradient(joint), joint.axes.size.dtype
    index = jnp.arange(_CANDIDATES)
    shares = jnp.where(index % 2 == 0, 0.5, low_discrepancy(index // 2, joint.dimension, dtype))
    candidates = fixed.points(jnp.vstack([strata(_CANDIDATES, dtype), shares]))
    candidates = jax.vmap(partial(charts.off_bounds, within=1))(fixed.axes.link, candidates)
    (z, log_slopes), gaussians = charts.locate(fixed.axes, candidates), fixed.gaussians
    logs = gaussians.log_densities(z, log_slopes)
    heights, z = gaussians.log_total(logs), z[:, STRAIGHT]
    offsets = jnp.abs(z - z[:, jnp.argmax(heights), None])
    distances = (offsets / (offsets.mean(axis=-1, keepdims=True) + 1e-30)).mean(axis=0)
    best = jnp.argmax(jnp.where(distances >= _RINGS[:, None], heights, -jnp.inf), axis=-1)
    starts = z.T[best], jnp.moveaxis(log_slopes[..., best], -1, 0), gaussians.posterior(logs[best])
    summits, heights = map_axes(partial(_climb, fixed), *starts)
    top = summits[jnp.argmax(heights)]
    at = _point(joint, _summit(joint, top))
    bound = (at.u > at.v).astype(dtype)
    return select(_on_bound(fixed, top)[:, None], Unit(bound, 1 - bound), at)
