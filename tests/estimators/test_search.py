"""Cross-validation: its scores, how far it goes, and folds that are out of the ordinary."""

import warnings
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.datasets import load_iris
from sklearn.metrics import log_loss, mean_poisson_deviance, mean_squared_error
from sklearn.model_selection import GroupKFold, KFold, ShuffleSplit, TimeSeriesSplit

import convexflow as cf
from convexflow.errors import ConvergenceError, InputError
from convexflow.estimators import ScaleSpaceClassifier, ScaleSpaceRegressor
from convexflow.estimators.regression import Regression

rng = np.random.default_rng(0)
X = rng.standard_normal((70, 5))
y = X[:, :2] @ [2, -1] + rng.standard_normal(70)
weights = rng.integers(0, 4, 70)


def by_refitting(model, time, X, y, weights, splits, metric):
    """Return the score from one fit at this time for each fold."""
    errors, totals = [], []
    for train, test in splits:
        with warnings.catch_warnings(action="ignore", category=cf.AccuracyWarning):
            fit = clone(model).set_params(time=time).fit(X[train], y[train], weights[train])
        predicted = fit.predict_proba(X[test]) if metric is log_loss else fit.predict(X[test])
        errors.append(metric(y[test], predicted, sample_weight=weights[test]))
        totals.append(weights[test].sum())
    return -np.average(errors, weights=totals)


