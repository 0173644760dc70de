"""Sets paired with CVXPY models that are written from their definitions, not by the library."""

from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np
from scipy import sparse

import convexflow as cf

# What Clarabel is asked for, and what a point from it is then worth where the set is curved.
SETTINGS = {"tol_gap_abs": 1e-10, "tol_gap_rel": 1e-10, "tol_feas": 1e-10}
POINT_ERROR = 2e-4


@dataclass
class Modelled:
    """A set, and `model(x, t)`: the constraints that put a flat x in t·C, for t ≥ 0."""

    C: cf.ClosedConvexSet
    model: Any

    def solve(self, objective, extra=lambda x: []):
        """Minimise over the set; return the value and the point."""
        x = cp.Variable(self.C.size)
        problem = cp.Problem(cp.Minimize(objective(x)), [*self.model(x, 1.0), *extra(x)])
        problem.solve(cp.CLARABEL, **SETTINGS)
        return problem.value, None if x.value is None else x.value.reshape(self.C.shape)

    def support(self, w):
        value = -self.solve(lambda x: -w.ravel() @ x)[0]
        # The data is of order 1, and Clarabel may follow a ray far out without reporting it.
        return np.inf if value > 1e12 else value

    def project(self, y):
        return self.solve(lambda x: cp.sum_squares(x - y.ravel()))[1]


def box(lower, upper):
    lower, upper = np.array(lower, float), np.array(upper, float)

    def model(x, t):
        above = [x[i] >= t * bound for i, bound in enumerate(lower.flat) if np.isfinite(bound)]
        return above + [x[i] <= t * b for i, b in enumerate(upper.flat) if np.isfinite(b)]

    return Modelled(cf.Box(lower, upper), model)


def orthant(d):
    return Modelled(cf.Orthant(d), lambda x, t: [x >= 0])


def simplex(d, radius=1.0):
    return Modelled(cf.Simplex(d, radius), lambda x, t: [x >= 0, cp.sum(x) == t * radius])


def lp_ball(d, p, radius=1.0):
    return Modelled(cf.LpBall(d, p, radius), lambda x, t: [cp.norm(x, p) <= t * radius])


def halfspace(a, b):
    return Modelled(cf.Halfspace(a, b), lambda x, t: [np.ravel(a) @ x <= t * b])


def polyhedron(A, b):
    return Modelled(cf.Polyhedron(A, b), lambda x, t: [A @ x <= t * b])


def affine(A, b):
    return Modelled(cf.Affine(A, b), lambda x, t: [A @ x == t * b])


def generated(points, rays=None):
    def model(x, t):
        weights = cp.Variable(points.shape[0], nonneg=True)
        along = 0 if rays is None else rays.T @ cp.Variable(rays.shape[0], nonneg=True)
        return [x == points.T @ weights + along, cp.sum(weights) == t]

    return Modelled(cf.ConvexHull(points, rays), model)


def ellipsoid(P, center):
    whitening = np.linalg.inv(np.linalg.cholesky(P))
    return Modelled(
        cf.Ellipsoid(P, center), lambda x, t: [cp.norm(whitening @ (x - t * center)) <= t]
    )


def second_order_cone(d):
    return Modelled(cf.SecondOrderCone(d), lambda x, t: [cp.SOC(x[0], x[1:])])


def exponential_cone():
    return Modelled(cf.ExponentialCone(), lambda x, t: [cp.ExpCone(x[0], x[1], x[2])])


def birkhoff(d):
    def model(x, t):
        X = cp.reshape(x, (d, d), order="C")
        return [x >= 0, cp.sum(X, axis=0) == t, cp.sum(X, axis=1) == t]

    return Modelled(cf.Birkhoff(d), model)


def psd(d):
    def model(x, t):
        return [cp.reshape(x, (d, d), order="C") == cp.Variable((d, d), PSD=True)]

    return Modelled(cf.PSDCone(d), model)


def product(P, Q):
    size = P.C.size
    return Modelled(P.C * Q.C, lambda x, t: P.model(x[:size], t) + Q.model(x[size:], t))


def add(P, Q):
    def model(x, t):
        y = cp.Variable(x.size)
        return P.model(y, t) + Q.model(x - y, t)

    return Modelled(P.C + Q.C, model)


def move(factor, P, shift):
    return Modelled(factor * P.C + shift, lambda x, t: P.model((x - t * shift.ravel()) / factor, t))


def image(L, P):
    def model(x, t):
        y = cp.Variable(P.C.size)
        return [x == L @ y, *P.model(y, t)]

    return Modelled(L @ P.C, model)


def stretch(factors, P):
    return Modelled(factors * P.C, image(np.diag(factors), P).model)


def preimage(P, L):
    return Modelled(P.C.preimage(L), lambda x, t: P.model(L @ x, t))


def meet(P, Q):
    return Modelled(P.C & Q.C, lambda x, t: P.model(x, t) + Q.model(x, t))


def hull(P, Q):
    def model(x, t):
        y, share = cp.Variable(x.size), cp.Variable(nonneg=True)
        return [share <= t, *P.model(y, share), *Q.model(x - y, t - share)]

    return Modelled(cf.hull(P.C, Q.C), model)


def polar(P):
    """Through CVXPY's own support function, which knows neither t nor the library."""

    def model(x, t):
        y = cp.Variable(x.size)
        return [cp.suppfunc(y, P.model(y, 1.0))(x) <= t]

    return Modelled(P.C.polar(), model)


