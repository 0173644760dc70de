"""The flow on the PSD cone against the paper's recipe and a stiff solver, and at size."""

from functools import partial

import numpy as np
from scipy import sparse

import convexflow as cf
from tests.benchmarks.harness import Row, peak_memory, timed, timed_in_turns
from tests.benchmarks.peers import paper_problem, paper_recipe, sensing_problem, smooth_lsoda


def completion_problem(d, n, seed=0):
    """Return a sparse A, b and w0 for n entries of a matrix with eigenvalues 3, 2 and 1.

    The rows are scaled so that AᵀA is the identity on average.
    """
    generator = np.random.default_rng(seed)
    upper = np.ravel_multi_index(np.triu_indices(d), (d, d))
    seen = generator.choice(upper, n, replace=False)
    A = sparse.csr_array((np.full(n, d / np.sqrt(n)), (np.arange(n), seen)), shape=(n, d * d))
    U = np.linalg.qr(generator.standard_normal((d, 3)))[0]
    return A, A @ ((U * [3.0, 2.0, 1.0]) @ U.T).ravel(), -np.eye(d)


def _flow(problem, horizon, tol=1e-6):
    A, b, w0 = problem
    return cf.limiting_flow(
        cf.PSDCone(len(w0)), cf.LeastSquares(A, b), w0, horizon=horizon, tol=tol
    )


def _times(horizon):
    return np.linspace(0, horizon, 21)[1:]


def _distance(duals, expected):
    return np.abs(duals - expected).max() / np.abs(expected).max()


def _row(work, problem, horizon, repeats=1):
    """Time a flow, check it against one at a tighter tol, and return the row and those duals."""
    path, seconds = timed(lambda: _flow(problem, horizon), repeats)
    expected = _flow(problem, horizon, tol=2e-8).dual(_times(horizon))
    error = _distance(path.dual(_times(horizon)), expected)
    assert path.method == "face_ode" and error < 3e-6, error
    row = Row(work, seconds, error, peak_memory(lambda: _flow(problem, horizon)))
    row.note = f"ranks {', '.join(str(event.rank) for event in path.events)}"
    return row, expected


def _against_lsoda(work, problem, horizon, target, repeats):
    row, expected = _row(work, problem, horizon)
    # At a looser tolerance LSODA steps over the transitions, or fails.
    peers = {r: partial(smooth_lsoda, *problem, _times(horizon), rtol=r) for r in (1e-7, 1e-8)}
    runs = timed_in_turns({"ours": partial(_flow, problem, horizon), **peers}, repeats)
    row.seconds = runs.pop("ours")[1]
    duals, row.peer_seconds = min(runs.values(), key=lambda run: run[1])
    error = _distance(duals, expected)
    assert error < 1e-4, error
    row.peer, row.target = "LSODA, mu=1e6", target
    row.note += f"; the peer is {error:.0e} from the limit"
    return row


# The first seed at which the rank changes more than once.
PAPER_SEED = 2


def paper_against_lsoda():
    return _against_lsoda("PSD, d=8, n=6", paper_problem(PAPER_SEED), 3, target=1, repeats=5)


def paper_against_recipe():
    problem = paper_problem(PAPER_SEED)
    row, expected = _row("PSD, d=8, n=6", problem, 3, repeats=5)
    paper_recipe(*problem, horizon=1e-3)
    (_, duals), seconds = timed(lambda: paper_recipe(*problem, horizon=0.3))
    # SCS stalls on some steps and not on others, so a part of its time cannot be scaled up.
    row.peer_seconds = seconds
    row.peer, row.target = "CVXPY and SCS, first 300 of 3000 steps", 500
    error = _distance(duals[150::150], expected[:2])
    row.note += f"; the ratio is a lower bound, and the peer's error by then is {error:.0e}"
    return row


def sensing_against_lsoda():
    work = "PSD sensing, d=40, n=240"
    return _against_lsoda(work, sensing_problem(40, 240), 2, target=25, repeats=5)


def large_sensing():
    problem = sensing_problem(100, 600)
    row, _ = _row("PSD sensing, d=100, n=600", problem, 2)
    assert row.peak_bytes < problem[0].nbytes / 2
    row.note += f"; A takes {problem[0].nbytes / 2**20:.0f} MiB"
    return row


def large_completion():
    work = "PSD completion, d=300, 9000 entries, sparse A"
    return _row(work, completion_problem(300, 9000), 2)[0]


BENCHMARKS = {
    "psd-recipe": paper_against_recipe,
    "psd-lsoda": paper_against_lsoda,
    "psd-sensing-40": sensing_against_lsoda,
    "psd-sensing-100": large_sensing,
    "psd-completion-300": large_completion,
}
