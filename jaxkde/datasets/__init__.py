"""The three data sets of the paper, and posterior draws, in float64 NumPy.

The cholesterol levels and the marks are from the tables of Somé, Kokonendji and Libengué
Dobélé-Kpoka, "An effective estimation of multivariate density functions using extended-beta
kernels with Bayesian adaptive bandwidths".
"""

from importlib import resources

import numpy as np

__all__ = ["cholesterol", "garch", "marks", "old_faithful"]


def _read(name: str) -> np.ndarray:
    lines = resources.files(__name__).joinpath(f"{name}.csv").read_text("utf-8").splitlines()
    return np.genfromtxt(lines, delimiter=",", names=True, dtype=None, encoding="utf-8")


def cholesterol() -> np.ndarray:
    """Mean cholesterol in g/l of 82 age groups in Bangui, 2020. Shape `(82,)`, within [1, 2].

    Three decimal commas of the printed table are mended; two ages stand twice, as printed.
    """
    return np.array(_read("cholesterol")["cholesterol"], float)


def garch() -> dict[str, np.ndarray]:
    """4,000 posterior draws of a GARCH(1, 1) model, as a dict of four columns.

    `mu` has no bounds, `alpha0` is positive, and `alpha1` and `beta1` lie in [0, 1]. They are
    NumPyro's, for a simulated series of 200 steps; `python -m benchmarks.models` draws them.
    """
    table = _read("garch")
    return {name: np.array(table[name], float) for name in table.dtype.names or ()}


def marks(course: str = "practical_work") -> np.ndarray:
    """The marks of 590 students of Université Thomas Sankara. Shape `(590,)`, within [0, 20].

    `course` is "practical_work", "expression" or "english". Only each course's counts are
    published, so the marks are sorted and the courses cannot be joined by student.
    """
    table = _read("marks")
    rows = table[table["course"] == course]
    if not len(rows):
        courses = ", ".join(map(repr, dict.fromkeys(table["course"].tolist())))
        raise ValueError(f"course must be one of {courses}; got {course!r}.")
    return np.repeat(rows["mark"].astype(float), rows["count"])


def old_faithful() -> np.ndarray:
    """Eruption length and waiting time, in minutes, of the geyser. Shape `(272, 2)`.

    From Azzalini and Bowman (1990) and Härdle (1991), as in R's `datasets::faithful`.
    The bounds [1, 6] and [40, 100] hold them.
    """
    table = _read("old_faithful")
    return np.column_stack([table["eruptions"], table["waiting"]]).astype(float)
