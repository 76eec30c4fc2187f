"""How often the default fit's 95% interval holds the true density, and how good its width is."""

import numpy as np

import jaxkde
from benchmarks.densities import ONE_DIMENSION

X = np.array([0, 0.1, 0.3, 0.6])


def study(name, rows, replications=400):
    density, rng = ONE_DIMENSION[name], np.random.default_rng(0)
    fits = (jaxkde.fit(density.draw(rng, rows), (0, 1)) for _ in range(replications))
    results = [[k.pdf(X), k.standard_error(X), *k.confidence_interval(X)] for k in fits]
    value, error, low, high = np.moveaxis(np.array(results), 1, 0)
    covered = [
        ((low <= f) & (f <= high)).mean(axis=0) for f in (density.pdf(X), value.mean(axis=0))
    ]
    columns = [*covered, error.mean(axis=0) / value.std(axis=0)]
    cells = (" / ".join(f"{v:.2f}" for v in column) for column in columns)
    print(f"| {name} | {rows:,} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    print(f"At x = {' / '.join(map(str, X))}\n")
    print(
        "| density | n | holds the truth | holds the mean estimate | standard error over spread |"
    )
    print("|---|---|---|---|---|")
    for name in ("half normal", "skewed"):
        for rows in (500, 5000):
            study(name, rows)
