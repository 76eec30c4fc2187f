"""The default after a warp: one bandwidth for each axis, for what the warp has left.

The criteria are the default's own. Rows are nearly uniform, so none is lone, and no row needs a
bandwidth of its own; and where a kernel has nothing to add, it is flat.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxkde._backend.compiling import compiled
from jaxkde._data.picking import representatives, steady_rows
from jaxkde._data.sample import Sample, effective_size
from jaxkde._data.ties import ties
from jaxkde._data.ties.ties import Recorded
from jaxkde._models.interface.settings import Choice
from jaxkde._models.kernel_sum.kernels.kernel import BETA, Kernel
from jaxkde._models.kernel_sum.kernels.mixed import kernel_for
from jaxkde._models.kernel_sum.selectors import default
from jaxkde._models.kernel_sum.selectors.search import WIDEST, Range
from jaxkde._models.kernel_sum.selectors.widths import rounding_floor
from jaxkde._numerics.gaps import on_point_mass

# A kernel that is best at this width or more gains next to nothing on the flat one.
WIDEST_USEFUL = 1.0
# On one axis alone a kernel can only mend that margin, which lacks nothing as coarse as this.
_WIDEST_ALONE = 0.05
# On one axis, more rows would show detail that gains under 1e-4 nats a row.
_LINE_ROWS = 2**17
# On three axes or more, what is left is local, and held-out rows prefer this to the default's.
_NARROWING = 7.0
# Clusters that a margin cannot resolve may fill as little as this part of the cube.
_LEAST_EXTENT = 1e-3


@compiled
def conclude(choice: Choice, kernel: Kernel = BETA, fraction: Any = 1.0) -> Choice:
    """Return the choice for all the rows, if the search on one axis saw a `fraction` of them.

    The bandwidth falls as `n**-0.4`. One that is too wide to be useful becomes flat.
    """
    scaled = kernel.scaled(choice.bandwidth, jnp.full_like(choice.bandwidth, fraction**0.4))
    bandwidth = jnp.where(choice.bandwidth < WIDEST_USEFUL, scaled, WIDEST)
    at_limit = choice.at_limit | (bandwidth == WIDEST).any()
    return choice._replace(bandwidth=bandwidth, at_limit=at_limit, prior=None)


def flat(dimension: int, dtype: Any) -> Choice:
    """Return what `choose` gives where a kernel has nothing to add."""
    widest: Any = np.full((dimension, 1), WIDEST, dtype)
    return jax.device_put(Choice(widest, None, np.True_, np.True_, np.zeros(dimension, bool)))


@compiled
def _subsample(sample: Sample, recorded: Recorded, size: Array, most: Any) -> default.Subsample:
    zeros, dimension = jnp.zeros_like(recorded.design_effect), len(recorded.design_effect)
    chosen, index = representatives(sample, default.SUBSAMPLE)
    floor = rounding_floor(chosen, zeros, size)
    limits = Range.of(kernel_for(sample.geometry), zeros + math.pi, size, floor)
    limits = limits.narrowed(_NARROWING if dimension > 2 else default.LIKELIHOOD_NARROWING)
    return default.Subsample(
        sample=chosen,
        recorded=recorded._replace(at=recorded.at.take((..., index))),
        point_mass=jnp.broadcast_to(on_point_mass(chosen.gaps, chosen.at), chosen.at.u.shape),
        limits=limits._replace(narrowest=limits.narrowest * _LEAST_EXTENT**2),
        size=size * (len(sample.weights) > default.SUBSAMPLE),
        most=most,
    )


@compiled
def _search(rows: default.Subsample) -> Choice:
    _, limits, minimum, _ = default.maximise_likelihood(rows, WIDEST_USEFUL)
    choice = limits.conclude(minimum)
    useful = minimum.bandwidth[:, None] < 0.99 * WIDEST_USEFUL
    # An axis may depend on another's point masses, whose kernels are never flat.
    depends = (useful[:, 0] | rows.point_mass.any(axis=-1)).sum() > 1
    useful &= depends | (minimum.bandwidth.min() < _WIDEST_ALONE)
    return choice._replace(bandwidth=jnp.where(useful, choice.bandwidth, WIDEST))


@compiled
def _thin(sample: Sample, design_effect: Array) -> tuple[Sample, Array, Any]:
    """Return fewer rows, their design effect, and their fraction of the effective sample size."""
    index, weights = steady_rows(sample, _LINE_ROWS)
    picks = _LINE_ROWS / effective_size(sample.weights)
    fewer = 1 + design_effect * picks
    thinned = sample._replace(at=sample.at.take((..., index)), weights=weights)
    return thinned, fewer, 1 - 1 / fewer[0]


@compiled
def _continuous_part(sample: Sample) -> Sample:
    weights = jnp.where(on_point_mass(sample.gaps, sample.at)[0], 0, sample.weights)
    return sample._replace(weights=weights / weights.sum(), gaps=None)


def _ones(sample: Sample) -> Float[Array, " d"]:
    return jax.device_put(np.ones(len(sample.at.u), sample.weights.dtype))


def find_ties(sample: Sample) -> ties.Ties:
    return ties.find(sample, _ones(sample))


def choose(
    sample: Sample, recorded: Recorded, size: Float[Array, ""], most: Array | None
) -> Choice:
    """Return the bandwidths for rows of this effective `size`, which may be capped at `most`."""
    if len(recorded.design_effect) > 1:
        return conclude(_search(_subsample(sample, recorded, size, most)))
    design_effect, fraction = recorded.design_effect, 1.0
    sample = sample if sample.gaps is None else _continuous_part(sample)
    if len(sample.weights) > 2 * _LINE_ROWS:
        sample, design_effect, fraction = _thin(sample, design_effect)
    choice = default.choose_on_a_line(
        sample, sample, ties.sort_rows(sample, _ones(sample))[0], design_effect
    )
    return conclude(choice, kernel_for(sample.geometry), fraction)
