"""Fit the cholesterol, marks and Old Faithful data, score each estimator, and draw them."""

import argparse
import itertools
from pathlib import Path

import numpy as np
from matplotlib import pyplot

import jaxkde
from jaxkde import plot

FOLDS = 5
ESTIMATORS = {
    "default": {},
    "bayes": {"bandwidth": "bayes"},
    "margins": {"warp": "margins"},
    "joint": {"warp": "joint"},
}


def cross_validated(table, bounds, options, seed):
    """The mean log likelihood of each row under a fit to the other folds."""
    rows = np.column_stack(list(table.values()))
    fold = np.random.default_rng(seed).permutation(len(rows)) % FOLDS
    scores = np.empty(len(rows))
    for held_out in (fold == k for k in range(FOLDS)):
        # A zero weight is an absent row, so every fold reuses one compiled fit.
        kde = jaxkde.fit(rows, bounds, weights=~held_out, **options)
        scores[held_out] = np.asarray(kde.logpdf(rows))[held_out]
    return scores.mean()


def median_bandwidth(kde):
    if kde.bandwidth is None:
        return "no kernels"
    h = np.median(np.atleast_2d(kde.bandwidth), axis=0)
    return "flat kernels" if kde.warp and h.min() > 50 else ", ".join(f"{x:.4f}" for x in h)


def report(title, table, bounds, names, repeats):
    print(f"\n{title}: the held-out log likelihood over {repeats} sets of {FOLDS} folds")
    print(f"  {'':10}{'mean':>8}{'standard error':>17}   median bandwidth")
    fits = {name: jaxkde.fit(table, bounds, **ESTIMATORS[name]) for name in names}
    for name, kde in fits.items():
        scores = [cross_validated(table, bounds, ESTIMATORS[name], k) for k in range(repeats)]
        assert np.isfinite(scores).all()
        error = np.std(scores, ddof=1) / np.sqrt(repeats)
        print(f"  {name:10}{np.mean(scores):8.3f}{error:17.3f}   {median_bandwidth(kde)}")
    return fits


def draw_cholesterol():
    table = {"cholesterol (g/l)": jaxkde.datasets.cholesterol()}
    fits = report("Cholesterol on [1, 2]", table, (1, 2), ["default", "bayes", "margins"], 10)
    figure, ax = pyplot.subplots(figsize=(6.4, 3.6), layout="constrained")
    style = {"ax": ax, "size": 128}
    plot.density(fits.pop("default"), table, interval=0.95, label="default, 95% band", **style)
    for name, kde in fits.items():
        plot.density(kde, label=name, linewidth=1, **style)
    ax.legend(frameon=False)
    yield "cholesterol", figure


def draw_marks():
    figure, axes = pyplot.subplots(1, 2, figsize=(7.6, 3.2), layout="constrained")
    print("\nMarks on [0, 20]: the point masses that the default finds")
    for ax, course in zip(axes, ["practical_work", "expression"], strict=True):
        marks = jaxkde.datasets.marks(course)
        kde = jaxkde.fit({course: marks}, (0, 20))
        (values,), (probabilities,) = np.asarray(kde.point_masses)
        assert values[0] == 0 and abs(probabilities[0] - np.mean(marks == 0)) < 0.01
        found = zip(values[probabilities > 0], probabilities, strict=False)
        print(f"  {course:16}" + ", ".join(f"{p:.1%} at {x:g}" for x, p in found))
        plot.density(kde, ax=ax, histogram=True, size=128)
    yield "marks", figure


def draw_old_faithful():
    names = ["eruption (min)", "waiting (min)"]
    table = dict(zip(names, jaxkde.datasets.old_faithful().T, strict=True))
    title, bounds = "Old Faithful on [1, 6] x [40, 100]", [(1, 6), (40, 100)]
    kde, joint = report(title, table, bounds, ["default", "joint"], 5).values()
    figure, ax = pyplot.subplots(figsize=(4.8, 4.2), layout="constrained")
    plot.contour(kde, table, ax=ax, size=64)
    yield "old_faithful", figure
    yield "corner", plot.corner(joint)[0, 0].figure


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path, default=Path("output"))
    folder = parser.parse_args().output
    folder.mkdir(parents=True, exist_ok=True)
    for name, figure in itertools.chain(draw_cholesterol(), draw_marks(), draw_old_faithful()):
        figure.savefig(folder / f"{name}.png", dpi=130)
        print(f"Wrote {folder / name}.png")


if __name__ == "__main__":
    main()
