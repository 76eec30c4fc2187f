"""The paper's formulas as pure functions, in data units. They move no data.

`data`, `bounds`, `weights` and `mesh` are as for `fit`, except that bounds must be given.
"""

import itertools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.sharding import Mesh
from jaxtyping import Array, Float

from jaxkde._front import checks, points, reading
from jaxkde._front.frame import Frame, Wide, split, working_type
from jaxkde._front.observations import check_bounds, observe
from jaxkde._math import kernel
from jaxkde._select import bayes, cross_validation
from jaxkde._select.bayes import DEFAULT_BETA
from jaxkde._select.cross_validation import SearchResult
from jaxkde._sum import exact
from jaxkde._sum.blocks import compiled
from jaxkde._sum.mixture import Mixture, Sample


@jax.jit
def _log_kernel(x: Wide, observation: Wide, frame: Frame, bandwidth: Array) -> tuple[Array, Array]:
    frame = frame.axes((0, 0))
    t, u = frame.locate(x), frame.locate(observation)
    values = kernel.log_kernel(t.at, u.at, bandwidth) - frame.log_volume
    inside = ~u.outside & ~u.missing
    valid = inside & ~t.missing & frame.valid & (bandwidth > 0) & jnp.isfinite(bandwidth)
    return jnp.where(t.outside, -jnp.inf, values) * checks.taint(valid, values.dtype), inside


def log_kernel(x: Any, observation: Any, bounds: Any, bandwidth: Any) -> Array:
    """The log extended-beta kernel on one axis. All but `bounds`, one pair, broadcast.

    `x` sets the shape of a beta density, and `observation` is its argument.

    >>> import jaxkde
    >>> print(f"{jaxkde.log_kernel(0.25, 0.375, (0, 1), 0.125):.4f}")
    0.7477
    """
    given = {"x": x, "observation": observation, "bandwidth": bandwidth}
    x, observation, bandwidth = values = [reading.numeric(v, name) for name, v in given.items()]
    np.broadcast_shapes(*(v.shape for v in values))
    # A Python number has no precision of its own to insist on.
    typed = [hasattr(given[name], "dtype") for name in ("x", "observation")]
    dtype = working_type(*itertools.compress(values, typed))
    bounds = reading.read_bounds(bounds, None, 1)
    check_bounds(bounds, None, may_be_open=False)
    bandwidth = bandwidth.astype(dtype)
    checks.require_above(bandwidth, 0, "bandwidth")
    result, inside = _log_kernel(
        split(x, dtype, "x"),
        split(observation, dtype, "observation"),
        Frame.of(bounds, dtype),
        bandwidth,
    )
    if not checks.is_traced(inside) and (count := int((~inside).sum())):
        raise ValueError(f"observation has {count} values that are NaN or outside the bounds.")
    return result


@compiled
def _log_density(x: Wide, frame: Frame, mixture: Mixture, valid: Array, mesh: Mesh | None) -> Array:
    queries = points.locate(frame, x)
    values = exact.log_density(queries.at, mixture, mesh) - frame.log_volume
    return queries.mask(values, -jnp.inf) * checks.taint(valid, values.dtype)


def log_density(
    x: Any, data: Any, bounds: Any, bandwidth: Any, *, weights: Any = None, mesh: Mesh | None = None
) -> Array:
    """The log of the unnormalised estimate at `x`, for a scalar, `(d,)` or `(n, d)` bandwidth."""
    found = observe(data, bounds, weights, mesh=mesh)
    values, valid = found.read_bandwidth(bandwidth)
    layout = found.layout
    x = reading.read_points(x, layout.names, layout.dimension, layout.flat, "x")
    (batch,) = points.batches([x], found.dtype, found.mesh)
    mixture = Mixture(*found.sample, values)
    return batch.restore(
        _log_density(batch.points, found.frame, mixture, found.valid & valid, found.mesh)
    )


def log_normalizer(
    data: Any, bounds: Any, bandwidth: Any, *, weights: Any = None, mesh: Mesh | None = None
) -> Float[Array, ""]:
    """The log of the integral of the unnormalised estimate."""
    found = observe(data, bounds, weights, mesh=mesh)
    values, valid = found.read_bandwidth(bandwidth)
    result = exact.log_normalizer(Mixture(*found.sample, values), found.mesh)
    return result * checks.taint(found.valid & valid, found.dtype)


def bayes_bandwidths(
    data: Any,
    bounds: Any,
    alpha: Any = None,
    beta: Any = DEFAULT_BETA,
    *,
    weights: Any = None,
    mesh: Mesh | None = None,
) -> Float[Array, "n d"]:
    """The posterior mean bandwidths of every observation. See `Bayes` for the prior."""
    found = observe(data, bounds, weights, fewest_rows=2, mesh=mesh)
    prior, valid = found.read_prior(alpha, beta)
    values, _ = bayes.bandwidths(found.sample, prior, False, found.mesh)
    return values[:, : found.layout.rows].T * checks.taint(found.valid & valid, found.dtype)


