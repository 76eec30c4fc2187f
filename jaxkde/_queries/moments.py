"""The mean, the covariance and the entropy.

A model gives the moments of its intervals. The rest are means over quasi-random nodes.
"""

import jax.numpy as jnp
from jax.tree_util import Partial
from jaxtyping import Array, Float

from jaxkde._data.frame import Frame
from jaxkde._data.geometry import Kind
from jaxkde._models.interface.density import Density
from jaxkde._numerics.tensor import inner, matmul, where
from jaxkde._numerics.unit import Unit, difference, select
from jaxkde._queries.draws import reweighted, weighted_nodes
from jaxkde._queries.effort import asked_once, query

# The moments of circles and whole numbers are then good to about 1e-3 of their spread.
NODES = 2**16
# They leave an error of about 0.002 nats on two axes, and 0.01 on ten.
_ENTROPY_NODES = 2**14


def _by_nodes(fitted: Density, near: Unit) -> tuple[Unit, Float[Array, "d d"]]:
    """Return the mean and the covariance from quasi-random points.

    On a circle they are the circular mean, and the covariance of the offsets from it.
    """
    frame, (at, weights) = fitted.frame, weighted_nodes(fitted, NODES)
    offsets = -difference(near, at)
    angles, circles = 2 * jnp.pi * offsets, frame.kinds.circles
    shift, sine, cosine = (
        matmul(x, weights)[:, None] for x in (offsets, jnp.sin(angles), jnp.cos(angles))
    )
    shift = jnp.where(circles, jnp.arctan2(sine, cosine) / (2 * jnp.pi), shift)
    offsets -= shift
    offsets -= jnp.where(circles, jnp.round(offsets), 0)
    return frame.wrapped(near.shift(shift)), matmul(offsets * weights, offsets.T)


def quick_rule(fitted: Density, free: Frame) -> Partial | None:
    """Return the model's `axis_moments` for its last axes, which have the `free` frame."""
    if free.kinds.among(Kind.CIRCLE, Kind.CATEGORICAL).any():
        return None
    return fitted.model.axis_moments(fitted.model.dimension - len(free.width))


def by_rule(rule: Partial, fitted: Density) -> tuple[Float[Array, " d"], Float[Array, "d d"]]:
    """Return `moments` by a `quick_rule`, without the covariances of different axes."""
    mean, variances = rule(fitted.model)
    return _in_data_units(fitted, mean, jnp.diag(variances))


def _in_data_units(fitted: Density, mean: Unit, covariance: Array) -> tuple[Array, Array]:
    frame, width = fitted.frame, fitted.frame.width * fitted.validity
    return frame.to_data(mean, whole=False)[:, 0] * fitted.validity, covariance * width * width.T


@query
def moments(fitted: Density) -> tuple[Float[Array, " d"], Float[Array, "d d"]]:
    """Return the mean and the covariance in data units."""
    if fitted.model.dimension == 1 and (rule := quick_rule(fitted, fitted.frame)) is not None:
        return by_rule(rule, fitted)
    (mean, covariance), frame = fitted.model.moments(fitted.valid.dtype), fitted.frame
    if frame.kinds:
        boxes, (centre, spread) = frame.kinds.among(Kind.INTERVAL), _by_nodes(fitted, mean)
        mean = select(boxes, mean, centre)
        covariance = jnp.where(boxes & boxes.T, covariance, spread)
    return _in_data_units(fitted, mean, covariance)


@asked_once
def entropy(fitted: Density) -> Float[Array, ""]:
    """Return `-∫ f log f` in data units, against length and a count of each point mass."""
    at, weights = weighted_nodes(fitted, _ENTROPY_NODES)
    if (gaps := fitted.frame.gaps) is not None and not fitted.frame.kinds.discrete.any():
        at, weights = where(gaps.used.any(), reweighted(fitted, at, weights), (at, weights))
    logs = fitted.log_pdf_with_bounds(at) - fitted.frame.log_volume_at(at)
    return -inner(weights, logs) * fitted.validity