@pytest.mark.parametrize(
    ("model", "target", "metric"),
    [
        (ScaleSpaceRegressor(cv=GroupKFold(3)), y, mean_squared_error),
        (ScaleSpaceRegressor(cv=TimeSeriesSplit(2), fit_intercept=False), y, mean_squared_error),
        (ScaleSpaceRegressor(cv=KFold(2), loss="poisson"), np.exp(y / 2), mean_poisson_deviance),
        (ScaleSpaceClassifier(cv=ShuffleSplit(1, test_size=0.4, random_state=0)), y > 0, log_loss),
    ],
    ids=["groups", "series", "poisson", "logistic"],
)
def test_the_scores_are_those_of_refitting_each_fold(model, target, metric):
    groups = np.arange(70) % 4 if isinstance(model.cv, GroupKFold) else None
    model.fit(X, target, weights, groups=groups)
    splits, best = list(model.cv.split(X, target, groups)), model.cv_times_ == model.time_
    assert model.cv_scores_[best] == pytest.approx(model.cv_scores_.max(), rel=1e-9)
    for k in (0, best.argmax(), len(best) // 3, -1):
        expected = by_refitting(model, model.cv_times_[k], X, target, weights, splits, metric)
        assert model.cv_scores_[k] == pytest.approx(expected, rel=1e-7)


def test_folds_go_on_past_a_class_that_is_separable():
    data, target = load_iris(return_X_y=True)
    splits = list(KFold(2, shuffle=True, random_state=0).split(data))
    with pytest.warns(cf.AccuracyWarning, match="is past .* separable") as caught:
        model = ScaleSpaceClassifier(cv=iter(splits)).fit(data, target)
    assert len(caught) == 1 and model.score(data, target) > 0.94
    for time in (0.0, model.time_):
        arguments = data, target, np.ones(150), splits, log_loss
        expected = by_refitting(ScaleSpaceClassifier(), time, *arguments)
        assert model.cv_scores_[model.cv_times_ == time] == pytest.approx(expected, rel=1e-7)


def test_units_of_x_and_y_change_only_the_time():
    plain, scaled = (ScaleSpaceRegressor(cv=3).fit(a * X, b * y) for a, b in ((1, 1), (1e-9, 1e30)))
    assert scaled.time_ == pytest.approx(plain.time_ * 1e-21)
    assert_allclose(scaled.coef_, plain.coef_ * 1e39)


def test_a_short_path_is_enough_for_a_sparse_model():
    generator = np.random.default_rng(0)
    data = generator.standard_normal((200, 1000))
    target = data[:, :5].sum(axis=1) + 0.5 * generator.standard_normal(200)
    model = ScaleSpaceRegressor().fit(data, target)
    assert np.flatnonzero(model.coef_).tolist() == [0, 1, 2, 3, 4]
    last = ScaleSpaceRegressor(time=model.cv_times_[-1]).fit(data, target)
    assert np.count_nonzero(last.coef_) < 100


def small_units(generator):
    """A hundred useless columns come before the one that matters most."""
    data = generator.standard_normal((400, 100))
    target = 3 * data[:, 0] + data[:, 1] + 0.3 * generator.standard_normal(400)
    return data * np.append(1e-4, np.ones(99)), target, 200


def a_difference(generator):
    """Two columns are nearly equal, and neither alone predicts anything."""
    data, hidden = generator.standard_normal((1200, 150)), generator.standard_normal(1200)
    data[:, 1] = data[:, 0] + 0.003 * hidden
    return data, data[:, 2] + 2 * hidden + 0.3 * generator.standard_normal(1200), 600


def late_recovery(generator):
    """The support is so large that the error falls only near the end of the path."""
    data = generator.standard_normal((300, 400))
    return data, data[:, :28].sum(axis=1) + 0.1 * generator.standard_normal(300), 150


@pytest.mark.parametrize("make", [small_units, a_difference, late_recovery])
def test_the_search_goes_past_a_first_dip(make):
    data, target, n = make(np.random.default_rng(0))
    model = ScaleSpaceRegressor().fit(data[:n], target[:n])
    assert model.score(data[n:], target[n:]) > 0.95


def test_time_zero_is_chosen_where_nothing_helps():
    # The two halves have opposite slopes.
    data = np.tile(X[:30, :1], (2, 1))
    model = ScaleSpaceRegressor(cv=2).fit(data, data[:, 0] * np.repeat([1, -2], 30))
    assert model.time_ == 0 and not model.coef_.any()
    assert ScaleSpaceRegressor().fit(X, np.full(70, 0.1)).predict(X).tolist() == [0.1] * 70


def test_a_fold_with_no_held_out_weight_does_not_count():
    given = np.repeat([0, 1], [14, 56])
    model, rest = ScaleSpaceRegressor().fit(X, y, given), ScaleSpaceRegressor(cv=4)
    assert_allclose(model.cv_scores_, rest.fit(X[14:], y[14:]).cv_scores_)


def test_a_class_that_a_fold_has_not_seen_is_left_out_of_its_score():
    target = np.append("alone", np.where(y + 3 * X[::-1, 0] > 0, "up", "down")[1:])
    train, test = np.arange(30, 70), np.arange(30)
    with warnings.catch_warnings(action="ignore", category=cf.AccuracyWarning):
        model = ScaleSpaceClassifier(cv=[(train, test)]).fit(X, target)
    expected = by_refitting(
        model, model.time_, X, target, np.ones(70), [(train, test[1:])], log_loss
    )
    assert model.cv_scores_.max() == pytest.approx(expected) and len(model.classes_) == 3


def test_a_fold_with_one_class_is_left_out_with_a_warning():
    target, rows = y + 3 * X[::-1, 0] > 0, np.arange(70)
    bad, good = (rows[target], rows[~target]), (rows[:50], rows[50:])
    with pytest.warns(cf.AccuracyWarning, match="Fold 0 cannot be used.*one class"):
        model = ScaleSpaceClassifier(cv=[bad, good]).fit(X, target)
    assert model.time_ == ScaleSpaceClassifier(cv=[good]).fit(X, target).time_
    with pytest.raises(InputError, match=r"cv has no fold.*one class"):
        ScaleSpaceClassifier(cv=[bad]).fit(X, target)


def test_a_flow_that_breaks_down_in_a_fold_is_reported(monkeypatch):
    follow = Regression.follow

    def breaking(self, limits, **options):
        if "horizon" in options:
            return follow(self, limits, **options)
        return replace(follow(self, limits, max_events=2), failure=ConvergenceError("It broke."))

    monkeypatch.setattr(Regression, "follow", breaking)
    with pytest.warns(cf.AccuracyWarning, match="tried no time after.*It broke"):
        assert ScaleSpaceRegressor().fit(X, y).coef_[0] > 1
