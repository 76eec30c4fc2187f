import numpy as np
import pandas as pd
import pytest
from sklearn.model_selection import GridSearchCV, ShuffleSplit, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

import jaxkde
from jaxkde.sklearn import BoundedKDE

# The checks and the searches try bandwidths that are far too wide for their data.
pytestmark = pytest.mark.filterwarnings("ignore:The fit misses the rows")


# A given bandwidth runs the same adapter code, without compiling a search for each check's shape.
@parametrize_with_checks([BoundedKDE((-200, 200), 0.1)])
def test_estimator_checks(estimator, check):
    check(estimator)


@pytest.mark.slow
@parametrize_with_checks([BoundedKDE(bandwidth=0.1)])
def test_estimator_checks_with_estimated_bounds(estimator, check):
    check(estimator)


def test_scores_and_draws_are_those_of_the_kde(rng):
    frame, weights = pd.DataFrame({"share": rng.beta(2, 4, 480)}), rng.uniform(1, 2, 480)
    model = BoundedKDE({"share": (0, 1)}, "bayes").fit(frame, sample_weight=weights)
    expected = jaxkde.fit(frame, (0, 1), bandwidth="bayes", weights=weights).logpdf(frame)
    np.testing.assert_allclose(model.score_samples(frame), expected, rtol=1e-6)
    np.testing.assert_allclose(model.score(frame), expected.sum(), rtol=1e-5)
    assert model.score(pd.DataFrame({"share": [1.1]})) == -np.inf
    assert model.sample(5, random_state=0).shape == (5, 1)
    np.testing.assert_array_equal(model.sample(5, random_state=0), model.sample(5, random_state=0))


def test_a_search_survives_points_beyond_an_estimated_support(rng):
    data = np.append(rng.normal(size=59), 9.0)[:, None]
    pipeline = make_pipeline(StandardScaler(), BoundedKDE())
    search = GridSearchCV(pipeline, {"boundedkde__bandwidth": [1e-5, 0.03, 30.0]}, cv=3).fit(
        data[:-1]
    )
    assert np.isfinite(search.cv_results_["mean_test_score"]).all()
    assert search.best_params_ == {"boundedkde__bandwidth": 0.03}
    beyond = search.best_estimator_.score_samples([[9.0], [12.0]])
    assert -np.inf < beyond[1] < beyond[0]


@pytest.mark.slow
def test_a_warp_has_real_tails(rng):
    data, x = rng.gamma(2, size=(100, 1)), np.array([[-1], [2], [500.0]])
    model = BoundedKDE((0, None), warp="margins").fit(data)
    np.testing.assert_allclose(model.score_samples(x), model.kde_.logpdf(x), rtol=1e-5)
    assert np.isfinite(model.score_samples(x)).tolist() == [False, True, True]


def test_a_weighted_search_scores_by_weight(rng):
    data = rng.uniform(size=(120, 1))
    weights = np.exp(-((data[:, 0] - 0.5) ** 2) / 2e-3)
    search = GridSearchCV(BoundedKDE((0, 1)), {"bandwidth": [0.003, 1.0]}, cv=3)
    assert search.fit(data, sample_weight=weights).best_params_ == {"bandwidth": 0.003}
    model = search.best_estimator_
    expected = 3 * model.score([[0.5]])
    assert model.score([[0.5], [7]], sample_weight=[3, 0]) == pytest.approx(expected)


def test_labels_and_counts(rng):
    frame = pd.DataFrame({"kind": rng.choice(["a", "b"], 60), "count": rng.poisson(3, 60)})
    bounds = {"kind": jaxkde.Categories(["a", "b"]), "count": jaxkde.Integers()}
    model = BoundedKDE(bounds, 0.1).fit(frame)
    expected = jaxkde.fit(frame, bounds, bandwidth=0.1).logpdf(frame)
    np.testing.assert_allclose(model.score_samples(frame), expected, rtol=1e-5)
    assert np.isfinite(model.score(frame.assign(count=99))) and model.bounds_[0].tolist() == [0, 1]


def test_labels_are_read_as_fit_reads_them(rng):
    frame = pd.DataFrame({1: rng.beta(2, 4, 60), 2: 5 + rng.random(60)})
    bounds, h = (
        {1: (0, 1), 2: (5, 6)},
        pd.DataFrame(rng.uniform(0.01, 0.3, (60, 2)), columns=[1, 2]),
    )
    model = BoundedKDE(bounds, h[::-1]).fit(frame)
    expected = jaxkde.fit(frame, bounds, bandwidth=h.to_numpy()).logpdf(frame)
    for points in (frame, frame[[2, 1]], frame.to_numpy()):
        np.testing.assert_allclose(model.score_samples(points), expected, rtol=1e-5)
    assert BoundedKDE((0, 1), h[1][::-1]).fit(frame[[1]]).bandwidth_[0] == np.float32(h[1][0])


@pytest.mark.parametrize("folds", [3, ShuffleSplit(2, random_state=0)], ids=["in turn", "shuffled"])
def test_cross_validation_splits_weights_by_position(rng, folds):
    whole = pd.DataFrame({"share": rng.beta(2, 4, 90)})
    frame, weights = whole[whole.index % 3 > 0], rng.uniform(1, 9, 60)

    def scores(frame, weights):
        options = {"params": {"sample_weight": weights}, "cv": folds, "error_score": "raise"}
        return cross_val_score(BoundedKDE((0, 1), 0.05), frame, **options)

    for data in (frame, frame.rename(str)):
        np.testing.assert_array_equal(scores(data, pd.Series(weights)), scores(data, weights))
    with pytest.raises(ValueError, match="cannot be matched"):
        scores(frame, pd.Series(weights, frame.index)[::-1])


@pytest.mark.parametrize(
    ("only", "value"), [(jaxkde.Categories(["a"]), "a"), (jaxkde.Integers(3, 3), 3)]
)
def test_an_axis_of_one_value_adds_nothing_to_a_score(rng, only, value):
    frame = pd.DataFrame({"kind": value, "share": rng.beta(2, 4, 60)})
    both = BoundedKDE([only, (0, 1)], 0.1).fit(frame).score(frame)
    alone = BoundedKDE((0, 1), 0.1).fit(frame[["share"]]).score(frame[["share"]])
    assert both == pytest.approx(alone, abs=1e-3)
