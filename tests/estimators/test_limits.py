"""The limits of a fit, folds in batches, several targets, and groups by name."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit
from sklearn.base import clone
from sklearn.datasets import load_iris

import convexflow as cf
from convexflow.estimators import ScaleSpaceClassifier, ScaleSpaceRegressor, folds
from convexflow.estimators.batches import Batches
from convexflow.estimators.limits import Limits
from convexflow.flows.problem import Problem
from convexflow.losses import as_datafit
from convexflow.numerics.newton.bounded import BoundedNewton

rng = np.random.default_rng(0)
X = pd.DataFrame(rng.standard_normal((120, 5)), columns=list("abcde"))
y = (2 * X.a - X.c + rng.standard_normal(120)).to_numpy()


def test_max_events_bounds_every_path():
    model = ScaleSpaceRegressor(max_events=1).fit(X, y)
    assert np.count_nonzero(model.coef_) <= 1
    model = ScaleSpaceRegressor(time=np.inf, max_events=2).fit(X, y)
    assert np.flatnonzero(model.coef_).tolist() == [0, 2] and model.time_ == model.path_.times[2]


@pytest.mark.parametrize("batched", [1, 10**9])
def test_a_time_limit_warns_and_leaves_a_model(monkeypatch, batched):
    monkeypatch.setattr(folds, "_BATCHED", batched)
    with pytest.warns(cf.AccuracyWarning, match="time_limit"):
        model = ScaleSpaceClassifier(time_limit=0).fit(X, y > 0)
    assert model.time_ == model.path_.horizon and model.predict(X).shape == (120,)


def test_tol_reaches_the_path_and_the_bars_name_the_folds(capsys):
    model = ScaleSpaceRegressor(cf.norms.group([0, 0, 1, 1, 2]), tol=1e-3, progress=True, cv=2)
    assert model.fit(X, y).path_.tol == 1e-3
    shown = capsys.readouterr().err
    assert all(title in shown for title in ("fold 0", "fold 1", "all rows"))


def test_separation_is_a_value():
    with pytest.warns(cf.AccuracyWarning, match="separable"):
        model = ScaleSpaceClassifier(time=1e3).fit(X, X.a + X.b > 0)
    early = ScaleSpaceClassifier(time=0.99 * model.separation_).fit(X, X.a + X.b > 0)
    assert model.separation_ < 1e3 and early.separation_ == np.inf and not early.path_.separated


@pytest.mark.parametrize("classes", [2, 3])
def test_batches_score_like_exact_folds(monkeypatch, classes):
    generator = np.random.default_rng(classes)
    A = generator.standard_normal((400, 60))
    labels = generator.binomial(classes - 1, expit(A[:, :8].sum(axis=1) / 2))
    exact = ScaleSpaceClassifier().fit(A, labels)
    monkeypatch.setattr(folds, "_BATCHED", 1)
    rough = ScaleSpaceClassifier().fit(A, labels)
    times, i, j = np.intersect1d(exact.cv_times_, rough.cv_times_, return_indices=True)
    assert times[-1] > 1.5 * exact.time_
    assert np.median(abs(rough.cv_scores_[j] / exact.cv_scores_[i] - 1)) < 0.01
    assert np.interp(rough.time_, times, exact.cv_scores_[i]) > 1.02 * exact.cv_scores_.max()


def test_a_batch_sees_separation_whatever_its_last_step_was(monkeypatch):
    """Else its residual is about 0, and the fold skips to a time 1e9 times as late."""
    take = BoundedNewton._step
    monkeypatch.setattr(BoundedNewton, "_watch", lambda *_: None)
    monkeypatch.setattr(BoundedNewton, "_step", lambda self: take(self) and False)
    A = np.c_[np.tile([2.0, -2.0], 20), np.random.default_rng(0).standard_normal((40, 2))]
    loss = as_datafit(cf.Logistic(A, A[:, 0] > 0))
    flow = Batches(Problem(cf.norms.l1(3), loss, np.zeros(3)), None, 0.06)
    flow.extend(3, Limits())
    assert "separable" in flow.failure and len(flow.times) == 1


def test_several_targets_end_at_their_least_squares_fits():
    Y = np.column_stack([y, 5 - X.b, 1e3 + X.e])
    model = ScaleSpaceRegressor(time=np.inf).fit(X, Y)
    expected = np.linalg.lstsq(np.c_[X, np.ones(120)], Y)[0]
    assert_allclose(np.c_[model.coef_, model.intercept_], expected.T, atol=1e-9)
    assert ScaleSpaceRegressor().fit(X, Y).predict(X).shape == Y.shape


@pytest.mark.parametrize(
    "groups", [{"g": ["c", "a"]}, {"a": "g", "c": "g"}, pd.Series("g", ["a", "c"])]
)
def test_groups_go_by_the_names_of_columns(groups):
    model = ScaleSpaceRegressor(groups, time=2).fit(X, y)
    expected = ScaleSpaceRegressor(cf.norms.group(list("gbgde")), time=2).fit(X, y)
    assert model.path_.events[1].entered == ("g",)
    assert_allclose(model.coef_, expected.coef_)


def test_a_sparse_group_norm_keeps_its_ode_beside_an_intercept():
    norm = cf.norms.l1(5) + cf.norms.group([0, 0, 1, 1, 2])
    model = ScaleSpaceClassifier(norm, time=20).fit(X, y > 0)
    assert model.path_.method == "face_ode" and np.flatnonzero(model.coef_).tolist() == [0, 2]


@pytest.mark.parametrize(
    ("options", "data", "message"),
    [
        ({"norm": {"g": ["z"]}}, X, "'z', which X does not have"),
        ({"norm": {"g": ["a"], "h": ["a"]}}, X, "in two groups"),
        ({"norm": {"b": ["a"]}}, X, "group 'b'"),
        ({"norm": {"g": ["a"]}}, X.to_numpy(), "X has no names"),
        ({"tol": 0}, X, "tol"),
        ({"max_events": -1}, X, "max_events"),
        ({"time_limit": -1}, X, "time_limit"),
        ({"progress": "yes"}, X, "progress"),
    ],
)
def test_bad_input_is_named(options, data, message):
    with pytest.raises(cf.InputError, match=message):
        ScaleSpaceRegressor(**options).fit(data, y)


@pytest.mark.first(1)
@pytest.mark.parametrize("fold", [0, 1])
def test_a_nuclear_flow_ends_on_the_first_face_that_separates_a_class(fold):
    """That of rank 2 has the ray u·(2, −1, −1)ᵀ, which parts setosa from the other irises."""
    A, kinds = load_iris(return_X_y=True)
    kept = np.arange(150) % 50 // 10 != fold
    A, kinds = A[kept], kinds[kept]
    with pytest.warns(cf.AccuracyWarning, match="separable"):
        model = ScaleSpaceClassifier(cf.norms.nuclear((4, 3)), time=1e3, tol=1e-4).fit(A, kinds)
    early = clone(model).set_params(time=0.999 * model.separation_).fit(A, kinds)
    U, values, Vt = np.linalg.svd(early.path_.dual(early.time_).reshape(5, 3)[:4])
    scores = A @ U[:, :2] @ Vt[:2] @ [2, -1, -1]
    assert 0.99 < values[1] < 1 and scores[kinds == 0].min() > scores[kinds > 0].max()
    assert np.linalg.matrix_rank(early.coef_, 1e-6) == 1
