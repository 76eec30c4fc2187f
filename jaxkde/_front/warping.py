"""From rows on the margins' cube to the warp and the estimate of a warped fit."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxkde._engine.estimate import Estimate
from jaxkde._engine.mixture import Sample
from jaxkde._engine.programs import bookkeeping
from jaxkde._engine.staging import bounded
from jaxkde._front import smoothing
from jaxkde._front.smoothing import Rule, Selection
from jaxkde._front.state import Source
from jaxkde._input.checks import is_traced
from jaxkde._select import default, residual
from jaxkde._warp import fitting
from jaxkde._warp.fitting import Rows
from jaxkde._warp.warp import Warp

# Kernels this wide on every axis make a density within 1e-3 of the flat one, and are taken for it.
_FLAT_BANDWIDTH = 50.0


class Fitted(NamedTuple):
    estimate: Estimate
    selection: Selection
    warp: Warp | None = None
    source: Source | None = None


@bookkeeping
def _flattened(warp: Warp, estimate: Estimate) -> tuple[Array, Array]:
    """The flat share and the log normaliser."""
    is_flat = estimate.mixture.bandwidth.min() >= _FLAT_BANDWIDTH
    return jnp.where(is_flat, 1, warp.flat), jnp.where(is_flat, 0, estimate.log_normalizer)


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


def complete(warp: Warp, rows: Rows, rule: Rule, given: Selection | None, joint: bool) -> Fitted:
    """Decorrelate the rows if the warp is `joint`, and put kernels on them."""
    joint, on_cube = joint and len(rows.recorded.cell) > 1, rows
    if joint:
        warp, on_cube = fitting.joint(warp.axes, rows, rule.adjust)

    def every_row() -> Sample:
        whole = len(on_cube.sample.weights) == len(rows.sample.weights)
        return on_cube.sample if whole else fitting.decorrelated(warp, rows.sample)

    sample = None
    if given is not None:
        selection = given
    elif rule.name == "auto":
        choice, prior = bounded(
            residual.choose, (*on_cube, rule.size), default.working_memory(on_cube.sample)
        )
        selection = Selection(choice.bandwidth, prior, search=choice, firm=True)
    else:
        sample = every_row()
        selection = smoothing.search(
            rule, sample, residual.find_ties(sample)._replace(most=rule.size), None
        )
    if _known_flat(rule, selection):
        estimate = _flat_estimate(rows.sample, rule.adjusted(selection.bandwidth))
    else:
        placed = sample or every_row()
        estimate = smoothing.smooth(rule, selection, lambda _: placed)
    flat, log_normalizer = _flattened(warp, estimate)
    source = None
    if joint:
        used = estimate.mixture.bandwidth
        source = Source(rows, given and (used if rule.adjust is None else used / rule.adjust**2))
    estimate = estimate._replace(log_normalizer=log_normalizer)
    return Fitted(estimate, selection, warp._replace(flat=flat), source)
