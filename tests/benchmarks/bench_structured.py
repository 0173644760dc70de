"""Pictures and matrix problems against a Bregman loop in CVXPY, and their growth with size.

Times are process times, of one run each. The peer takes implicit Euler steps of one length,
compiled once and warm started, by the faster of SCS and Clarabel. Their number is raised until
its error is within our `tol`, and only that last run counts.
"""

import math
import time
import warnings
from functools import partial

import cvxpy as cp
import numpy as np
from scipy import sparse

import convexflow as cf
from tests.benchmarks.harness import Row, peak_memory
from tests.support.pictures import differences, picture, variation_ball

SHARES = np.arange(1, 6) / 5


def _timed(function):
    start = time.process_time()
    return function(), time.process_time() - start


def _distance(duals, expected):
    return np.abs(duals.reshape(expected.shape) - expected).max() / np.abs(expected).max()


def _row(work, flow, tol):
    """Time a flow, and check it against one at a fifth of the tol. Return that one's w too."""
    path, seconds = _timed(lambda: flow(tol))
    expected = flow(tol / 5).dual(SHARES * path.horizon).reshape(len(SHARES), -1)
    error = _distance(path.dual(SHARES * path.horizon), expected)
    assert error <= 1.5 * tol, error
    return Row(work, seconds, error, peak_memory(lambda: flow(tol))), expected


def _bregman(model, A, b, w0, horizon, steps, solver):
    """Return w at five even times. `model` gives x, h(x) and the constraints."""
    (x, penalty, constraints), tau = model(), horizon / steps
    w, duals = cp.Parameter(len(w0), value=w0), []
    objective = penalty - w @ x + tau / 2 * cp.sum_squares(A @ x - b)
    problem = cp.Problem(cp.Minimize(objective), constraints)
    for _ in range(steps):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            problem.solve(solver, warm_start=True)
        w.value = w.value + tau * (A.T @ (b - A @ x.value))
        duals.append(w.value)
    return np.array(duals[steps // 5 - 1 :: steps // 5])


def _against_loop(row, expected, tol, steps, solver, *problem):
    while True:
        duals, seconds = _timed(partial(_bregman, *problem, steps, solver))
        if (error := _distance(duals, expected)) <= tol:
            break
        # The loop is of first order. A twentieth more saves a run that just misses.
        steps = 5 * math.ceil(1.05 * steps * error / tol / 5)
    row.peer, row.peer_seconds, row.target = f"CVXPY and {solver}, {steps} steps", seconds, 3
    row.note = f"the peer's error is {error:.0e}"
    return row


def _variation(m):
    loss = cf.LeastSquares(*picture(m))

    def flow(tol):
        K = variation_ball(m, isotropic=True)
        return cf.inverse_scale_space(K, loss, horizon=8, tol=tol)

    return _row(f"isotropic total variation, {m}×{m}, to 1e-2", flow, 1e-2)


def variation(m=64):
    def model():
        x = cp.Variable(m * m)
        pairs = cp.reshape(differences(m) @ x, (m * m, 2), order="C")
        return x, cp.sum(cp.norm(pairs, axis=1)), []

    problem = model, *picture(m), np.zeros(m * m), 8
    return _against_loop(*_variation(m), 1e-2, 5, "CLARABEL", *problem)


def _spiked(d):
    generator = np.random.default_rng(0)
    low = generator.standard_normal((d, 2)) @ generator.standard_normal((2, d))
    spikes = (generator.random((d, d)) < 0.05) * generator.choice([-5.0, 5.0], (d, d))
    return sparse.hstack([sparse.eye_array(d * d)] * 2, format="csr"), (low + spikes).ravel()


def _robust_pca(d, tol):
    K = cf.SpectralBall((d, d)) * cf.Box(np.full((d, d), -(d**-0.5)), d**-0.5)
    loss = cf.LeastSquares(*_spiked(d))

    def flow(tol):
        return cf.inverse_scale_space(K, loss, horizon=0.5, tol=tol)

    return _row(f"robust PCA, {d}×{d}, to {tol:.0e}", flow, tol)


def robust_pca(d=30, tol=1e-3):
    def model():
        x = cp.Variable(2 * d * d)
        low = cp.reshape(x[: d * d], (d, d), order="C")
        return x, cp.normNuc(low) + d**-0.5 * cp.norm1(x[d * d :]), []

    problem = model, *_spiked(d), np.zeros(2 * d * d), 0.5
    return _against_loop(*_robust_pca(d, tol), tol, 40, "SCS", *problem)


def correlations(d=30, tol=1e-3):
    G = np.random.default_rng(0).standard_normal((d, d))
    A, b = sparse.eye_array(d * d, format="csr"), (G + G.T).ravel() / 4
    C = cf.PSDCone(d) & cf.Affine(A[:: d + 1].toarray().reshape(d, d, d), np.ones(d))

    def flow(tol):
        return cf.limiting_flow(C, cf.LeastSquares(A, b), np.ones((d, d)), horizon=3, tol=tol)

    def model():
        X = cp.Variable((d, d), PSD=True)
        return X.flatten(order="C"), 0, [cp.diag(X) == 1]

    row, expected = _row(f"correlation matrices, order {d}, to {tol:.0e}", flow, tol)
    return _against_loop(row, expected, tol, 40, "SCS", model, A, b, np.ones(d * d), 3)


BENCHMARKS = {
    "picture": variation,
    "robust-pca": robust_pca,
    "correlations": correlations,
    "picture-base": lambda: _variation(32)[0],
    "picture-tenfold": lambda: _variation(101)[0],
    "robust-pca-base": lambda: _robust_pca(20, 1e-3)[0],
    "robust-pca-tenfold": lambda: _robust_pca(63, 1e-3)[0],
}
