"""What release 0.2.0 saved, against the values that it computed.

The fits have the columns a, b and c, on a half-line, a box and the line. "kernels" has a given
bandwidth, weights and tuning. "given_first" is its conditional on a = 2, and "given_two" on
c = 2 and a = 1.8. "given_last" is that of "joint" on c = 2.
"""

import gzip
import pickle
from functools import partial

import jax
import numpy as np
import pytest

import jaxkde
from tests import formulas, releases
from tests.releases import SAVED, assert_same_description

slow = pytest.mark.slow
NAMES = "joint", "kernels", "given_first", "given_last", "given_two", "fast", "margins", "marginal"


saved = partial(releases.saved, 2)


@pytest.mark.parametrize("name", NAMES)
def test_files_have_their_density(name):
    kde, values = saved(name)
    assert_same_description(kde, str(values["repr"]))
    for twin in (kde, pickle.loads(pickle.dumps(kde))):
        np.testing.assert_allclose(twin.logpdf(values["x"]), values["logpdf"], 1e-5, 1e-4)


def test_pickles_have_their_density():
    others = pickle.loads(gzip.decompress((SAVED / "v2_others.pickle.gz").read_bytes()))
    given, fast, joint = (saved(name)[1] for name in ("given_last", "fast", "joint"))
    pairs = [
        (others["conditional"].logpdf(given["x"]), given["logpdf"]),
        (
            others["model"].score_samples(fast["x"]),
            others["scores"],
        ),
        (others["distribution"].log_prob(joint["x"]), joint["logpdf"]),
    ]
    for found, expected in pairs:
        np.testing.assert_allclose(found, expected, 1e-5, 1e-4)
    assert isinstance(others["prior"], jaxkde.Bayes)


@slow
@pytest.mark.parametrize("name", ["kernels", "given_two"])
def test_files_have_their_answers(name):
    kde, values = saved(name)
    x = values["x"]
    found = {
        "cdf": kde.cdf(x),
        "mean": kde.mean(),
        "error": kde.standard_error(x),
        "uniform": kde.to_uniform(x),
        "rows": kde.fitted_rows()[0],
        "draws": kde.sample(jax.random.key(0), 5),
    }
    for key, value in found.items():
        # On several axes these two come from quasi-random points, and are promised to 2e-3.
        counted = kde.dimension > 1 and key in ("cdf", "mean")
        np.testing.assert_allclose(value, values[key], 1e-3, 2e-3 if counted else 1e-4, err_msg=key)


@slow
def test_conditions_on_the_first_axes_are_as_they_were():
    (kde, _), (_, values) = saved("kernels"), saved("given_first")
    np.testing.assert_allclose(kde.condition({"a": 2}).logpdf(values["x"]), values["logpdf"], 1e-4)


@slow
@pytest.mark.parametrize("name", ["joint", "given_last"])
def test_other_marginals_and_conditionals_are_near_the_saved_density(name):
    kde, (b, lengths) = saved(name)[0], formulas.gauss(128, -1, 1)
    fixed = {key: 2.0 for key in kde.names if key != "b"}
    along = np.asarray(kde.pdf({"b": b, **dict.fromkeys(fixed, 2 + 0 * b)}))
    if name == "joint":
        assert lengths @ np.abs(kde.condition(fixed).pdf(b) - along / (lengths @ along)) < 0.4
    draws = kde.sample(jax.random.key(0), 4000)[:, kde.names.index("b")]
    # The marginal is a new fit of 120 rows, in which b has a standard deviation of 0.33. So the
    # limit is two standard errors of their mean, or given c, of the 40 or so that lie near it.
    most = 0.06 if name == "joint" else 0.1
    assert kde.marginal("b").mean().item() == pytest.approx(draws.mean().item(), abs=most)


@slow
def test_many_conditionals_on_the_first_axis_are_as_one_was():
    (kde, _), (_, values) = saved("kernels"), saved("given_first")
    found = kde.given({"a": np.full(len(values["x"]), 2.0)}).logpdf(values["x"])
    np.testing.assert_allclose(found, values["logpdf"], 1e-4, 1e-4)
