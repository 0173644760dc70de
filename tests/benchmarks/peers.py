"""The peers of the flows on the PSD cone, and the problems that they are timed on."""

import warnings

import numpy as np


def symmetric_gaussians(generator, n, d):
    """Return n GOE matrices: variance 1 on the diagonal and 1/2 off it."""
    A = generator.standard_normal((n, d, d))
    for matrix in A:
        matrix[:] = (matrix + matrix.T) / 2
    return A


def paper_problem(seed=0):
    """Return A, b and w0 of the paper's PSD experiment, with d = 8 and n = 6."""
    generator = np.random.default_rng(seed)
    A = symmetric_gaussians(generator, 6, 8) / np.sqrt(6)
    return A, np.tensordot(A, symmetric_gaussians(generator, 1, 8)[0]), -np.eye(8)


def sensing_problem(d, n, seed=0):
    """Return A, b and w0 for noiseless measurements of a matrix with eigenvalues 3, 2 and 1."""
    generator = np.random.default_rng(seed)
    A = symmetric_gaussians(generator, n, d)
    A /= np.sqrt(n)
    U = np.linalg.qr(generator.standard_normal((d, 3)))[0]
    return A, np.tensordot(A, (U * [3.0, 2.0, 1.0]) @ U.T), -np.eye(d)


def paper_recipe(A, b, w0, horizon, step=1e-3):
    """Return the times and duals of the paper's scheme: project, then solve with CVXPY and SCS.

    The problem is compiled once, and each solve starts from the last.
    """
    import cvxpy as cp

    d = len(w0)
    rows = A.reshape(len(A), -1)
    X, W = cp.Variable((d, d), PSD=True), cp.Parameter((d, d))
    misfit = cp.sum_squares(rows @ cp.vec(X, order="C") - b) / 2
    face = cp.Problem(cp.Minimize(misfit), [cp.sum(cp.multiply(W, X)) == 0])
    duals, x = [w0], np.zeros((d, d))
    for _ in range(round(horizon / step)):
        moved = duals[-1] + step * ((b - rows @ x.ravel()) @ rows).reshape(d, d)
        values, vectors = np.linalg.eigh(moved)
        W.value = (vectors * np.minimum(values, 0)) @ vectors.T
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            face.solve(solver="SCS", warm_start=True)
        x = x if X.value is None else X.value
        duals.append(W.value)
    return step * np.arange(len(duals)), np.array(duals)


def smooth_lsoda(A, b, w0, times, *, mu=1e6, rtol=1e-7):
    """Return w at `times` on the flow with X = exp(μW), by LSODA with an analytic Jacobian.

    The state is z, with W = w0 + Aᵀz. The Jacobian is a Gram matrix of the Aᵢ in the eigenbasis
    of W, weighted by divided differences of exp, and is formed by matrix products.
    """
    from scipy.integrate import odeint

    n, d = len(A), len(w0)
    rows = A.reshape(n, -1)
    i, j = np.triu_indices(d)

    def spectrum(z):
        values, vectors = np.linalg.eigh(w0 + (z @ rows).reshape(d, d))
        # A trial step may overshoot, and exp would overflow.
        return np.minimum(mu * values, 30.0), vectors

    def velocity(z, s):
        logs, vectors = spectrum(z)
        return b - rows @ ((vectors * np.exp(logs)) @ vectors.T).ravel()

    def jacobian(z, s):
        logs, vectors = spectrum(z)
        apart = np.maximum(logs[j] - logs[i], 1e-300)
        weights = mu * np.exp(logs[j]) * -np.expm1(-apart) / apart * np.where(i == j, 1, 2)
        turned = vectors.T @ (A.reshape(-1, d) @ vectors).reshape(n, d, d)
        # Subnormal weights would slow the product down, and add nothing.
        factor = turned[:, i, j] * np.sqrt(np.where(weights > 1e-30, weights, 0.0))
        return -(factor @ factor.T)

    times = np.concatenate([[0.0], times])
    options = {"rtol": rtol, "atol": rtol, "mxstep": 10**7, "full_output": True}
    z, report = odeint(velocity, np.zeros(n), times, Dfun=jacobian, **options)
    if report["message"] != "Integration successful.":
        raise RuntimeError(f"LSODA failed: {report['message']}")
    return w0 + (z[1:] @ rows).reshape(-1, d, d)
