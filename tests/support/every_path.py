"""One small path of each kind, and what it means for a loaded path to equal it."""

import itertools
import warnings
from unittest import mock

import numpy as np
import pandas as pd
from scipy import sparse

import convexflow as cf
from convexflow import deadline
from convexflow.estimators import ScaleSpaceClassifier, ScaleSpaceRegressor
from convexflow.flows.methods.face_ode.spectral.settings import SpectralSettings
from convexflow.flows.methods.first_order.descent import DescentSettings
from convexflow.flows.path import solution_of
from tests.support.described import OnlyConstraints, OnlyVertices
from tests.support.pictures import picture, variation_ball
from tests.support.tuned import tuned

GENERATOR = np.random.default_rng(0)
A, B = GENERATOR.standard_normal((12, 9)), GENERATOR.standard_normal(12)
TALL, WIDE = cf.LeastSquares(A, B), cf.LeastSquares(A[:5], B[:5])
PLANE = cf.LeastSquares([[1, 0.3], [0, 1]], [2, 1])
LOGISTIC = cf.Logistic(A[:, :3], B > 0)
ONES, UNITS = np.ones(9), np.logspace(-4, 4, 9)
SYMMETRIC = cf.LeastSquares((A + A.reshape(12, 3, 3).mT.reshape(12, 9))[:5], np.abs(B[:5]))


def failed(make):
    try:
        make()
    except cf.ConvergenceError as error:
        return error.path
    raise AssertionError("the flow did not fail")


def warned(make):
    with warnings.catch_warnings(action="ignore", category=cf.AccuracyWarning):
        return make()


def sparse_regression():
    data = sparse.random_array((30, 400), density=0.1, rng=0)
    return cf.inverse_scale_space(cf.norms.l1(400), cf.LeastSquares(data, np.arange(30.0)))


def psd():
    return cf.limiting_flow(cf.PSDCone(3), SYMMETRIC, -np.eye(3), horizon=2, tol=1e-4)


def stopped():
    """Return a flow that ran out of time, on a clock that ticks once when it is read."""
    with mock.patch.object(deadline, "monotonic", itertools.count(0, 1e-3).__next__):
        path = cf.limiting_flow(cf.Simplex(9), TALL, A[0], time_limit=0.03)
    assert path.horizon > 0 and "time_limit" in path.attempts[-1].outcome
    return path


def stairs(step=0.02):
    return cf.mirror_flow(cf.Entropy(9) / 5, WIDE, -ONES, horizon=2, method="descent", step=step)


def strides():
    loss = cf.LeastSquares(*picture(8))
    return cf.inverse_scale_space(variation_ball(8, isotropic=True), loss, horizon=2, tol=1e-2)


def denoising():
    loss = cf.LeastSquares(sparse.eye_array(5000), np.random.default_rng(0).standard_normal(5000))
    return cf.inverse_scale_space(
        cf.norms.l1(5000), loss, horizon=0.4, tol=0.01, method="implicit-prox"
    )