def bayes_log_posterior(
    bandwidth: Any,
    index: Any,
    data: Any,
    bounds: Any,
    alpha: Any = None,
    beta: Any = DEFAULT_BETA,
    *,
    weights: Any = None,
) -> Array:
    """The log posterior density of the bandwidths of the observation `index`.

    `bandwidth` is `(..., d)`, or a scalar for all axes; with `(n,)` data it has any shape.
    """
    found = observe(data, bounds, weights, fewest_rows=2)
    prior, valid = found.read_prior(alpha, beta)
    layout = found.layout
    index = reading.numeric(index, "index")
    if index.ndim or not jnp.issubdtype(index.dtype, jnp.integer):
        raise ValueError(f"index must be one integer; got {index.dtype} of shape {index.shape}.")
    rule = f"index must be one of the {layout.rows} rows"
    valid &= checks.require(lambda i: (i >= -layout.rows) & (i < layout.rows), index, rule)
    values = reading.numeric(bandwidth, "bandwidth").astype(found.dtype)
    valid &= checks.require_above(values, 0, "bandwidth")
    if values.ndim == 0 and not layout.flat:
        values = values + np.zeros(layout.dimension, found.dtype)
    values = reading.read_points(values, None, layout.dimension, layout.flat, "bandwidth")
    columns = values.reshape(-1, layout.dimension).T
    result = bayes.log_posterior(columns, index % layout.rows, found.sample, prior)
    return result.reshape(values.shape[:-1]) * checks.taint(found.valid & valid, found.dtype)


@compiled
def _ucv(sample: Sample, bandwidth: Array, mesh: Mesh | None) -> Array:
    return cross_validation.paper_risk(sample, mesh)(*bandwidth[:, 0]).ucv


def ucv(
    data: Any, bounds: Any, bandwidth: Any, *, weights: Any = None, mesh: Mesh | None = None
) -> Float[Array, ""]:
    """The unbiased cross-validation criterion, for a scalar or `(d,)` bandwidth."""
    found = observe(data, bounds, weights, fewest_rows=2, mesh=mesh)
    values, valid = found.read_bandwidth(bandwidth, per_row=False)
    scale = jnp.exp(-found.frame.log_volume) * checks.taint(found.valid & valid, found.dtype)
    return _ucv(found.sample, values, found.mesh) * scale


def ucv_bandwidth(
    data: Any,
    bounds: Any,
    optimizer: optax.GradientTransformation | None = None,
    *,
    weights: Any = None,
    mesh: Mesh | None = None,
) -> SearchResult:
    """Minimise `ucv` over one bandwidth per axis: a scan, then L-BFGS or `optimizer`.

    Ties drive the criterion to the lower limit of the search, which `at_limit` reports.
    `fit(..., bandwidth="ucv")` deals with them.
    """
    found = observe(data, bounds, weights, fewest_rows=2, varying=True, mesh=mesh)
    result = cross_validation.paper_search(found.sample, optimizer, found.mesh)
    taint = checks.taint(found.valid, found.dtype)
    return result._replace(
        bandwidth=result.bandwidth * taint,
        value=result.value * jnp.exp(-found.frame.log_volume) * taint,
        converged=result.converged & found.valid,
    )


@jax.jit
def _rounded_outwards(frame: Frame) -> Float[Array, "d 2"]:
    """So that the bounds hold data of more digits than they have themselves."""
    rounded = jax.lax.stop_gradient(jax.lax.optimization_barrier(frame.bounds))
    lost = jnp.concatenate(
        [s.minus(Wide(rounded[:, k, None], None)) for k, s in enumerate(frame)], -1
    )
    outwards = jnp.array([-jnp.inf, jnp.inf], rounded.dtype)
    step = jnp.nextafter(rounded, outwards) - rounded
    return frame.bounds + jnp.where(lost * jnp.sign(outwards) > 0, step, 0)


def estimate_support(data: Any, margin: Any = 1.0, *, weights: Any = None) -> Float[Array, "d 2"]:
    """The range of the data, widened on each side by `margin * h * range`.

    `h` is the Bayes bandwidth of the extreme observation, in a fit on the range itself.
    """
    margin = reading.numeric(margin, "margin")
    if margin.ndim:
        raise ValueError(f"margin must be a scalar; got shape {margin.shape}.")
    valid = checks.require(lambda m: (m >= 0) & (m < np.inf), margin, "margin must not be negative")
    found = observe(data, None, weights, fewest_rows=2, varying=True, margin=margin)
    for axis in found.coarse_axes():
        checks.warn(
            f"float32 is too coarse at the magnitude of {checks.column(found.layout.names, axis)} "
            f"to hold its bounds, which are rounded outwards; {checks.ENABLE_X64}."
        )
    return _rounded_outwards(found.frame) * checks.taint(found.valid & valid, found.dtype)
