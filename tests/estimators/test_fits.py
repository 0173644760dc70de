"""The model at a given time, against a naive flow and against unpenalised fits."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, sparse
from scipy.special import huber, softmax
from sklearn.datasets import load_diabetes
from sklearn.linear_model import LogisticRegression, PoissonRegressor

import convexflow as cf
from convexflow.estimators import ScaleSpaceClassifier, ScaleSpaceRegressor
from convexflow.estimators.balls import whole_ball
from convexflow.estimators.limits import Limits
from convexflow.estimators.sample import Sample
from convexflow.estimators.scale import huber_threshold

rng = np.random.default_rng(0)
X = rng.standard_normal((150, 6)) * (rng.random((150, 6)) < 0.7)
signal = X[:, :3] @ [1.5, -1.0, 0.7]
weights = rng.integers(0, 4, 150)
y = signal + 3 + rng.standard_normal(150)
counts = rng.poisson(np.exp(signal / 2))
two = np.where(signal + 0.5 > rng.logistic(size=150), "yes", "no")
three = np.array(["c", "a", "b"])[(2 * X[:, :3] + rng.gumbel(size=(150, 3))).argmax(axis=1)]
CASES = {
    "squared": (ScaleSpaceRegressor, {}, y),
    "poisson": (ScaleSpaceRegressor, {"loss": "poisson"}, counts),
    "logistic": (ScaleSpaceClassifier, {}, two),
    "multinomial": (ScaleSpaceClassifier, {}, three),
}


def naive_path(A, b):
    """Yield a time inside each phase of the ℓ1 flow of the mean squared loss, and x there."""
    w, time = np.zeros(A.shape[1]), 0.0
    while True:
        x, tight = np.zeros(len(w)), np.abs(w) > 1 - 1e-9
        if tight.any():
            x[tight] = w[tight] * optimize.nnls(A[:, tight] * w[tight], b)[0]
        speed = A.T @ (b - A @ x) / len(b)
        moves = np.abs(speed) > 1e-9
        step = ((np.sign(speed) - w)[moves] / speed[moves]).min(initial=np.inf)
        yield time + step / 2, x
        if step == np.inf:
            return
        w, time = w + step * speed * moves, time + step


@pytest.mark.parametrize("container", [np.asarray, sparse.csr_array])
def test_the_regressor_is_the_naive_flow_of_the_mean_loss(container):
    A, b = load_diabetes(return_X_y=True)
    A, given = A + np.arange(10), np.arange(len(b)) % 3
    rows, targets = A.repeat(given, axis=0), b.repeat(given)
    phases = list(naive_path(rows - rows.mean(axis=0), targets - targets.mean()))
    assert len(phases) > 11
    for time, x in phases:
        model = ScaleSpaceRegressor(time=time).fit(container(A), b, sample_weight=given)
        assert_allclose(model.coef_, x, rtol=1e-8)
        assert model.intercept_ == pytest.approx(np.mean(targets - rows @ x), rel=1e-8)


def test_without_an_intercept_nothing_is_centred():
    for time, x in naive_path(X + 1, y):
        model = ScaleSpaceRegressor(time=time, fit_intercept=False).fit(X + 1, y)
        assert_allclose(model.coef_, x, rtol=1e-9)
        assert model.intercept_ == 0


@pytest.mark.parametrize("name", ["poisson", "logistic"])
def test_the_first_event_and_the_fit_on_its_support(name):
    kind, options, target = CASES[name]
    numbers = counts if name == "poisson" else two == "yes"
    pull = np.average(X.T * (numbers - np.average(numbers, weights=weights)), 1, weights)
    first, time = np.abs(pull).argmax(), 1 / np.abs(pull).max()
    before, after = (kind(time=time * f, **options).fit(X, target, weights) for f in (0.999, 1.001))
    assert not before.coef_.any() and np.flatnonzero(after.coef_).tolist() == [first]
    peer = PoissonRegressor(alpha=0) if name == "poisson" else LogisticRegression(C=1e20)
    peer.set_params(tol=1e-10).fit(X[:, [first]], target, weights)
    assert_allclose(after.coef_[..., [first]], peer.coef_, rtol=1e-6)
    assert_allclose(after.intercept_, peer.intercept_, rtol=1e-6)
    method = "predict" if name == "poisson" else "predict_proba"
    assert_allclose(getattr(after, method)(X), getattr(peer, method)(X[:, [first]]), rtol=1e-5)


def test_many_classes_end_at_the_maximum_likelihood_fit():
    model = ScaleSpaceClassifier(time=np.inf).fit(X, three)
    peer = LogisticRegression(C=1e20, tol=1e-10).fit(X, three)
    assert model.classes_.tolist() == ["a", "b", "c"] and model.coef_.shape == (3, 6)
    assert_allclose(model.predict_proba(X), peer.predict_proba(X), atol=1e-6)
    assert_allclose(model.predict_proba(X), softmax(model.decision_function(X), axis=1))
    assert np.isfinite(model.predict_log_proba(1e4 * X)).all()


def test_huber_takes_its_threshold_from_the_noise_and_resists_outliers():
    spoilt = 1e6 + signal + 0.01 * (y - signal - 3) + 100 * (np.arange(150) % 10 == 0)
    delta = huber_threshold(Sample(X, spoilt, np.ones(150)), True, Limits())
    assert 0.01 < delta < 0.02
    model = ScaleSpaceRegressor(loss="huber", time=np.inf).fit(X, spoilt)
    assert_allclose(model.coef_, [1.5, -1, 0.7, 0, 0, 0], atol=0.005)
    residuals = spoilt - model.predict(X)
    for move in 1e-5 * np.vstack([X.T, -X.T, np.ones(150), -np.ones(150)]):
        assert huber(delta, residuals + move).sum() > huber(delta, residuals).sum()


@pytest.mark.parametrize("name", CASES)
def test_sparse_constant_and_repeated_columns_change_no_prediction(name):
    kind, options, target = CASES[name]
    plain = kind(time=40, **options).fit(X, target, weights)
    wider = np.column_stack([X, np.full(150, 0.1), X[:, 0], np.zeros(150)])
    method = "predict_proba" if kind is ScaleSpaceClassifier else "predict"
    for data in (wider, sparse.csc_array(wider)):
        model = kind(time=40, **options).fit(data, target, 1e300 * weights)
        assert_allclose(getattr(model, method)(data), getattr(plain, method)(X), atol=1e-8)
        assert not model.coef_[..., [6, 8]].any()


def test_a_constant_column_never_enters():
    data = np.column_stack([X, np.full(150, 1e7 / 3)])
    assert ScaleSpaceRegressor(time=np.inf).fit(data, y, weights).coef_[-1] == 0


def test_a_large_sparse_matrix_stays_sparse():
    # Dense, it would take 12 GiB.
    data = sparse.eye_array(40_000, format="csr")
    target = np.append([3.0, -3.0], np.zeros(39_998))
    model = ScaleSpaceRegressor(time=4e4).fit(data, target)
    assert_allclose(model.predict(data), target, atol=1e-9)


@pytest.mark.parametrize(
    "norm",
    [
        cf.norms.group(list("abcabc"), {"a": 1, "b": 2, "c": 1}),
        cf.norms.sorted_l1(np.linspace(2, 1, 6)),
        cf.norms.total_variation(6),
        cf.Box(-np.inf, np.ones(6)),
    ],
    ids=["group", "sorted", "variation", "non-negative"],
)
def test_other_norms_follow_their_flow_with_a_free_intercept(norm):
    loss = cf.LeastSquares(X - X.mean(axis=0), y - y.mean()) / 150
    path = cf.inverse_scale_space(norm, loss, horizon=3)
    for data in (X, sparse.csr_array(X)):
        model = ScaleSpaceRegressor(norm, time=3).fit(data, y)
        assert model.coef_.any() and model.path_.method == path.method
        assert_allclose(model.coef_, path.primal(3), atol=1e-4)
        assert model.predict(X).mean() == pytest.approx(y.mean())


@pytest.mark.parametrize(
    "norm",
    [cf.norms.l1(4, [1, 2, 3, 4]), cf.norms.group([0, 1, 0, 1], [1, 3]), cf.norms.nuclear((2, 2))],
    ids=["l1", "group", "nuclear"],
)
def test_a_norm_on_the_features_is_summed_over_the_classes(norm):
    table = np.random.default_rng(1).standard_normal((5, 3))
    K = whole_ball(norm.K, 4, 3, True)
    expected = sum(norm(column.reshape(norm.shape)) for column in table[:4].T)
    assert K.support(table.reshape(K.shape)) == pytest.approx(expected)


def test_a_norm_on_the_whole_table_has_a_column_for_each_class():
    penalties = np.ones((6, 3))
    penalties[4, 1] = 0
    model = ScaleSpaceClassifier(cf.norms.l1((6, 3), penalties), time=0).fit(X, three)
    assert np.argwhere(model.coef_).tolist() == [[1, 4]]


def test_a_time_past_separation_warns_and_still_classifies():
    data = np.array([[-2.0], [-1], [1], [2]])
    # w moves at the mean of x·(y − ½), which is ¾.
    assert not ScaleSpaceClassifier(time=1.3).fit(data, [0, 0, 1, 1]).coef_.any()
    with pytest.warns(cf.AccuracyWarning, match=r"past 1\.33333.*separable") as caught:
        model = ScaleSpaceClassifier(time=1.4).fit(data, [0, 0, 1, 1])
    assert len(caught) == 1 and caught[0].filename == __file__

    def slope(a):
        return 1e-4 / 4 * 2.5 * a - (1 / (1 + np.exp(a)) + 2 / (1 + np.exp(2 * a))) / 2

    assert model.coef_[0, 0] == pytest.approx(optimize.brentq(slope, 1, 20))


def test_zero_counts_that_a_column_singles_out_warn():
    data = np.array([[1.0], [1], [0], [0]])
    with pytest.warns(cf.AccuracyWarning, match="zero counts are separable"):
        model = ScaleSpaceRegressor(loss="poisson", time=10).fit(data, [0, 0, 2, 4])
    assert_allclose(model.predict(data), [0, 0, 3, 3], atol=0.01)
