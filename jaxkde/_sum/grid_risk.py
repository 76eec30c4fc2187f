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
from jax.sharding import Mesh
from jaxtyping import Array, Float

from jaxkde._math import quadrature
from jaxkde._math.kernel import divergence
from jaxkde._math.tensor import along_axes, outer, scatter
from jaxkde._math.unit import Unit, arc, difference, safe_divide
from jaxkde._sum.blocks import ROW_COST, sum_blocks
from jaxkde._sum.mixture import Sample
from jaxkde._sum.risk import Risk, RiskFunction
from jaxkde._sum.ruler import Ruler, rulers, survey

_NODES = {1: 512, 2: 160, 3: 72}


def _bin_linearly(sample: Sample, grid: Sequence[Ruler], mesh: Mesh | None) -> tuple[Array, Array]:
    """The weights, and the squared weights, that fall to each node."""
    shape = tuple(ruler.size for ruler in grid)
    corners = list(itertools.product((0, 1), repeat=len(grid)))
    widths = [quadrature.cell_widths(ruler.nodes)[1:] for ruler in grid]

    def add_up(at: Unit, weights: Array) -> Array:
        cells, sides = [], []
        for axis, ruler in enumerate(grid):
            cell = ruler.cell(at.take(axis))
            run = difference(at.take(axis), ruler.nodes.take(cell))
            fraction = jnp.clip(safe_divide(run, widths[axis][cell]), 0, 1)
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
    by_cell = sum_blocks(add_up, sample.at, sample.weights, ROW_COST, mesh, math.prod(shape))
    by_corner = by_cell.reshape(len(corners), 2, *shape)
    axes = tuple(range(1, len(grid) + 1))
    sums = sum(jnp.roll(part, c, axes) for part, c in zip(by_corner, corners, strict=True))
    return sums[0] * heaviest, sums[1] * heaviest**2


def _own_term(diagonal: Array, above: Array, below: Array) -> Array:
    """A matrix's mean quadratic form in the two bin weights of one row, per node."""
    beside = jnp.pad(above + below, 1)
    return (2 * diagonal + (beside[:-1] + beside[1:]) / 4) / 3


def grid_risk(
    sample: Sample, copies: Array, pilot: Float[Array, " d"], normalised: Array, mesh: Mesh | None
) -> tuple[RiskFunction, Float[Array, " d"]]:
    """The binned risk, and the smallest bandwidths that its grid resolves.

    Each row stands `copies` times in the sample, on average. The grid suits kernels of about
    the `pilot` bandwidths.
    """
    dimension = len(pilot)
    grid = rulers(survey(sample, mesh), pilot, _NODES[dimension], logit_share=0.1, mass_share=0.3)
    weights, squares = _bin_linearly(sample, grid, mesh)
    squares *= copies
    nodes = [ruler.nodes for ruler in grid]
    lengths = [quadrature.trapezoid(t) for t in nodes]
    margins = [
        jax.lax.stop_gradient(jnp.moveaxis(weights, k, 0)).reshape(len(q), -1).sum(axis=1)
        for k, q in enumerate(lengths)
    ]
    # Any reference gives the same minimum. The floor keeps it finite in the tiniest cells.
    floors = [jnp.maximum(q, 1e-3 * (q * m).sum()) for q, m in zip(lengths, margins, strict=True)]
    volumes, histogram = outer(lengths), weights / outer(floors)
    excess = weights - volumes * histogram
    divergences = [divergence(t.take((..., None)), t) for t in nodes]
    one_row = squares.sum()

    def smoother(axis: int, bandwidth: Array) -> tuple[Array, Array, Array, Array]:
        t, q = nodes[axis], lengths[axis]
        kernel = jnp.exp(divergences[axis] * (-1 / bandwidth))
        # The kernel integrates to 1 over the observation; making it do so here cancels
        # most of the error of the grid.
        kernel *= safe_divide(1, (kernel * q).sum(axis=1, keepdims=True))
        weighted = kernel * q[:, None]
        neighbours = (weighted[:, 1:] * kernel[:, :-1]).sum(axis=0)
        overlap = _own_term((weighted * kernel).sum(axis=0), neighbours, neighbours)
        own = _own_term(*(jnp.diagonal(kernel, k) for k in (0, 1, -1)))
        return kernel, overlap, own, quadrature.square_mass(t, bandwidth)

    def risk(*bandwidths: Array) -> Risk:
        kernels, overlaps, owns, trues = zip(
            *map(smoother, range(dimension), bandwidths), strict=True
        )
        density = along_axes(kernels, weights)
        overlap, own, variance = (along_axes(x, squares) for x in (overlaps, owns, trues))
        total = jnp.where(normalised, (volumes * density).sum(), 1)
        residual = density / total - histogram
        distance = ((volumes * residual - 2 * excess) * residual).sum()
        # Leaving a row out also scales up the others.
        rescaling = ((weights * density).sum() - own) * one_row / (1 - one_row)
        ucv = distance + (variance - overlap) / total**2 + 2 * (own - rescaling) / total
        return Risk(ucv, variance / total**2)

    def finest(t: Unit, margin: Array) -> Array:
        # The cell width that a tenth of the weight falls below.
        widths = arc(t.take(slice(-2)), t.take(slice(2, None))) / 2
        order = jnp.argsort(widths)
        return widths[order][jnp.argmax(jnp.cumsum(margin[1:-1][order]) > 0.1)]

    return risk, (0.6 * jnp.stack(list(map(finest, nodes, margins)))) ** 2
