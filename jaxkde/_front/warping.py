"""Putting kernels on the cube of a warp, where they have anything to add."""

from functools import cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxkde._engine.binned import table
from jaxkde._engine.estimate import Estimate
from jaxkde._engine.mixture import Sample
from jaxkde._engine.programs import bookkeeping, light_program
from jaxkde._engine.staging import bounded
from jaxkde._front import smoothing
from jaxkde._front.smoothing import Rule, Selection
from jaxkde._front.state import Source, Warp
from jaxkde._input.checks import is_traced
from jaxkde._mixture import detail
from jaxkde._mixture.fitting import MOST_ROWS
from jaxkde._select import default, residual
from jaxkde._warp.fitting import Rows, off_bounds
from jaxkde._warp.warped import Transport

# Kernels this wide on every axis make a density within 1e-3 of the flat one, and are taken for it.
_FLAT_BANDWIDTH = 50.0
# The flat density beside the kernels weighs as much as this many rows.
_FLAT_ROWS = 2.0


class Fitted(NamedTuple):
    estimate: Estimate
    selection: Selection
    warp: Warp | None = None
    source: Source | None = None


@bookkeeping
def _flattened(size: Array, estimate: Estimate) -> tuple[Array, Array]:
    """The flat share and the log normaliser."""
    is_flat = estimate.mixture.bandwidth.min() >= _FLAT_BANDWIDTH
    share = _FLAT_ROWS / (size + 2 * _FLAT_ROWS)
    return jnp.where(is_flat, 1, share), jnp.where(is_flat, 0, estimate.log_normalizer)


@light_program
def on_cube(warp: Transport, sample: Sample) -> Sample:
    return sample._replace(at=off_bounds(warp.rosenblatt(sample.at, False)))


def _known_flat(rule: Rule, selection: Selection) -> bool:
    adapts = selection.prior is not None and not selection.firm
    bandwidth = rule.adjusted(selection.bandwidth)
    if adapts or is_traced(bandwidth):
        return False
    return bool(jax.device_get(bandwidth).min() >= _FLAT_BANDWIDTH)


def _flat_estimate(sample: Sample, bandwidth: Array) -> Estimate:
    """Nothing reads its kernels, so nothing is summed or tabulated."""
    zero = jax.device_put(np.zeros((), bandwidth.dtype))
    return Estimate(sample.with_bandwidth(bandwidth), zero)


def complete(warp: Warp, rows: Rows, count: int, rule: Rule, given: Selection | None) -> Fitted:
    """`rows` are on the warp's box, and were `count` before any padding."""
    dimension, joint = len(rows.recorded.cell), warp.dependence is not None
    if joint and rule.name == "auto" and (count <= MOST_ROWS or dimension > table.MAX_DIMENSION):
        choice, prior = residual.flat(dimension, rows.size.dtype)
        selection = Selection(choice.bandwidth, prior, search=choice, firm=True)
        estimate = _flat_estimate(rows.sample, choice.bandwidth)
        return Fitted(estimate, selection, warp._replace(flat=None), Source(rows, None))

    @cache
    def every_row() -> Sample:
        return on_cube(warp.transport(rows.sample.engine), rows.sample) if joint else rows.sample

    if given is not None:
        selection = given
    elif rule.name == "auto":
        if joint:
            arguments, numbers = (
                (warp.axes, warp.dependence, rows),
                detail.working_memory(warp.axes),
            )
            gaussians, choice, prior = bounded(detail.choose, arguments, numbers)
            warp = warp._replace(dependence=gaussians)
        else:
            numbers = default.working_memory(rows.sample)
            choice, prior = bounded(residual.choose, (*rows, rule.size), numbers)
        selection = Selection(choice.bandwidth, prior, search=choice, firm=True)
    else:
        ties = residual.find_ties(every_row())._replace(most=rule.size)
        selection = smoothing.search(rule, every_row(), ties, None)
    if _known_flat(rule, selection):
        estimate = _flat_estimate(rows.sample, rule.adjusted(selection.bandwidth))
    else:
        placed = every_row()
        estimate = smoothing.smooth(rule, selection, lambda _: placed)
    flat, log_normalizer = _flattened(rows.size, estimate)
    source = None
    if joint:
        used = estimate.mixture.bandwidth
        source = Source(rows, given and (used if rule.adjust is None else used / rule.adjust**2))
    estimate = estimate._replace(log_normalizer=log_normalizer)
    return Fitted(estimate, selection, warp._replace(flat=flat), source)
