"""The probabilities of boxes, and their estimate by quasi-Monte Carlo for any density."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax.tree_util import Partial
from jaxtyping import Array, Float

from jaxkde._backend.devices import RowMesh
from jaxkde._backend.loops import WRITTEN_OUT, fold_axes
from jaxkde._numerics import normal
from jaxkde._numerics.tensor import inner, matmul
from jaxkde._numerics.unit import Unit

Boxes = tuple[Unit | None, Unit]
Probability = Callable[[Unit | None, Unit], Float[Array, " m"]]
"""A function that returns the mass between lower and upper corners `(d, m)`.

A lower corner of `None` is that of the support.
"""

# Probabilities are then within 2e-3, on ten axes too.
POINTS = 2**17
# A box's side is a ramp of this width, in the points' spread, so that probabilities are smooth.
_RAMP = 0.04


def through(increasing: Callable[[Unit], Unit], probability: Probability) -> Probability:
    """Return the probability of boxes whose corners have yet to go through an increasing map."""
    return lambda lower, upper: probability(lower and increasing(lower), increasing(upper))


def counted(nodes: Unit, weights: Array, row_mesh: RowMesh) -> Probability:
    """Return the probability of boxes as the weight of `nodes` in each, with soft sides."""
    scores = normal.score(nodes)
    offsets = scores - matmul(scores, weights)[:, None]
    rates = jax.lax.rsqrt(matmul(offsets**2, weights)) / _RAMP

    def side(scores: Array, rate: Array, boxes: Boxes) -> Array:
        def below(corner: Unit) -> Array:
            ramp = jnp.clip((normal.score(corner)[:, None] - scores) * rate + 0.5, 0, 1)
            return ramp * ramp * (3 - 2 * ramp)

        return below(boxes[1]) - (0 if boxes[0] is None else below(boxes[0]))

    def add_up(scores: Array, rates: Array, weights: Array, boxes: Boxes) -> Array:
        return inner(
            fold_axes(jnp.multiply, side, scores, rates, boxes, unroll=WRITTEN_OUT), weights
        )

    each, count = Partial(add_up, scores, rates, weights), len(weights)
    return lambda *boxes: row_mesh.map(each, boxes, count, rows=count)
