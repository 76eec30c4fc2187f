"""A few of the rows on the host, for the checks of an eager fit.

A program for a check would take longer to compile than a tenth of the fit, so they use NumPy.
"""

from functools import lru_cache

import jax
import numpy as np
from jaxtyping import Array, Int, PyTree

from jaxkde._jax.compiling import compiled
from jaxkde._jax.devices import RowMesh
from jaxkde._math.sequence import GOLDEN

# By chance, their cdf is over 0.06 from that of all the rows once in a thousand times.
GLANCED_ROWS = 1024


@lru_cache(maxsize=64)
def _places(rows: int) -> Int[np.ndarray, " m"]:
    """Return one row from each of even strata, at offsets that dodge any period."""
    index = np.arange(GLANCED_ROWS)
    places = (index + index * GOLDEN % 1) * (rows / GLANCED_ROWS)
    return (places if rows > GLANCED_ROWS else index[:rows]).astype(np.int32)


def _picked(arrays: PyTree, places: Array | slice) -> PyTree:
    return jax.tree.map(lambda x: x if x.shape[-1] == 1 else x[..., places], arrays)


@compiled
def _picked_on_device(arrays: PyTree, places: Array, row_mesh: RowMesh) -> PyTree:
    return row_mesh.replicate(_picked(arrays, places))


def glance(arrays: PyTree, rows: int, row_mesh: RowMesh, others: PyTree) -> tuple[PyTree, PyTree]:
    """Return the same few of the first `rows` of each array, whose last axis has them or is 1.

    The `others` are fetched whole, and in the same wait for the device.
    """
    if rows <= GLANCED_ROWS and row_mesh.mesh is None:
        arrays, others = jax.device_get((arrays, others))
        return _picked(arrays, slice(rows)), others
    return jax.device_get((_picked_on_device(arrays, _places(rows), row_mesh), others))
