"""A warped fit: margins, perhaps a mixture, and kernels on the cube if they add anything."""

from functools import cache, partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxkde._engine.binned import table
from jaxkde._engine.estimate import Estimate
from jaxkde._engine.sample import Sample
from jaxkde._fitting import bandwidths, doubts
from jaxkde._fitting.bandwidths import Bandwidths, Fitted, Settings
from jaxkde._fitting.plain import Columns, find_ties
from jaxkde._fitting.state import JointRows, Warp
from jaxkde._jax.compiling import compiled, in_steps
from jaxkde._jax.staging import bounded
from jaxkde._jax.tracing import known
from jaxkde._mixture import detail
from jaxkde._mixture import fitting as mixture
from jaxkde._mixture.fitting import MOST_ROWS
from jaxkde._select import default, residual
from jaxkde._warp.fitting import Rows, margins, off_bounds
from jaxkde._warp.warped import Transport

# Kernels this wide on every axis make a density within 1e-3 of the flat one, and are taken for it.
_FLAT_BANDWIDTH = 50.0
# The flat density beside the kernels weighs as much as this many rows.
_FLAT_ROWS = 2.0


@compiled
def _flattened(size: Array, estimate: Estimate) -> tuple[Array, Array]:
    """The flat share and the log normaliser."""
    is_flat = estimate.kernels.bandwidth.min() >= _FLAT_BANDWIDTH
    share = _FLAT_ROWS / (size + 2 * _FLAT_ROWS)
    return jnp.where(is_flat, 1, share), jnp.where(is_flat, 0, estimate.log_normalizer)


@compiled
def on_cube(warp: Transport, sample: Sample) -> Sample:
    return sample._replace(at=off_bounds(warp.rosenblatt(sample.at, False)))


def _flat_estimate(sample: Sample, bandwidth: Array) -> Estimate:
    """Nothing reads its kernels, so nothing is summed or tabulated."""
    zero = jax.device_put(np.zeros((), bandwidth.dtype))
    return Estimate(sample.with_bandwidth(bandwidth), zero)


@partial(in_steps, static="count")
def place_kernels(
    warp: Warp, rows: Rows, count: int, settings: Settings, given: Bandwidths | None
) -> Fitted:
    """`rows` are on the warp's box, and were `count` before any padding."""
    dimension, joint = len(rows.recorded.cell), warp.dependence is not None
    auto = settings.selector == "auto"
    if joint and auto and (count <= MOST_ROWS or dimension > table.MAX_DIMENSION):
        chosen = Bandwidths.found(*residual.flat(dimension, rows.size.dtype))
        estimate = _flat_estimate(rows.sample, chosen.values)
        return Fitted(estimate, chosen, warp._replace(flat=None), JointRows(rows, None))

    @cache
    def placed() -> Sample:
        return on_cube(warp.transport(rows.sample.engine), rows.sample) if joint else rows.sample

    if given is not None:
        chosen = given
    elif auto and joint:
        arguments, numbers = (warp.axes, warp.dependence, rows), detail.working_memory(warp.axes)
        gaussians, *found = bounded(detail.choose, arguments, numbers)
        warp, chosen = warp._replace(dependence=gaussians), Bandwidths.found(*found)
    elif auto:
        numbers = default.working_memory(rows.sample)
        chosen = Bandwidths.found(*bounded(residual.choose, (*rows, settings.size), numbers))
    else:
        ties = residual.find_ties(placed())._replace(most=settings.size)
        chosen = bandwidths.search(settings, placed(), ties, None)
    # The default's prior leaves every row at its mean, so it needs no sums.
    used = chosen._replace(prior=None) if auto else chosen
    adjusted = settings.adjusted(used.values)
    if used.prior is None and np.min(known(adjusted, 0)) >= _FLAT_BANDWIDTH:
        estimate = _flat_estimate(rows.sample, adjusted)
    else:
        estimate = bandwidths.smooth(settings, used, lambda _: placed())
    flat, log_normalizer = _flattened(rows.size, estimate)
    unadjusted = estimate.kernels.bandwidth
    unadjusted = unadjusted if settings.adjust is None else unadjusted / settings.adjust**2
    source = JointRows(rows, given and unadjusted) if joint else None
    estimate = estimate._replace(log_normalizer=log_normalizer)
    return Fitted(estimate, chosen, warp._replace(flat=flat), source)


@partial(in_steps, static=("columns", "joint"))
def fit(
    sample: Sample,
    width: Float[Array, " d"],
    open_sides: Float[Array, "d 2"],
    given: Bandwidths | None,
    settings: Settings,
    columns: Columns,
    joint: bool,
) -> Fitted:
    count, names, adjust = columns.layout.rows, columns.layout.names, settings.adjust
    tied, masses = find_ties(sample, width, settings, columns)
    axes, rows = margins(sample, tied, masses, open_sides, adjust, not joint)
    doubts.warn_of_margins(axes, tied, names)
    if joint:
        doubts.check_joint(sample, rows.size, names)
    gaussians = mixture.fit(axes, rows, count, adjust, settings.size) if joint else None
    return place_kernels(Warp(axes, dependence=gaussians), rows, count, settings, given)
