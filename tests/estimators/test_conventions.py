"""What scikit-learn's users rely on. ``python FILE`` runs its checks on the slower defaults too."""

import functools
import os
import pickle
import subprocess
import sys
import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from joblib import parallel_config
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn import config_context
from sklearn.base import clone, is_classifier
from sklearn.calibration import CalibratedClassifierCV
from sklearn.exceptions import NotFittedError
from sklearn.feature_selection import SelectFromModel
from sklearn.model_selection import GridSearchCV, GroupKFold, cross_validate
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

import convexflow as cf
from convexflow.errors import InputError
from convexflow.estimators import ScaleSpaceClassifier, ScaleSpaceRegressor

rng = np.random.default_rng(0)
X = rng.standard_normal((60, 4))
y = 2 * X[:, 1] + 0.5 * rng.standard_normal(60)


def passes_all_checks(estimator):
    with warnings.catch_warnings():
        # Many of the checks' data sets are separable.
        warnings.filterwarnings("ignore", "The time .* is past", cf.AccuracyWarning)
        results = check_estimator(estimator, on_skip=None)
    # scikit-learn skips this one itself, unless SciPy was started with SCIPY_ARRAY_API=1.
    others = {each["check_name"] for each in results if each["status"] != "passed"}
    return len(results) > 50 and others <= {"check_array_api_input"}


@pytest.mark.parametrize(
    "estimator", [ScaleSpaceRegressor(cv=2), ScaleSpaceClassifier(time=8.0)], ids=repr
)
def test_check_estimator(estimator):
    assert passes_all_checks(estimator)


def test_a_grid_search_over_norms_in_a_pipeline_pickles():
    norms = [cf.norms.l1(4, [1, 1e3, 1, 1]), cf.L1Ball(4).polar(), cf.norms.l1(4, 1e3)]
    pipeline = make_pipeline(StandardScaler(), ScaleSpaceRegressor(time=2.0))
    search = GridSearchCV(pipeline, {"scalespaceregressor__norm": norms}, cv=2).fit(X, y)
    assert search.best_index_ == 1
    copy = pickle.loads(pickle.dumps(search))
    assert_array_equal(copy.predict(X), search.predict(X))
    assert copy.best_estimator_[-1].path_.primal(2.0).nonzero()[0].tolist() == [1]


def test_the_columns_of_a_frame_name_the_events():
    frame = pd.DataFrame(X, columns=list("abcd"))
    assert ScaleSpaceRegressor(time=1).fit(frame, y).path_.events[1].entered == ("b",)
    labels = np.where(y + 2 * X[::-1, 0] > 0.5, "up", "down")
    events = ScaleSpaceClassifier(time=6).fit(frame, labels).path_.events
    assert [event.entered for event in events] == [("(intercept)",), ("b",), ("a",)]


