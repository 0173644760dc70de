"""The paper's PSD experiment from a projection alone, against the paper's scheme, run in full."""

import numpy as np

import convexflow as cf
from tests.benchmarks.harness import Row, peak_memory, timed
from tests.benchmarks.peers import paper_problem

# The rank rises at s = 0.27, and from then on the face turns.
HORIZON, TOL = 1.0, 1e-5
# The longest step that the paper names, and so the cheapest.
STEP = 1e-3


class Semidefinite(cf.ClosedConvexSet):
    def project(self, x):
        values, vectors = np.linalg.eigh((x + x.T) / 2)
        return (vectors * np.maximum(values, 0)) @ vectors.T


def psd_from_projection():
    A, b, w0 = paper_problem()
    loss, cone = cf.LeastSquares(A, b), cf.PSDCone(len(w0))

    def run():
        return cf.limiting_flow(Semidefinite(w0.shape), loss, w0, horizon=HORIZON, tol=TOL)

    def run_scheme():
        # Its faces are those of PSDCone. On the paper's form of them, ⟨W, X⟩ = 0, SCS stalls.
        return cf.limiting_flow(cone, loss, w0, horizon=HORIZON, method="explicit", step=STEP)

    (path, seconds), (peer, peer_seconds) = timed(run, repeats=3), timed(run_scheme)
    # The reference is by a third method, the ODE on each face.
    s = np.linspace(0, HORIZON, round(HORIZON / STEP) + 1)
    truth = cf.limiting_flow(cone, loss, w0, horizon=HORIZON, tol=1e-9).dual(s)
    error, peer_error = (
        np.abs(p.dual(s) - truth).max() / np.abs(truth).max() for p in (path, peer)
    )
    assert error <= TOL, error
    assert peer_error <= 10 * STEP, peer_error
    return Row(
        "PSD from `project` alone, d=8, n=6, to s = 1",
        seconds,
        error,
        peak_memory(run),
        peer=f"explicit, all {len(s) - 1} steps",
        peer_seconds=peer_seconds,
        target=100,
        note=f"the peer's error is {peer_error:.0e}",
    )


BENCHMARKS = {"psd-projection": psd_from_projection}
