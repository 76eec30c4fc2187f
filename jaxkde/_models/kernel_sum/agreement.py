"""The rough cdf by which a kernel sum is checked against its rows.

It is worked out on the host, from a few nodes under each of a few kernels, to within about 0.02.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float

from jaxkde._models.interface.agreement import LEVELS, kolmogorov_distance
from jaxkde._numerics.sequence import GOLDEN
from jaxkde._numerics.unit import Unit

# The kernels of the rows at the `LEVELS` stand for all. These are their nodes, as fractions of
# their reach, and staggered so that equal kernels add detail.
_NODES = (np.arange(12) + (np.arange(64) * GOLDEN % 1)[:, None]) / 12
# Times the root of the bandwidth, this is four standard deviations of a kernel.
_REACH = 2.0


class KernelMargins(NamedTuple):
    """A finding: that the fit's margins are those of its kernels, and can be checked by them."""

    repeats: Array | float
    """How often a typical row occurs, if the fit has looked."""
    uniform_weight: Array | None = None
    """The weight of a uniform density beside the kernels, if they stand on a warp's cube."""


class CheckedRows(NamedTuple):
    """Some rows of a fit, as NumPy arrays."""

    at: Unit
    weights: Float[np.ndarray, " m"]
    centres: Unit
    """Of their kernels, which may have been moved off a bound."""
    bandwidth: Float[np.ndarray, "d #m"]


def kernel_masses(rows: CheckedRows, boxes: Bool[np.ndarray, " d"]) -> Float[np.ndarray, "d m"]:
    """Return the part of its mass that each kernel keeps beside a bound, to within 0.05."""
    room = np.maximum(np.minimum(*rows.centres), 1e-30)
    return 1 / (1 + boxes[:, None] * np.log1p(np.minimum(rows.bandwidth, 1) / 4 / room))


def _angle(at: Unit) -> np.ndarray:
    """Return the coordinate in which a beta kernel has the same width everywhere."""
    return np.arctan2(np.sqrt(at.u, dtype=float), np.sqrt(at.v, dtype=float))


def _beta_nodes(centres: np.ndarray, h: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return angles under the kernels at these angles, and their log weights up to a constant."""
    centres, reach = np.clip(centres, 1e-15, np.pi / 2 - 1e-15), _REACH * np.sqrt(h)
    low, high = np.maximum(centres - reach, 1e-16), np.minimum(centres + reach, np.pi / 2)
    angles = low + (high - low) * _NODES
    t, s = np.sin(angles) ** 2, np.cos(angles) ** 2
    divergences = t * np.log(t / np.sin(centres) ** 2) + s * np.log(s / np.cos(centres) ** 2)
    # The kernel's peak, by Gosper's form of Stirling's formula, times the slope of `t`.
    return angles, np.log(t * s / ((t + h / 6) * (s + h / 6))) / 2 - divergences / h


def _circular_nodes(centres: np.ndarray, h: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    offsets = np.minimum(_REACH * np.sqrt(h), 0.5) * (2 * _NODES - 1)
    angles = np.arcsin(np.sqrt((np.sin(centres) ** 2 + offsets) % 1))
    return angles, (np.cos(2 * np.pi * offsets) - 1) / (np.pi**2 * h)


def distance(rows: CheckedRows, masses: np.ndarray, axis: int, circle: bool, flat: float) -> float:
    """Return one axis' `kolmogorov_distance` from the rows.

    `masses` are those of the rows' kernels over all axes, and `flat` is the uniform density's
    weight.
    """
    values = _angle(rows.at.take(axis))

    def cdf(places: np.ndarray) -> np.ndarray:
        picks, compared = places[:, None], values[places]
        uniform = flat * np.sin(compared) ** 2
        if flat == 1:
            return uniform
        h = rows.bandwidth[axis, picks if rows.bandwidth.shape[-1] > 1 else 0].astype(float)
        centres = _angle(rows.centres.take((axis, picks)))
        nodes, logs = (_circular_nodes if circle else _beta_nodes)(centres, h)
        weights = np.exp(logs - logs.max(axis=1, keepdims=True))
        weights *= masses[picks] / weights.sum(axis=1, keepdims=True)
        counted = np.bincount(
            np.searchsorted(compared, nodes.ravel()), weights.ravel(), len(LEVELS) + 1
        )
        return uniform + (1 - flat) * counted.cumsum()[:-1] / counted.sum()

    return kolmogorov_distance(values, rows.weights, cdf)
