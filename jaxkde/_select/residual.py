"""The default after a warp: one bandwidth for each axis, for what the warp has left.

The criteria are the default's own. Rows are nearly uniform, so none is lone, and no row needs a
bandwidth of its own; and where a kernel has nothing to add, it is flat.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxkde._engine.mixture import Sample, representatives
from jaxkde._engine.programs import bookkeeping, light_program
from jaxkde._select import default, ties
from jaxkde._select.bayes import Prior
from jaxkde._select.search import WIDEST, Choice, Range
from jaxkde._select.ties import Recorded

# A kernel that is best at this width or more gains next to nothing on the flat one.
_WIDEST_USEFUL = 1.0
# Under a prior of this shape, every row's posterior mean is the prior's.
_FIRM_ALPHA = 1e9
# On three axes or more, what is left is local, and held-out rows prefer this to the default's.
_NARROWING = 7.0
# Clusters that a margin cannot resolve may fill as little as this part of the cube.
_LEAST_EXTENT = 1e-3


@bookkeeping
def _conclude(choice: Choice) -> tuple[Choice, Prior]:
    bandwidth = jnp.where(choice.bandwidth < _WIDEST_USEFUL, choice.bandwidth, WIDEST)
    alpha = jnp.asarray(_FIRM_ALPHA, bandwidth.dtype)
    choice = choice._replace(
        bandwidth=bandwidth, at_limit=choice.at_limit | (bandwidth == WIDEST).any()
    )
    return choice, Prior(alpha, bandwidth[:, 0] * (alpha - 1))


@bookkeeping
def _subsample(sample: Sample, recorded: Recorded, size: Array) -> default.Subsample:
    (at, cell, distinct, _), dimension = recorded, len(recorded.cell)
    chosen, index = representatives(sample, default.SUBSAMPLE)
    limits = Range.of(jnp.full_like(cell, math.pi), size, jnp.zeros_like(cell))
    limits = limits.narrowed(_NARROWING if dimension > 2 else default.LIKELIHOOD_NARROWING)
    return default.Subsample(
        sample=chosen,
        recorded=at.take((..., index)),
        point_mass=jnp.zeros_like(chosen.at.u, bool),
        cell=cell,
        distinct=distinct,
        limits=limits._replace(narrowest=limits.narrowest * _LEAST_EXTENT**2),
        size=size * (len(sample.weights) > default.SUBSAMPLE),
    )


@light_program
def _search(rows: default.Subsample) -> Choice:
    _, limits, minimum, _ = default.maximise_likelihood(rows, _WIDEST_USEFUL)
    choice = limits.conclude(minimum)
    useful = minimum.bandwidth[:, None] < 0.99 * _WIDEST_USEFUL
    return choice._replace(bandwidth=jnp.where(useful, choice.bandwidth, WIDEST))


def find_ties(sample: Sample) -> ties.Ties:
    return ties.find(sample, jax.device_put(np.ones(len(sample.at.u), sample.weights.dtype)))


def choose(sample: Sample, recorded: Recorded, size: Float[Array, ""]) -> tuple[Choice, Prior]:
    """For rows that stand for `size` independent ones."""
    if len(recorded.cell) > 1:
        return _conclude(_search(_subsample(sample, recorded, size)))
    choice, _ = default.choose_on_a_line(sample, sample, recorded.copies, find_ties(sample))
    return _conclude(choice)
