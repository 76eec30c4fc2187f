"""Weighting the levels of both transforms by the rows that they left out (Smyth and Wolpert, 1999).

The candidates are `(2, levels + 1)`: before each transform's levels comes the standard normal,
which on the normal-score transform is the product of the margins.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxkde._backend import loops
from jaxkde._models.mixture.transforms import NORMAL_SCORES
from jaxkde._numerics.tensor import matmul

INDEPENDENCE, _COPULA = (NORMAL_SCORES, 0), (NORMAL_SCORES, 1)
# The likelihood is then within 1e-4 nats a row of its maximum.
_STEPS = 300
# A gain over the Gaussian copula of so many nats, summed over the rows, is no more than noise.
_CHANCE_GAIN = 3.0
# Taken off each weight. It costs under 1e-3 nats, and spares every query the levels below it.
_NEGLIGIBLE = 0.005
# A new row may be like none before it, so the product of the margins gets one row's weight. It gets
# less where that would add over this part to the variance across a thin ridge, or to that of the
# narrowest conditional of a skewed column, but never none.
_MOST_WIDENING, _LEAST_ROWS = 0.1, 1e-6


def stack(
    scores: Float[Array, "2 l n"], allowed: Array, weights: Array, size: Array, skew: Array
) -> Array:
    """Return the candidates' weights by EM, from their log densities at held-out rows.

    The rows have the effective sample `size`, and the `skew` of `TransformedRows`.
    """
    scores = jnp.where(allowed[..., None], scores, -jnp.inf)
    ratios = jax.nn.softmax(scores.reshape(-1, len(weights)), axis=0)

    def step(stacked: Array, _: None) -> tuple[Array, None]:
        return stacked * matmul(ratios, weights / (matmul(stacked, ratios) + 1e-30)), None

    even = allowed.ravel().astype(weights.dtype)
    stacked = loops.scan(loops.checkpointed(step), even, length=_STEPS)[0]
    logs = jnp.log(ratios + 1e-30).reshape(scores.shape)
    gains = matmul(jnp.log(matmul(stacked, ratios) + 1e-30) - logs, weights)
    doubt = (_CHANCE_GAIN / jnp.maximum(size * gains[_COPULA], _CHANCE_GAIN)) ** 2
    thinness = jnp.exp(-2 * gains[INDEPENDENCE]) * skew
    spare = jnp.clip(_MOST_WIDENING * thinness, _LEAST_ROWS / size, 1 / size)

    def only(candidate: tuple[int, int]) -> Array:
        place = np.zeros(allowed.shape, weights.dtype)
        place[candidate] = 1
        return jnp.asarray(place)

    stacked = jnp.maximum((1 - doubt) * stacked.reshape(allowed.shape) - _NEGLIGIBLE, 0)
    stacked += doubt * only(_COPULA) + spare * only(INDEPENDENCE)
    return stacked / stacked.sum()
