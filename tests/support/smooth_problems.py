"""Problems, potentials as users write them, and an independent solver for smooth flows."""

import numpy as np
from scipy.integrate import solve_ivp
from scipy.linalg import expm
from scipy.special import softmax

import convexflow as cf

MIRROR_MAPS = {
    "Entropy": np.exp,
    "SimplexEntropy": softmax,
    "VonNeumann": lambda W: expm((W + W.T) / 2),
}


class Exponential(cf.Potential):
    """The entropy, by its mirror map alone."""

    def mirror_map(self, w):
        return np.exp(w)


class ElasticNet(cf.Potential):
    """½‖x‖² + ‖x‖₁, by its prox alone."""

    def prox(self, x, step):
        return shrink(x, step) / (1 + step)


class Lens(cf.ClosedConvexSet):
    """A user's set: the part of the unit ball in the orthant."""

    def project(self, x):
        x = np.maximum(x, 0)
        return x / max(1.0, np.linalg.norm(x))


def shrink(x, level=1.0):
    return np.sign(x) * np.maximum(np.abs(x) - level, 0)


def problem(name, seed=0, d=4, n=3):
    """Return one of the three entropies, A, b and a start inside the domain of its limit."""
    rng = np.random.default_rng(seed)
    h = getattr(cf, name)(d)
    A, w0 = rng.standard_normal((n, *h.shape)), -rng.uniform(0.2, 1, d)
    if len(h.shape) == 2:
        A, w0 = (A + A.mT) / 2, np.diag(w0)
    return h, A, np.tensordot(A, h.mirror_map(rng.standard_normal(h.shape)), len(h.shape)), w0


def reference(mirror_map, A, b, w0, times):
    """Return w and x at `times`, by LSODA at a tight tolerance."""
    flat = A.reshape(len(b), -1)

    def primal(w):
        return mirror_map(w.reshape(w0.shape)).ravel()

    solution = solve_ivp(
        lambda s, w: flat.T @ (b - flat @ primal(w)),
        (0, times[-1]),
        w0.ravel(),
        method="LSODA",
        t_eval=times,
        rtol=1e-12,
        atol=1e-13,
        max_step=times[-1] / 300,
    )
    shape = (len(times), *w0.shape)
    return solution.y.T.reshape(shape), np.reshape([primal(w) for w in solution.y.T], shape)


def lens_path(seed):
    """One run of a sweep. Worker processes import it from here."""
    rng = np.random.default_rng(seed)
    loss = cf.LeastSquares(rng.standard_normal((2, 3)), rng.standard_normal(2))
    return cf.limiting_flow(Lens(3), loss, -np.ones(3), horizon=2, tol=1e-4)
