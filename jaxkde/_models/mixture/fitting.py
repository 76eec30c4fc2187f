"""Fitting the mixture to rows whose margins are known, with the checks before and after."""

import jax
import numpy as np
from jaxtyping import Array, Float

from jaxkde._backend.compiling import compiled
from jaxkde._backend.devices import RowMesh
from jaxkde._backend.tracing import if_concrete
from jaxkde._data import checks
from jaxkde._data.checks import Names
from jaxkde._data.layout import Layout
from jaxkde._data.picking import stratified_rows
from jaxkde._data.sample import Sample
from jaxkde._data.supports import Integers, label_counts
from jaxkde._models.interface.fitted import Settings
from jaxkde._models.interface.glance import (
    FINER_THAN_A_WARP,
    GLANCED_ROWS,
    LEVELS,
    glance,
    kish_size,
    warn_if_far,
)
from jaxkde._models.maps.axes import Axes
from jaxkde._models.maps.fitting import Rows
from jaxkde._models.mixture import components
from jaxkde._models.mixture.components import TransformedRows, fewest_rows
from jaxkde._models.mixture.gaussians import Gaussians
from jaxkde._models.mixture.labels import with_label_probabilities
from jaxkde._models.mixture.model import Mixture

# Columns are collinear if the glanced rows lie this close to a plane, in their own spread.
_THINNEST = 1e-5


@compiled
def _spread_rows(sample: Sample) -> Array:
    return sample.at.u[:, stratified_rows(sample, GLANCED_ROWS)]


@if_concrete
def check_rows(sample: Sample, size: Array, names: Names) -> None:
    """Warn if the rows are too few for a covariance, and refuse columns that are collinear."""
    rows, size = np.array(jax.device_get(_spread_rows(sample)), np.float64), jax.device_get(size)
    if size < fewest_rows(len(rows)) - 0.5:
        checks.warn(
            f'data has too few rows for warp="joint" on {len(rows)} axes: their effective '
            f"size is {size:.0f}. Their dependence is shrunk towards none."
        )
        return
    rows -= np.median(rows, axis=1, keepdims=True)
    spreads = np.array([np.median(np.abs(x[x != 0])) if x.any() else np.nan for x in rows])
    rows = np.vstack([rows / spreads[:, None], np.ones(GLANCED_ROWS)])
    if not np.isfinite(rows).all():
        return
    # At equal lengths, a few rows far out cannot make all seem to lie along their direction.
    directions, lengths, _ = np.linalg.svd(rows / np.linalg.norm(rows, axis=0), full_matrices=False)
    if lengths[-1] < _THINNEST * lengths[0]:
        parts = np.abs(directions[:-1, -1])
        involved = [checks.column(names, k) for k in np.flatnonzero(parts > 1e-3).tolist()]
        raise ValueError(
            f"data {' and '.join(involved)} are collinear: one follows from the rest, so they have "
            'no joint density. Drop one of them, or use warp="margins".'
        )


def distances(
    z: Float[np.ndarray, "d 2 n"], weights: Float[np.ndarray, " n"], gaussians: Gaussians
) -> Float[np.ndarray, " d"]:
    """Return each axis' largest gap between the cdfs, for rows with these transformed values."""
    transforms, slots = np.nonzero(gaussians.weights)
    whiteners = np.asarray(gaussians.whiteners[..., transforms, slots], float).transpose(2, 0, 1)
    deviations, gaps = np.linalg.norm(np.linalg.inv(whiteners), axis=-1).T, []
    for own, means, deviation in zip(z, gaussians.means, deviations, strict=True):
        order = np.argsort(own[0])
        cumulative = np.cumsum(weights[order], dtype=float)
        picks = order[np.searchsorted(cumulative, LEVELS * cumulative[-1])]
        scores = (own[:, picks][transforms].T - means[transforms, slots]) / deviation
        # This is within 0.001 of the normal cdf.
        below = 0.5 + np.tanh(0.8 * scores + 0.0357 * scores * scores * scores) / 2
        gaps.append(np.abs(below @ gaussians.weights[transforms, slots] - LEVELS).max())
    return np.array(gaps)


@if_concrete
def _warn_of_misses(
    rows: TransformedRows, gaussians: Gaussians, layout: Layout, row_mesh: RowMesh
) -> None:
    count = min(layout.rows, len(rows.weights))
    others = rows.size, gaussians._replace(frequencies=None)
    (z, weights), (size, gaussians) = glance((rows.points.z, rows.weights), count, row_mesh, others)
    if not weights.any():
        return
    gaps, size = distances(z, weights, gaussians), min(size, kish_size(weights))
    for axis in np.flatnonzero(np.array(label_counts(layout.supports)) == 0).tolist():
        warn_if_far(gaps[axis], size, layout, axis, FINER_THAN_A_WARP)


def fit(axes: Axes, rows: Rows, settings: Settings) -> Mixture:
    """Return the mixture of `rows` that have been through the links of these `axes`."""
    layout, labels = settings.description.layout, label_counts(settings.description.layout.supports)
    whole = tuple(k for k, own in enumerate(layout.supports) if isinstance(own, Integers))
    transformed = components.transformed_rows(axes, rows, whole, settings.size)
    gaussians = components.fit(transformed, layout.rows, labels, axes.cells, settings.adjust)
    _warn_of_misses(transformed, gaussians, layout, rows.sample.row_mesh)
    gaussians = with_label_probabilities(gaussians, axes.cells) if any(labels) else gaussians
    return Mixture(axes, rows.sample.row_mesh, gaussians)
