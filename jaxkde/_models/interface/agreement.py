"""How far a fit's margin is from its own rows, by Kolmogorov's distance on a few of them.

The exact cdf would take over a tenth of a fit to compile, so each model has a rough one in NumPy.
"""

from collections.abc import Callable
from functools import lru_cache

import jax
import numpy as np
from jaxtyping import Array, Int, PyTree

from jaxkde._backend.compiling import compiled
from jaxkde._backend.devices import RowMesh
from jaxkde._data.sample import Sample
from jaxkde._numerics.sequence import GOLDEN

# By chance, their cdf is over 0.06 from that of all the rows once in a thousand times.
CHECKED_ROWS = 1024
# The cdfs are compared at these quantiles of the rows.
LEVELS = (np.arange(64) + 0.5) / 64


@lru_cache(maxsize=64)
def _places(rows: int) -> Int[np.ndarray, " m"]:
    """Return one row from each of even strata, at offsets that dodge any period."""
    index = np.arange(CHECKED_ROWS)
    places = (index + index * GOLDEN % 1) * (rows / CHECKED_ROWS)
    return (places if rows > CHECKED_ROWS else index[:rows]).astype(np.int32)


@compiled
def _picked(arrays: PyTree, places: Array, devices: RowMesh) -> PyTree:
    return devices.replicate(
        jax.tree.map(lambda x: x if x.shape[-1] == 1 else x[..., places], arrays)
    )


def few_rows(sample: Sample, arrays: PyTree, rows: int) -> PyTree:
    """Return the same few of the first `rows` of each array, whose last axis has them or is 1.

    The arrays lie on the devices of the `sample`. Short ones keep their padding.
    """
    if rows <= CHECKED_ROWS and sample.row_mesh.mesh is None:
        return arrays
    return _picked(arrays, _places(rows), sample.row_mesh)


def kolmogorov_distance(
    values: np.ndarray, weights: np.ndarray, cdf: Callable[[np.ndarray], np.ndarray]
) -> float:
    """Return the largest gap between the rows' cdf and a fit's.

    `cdf` gives the fit's at the rows that have these indices, which are in increasing order.
    """
    order = np.argsort(values)
    values, cumulative = values[order], np.append(0, np.cumsum(weights[order], dtype=float))
    places = np.searchsorted(cumulative, LEVELS * cumulative[-1]) - 1
    compared, cumulative, fitted = values[places], cumulative / cumulative[-1], cdf(order[places])
    below, up_to = (
        cumulative[np.searchsorted(values, compared, side)] for side in ("left", "right")
    )
    return float(np.maximum(below - fitted, fitted - up_to).max())
