"""Exact flows on wide data: against scikit-learn's LARS, and as the problem grows."""

from functools import partial

import numpy as np
from scipy import sparse
from sklearn.linear_model import lars_path

import convexflow as cf
from tests.benchmarks.harness import Row, peak_memory, timed
from tests.support.certificates import certificate_error
from tests.support.polytopes import Assignments


def gaussian(n, d, order="F"):
    """Noisy measurements of a sparse vector. Fortran order is the one that LARS works in."""
    rng = np.random.default_rng(0)
    A = rng.standard_normal((d, n)).T if order == "F" else rng.standard_normal((n, d))
    A /= np.sqrt(n)
    x = rng.standard_normal(n // 10)
    return A, A[:, : len(x)] @ x + 0.3 * rng.standard_normal(n)


def geometry(name, d):
    """A potential and a start. The radii leave room for hundreds of events."""
    rng = np.random.default_rng(1)
    if name == "l1 flow":
        return cf.Support(cf.L1Ball(d).polar()), np.zeros(d)
    if name == "orthant":
        return cf.Indicator(cf.Orthant(d)), -np.ones(d)
    if name == "simplex":
        return cf.Indicator(cf.Simplex(d, radius=100)), np.append(0.0, -np.ones(d - 1))
    if name == "l1 ball":
        return cf.Indicator(cf.L1Ball(d, radius=100)), np.append(1.0, np.zeros(d - 1))
    return cf.Indicator(cf.Box(np.zeros(d), np.ones(d))), -1 - rng.random(d)


def measure(name, A, b, events, repeats=1):
    """Time a flow from the raw data, and check it at a sample of its events."""
    h, w0 = geometry(name, A.shape[1])

    def flow():
        return cf.mirror_flow(h, cf.LeastSquares(A, b), w0, max_events=events)

    path, seconds = timed(flow, repeats)
    assert len(path.times) == events + 1, f"only {len(path.times) - 1} events"
    error = certificate_error(path, h, A, b, samples=12)
    assert error < 1e-9
    kind = "sparse " if sparse.issparse(A) else ""
    work = f"{name}, {kind}{A.shape[0]}×{A.shape[1]}, {events} breakpoints"
    return Row(work, seconds, error, peak_memory(flow))


def against_lars(name, n, d, events, target):
    A, b = gaussian(n, d)
    repeats = 100 if d <= 1000 else 2
    row = measure(name, A, b, events, repeats)
    # LARS swaps columns in place, which is its fastest way, so it runs last.
    options = {"method": "lasso", "max_iter": events, "copy_X": False}
    knots, seconds = timed(lambda: lars_path(A, b, **options)[0], repeats)
    row.peer, row.peer_seconds = "lars_path", seconds * events / (len(knots) - 1)
    row.target = target
    return row


def dense_growth(d, events):
    A, b = gaussian(2000, d, order="C")
    row = measure("l1 flow", A, b, events)
    row.note = f"A takes {A.nbytes / 1e6:.0f} MB."
    return row


def sparse_growth(d, events):
    n, each = 5000, 10
    rng = np.random.default_rng(0)
    entries = rng.standard_normal(d * each) / np.sqrt(each)
    rows = rng.integers(n, size=d * each, dtype=np.int32)
    A = sparse.csc_array((entries, rows, np.arange(d + 1, dtype=np.int32) * each), shape=(n, d))
    return measure("l1 flow", A, rng.standard_normal(n), events)


def birkhoff():
    rng = np.random.default_rng(0)
    A = rng.standard_normal((200, 400))
    b = A @ np.mean([rng.permutation(np.eye(20)) for _ in range(40)], axis=0).ravel()
    w0 = rng.standard_normal((20, 20))

    def flow():
        return cf.limiting_flow(Assignments((20, 20)), cf.LeastSquares(A, b), w0)

    path, seconds = timed(flow)
    error = certificate_error(path, cf.Indicator(cf.Birkhoff(20)), A, b, samples=6)
    assert path.at_rest and error < 1e-9
    work = f"Birkhoff 20×20 from `linear_sum_assignment`, n=200, {len(path.times) - 1} breakpoints"
    return Row(work, seconds, error, peak_memory(flow), note="It runs to rest.")


BENCHMARKS = {
    "l1-small": partial(against_lars, "l1 flow", 200, 1000, 150, 1),
    "l1-wide": partial(against_lars, "l1 flow", 1000, 20_000, 400, 3),
    "l1-widest": partial(against_lars, "l1 flow", 1000, 100_000, 400, 5),
    **{
        name.replace(" ", "-"): partial(against_lars, name, 1000, 20_000, 400, 3)
        for name in ("orthant", "simplex", "box", "l1 ball")
    },
    "birkhoff": birkhoff,
    "growth-base": partial(dense_growth, 10_000, 100),
    "growth-columns": partial(dense_growth, 100_000, 100),
    "growth-events": partial(dense_growth, 10_000, 1000),
    "sparse-base": partial(sparse_growth, 100_000, 200),
    "sparse-million": partial(sparse_growth, 1_000_000, 200),
}
