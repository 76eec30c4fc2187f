"""The paper's formulas as pure functions, in data units. They move no data.

`data`, `bounds`, `weights` and `mesh` are as for `fit`, except that bounds must be given.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Float

from jaxkde._api.entry import entry
from jaxkde._api.selectors import read_prior
from jaxkde._backend.compiling import compiled, hot
from jaxkde._backend.tracing import concrete
from jaxkde._data import checks, points
from jaxkde._data.bounds import check_bounds, read_bounds, without_labels
from jaxkde._data.frame import Frame, TwoFloat, split, working_type
from jaxkde._data.kinds import even_edges, geometry_of
from jaxkde._data.layout import Layout
from jaxkde._data.numbers import numeric
from jaxkde._data.observations import observe
from jaxkde._data.sample import Sample
from jaxkde._data.supports import kinds_of, label_counts
from jaxkde._data.ties.untying import across_cells
from jaxkde._models.interface.density import Density
from jaxkde._models.kernel_sum.estimate import Estimate
from jaxkde._models.kernel_sum.exact import sums
from jaxkde._models.kernel_sum.kernels.mixed import kernel_for
from jaxkde._models.kernel_sum.kernels.rows import Kernels
from jaxkde._models.kernel_sum.model import KernelSum
from jaxkde._models.kernel_sum.selectors import bayes, cross_validation
from jaxkde._models.kernel_sum.selectors.bayes import DEFAULT_BETA
from jaxkde._models.kernel_sum.selectors.search import SearchResult
from jaxkde._models.kernel_sum.selectors.ucv import pair_risk
from jaxkde._models.kernel_sum.support import BayesMargin
from jaxkde._numerics.descent import Optimizer
from jaxkde._queries.density import density


@compiled
def _log_kernel(frame: Frame, edges: Array, *arguments: Any) -> tuple[Array, Array]:
    """Return the log kernels of points and observations `(..., 1)`, and how many are bad."""
    arguments = *jax.tree.map(lambda x: x[..., 0], arguments[:2]), arguments[2]
    shape = jnp.broadcast_shapes(*(x.shape for x in jax.tree.leaves(arguments)))
    x, observation, h = jax.tree.map(lambda a: jnp.broadcast_to(a, shape).reshape(1, -1), arguments)
    t, u = frame.locate(x), frame.locate(observation)
    values = kernel_for(geometry_of(frame, edges)).log_kernel(t.at, u.at, h) - frame.log_volume
    inside = ~u.outside & ~u.missing
    valid = inside & ~t.missing & frame.valid & (h > 0) & jnp.isfinite(h)
    values = jnp.where(t.outside, -jnp.inf, values) * checks.nan_unless(valid, values.dtype)
    return values.reshape(shape), (~inside).sum()


@entry
def log_kernel(x: Any, observation: Any, bounds: Any, bandwidth: Any) -> Array:
    """Return the log extended-beta kernel on one axis. All but `bounds`, one pair, broadcast.

    `x` sets the shape of a beta density, and `observation` is its argument.

    >>> import jaxkde
    >>> print(f"{jaxkde.log_kernel(0.25, 0.375, (0, 1), 0.125):.4f}")
    0.7477
    """
    bounds, supports, _ = read_bounds(without_labels(bounds, None), None, 1)
    check_bounds(bounds, None, may_be_open=False)
    given = {"x": x, "observation": observation}
    line = Layout(1, 1, None, True, declared=supports)
    values = {key: line.read_points(value, key) for key, value in given.items()}
    # A Python number has no precision of its own to insist on.
    dtype = working_type(*(values[k] for k, v in given.items() if hasattr(v, "dtype")))
    bandwidth = numeric(bandwidth, "bandwidth").astype(dtype)
    np.broadcast_shapes(bandwidth.shape, *(v.shape[:-1] for v in values.values()))
    checks.require_above(bandwidth, 0, "bandwidth")
    frame = Frame.of(bounds, dtype, kinds_of(supports))
    wide = [split(value, dtype, key) for key, value in values.items()]
    result, outside = _log_kernel(
        frame, even_edges(label_counts(supports), dtype), *wide, bandwidth
    )
    if count := concrete(outside, 0):
        raise ValueError(f"observation has {count} values that are NaN or outside the bounds.")
    return result


@entry
def log_density(
    x: Any, data: Any, bounds: Any, bandwidth: Any, *, weights: Any = None, mesh: Mesh | None = None
) -> Array:
    """Return the log of the unnormalised estimate, for a scalar, `(d,)` or `(n, d)` bandwidth."""
    observed = observe(data, bounds, weights, mesh=mesh)
    values = observed.read_bandwidth(bandwidth)
    x = observed.layout.read_points(x, "x")
    (batch,) = points.batches([x], observed.dtype, observed.sample.row_mesh)
    kernels, zero = Kernels.of(observed.sample, values), np.zeros((), observed.dtype)
    unnormalised = KernelSum(Estimate(kernels, jax.device_put(zero)))
    fitted = Density(observed.frame, None, unnormalised, observed.validity)
    return batch.restore(density(fitted, batch.points)[0])


@entry
def log_normalizer(
    data: Any, bounds: Any, bandwidth: Any, *, weights: Any = None, mesh: Mesh | None = None
) -> Float[Array, ""]:
    """Return the log of the integral of the unnormalised estimate."""
    observed = observe(data, bounds, weights, mesh=mesh)
    values = observed.read_bandwidth(bandwidth)
    return sums.log_normalizer(Kernels.of(observed.sample, values)) * observed.validity


@entry
def bayes_bandwidths(
    data: Any,
    bounds: Any,
    alpha: Any = None,
    beta: Any = DEFAULT_BETA,
    *,
    weights: Any = None,
    mesh: Mesh | None = None,
) -> Float[Array, "n d"]:
    """Return the posterior mean bandwidths of every observation. See `Bayes` for the prior."""
    observed = observe(data, bounds, weights, fewest_rows=2, mesh=mesh)
    observed.layout.require_order("The result")
    _, prior = read_prior(observed, alpha, beta)
    return bayes.bandwidths(observed.sample, prior)[:, : observed.layout.rows].T * observed.validity


@entry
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
    """Return the log posterior density of the bandwidths of the observation `index`.

    `bandwidth` is `(..., d)`, or a scalar for all axes; with `(n,)` data it has any shape.
    """
    observed = observe(data, bounds, weights, fewest_rows=2)
    _, prior = read_prior(observed, alpha, beta)
    layout = observed.layout
    index = numeric(index, "index")
    if index.ndim or not jnp.issubdtype(index.dtype, jnp.integer):
        raise ValueError(f"index must be one integer; got {index.dtype} of shape {index.shape}.")
    rule = f"index must be one of the {layout.rows} rows"
    observed.valid &= checks.require(lambda i: (i >= -layout.rows) & (i < layout.rows), index, rule)
    if isinstance(bandwidth, Mapping) or np.ndim(bandwidth):
        bandwidth = replace(layout, declared=()).read_points(bandwidth, "bandwidth")
    on_each_axis = np.zeros(layout.dimension, observed.dtype)
    values = observed.read_above(bandwidth, 0, "bandwidth") + on_each_axis
    columns = values.reshape(-1, layout.dimension).T
    result = bayes.log_posterior(columns, index % layout.rows, observed.sample, prior)
    return result.reshape(values.shape[:-1]) * observed.validity


@hot
def _ucv(sample: Sample, bandwidth: Array) -> Array:
    return pair_risk(across_cells(sample)).value(bandwidth[:, 0])


@entry
def ucv(
    data: Any, bounds: Any, bandwidth: Any, *, weights: Any = None, mesh: Mesh | None = None
) -> Float[Array, ""]:
    """Return the unbiased cross-validation criterion, for a scalar or `(d,)` bandwidth."""
    observed = observe(data, bounds, weights, fewest_rows=2, mesh=mesh)
    values = observed.read_bandwidth(bandwidth, per_row=False)
    return _ucv(observed.sample, values) * jnp.exp(-observed.frame.log_volume) * observed.validity


@entry
def ucv_bandwidth(
    data: Any,
    bounds: Any,
    optimizer: Optimizer | None = None,
    *,
    weights: Any = None,
    mesh: Mesh | None = None,
) -> SearchResult:
    """Minimise `ucv` over one bandwidth per axis: a scan, then BFGS or an optax `optimizer`.

    Ties drive the criterion to the lower limit of the search, which `at_limit` reports.
    `fit(..., bandwidth="ucv")` deals with them.
    """
    observed = observe(data, bounds, weights, fewest_rows=2, varying=True, mesh=mesh)
    observed.layout.require_order("The result")
    result = cross_validation.paper_search(across_cells(observed.sample), optimizer)
    return result._replace(
        bandwidth=result.bandwidth * observed.validity,
        value=result.value * jnp.exp(-observed.frame.log_volume) * observed.validity,
        converged=result.converged & observed.valid,
    )


@compiled
def _rounded_outwards(frame: Frame) -> Float[Array, "d 2"]:
    """Return the bounds, rounded outwards so that they hold data of more digits than their own."""
    rounded = jax.lax.stop_gradient(jax.lax.optimization_barrier(frame.bounds))
    lost = jnp.concatenate(
        [s.minus(TwoFloat(rounded[:, k, None], None)) for k, s in enumerate(frame[:2])], -1
    )
    outwards = jnp.array([-jnp.inf, jnp.inf], rounded.dtype)
    step = jnp.nextafter(rounded, outwards) - rounded
    return frame.bounds + jnp.where(lost * jnp.sign(outwards) > 0, step, 0)


@entry
def estimate_support(data: Any, margin: Any = 1.0, *, weights: Any = None) -> Float[Array, "d 2"]:
    """Return the range of the data, widened on each side by `margin * h * range`.

    `h` is the Bayes bandwidth of the extreme observation, in a fit on the range itself.
    """
    margin = numeric(margin, "margin")
    if margin.ndim:
        raise ValueError(f"margin must be a scalar; got shape {margin.shape}.")
    valid = checks.require(lambda m: (m >= 0) & (m < np.inf), margin, "margin must not be negative")
    observed = observe(data, None, weights, fewest_rows=2, varying=True, margin=BayesMargin(margin))
    observed.layout.require_order("The result")
    for axis in observed.coarse_axes():
        name = checks.column(observed.layout.names, axis)
        checks.warn(
            f"float32 is too coarse at the magnitude of {name} "
            f"to hold its bounds, which are rounded outwards; {checks.ENABLE_X64}."
        )
    observed.valid &= valid
    return _rounded_outwards(observed.frame) * observed.validity
