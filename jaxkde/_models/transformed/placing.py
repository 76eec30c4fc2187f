"""Placing kernels on a warp's cube, for whatever the warp has left."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxkde._backend.blocks import shortcut_if
from jaxkde._backend.compiling import compiled, in_steps
from jaxkde._backend.staging import bounded
from jaxkde._backend.tracing import concrete
from jaxkde._data.geometry import is_continuous
from jaxkde._data.sample import Sample
from jaxkde._models.interface.settings import Choice, Settings
from jaxkde._models.kernel_sum import bandwidths
from jaxkde._models.kernel_sum.bandwidths import BinningError
from jaxkde._models.kernel_sum.binned import table
from jaxkde._models.kernel_sum.estimate import Estimate
from jaxkde._models.kernel_sum.kernels.rows import Kernels
from jaxkde._models.kernel_sum.model import KernelSum
from jaxkde._models.kernel_sum.selectors import default
from jaxkde._models.maps import sharpening
from jaxkde._models.maps.axes import Axes
from jaxkde._models.maps.fitting import Rows
from jaxkde._models.maps.margins import Margins
from jaxkde._models.mixture.components import SCORED_ROWS, Seen
from jaxkde._models.mixture.map import RosenblattMap
from jaxkde._models.mixture.model import Mixture
from jaxkde._models.transformed import detail, residual
from jaxkde._models.transformed.cube import Cube
from jaxkde._models.transformed.model import on_cube
from jaxkde._numerics.gaps import Gaps
from jaxkde._numerics.tensor import where

# Kernels this wide on every axis make a density within 1e-3 of the flat one, and are taken for it.
FLAT_BANDWIDTH = 50.0
# Still flat after any sensible `adjust`.
_FLATTEST = 1e4
# The link widens its scale to a cluster with more of the rows, and a lesser one moves no search.
_SMALL_SPIKE = 0.002, 0.15
# The flat density beside the kernels weighs as much as this many rows.
_FLAT_ROWS = 2.0


def _may_depend(sample: Sample) -> bool:
    """Return whether point masses may go together, which even flat kernels would show."""
    return sample.gaps is not None and len(sample.at.u) > 1


@compiled
def _flattened(size: Array, estimate: Estimate) -> tuple[Array, Array]:
    """Return the uniform density's weight beside the kernels, and their log normaliser."""
    is_flat = estimate.kernels.bandwidth.min() >= FLAT_BANDWIDTH
    if _may_depend(estimate.kernels.sample):
        is_flat &= cast(Gaps, estimate.kernels.gaps).used.any(axis=(1, 2)).sum() < 2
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


def _off_labels(choice: Choice, axes: Axes, rows: Rows) -> Choice:
    """Return the choice with `_flat_on_labels`, if there are labels that no kernel knows of."""
    if axes.cells is None or not is_continuous(rows.sample.geometry):
        return choice
    return _flat_on_labels(choice, axes.cells.categorical)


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
    kernels, gaps = Kernels.of(sample, bandwidth), sample.gaps
    if gaps is not None:
        kernels = kernels.with_heights(jax.device_put(np.zeros(gaps.width.shape, zero.dtype)))
    return Estimate(kernels, zero)


def may_add_to(mixture: Mixture, settings: Settings) -> bool:
    """Return whether the default tries kernels behind a mixture. That depends on shapes alone.

    They can only show detail from rows that the mixture has not looked at, and they need a table.
    Within a cell, they would find only the steps between it and the next. Nor does it keep any
    beside point masses, but only the values tell of those.
    """
    many = settings.description.layout.rows > SCORED_ROWS
    return many and mixture.dimension <= table.MAX_DIMENSION and mixture.axes.cells is None


def _by_selector(sample: Sample, settings: Settings) -> Choice:
    """Return the bandwidths of a selector that was asked for by name, for rows on a cube."""
    if settings.description.selector == "scott":
        return bandwidths.by_rule(settings, sample)
    ties = residual.find_ties(sample)._replace(most=settings.size, gain=settings.gain)
    return bandwidths.search(settings, sample, ties)


def _cube(
    rows: Rows, placed: Callable[[], Sample], chosen: Choice, settings: Settings
) -> tuple[Cube, Choice, BinningError]:
    """Return the density on the cube. The rows are `placed` there only if the kernels count."""
    adjusted = settings.adjusted(chosen.bandwidth)
    may_be_flat = chosen.prior is None and not _may_depend(rows.sample)
    is_flat = concrete(adjusted, adjusted).min() >= FLAT_BANDWIDTH
    if may_be_flat and concrete(is_flat, False):
        estimate, error = _flat_estimate(rows.sample, adjusted), BinningError(0.0)
    else:
        # A traced fit must not take every row through a mixture for kernels that are never read.
        skips = may_be_flat and settings.description.selector == "auto" and is_flat
        sample = shortcut_if(skips, lambda: rows.sample, placed)
        estimate, error = bandwidths.smooth(settings, chosen, lambda _: sample)
    uniform_weight, log_normalizer = _flattened(rows.size, estimate)
    kernels = KernelSum(estimate._replace(log_normalizer=log_normalizer))
    return Cube(kernels, uniform_weight), chosen, error


@in_steps
def on_margins(
    axes: Axes, rows: Rows, settings: Settings, chosen: Choice | None
) -> tuple[Cube, Choice, BinningError]:
    """Return the density on the margins' cube, where the `rows` are, and how it was found."""
    if chosen is None and settings.description.selector == "auto":
        numbers = default.working_memory(rows.sample)
        chosen = bounded(residual.choose, (*rows, settings.size), numbers)
        chosen = _flat_beside_spikes(chosen, axes) if len(axes.size) == 1 else chosen
    chosen = chosen or _by_selector(rows.sample, settings)
    return _cube(rows, lambda: rows.sample, _off_labels(chosen, axes, rows), settings)


@in_steps
def on_mixture(
    mixture: Mixture, rows: Rows, settings: Settings, chosen: Choice | None, seen: Seen | None
) -> tuple[Mixture, Cube, Choice, BinningError]:
    """Return the mixture, which may yield to the kernels, and what `on_margins` does for its cube.

    The `rows` are on the mixture's box, and it has `seen` some of them.
    """
    if chosen is None and settings.description.selector == "auto":
        on_one_device = Mixture(Margins(mixture.axes), mixture.simplified().gaussians)
        arguments = on_one_device, mixture.gaussians, rows, seen
        gaussians, chosen = bounded(detail.choose, arguments, detail.working_memory(mixture.axes))
        mixture = replace(mixture, gaussians=gaussians)
    placed = cache(lambda: on_cube(RosenblattMap(mixture.simplified()), rows.sample))
    chosen = chosen or _by_selector(placed(), settings)
    return mixture, *_cube(rows, placed, _off_labels(chosen, mixture.axes, rows), settings)
