"""What the paper might have run for Scenario G: the Bayes estimate's ISE under other readings."""

import numpy as np
from scenarios import SCENARIOS, normal_mixture

import jaxkde

G, BOX = SCENARIOS["G"], (-1, 5)
# The mass of the whole normal within the box.
INSIDE = float(np.exp(-np.log(2 * np.pi * 0.6)) / G.pdf(np.zeros(2)))


def reading(mean=0, correlation=0.8):
    return normal_mixture([(1, [mean] * 2, [[1, correlation], [correlation, 1]])], BOX, G.sizes)


def errors(size, replications, scenario=G, bounds=BOX, scale=1.0, normalised=True, beta=0.25):
    rng, values = np.random.default_rng(size), []
    nodes, lengths = np.polynomial.legendre.leggauss(64)
    for _ in range(replications):
        kde = jaxkde.fit(scenario.draw(rng, size), bounds, bandwidth=jaxkde.Bayes(beta=beta))
        axes, density = kde.grid_at([(nodes + 1) / 2] * 2)
        density = np.asarray(density) * (1 if normalised else np.exp(kde.log_normalizer))
        truth = scale * scenario.pdf(np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1))
        volume = np.diff(kde.precise_bounds()).prod()
        values.append(1000 * volume / 4 * lengths @ np.asarray(density - truth) ** 2 @ lengths)
    return values


READINGS = {
    "as printed": {},
    "not normalised": {"normalised": False},
    "estimated bounds": {"bounds": None},
    "truth not rescaled": {"scale": INSIDE},
    "beta = 0.1": {"beta": 0.1},
    "no correlation": {"scenario": reading(correlation=0)},
    "mean in the middle": {"scenario": reading(mean=2)},
}


def table(plan):
    yield "Scenario G under other readings: mean ISE x 1,000"
    yield "reading", *(f"n = {size}" for size in G.sizes)
    for name, options in READINGS.items():

        def compute(size, replications, options=options):
            return errors(size, replications, **options)

        yield name, *(plan.cell(("G", name, size), compute, size) for size in G.sizes)
