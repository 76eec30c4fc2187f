"""The UCV criterion on linearly binned rows, where the sums factor into one matrix per axis.

At a million rows the criterion varies in its fifth digit. So it is computed as the distance
between the estimate and the histogram, in which what does not depend on the bandwidth never
appears, and each row's own term is replaced by its true value.

Nodes are laid in the angle `arcsin(sqrt(u))`, in which a kernel is `sqrt(h)/2` wide everywhere.
"""

import itertools
import math
from functools import partial, reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.tree_util import Partial
from jaxtyping import Array, Bool, Float

from jaxkde._backend.accumulate import scatter, search, take
from jaxkde._backend.blocks import ROW_COST
from jaxkde._data.sample import Sample
from jaxkde._models.kernel_sum.kernels.mixed import kernel_for
from jaxkde._numerics.tensor import along_axes, inner, matmul, outer
from jaxkde._numerics.unit import Unit, difference, power_of_two, safe_divide

_NODES = {1: 320, 2: 144, 3: 72}
# So few rows show no detail that half as many nodes on a line would miss.
_FEW_ROWS = 512
# The part of the nodes that goes wherever rows are dense. The rest is spread by length.
_MASS_FRACTION = 0.3


def node_count(sample: Sample) -> int:
    dimension, rows = sample.at.u.shape
    return _NODES[dimension] // (2 if dimension == 1 and rows <= _FEW_ROWS else 1)


def _angle(at: Unit, mirrored: Bool[Array, "..."]) -> Array:
    return jnp.arctan2(*at.mirror_where(mirrored).map(jnp.sqrt))


def _lay_nodes(quantiles: Array, pilot: Array, narrowest: Array, size: int) -> Array:
    """Return angles that are evenly spaced among the quantiles, and thin out in the gaps."""
    # Rounded quantiles stay as they are when the data move a little, as their gradient assumes.
    gaps = jnp.diff(quantiles)
    nearest = jnp.minimum(jnp.pad(gaps, (1, 0), mode="edge"), jnp.pad(gaps, (0, 1), mode="edge"))
    unit = power_of_two(jnp.maximum(nearest, jnp.sqrt(narrowest)) / 4)
    knots = jnp.clip(jnp.round(quantiles / unit) * unit, 0, jnp.pi / 2)
    knots = jnp.pad(knots, 1, constant_values=(0, jnp.pi / 2))
    index, gaps = jnp.arange(len(knots) - 1), jnp.maximum(jnp.diff(knots), 0)
    reach = power_of_two(2 * jnp.sqrt(pilot))
    lengths = jnp.arcsinh(gaps / (2 * reach))
    masses = ((gaps > 0) & (index > 0) & (index < len(gaps) - 1)).astype(gaps.dtype)
    portions = lengths + masses * _MASS_FRACTION / (1 - _MASS_FRACTION) * lengths.sum() / len(gaps)
    ends = jnp.where(index <= index[:, None], portions, 0).sum(axis=-1)
    wanted = (jnp.arange(size, dtype=gaps.dtype) + 0.5) * (ends[-1] / size)
    gap = (ends[:-1] <= wanted[:, None]).sum(axis=-1)
    left = (ends[gap] - wanted) / portions[gap]
    step = reach * jnp.sinh(2 * lengths[gap] * jnp.minimum(left, 1 - left))
    return jnp.where(left > 0.5, knots[gap] + step, knots[gap + 1] - step)


def _bin_linearly(sample: Sample, nodes: Unit, mirrored: Array) -> tuple[Array, Array]:
    """Return the weights, and the squared weights, that linear binning gives each node."""
    dimension, size = nodes.u.shape
    shape, corners = (size,) * dimension, list(itertools.product((0, 1), repeat=dimension))

    def locate(nodes: Unit, mirrored: Array, at: Unit) -> tuple[Array, Array]:
        at = at.mirror_where(mirrored)
        cell = search(lambda k, nodes, u: take(nodes, k) < u, nodes.u, at.u, size - 1)
        low, high = nodes.map(lambda x: take(x, cell)), nodes.map(lambda x: take(x, cell + 1))
        return cell, jnp.clip(safe_divide(difference(at, low), difference(high, low)), 0, 1)

    def add_up(nodes: Unit, mirrored: Array, heaviest: Array, at: Unit, weights: Array) -> Array:
        cells, fractions = zip(
            *(locate(nodes.take(k), mirrored[k], at.take(k)) for k in range(dimension)), strict=True
        )
        parts = [
            math.prod(f if up else 1 - f for f, up in zip(fractions, corner, strict=True))
            for corner in corners
        ]
        weights /= heaviest
        channels = [w * part for part in parts for w in (weights, weights**2)]
        index = jnp.ravel_multi_index(tuple(cells), shape, mode="clip")
        return scatter(size**dimension, index, channels)

    heaviest = jax.lax.stop_gradient(sample.weights.max())
    bound = Partial(add_up, nodes, mirrored, heaviest)
    by_cell = sample.sum(bound, sample.at, ROW_COST, size**dimension)
    by_corner, axes = by_cell.reshape(len(corners), 2, *shape), tuple(range(1, dimension + 1))
    sums = reduce(jnp.add, map(partial(jnp.roll, axis=axes), by_corner, corners))
    return sums[0] * heaviest, sums[1] * heaviest**2


def _own_term(diagonal: Array, beside: Array) -> Array:
    """Return for each node a matrix's mean quadratic form in the two bin weights of one row."""
    beside = jnp.pad(beside, 1)
    return (2 * diagonal + (beside[:-1] + beside[1:]) / 4) / 3


