"""Cross-validation on linearly binned rows, where the sums factor into one matrix per axis.

At a million rows the criterion varies in its fifth digit. So it is computed as the distance
between the estimate and the histogram, in which what does not depend on the bandwidth never
appears, and each row's own term is replaced by its true value.
"""

import itertools
import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax.tree_util import Partial
from jaxtyping import Array, ArrayLike, Float

from jaxkde._engine.binned.grid import AxisGrid, histogram, lay_grid
from jaxkde._engine.blocks import ROW_COST
from jaxkde._engine.mixture import Sample
from jaxkde._math import quadrature
from jaxkde._math.kernel import divergence
from jaxkde._math.tensor import along_axes, matmul, outer, scatter
from jaxkde._math.unit import Unit, arc, difference, safe_divide
from jaxkde._select.ucv import Risk, RiskFunction

_NODES = {1: 320, 2: 144, 3: 72}


@jax.jit
def _bin_linearly(sample: Sample, grid: Sequence[AxisGrid]) -> tuple[Array, Array]:
    """The weights, and the squared weights, that fall to each node."""
    shape = tuple(line.size for line in grid)
    corners = list(itertools.product((0, 1), repeat=len(grid)))

    def add_up(grid: Sequence[AxisGrid], heaviest: Array, at: Unit, weights: Array) -> Array:
        cells, sides = [], []
        for axis, line in enumerate(grid):
            cell = line.cell(at.take(axis))
            run = difference(at.take(axis), line.nodes.take(cell))
            fraction = jnp.clip(
                safe_divide(run, quadrature.cell_widths(line.nodes)[1:][cell]), 0, 1
            )
            cells.append(cell)
            sides.append((1 - fraction, fraction))
        parts = [
            math.prod(side[c] for side, c in zip(sides, corner, strict=True)) for corner in corners
        ]
        weights /= heaviest
        channels = [w * part for part in parts for w in (weights, weights**2)]
        index = jnp.ravel_multi_index(tuple(cells), shape, mode="clip")
        return scatter(math.prod(shape), index, channels)

    heaviest = jax.lax.stop_gradient(sample.weights.max())
    by_cell = sample.engine.sum(
        Partial(add_up, grid, heaviest), sample.at, sample.weights, ROW_COST, math.prod(shape)
    )
    by_corner = by_cell.reshape(len(corners), 2, *shape)
    axes = tuple(range(1, len(grid) + 1))
    shifted = [jnp.roll(part, c, axes) for part, c in zip(by_corner, corners, strict=True)]
    sums = jnp.stack(shifted).sum(axis=0)
    return sums[0] * heaviest, sums[1] * heaviest**2


def _own_term(diagonal: Array, above: Array, below: Array) -> Array:
    """A matrix's mean quadratic form in the two bin weights of one row, per node."""
    beside = jnp.pad(above + below, 1)
    return (2 * diagonal + (beside[:-1] + beside[1:]) / 4) / 3


def _margins(weights: Array) -> list[Array]:
    weights, axes = jax.lax.stop_gradient(weights), range(weights.ndim)
    return [weights.sum(axis=[other for other in axes if other != axis]) for axis in axes]


def _smoother(t: Unit, lengths: Array, bandwidth: Array) -> tuple[Array, Array, Array, Array]:
    """One axis' kernel matrix; a row's overlap with itself and its own term; its true overlap."""
    kernel = jnp.exp(divergence(t.take((..., None)), t) * (-1 / bandwidth))
    # The kernel integrates to 1 over the observation; making it do so here cancels most of
    # the error of the grid.
    kernel *= safe_divide(1, matmul(kernel, lengths))[:, None]
    neighbours = matmul(lengths, kernel[:, 1:] * kernel[:, :-1])
    overlap = _own_term(matmul(lengths, kernel**2), neighbours, neighbours)
    own = _own_term(*(jnp.diagonal(kernel, k) for k in (0, 1, -1)))
    return kernel, overlap, own, quadrature.square_mass(t, bandwidth)


def _evaluate(
    nodes: Sequence[Unit], weights: Array, squares: Array, normalised: ArrayLike, *bandwidths: Array
) -> Risk:
    lengths = [quadrature.trapezoid(t) for t in nodes]
    # Any reference gives the same minimum. The floor keeps it finite in the tiniest cells.
    floors = [
        jnp.maximum(q, 1e-3 * (q * m).sum())
        for q, m in zip(lengths, _margins(weights), strict=True)
    ]
    volumes, histogram = outer(lengths), weights / outer(floors)
    kernels, *own_terms = zip(*map(_smoother, nodes, lengths, bandwidths), strict=True)
    density = along_axes(kernels, weights)
    overlap, own, variance = (along_axes(terms, squares) for terms in own_terms)
    total = jnp.where(normalised, (volumes * density).sum(), 1)
    residual = density / total - histogram
    distance = ((volumes * residual - 2 * (weights - volumes * histogram)) * residual).sum()
    # Leaving a row out also scales up the others.
    rescaling = ((weights * density).sum() - own) * squares.sum() / (1 - squares.sum())
    ucv = distance + (variance - overlap) / total**2 + 2 * (own - rescaling) / total
    return Risk(ucv, variance / total**2)


@jax.jit
def _resolved(nodes: Sequence[Unit], weights: Array) -> Float[Array, " d"]:
    def finest(t: Unit, margin: Array) -> Array:
        # The cell width that a tenth of the weight falls below.
        widths = arc(t.take(slice(-2)), t.take(slice(2, None))) / 2
        below = matmul(widths[:, None] >= widths, margin[1:-1])
        return jnp.where(below > 0.1, widths, jnp.pi).min()

    return (0.6 * jnp.stack(list(map(finest, nodes, _margins(weights))))) ** 2


def grid_risk(
    sample: Sample,
    copies: Array,
    pilot: Float[Array, " d"],
    normalised: ArrayLike,
) -> tuple[RiskFunction, Float[Array, " d"]]:
    """The binned risk, and the smallest bandwidths that its grid resolves.

    Each row stands `copies` times in the sample, on average. The grid suits kernels of about
    the `pilot` bandwidths.
    """
    grid = lay_grid(histogram(sample), pilot, _NODES[len(pilot)], logit_share=0.1, mass_share=0.3)
    weights, squares = _bin_linearly(sample, grid)
    nodes = [line.nodes for line in grid]
    risk = Partial(_evaluate, nodes, weights, squares * copies, normalised)
    return risk, _resolved(nodes, weights)
