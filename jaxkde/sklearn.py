"""A scikit-learn estimator that stands in for `KernelDensity`. Needs the extra `sklearn`."""

from typing import Any, Self

import jax
import numpy as np

from jaxkde import _extras
from jaxkde._front.fit import fit
from jaxkde._input import padding, reading

with _extras.needs("sklearn", "scikit-learn"):
    from sklearn.base import BaseEstimator, DensityMixin
    from sklearn.utils import check_random_state
    from sklearn.utils.validation import check_is_fitted, validate_data

__all__ = ["BoundedKDE"]

_FLOATS = [np.float64, np.float32]


class BoundedKDE(DensityMixin, BaseEstimator):
    """Kernel density estimation within bounds. The parameters are those of `jaxkde.fit`.

    Attributes:
        kde_: The fitted `jaxkde.KDE`.
        bounds_: Its support, `(d, 2)`.
        bandwidth_: Its bandwidths.
    """

    def __init__(
        self,
        bounds: Any = None,
        bandwidth: Any = "auto",
        *,
        method: Any = "auto",
        on_bound: Any = "inside",
    ) -> None:
        self.bounds = bounds
        self.bandwidth = bandwidth
        self.method = method
        self.on_bound = on_bound

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """Fit to the rows of `X`. `y` is ignored."""
        reading.require_aligned(X, sample_weight)
        fewest = 2 if self.bounds is None or isinstance(self.bandwidth, str) else 1
        X = validate_data(self, X, dtype=_FLOATS, ensure_min_samples=fewest)
        names = tuple(self.feature_names_in_) if hasattr(self, "feature_names_in_") else None
        self.kde_ = fit(
            X if names is None else dict(zip(names, X.T, strict=True)),
            self.bounds,
            bandwidth=self.bandwidth,
            weights=sample_weight,
            method=self.method,
            on_bound=self.on_bound,
        )
        self.bounds_ = self.kde_.precise_bounds()
        self.bandwidth_ = np.asarray(self.kde_.bandwidth)
        self._estimated = np.isinf(reading.read_bounds(self.bounds, names, X.shape[1]))
        self._tail_length = np.diff(self.bounds_).ravel() / len(X)
        return self

    def score_samples(self, X: Any) -> np.ndarray:
        """The log density of each row: -inf beyond a given bound, but finite beyond any other.

        An estimated bound is a guess, and one held-out row beyond it must not make every
        candidate of a search score -inf. So from such a bound the score falls by 1 for each
        n-th of the support's width, which adds a mass of about 1/n at most.
        """
        check_is_fitted(self)
        X = validate_data(self, X, dtype=_FLOATS, reset=False).astype(np.float64)
        inwards = 1e-6 * np.diff(self.bounds_) * [1, -1]
        lower, upper = np.where(self._estimated, self.bounds_ + inwards, [-np.inf, np.inf]).T
        nearest = np.clip(X, lower, upper)
        penalty = (np.abs(X - nearest) / self._tail_length).sum(axis=1)
        # Padded alike, a row's score has the same last digit alone as in a small batch.
        padded = padding.pad_rows(nearest, max(len(X), 64), "edge")
        return np.asarray(self.kde_.logpdf(padded), np.float64)[: len(X)] - penalty

    def score(self, X: Any, y: Any = None) -> float:
        """The total log likelihood of the rows of `X`."""
        return float(self.score_samples(X).sum())

    def sample(self, n_samples: int = 1, random_state: Any = None) -> np.ndarray:
        """Draws of shape `(n_samples, d)`."""
        check_is_fitted(self)
        seed = check_random_state(random_state).randint(np.iinfo(np.int32).max)
        return np.array(self.kde_.sample(jax.random.key(seed), n_samples), np.float64)
