"""The cells of whole numbers and of categories, as a warp sees them.

Whole numbers are spread over their cells, and warped like any values. A categorical axis' margin is
its labels' probabilities: it makes each cell as wide as that.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax.tree_util import Partial
from jaxtyping import Array, Float, Int

from jaxkde._backend.accumulate import scatter
from jaxkde._backend.blocks import ROW_COST
from jaxkde._backend.loops import map_axes
from jaxkde._data.sample import Sample, effective_size
from jaxkde._numerics import cells
from jaxkde._numerics.unit import Unit

# A label that was never seen gets this part of a row, and a probability that float32 can place.
_SPARE_ROWS, _LEAST_PROBABILITY = 0.5, 1e-5


class Cells(NamedTuple):
    """The cells of one axis; or those of all axes, stacked."""

    width: Float[Array, ""]
    """Of a whole number's, in the frame; and otherwise 0."""
    categorical: Float[Array, ""]
    """1 or 0."""
    edges: Float[Array, " k+1"]
    """Of the labels', in the frame."""
    probabilities: Float[Array, " k"]

    def label(self, at: Unit) -> Int[Array, "..."]:
        return cells.index(self.edges, at.u)

    def forward(self, at: Unit) -> tuple[Unit, Array]:
        """Return a categorical axis' cdf and log density."""
        u = cells.carried(self.edges, self.probabilities, at.u)
        return Unit(u, 1 - u), jnp.log(self.probabilities[self.label(at)] / self.edges[1])

    def inverse(self, probabilities: Unit) -> Unit:
        cumulative = cells.edges_of(self.probabilities)
        u = cells.carried(cumulative, jnp.diff(self.edges), probabilities.u * cumulative[-1])
        return Unit(u, 1 - u)

    def variance(self, at: Unit) -> Array:
        """Return the variance of the log density, times the number of rows."""
        return 1 / self.probabilities[self.label(at)] - 1


def label_probabilities(sample: Sample, edges: Float[Array, "d k+1"]) -> Float[Array, "d k"]:
    """Return each label's fraction of the weight, with a little for those never seen."""

    def count(edges: Array, u: Array, weights: Array) -> Array:
        return scatter(len(edges) - 1, cells.index(edges, u), [weights])[0]

    def of_axis(edges: Array, u: Array) -> Array:
        return sample.sum(Partial(count, edges), u, ROW_COST, len(edges))

    probabilities = map_axes(of_axis, edges, sample.at.u) + _SPARE_ROWS / effective_size(
        sample.weights
    )
    probabilities = jnp.where(
        jnp.diff(edges) > 0, jnp.maximum(probabilities, _LEAST_PROBABILITY), 0
    )
    return probabilities / probabilities.sum(axis=-1, keepdims=True)