# The method that each must have, and how it is made.
KINDS = {
    "orthant": ("exact", lambda: cf.limiting_flow(cf.Orthant(9), TALL, -ONES)),
    "sparse": ("exact", sparse_regression),
    "box": ("exact", lambda: cf.limiting_flow(cf.Box(-ONES / 7, ONES / 9), TALL, A[0])),
    "simplex": ("exact", lambda: cf.limiting_flow(cf.Simplex(9), TALL, A[0], horizon=1e3)),
    "vertices": ("exact", lambda: cf.limiting_flow(OnlyVertices(cf.L1Ball(2)), PLANE, [-1, 0.2])),
    "normals": ("exact", lambda: cf.inverse_scale_space(cf.norms.sorted_l1(UNITS[::-1]), WIDE)),
    "units": (
        "exact",
        lambda: cf.inverse_scale_space(cf.norms.l1(9), cf.LeastSquares(A * UNITS, B)),
    ),
    "gram": ("exact", lambda: cf.limiting_flow(cf.Orthant(9), cf.Quadratic(A.T @ A, A[0]), -ONES)),
    "max_events": ("exact", lambda: cf.inverse_scale_space(cf.norms.l1(9), TALL, max_events=3)),
    "horizon": ("exact", lambda: cf.inverse_scale_space(cf.norms.l1(9), TALL, horizon=0.7)),
    "time_limit": ("exact", lambda: warned(stopped)),
    "at rest at once": ("exact", lambda: cf.limiting_flow(cf.Singleton([1, 2]), PLANE, [0, 0])),
    "no time": ("smooth", lambda: cf.mirror_flow(cf.Entropy(2), PLANE, [0, 0], horizon=0)),
    "logistic": ("exact", lambda: cf.inverse_scale_space(cf.norms.l1(3), LOGISTIC)),
    "separable": (
        "exact",
        lambda: warned(lambda: cf.inverse_scale_space(cf.norms.l1(9), cf.Logistic(A, A[:, 0] > 0))),
    ),
    "face_ode": ("face_ode", psd),
    "nuclear": (
        "face_ode",
        lambda: cf.inverse_scale_space(cf.norms.nuclear((3, 3)), WIDE, tol=1e-3),
    ),
    "handover": ("face_ode+implicit", tuned(SpectralSettings(max_trials=10))(psd)),
    "groups": (
        "face_ode",
        lambda: cf.inverse_scale_space(cf.norms.group([*"aaabbccdd"]), TALL, tol=1e-4),
    ),
    "implicit": ("implicit", lambda: cf.limiting_flow(cf.Ball(2), PLANE, [-1, 0.1], tol=1e-3)),
    "implicit jumps": (
        "implicit",
        lambda: cf.limiting_flow(cf.Orthant(9), WIDE, -ONES, method="implicit", tol=1e-4),
    ),
    "conic": (
        "implicit-conic",
        lambda: cf.limiting_flow(
            OnlyConstraints(cf.Ball(2)), PLANE, [-1, 0], horizon=0.05, tol=1e-2
        ),
    ),
    "implicit logistic": (
        "implicit",
        lambda: cf.limiting_flow(cf.Ball(3), LOGISTIC, [1, 0, 0], horizon=1, tol=1e-3),
    ),
    "strides": ("implicit-splitting", strides),
    "one prox": ("implicit-prox", denoising),
    "smooth": ("smooth", lambda: cf.rescaled_flow(cf.Entropy(9), TALL, -50 * ONES, horizon=1)),
    "smooth units": (
        "smooth",
        lambda: cf.mirror_flow(
            cf.Entropy(9), cf.LeastSquares(A * UNITS, B), -np.log(UNITS), horizon=1, tol=1e-3
        ),
    ),
    "poisson": (
        "smooth",
        lambda: cf.mirror_flow(cf.Entropy(3), cf.Poisson(A[:, :3], B**2), [0, 0, 0], horizon=1),
    ),
    "projected": (
        "projected",
        lambda: cf.limiting_flow(
            cf.Ball(2), PLANE, [-1, 0], horizon=1, method="projected", tol=1e-2
        ),
    ),
    "explicit": (
        "explicit",
        lambda: cf.limiting_flow(
            cf.Orthant(9), TALL, -ONES, horizon=1, method="explicit", step=0.03
        ),
    ),
    "descent": ("descent", stairs),
    "long descent": ("descent", tuned(DescentSettings(max_kept=64))(lambda: stairs(1e-3))),
    "diverged": ("descent", lambda: failed(lambda: warned(lambda: stairs(1.0)))),
    "tied": ("smooth", lambda: cf.networks.diagonal_network(PLANE, 1e-20, horizon=1, tol=1e-4)),
    "two layers": ("exact", lambda: cf.networks.diagonal_network_limit(WIDE, 1e-20, 0)),
    "factorization": (
        "factorization",
        lambda: cf.networks.matrix_factorization(SYMMETRIC, 1e-3 * A[:3, :2], horizon=1, tol=1e-4),
    ),
    "regressor": (
        "exact",
        lambda: ScaleSpaceRegressor(time=9).fit(pd.DataFrame(A, columns=[*"abcdefghi"]), B).path_,
    ),
    "classifier": ("exact", lambda: ScaleSpaceClassifier(time=9).fit(A, np.arange(12) % 3).path_),
}

ATTRIBUTES = (*("events", "method", "attempts", "horizon", "exact", "at_rest", "mu", "least_jump"),)
ERRORS = ("error_bound", "error_estimate")


def probes(path):
    """Return times at and around each event, and anywhere else."""
    generator, end = np.random.default_rng(1), path.horizon
    around = np.outer(path.times[:20], [1 - 1e-9, 1, 1 + 1e-9]).ravel()
    inside = [*generator.uniform(0, end, 25), *end * 10 ** generator.uniform(-9, 0, 10), end]
    if path.exact and path.at_rest:
        return np.array([*around, *path.times * (1 - 1e-13), *inside, 2 * end + 1, 1e9 * (end + 1)])
    return np.minimum([*around, *inside], end)


def values(path, s):
    names = ["dual", "primal", "loss", "excess_loss", "u", "v", "U"]
    return {name: getattr(path, name)(s) for name in names if hasattr(path, name)}


def misses(path, s, expected, found, is_thinned=False):
    """Return the largest error of each function, in units of what the manual allows."""
    problem, result = solution_of(path).problem, {}
    assert found.keys() == expected.keys()
    for name, true in expected.items():
        assert found[name].shape == true.shape
        errors = np.abs(found[name] - true).reshape(len(s), -1).max(axis=1)
        sizes = np.abs(true).reshape(len(s), -1).max(axis=1)
        if path.exact:
            scale = np.maximum(sizes, sizes[s <= path.horizon].max())
            allowed = 1e-13 * scale if name in ("dual", "loss", "excess_loss") else 0.0
            # w is a sum of terms of this size, which may cancel.
            terms = s * problem.loss.A.norm * np.linalg.norm(problem.loss.force)
            allowed += 1e-15 * terms * (name == "dual" and problem.loss.A.norm > 1e3)
        else:
            scale = expected["excess_loss"].max() if name == "loss" else sizes.max()
            allowed = problem.tol / 10 * scale + 1e-14 * sizes.max()
        if is_thinned:
            # Three steps' change, and for w a hundredth of that.
            moves = np.diff(values(path, np.arange(0, path.horizon, problem.step))[name], axis=0)
            allowed += np.abs(moves).max() * (0.03 if name == "dual" else 3)
        result[name] = (errors / np.maximum(allowed, 1e-300)).max()
    return result
