"""Steps over small jumps against exact flows, on long signals that are blurred, binned or sampled.

python -m tests.sweeps.signals [FIRST_SEED COUNT]
"""

import sys

import numpy as np
from scipy import sparse

import convexflow as cf
from tests.support.pictures import blur
from tests.support.splitting import by_splitting


def measurements(seed, rng, d):
    match seed % 6:
        case 0:
            return sparse.diags_array(
                0.8 ** np.arange(26) / 5, offsets=-np.arange(26), shape=(d, d)
            )
        case 1:
            return (rng.random((60, d)) < 0.3) / 8
        case 2:
            return rng.standard_normal((80, d)) / 9
        case 3:
            return sparse.kron(sparse.eye_array(d // 4), np.ones((1, 4)) / 2, "csr")
        case 4:
            return blur(d, 4)
    return sparse.eye_array(d, format="csr")[rng.random(d) < 0.2]


def draw(seed):
    """Return a polyhedral potential, A, b, w0 and a horizon. Thirty seeds give every pairing."""
    rng = np.random.default_rng(seed)
    d = int(rng.choice([256, 300, 500]))
    same, t = sparse.eye_array(d, format="csr"), np.arange(d) / d
    A, D = measurements(seed, rng, d), same[1:] - same[:-1]
    x, w0, horizon = np.sign(np.sin(9 * t + seed)) + t, np.zeros(d), 3.0
    match seed % 5:
        case 0:
            h = cf.Support(D.T @ cf.L1Ball(d - 1).polar())
        case 1:
            h, horizon = cf.Support((D[1:] - D[:-1]).T @ cf.L1Ball(d - 2).polar()), 0.5
        case 2:
            h = cf.Support(sparse.vstack([D, same[:1] - same[-1:]]).T @ cf.L1Ball(d).polar())
        case 3:
            h = cf.Indicator(cf.Polyhedron(-D, np.zeros(d - 1)))
            x, w0 = np.sort(x), -D.T @ (1 + rng.random(d - 1))
        case 4:
            h, x, horizon = cf.Support(cf.L1Ball(d).polar()), 4 * x * (rng.random(d) < 0.04), 10.0
    return h, A, A @ x + 0.05 * rng.standard_normal(A.shape[0]), w0, horizon


def error(seed, tol, unit=1.0):
    """Return the largest error of an entry of w in units of tol, with A and b in another unit."""
    h, A, b, w0, horizon = draw(seed)
    s = np.linspace(0, horizon, 17)
    true = cf.mirror_flow(h, cf.LeastSquares(A, b), w0, horizon=horizon, method="exact").dual(s)
    path = by_splitting(h, cf.LeastSquares(unit * A, unit * b), w0, horizon / unit**2, tol)
    return np.abs(path.dual(s / unit**2) - true).max() / np.abs(true).max() / tol


if __name__ == "__main__":
    first, count = map(int, sys.argv[1:] or (0, 30))
    for tol in (1e-2, 2e-3):
        errors = [error(seed, tol) for seed in range(first, first + count)]
        print(f"tol={tol}: errors", np.round(errors, 1))
