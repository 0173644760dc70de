"""Smooth flows that never rest, against closed forms and an integration in log s."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp
from scipy.special import expit, softmax, wrightomega

import convexflow as cf
from convexflow.flows.methods.collocation.graded import staircase
from convexflow.flows.methods.collocation.settings import CollocationSettings
from convexflow.flows.path import solution_of

TIMES = np.geomspace(1e-2, 1e100, 52)


class ExponentialLoss(cf.Loss):
    def __init__(self, A, signs):
        super().__init__(A)
        self.signs = signs

    def value(self, u):
        return np.exp(-self.signs * u).sum()

    def slope(self, u):
        return -self.signs * np.exp(-self.signs * u)


class CancellingLogistic(cf.Loss):
    def value(self, u):
        return np.logaddexp(0, -u).sum()

    def slope(self, u):
        return expit(u) - 1


class Sinh(cf.Potential):
    def mirror_map(self, w):
        return np.sinh(w)


def euclidean(shape):
    return cf.Euclidean(cf.Box(np.full(shape, -np.inf), np.inf))


def in_log_time(velocity, w0):
    """Return w at TIMES. Each entry of `velocity` must keep its relative accuracy."""

    def right(t, w):
        return np.exp(t) * velocity(w)

    def jacobian(t, w):
        return np.array([right(t, w + e) - right(t, w - e) for e in 1e-7 * np.eye(len(w))]).T / 2e-7

    logs, options = np.log(TIMES), {"rtol": 1e-8, "atol": 1e-9, "max_step": 2, "jac": jacobian}
    with np.errstate(all="ignore"):
        return solve_ivp(right, (-40, logs[-1]), np.ravel(w0), "Radau", logs, **options).y.T


def assert_follows(found, expected):
    """Hold the error against the largest entry so far."""
    errors = np.abs(found.reshape(expected.shape) - expected).max(axis=1)
    assert (errors <= 1e-6 * np.maximum.accumulate(np.abs(expected).max(axis=1))).all()


def steps(path):
    return len(solution_of(path).trajectory.spans)


def separable():
    A = np.random.default_rng(0).standard_normal((20, 4))
    return A, np.sign(A @ [1, 2, 0.1, 0.5])


def partly_separable():
    """The last column is zero but in six rows, which are all of one class."""
    rng = np.random.default_rng(1)
    A = np.c_[rng.standard_normal((30, 3)), np.r_[np.zeros(24), rng.uniform(0.5, 2, 6)]]
    return A, np.r_[rng.choice([-1, 1], 24), np.ones(6)]


def logistic_velocity(A, signs, mirror_map):
    return lambda w: A.T @ (signs * expit(-signs * (A @ mirror_map(w))))


@pytest.mark.parametrize("horizon", [1e20, 1e100, 1e250])
def test_one_point(horizon):
    s, h = np.geomspace(1, horizon, 40), euclidean(1)
    path = cf.mirror_flow(h, cf.Logistic([[1]], [1]), [0], horizon=horizon)
    assert_allclose(path.dual(s)[:, 0], np.log(wrightomega(s + 1)), rtol=1e-6)
    assert not path.at_rest and steps(path) < 30
    for loss, sign in (ExponentialLoss([[1]], np.ones(1)), 1), (cf.Poisson([[1]], [0]), -1):
        path = cf.mirror_flow(h, loss, [0], horizon=horizon)
        assert_allclose(path.dual(s)[:, 0], sign * np.log1p(s), rtol=1e-6)


@pytest.mark.parametrize("data", [separable, partly_separable])
@pytest.mark.parametrize(
    ("h", "mirror_map", "start"),
    [(euclidean(4), np.positive, 0), (cf.Entropy(4), np.exp, -1), (Sinh(4), np.sinh, 0)],
    ids=["Euclidean", "Entropy", "Sinh"],
)
def test_logistic_regression(data, h, mirror_map, start):
    (A, signs), w0 = data(), np.full(4, float(start))
    path = cf.mirror_flow(h, cf.Logistic(A, signs > 0), w0, horizon=1e100)
    w = in_log_time(logistic_velocity(A, signs, mirror_map), w0)
    assert path.method == "smooth"
    assert_follows(path.dual(TIMES), w)
    assert_follows(path.primal(TIMES), mirror_map(w))


@pytest.mark.parametrize("name", ["logistic", "exponential", "poisson"])
def test_a_direction_of_escape_that_is_no_coordinate(name):
    """The Euclidean flow turns with the data. Before the turn nothing cancels in the last w'."""
    rng, (A, signs) = np.random.default_rng(2), partly_separable()
    R, counts = np.linalg.qr(rng.standard_normal((4, 4)))[0], np.r_[rng.poisson(3, 24), [0] * 6]
    loss, residual = {
        "logistic": (cf.Logistic(A @ R, signs > 0), lambda u: signs * expit(-signs * u)),
        "exponential": (ExponentialLoss(A @ R, signs), lambda u: signs * np.exp(-signs * u)),
        "poisson": (cf.Poisson(A @ R, counts), lambda u: counts - np.exp(u)),
    }[name]
    path = cf.mirror_flow(euclidean(4), loss, np.zeros(4), horizon=1e100)
    assert_follows(path.dual(TIMES), in_log_time(lambda w: residual(A @ w) @ A, np.zeros(4)) @ R)
    assert steps(path) < 60
    assert_allclose(pickle.loads(pickle.dumps(path)).dual(TIMES), path.dual(TIMES))


