"""How often 95% intervals hold the true density, at points that are drawn from it."""

import numpy as np

import jaxkde
from benchmarks import accuracy, densities


def coverage(name, family, warp, replications):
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
        mean, worst = np.mean([*shares.values()]), min(shares, key=shares.get)
        print(f"| {name} | {rows:,} | {mean:.2f} | {shares[worst]:.2f}, {worst} |", flush=True)


if __name__ == "__main__":
    print("| fit | n | mean over the densities | worst density |\n|---|---|---|---|")
    coverage("the default, on one axis", densities.ONE_DIMENSION, "auto", 30)
    coverage('"margins", on one axis', densities.ONE_DIMENSION, "margins", 30)
    plane = densities.TWO_DIMENSIONS | densities.GAUSSIAN_COPULAS
    coverage('"joint", on two', plane, "joint", 10)
