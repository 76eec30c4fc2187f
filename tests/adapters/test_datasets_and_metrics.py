import numpy as np
import pytest
from scipy import integrate, stats

import jaxkde


def test_datasets_match_their_published_summaries():
    cholesterol = jaxkde.datasets.cholesterol()
    summary = [len(cholesterol), cholesterol.mean(), np.median(cholesterol)]
    np.testing.assert_allclose(summary, [82, 1.621, 1.635], atol=1e-3)
    for course, median in [("practical_work", 11.35), ("expression", 5), ("english", 8.9)]:
        marks = jaxkde.datasets.marks(course)
        assert len(marks) == 590 and np.median(marks) == pytest.approx(median, abs=0.11)
    np.testing.assert_allclose(jaxkde.datasets.old_faithful().mean(axis=0), [3.488, 70.897], 1e-4)
    with pytest.raises(ValueError, match="'english'"):
        jaxkde.datasets.marks("french")


def test_ise_and_heldout_likelihood(rng):
    truth = stats.beta(2, 4, 1, 4)
    kde = jaxkde.fit(truth.rvs(50, random_state=rng), (1, 5), bandwidth=0.05)
    x = np.linspace(1, 5, 2048)
    expected = integrate.simpson((np.asarray(kde.pdf(x)) - truth.pdf(x)) ** 2, x=x)
    np.testing.assert_allclose(jaxkde.metrics.ise(kde, truth.pdf), expected, rtol=1e-4)
    score = jaxkde.metrics.heldout_log_likelihood
    logs = np.log(kde.pdf([2, 3]))
    np.testing.assert_allclose(score(kde, [2, 3]), logs.mean(), rtol=1e-5)
    np.testing.assert_allclose(score(kde, [2, 3, 9], weights=[3, 1, 0]), logs @ [0.75, 0.25], 1e-5)
    assert score(kde, [2, 9]) == -np.inf