class _Axis(NamedTuple):
    divergences: Float[Array, "size size"]
    bands: Float[Array, "2 size-1"]
    """The diagonals of that matrix next above and below the main one."""
    lengths: Float[Array, " size"]
    """The length of each node's cell."""
    arcs: Float[Array, " size"]

    def smoother(self, bandwidth: Array) -> tuple[Array, ...]:
        """Return the kernels, their peaks, and a row's binned overlap, own term and overlap."""
        kernel, bands = (jnp.exp(x * (-1 / bandwidth)) for x in (self.divergences, self.bands))
        # The kernel integrates to 1 over the observation; making it do so here cancels most of
        # the error of the grid.
        peaks = safe_divide(1, matmul(kernel, self.lengths))
        counted = self.lengths * peaks * peaks
        square = matmul(counted, kernel**2)
        overlap = _own_term(square, 2 * matmul(counted, kernel[:, 1:] * kernel[:, :-1]))
        own = _own_term(peaks, bands[0] * peaks[:-1] + bands[1] * peaks[1:])
        # A kernel narrower than its cell is a bell, whose square the nodes cannot integrate.
        widths = self.arcs**2 / bandwidth
        bell = safe_divide(jnp.sqrt(1 / (4 * jnp.pi * bandwidth)) * self.arcs, self.lengths)
        return kernel, peaks, overlap, own, bell + (square - bell) * jnp.exp(-((widths / 2) ** 2))


class BinnedRisk(NamedTuple):
    """A `search.Criterion`, up to a constant."""

    axes: _Axis
    weights: Array
    squares: Array
    histogram: Array
    """Any reference would give the same minimum; this one keeps the terms small."""

    def terms(self, *bandwidths: Array, normalised: bool = False) -> tuple[Array, Array]:
        """Return the criterion, and the part of it that estimates the integrated variance."""
        axes = [jax.tree.map(lambda x, k=k: x[k], self.axes) for k in range(len(bandwidths))]
        kernels, peaks, *own_terms = zip(*map(_Axis.smoother, axes, bandwidths), strict=True)
        weights, squares, volumes = self.weights, self.squares, outer(list(self.axes.lengths))
        density = along_axes(kernels, weights) * outer(peaks)
        overlap, own, variance = (along_axes(terms, squares) for terms in own_terms)
        total = inner(volumes.ravel(), density.ravel()) if normalised else 1
        residual = density / total - self.histogram
        pull = volumes * residual - 2 * (weights - volumes * self.histogram)
        distance = inner(pull.ravel(), residual.ravel())
        # Leaving a row out also scales up the others.
        alone = jnp.minimum(squares.sum(), 0.5)
        rescaling = (inner(weights.ravel(), density.ravel()) - own) * alone / (1 - alone)
        ucv = distance + (variance - overlap) / total**2 + 2 * (own - rescaling) / total
        return ucv, variance / total**2

    def value(self, bandwidth: Float[Array, " d"]) -> Array:
        return self.terms(*bandwidth)[0]

    def table(self, candidates: Float[Array, "2 k"]) -> Array:
        return jax.vmap(jax.vmap(self.terms, (None, 0)), (0, None))(*candidates)[0]


def binned_risk(
    sample: Sample,
    design_effect: Array | float,
    quantiles: Unit,
    pilot: Float[Array, " d"],
    narrowest: Float[Array, " d"],
) -> tuple[BinnedRisk, Float[Array, " d"]]:
    """Return the binned criterion, and the smallest bandwidths that its nodes resolve.

    Each row stands `design_effect` times in the sample, on average. The nodes suit kernels of about
    the `pilot` bandwidths, and see nothing finer than the `narrowest`.
    """
    dimension, centre = len(pilot), quantiles.take((..., quantiles.u.shape[-1] // 2))
    # The kernel is symmetric, and an angle has most digits near 0.
    mirrored = centre.u > centre.v
    angles = _angle(quantiles, mirrored[:, None])
    angles = jnp.where(mirrored[:, None], angles[:, ::-1], angles)
    nodes = jax.vmap(_lay_nodes, (0, 0, 0, None))(angles, pilot, narrowest, node_count(sample))
    reflected = jnp.concatenate([-nodes[:, :1], nodes, jnp.pi - nodes[:, -1:]], axis=-1)
    arcs = jnp.maximum(reflected[:, 2:] - reflected[:, :-2], 0)
    lengths = arcs * jnp.sin(nodes) * jnp.cos(nodes)
    at = Unit(jnp.sin(nodes) ** 2, jnp.cos(nodes) ** 2)
    weights, squares = _bin_linearly(sample, at, mirrored)
    kernel, places = kernel_for(sample.geometry), at.mirror_where(mirrored[:, None])
    divergences = jax.vmap(lambda k, t: k.divergence(t.take((..., None)), t))(kernel, places)
    # From angles to the kernel's own `arc`.
    arcs *= jnp.sqrt(safe_divide(at.u * at.v, kernel.variance(places)))
    index = jnp.arange(node_count(sample) - 1)
    bands = divergences[:, jnp.stack([index, index + 1]), jnp.stack([index + 1, index])]

    fixed = jax.lax.stop_gradient(weights)
    margins = jnp.stack(
        [jnp.moveaxis(fixed, k, 0).reshape(len(fixed), -1).sum(axis=1) for k in range(dimension)]
    )
    # The floor keeps the reference finite in the tiniest cells.
    floors = jnp.maximum(lengths, 1e-3 * inner(lengths, margins)[:, None])
    axes = _Axis(divergences, bands, lengths, arcs)
    risk = BinnedRisk(axes, weights, squares * design_effect, weights / outer(list(floors)))
    # The cell width that a tenth of the weight falls below.
    below = jnp.where(arcs[:, None] <= arcs[..., None], margins[:, None], 0).sum(axis=-1)
    return risk, (0.6 * jnp.where(below > 0.1, arcs, jnp.pi).min(axis=-1)) ** 2
