"""A warped fit: margins, perhaps a mixture, and kernels on the cube if they add anything."""

from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxkde._engine.binned import table
from jaxkde._engine.estimate import Estimate
from jaxkde._engine.sample import Sample
from jaxkde._fitting import doubts, misses
from jaxkde._fitting.state import KeptRows, Warp
from jaxkde._input.supports import Integers, label_counts
from jaxkde._jax.compiling import compiled, in_steps
from jaxkde._jax.devices import ONE_DEVICE
from jaxkde._jax.staging import bounded
from jaxkde._jax.tracing import concrete
from jaxkde._kernel_sum import bandwidths
from jaxkde._kernel_sum.bandwidths import Fitted, Settings
from jaxkde._kernel_sum.fitting import find_ties
from jaxkde._math.tensor import where
from jaxkde._mixture import components as mixture
from jaxkde._mixture.components import MOST_ROWS
from jaxkde._mixture.gaussians import Gaussians
from jaxkde._mixture.labels import with_label_probabilities
from jaxkde._select import default, residual
from jaxkde._select.search import Choice
from jaxkde._ties.untying import across_cells
from jaxkde._transformed import detail
from jaxkde._warp import sharpening, spreading
from jaxkde._warp.axes import Axes
from jaxkde._warp.fitting import Rows, margins, off_bounds
from jaxkde._warp.transport import Transport

# Kernels this wide on every axis make a density within 1e-3 of the flat one, and are taken for it.
_FLAT_BANDWIDTH = 50.0
# Still flat after any sensible `adjust`.
_FLATTEST = 1e4
# The link widens its scale to a cluster with more of the rows, and a lesser one moves no search.
_SMALL_SPIKE = 0.002, 0.15
# The flat density beside the kernels weighs as much as this many rows.
_FLAT_ROWS = 2.0


@compiled
def _flattened(size: Array, estimate: Estimate) -> tuple[Array, Array]:
    """Return the uniform density's weight beside the kernels, and their log normaliser."""
    is_flat = estimate.kernels.bandwidth.min() >= _FLAT_BANDWIDTH
    probability = _FLAT_ROWS / (size + 2 * _FLAT_ROWS)
    return jnp.where(is_flat, 1, probability), jnp.where(is_flat, 0, estimate.log_normalizer)


@compiled
def on_cube(warp: Transport, sample: Sample) -> Sample:
    return sample._replace(at=off_bounds(warp.rosenblatt(sample.at, False)))


@compiled
def _flat_on_labels(choice: Choice, categorical: Float[Array, " d"]) -> Choice:
    """Return the choice with flat kernels on the categorical axes.

    A mixture's cube has no cells, so a kernel there would tilt the density within each.
    """
    bandwidth = jnp.where(categorical[:, None] > 0, _FLATTEST, choice.bandwidth)
    prior = choice.prior
    if prior is not None:
        prior = prior._replace(
            beta=jnp.where(categorical > 0, _FLATTEST * (prior.alpha - 1), prior.beta)
        )
    return choice._replace(bandwidth=bandwidth, prior=prior)


@compiled
def _flat_beside_spikes(choice: Choice, axes: Axes) -> Choice:
    """Return flat kernels in place of the choice, if the margin has a small spike.

    Kernels that are narrow enough for that would make all the rest rough.
    """
    probability = sharpening.mass_in_spikes(axes.margin.heights[0])
    small = (probability > _SMALL_SPIKE[0]) & (probability < _SMALL_SPIKE[1])
    flat = residual.flat(1, probability.dtype)
    return where(small, flat, choice)


def _flat_estimate(sample: Sample, bandwidth: Array) -> Estimate:
    """Return an estimate whose kernels are never read, so that nothing is summed or tabulated."""
    zero = jax.device_put(np.zeros((), bandwidth.dtype))
    return Estimate(sample.with_bandwidth(bandwidth), zero)


