"""Exact flows: against the lasso paths of scikit-learn and SPAMS, and as the problem grows.

SPAMS is optional. The extra `benchmarks` installs it.
"""

from functools import partial

import numpy as np
from scipy import sparse
from sklearn.linear_model import lars_path

import convexflow as cf
from tests.benchmarks.harness import Row, peak_memory, timed, timed_in_turns
from tests.support.certificates import certificate_error
from tests.support.polytopes import Assignments

try:
    import spams
except ImportError:
    spams = None


def gaussian(n, d, order="F"):
    """Noisy measurements of a sparse vector. Fortran order is the one that the peers work in."""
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


def tall(n, d):
    """Noisy measurements of a dense vector."""
    rng = np.random.default_rng(0)
    A = rng.standard_normal((d, n)).T
    A /= np.sqrt(n)
    return A, A @ rng.standard_normal(d) + 0.3 * rng.standard_normal(n)


def measure(name, A, b, events, repeats=1, peers=None):
    """Time a flow from the raw data, in turns with its peers, and check a sample of its events.

    With no number of `events` it runs to rest. `peers` are as `homotopies` gives them.
    """
    h, w0 = geometry(name, A.shape[1])

    def flow():
        return cf.mirror_flow(h, cf.LeastSquares(A, b), w0, max_events=events)

    results = timed_in_turns({"flow": flow, **(peers or {})}, repeats)
    path, seconds = results.pop("flow")
    count = len(path.times) - 1
    assert count == events or (events is None and path.at_rest), f"only {count} events"
    error = certificate_error(path, h, A, b, samples=12)
    assert error < 1e-9
    kind = "sparse " if sparse.issparse(A) else ""
    work = f"{name}, {kind}{A.shape[0]}×{A.shape[1]}, {count} breakpoints"
    row = Row(work, seconds, error, peak_memory(flow))
    if results:
        scaled = {peer: time * count / knots() for peer, (knots, time) in results.items()}
        row.peer, row.peer_seconds = min(scaled.items(), key=lambda item: item[1])
        row.note = ", ".join(f"{peer} {time / seconds:.3g}×" for peer, time in scaled.items())
        row.note += "." if "SPAMS" in scaled else ". SPAMS is not installed."
    return row


def homotopies(A, b, steps):
    """Return the peers. Each call gives a function that counts its breakpoints, outside the timing.

    On tall data both get AᵀA, which is their fastest way, and pay for forming it.
    """
    is_tall, column = A.shape[0] > A.shape[1], np.asfortranarray(b[:, None])
    # LARS is fastest if it may swap columns in place.
    own = A if is_tall else A.copy(order="F")

    def by_lars():
        gram = "auto" if is_tall else None
        knots = lars_path(own, b, Gram=gram, method="lasso", max_iter=steps, copy_X=False)[0]
        return lambda: len(knots) - 1

    def by_spams():
        data = {"Q": (A.T @ A).T, "q": np.asfortranarray(A.T @ column)} if is_tall else {"D": A}
        options = {"lambda1": 0.0, "max_length_path": steps + 1, "numThreads": 1}
        points = spams.lasso(column, **data, return_reg_path=True, **options)[1]
        return lambda: int(points.any(axis=0).sum())

    return {"lars_path": by_lars} | ({"SPAMS": by_spams} if spams else {})


def against_peers(name, n, d, events, target):
    A, b = gaussian(n, d) if n < d else tall(n, d)
    repeats = int(np.clip(1e7 / (n * d), 3 if d < 100_000 else 1, 200))
    row = measure(name, A, b, events, repeats, homotopies(A, b, events or 2 * d))
    row.target = target
    row.note += f" A takes {A.nbytes / 1e6:.3g} MB."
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
    flow = partial(cf.limiting_flow, Assignments(w0.shape), cf.LeastSquares(A, b), w0)
    path, seconds = timed(flow, 3)
    error = certificate_error(path, cf.Indicator(cf.Birkhoff(20)), A, b, samples=6)
    assert path.at_rest and error < 1e-9
    work = f"Birkhoff 20×20 from `linear_sum_assignment`, n=200, {len(path.times) - 1} breakpoints"
    return Row(work, seconds, error, peak_memory(flow), note="It runs to rest.")


BENCHMARKS = {
    "l1-tiny": partial(against_peers, "l1 flow", 50, 200, 40, 0.2),
    "l1-small": partial(against_peers, "l1 flow", 200, 1000, 150, 1),
    "l1-long": partial(against_peers, "l1 flow", 500, 2000, 800, 1),
    "l1-tallest": partial(against_peers, "l1 flow", 100_000, 200, None, 0.9),
    "l1-tall": partial(against_peers, "l1 flow", 20_000, 1000, None, 1),
    "l1-wide": partial(against_peers, "l1 flow", 1000, 20_000, 400, 6),
    "l1-widest": partial(against_peers, "l1 flow", 1000, 100_000, 400, 7),
    **{
        name.replace(" ", "-"): partial(against_peers, name, 1000, 20_000, 400, 3)
        for name in ("orthant", "simplex", "box", "l1 ball")
    },
    "birkhoff": birkhoff,
    "growth-base": partial(dense_growth, 10_000, 100),
    "growth-columns": partial(dense_growth, 100_000, 100),
    "growth-events": partial(dense_growth, 10_000, 1000),
    "sparse-base": partial(sparse_growth, 100_000, 200),
    "sparse-million": partial(sparse_growth, 1_000_000, 200),
}
