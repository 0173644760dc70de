"""Each description of a set, with each flow, loss and size: python -m tests.benchmarks.table

One set has all five descriptions, with a built-in twin to check against: the ℓ1 ball for limiting
flows, and for inverse flows the cube, which is the dual ball of the ℓ1 norm.
"""

import argparse
import time
import warnings
from functools import partial
from itertools import product

import cvxpy as cp
import numpy as np
from scipy.special import expit
from threadpoolctl import threadpool_limits

import convexflow as cf

TOL, SIZES, EVENTS = 1e-3, (20, 100, 1000), 10


def signed_unit(w):
    k = abs(w).argmax()
    return np.sign(w[k]) * (np.arange(len(w)) == k)


def onto_l1_ball(x):
    sizes = np.sort(abs(x))[::-1]
    shift = max(((sizes.cumsum() - 1) / np.arange(1, len(x) + 1)).max(), 0)
    return np.sign(x) * np.maximum(abs(x) - shift, 0)


class ByFaces(cf.ClosedConvexSet):
    def __init__(self, twin):
        super().__init__(twin.shape)
        self.twin = twin

    def project_dual(self, w):
        return w

    def argmin_on_face(self, loss, w):
        return self.twin.argmin_on_face(loss, w)


def descriptions(d):
    """Return, for each name, the set of the limiting flow and the dual ball of the inverse one."""
    define, balls = partial(cf.define_set, d), (cf.L1Ball(d), cf.norms.l1(d).K)
    return {
        "built in": balls,
        "`project`": (define(project=onto_l1_ball), define(project=lambda x: x.clip(-1, 1))),
        "`constraints`": (
            define(constraints=lambda x: [cp.norm1(x) <= 1]),
            define(constraints=lambda x: [x >= -1, x <= 1]),
        ),
        "`support_point`": (define(support_point=signed_unit), define(support_point=np.sign)),
        "the same, `polyhedral`": (
            define(support_point=signed_unit, polyhedral=True),
            define(support_point=np.sign, polyhedral=True),
        ),
        "`support_point` of the unit ball": (None, define(support_point=signed_unit).polar()),
        "the two on faces": tuple(map(ByFaces, balls)),
    }


def problem(d, is_inverse, is_logistic):
    """Return the flow as a function of the set, up to just after the tenth event."""
    rng, n = np.random.default_rng(d), max(d // 5, 60)
    A = rng.standard_normal((n, d))
    u = A[:, :8] @ rng.uniform(0.05, 0.2, 8) + 0.05 * rng.standard_normal(n)
    loss = cf.Logistic(A, rng.random(n) < expit(u)) if is_logistic else cf.LeastSquares(A, u)
    w0 = None if is_inverse else rng.standard_normal(d)
    flow = partial(cf.inverse_scale_space if is_inverse else cf.limiting_flow, loss=loss, w0=w0)
    truth = flow(descriptions(d)["built in"][is_inverse], max_events=EVENTS + 1)
    return partial(flow, horizon=truth.times[-2:].mean(), tol=TOL), truth


def cell(flow, C, truth, seconds):
    """Return the process time and the method, or why there is none. A wrong path is an error."""
    start = time.process_time()
    with warnings.catch_warnings(record=True, action="always") as caught:
        try:
            path = flow(C, time_limit=seconds)
        except cf.ConvergenceError:
            path = None
    if (spent := time.process_time() - start) > 0.9 * seconds and (caught or path is None):
        return f"over {seconds:g} s"
    if caught or path is None:
        return "falls short"
    s = np.linspace(0, path.horizon, 101)
    error = abs(path.dual(s) - truth.dual(s)).max() / abs(truth.dual(s)).max()
    assert error <= 3 * TOL, (path.method, error)
    return f"{spent:.2g} s" if spent < 9.95 else f"{spent:.0f} s"


def main():
    parser = argparse.ArgumentParser(prog="python -m tests.benchmarks.table")
    parser.add_argument("--seconds", type=float, default=20, help="the time limit of a cell")
    seconds = parser.parse_args().seconds
    columns = list(product((False, True), SIZES))
    heads = [f"{'Logistic' if is_logistic else 'Quadratic'}, {d}" for is_logistic, d in columns]
    for is_inverse, title in enumerate(("Limiting flow", "Inverse flow")):
        print(f"\n| {title} | {' | '.join(heads)} |\n|{'---|' * (len(heads) + 1)}")
        flows = [problem(d, is_inverse, is_logistic) for is_logistic, d in columns]
        for name, sets in descriptions(2).items():
            if sets[is_inverse] is not None:
                cells = (
                    cell(flow, descriptions(d)[name][is_inverse], truth, seconds)
                    for (flow, truth), (_, d) in zip(flows, columns, strict=True)
                )
                print(f"| {name} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
