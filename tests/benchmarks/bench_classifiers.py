"""Classifiers with their cross-validation, and a group logistic path. The error is that of a check.

The peer of a classifier is scikit-learn's cross-validated ℓ1 logistic regression with its ten
penalties, by the faster of liblinear and saga.
"""

import importlib.util
import warnings

import numpy as np
from scipy import sparse
from scipy.special import expit
from sklearn.datasets import load_digits
from sklearn.feature_extraction.text import TfidfTransformer
from sklearn.linear_model import LogisticRegressionCV
from sklearn.model_selection import train_test_split
from sklearn.multiclass import OneVsRestClassifier

import convexflow as cf
from convexflow.estimators import ScaleSpaceClassifier
from tests.benchmarks.harness import Row, peak_memory, timed


def _documents(rows, words=10**5, length=80):
    """Words follow Zipf's law, and fifty of the common ones tell the class."""
    generator = np.random.default_rng(0)
    drawn = np.exp(generator.uniform(0, np.log(words), (rows, length))).astype(int) - 1
    counts = np.ones(drawn.size), drawn.ravel(), length * np.arange(rows + 1)
    X = sparse.csr_matrix(counts, (rows, words))
    X.sum_duplicates()
    X, truth = TfidfTransformer().fit_transform(X), np.zeros(words)
    truth[10 + generator.permutation(990)[:50]] = 25 * np.sign(generator.standard_normal(50))
    return X, generator.random(rows) < expit(X @ truth)


def _fitted(model, X, y):
    with warnings.catch_warnings(action="ignore"):
        return timed(lambda: model.fit(X, y))


def classify(work, X, y):
    X, X_test, y, y_test = train_test_split(X, y, test_size=0.3, random_state=0)
    ours, seconds = _fitted(ScaleSpaceClassifier(), X, y)
    peers = {}
    for solver in "liblinear", "saga":
        peer = LogisticRegressionCV(l1_ratios=[1], solver=solver, scoring="neg_log_loss")
        if solver == "liblinear" and len(set(y)) > 2:
            peer = OneVsRestClassifier(peer)
        # On so many columns saga takes minutes.
        if solver == "liblinear" or not sparse.issparse(X):
            peers[solver] = _fitted(peer, X, y)
    solver = min(peers, key=lambda name: peers[name][1])
    note = ", ".join(
        f"{name} has the accuracy {np.mean(model.predict(X_test) == y_test):.3f} in {time:.1f} s"
        for name, (model, time) in {"ours": (ours, seconds), **peers}.items()
    )
    memory = peak_memory(lambda: _fitted(ScaleSpaceClassifier(time=ours.time_), X, y))
    name = f"LogisticRegressionCV, {solver}"
    return Row(work, seconds, ours.path_.check().gap, memory, name, peers[solver][1], 0.5, note)


def _group_problem(rows, d=1000):
    generator = np.random.default_rng(0)
    A = generator.standard_normal((rows, d))
    return A, generator.random(rows) < expit(A[:, :100] @ generator.standard_normal(100) / 5)


def group_logistic(rows=1500, events=40):
    norm, (A, y) = cf.norms.group(np.arange(1000) // 5), _group_problem(rows)

    def flow(A=A, y=y):
        return cf.inverse_scale_space(norm, cf.Logistic(A, y), max_events=events, tol=1e-4)

    path, seconds = timed(flow, 2)
    more = _group_problem(10 * rows)
    note = f"ten times the rows take {timed(lambda: flow(*more))[1] / seconds:.1f} times as long"
    work = f"group logistic, {rows}×1000, {events} events"
    row = Row(work, seconds, path.check().defect, peak_memory(flow), note=note)
    if importlib.util.find_spec("skglm") is not None:
        row.peer = "skglm, a penalty for each event"
        row.peer_seconds = timed(lambda: _skglm_path(A, y, 1 / (rows * path.times[1:])), 2)[1]
    return row


def _skglm_path(A, y, penalties):
    from skglm import GeneralizedLinearEstimator, datafits, solvers, utils
    from skglm.penalties import WeightedGroupL2

    members, starts = utils.data.grp_converter(5, A.shape[1])
    solver = solvers.GroupProxNewton(tol=1e-4, fit_intercept=False, warm_start=True)
    model, A = (
        GeneralizedLinearEstimator(datafits.LogisticGroup(starts, members), None, solver),
        np.asfortranarray(A),
    )
    for alpha in penalties:
        model.penalty = WeightedGroupL2(alpha, np.ones(len(starts) - 1), starts, members)
        model.fit(A, np.where(y, 1.0, -1.0))


def sparse_rows(rows=2000, events=40):
    def flow(X, y):
        return cf.inverse_scale_space(cf.norms.l1(X.shape[1]), cf.Logistic(X, y), max_events=events)

    few, many = _documents(rows, 10**4), _documents(10 * rows, 10**4)
    (path, seconds), fewer = timed(lambda: flow(*many), 2), timed(lambda: flow(*few), 2)[1]
    work = f"ℓ1 logistic, {10 * rows} documents, {events} events"
    note = f"ten times the rows take {seconds / fewer:.1f} times as long"
    return Row(work, seconds, path.check().gap, peak_memory(lambda: flow(*many)), note=note)


def digits():
    X, y = load_digits(return_X_y=True)
    return classify("cross-validated classifier, digits", X / 16, y)


BENCHMARKS = {
    "digits": digits,
    "documents": lambda: classify("the same, 7000 sparse documents", *_documents(10000)),
    "group-logistic": group_logistic,
    "sparse-logistic": sparse_rows,
}
