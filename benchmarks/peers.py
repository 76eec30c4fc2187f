"""The other libraries, each called as its own documentation suggests."""

import logging

import getdist
import numpy as np
from beta_kde import BetaKDE
from pyvinecopulib import core, families
from scipy import stats

getdist.chains.print_load_details = False
logging.getLogger().setLevel(logging.ERROR)


def getdist_density(data):
    """On the unit interval or square, with the set-up that it needs."""
    data = data.reshape(len(data), -1)
    names = ["a", "b"][: data.shape[1]]
    samples = getdist.MCSamples(samples=data, names=names, ranges=dict.fromkeys(names, (0, 1)))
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


def scipy_pdf(data, points):
    return stats.gaussian_kde(data.T).pdf(points.T)


def beta_kde_pdf(data, points):
    return np.exp(BetaKDE().fit(data[:, None]).score_samples(points[:, None]))
