"""Mending a margin where its smooth terms miss the rows grossly, as at a heap or a far cluster.

Kernels on the cube could do that only with one bandwidth for all rows, which would make the rest of
the density rough. This works on the margin's own nodes, from wide windows down to narrow ones.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxkde._backend import loops
from jaxkde._backend.accumulate import take
from jaxkde._numerics.tensor import matmul

# The standard deviations of the windows, in cells. A normal's own is about 44.
_WIDTHS = np.array([12, 8, 6, 4, 4, 3, 3, 2, 2, 1.5, 1, 1, 0.7, 0.5])
_OFFSETS = np.arange(-32, 33, dtype=np.int32)
# A correction starts at a gain of so many nats in one window, and is whole at twice that. Chance
# gives it in one window of 200,000.
_LEAST_GAIN = 10.0
# Likewise for the log of the factor that the window is off by. Smaller errors are the kernels' job.
_LEAST_ERROR = 0.35
# Where the smooth terms have been found wrong, narrower windows need only gain this much.
_FURTHER_GAIN = 1.0
# A spike stands so many times above the nodes that lie so many cells away.
_SPIKE, _BESIDE = 3, 8


def _fading_in(x: Array, start: float) -> Array:
    ramp = jnp.clip(x / start - 1, 0, 1)
    return ramp * ramp * (3 - 2 * ramp)


class Mended(NamedTuple):
    masses: Float[Array, " nodes"]
    suspect: Float[Array, " nodes"]
    """From 0 to 1: how far a window has found the smooth terms wrong there."""
    variance: Float[Array, " nodes"]
    """Of the log of the last correction."""


def sharpened(
    masses: Float[Array, " nodes"], counts: Float[Array, " nodes"], size: Array
) -> Mended:
    """Return the nodes' masses, drawn to the fractions of `size` rows wherever they are far off."""
    around = jnp.arange(len(masses), dtype=jnp.int32)[:, None] + _OFFSETS
    windows = np.exp(-((_OFFSETS / _WIDTHS[:, None]) ** 2) / 2).astype(masses.dtype)

    def smoothed(x: Array, window: Any) -> Array:
        return matmul(take(x, around), jnp.asarray(window / window.sum()))

    @loops.checkpointed
    def correct(last: Mended, window: Array) -> tuple[Mended, None]:
        seen, expected = (matmul(take(x, around), window) * size for x in (counts, last.masses))
        # Half a row keeps an empty window from emptying the density.
        error = jnp.log((seen + 0.5) / (expected + 0.5))
        gain = (seen + 0.5) * error - (seen - expected)
        gross = _fading_in(gain, _LEAST_GAIN) * _fading_in(jnp.abs(error), _LEAST_ERROR)
        suspect = last.suspect + smoothed(gross, windows[0]) * 3
        suspect = jnp.minimum(suspect, 1)
        trust = suspect * _fading_in(gain, _FURTHER_GAIN)
        # This is a step of Richardson and Lucy's, which moves mass only within a window.
        masses = last.masses * (1 + smoothed(trust * jnp.expm1(error), window))
        variance = last.variance + trust * (1 / (seen + 0.5) - last.variance)
        return Mended(masses / masses.sum(), suspect, variance), None

    return loops.scan(correct, Mended(masses, 0 * masses, 0 * masses), windows)[0]


def mass_in_spikes(heights: Float[Array, " nodes"]) -> Float[Array, ""]:
    """Return the mass at nodes whose rows may lie closer together than the spline can follow."""
    padded = jnp.pad(heights, _BESIDE)
    return jnp.where(
        heights > _SPIKE * (padded[: len(heights)] + padded[-len(heights) :]) / 2, heights, 0
    ).sum()
