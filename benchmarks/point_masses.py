"""How far a fit's draws are behind its own rows, on the held-out rows of real columns."""

import warnings
from functools import cache

import jax
import numpy as np

import jaxkde
from benchmarks.laws import tables

_DRAWS = 32768
_LEVELS = [0.005, 0.02, 0.05, *np.arange(1, 10) / 10, 0.95, 0.98, 0.995]
# A bin without draws counts as having so many, so that no held-out row is impossible.
_SPARE = 0.3


def score(draws, held_out, column):
    """Return the mean log probability that the draws give to the bins of the held-out rows.

    The bins end near quantiles, midway between two of the column's values. So a comb gains nothing.
    """
    values = np.unique(column)
    between = values[:-1] + np.diff(values) / 2
    nearest = np.searchsorted(between, np.quantile(column, _LEVELS))
    edges = np.unique(np.take(between, nearest, mode="clip"))
    counts = np.bincount(np.searchsorted(edges, draws), minlength=len(edges) + 1) + _SPARE
    return np.log(counts / counts.sum())[np.searchsorted(edges, held_out)].mean()


@cache
def columns():
    return [
        (rows[:, 0], bounds[0]) for _, (rows, bounds) in tables.real_pairs(count=2 * tables.ROWS)
    ]


def losses(warp, **options):
    """Return for each column the nats by which the draws score less than the fitted rows do."""
    found = []
    for column, bounds in columns():
        fitted, held_out = np.split(column, 2)
        with warnings.catch_warnings(action="ignore", category=jaxkde.KDEWarning):
            kde = jaxkde.fit(fitted, bounds, warp=warp, **options)
        draws = np.asarray(kde.sample(jax.random.key(0), _DRAWS))
        found.append(score(fitted, held_out, column) - score(draws, held_out, column))
    return np.array(found)


def main():
    print(f"| nats behind the rows, on {len(columns())} columns | mean | over 0.05 | over 0.2 |")
    print("|---|---|---|---|")
    for warp in (None, "margins"):
        for point_masses in ("auto", None):
            x = losses(warp, point_masses=point_masses)
            name = f"`{warp=}`, `{point_masses=}`"
            print(
                f"| {name} | {x.mean():.3f} | {(x > 0.05).sum()} | {(x > 0.2).sum()} |", flush=True
            )


if __name__ == "__main__":
    main()