def test_tall_data():
    A = np.random.default_rng(5).standard_normal((400, 4))
    signs, w0 = np.sign(A @ [1, 2, 0.1, 0.5]), np.zeros(4)
    path = cf.mirror_flow(euclidean(4), cf.Logistic(A, signs > 0), w0, horizon=1e100)
    assert_follows(path.dual(TIMES), in_log_time(logistic_velocity(A, signs, np.positive), w0))
    assert steps(path) < 100


def test_several_classes():
    A = separable()[0]
    classes = (A @ np.random.default_rng(3).standard_normal((4, 3))).argmax(axis=1)

    def velocity(w):
        others = softmax(A @ w.reshape(4, 3), axis=1) * (1 - np.eye(3)[classes])
        return np.ravel(A.T @ (np.eye(3)[classes] * others.sum(axis=1)[:, None] - others))

    w0 = np.zeros((4, 3))
    path = cf.mirror_flow(euclidean((4, 3)), cf.Multinomial(A, classes), w0, horizon=1e100)
    assert_follows(path.dual(TIMES), in_log_time(velocity, w0))
    assert steps(path) < 60


def test_a_class_that_never_occurs_in_one_group():
    """There w = (a, a, −2a) by symmetry, with a' = 1 / (1 + 2·exp(3a))."""
    loss = cf.Multinomial(np.eye(2)[[0, 0, 1, 1, 1]], [0, 1, 0, 1, 2])
    path = cf.mirror_flow(euclidean((2, 3)), loss, np.zeros((2, 3)), horizon=1e100)
    a = np.log(wrightomega(3 * TIMES + 2 + np.log(2)) / 2) / 3
    assert_follows(path.dual(TIMES), np.outer(a, [1, 1, -2, 0, 0, 0]))


@pytest.mark.parametrize("data", [separable, partly_separable])
def test_a_diagonal_network(data):
    A, signs = data()
    path = cf.networks.diagonal_network(cf.Logistic(A, signs > 0), 0.1, 0, horizon=1e100, mu=1)

    def mirror_map(w):
        return 0.1**2 / 2 * np.sinh(2 * w)

    w = in_log_time(logistic_velocity(A, signs, mirror_map), np.zeros(4))
    assert_follows(path.u(TIMES) * path.v(TIMES), mirror_map(w))


def test_a_velocity_below_the_rounding_of_other_rows_is_no_rest():
    loss = cf.Logistic([[1, -1], [1, -1], [1, 1]], [0, 1, 1])
    path = cf.mirror_flow(euclidean(2), loss, [30, 30], horizon=1e100)
    assert_follows(path.dual(TIMES), np.outer(np.log(np.exp(60) + 2 * TIMES), [0.5, 0.5]))


def test_data_with_a_fit_still_comes_to_rest():
    A, signs = partly_separable()
    loss = cf.Logistic(A[:, :3], signs > 0)
    path = cf.mirror_flow(euclidean(3), loss, np.zeros(3), horizon=1e100)
    assert path.at_rest and steps(path) < 30
    assert_allclose(
        logistic_velocity(A[:, :3], signs, np.positive)(path.dual(1e100)), 0, atol=1e-12
    )


@pytest.mark.parametrize("horizon", [1e15, 1e100])
def test_a_slope_that_cancels_is_not_silent(horizon):
    with pytest.warns(cf.AccuracyWarning):
        path = cf.mirror_flow(euclidean(1), CancellingLogistic([[1]]), [0], horizon=horizon)
    assert path.horizon < 1e20 and not path.at_rest
    assert_allclose(path.dual(1e8), np.log(wrightomega(1e8 + 1)), rtol=1e-6)


def test_data_too_large_to_grade_is_not_silent(tune):
    tune(CollocationSettings(max_elimination=0))
    A, signs = partly_separable()
    with pytest.warns(cf.AccuracyWarning):
        path = cf.mirror_flow(euclidean(4), cf.Logistic(A, signs > 0), np.zeros(4), horizon=1e100)
    assert path.horizon < 1e20 and not path.at_rest


def test_heavy_rows_are_zero_beyond_their_span():
    rng = np.random.default_rng(4)
    A = np.r_[rng.standard_normal((9, 2)) @ rng.standard_normal((2, 5)), rng.random((2, 5))]
    A *= [1, 1e6, 1e-6, 1, 1]
    L, U, _, _ = staircase(A, np.r_[np.ones(9), 1e-20, 1e-20], np.ones(5))
    assert L.shape == (11, 4) and not L[:9, 2:].any()
    assert_allclose(L @ U, A, rtol=1e-9)
