"""What release 0.3.0 saved, against the values that it computed.

The fits of "kinds" have a circle, whole numbers, labels and a half-line. "given_kind" is the joint
one's conditional on a label. "mixture" is a joint fit on a half-line, a box and the line, which
"kernels" repeats with a given bandwidth, and "given_last" is its conditional on the last axis.
"""

import gzip
import pickle
from functools import partial

import jax
import numpy as np
import pandas as pd
import pytest

from tests import releases
from tests.releases import SAVED, assert_same_description

KINDS = "plain_kinds", "margins_kinds", "joint_kinds", "given_kind"
NAMES = *KINDS, "mixture", "kernels", "given_last"


saved = partial(releases.saved, 3)


@pytest.mark.parametrize("name", NAMES)
def test_files_have_their_density(name):
    kde, values = saved(name)
    assert_same_description(kde, str(values["repr"]))
    # That release summed a mixture over a whole number's cell to within 2e-3. It is now exact.
    most = 2e-3 if name in ("joint_kinds", "given_kind") else 1e-4
    for twin in (kde, pickle.loads(pickle.dumps(kde))):
        np.testing.assert_allclose(twin.logpdf(values["x"]), values["logpdf"], 1e-5, most)


def test_pickles_have_their_density():
    others = pickle.loads(gzip.decompress((SAVED / "v3_others.pickle.gz").read_bytes()))
    (kde, kinds), (_, mixture) = saved("joint_kinds"), saved("mixture")
    pairs = [
        (others["joint_kinds"].logpdf(kinds["x"]), kde.logpdf(kinds["x"])),
        (others["model"].score_samples(pd.DataFrame(others["x"])), others["scores"]),
        (others["distribution"].log_prob(mixture["x"]), mixture["logpdf"]),
    ]
    for found, expected in pairs:
        np.testing.assert_allclose(found, expected, 1e-5, 1e-4)
    assert tuple(others["supports"]) == kde.supports[:3]


@pytest.mark.slow
@pytest.mark.parametrize("name", NAMES)
def test_files_have_their_answers(name):
    kde, values = saved(name)
    np.testing.assert_allclose(kde.fitted_rows()[0], values["rows"], 1e-3, 1e-4)
    np.testing.assert_allclose(kde.sample(jax.random.key(0), 5), values["draws"], 1e-3, 1e-4)
    # A joint fit counts quasi-random points, for which the manual promises this much.
    np.testing.assert_allclose(kde.cdf(values["x"]), values["cdf"], atol=2e-3)
