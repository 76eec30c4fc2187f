"""Mean integrated squared error of the default fit, as a ratio to each peer's at its default."""

import argparse
import warnings

import numpy as np
from scipy import stats
from tqdm import tqdm

import jaxkde
from benchmarks import densities, peers, posteriors

SIZES = (100, 500, 5000)


def default(data, points):
    return np.asarray(jaxkde.fit(data, (0, 1)).pdf(points))


def scott(data, points):
    with warnings.catch_warnings(action="ignore", category=jaxkde.KDEWarning):
        return np.asarray(jaxkde.fit(data, (0, 1), bandwidth="scott").pdf(points))


def quadrature(dimension, size):
    nodes, weights = np.polynomial.legendre.leggauss(size)
    if dimension == 1:
        return (nodes + 1) / 2, weights / 2
    points = np.stack(np.meshgrid(nodes, nodes), axis=-1).reshape(-1, 2)
    return (points + 1) / 2, np.outer(weights, weights).ravel() / 4


def mean_errors(density, size, estimators, rule, replications, rng):
    points, weights = rule
    truth, samples = density.pdf(points), [density.draw(rng, size) for _ in range(replications)]
    return [np.mean([weights @ (f(x, points) - truth) ** 2 for x in samples]) for f in estimators]


def compare(ours, family, others, rule, replications):
    rng, estimators = np.random.default_rng(2026), [ours, *others.values()]
    errors = np.array(
        [
            [mean_errors(density, n, estimators, rule, replications, rng) for n in SIZES]
            for density in tqdm(family.values(), leave=False, disable=None)
        ]
    )
    ratios = errors[..., :1] / errors[..., 1:]
    print(f"\n| density | {' | '.join(others)} |\n|---|{'---|' * len(others)}")
    summary = np.exp(np.log(ratios).mean(axis=0))
    for name, row in [*zip(family, ratios, strict=True), ("**geometric mean**", summary)]:
        cells = (" / ".join(f"{ratio:.2f}" for ratio in column) for column in row.T)
        print(f"| {name} | {' | '.join(cells)} |")
    print(f"| **all sizes** | {' | '.join(f'{r:.2f}' for r in np.exp(np.log(summary).mean(0)))} |")


def five_dimensions(replications):
    """The paper's Scenario I: five independent Beta(2, 4) on [1, 5], with 2,000 rows."""
    density, rng = densities.product(*[densities.beta(2, 4)] * 5), np.random.default_rng(5)

    def error():
        kde = jaxkde.fit(1 + 4 * density.draw(rng, 2000), (1, 5))
        return jaxkde.metrics.ise(kde, lambda x: density.pdf((np.asarray(x) - 1) / 4) / 4**5)

    print(f"\nScenario I: mean ISE {np.mean([error() for _ in range(replications)]):.2e}")


def real_posteriors():
    print("\n| posterior | axes | ours | SciPy | alpha |\n|---|---|---|---|---|")
    for name in ("garch", "faint_lines", "eight_groups"):
        data, new, bounds = posteriors.load(name)
        kde, other = jaxkde.fit(data, bounds, warp=None), stats.gaussian_kde(data.T)
        scores = kde.logpdf(new).mean(), other.logpdf(new.T).mean(), kde.prior.alpha
        print(f"| {name} | {len(bounds)} | {' | '.join(f'{s:.2f}' for s in scores)} |")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replications", type=int, default=30)
    replications = parser.parse_args().replications
    # beta-kde announces its fallback rule on every U-shaped sample.
    warnings.filterwarnings("ignore", module="beta_kde")
    print(f"Our mean ISE over the peer's, for n = {' / '.join(map(str, SIZES))}.")
    line = {"SciPy": peers.scipy_pdf, "beta-kde": peers.beta_kde_pdf, "getdist": peers.getdist_pdf}
    compare(default, densities.ONE_DIMENSION, line, quadrature(1, 512), replications)
    plane = {"SciPy": peers.scipy_pdf}
    compare(default, densities.TWO_DIMENSIONS, plane, quadrature(2, 64), max(replications // 3, 1))
    print('\nThe same with bandwidth="scott".')
    compare(scott, densities.ONE_DIMENSION, plane, quadrature(1, 512), replications)
    compare(scott, densities.TWO_DIMENSIONS, plane, quadrature(2, 64), max(replications // 3, 1))
    five_dimensions(max(replications // 10, 1))
    real_posteriors()


if __name__ == "__main__":
    main()
