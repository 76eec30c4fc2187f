"""Values on a bound, and values that hold a large fraction of the weight.

A kernel on a bound has no mass, so its row is moved inside. A point mass has no density: the
best that a kernel can do for it is to be narrow, and to keep all of its fraction.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxkde._backend.blocks import shortcut_if
from jaxkde._backend.compiling import compiled
from jaxkde._data.sample import Sample, significant
from jaxkde._data.ties import ties as tie_rules
from jaxkde._data.ties.keys import from_key, top_key
from jaxkde._data.ties.runs import look_up
from jaxkde._data.ties.ties import FURTHEST_MOVE, Ties
from jaxkde._numerics.unit import Unit, difference, moved_inside, power_of_two

# Smoothing a smaller fraction on a bound moves the cdf by less than 0.01.
_LEAST_FRACTION = 0.03
# A seventh of the others' width: nothing leaks, and a quadrature or a grid still finds it.
_NARROWING = 50
# Where other values lie nearer than that, its bandwidth shrinks by up to this factor more.
_FURTHER_NARROWING = 10
# With the squared arc to the nearest other value over this as its bandwidth, a kernel on a bound
# stays within half that distance.
_SQUARED_ARCS = 80
# This many bandwidths from a bound, a kernel has over 99% of its mass.
_CLEARANCE = 4


class PointMasses(NamedTuple):
    fractions: Float[Array, "3 d"]
    """Of the weight, in one on the lower bound, one on the upper, and one between; or 0."""
    narrow: Bool[Array, "d n"]
    """The values that are to have a narrow kernel."""
    room: Float[Array, "d 1"]
    """The bandwidth at which each axis' point masses reach no other value."""


def places(at: Unit, ties: Ties) -> Bool[Array, "3 d n"]:
    """Return which values lie on the lower bound, on the upper, and in a point mass between."""
    return jnp.stack([at.u == 0, at.v == 0, ties.in_point_mass(at) & ~at.on_bound])


@compiled
def find(sample: Sample, ties: Ties) -> PointMasses:
    """Return the point masses: values with far more of the weight than their neighbours have."""
    (at, weights, *_), profile, cell = sample, ties.profile, ties.cell[:, None]
    on = places(at, ties)
    to_mass = jnp.abs(difference(at, from_key(jnp.maximum(profile.point_mass, 0)[:, None])))
    beside = (jnp.abs(jnp.stack([*at, to_mass])) < 1.5 * cell) & ~on
    fractions, neighbours = jnp.where(jnp.stack([on, beside]), weights, 0).sum(axis=-1)
    rows = (on & significant(weights)).sum(axis=-1)
    fractions = jnp.where((fractions > 3 * neighbours) & (rows > 4), fractions, 0)
    # Inside the range of the data, a smaller fraction may be a heap of coarsely recorded values.
    least = jnp.where(profile.point_mass_is_extreme, _LEAST_FRACTION, 0.5)
    chosen = fractions > jnp.where(jnp.arange(3)[:, None] < 2, _LEAST_FRACTION, least)
    own = jnp.stack(
        [0 * profile.point_mass, 0 * profile.point_mass + top_key(cell.dtype), profile.point_mass]
    )
    (arcs,) = jax.vmap(look_up)(profile.runs.keys, [profile.isolation], own.T)
    room = jnp.where(chosen.T, arcs, jnp.pi).min(axis=-1, keepdims=True) ** 2 / _SQUARED_ARCS
    return PointMasses(fractions, (on & chosen[..., None]).any(axis=0), power_of_two(room))


@compiled
def narrowed(masses: PointMasses, usual: Float[Array, "d 1"], others: Array) -> Array:
    """Return the bandwidths `others`, with ones well below the `usual` for the point masses."""
    widest = jnp.minimum(usual, FURTHEST_MOVE) / _NARROWING
    own = jnp.clip(masses.room, widest / _FURTHER_NARROWING, widest)
    return jnp.where(masses.narrow, own, others)


@compiled
def move_inside(
    sample: Sample, bandwidth: Float[Array, "d #n"], cell: Array, masses: PointMasses | None
) -> Sample:
    """Return the sample with its values moved off the bounds.

    They move by a quarter of the rounding cell, which is the mean of what was rounded there, or by
    one bandwidth, where a kernel has most of its mass back.
    """
    distance = jnp.maximum(cell[:, None] / 4, jnp.minimum(bandwidth, FURTHEST_MOVE))
    if masses is not None:
        clear = _CLEARANCE * bandwidth
        distance = jnp.where(masses.narrow & (clear < FURTHEST_MOVE), clear, distance)
    return sample._replace(at=moved_inside(sample.at, (distance, distance)))


@compiled
def if_any_on_bounds(sample: Sample, width: Float[Array, " d"]) -> tuple[Array, PointMasses]:
    """Return the rounding cells and the point masses, sorting only if a value is on a bound."""

    def measure() -> tuple[Array, PointMasses]:
        ties, _ = tie_rules.sort_rows(sample, width)
        return ties.cell, find(sample, ties)

    def nothing() -> tuple[Array, PointMasses]:
        zeros = jnp.zeros((3, len(width)), width.dtype)
        return zeros[0], PointMasses(zeros, sample.at.on_bound, zeros[:1].T)

    return shortcut_if(~sample.at.on_bound.any(), nothing, measure)