@pytest.mark.parametrize(("count", "absent"), [(3, "a"), (3, "c"), (4, "b"), (4, "ad")])
def test_a_class_of_weight_zero_stays_a_class_and_is_never_predicted(count, absent):
    names = np.array(list("abcd"[:count]))
    noisy = y + 8 * np.random.default_rng(1).standard_normal(60)
    labels = names[noisy.argsort().argsort() * count // 60]
    kept, columns = ~np.isin(labels, list(absent)), ~np.isin(names, list(absent))
    model = ScaleSpaceClassifier(time=15.0).fit(X, labels, sample_weight=kept)
    without = clone(model).fit(X[kept], labels[kept])
    assert_array_equal(model.classes_, names)
    assert model.coef_.shape == (count, 4) and model.coef_.any()
    points = np.vstack([X, 1e6 * X])
    assert_allclose(model.predict_proba(points)[:, columns], without.predict_proba(points))
    assert not model.predict_proba(points)[:, ~columns].any()
    assert_array_equal(model.predict(points), without.predict(points))
    assert_allclose(model.decision_function(X), X @ model.coef_.T + model.intercept_)
    calibrated = CalibratedClassifierCV(model, cv=2).fit(X, labels, sample_weight=1.0 * kept)
    assert calibrated.predict_proba(X)[:, ~columns].max() < 0.1


@pytest.mark.parametrize(
    ("model", "support"),
    [
        (ScaleSpaceRegressor(time=0), []),
        (ScaleSpaceRegressor(time=5), [0, 1]),
        (ScaleSpaceRegressor(cf.norms.group([0, 1, 1, 2]), time=5), [0, 1, 2]),
        (ScaleSpaceClassifier(time=0), []),
        (ScaleSpaceClassifier(time=1e4), [0, 1, 2, 3]),
    ],
    ids=repr,
)
def test_selection_keeps_the_features_in_use(model, support):
    target = y > 2 * X[::-1, 0] if is_classifier(model) else 10 * X[:, 0] + X[:, 1]
    assert SelectFromModel(model).fit(X, target).get_support(indices=True).tolist() == support


@pytest.mark.parametrize("kind", [ScaleSpaceRegressor, ScaleSpaceClassifier])
def test_groups_are_routed_just_to_a_splitter_that_asks(kind):
    groups, target = np.arange(60) % 6, 1.0 * (y > 3 * X[::-1, 0])
    train = next(GroupKFold(2).split(X, groups=groups))[0]

    def assert_routed(model, **inner):
        options = {"cv": GroupKFold(2), "params": {"groups": groups}, "return_estimator": True}
        fitted = cross_validate(make_pipeline(model), X, target, **options)["estimator"][0][-1]
        direct = clone(model).fit(X[train], target[train], **inner)
        assert_array_equal(fitted.cv_scores_, direct.cv_scores_)

    with config_context(enable_metadata_routing=True):
        model = kind(cv=2).set_fit_request(sample_weight=True)
        assert_routed(model)
        assert_routed(model.set_params(cv=GroupKFold(2)), groups=groups[train])
        renamed = kind(cv=GroupKFold(2).set_split_request(groups="sites"))
        assert renamed.get_metadata_routing().consumes("fit", ["groups", "sites"]) == {"sites"}
        for wanted in (True, False):
            routing = model.set_fit_request(groups=wanted).get_metadata_routing()
            assert bool(routing.consumes("fit", ["groups"])) == wanted


def test_the_callers_sparse_matrix_is_unchanged():
    # Row 0 has column 1 twice, and out of order.
    data, columns = np.array([1.0, 2, 3, 4, 5]), np.array([1, 0, 1, 1, 1])
    matrix = sparse.csr_array((data.copy(), columns.copy(), [0, 3, 4, 5]), shape=(3, 2))
    model = ScaleSpaceRegressor(time=np.inf).fit(matrix, [1, 2, 4])
    assert_array_equal(matrix.data, data)
    assert_array_equal(matrix.indices, columns)
    assert_allclose(model.predict(matrix), [1, 2, 4])


def noisy_projection(parent, w):
    if parent != os.getpid():
        warnings.warn("from a worker", DeprecationWarning, stacklevel=1)
    warnings.warn("rough", cf.AccuracyWarning, stacklevel=1)
    return np.clip(w, -1, 1)


@pytest.mark.parametrize("backend", ["multiprocessing", "threading"])
def test_workers_give_the_same_scores_and_lose_no_warning(backend):
    project = functools.partial(noisy_projection, os.getpid())
    with warnings.catch_warnings(record=True, action="always") as caught:
        cube = cf.define_set(4, project=project, polyhedral=True)
        with parallel_config(backend):
            model = ScaleSpaceRegressor(cube, cv=2, n_jobs=2).fit(X, y)
        texts = {str(each.message) for each in caught}
        alone = ScaleSpaceRegressor(cube, cv=2).fit(X, y)
    assert {"In fold 0: rough", "In fold 1: rough"} <= texts
    assert ("from a worker" in texts) == (backend == "multiprocessing")
    assert_allclose(model.cv_scores_, alone.cv_scores_)


def test_the_plot_shows_the_curve_and_the_time():
    model = ScaleSpaceRegressor(cv=3).fit(X, y)
    curve, mark = model.plot().lines
    assert_array_equal(curve.get_xydata().T, [model.cv_times_[1:], -model.cv_scores_[1:]])
    assert mark.get_xdata()[0] == model.time_
    ax = plt.subplots()[1]
    assert clone(model).fit(X, np.ones(60)).plot(ax) is ax
    plt.close("all")
    with pytest.raises(InputError, match="time=None"):
        model.set_params(time=1).fit(X, y).plot()
    assert model.cv_times_.size == model.cv_scores_.size == 0


@pytest.mark.parametrize(
    ("parameters", "arguments", "message"),
    [
        ({"time": -1}, {}, "time must not be negative"),
        ({"loss": "l1"}, {}, "loss must be 'squared'"),
        ({"loss": "poisson"}, {}, "is negative, but loss='poisson'"),
        ({"loss": "poisson"}, {"y": np.zeros(60)}, "all zero"),
        ({"fit_intercept": "no"}, {}, "fit_intercept must be"),
        ({"norm": "l1"}, {}, "norm must be None"),
        ({"norm": cf.Entropy(4)}, {}, "norm must be None"),
        ({"norm": cf.norms.l1(5)}, {}, "X has 4 features"),
        ({"norm": cf.Simplex(4)}, {}, "must contain 0"),
        ({"cv": []}, {}, "cv has no fold"),
        ({}, {"sample_weight": -np.arange(60)}, r"sample_weight\[59\]"),
    ],
)
def test_bad_input_is_named_and_leaves_no_fit(parameters, arguments, message):
    model = ScaleSpaceRegressor(time=0).fit(X, y).set_params(**{"time": None} | parameters)
    with pytest.raises(InputError, match=message):
        model.fit(**{"X": X, "y": y} | arguments)
    with pytest.raises(NotFittedError):
        model.predict(X)


def test_scikit_learn_is_optional():
    script = """
import sys, convexflow
assert not {"sklearn", "joblib"} & set(sys.modules)
sys.modules["sklearn"] = None
import convexflow.estimators
"""
    root = os.path.dirname(cf.__path__[0])
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, cwd=root)
    assert 'pip install "convexflow[sklearn]"' in done.stderr.splitlines()[-1]


if __name__ == "__main__":
    regressors = [ScaleSpaceRegressor(loss=loss) for loss in ("squared", "huber", "poisson")]
    for default in (*regressors, ScaleSpaceClassifier()):
        assert passes_all_checks(default)
        print(default, "passes")
