"""Warped fits beside their peers: squared error, divergence and intervals."""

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


def coverage(family, warp, replications=30):
    print(f"\nThe share of 95% intervals that hold the truth, at points drawn from it: {warp}\n")
    print("| n | mean over the densities | worst density |\n|---|---|---|")
    rng = np.random.default_rng(0)

    def covered(density, rows):
        kde, x = jaxkde.fit(density.draw(rng, rows), (0, 1), warp=warp), density.draw(rng, 128)
        low, high = np.asarray(kde.confidence_interval(x))
        return np.mean((low <= density.pdf(x)) & (density.pdf(x) <= high))

    for rows in accuracy.SIZES:
        shares = {
            name: np.mean([covered(density, rows) for _ in range(replications)])
            for name, density in family.items()
        }
        worst = min(shares, key=shares.get)
        print(f"| {rows:,} | {np.mean([*shares.values()]):.2f} | {shares[worst]:.2f}, {worst} |")


if __name__ == "__main__":
    squared_errors()
    divergences()
    coverage(densities.ONE_DIMENSION, "margins")
    coverage(PLANE, "joint", 10)
