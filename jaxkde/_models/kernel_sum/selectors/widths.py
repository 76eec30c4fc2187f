"""Bandwidths in closed form: for a given standard deviation, by Scott's rule, and for rounding."""

import math
from functools import partial

import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Float

from jaxkde._backend.blocks import ROW_COST
from jaxkde._backend.compiling import compiled
from jaxkde._data.geometry import Kind
from jaxkde._data.sample import Sample, effective_size
from jaxkde._models.kernel_sum.kernels.kernel import Kernel
from jaxkde._models.kernel_sum.kernels.mixed import kernel_for
from jaxkde._numerics.unit import Unit, difference

# A kernel of half a cell leaves a comb of about 2%, which is under the noise of so many rows.
_ROWS_THAT_HIDE_A_COMB = 10_000


def _bandwidth(deviation: Array, variance: Array) -> Array:
    """Return the `h` at which a kernel has this standard deviation, in the unit interval.

    A narrow kernel's variance is `h * variance`. Within a deviation of a bound it is nearer to
    `h**2`, and the root of the sum of squares goes smoothly from one to the other.
    """
    return deviation / jnp.sqrt(jnp.hypot((variance / deviation) ** 2, 1))


def of_width(kernel: Kernel, at: Unit, deviation: Float[Array, "d 1"]) -> Float[Array, "d n"]:
    """Return the bandwidths at which these rows' kernels all have the same standard deviation."""
    return _bandwidth(deviation, kernel.variance(at))


@partial(compiled, static="kinds")
def scott(
    sample: Sample, most: Array | None, gain: Array | None, kinds: tuple[Kind, ...]
) -> Float[Array, "d 1"]:
    """Return the bandwidths whose kernels have, on average, the width of Scott's (1992) rule.

    That is each axis' standard deviation times `n**(-1 / (d + 4))`, for an effective sample size
    `n`, of at `most` so many after the rows' `gain`.
    Labels have no spread, and get the narrowest kernel that a search may.
    """

    def mean(x: Array) -> Array:
        return (x * sample.weights).sum(axis=-1, keepdims=True)

    size, of_axes = effective_size(sample.weights), np.array(kinds)[:, None]
    size = size if gain is None else size * gain
    size = size if most is None else jnp.minimum(size, most)
    centre = sample.at.map(mean)
    offsets = difference(centre, sample.at)
    if Kind.CIRCLE in kinds:
        angles = 2 * jnp.pi * sample.at.u
        turns = (angles - jnp.arctan2(mean(jnp.sin(angles)), mean(jnp.cos(angles)))) / (2 * jnp.pi)
        offsets = jnp.where(of_axes == Kind.CIRCLE, turns - jnp.round(turns), offsets)
    numeric = sum(kind != Kind.CATEGORICAL for kind in kinds)
    # A discrete axis may be constant.
    variance = jnp.maximum(mean(offsets**2), jnp.finfo(size.dtype).tiny ** 0.5 * any(kinds))
    deviation = jnp.sqrt(variance) * size ** (-1 / (numeric + 4))
    kernel = kernel_for(sample.geometry)
    bandwidth = _bandwidth(deviation, mean(kernel.variance(sample.at)))
    if not any(kinds):
        return bandwidth
    narrowest = kernel.narrowest(centre, jnp.broadcast_to(size, bandwidth.shape))
    return jnp.where(of_axes == Kind.CATEGORICAL, narrowest, jnp.maximum(bandwidth, narrowest))


def _summed_floors(kernel: Kernel, cell: Array, size: Array, at: Unit, weights: Array) -> Array:
    comb = 0.3 * cell**2 / (kernel.variance(at) + jnp.where(cell > 0, cell, 1))
    comb *= jnp.maximum(jnp.log(size) / math.log(_ROWS_THAT_HIDE_A_COMB), 1)
    own = kernel.narrowest(at, jnp.full_like(cell, size))
    return (weights * (comb + own)).sum(axis=-1)


def rounding_floor(sample: Sample, cell: Float[Array, " d"], size: Array) -> Float[Array, " d"]:
    """Return the least bandwidth that hides the comb of rounded values.

    The comb falls exponentially with the bandwidth and the noise as a power of the size, so for
    many rows the floor grows with the log of their number.
    The kernel's own least bandwidth for this effective sample `size` is added.
    """
    # As one sum over all the rows, a CPU would store each step of the formula for each of them.
    floors = Partial(_summed_floors, kernel_for(sample.geometry), cell[:, None], size)
    return sample.sum(floors, sample.at, ROW_COST)
