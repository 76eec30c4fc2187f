"""What release 0.4.0 saved, against the values that it computed.

"given_last" is the conditional of "mixture". "margins" has a point mass, "compact_margins" has flat
kernels, and "packed" has so many rows that its equal weights were left out.
"""

import gzip
import pickle

import jax
import numpy as np
import pytest

import jaxkde
from tests.releases import SAVED, saved

NAMES = "mixture", "given_last", "margins", "packed"
NAMES += "compact_mixture", "compact_margins", "compact_kernels"


@pytest.mark.parametrize("name", NAMES)
def test_files_have_their_density(name):
    kde, values = saved(4, name)
    for twin in (kde, pickle.loads(pickle.dumps(kde))):
        assert repr(twin) == str(values["repr"])
        np.testing.assert_allclose(twin.logpdf(values["x"]), values["logpdf"], 1e-5, 1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("name", NAMES)
def test_files_have_their_answers(name):
    kde, values = saved(4, name)
    np.testing.assert_allclose(kde.sample(jax.random.key(0), 5), values["draws"], 1e-3, 1e-4)
    np.testing.assert_allclose(kde.cdf(values["x"]), values["cdf"], atol=1e-4)


def test_pickles_open():
    others = pickle.loads(gzip.decompress((SAVED / "v4_others.pickle.gz").read_bytes()))
    np.testing.assert_allclose(others["given"].logpdf(0.3), others["given_logpdf"], 1e-5)
    np.testing.assert_allclose(others["model"].score_samples(others["x"]), others["scores"], 1e-5)
    assert others["summary"].count == 120 and type(others["warning"]) is jaxkde.KDEWarning
    assert all(value is getattr(jaxkde, name) for name, value in others["public"].items())
    # A real optimiser's pickle holds byte code, which another Python could not load.
    assert others["ucv"].optimizer == jaxkde.Width(1.0)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["mixture", "given_last", "compact_kernels"])
def test_files_can_be_made_compact_by_todays_rule(name):
    kde = saved(4, name)[0]
    small, x = kde.compact(), kde.sample(jax.random.key(0), 128)
    assert small is not kde and np.abs(np.expm1(small.logpdf(x) - kde.logpdf(x))).mean() < 0.1


def test_rows_that_stand_for_more_keep_their_errors():
    """The pickle has a weighted `Summary` that was thinned, and its fit."""
    others = pickle.loads(gzip.decompress((SAVED / "v4_weighted.pickle.gz").read_bytes()))
    for name in ("whole", "compact"):
        np.testing.assert_allclose(others[name].standard_error(0.3), others[f"{name}_error"], 1e-4)
    kde = jaxkde.fit(others["summary"], (0, 1), bandwidth=0.01)
    np.testing.assert_allclose(kde.pdf(0.3), others["whole"].pdf(0.3), 1e-5)
    np.testing.assert_allclose(kde.standard_error(0.3), others["whole_error"], 0.1)
