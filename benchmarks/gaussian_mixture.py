"""scikit-learn's Gaussian mixture on unbounded coordinates. The tests use this peer too."""

import numpy as np
from sklearn.mixture import GaussianMixture

MIXTURE_SIZES = 1, 2, 3, 4, 6, 8, 12, 16, 24, 32


def unbounded(data, bounds):
    """A function that gives rows' log or logit coordinates, whitened, and the log Jacobian."""
    lower, upper = np.array(bounds, float).T

    def on_the_line(x):
        up, down = (np.nan_to_num(gap, nan=1).clip(1e-12) for gap in (x - lower, upper - x))
        is_open = np.isnan(lower) & np.isnan(upper)
        slopes = np.where(is_open, 1, ~np.isnan(lower) / up + ~np.isnan(upper) / down)
        return np.where(is_open, x, np.log(up / down)), np.log(slopes).sum(axis=1)

    rows = on_the_line(data)[0]
    centre, root = rows.mean(axis=0), np.linalg.cholesky(np.cov(rows.T))

    def whitened(x):
        z, log_slopes = on_the_line(x)
        return np.linalg.solve(root, (z - centre).T).T, log_slopes - np.log(np.diag(root)).sum()

    return whitened


def best_mixture(rows):
    """scikit-learn's, sized by BIC."""
    fits = (GaussianMixture(size, random_state=0).fit(rows) for size in MIXTURE_SIZES)
    return min(fits, key=lambda fit: fit.bic(rows))


def mixture_logpdf(data, bounds, points):
    through = unbounded(data, bounds)
    z, log_jacobian = through(points)
    return best_mixture(through(data)[0]).score_samples(z) + log_jacobian
