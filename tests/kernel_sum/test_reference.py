"""Values of the printed formulas, computed at 30 digits."""

import json
from pathlib import Path

import numpy as np
import pytest

import jaxkde

REFERENCE = json.loads((Path(__file__).parents[1] / "data" / "reference.json").read_text())


@pytest.fixture
def rtol(precision):
    return 1e-8 if precision == "float64" else 2e-4


@pytest.mark.parametrize("case", REFERENCE["kernel"])
def test_kernel(case, rtol):
    value = jaxkde.log_kernel(case["x"], case["observation"], case["bounds"], case["bandwidth"])
    np.testing.assert_allclose(value, case["log_kernel"], rtol)


@pytest.mark.parametrize("case", REFERENCE["cases"], ids=lambda case: case["name"])
def test_estimator(case, rtol):
    data, bounds, points = case["data"], case["bounds"], case["points"]
    adaptive = jaxkde.bayes_bandwidths(data, bounds, case["alpha"], case["beta"])
    np.testing.assert_allclose(adaptive, case["bayes_bandwidths"], rtol)
    np.testing.assert_allclose(
        jaxkde.ucv(data, bounds, case["global_bandwidth"]), case["ucv"], rtol
    )
    for kind, h in [("bayes", adaptive), ("global", case["global_bandwidth"])]:
        density, total = np.array(case[f"{kind}_density"]), case[f"{kind}_normalizer"]
        np.testing.assert_allclose(
            np.exp(jaxkde.log_density(points, data, bounds, h)), density, rtol
        )
        np.testing.assert_allclose(np.exp(jaxkde.log_normalizer(data, bounds, h)), total, rtol)
        kept = jaxkde.fit(data, bounds, bandwidth=h, on_bound="keep")
        np.testing.assert_allclose(kept.pdf(points), density / total, rtol)
