"""Wrappers that show one description of a set and hide all else."""

import numpy as np

import convexflow as cf


class Wrapper(cf.ClosedConvexSet):
    def __init__(self, inner):
        super().__init__(shape=inner.shape)
        self.inner = inner


class OnlyConstraints(Wrapper):
    def constraints(self, x):
        return self.inner.constraints(x)


class OnlySupportPoint(Wrapper):
    def support_point(self, w):
        return self.inner.support_point(w, tol=0.0)


class OnlyVertices(OnlySupportPoint):
    polyhedral = True


class OnlyFaces(Wrapper):
    def project_dual(self, w):
        return self.inner.project_dual(w)

    def argmin_on_face(self, loss, w):
        return self.inner.argmin_on_face(loss, w)


class Constrained(cf.ClosedConvexSet):
    """The set of a function that lists constraints."""

    def __init__(self, shape, rule):
        super().__init__(shape=shape)
        self.rule = rule

    def constraints(self, x):
        return self.rule(x)


class Stadium(cf.ClosedConvexSet):
    """The unit ball, swept along the first axis from −1 to 1."""

    def support_point(self, w):
        return w / (np.linalg.norm(w) or 1.0) + np.sign(w[0]) * np.eye(len(w))[0]


def fitting_problem(C, seed, *, rows=None, inverse=False):
    """Return a loss whose target is near the set, and a valid start."""
    generator = np.random.default_rng(seed)
    rows = rows or max(3, C.size // 2)
    A = generator.standard_normal((rows, C.size)) / np.sqrt(rows)
    target = np.mean([C.project(3 * generator.standard_normal(C.shape)) for _ in range(2)], axis=0)
    loss = cf.LeastSquares(A, A @ target.ravel() + 0.05 * generator.standard_normal(rows))
    if inverse:
        return loss, C.project(np.zeros(C.shape))
    # A mean of directions in the closed domain is inside it, so it exposes a face.
    directions = [C.project_dual(generator.standard_normal(C.shape)) for _ in range(8)]
    return loss, np.mean(directions, axis=0)


def dual_error(path, truth):
    """Return the largest distance of two duals, and that in an entry, relative to the largest."""
    s = np.linspace(0, path.horizon, 101)
    expected = truth.dual(s).reshape(len(s), -1)
    miss = path.dual(s).reshape(len(s), -1) - expected
    return np.linalg.norm(miss, axis=1).max(), np.abs(miss).max() / np.abs(expected).max()
