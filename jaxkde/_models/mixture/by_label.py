"""Drawing each label's distribution on each continuous axis to that of all its own rows.

A tree sees some hundreds of a label's rows, and has too few components to follow every label on
every axis. Each label's components are reweighted, by EM on histograms of all its rows. That
changes no component's shape, and no label's probability.
"""

from functools import partial
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Float

from jaxkde._backend import loops
from jaxkde._backend.accumulate import scatter
from jaxkde._backend.blocks import ROW_COST
from jaxkde._backend.compiling import compiled
from jaxkde._data.sample import Sample
from jaxkde._models.maps.axes import Axes
from jaxkde._models.maps.cells import Cells
from jaxkde._models.mixture import strays, transforms
from jaxkde._models.mixture.gaussians import Gaussians
from jaxkde._numerics import normal
from jaxkde._numerics.tensor import einsum
from jaxkde._numerics.unit import Unit, safe_divide

MOST_LABELS = 128
"""With more, few labels have the hundreds of rows that could show a misfit."""
# They are even on the link's box, where the middle 80% of the rows take up 30 or more.
_BINS = 128
# Further steps hardly move a cdf.
_STEPS = 64
# A component keeps this part of its weight, since a new row may be like none before it.
_LEAST_FACTOR = 0.01
# By chance, a cdf lies about so far from the rows that it was fitted to, times the root of them.
_CHANCE_DISTANCE = 0.6


def _probabilities(axis: Axes, means: Array, deviations: Array) -> Float[Array, "bins 2 k"]:
    edges = jnp.arange(1, _BINS, dtype=means.dtype) / _BINS
    z, _ = transforms.of_axis(axis, axis.from_box(Unit(edges, edges[::-1])))
    below = normal.below((z.T[..., None] - means) / deviations)
    return jnp.maximum(jnp.diff(below, axis=0, prepend=0, append=1), 0)


def _count(axis: Axes, rows: tuple[Unit, Array], weights: Array) -> Float[Array, "l d bins"]:
    """Return each label's histograms, for rows that have these places on its `axis`' box."""
    cells, (own, others) = cast(Cells, axis.cells), rows
    starts, count = _BINS * cells.label(axis.from_box(own).at), len(cells.probabilities)

    def of_axis(u: Array) -> Array:
        bins = jnp.clip(u * _BINS, 0, _BINS - 1).astype(starts.dtype)
        return scatter(count * _BINS, starts + bins, [weights]).reshape(count, _BINS)

    return loops.map_axes(of_axis, others).swapaxes(0, 1)


def _target(seen: Float[Array, "l d bins"], expected: Array, size: Array) -> Array:
    """Return the histograms that are `expected`, drawn to those `seen` as far as is no chance."""
    totals = seen.sum(axis=-1, keepdims=True)
    excess = safe_divide(seen, totals) * expected.sum(axis=-1, keepdims=True) - expected
    distances = safe_divide(jnp.cumsum(excess, axis=-1), expected.sum(axis=-1, keepdims=True))
    evidence = size * totals * (distances**2).max(axis=-1, keepdims=True) / _CHANCE_DISTANCE**2
    return expected + (1 - 1 / jnp.maximum(evidence, 1)) * excess


@partial(compiled, static=("categorical", "continuous"))
def calibrated(
    axes: Axes,
    gaussians: Gaussians,
    sample: Sample,
    size: Array,
    categorical: tuple[int, ...],
    continuous: tuple[int, ...],
) -> Gaussians:
    """Return the mixture, reweighted to linked rows that have this effective sample `size`."""
    labelled, others = np.array(categorical), np.array(continuous)
    own = axes.take(others), gaussians.means[others], gaussians.deviations[others]
    probabilities, is_stray = jax.vmap(_probabilities)(*own), strays.among(gaussians)

    def histograms(joint: Float[Array, "l 2 k"]) -> Float[Array, "l d bins"]:
        return einsum("lck,dbck->ldb", joint, probabilities)

    def of_axis(weights: Array, each: tuple[Axes, Array, Unit]) -> tuple[Array, Array]:
        axis, frequencies, at = each
        seen = sample.sum(Partial(_count, axis), (at, sample.at.u[others]), ROW_COST)
        target = _target(seen, histograms(weights * frequencies), size)

        def step(factors: Array, _: None) -> tuple[Array, None]:
            ratios = (target + 1e-12) / (histograms(weights * frequencies * factors) + 1e-12)
            change = einsum("ldb,dbck->lck", ratios, probabilities) / len(others)
            return jnp.where(is_stray, 1, factors * change.clip(0.5, 2)), None

        factors = loops.scan(loops.checkpointed(step), 1 + 0 * frequencies, length=_STEPS)[0]
        frequencies *= jnp.maximum(factors, _LEAST_FACTOR)
        return weights * frequencies.sum(axis=0), frequencies / frequencies.sum(axis=0)

    frequencies = cast(Array, gaussians.frequencies)
    each = axes.take(labelled), frequencies[labelled], sample.at.take(labelled)
    weights, reweighted = loops.scan(of_axis, gaussians.weights, each)
    return gaussians._replace(
        weights=weights / weights.sum(), frequencies=frequencies.at[labelled].set(reweighted)
    )
