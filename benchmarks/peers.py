"""The other libraries, each called as its own documentation suggests."""

import logging

import getdist
import numpy as np
from beta_kde import BetaKDE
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
    covered = (points >= density.x[0]) & (points <= density.x[-1])
    return np.where(covered, density.Prob(points), 0)


def scipy_pdf(data, points):
    return stats.gaussian_kde(data.T).pdf(points.T)


def beta_kde_pdf(data, points):
    return np.exp(BetaKDE().fit(data[:, None]).score_samples(points[:, None]))
