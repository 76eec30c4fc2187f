"""Placing kernels on a warp's cube, for whatever the warp has left."""

from dataclasses import replace
from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxkde._backend.compiling import compiled, in_steps
from jaxkde._backend.devices import ONE_DEVICE
from jaxkde._backend.staging import bounded
from jaxkde._backend.tracing import concrete
from jaxkde._data.geometry import is_continuous
from jaxkde._data.sample import Sample
from jaxkde._models.interface.fitted import Settings
from jaxkde._models.kernel_sum import bandwidths
from jaxkde._models.kernel_sum.binned import table
from jaxkde._models.kernel_sum.estimate import Estimate
from jaxkde._models.kernel_sum.kernels.rows import Kernels
from jaxkde._models.kernel_sum.model import KernelSum
from jaxkde._models.kernel_sum.selectors import default
from jaxkde._models.kernel_sum.selectors.search import Choice
from jaxkde._models.maps import sharpening
from jaxkde._models.maps.axes import Axes
from jaxkde._models.maps.fitting import Rows
from jaxkde._models.maps.transport import Transport, on_cube
from jaxkde._models.mixture.components import MOST_ROWS
from jaxkde._models.mixture.model import Mixture
from jaxkde._models.transformed import detail, residual
from jaxkde._models.transformed.cube import Cube
from jaxkde._numerics.tensor import where

# Kernels this wide on every axis make a density within 1e-3 of the flat one, and are taken for it.
FLAT_BANDWIDTH = 50.0
# Still flat after any sensible `adjust`.
_FLATTEST = 1e4
# The link widens its scale to a cluster with more of the rows, and a lesser one moves no search.
_SMALL_SPIKE = 0.002, 0.15
# The flat density beside the kernels weighs as much as this many rows.
_FLAT_ROWS = 2.0


@compiled
def _flattened(size: Array, estimate: Estimate) -> tuple[Array, Array]:
    """Return the uniform density's weight beside the kernels, and their log normaliser."""
    is_flat = estimate.kernels.bandwidth.min() >= FLAT_BANDWIDTH
    probability = _FLAT_ROWS / (size + 2 * _FLAT_ROWS)
    return jnp.where(is_flat, 1, probability), jnp.where(is_flat, 0, estimate.log_normalizer)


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
    return Estimate(Kernels.of(sample, bandwidth), zero)


def may_add_to(mixture: Transport, settings: Settings) -> bool:
    """Return whether the default tries kernels behind a mixture. That depends on shapes alone.

    They can only show detail from rows that the mixture has not looked at, and they need a table.
    Within a cell, they would find only the steps between it and the next.
    """
    many = settings.description.layout.rows > MOST_ROWS
    return many and mixture.dimension <= table.MAX_DIMENSION and mixture.axes.cells is None


def _default(warp: Transport, rows: Rows, settings: Settings) -> tuple[Transport, Choice]:
    """Return the default's bandwidths, and the warp, whose mixture may yield to the kernels."""
    if isinstance(warp, Mixture):
        arguments = replace(warp.simplified(), row_mesh=ONE_DEVICE), warp.gaussians, rows
        gaussians, chosen = bounded(detail.choose, arguments, detail.working_memory(warp.axes))
        return replace(warp, gaussians=gaussians), chosen
    chosen = bounded(residual.choose, (*rows, settings.size), default.working_memory(rows.sample))
    return warp, _flat_beside_spikes(chosen, warp.axes) if warp.dimension == 1 else chosen


@in_steps
def place_kernels(
    warp: Transport, rows: Rows, settings: Settings, given: Choice | None
) -> tuple[Transport, Cube, Choice]:
    """Return the warp, the density on its cube, and how its bandwidths were chosen.

    The `rows` are on the warp's box.
    """

    @cache
    def placed() -> Sample:
        return on_cube(warp.simplified(), rows.sample) if warp.joint else rows.sample

    if given is not None:
        chosen = given
    elif settings.description.selector == "auto":
        warp, chosen = _default(warp, rows, settings)
    elif settings.description.selector == "scott":
        chosen = bandwidths.by_rule(settings, placed())
    else:
        ties = residual.find_ties(placed())._replace(most=settings.size, gain=settings.gain)
        chosen = bandwidths.search(settings, placed(), ties, None)
    if warp.axes.cells is not None and is_continuous(rows.sample.geometry):
        chosen = _flat_on_labels(chosen, warp.axes.cells.categorical)
    adjusted = settings.adjusted(chosen.bandwidth)
    if chosen.prior is None and np.min(concrete(adjusted, 0)) >= FLAT_BANDWIDTH:
        estimate = _flat_estimate(rows.sample, adjusted)
    else:
        estimate = bandwidths.smooth(settings, chosen, lambda _: placed())
    uniform_weight, log_normalizer = _flattened(rows.size, estimate)
    kernels = KernelSum(estimate._replace(log_normalizer=log_normalizer))
    return warp, Cube(kernels, uniform_weight), chosen
