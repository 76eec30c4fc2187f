"""A scikit-learn estimator that stands in for `KernelDensity`. Needs the extra `sklearn`."""

from collections.abc import Mapping
from typing import Any, Self

import jax
import numpy as np

from jaxkde import _extras
from jaxkde._api.fit import fit
from jaxkde._data import indexes, padding, reading, tables
from jaxkde._data.bounds import without_labels
from jaxkde._data.supports import Categories, Integers, declared
from jaxkde._data.weights import read_weights

with _extras.needs("sklearn", "scikit-learn", "sklearn"):
    from sklearn.base import BaseEstimator, DensityMixin
    from sklearn.utils import check_random_state
    from sklearn.utils.validation import check_is_fitted, validate_data

__all__ = ["BoundedKDE"]

_FLOATS = [np.float64, np.float32]


def _has_labels(bounds: Any) -> bool:
    """Return whether an axis is categorical, so that scikit-learn must not read the columns."""
    bounds = without_labels(bounds, ())
    bounds = list(bounds.values()) if isinstance(bounds, Mapping) else bounds
    parts = bounds if isinstance(bounds, list | tuple | np.ndarray) else [bounds]
    return any(isinstance(part, Categories) for part in parts)


def _along(X: Any, rows: int, weights: Any) -> Any:
    """Return a weight for each of the `rows` of `X`, whose labels scikit-learn will drop."""
    source = tables.read(weights, "sample_weight", as_table=False)
    if source.values.ndim == 0:
        return np.broadcast_to(source.values, rows)
    index = None if source.rows is None else _labels(X)[1]
    if indexes.may_be_split_default(source.rows, index):
        return source.values
    return source.along(index, "sample_weight")


def _labels(X: Any) -> tuple[tuple[Any, ...], Any]:
    """Return the names of the columns of `X` and its index, without reading a table's values."""
    source = tables.read(X, "X", wanted=lambda _: False)
    return (source.skipped or tuple(source.values) if source.is_table else ()), source.rows


def _with_labels(X: Any, values: np.ndarray) -> Any:
    """Return the `values` that scikit-learn has made of `X`, with the labels that it dropped."""
    names, rows = _labels(X)
    if len(set(names)) != values.shape[1]:
        return tables.Labelled(values, rows)
    return tables.Labelled(dict(zip(names, values.T, strict=True)), rows)


