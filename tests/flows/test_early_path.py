"""Coarse and projected steps: x(0), a loss that does not rise, and tol relative to w so far."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

import convexflow as cf
from convexflow.flows.method import Route
from convexflow.flows.methods.proximal.coarse.integrator import CoarseSteps
from convexflow.flows.methods.proximal.coarse.pooling import pooled
from convexflow.flows.methods.proximal.coarse.sweep import Node
from convexflow.flows.methods.proximal.steppers.one_prox import OneProxStepper
from convexflow.flows.methods.proximal.steppers.splitting import SplittingStepper
from convexflow.losses import as_datafit
from tests.support.pictures import blur, picture, variation_ball
from tests.support.splitting import by_route, by_splitting
from tests.sweeps import signals, strides


def rise(path):
    """Return the largest rise of the loss, relative to its fall."""
    values = path.loss(np.append(0, np.geomspace(1e-5, 1, 500) * path.horizon))
    return (values - np.minimum.accumulate(values)).max() / np.ptp(values)


def error_so_far(path, true, end):
    s = np.append(0, np.geomspace(1e-3, 1, 40) * end)
    expected = true(s).reshape(len(s), -1)
    errors = np.abs(path.dual(s).reshape(len(s), -1) - expected).max(axis=1)
    return (errors[1:] / np.maximum.accumulate(np.abs(expected).max(axis=1))[1:]).max()


@pytest.mark.parametrize(
    ("kind", "offset"), [("noisy", 0.4), ("noisy", 2), ("blurred", 0.4), ("masked", 0.4)]
)
def test_a_picture_starts_at_the_best_constant_and_its_loss_falls(kind, offset):
    (A, b), K = picture(20), variation_ball(20, isotropic=True)
    if kind == "blurred":
        A = sparse.kron(blur(20, 0.7), blur(20, 0.7), "csr")
    elif kind == "masked":
        A = A[np.random.default_rng(0).random(400) < 0.5]
    b, flat = A @ (b + offset), A @ np.ones(400)
    path = cf.inverse_scale_space(K, cf.LeastSquares(A, b), horizon=5, tol=1e-2)
    assert path.method == "implicit-splitting"
    assert_allclose(path.primal(0), flat @ b / (flat @ flat), rtol=0, atol=1e-2)
    assert rise(path) <= 1e-2 and path.check().ok


def test_a_trend_starts_at_the_best_line_though_its_first_event_is_very_early():
    d = 200
    t, same = np.arange(d) / d, sparse.eye_array(d, format="csr")
    b, D = np.sin(7 * t) + t, same[2:] - 2 * same[1:-1] + same[:-2]
    h = cf.Support(D.T @ cf.L1Ball(d - 2).polar())
    path = by_splitting(h, cf.LeastSquares(same, b), np.zeros(d), 0.5, 1e-2)
    assert_allclose(path.primal(0), np.polyval(np.polyfit(t, b, 1), t), atol=1e-2)
    assert rise(path) <= 1e-2


def test_a_completion_starts_at_zero_and_its_loss_falls():
    rng = np.random.default_rng(0)
    A = sparse.eye_array(120, format="csr")[rng.random(120) < 0.6]
    b = A @ (rng.standard_normal((12, 2)) @ rng.standard_normal((2, 10))).ravel()
    h = cf.Support(cf.SpectralBall((12, 10)))
    path = by_splitting(h, cf.LeastSquares(A, b), np.zeros(120), 20, 1e-2)
    assert not path.primal(0).any() and rise(path) <= 1e-2 and path.check().ok


def test_correlations_start_at_the_one_point_of_the_first_face():
    G = np.random.default_rng(0).standard_normal((8, 8))
    C = cf.PSDCone(8) & cf.Affine(np.eye(64)[::9].reshape(8, 8, 8), np.ones(8))
    loss = cf.LeastSquares(sparse.eye_array(64), (G + G.T).ravel() / 4)
    path = by_splitting(cf.Indicator(C), loss, np.ones(64), 3, 1e-3)
    assert_allclose(path.primal(0), 1, atol=1e-3)
    assert rise(path) <= 1e-3


def test_a_large_first_face_of_the_psd_cone():
    G = np.random.default_rng(0).standard_normal((8, 8))
    target, w0 = (G + G.T) / 2, -np.diag([0, 0, 0, 0, 0, 1, 2, 3])
    values, vectors = np.linalg.eigh(target[:5, :5])
    loss = cf.LeastSquares(sparse.eye_array(64), target.ravel())
    path = by_splitting(cf.Indicator(cf.PSDCone(8)), loss, w0, 3, 1e-3)
    best = np.pad(vectors * values.clip(0) @ vectors.T, (0, 3))
    assert_allclose(path.primal(0), best, atol=2e-3)
    assert rise(path) <= 1e-3 and path.check().ok


def test_a_rough_first_point_is_reported(monkeypatch):
    usual = SplittingStepper.solve_first

    def only_rough(solver, tau, accuracy, state):
        if state is not None:
            raise cf.ConvergenceError("No luck.")
        return usual(solver, tau, accuracy, state)

    monkeypatch.setattr(SplittingStepper, "solve_first", only_rough)
    with pytest.warns(cf.AccuracyWarning, match=r"accuracy of x\(0\)"):
        by_splitting(*strides.draw(1), 1e-2)


@pytest.mark.parametrize("seed", [*range(5), 37])
def test_a_long_horizon_does_not_spoil_the_early_path(seed):
    # Seed 37 has a near tie in w0.
    h, loss, w0, end = strides.draw(seed)
    true = cf.mirror_flow(h, loss, w0.reshape(h.shape), horizon=end)
    path = by_splitting(h, loss, w0, 300 * end, 1e-2)
    assert error_so_far(path, true.dual, end) <= 1.5e-2
    assert_allclose(loss.A @ path.primal(0).ravel(), loss.A @ true.primal(0).ravel(), atol=1e-2)
    assert rise(path) <= 1e-2 and path.check().ok


def test_nor_does_it_with_one_prox_for_each_step():
    rng = np.random.default_rng(0)
    b, w0 = 2 * rng.standard_normal(300), -rng.random(300)
    loss = cf.LeastSquares(sparse.eye_array(300), b)
    route = Route("implicit-prox", CoarseSteps(OneProxStepper), start="own")
    path = by_route(route, cf.Indicator(cf.Orthant(300)), loss, w0, horizon=1e4, tol=1e-2)
    assert error_so_far(path, lambda s: np.minimum(w0 + s[:, None] * b, 0), 5) <= 1e-2
    assert rise(path) <= 1e-2 and path.check().ok


def test_where_splitting_lags_the_early_error_is_within_its_slack():
    h, A, b, w0, end = signals.draw(5)
    true = cf.mirror_flow(h, cf.LeastSquares(A, b), w0, horizon=end, method="exact")
    path = by_splitting(h, cf.LeastSquares(A, b), w0, end, 1e-2)
    assert error_so_far(path, true.dual, end) <= 16e-2 and rise(path) <= 1e-2


def test_projected_steps_are_refined_for_the_early_path():
    # The target is outside the ball, so w grows for ever, and hides the errors of its first turn.
    loss, w0 = cf.LeastSquares(np.eye(2), [2, 0]), [-1, 0.3]
    true = cf.limiting_flow(cf.Ball(2), loss, w0, horizon=2, tol=1e-8)
    path = cf.limiting_flow(cf.Ball(2), loss, w0, horizon=300, tol=1e-3, method="projected")
    assert error_so_far(path, true.dual, 2) <= 1e-3
    assert_allclose(path.primal(0), w0 / np.hypot(*w0), atol=1e-6)
    assert rise(path) <= 1e-3 and path.check().ok


@pytest.mark.parametrize("unit", [1, 1e-170, 1e170])
def test_pooling_keeps_the_integral_of_x_and_touches_only_the_rise(unit):
    times, points = [0, 1, 2, 3, 6, 7], unit * np.array([[0.0], [0], [7], [8], [4], [9]])
    nodes = [
        Node(k, s, x, x, 10 * unit - x, None, 1, 0, 0, 0)
        for k, (s, x) in enumerate(zip(times, points, strict=True))
    ]
    means = np.array(
        [node.x[0] for node in pooled(as_datafit(cf.LeastSquares([[1]], [0])), nodes, 1e-3)]
    )
    assert_allclose(means / unit, [0, 0, 5.4, 5.4, 5.4, 9])
