"""The other libraries, each called as its own documentation suggests."""

import logging

import getdist
import jax
import numpy as np
from beta_kde import BetaKDE
from flowjax import bijections, distributions, flows, train
from pyvinecopulib import core, families
from scipy import stats
from sklearn.mixture import GaussianMixture

MIXTURE_SIZES = 1, 2, 3, 4, 6, 8, 12, 16, 24, 32

getdist.chains.print_load_details = False
logging.getLogger().setLevel(logging.ERROR)


def getdist_density(data, bounds=(0, 1)):
    """On one or two axes that have the same bounds, with the set-up that it needs."""
    data = data.reshape(len(data), -1)
    names = ["a", "b"][: data.shape[1]]
    ranges = dict.fromkeys(names, bounds or (None, None))
    samples = getdist.MCSamples(samples=data, names=names, ranges=ranges)
    return samples.get1DDensity("a") if len(names) == 1 else samples.get2DDensity("a", "b")


def getdist_pdf(data, points):
    density = getdist_density(data)
    density.normalize()
    columns = points.reshape(len(points), -1).T
    axes = [density.x] if len(columns) == 1 else [density.x, density.y]
    covered = np.all([(x >= a[0]) & (x <= a[-1]) for x, a in zip(columns, axes, strict=True)], 0)
    values = density.Prob(points) if len(axes) == 1 else density.Prob(*columns)
    return np.where(covered, values, 0)


def kde1d(data, lower=0, upper=1):
    margin = core.Kde1d(xmin=lower, xmax=upper)
    margin.fit(data)
    return margin


def kde1d_pdf(data, points):
    return kde1d(data).pdf(points)


def vine_logpdf(data, bounds, points):
    """kde1d's margins, and a vine of nonparametric copulas. -inf where they give no density."""
    margins = [kde1d(column.copy(), *pair) for column, pair in zip(data.T, bounds, strict=True)]

    def through(method, rows):
        pairs = zip(margins, rows.T, strict=True)
        return np.column_stack([getattr(m, method)(column.copy()) for m, column in pairs])

    controls = core.FitControlsVinecop(family_set=[families.tll])
    vine = core.Vinecop.from_data(through("cdf", data), controls=controls)
    with np.errstate(divide="ignore"):
        return np.log(through("pdf", points)).sum(axis=1) + np.log(vine.pdf(through("cdf", points)))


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


def flow_logpdf(data, bounds, points):
    """flowjax's spline flow, stopped early."""
    through, keys = unbounded(data, bounds), jax.random.split(jax.random.key(0))
    flow = flows.masked_autoregressive_flow(
        keys[0],
        base_dist=distributions.Normal(np.zeros(len(bounds), np.float32)),
        transformer=bijections.RationalQuadraticSpline(knots=8, interval=4),
    )
    rows, (z, log_jacobian) = through(data)[0].astype(np.float32), through(points)
    options = {"learning_rate": 1e-3, "max_epochs": 300, "max_patience": 10, "show_progress": False}
    flow, _ = train.fit_to_data(keys[1], flow, rows, **options)
    return np.asarray(flow.log_prob(z)) + log_jacobian


def scipy_pdf(data, points):
    return stats.gaussian_kde(data.T).pdf(points.T)


def beta_kde_pdf(data, points):
    return np.exp(BetaKDE().fit(data[:, None]).score_samples(points[:, None]))
