"""Steps over small jumps against exact flows: the error in units of tol, and the large jumps.

python -m tests.sweeps.strides [FIRST_SEED COUNT]
"""

import sys

import numpy as np

import convexflow as cf
from tests.support.pictures import picture, variation_ball
from tests.support.splitting import by_splitting

# A listed jump must be at least this share of `least_jump`.
_SMALLEST = 0.25


def draw(seed):
    """Return a potential whose flow is exact or an ODE on each face, a loss, w0 and a horizon."""
    generator = np.random.default_rng(seed)
    n, d = generator.integers(10, 30), 24
    A = generator.standard_normal((n, d)) / np.sqrt(n)
    x = generator.standard_normal(d) * (generator.random(d) < 0.2) * 4
    loss = cf.LeastSquares(A, A @ x + 0.2 * generator.standard_normal(n))
    cube = cf.Box(np.full(d, -1.0), 1.0)
    match seed % 5:
        case 0:
            A, b = picture(7)
            loss = cf.LeastSquares(A, b + 0.1 * generator.standard_normal(49))
            return cf.Support(variation_ball(7, isotropic=False)), loss, np.zeros(49), 6
        case 1:
            return cf.Support(cube), loss, np.zeros(d), 5
        case 2:
            return cf.Indicator(cf.L1Ball(d, 4) & cube), loss, generator.standard_normal(d), 4
        case 3:
            return cf.Support(cf.SpectralBall((4, 6))), loss, np.zeros(d), 4
    return cf.Support(cf.Product(*[cf.Ball(3)] * 8)), loss, np.zeros(d), 4


def compare(seed, tol):
    """Return the path, the true one, the error in units of tol, and the times that are wrong.

    Those are the large jumps that are not listed and, negated, the listed ones that are not there.
    """
    h, loss, w0, horizon = draw(seed)
    true = cf.mirror_flow(h, loss, w0.reshape(h.shape), horizon=horizon)
    path = by_splitting(h, loss, w0, horizon, tol)
    s = np.append(np.linspace(0, horizon, 60), true.times)
    error = np.abs(path.dual(s) - true.dual(s)).max() / np.abs(true.dual(s)).max() / tol
    after, before = (true.primal(f * true.times[1:]).reshape(-1, h.size) for f in (1, 1 - 1e-6))
    jumps = np.linalg.norm((after - before) @ loss.A.T, axis=1) / path.least_jump
    near = np.abs(true.times[1:, None] - path.times[1:]) <= 3 * tol * horizon
    missed = true.times[1:][(jumps > 1) & ~near.any(axis=1)]
    invented = path.times[1:][jumps @ near < _SMALLEST]
    return path, true, error, [*missed, *-invented]


if __name__ == "__main__":
    first, count = map(int, sys.argv[1:] or (0, 30))
    for tol in (1e-2, 1e-3):
        results = [compare(seed, tol)[2:] for seed in range(first, first + count)]
        print(f"tol={tol}: errors", np.round([error for error, _ in results], 1))
        print(
            "  wrong times:", {first + k: missed for k, (_, missed) in enumerate(results) if missed}
        )