def catalogue():
    """One instance of each set, and of each shape of it that takes another branch."""
    rng = np.random.default_rng(0)
    G, inf = rng.standard_normal, np.inf
    F, A = G((4, 4)), G((2, 4))
    dependent = np.vstack([A, A[0] - A[1]])
    return {
        "box": box([-1, 0, 1, 2], [1, 3, 1, 2.5]),
        "unbounded box": box([-inf, 0, -inf, 1], [inf, inf, 2, 3]),
        "matrix box": box(-np.ones((2, 2)), [[1, 2], [3, 4]]),
        "orthant": orthant(4),
        "point": Modelled(cf.Singleton([1, -2]), lambda x, t: [x == t * np.array([1, -2])]),
        "simplex": simplex(4, 2.0),
        "simplex of radius 0": simplex(3, 0.0),
        "l1 ball": lp_ball(4, 1, 1.5),
        "ball": lp_ball(4, 2, 1.5),
        "ball of radius 0": lp_ball(3, 2, 0.0),
        "l1.5 ball": lp_ball(4, 1.5, 2.0),
        "l4 ball": lp_ball(4, 4, 0.5),
        "max ball": lp_ball(3, inf, 2.0),
        "ellipsoid": ellipsoid(F @ F.T + np.eye(4) / 10, G(4)),
        "second-order cone": second_order_cone(4),
        "exponential cone": exponential_cone(),
        "half-space": halfspace(G(3), -0.5),
        "matrix half-space": halfspace(G((2, 2)), 1.0),
        "affine": affine(A, G(2)),
        "dependent affine": affine(sparse.csr_array(dependent), dependent @ G(4)),
        "polytope": polyhedron(G((12, 3)), 1 + rng.random(12)),
        "polyhedron": polyhedron(sparse.csr_array(G((3, 4))), G(3)),
        "points": generated(rng.integers(-2, 3, (7, 3)) * 1.0),
        "points and rays": generated(sparse.csr_array(G((4, 3))), G((2, 3))),
        "birkhoff": birkhoff(3),
    }


def expressions():
    """Each operation on polyhedra and on curved sets, with and without a rule for projection."""
    rng = np.random.default_rng(1)
    G = rng.standard_normal
    cube, ball, l1, cone = (
        box([-1] * 3, [1] * 3),
        lp_ball(3, 2),
        lp_ball(3, 1),
        second_order_cone(3),
    )
    tall, wide = rng.integers(-2, 3, (4, 3)) * 1.0, G((2, 3))
    flat, rotation = np.outer(G(3), G(3)), np.linalg.qr(G((4, 3)))[0]
    far_ball = move(1.0, ball, np.array([2.0, 0, 0]))
    return {
        "product": product(product(simplex(2), orthant(2)), l1),
        "curved product": product(psd(2), ball),
        "sum": add(simplex(3), move(2.0, l1, G(3))),
        "unbounded sum": add(orthant(3), l1),
        "sum of one family": add(add(l1, move(-2.0, l1, G(3))), add(cube, cube)),
        "sum of segments": add(generated(G((2, 3))), move(-2.0, generated(G((2, 3))), G(3))),
        "thickened cube": add(far_ball, cube),
        "curved sum": add(cone, simplex(3)),
        "sum of unbounded sets": add(cone, box([-np.inf, 0, 1], [1, 1, np.inf])),
        "reflected simplex": move(-2.0, simplex(3), G(3)),
        "moved cone": move(-0.5, cone, G(3)),
        "stretched l1 ball": stretch(np.array([2.0, 0, -1]), l1),
        "stretched ball": stretch(np.array([2.0, 0.5, -1]), ball),
        "zonotope": image(G((3, 5)), box([-1] * 5, [1] * 5)),
        "sparse image": image(sparse.csr_array(tall), orthant(3)),
        "image of rank one": image(flat, simplex(3)),
        "flat ellipsoid": image(tall, far_ball),
        "shadow of a ball": image(wide, ball),
        "rotated cone": image(2 * rotation, cone),
        "sheared cone": image(G((3, 3)), cone),
        "monotone cone": preimage(orthant(3), np.diff(np.eye(4), axis=0)),
        "slice of a simplex": preimage(lp_ball(4, 1), sparse.csr_array(tall)),
        "cylinder": preimage(ball, 3 * rotation.T),
        "oblique cylinder": preimage(lp_ball(2, 2), wide),
        "slice of a ball": preimage(lp_ball(4, 2), tall),
        "cut cube": meet(cube, halfspace(np.ones(3), 1.0)),
        "cut ball": meet(halfspace(G(3), -0.2), ball),
        "slice of a cone": meet(cone, affine(np.array([[2.0, 1, 0]]), np.ones(1))),
        "two polytopes": meet(move(2.0, l1, np.zeros(3)), cube),
        "lens": meet(ball, move(1.5, ball, np.array([1.0, 0, 0]))),
        "hull": hull(simplex(3, 3.0), l1),
        "unbounded hull": hull(move(1.0, orthant(3), np.ones(3)), cube),
        "curved hull": hull(far_ball, l1),
        "polar of a simplex": polar(simplex(3, 2.0)),
        "weighted l1 ball": polar(box([-1, -2, -3], [1, 2, 3])),
        "polar of a zonotope": polar(image(G((3, 4)), box([-1] * 4, [2] * 4))),
        "polar of points and rays": polar(generated(G((4, 3)), G((1, 3)))),
        "polar of a polyhedron": polar(polyhedron(G((4, 3)), G(4) + 1)),
        "polar of the exponential cone": polar(exponential_cone()),
        "polar of a moved ball": polar(move(1.0, ball, np.array([0.5, 0, 0]))),
        "product of balls": product(lp_ball(1, 2, 0.5), product(ball, lp_ball(2, 2, 0.0))),
        "polar of a far ball": polar(far_ball),
        "polar of a cylinder": polar(product(orthant(1), lp_ball(2, 2))),
        "group ball": polar(product(lp_ball(2, 2), lp_ball(2, 2))),
    }
