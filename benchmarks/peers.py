"""The other libraries, each called as its own documentation suggests."""

import logging

import getdist
import jax
import numpy as np
from beta_kde import BetaKDE
from flowjax import bijections, distributions, flows, train
from pyvinecopulib import core, families
from scipy import stats

from benchmarks.gaussian_mixture import unbounded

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
