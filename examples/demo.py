"""Fit the cholesterol and Old Faithful data, print how each selector does, and draw them."""

import argparse
from pathlib import Path

import numpy as np
from jax.scipy.stats import gaussian_kde
from matplotlib import pyplot

import jaxkde
from jaxkde import plot

FOLDS = 5


def cross_validated(table, bounds, bandwidth):
    """The mean log likelihood of each row under a fit to the other folds."""
    rows = np.column_stack(list(table.values()))
    fold = np.random.default_rng(0).permutation(len(rows)) % FOLDS
    total = 0.0
    for held_out in (fold == k for k in range(FOLDS)):
        # A zero weight is an absent row, so every fold reuses one compiled fit.
        kde = jaxkde.fit(rows, bounds, bandwidth=bandwidth, weights=~held_out)
        total += held_out.mean() * jaxkde.metrics.heldout_log_likelihood(kde, rows[held_out])
    return float(total)


def report(title, table, bounds):
    print(f"\n{title}\n  {'selector':10}{'median bandwidth':24}held-out log likelihood")
    fits = {name: jaxkde.fit(table, bounds, bandwidth=name) for name in ("auto", "bayes", "ucv")}
    for name, kde in fits.items():
        median = ", ".join(f"{h:.4f}" for h in np.median(np.atleast_2d(kde.bandwidth), axis=0))
        score = cross_validated(table, bounds, name)
        assert np.isfinite(score)
        print(f"  {name:10}{median:24}{score:.3f}")
    return fits


def draw_cholesterol():
    table = {"cholesterol (g/l)": jaxkde.datasets.cholesterol()}
    fits = report("Cholesterol on [1, 2]", table, (1, 2))
    figure, ax = pyplot.subplots(figsize=(6.4, 3.6), layout="constrained")
    plot.density(fits["auto"], table, ax=ax, interval=0.95, label="auto, with a 95% band")
    for name in ("bayes", "ucv"):
        plot.density(fits[name], ax=ax, label=name, linewidth=1)
    ax.legend(frameon=False)
    return figure


def draw_old_faithful():
    names = ["eruption (min)", "waiting (min)"]
    table = dict(zip(names, jaxkde.datasets.old_faithful().T, strict=True))
    kde = report("Old Faithful on [1, 6] x [40, 100]", table, [(1, 6), (40, 100)])["auto"]
    figure = pyplot.figure(figsize=(9.6, 4.2), layout="constrained")
    plot.contour(kde, table, ax=figure.add_subplot(1, 2, 1))
    plot.surface(kde, ax=figure.add_subplot(1, 2, 2, projection="3d"))
    return figure


def draw_boundary():
    data, x = np.random.default_rng(0).beta(1, 4, 3000), np.linspace(-0.2, 1, 600)
    figure, ax = pyplot.subplots(figsize=(6.4, 2.8), layout="constrained")
    truth = np.where(x >= 0, 4 * (1 - x) ** 3, 0)
    ax.fill_between(x, truth, color="0.88", linewidth=0, label="true density")
    ax.plot(x, gaussian_kde(data)(x), "C1", label="Gaussian KDE")
    plot.density(jaxkde.fit(data, (0, 1)), ax=ax, color="C0", label="jaxkde")
    ax.set(xlabel="3,000 proportions")
    ax.legend(frameon=False)
    return figure


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path, default=Path("output"))
    folder = parser.parse_args().output
    folder.mkdir(parents=True, exist_ok=True)
    for draw in (draw_cholesterol, draw_old_faithful, draw_boundary):
        path = folder / f"{draw.__name__.removeprefix('draw_')}.png"
        draw().savefig(path, dpi=130)
        print(f"Wrote {path}")


if __name__ == "__main__":
    main()
