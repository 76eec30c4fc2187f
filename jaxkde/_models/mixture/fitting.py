"""Fitting the mixture to rows whose margins are known."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxkde._backend.compiling import compiled
from jaxkde._data.supports import Integers, Periodic, label_counts
from jaxkde._models.interface.agreement import few_rows, kolmogorov_distance
from jaxkde._models.interface.settings import Settings
from jaxkde._models.maps.axes import Axes
from jaxkde._models.maps.fitting import Rows
from jaxkde._models.maps.margins import Margins
from jaxkde._models.mixture import by_label, components, small_clusters, strips
from jaxkde._models.mixture.components import Seen
from jaxkde._models.mixture.gaussians import Gaussians
from jaxkde._models.mixture.labels import with_label_probabilities
from jaxkde._models.mixture.model import Mixture


class MixtureMargins(NamedTuple):
    """A finding: a few of the rows on both transforms, beside the Gaussians fitted there."""

    z: Float[Array, "d 2 m"]
    weights: Float[Array, " m"]
    size: Float[Array, ""]
    gaussians: Gaussians

    def distances(self) -> Float[np.ndarray, " d"]:
        """Return each axis' `kolmogorov_distance` from the rows, to within 0.001, on the host."""
        weights, means, whiteners, *_ = self.gaussians
        transforms, slots = np.nonzero(weights)
        roots = np.linalg.inv(
            np.asarray(whiteners[..., transforms, slots], float).transpose(2, 0, 1)
        )
        deviations, present = np.linalg.norm(roots, axis=-1).T, np.asarray(self.weights) > 0
        z, own_weights = np.asarray(self.z)[..., present], np.asarray(self.weights)[present]

        def cdf(axis: int, picks: np.ndarray) -> np.ndarray:
            offsets = z[axis][:, picks][transforms].T - means[axis, transforms, slots]
            scores = offsets / deviations[axis]
            # NumPy has no error function, and this is within 0.001 of the normal cdf.
            below = 0.5 + np.tanh(0.8 * scores + 0.0357 * scores * scores * scores) / 2
            return below @ np.asarray(weights)[transforms, slots]

        return np.array(
            [kolmogorov_distance(z[k, 0], own_weights, partial(cdf, k)) for k in range(len(z))]
        )


@compiled
def _trusted_size(size: Array, most: Array | None, adjust: Array | None) -> Array:
    """Return the effective sample size to go by, which is less if the fit is to be smoother."""
    size = size if most is None else jnp.minimum(size, most)
    return size if adjust is None else size * adjust**-5


def _from_all_rows(
    axes: Axes, gaussians: Gaussians, pilot: Gaussians, rows: Rows, settings: Settings
) -> tuple[Axes, Gaussians]:
    """Return the mixture with what the trees' subsample has had too few rows to show."""
    supports = settings.description.layout.supports
    labels, size = label_counts(supports), _trusted_size(rows.size, settings.size, settings.adjust)
    axes, gaussians = small_clusters.added(axes, gaussians, pilot, rows, size)
    if not any(labels):
        return axes, gaussians
    gaussians = with_label_probabilities(gaussians, axes.cells)
    categorical = tuple(k for k, count in enumerate(labels) if count)
    # The rows of a whole number lie evenly across its cell, as no Gaussian would.
    continuous = tuple(
        k for k, own in enumerate(supports) if not (labels[k] or isinstance(own, Integers))
    )
    if continuous and max(labels) <= by_label.MOST_LABELS:
        gaussians = by_label.calibrated(axes, gaussians, rows.sample, size, categorical, continuous)
        gaussians = with_label_probabilities(gaussians, axes.cells)
    return axes, gaussians


def fit(margins: Margins, rows: Rows, settings: Settings) -> tuple[Mixture, MixtureMargins, Seen]:
    """Return the mixture of `rows` that have been through the links of these `margins`."""
    layout, axes = settings.description.layout, margins.axes
    whole = tuple(k for k, own in enumerate(layout.supports) if isinstance(own, Integers))
    labels = label_counts(layout.supports)
    looked_at = components.look_at(axes, rows, settings.size)
    seen = components.transform(axes, looked_at, whole)
    gaussians, pilot = components.fit(seen, layout.rows, labels, axes.cells, settings.adjust)
    count = min(layout.rows, len(seen.weights))
    z, weights = few_rows(rows.sample, (seen.points.z, seen.weights), count)
    finding = MixtureMargins(z, weights, seen.size, gaussians._replace(frequencies=None))
    axes = strips.with_strips(axes, seen, tuple(isinstance(x, Periodic) for x in layout.supports))
    gaussians = strips.calibrated(axes, gaussians)
    gaussians = with_label_probabilities(gaussians, axes.cells) if any(labels) else gaussians
    if layout.rows > components.SCORED_ROWS:
        axes, gaussians = _from_all_rows(axes, gaussians, pilot, rows, settings)
    return Mixture(replace(margins, axes=axes), gaussians), finding, looked_at