class BoundedKDE(DensityMixin, BaseEstimator):
    """Kernel density estimation within bounds. The parameters are those of `jaxkde.fit`.

    Attributes:
        kde_: The fitted `jaxkde.KDE`.
        bounds_: Its support, `(d, 2)`.
        bandwidth_: Its bandwidths, or None if it has no kernels.
    """

    # For estimators that were pickled before there were such parameters.
    warp: Any = None
    point_masses: Any = "auto"
    adjust: Any = 1.0
    effective_size: Any = None

    def __init__(
        self,
        bounds: Any = None,
        bandwidth: Any = "auto",
        *,
        warp: Any = "auto",
        point_masses: Any = "auto",
        adjust: Any = 1.0,
        effective_size: Any = None,
        method: Any = "auto",
        on_bound: Any = "inside",
    ) -> None:
        self.bounds = bounds
        self.bandwidth = bandwidth
        self.warp = warp
        self.point_masses = point_masses
        self.adjust = adjust
        self.effective_size = effective_size
        self.method = method
        self.on_bound = on_bound

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """Fit to the rows of `X`. `y` is ignored."""
        selects = (
            self.bounds is None
            or isinstance(self.bandwidth, str)
            or self.warp not in (None, "auto")
        )
        labelled = _has_labels(self.bounds)
        checks = {"skip_check_array": labelled, "dtype": _FLOATS, "ensure_min_samples": 1 + selects}
        values = validate_data(self, X, **checks)
        if sample_weight is not None:
            sample_weight = _along(X, np.shape(values)[0], sample_weight)
        self.kde_ = fit(
            X if labelled else _with_labels(X, values),
            self.bounds,
            bandwidth=self.bandwidth,
            weights=sample_weight,
            warp=self.warp,
            point_masses=self.point_masses,
            adjust=self.adjust,
            effective_size=self.effective_size,
            method=self.method,
            on_bound=self.on_bound,
        )
        self.bounds_ = self.kde_.precise_bounds()
        self.bandwidth_ = jax.tree.map(np.asarray, self.kde_.bandwidth)
        self._estimated = self.kde_.estimated_bounds()
        widths = np.diff(self.bounds_).ravel()
        if (self._estimated.any(axis=1) & np.isinf(widths)).any():
            # Beside a bound at 0 the other side may be open.
            widths = np.where(np.isinf(widths), np.ptp(self.kde_.fitted_rows()[0], axis=0), widths)
        self._tail_length = widths / len(values)
        return self

    def score_samples(self, X: Any) -> np.ndarray:
        """Return each row's log density: -inf beyond a given bound, but finite beyond any other.

        An estimated bound is a guess, and one held-out row beyond it must not make every
        candidate of a search score -inf. So from such a bound the score falls by 1 for each
        n-th of the support's width, which adds a mass of about 1/n at most.
        """
        check_is_fitted(self)
        kde = self.kde_
        if _has_labels(kde.supports):
            validate_data(self, X, skip_check_array=True, reset=False)
        else:
            values = validate_data(self, X, dtype=_FLOATS, reset=False)
            # scikit-learn compares names only if they are text, and otherwise goes by position.
            X = _with_labels(X, values) if set(_labels(X)[0]) & set(kde.names or ()) else values
        unread = reading.open_points(X, kde.names, False, "X")
        X = np.asarray(reading.read_points(unread, declared(kde.supports), "X"))
        X = X if X.dtype in _FLOATS else X.astype(float)
        rounding = np.finfo(X.dtype).eps * np.abs(self.bounds_)
        smooth = self._estimated & [[not isinstance(own, Integers)] for own in kde.supports]
        widths = np.where(
            np.isinf(np.diff(self.bounds_)), self._tail_length[:, None], np.diff(self.bounds_)
        )
        inwards = np.where(smooth, 1e-6 * widths + rounding, 0) * [1, -1]
        lower, upper = np.where(self._estimated, self.bounds_ + inwards, [-np.inf, np.inf]).T
        masses, probabilities = jax.device_get(kde.point_masses)
        # A point mass may lie nearer to an estimated bound than that, and must be scored as it is.
        on_mass = ((X.astype(masses.dtype)[..., None] == masses) & (probabilities > 0)).any(axis=-1)
        nearest = np.where(on_mass, X, np.clip(X, lower, upper))
        # An axis of one label or one whole number has no length, and no row beyond it is moved.
        lengths = np.where(self._tail_length > 0, self._tail_length, 1)
        penalty = (np.abs(X - nearest) / lengths).sum(axis=1)
        # Padded alike, a row's score has the same last digit alone as in a small batch.
        padded = padding.pad_rows(nearest.astype(X.dtype), max(len(X), 64), "edge")
        return np.asarray(self.kde_.logpdf(padded), np.float64)[: len(X)] - penalty

    def score(self, X: Any, y: Any = None, sample_weight: Any = None) -> float:
        """Return the total log likelihood of the rows of `X`, each times any weight it has."""
        scores = self.score_samples(X)
        if sample_weight is None:
            return float(scores.sum())
        given = _along(X, len(scores), sample_weight)
        weights = np.asarray(read_weights(given, len(scores), None), float)
        return float(weights @ np.where(weights > 0, scores, 0))

    def sample(self, n_samples: int = 1, random_state: Any = None) -> np.ndarray:
        """Return draws of shape `(n_samples, d)`."""
        check_is_fitted(self)
        seed = check_random_state(random_state).randint(np.iinfo(np.int32).max)
        return np.array(self.kde_.sample(jax.random.key(seed), n_samples), np.float64)
