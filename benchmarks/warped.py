"""Warped fits beside their peers: squared error and divergence."""

import numpy as np

import jaxkde
from benchmarks import accuracy, densities, peers

PLANE = densities.TWO_DIMENSIONS | densities.GAUSSIAN_COPULAS


def ours(data, points):
    return np.asarray(jaxkde.fit(data, (0, 1), warp="joint").pdf(points))


def squared_errors():
    print(f"Our mean ISE over the peer's, for n = {' / '.join(map(str, accuracy.SIZES))}.")
    # On the flat density any ratio says only that we are nearly exact.
    line = {name: f for name, f in densities.ONE_DIMENSION.items() if name != "flat"}
    others = {"getdist": peers.getdist_pdf, "kde1d": peers.kde1d_pdf}
    accuracy.compare(ours, line, others, accuracy.quadrature(1, 512), 30)
    others = {"getdist": peers.getdist_pdf, "SciPy": peers.scipy_pdf}
    accuracy.compare(ours, PLANE, others, accuracy.quadrature(2, 64), 20)


def divergences(rows=2000, replications=20):
    print("\n| density | Kullback-Leibler divergence |\n|---|---|")
    rng = np.random.default_rng(0)
    for name, (truth, bounds) in densities.OPEN_SIDES.items():
        x = truth.ppf((np.arange(200_000) + 0.5) / 200_000)
        samples = truth.rvs((replications, rows), random_state=rng)
        scores = [jaxkde.fit(data, bounds, warp="margins").logpdf(x).mean() for data in samples]
        print(f"| {name} | {truth.logpdf(x).mean() - np.mean(scores):.4f} |", flush=True)


if __name__ == "__main__":
    squared_errors()
    divergences()
