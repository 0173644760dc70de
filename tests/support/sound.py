"""Correct sets and potentials as users write them, which the testing kit must never blame."""

import numpy as np
from scipy import special

import convexflow as cf


class Polytope(cf.ClosedConvexSet):
    """Its support point is a view of its own array, which nothing ever changes."""

    polyhedral = True

    def __init__(self, vertices):
        self.vertices = np.array(vertices, dtype=float)
        super().__init__(shape=self.vertices.shape[1:])

    def support_point(self, w):
        return self.vertices[np.tensordot(self.vertices, w, w.ndim).argmax()]


class Oval(cf.ClosedConvexSet):
    def __init__(self, axes):
        super().__init__(shape=len(axes))
        self.axes = np.array(axes, dtype=float)

    def support_point(self, w):
        pulled = self.axes * w / np.abs(self.axes).max()
        return self.axes * pulled / (np.linalg.norm(pulled) or 1.0)


class Disc(cf.ClosedConvexSet):
    def __init__(self, center, radius):
        super().__init__(shape=len(center))
        self.center, self.radius = np.array(center, dtype=float), radius

    def project(self, x):
        offset = (x - self.center) / self.radius
        return self.center + self.radius * offset / max(1.0, np.linalg.norm(offset))


class StrictDisc(Disc):
    """It gives several descriptions, and its membership leaves no room for rounding."""

    def contains(self, x):
        return np.linalg.norm(x - self.center) <= self.radius

    def support(self, w):
        return w @ self.center + self.radius * np.linalg.norm(w)

    def support_point(self, w):
        return self.center + self.radius * np.where(w.any(), w / np.linalg.norm(w), 0.0)


class Gram(cf.ClosedConvexSet):
    """The PSD matrices, with a support function that leaves no room for rounding."""

    def project(self, x):
        values, vectors = np.linalg.eigh(x + x.T)
        return vectors @ np.diag(values.clip(min=0) / 2) @ vectors.T

    def support(self, w):
        return 0.0 if np.linalg.eigvalsh(w + w.T)[-1] <= 0 else np.inf


class Plane(cf.ClosedConvexSet):
    """The vectors that sum to 3: unbounded, with no interior."""

    polyhedral = True

    def project(self, x):
        return x - (x.sum() - 3) / x.size


class Bisected(cf.ClosedConvexSet):
    """The simplex, by a search that stops at an absolute tolerance."""

    def project(self, x):
        low, high = x.min() - 1, x.max()
        for _ in range(45):
            middle = (low + high) / 2
            low, high = (middle, high) if (x - middle).clip(min=0).sum() > 1 else (low, middle)
        return (x - low).clip(min=0)


class Parabola(cf.ClosedConvexSet):
    """The points with x[1] ≥ x[0]². The domain of its support function is not closed."""

    def __init__(self):
        super().__init__(shape=2)

    def project(self, x):
        if x[1] >= x[0] ** 2:
            return x
        roots = np.roots([2, 0, 1 - 2 * x[1], -x[0]]).real
        t = roots[np.argmax(roots * (np.sign(x[0]) or 0.0))] if x[0] else 0.0
        return np.array([t, t * t])

    def support(self, w):
        if w[1] < 0:
            return -(w[0] ** 2) / (4 * w[1])
        return np.inf if w.any() else 0.0

    def project_dual(self, w):
        return np.array([w[0], min(w[1], 0.0)])


class Lens(cf.ClosedConvexSet):
    def constraints(self, x):
        import cvxpy

        return [cvxpy.norm(x - 0.5) <= 1.5, cvxpy.norm(x + 0.5) <= 1.5]


class Nothing(cf.ClosedConvexSet):
    def constraints(self, x):
        return [x >= 1, x <= 0]


class Quadrant(cf.ClosedConvexSet):
    """The orthant, by the two routines of the projected scheme."""

    def project_dual(self, w):
        return w.clip(max=0)

    def argmin_on_face(self, loss, w):
        upper = np.where(w < -1e-12, 0.0, np.inf)
        return cf.Box(np.zeros(self.shape), upper).minimize(loss)


class Sinh(cf.Potential):
    def mirror_map(self, w):
        return np.sinh(w)


class Hyperbolic(Sinh):
    def __call__(self, x):
        return (x * np.arcsinh(x) - np.hypot(1, x)).sum()

    def conjugate(self, w):
        return np.cosh(w).sum()

    def gradient(self, x):
        return np.arcsinh(x)


class Shrinkage(cf.Potential):
    def prox(self, x, step):
        return x - x.clip(-step, step)


class Absolute(Shrinkage):
    def __call__(self, x):
        return np.abs(x).sum()

    def conjugate(self, w):
        return 0.0 if np.abs(w).max() <= 1 else np.inf

    def gradient(self, x):
        return np.sign(x)


class FermiDirac(cf.Potential):
    def __init__(self, d):
        super().__init__(shape=d)
        self.domain = cf.Box(np.zeros(d), np.ones(d))

    def mirror_map(self, w):
        return special.expit(w)

    def __call__(self, x):
        return -(special.entr(x) + special.entr(1 - x)).sum()

    def conjugate(self, w):
        return np.logaddexp(0, w).sum()


class Burg(cf.Potential):
    """A barrier: neither it nor its conjugate has a closed domain."""

    def __init__(self, d):
        super().__init__(shape=d)
        self.domain = cf.Orthant(d)

    def mirror_map(self, w):
        return -1 / w

    def __call__(self, x):
        return -np.log(x).sum() if x.min() > 0 else np.inf

    def conjugate(self, w):
        return -(1 + np.log(-w)).sum() if w.max() < 0 else np.inf


SOUND = {
    "polytope": lambda: Polytope([[0, 0, 1], [2, 0, 1], [0, 2, 1], [2, 2, 1], [1, 1, 1]]),
    "huge polytope of matrices": lambda: Polytope(1e40 * np.eye(4).reshape(4, 2, 2)),
    "oval": lambda: Oval([1, 3, 0.2]),
    "tiny oval": lambda: Oval([1e-20, 2e-20]),
    "tiny disc": lambda: Disc([0, 0], 1e-12),
    "huge disc": lambda: Disc([0, 0], 1e12),
    "distant disc": lambda: Disc([1e4, 0, -1e4], 1),
    "strict disc": lambda: StrictDisc([1, 0.1], 0.7),
    "strict matrices": lambda: Gram((2, 2)),
    "plane": lambda: Plane(3),
    "bisected": lambda: Bisected(3),
    "parabola": Parabola,
    "lens": lambda: Lens(2),
    "nothing": lambda: Nothing(2),
    "quadrant": lambda: Quadrant(3),
    "only a mirror map": lambda: Sinh(2),
    "hyperbolic": lambda: Hyperbolic(3),
    "tiny hyperbolic": lambda: Hyperbolic(2) / 1e9,
    "only a prox": lambda: Shrinkage(2),
    "absolute": lambda: Absolute(3),
    "Fermi-Dirac": lambda: FermiDirac(2),
    "Burg": lambda: Burg(2),
}
