"""Rare labels, which a subsample would miss and a mixture would give no component of their own.

The mixture is fitted to a population in which they are commoner. A component's labels are
independent of its other axes, so the true probabilities can be restored afterwards in closed form.
"""

from typing import cast

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxkde._backend import loops
from jaxkde._backend.compiling import compiled
from jaxkde._models.maps.cells import Cells
from jaxkde._models.mixture.gaussians import Gaussians
from jaxkde._models.mixture.stacking import INDEPENDENCE
from jaxkde._numerics.tensor import einsum, matmul
from jaxkde._numerics.unit import Unit, power_of_two, safe_divide

# A label is raised to this probability, which is that of two components of the deepest level.
_ENOUGH = 1 / 32
# With one categorical axis the first round is exact. On several, this many leave under 1%.
_ROUNDS = 8
# A label's own weights of the levels are shrunk to the common ones by so many rows.
_PRIOR_ROWS = 0.5
# Each step of EM about halves what a label gives to a level that does not suit it.
_STEPS = 8


def emphasis(cells: Cells, at: Unit, most: Array) -> Float[Array, " n"]:
    """Return the factor of each row's weight, which is at `most` what picks it for certain."""

    def of_axis(own: Cells, at: Unit) -> Array:
        # The rare labels together get no more of the rows than the others keep.
        enough = jnp.minimum(
            _ENOUGH, 1 / (own.probabilities > 0).sum(dtype=own.probabilities.dtype)
        )
        factors = power_of_two(jnp.maximum(safe_divide(enough, own.probabilities), 1))
        return factors[own.label(at)]

    factors = loops.fold_axes(jnp.multiply, of_axis, cells, at)
    return jnp.minimum(factors, power_of_two(jnp.maximum(most, 1)))


def level_factors(
    scores: Float[Array, "2 l n"],
    stacked: Float[Array, "2 l"],
    row_sizes: Array,
    labels: Array,
    count: int,
) -> Float[Array, "d count 2 l"]:
    """Return how much more each label leans on each stacked candidate than all rows do.

    The common labels may be best served by a coarse level, which has no component for a rare one
    and would scatter it over all the rows. This is EM on each label's held-out `scores`.
    """
    ratios = jax.nn.softmax(
        jnp.where(stacked[..., None] > 0, scores, -jnp.inf).reshape(-1, len(row_sizes)), axis=0
    ).T

    def of_axis(own: Array) -> Array:
        def step(factors: Array, _: None) -> tuple[Array, None]:
            parts = ratios * factors[own]
            parts *= (row_sizes / (matmul(parts, stacked.ravel()) + 1e-30))[:, None]
            totals = jnp.zeros_like(factors).at[own].add(parts) + _PRIOR_ROWS
            return totals / matmul(totals, stacked.ravel())[:, None], None

        start = jnp.ones((count, stacked.size), row_sizes.dtype)
        return loops.scan(loops.checkpointed(step), start, length=_STEPS)[0].reshape(
            -1, *stacked.shape
        )

    # The product of the margins keeps its weight, since it is there for rows unlike any seen.
    return loops.map_axes(of_axis, labels).at[..., *INDEPENDENCE].set(1)


@compiled
def with_label_probabilities(gaussians: Gaussians, cells: Cells) -> Gaussians:
    """Return the mixture, reweighted until each label has the probability of its margin.

    This is iterative proportional fitting. It changes no conditional given all the labels.
    """

    def of_axis(weights: Array, axis: tuple[Array, Cells]) -> tuple[Array, Array]:
        frequencies, own = axis
        ratios = safe_divide(own.probabilities, einsum("lck,ck->l", frequencies, weights))
        frequencies *= ratios[:, None, None]
        totals = jnp.where(own.categorical > 0, frequencies.sum(axis=0), 1)
        return weights * totals, frequencies / totals

    def of_round(last: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], None]:
        return loops.scan(of_axis, last[0], (last[1], cells)), None

    frequencies = cast(Array, gaussians.frequencies)
    totals = jnp.where(cells.categorical[:, None, None] > 0, frequencies.sum(axis=1), 1)
    start = gaussians.weights * totals.prod(axis=0), frequencies / totals[:, None]
    weights, frequencies = loops.scan(loops.checkpointed(of_round), start, length=_ROUNDS)[0]
    return gaussians._replace(weights=weights, frequencies=frequencies)
