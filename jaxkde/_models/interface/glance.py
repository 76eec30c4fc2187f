"""A few of the rows on the host, and the warning of an eager fit whose cdf is far from theirs.

A program for a check would take longer to compile than a tenth of the fit, so they use NumPy.
"""

from functools import lru_cache

import jax
import numpy as np
from jaxtyping import Array, Int, PyTree

from jaxkde._backend.compiling import compiled
from jaxkde._backend.devices import RowMesh
from jaxkde._data import checks
from jaxkde._data.layout import Layout
from jaxkde._numerics.sequence import GOLDEN

# By chance, their cdf is over 0.06 from that of all the rows once in a thousand times.
GLANCED_ROWS = 1024
# The cdfs are compared at these quantiles of the rows.
LEVELS = (np.arange(64) + 0.5) / 64
# A margin's cdf may be so far from that of its rows, or as far as chance takes it once in a
# thousand samples, which is the second figure over the root of their number.
_FURTHEST, _BY_CHANCE = 0.1, 1.95

FINER_THAN_A_WARP = (
    "It has heaps or clusters that are finer than the warp can follow. Declare it as Integers or "
    "Categories if it is, fit its groups apart, or lower adjust."
)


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


def kish_size(weights: np.ndarray) -> float:
    """Return Kish's effective size."""
    weights = weights / weights.max()
    return float(weights.sum() ** 2 / (weights**2).sum())


def warn_if_far(gap: float, size: float, layout: Layout, axis: int, cause: str) -> None:
    """Warn if this `gap` between an axis' cdf and that of `size` rows is large, and no chance."""
    if gap > max(_FURTHEST, _BY_CHANCE / size**0.5):
        checks.warn(
            f"The fit misses the rows of {checks.column(layout.names, axis)}: its cdf is about "
            f"{gap:.2f} from theirs. {cause}"
        )
