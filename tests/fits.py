"""One fit of each model to the same rows, which is made once and shared by the tests."""

from functools import cache
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest

import jaxkde
from tests import formulas
from tests.toy import LogitNormal

BOX, HALF_OPEN = [(0, 12), (-1, 1)], [(0, None), (-1, 1)]
OPTIONS = {
    "kernels": {"bounds": BOX},
    "table": {"bounds": BOX, "method": "fast"},
    "margins": {"bounds": HALF_OPEN, "warp": "margins"},
    "mixture": {"bounds": HALF_OPEN, "warp": "joint"},
    "kernels behind a mixture": {"bounds": HALF_OPEN, "warp": "joint", "bandwidth": 0.05},
}
OPTIONS["table behind margins"] = OPTIONS["margins"] | {"method": "fast"}
_QUICK = "toy", "kernels", "mixture"
EVERY_MODEL = [
    pytest.param(name, marks=() if name in _QUICK else pytest.mark.slow)
    for name in ("toy", *OPTIONS, "triangular")
]


def rows(count=480):
    """Dependent, and in a way that leaves the kernels something to do."""
    rng = np.random.default_rng(0)
    x = rng.gamma(4, 0.5, count)
    return np.column_stack([x, np.tanh(0.4 * np.sin(2 * x) + 0.1 * x + rng.normal(0, 0.3, count))])


@cache
def fitted(name):
    if name == "toy":
        model = LogitNormal(jnp.array([-1.6, 0.4]), jnp.array([[0.3, 0.15], [0.15, 0.5]]))
        return jaxkde.KDE(fitted("kernels")._state.with_model(model))
    if name == "triangular":
        # Release 0.2's joint fit, given the last of its three axes, is on the same supports.
        return jaxkde.load(Path(__file__).parent / "data" / "v2_given_last.npz")
    return jaxkde.fit(rows(), **OPTIONS[name])


def axis_nodes(kde, axis, upper=np.inf):
    """Return Gauss' nodes along an axis, up to a value, and their lengths. A half-line is bent."""
    lower, upper = kde.precise_bounds()[axis].clip(max=upper)
    if axis == 1:
        return formulas.gauss(128, lower, upper)
    angles, lengths = formulas.gauss(128, 0, np.arctan(upper))
    return np.tan(angles), lengths / np.cos(angles) ** 2


def quadrature(kde, upper=(np.inf, np.inf)):
    """Return nodes below a corner, and the mass that `pdf` gives each."""
    (x, dx), (y, dy) = (axis_nodes(kde, axis, end) for axis, end in enumerate(upper))
    points = np.stack(np.meshgrid(x, y, indexing="ij"), axis=-1).reshape(-1, 2)
    return points, np.asarray(kde.pdf(points)) * np.outer(dx, dy).ravel()
