"""Exact flows on composed polyhedra, against the projected scheme at 1000 steps."""

import numpy as np
from scipy import sparse

import convexflow as cf
from tests.benchmarks.harness import Row, peak_memory, timed

STEPS = 1000


def differences(d):
    return sparse.diags_array([-np.ones(d - 1), np.ones(d - 1)], offsets=[0, 1], shape=(d - 1, d))


def worst_gap(path, A, b, gap):
    """Return the worst relative failure of w' = Aᵀ(b − Ax), and of `gap(w, x)`, over the phases."""
    ends = np.append(path.times, path.horizon)
    w, x = path.dual(ends), path.primal(ends[:-1])
    moved = np.diff(ends)[:, None] * (A.T @ (b[:, None] - A @ x.T)).T
    drift = np.abs(np.diff(w, axis=0) - moved).max() / np.abs(w).max()
    return max(drift, *(gap(w[k + end], x[k]) for k in range(len(x)) for end in (0, 1)))


def measure(work, flow, make, A, b, w0, horizon, gap, steps=STEPS):
    """Time both. A peer cut to fewer `steps` runs them from the middle of the path."""

    def exact():
        return flow(make(), cf.LeastSquares(A, b), w0, horizon=horizon)

    path, seconds = timed(exact, 3)
    error = worst_gap(path, A, b, gap)
    assert path.exact
    assert error < 1e-9
    step, begin = horizon / STEPS, 0.0 if steps == STEPS else horizon / 2
    options = {"horizon": steps * step, "method": "projected", "step": step}
    rough, peer = timed(lambda: flow(make(), cf.LeastSquares(A, b), path.dual(begin), **options))
    end = path.dual(begin + rough.horizon)
    miss = np.abs(rough.dual(rough.horizon) - end).max() / np.abs(end).max()
    note = f"the peer's w is off by {miss:.0e} at its end"
    if steps < STEPS:
        note += f"; it is timed on {steps} steps from the middle of the path, and scaled"
    return Row(
        f"{work}, {len(path.times) - 1} breakpoints",
        seconds,
        error,
        peak_memory(exact),
        peer=f"projected, {STEPS} steps",
        peer_seconds=peer * (STEPS + 1) / (steps + 1),
        target=20,
        note=note,
    )


def zonotope():
    rng = np.random.default_rng(0)
    G, A = rng.standard_normal((50, 500)), rng.standard_normal((30, 50))
    b, w0 = A @ G @ rng.uniform(-1, 1, 500), rng.standard_normal(50)

    def gap(w, x):
        return abs(np.abs(w @ G).sum() - w @ x) / np.abs(w @ G).sum()

    def make():
        return G @ cf.L1Ball(500).polar()

    horizon = cf.limiting_flow(make(), cf.LeastSquares(A, b), w0).times[-1]
    work = "zonotope, 500 generators in 50 dimensions"
    return measure(work, cf.limiting_flow, make, A, b, w0, horizon, gap)


def monotone_cone():
    rng, D = np.random.default_rng(0), differences(300)
    A = rng.standard_normal((100, 300)) / 10
    b = A @ np.sort(rng.standard_normal(300)) + 0.1 * rng.standard_normal(100)
    w0 = -D.T @ np.ones(299)

    def gap(w, x):
        multipliers, rises = np.cumsum(w), np.diff(x)
        faults = [-multipliers.min(), abs(multipliers[-1]), -rises.min(), abs(w @ x)]
        return max(faults) / max(1.0, np.abs(multipliers).max())

    def make():
        return cf.Polyhedron(-D, np.zeros(299))

    horizon = cf.limiting_flow(make(), cf.LeastSquares(A, b), w0).times[-1]
    work = "monotone cone by inequalities, 100×300"
    return measure(work, cf.limiting_flow, make, A, b, w0, horizon, gap, steps=50)


def total_variation():
    rng, D = np.random.default_rng(0), differences(2000)
    b = np.repeat(rng.standard_normal(20), 100) + 0.2 * rng.standard_normal(2000)
    A = sparse.eye_array(2000, format="csc")

    def gap(w, x):
        sums, variation = np.cumsum(w), np.abs(np.diff(x)).sum()
        return max(np.abs(sums).max() - 1, abs(sums[-1]), abs(variation - w @ x) / (1 + variation))

    def make():
        return D.T @ cf.L1Ball(1999).polar()

    work = "total variation, 2000 samples"
    return measure(work, cf.inverse_scale_space, make, A, b, np.zeros(2000), 1.0, gap, steps=3)


BENCHMARKS = {"zonotope": zonotope, "monotone": monotone_cone, "variation": total_variation}
