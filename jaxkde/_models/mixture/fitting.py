"""Fitting the mixture to rows whose margins are known."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float

from jaxkde._data.supports import Integers, Periodic, label_counts
from jaxkde._models.interface.agreement import few_rows, kolmogorov_distance
from jaxkde._models.interface.settings import Settings
from jaxkde._models.maps.fitting import Rows
from jaxkde._models.maps.margins import Margins
from jaxkde._models.mixture import components, strips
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


def fit(margins: Margins, rows: Rows, settings: Settings) -> tuple[Mixture, MixtureMargins]:
    """Return the mixture of `rows` that have been through the links of these `margins`."""
    layout, axes = settings.description.layout, margins.axes
    whole = tuple(k for k, own in enumerate(layout.supports) if isinstance(own, Integers))
    labels = label_counts(layout.supports)
    seen = components.transformed_rows(axes, rows, whole, settings.size)
    gaussians = components.fit(seen, layout.rows, labels, axes.cells, settings.adjust)
    count = min(layout.rows, len(seen.weights))
    z, weights = few_rows(rows.sample, (seen.points.z, seen.weights), count)
    finding = MixtureMargins(z, weights, seen.size, gaussians._replace(frequencies=None))
    axes = strips.with_strips(axes, seen, tuple(isinstance(x, Periodic) for x in layout.supports))
    gaussians = strips.calibrated(axes, gaussians)
    gaussians = with_label_probabilities(gaussians, axes.cells) if any(labels) else gaussians
    return Mixture(replace(margins, axes=axes), gaussians), finding
