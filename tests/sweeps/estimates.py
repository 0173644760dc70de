"""`error_estimate` over the true error, which a flow at a far smaller tol gives.

python -m tests.sweeps.estimates [FIRST_SEED COUNT]
"""

import sys
from functools import partial

import numpy as np

import convexflow as cf
from convexflow.flows.path import solution_of

# An estimate below this share of w need not be near the error.
_NEGLIGIBLE = 1e-9

# From d and a random w: the flow, its set or potential, and its start.
FLOWS = {
    "psd": lambda d, w: (cf.limiting_flow, cf.PSDCone(d), -np.eye(d)),
    "spectraplex": lambda d, w: (cf.limiting_flow, cf.Spectraplex(d), np.diag(w)),
    "nuclear": lambda d, w: (cf.inverse_scale_space, cf.SpectralBall((d, d)), None),
    "groups": lambda d, w: (cf.inverse_scale_space, cf.Product(*[cf.Ball(2, 30)] * d), None),
    "ball": lambda d, w: (cf.limiting_flow, cf.Ball(d), w),
    "lens": lambda d, w: (cf.limiting_flow, cf.Ball(d) & cf.Box(np.full(d, -0.5), 0.6), w),
    "lp": lambda d, w: (cf.inverse_scale_space, cf.LpBall(d, 3), None),
    "entropy": lambda d, w: (cf.mirror_flow, cf.Entropy(d) / 50, -np.abs(w)),
    "softmax": lambda d, w: (cf.mirror_flow, cf.SimplexEntropy(d) / 5, w),
    "sharp": lambda d, w: (cf.mirror_flow, cf.Entropy(d) / 1e4, -np.abs(w)),
    "matrix": lambda d, w: (cf.mirror_flow, cf.VonNeumann(d) / 30, -np.eye(d)),
}


def ratio(name, seed, tol, reference_tol=1e-9):
    """Return the ratio for one problem, or 1 if the estimate is negligible and not too small."""
    generator = np.random.default_rng(seed)
    d = int(generator.integers(3, 5 + seed % 4))
    flow, geometry, w0 = FLOWS[name](d, generator.standard_normal(d))
    n = int(generator.integers(2, 2 * geometry.size))
    A = generator.standard_normal((n, geometry.size)) * np.logspace(0, seed % 2, geometry.size)
    loss = cf.LeastSquares(A, 3 * generator.standard_normal(n))
    horizon = 10.0 ** (1 + seed % 3 / 2) / np.abs(A).max() * (30 if name == "groups" else 1)
    solve = partial(flow, geometry, loss, w0, horizon=horizon)
    path, true = solve(tol=tol), solve(tol=reference_tol)
    s = horizon * np.append(np.linspace(0, 1, 200), np.geomspace(1e-4, 1, 60))
    # The error of a sharp flow peaks within its shortest steps.
    nodes = solution_of(path).trajectory.nodes().clip(0, horizon)
    s = np.concatenate([s, true.times, nodes, (nodes[1:] + nodes[:-1]) / 2])
    w = true.dual(s).reshape(len(s), -1)
    error = np.linalg.norm(path.dual(s).reshape(w.shape) - w, axis=1).max()
    negligible = _NEGLIGIBLE * np.linalg.norm(w, axis=1).max()
    return 1.0 if max(error, path.error_estimate) < negligible else path.error_estimate / error


if __name__ == "__main__":
    first, count = map(int, sys.argv[1:] or (0, 10))
    for name in FLOWS:
        for tol in (1e-3, 1e-6):
            ratios = [ratio(name, seed, tol) for seed in range(first, first + count)]
            low, middle, high = np.quantile(ratios, [0, 0.5, 1])
            print(
                f"{name}, tol={tol:.0e}: {low:.2g} to {high:.2g}, median {middle:.2g}", flush=True
            )