@in_steps
def place_kernels(warp: Warp, rows: Rows, settings: Settings, given: Choice | None) -> Fitted:
    """Return the fit with its kernels on the warp's cube. The `rows` are on the warp's box."""
    dimension, joint = len(rows.recorded.design_effect), warp.dependence is not None
    auto = given is None and settings.description.selector == "auto"
    count = settings.description.layout.rows
    # Within a cell, kernels would find only the steps between it and the next.
    detailed = count > MOST_ROWS and dimension <= table.MAX_DIMENSION and warp.axes.cells is None
    if joint and auto and not detailed:
        chosen = residual.flat(dimension, rows.size.dtype)
        estimate = _flat_estimate(rows.sample, chosen.bandwidth)
        return Fitted(estimate, chosen, warp._replace(flat=None), KeptRows(rows, None))

    @cache
    def placed() -> Sample:
        return on_cube(warp.transport(rows.sample.row_mesh), rows.sample) if joint else rows.sample

    if given is not None:
        chosen = given
    elif auto and joint:
        arguments = warp.transport(ONE_DEVICE), warp.dependence, rows
        gaussians, chosen = bounded(detail.choose, arguments, detail.working_memory(warp.axes))
        warp = warp._replace(dependence=gaussians)
    elif auto:
        chosen = bounded(
            residual.choose, (*rows, settings.size), default.working_memory(rows.sample)
        )
        if dimension == 1:
            chosen = _flat_beside_spikes(chosen, warp.axes)
    else:
        ties = residual.find_ties(placed())._replace(most=settings.size)
        chosen = bandwidths.search(settings, placed(), ties, None)
    if warp.axes.cells is not None and rows.sample.kernel.continuous:
        chosen = _flat_on_labels(chosen, warp.axes.cells.categorical)
    # The default's prior leaves every row at its mean, so it needs no sums.
    used = chosen._replace(prior=None) if auto else chosen
    adjusted = settings.adjusted(used.bandwidth)
    if used.prior is None and np.min(concrete(adjusted, 0)) >= _FLAT_BANDWIDTH:
        estimate = _flat_estimate(rows.sample, adjusted)
    else:
        estimate = bandwidths.smooth(settings, used, lambda _: placed())
    flat, log_normalizer = _flattened(rows.size, estimate)
    again = None if given is None else estimate.kernels.bandwidth
    again = again if again is None or settings.adjust is None else again / settings.adjust**2
    estimate = estimate._replace(log_normalizer=log_normalizer)
    source = KeptRows(rows, again) if joint else None
    return Fitted(estimate, chosen, warp._replace(flat=flat), source)


def _mixture(axes: Axes, rows: Rows, settings: Settings) -> Gaussians:
    layout, labels = settings.description.layout, label_counts(settings.description.layout.supports)
    whole = tuple(k for k, own in enumerate(layout.supports) if isinstance(own, Integers))
    transformed = mixture.transformed_rows(axes, rows, whole, settings.size)
    gaussians = mixture.fit(transformed, layout.rows, labels, axes.cells, settings.adjust)
    misses.warn_of_mixture(transformed, gaussians, layout, rows.sample.row_mesh)
    return with_label_probabilities(gaussians, axes.cells) if any(labels) else gaussians


@in_steps
def fit(
    sample: Sample, width: Array, open_sides: Array, given: Choice | None, settings: Settings
) -> Fitted:
    layout, adjust = settings.description.layout, settings.adjust
    labels, sample = label_counts(layout.supports), across_cells(sample)
    joint = settings.description.warp == "joint" and layout.dimension > 1 and not all(labels)
    tied, masses = find_ties(sample, width, settings)
    untied = concrete(tied.tidy)
    spread = None if untied else spreading.spread(sample, tied, masses, open_sides)
    axes, rows = margins(sample, tied, spread, open_sides, adjust, not joint)
    # It is as large as the rows, and so is each of the steps to come.
    del spread
    doubts.warn_of_margins(axes, tied, layout.names)
    if joint:
        doubts.check_joint(sample, rows.size, layout.names)
    warp = Warp(axes, dependence=_mixture(axes, rows, settings) if joint else None)
    return place_kernels(warp, rows, settings, given)._replace(
        design_effect=tied.duplicates.typical
    )
