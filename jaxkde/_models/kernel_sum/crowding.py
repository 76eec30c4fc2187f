"""Rows that crowd one end of an axis, and the narrower kernels that the default gives them.

A kernel that is nearer to a bound than its bandwidth loses much of its mass to the other rows, and
one that is nearer to the last row than its own width spills over it. So where many rows lie that
near, no kernel is wider than half its distance from that end. Beside a level density at a bound,
that would only add noise.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxkde._backend.compiling import compiled
from jaxkde._data.geometry import Kind
from jaxkde._data.sample import Sample
from jaxkde._data.ties.ties import Ties
from jaxkde._numerics.unit import Unit

# An eighth of a bandwidth from a bound, a kernel has lost over half its mass. A level density has
# an eighth as many rows that near as within a whole one, and a crowded bound over a quarter.
_CROWDED = 4
# It is crowded too if so many of the profile's quantiles lie within a bandwidth, and under so many
# times as many within four.
_FALLING = 3
# Those distances, in bandwidths. One that is over the second figure counts as that.
_REACHES, _WIDEST = (1 / 8, 1, 4), 1 / 8
# Rows crowd the last of them if so many of the profile's quantiles lie within a kernel's width of
# it. Some 2.5% of the mass would then spill over.
_QUANTILES = 2
# Fewer independent rows are no crowd.
_ROWS = 30
# The kernel is right down to here in float32.
_NARROWEST = 1e-25
# Away from a bound, it is to be some hundred of float32's roundings wide.
_ROUNDING = 1e-10


class Ends(NamedTuple):
    """Whether the rows crowd each axis' bound, or else its last row, on one side."""

    at_bound: Any
    at_last_row: Any


def ends(quantiles: Unit, rows: Any, repeats: Any, h: Any) -> tuple[Ends, Ends]:
    """Return what the profile's quantiles show of each side, under the bandwidths `h`.

    The arguments are on the host, unless they are traced.
    """
    u, v = quantiles

    def are_many(quantiles: Any) -> Any:
        return (quantiles * rows).astype(h.dtype) >= _ROWS * (u.shape[-1] - 1) * repeats

    def of_side(distances: Any) -> Ends:
        last, inner = distances[:, :1], distances[:, 1:-1]
        near, within, around = (
            ((inner > 0) & (inner < x * h.clip(max=_WIDEST))).sum(axis=-1) for x in _REACHES
        )
        falls = (within >= _FALLING) & (around < _FALLING * within)
        beside = ((inner > last) & ((inner - last) ** 2 < h * last * (1 - last))).sum(axis=-1)
        is_edge = (beside >= _QUANTILES) & are_many(beside)
        return Ends(
            ((_CROWDED * near > within) | falls) & are_many(within), is_edge & (last > 2 * h)[:, 0]
        )

    return of_side(u), of_side(v[:, ::-1])


@compiled
def widest(
    sample: Sample, ties: Ties, crowded: tuple[Ends, Ends], mean: Array
) -> Float[Array, "d n"]:
    """Return each row's largest bandwidth, which is never too narrow for the rows' rounding.

    It is infinite where it would be over the `mean`, since a lone row may have a wider kernel.
    """
    at, (u, v), cell = sample.at, ties.profile.quantiles, ties.cell[:, None]
    variance = jnp.maximum(at.u * at.v, _ROUNDING)

    def of_side(own: Ends, distances: Array, quantiles: Array) -> Array:
        last, following = quantiles[:, :1], quantiles[:, 1:2]
        deviations = jnp.maximum((distances - last) / 2, following - last)
        of_bound = jnp.where(own.at_bound[:, None] & (distances + cell > 0), distances / 4, jnp.inf)
        of_last = (deviations**2 + cell**2) / variance + _ROUNDING * variance
        return jnp.where(
            own.at_last_row[:, None], of_last, jnp.maximum(of_bound, cell + _NARROWEST)
        )

    limits = jnp.minimum(of_side(crowded[0], at.u, u), of_side(crowded[1], at.v, v[:, ::-1]))
    applies = limits < mean
    if sample.geometry is not None:
        applies &= sample.geometry.kind == Kind.INTERVAL
    return jnp.where(applies, limits, jnp.inf)


@compiled
def narrowed(bandwidth: Float[Array, "d #n"], limits: Float[Array, "d n"]) -> Float[Array, "d n"]:
    return jnp.minimum(bandwidth, limits)
