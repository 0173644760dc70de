"""The smooth flow on the orthant from 1e-100, against mirror descent at step 1e-3."""

import math

import numpy as np
from scipy.integrate import solve_ivp

import convexflow as cf
from convexflow.experiments.setups import vector_loss
from tests.benchmarks.harness import Row, peak_memory, timed

STEP, SAMPLES = 1e-3, 200


def mirror_descent(M, q, w0, stride):
    """Return w after every `stride` steps, from a loop that allocates nothing."""
    # One product gives the whole move, with a last entry of x that stays 1.
    move = STEP * np.column_stack([-M, q])
    w, x, change = w0.copy(), np.ones(len(w0) + 1), np.empty(len(w0))
    head, duals = x[:-1], []
    for _ in range(SAMPLES):
        for _ in range(stride):
            np.exp(w, head)
            move.dot(x, change)
            w += change
        duals.append(w.copy())
    return np.array(duals)


def orthant():
    loss, w0 = vector_loss(0), np.full(8, math.log(1e-100))
    M, q, mu = loss.M, loss.q, np.linalg.norm(w0)
    last_event = cf.limiting_flow(cf.Orthant(8), loss, w0 / mu).times[-1]
    stride = math.ceil(1.2 * last_event * mu / STEP / SAMPLES)
    times = STEP * stride * np.arange(1, SAMPLES + 1)
    truth = solve_ivp(
        lambda t, w: q - M @ np.exp(w),
        (0, times[-1]),
        w0,
        method="DOP853",
        t_eval=times,
        rtol=1e-13,
        atol=1e-13,
        max_step=0.5,
    ).y.T

    def run():
        path = cf.rescaled_flow(cf.Entropy(8), loss, w0, horizon=times[-1] / mu)
        return mu * path.dual(times / mu)

    ours, seconds = timed(run, repeats=5)
    theirs, peer_seconds = timed(lambda: mirror_descent(M, q, w0, stride))
    error, peer_error = (np.abs(w - truth).max() / np.abs(truth).max() for w in (ours, theirs))
    assert error < min(peer_error, 1e-6), (error, peer_error)
    return Row(
        "Entropy flow, d=8, n=6, from 1e-100",
        seconds,
        error,
        peak_memory(run),
        peer="mirror descent, step 1e-3",
        peer_seconds=peer_seconds,
        target=100,
        note=f"Peer: a bare NumPy loop of {stride * SAMPLES} steps, with error {peer_error:.0e}.",
    )


BENCHMARKS = {"smooth-orthant": orthant}
