"""The ℓ1 flow of the logistic loss, beside scikit-learn's ℓ1 path to the same sparsity."""

import time
import warnings

import numpy as np
from scipy.special import expit

import convexflow as cf
from tests.benchmarks.harness import Row, peak_memory
from tests.support.other_losses import l1_error

ROWS, COLUMNS, EVENTS, POINTS = 1000, 5000, 100, 10


def processor_time(function):
    start = time.process_time()
    return function(), time.process_time() - start


def peer_path(A, y, solver, strengths, limit=np.inf):
    """Return the coefficients at the last C, or None past `limit` seconds. saga starts warm."""
    from sklearn import __version__
    from sklearn.linear_model import LogisticRegression

    is_recent = tuple(map(int, __version__.split(".")[:2])) >= (1, 8)
    l1 = {"l1_ratio": 1} if is_recent else {"penalty": "l1"}
    model = LogisticRegression(
        solver=solver, fit_intercept=False, warm_start=True, random_state=0, **l1
    )
    start = time.process_time()
    with warnings.catch_warnings(action="ignore"):
        for C in strengths:
            if time.process_time() - start > limit:
                return None
            model.set_params(C=C).fit(A, y)
    return model.coef_


def logistic_flow():
    """Time both in processor time, and check the flow against its equations."""
    generator = np.random.default_rng(0)
    A = generator.standard_normal((ROWS, COLUMNS))
    y = 1.0 * (generator.random(ROWS) < expit(A[:, :50] @ generator.choice([-0.3, 0.3], 50)))

    def flow():
        return cf.inverse_scale_space(cf.norms.l1(COLUMNS), cf.Logistic(A, y), max_events=EVENTS)

    path = flow()
    error = l1_error(path, lambda x: A.T @ (expit(A @ x) - y), np.ones(COLUMNS))
    assert path.exact and len(path.times) == EVENTS + 1 and error < 1e-10, error
    # The peer's last C is the largest found at which it has no more coefficients than the flow.
    count, first = np.count_nonzero(path.primal(path.horizon)), path.times[1]
    low, high = first, 8 * first
    for _ in range(6):
        C = np.sqrt(low * high)
        is_sparser = np.count_nonzero(peer_path(A, y, "liblinear", [C])) <= count
        low, high = (C, high) if is_sparser else (low, C)
    strengths = np.geomspace(first, low, POINTS)
    seconds = min(processor_time(flow)[1] for _ in range(2))
    name, note = "liblinear", "saga was stopped once it had taken longer"
    found, least = processor_time(lambda: peer_path(A, y, "liblinear", strengths))
    other, taken = processor_time(lambda: peer_path(A, y, "saga", strengths, least))
    if other is not None and taken < least:
        name, found, least, note = "saga", other, taken, ""
    work = f"{ROWS}×{COLUMNS}, {EVENTS} breakpoints, to {count} coefficients"
    peer = f"{POINTS} points of {name}, to {np.count_nonzero(found)} coefficients"
    return Row(work, seconds, error, peak_memory(flow), peer, least, 1.0, note)


BENCHMARKS = {"logistic-l1": logistic_flow}
