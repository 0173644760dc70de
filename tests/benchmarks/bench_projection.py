"""The paper's PSD experiment from a projection alone, against the paper's own recipe."""

import numpy as np

import convexflow as cf
from tests.benchmarks.harness import Row, peak_memory, timed
from tests.benchmarks.peers import paper_problem, paper_recipe

HORIZON, TOL = 3.0, 1e-5
# The recipe takes minutes, so it is timed on this much of the horizon.
SHARE = 0.1


class Semidefinite(cf.ClosedConvexSet):
    def project(self, x):
        values, vectors = np.linalg.eigh((x + x.T) / 2)
        return (vectors * np.maximum(values, 0)) @ vectors.T


def psd_from_projection():
    A, b, w0 = paper_problem()
    loss = cf.LeastSquares(A, b)

    def run():
        return cf.limiting_flow(Semidefinite(w0.shape), loss, w0, horizon=HORIZON, tol=TOL)

    path, seconds = timed(run, repeats=3)
    truth = cf.limiting_flow(cf.PSDCone(len(w0)), loss, w0, horizon=HORIZON, tol=1e-9)
    s = np.linspace(0, HORIZON, 301)
    scale = np.abs(truth.dual(s)).max()
    error = np.abs(path.dual(s) - truth.dual(s)).max() / scale
    assert error <= TOL, error
    (times, duals), peer_seconds = timed(lambda: paper_recipe(A, b, w0, SHARE * HORIZON))
    peer_error = np.abs(duals - truth.dual(times)).max() / scale
    return Row(
        "PSD from `project` alone, d=8, n=6, to 1e-5",
        seconds,
        error,
        peak_memory(run),
        peer="CVXPY and SCS, step 1e-3",
        peer_seconds=peer_seconds / SHARE,
        target=100,
        note=f"peer timed on the first {SHARE:.0%} of its steps and scaled; error {peer_error:.0e}",
    )


BENCHMARKS = {"psd-projection": psd_from_projection}
