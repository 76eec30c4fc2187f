"""Real posterior draws: the first half of each file to fit, and the second to score."""

from pathlib import Path

import numpy as np

# The bounds that the model sets, by column.
KNOWN_BOUNDS = {
    "garch": {1: (0, None), 2: (0, 1), 3: (0, 1)},
    "planck": {0: (0.04, None), 2: (0, 1), 3: (0, 10)},
    "eight_schools": {9: (0, None)},
}


def tables(name):
    """The rows to fit and the rows to score, with named columns."""
    path = Path(__file__).parent / "data" / f"{name}.csv"
    return np.split(np.genfromtxt(path, delimiter=",", names=True), 2)


def _draws(name):
    return np.array(np.concatenate(tables(name)).tolist())


def load_open(name):
    """The rows to fit, the rows to score, and the model's bounds, with None for an open side."""
    draws = _draws(name)
    bounds = [KNOWN_BOUNDS[name].get(axis, (None, None)) for axis in range(draws.shape[1])]
    return *np.split(draws, 2), bounds


def load(name):
    """Like `load_open`, with each open side closed at a whole range beyond all the draws."""
    draws = _draws(name)
    ranges = np.ptp(draws, axis=0)
    bounds = np.column_stack([draws.min(axis=0) - ranges, draws.max(axis=0) + ranges])
    for axis, (lower, upper) in KNOWN_BOUNDS[name].items():
        bounds[axis] = lower, bounds[axis, 1] if upper is None else upper
    return *np.split(draws, 2), bounds
