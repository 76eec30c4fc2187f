"""Whether some columns follow from the rest, so that they have no joint density."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxkde._backend import loops
from jaxkde._backend.compiling import compiled
from jaxkde._data.picking import stratified_rows
from jaxkde._data.sample import Sample
from jaxkde._models.interface.agreement import CHECKED_ROWS
from jaxkde._models.mixture.components import fewest_rows
from jaxkde._numerics import triangular
from jaxkde._numerics.tensor import matmul

# Columns are collinear if the checked rows lie this close to a plane, in their own spread.
_THINNEST = 1e-5
# A column takes part if it has this much of the plane's unit normal, which rounding does not give.
_LEAST_PART = 3 * _THINNEST
# A column whose scale is raised so far still has several times that part.
_LEAST_SCALE = 1e-3
# The power method then has the largest singular value to a few percent, which is all it needs.
_POWER_STEPS = 8


class Collinearity(NamedTuple):
    """A finding: whether the rows are enough for a covariance, and which columns are collinear."""

    size: Float[Array, ""]
    too_few: Bool[Array, ""]
    columns: Bool[Array, " d"]


def _standardised(x: Float[Array, " m"]) -> Float[Array, " m"]:
    """Return the offsets from the median, over the median of those that are not 0.

    That median can be next to nothing, as for a part of a whole that is mostly absent. So the scale
    is at least a fraction of the offsets' 99th percentile.
    """
    offsets = x - jnp.sort(x)[len(x) // 2]
    zeros = (offsets == 0).sum(dtype=jnp.int32)
    sizes = jnp.sort(jnp.abs(offsets))
    median = sizes[jnp.minimum((zeros + len(x)) // 2, len(x) - 1)]
    return offsets / jnp.maximum(median, _LEAST_SCALE * sizes[len(x) * 99 // 100])


def _leading(matrix: Float[Array, "k m"]) -> tuple[Float[Array, " k"], Float[Array, ""]]:
    """Return the first left singular vector and its singular value, by the power method."""
    scale = jnp.abs(matrix).max()
    gram = matmul(matrix / scale, matrix.T / scale)

    def step(vector: Array, _: None) -> tuple[Array, Array]:
        vector = matmul(gram, vector)
        length = jnp.sqrt((vector**2).sum())
        return vector / length, length

    vector, lengths = loops.scan(step, gram[jnp.argmax(jnp.diag(gram))], length=_POWER_STEPS)
    return vector, scale * jnp.sqrt(lengths[-1])


@compiled
def find(sample: Sample, size: Float[Array, ""]) -> Collinearity:
    """Return what the rows show, whose effective sample size is `size`."""
    sample, size = jax.lax.stop_gradient((sample, size))
    values = sample.gathered(sample.at.u[:, stratified_rows(sample, CHECKED_ROWS)])
    rows = jnp.vstack([jax.vmap(_standardised)(values), jnp.ones_like(values[0])])
    # At equal lengths, a few rows far out cannot make all seem to lie along their direction.
    rows /= jnp.abs(rows).max(axis=0)
    rows *= jax.lax.rsqrt((rows**2).sum(axis=0))
    # The whitener's largest singular value is the inverse of the rows' least.
    normal, inverse_of_least = _leading(triangular.whitener_of_rows(rows).T)
    too_few = size < fewest_rows(len(values)) - 0.5
    flat = _THINNEST * _leading(rows)[1] * inverse_of_least > 1
    return Collinearity(size, too_few, ~too_few & flat & (jnp.abs(normal[:-1]) > _LEAST_PART))
