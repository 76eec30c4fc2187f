"""What the fit's later steps need to know of periodic, integer and categorical axes."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Float

from jaxkde._backend.accumulate import scatter
from jaxkde._backend.blocks import ROW_COST
from jaxkde._backend.compiling import compiled
from jaxkde._data import geometry, padding
from jaxkde._data.frame import Frame
from jaxkde._data.geometry import Geometry, Kind
from jaxkde._data.sample import Sample
from jaxkde._numerics.tensor import matmul
from jaxkde._numerics.unit import Unit

# A circle is cut in one of so many bins, at a fraction of the bin that no rounded value is on.
_BINS, _WITHIN = 64, 0.37
# The concentrations of the kernels that smooth them. The wide one finds the middle of a gap.
_WIDE, _NARROW = 4, 40


def even_edges(counts: tuple[int, ...], dtype: np.dtype) -> Float[np.ndarray, "d k+1"]:
    """Return the edges of the cells of so many labels on each axis. With none, it is one cell.

    They are padded with cells of no width, so that similar numbers of labels share their programs.
    """
    cells = np.maximum(counts, 1)[:, None]
    return np.minimum(np.arange(padding.label_slots(cells.max()) + 1) / cells, 1).astype(dtype)


def geometry_of(frame: Frame, edges: Float[Array, "d k+1"]) -> Geometry | None:
    """Return the geometry of the frame itself, whose labels' cells have these `even_edges`."""

    def arrays() -> tuple[Array, ...]:
        width = jax.lax.stop_gradient(frame.width)
        cell = jnp.where(frame.kinds.among(Kind.INTEGER), 1 / width, 1)
        kinds = np.array(frame.kinds)[:, None]
        return jnp.asarray(kinds, width.dtype), cell, edges[..., None]

    return geometry.of_kinds(frame.kinds, arrays)


@compiled
def cut_circles(frame: Frame, sample: Sample) -> tuple[Frame, Sample]:
    """Return the frame and the sample, with each circle turned to start where rows are fewest.

    A warp then treats it as an interval.
    """

    def count(at: Unit, weights: Array) -> Array:
        bins = jnp.clip(at.u * _BINS, 0, _BINS - 1).astype(jnp.int32)
        return jnp.concatenate([scatter(_BINS, own, [weights]) for own in bins])

    at, weights = jax.lax.stop_gradient(sample[:2])
    counts = jax.lax.stop_gradient(sample).sum(Partial(count), at, ROW_COST)
    places = np.arange(_BINS)
    closeness = np.cos(2 * np.pi / _BINS * (places - places[:, None])) - 1
    smoother = np.exp(_NARROW * closeness) + 0.1 * np.exp(_WIDE * closeness)
    lowest = jnp.argmin(matmul(smoother, counts.T), axis=0).astype(weights.dtype)
    turn = jnp.where(frame.kinds.circles, (lowest[:, None] + _WITHIN) / _BINS, 0)
    return frame._replace(turn=turn), sample._replace(at=frame.wrapped(sample.at.shift(-turn)))
