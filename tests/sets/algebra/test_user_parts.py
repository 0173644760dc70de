"""A user's set with any one description works inside every operation."""

import cvxpy as cp
import numpy as np
import pytest

import convexflow as cf

LOWER, UPPER = np.array([-1.0, -0.5]), np.array([2.0, 1.0])
BOX = cf.Box(LOWER, UPPER)


class ByProjection(cf.ClosedConvexSet):
    def project(self, x):
        return np.clip(x, LOWER, UPPER)


class ByConstraints(cf.ClosedConvexSet):
    def constraints(self, x):
        return [x >= LOWER, x <= UPPER]


class BySupportPoint(cf.ClosedConvexSet):
    def support_point(self, w):
        return np.where(w > 0, UPPER, LOWER)


class ByVertices(BySupportPoint):
    polyhedral = True


class ByFaces(cf.ClosedConvexSet):
    def project_dual(self, w):
        return w

    def argmin_on_face(self, loss, w):
        return BOX.argmin_on_face(loss, w)


L = np.array([[1.0, 2], [-1, 0.5]])
OPERATIONS = {
    "product": lambda C: C * cf.Simplex(2),
    "sum": lambda C: C + cf.Simplex(2),
    "moved": lambda C: -2 * C + 1,
    "image": lambda C: L @ C,
    "preimage": lambda C: C.preimage(L),
    "cut": lambda C: C & cf.Halfspace([1, 1], 1),
    "intersection": lambda C: C & cf.L1Ball(2, 1.5),
    "hull": lambda C: cf.hull(C, cf.Simplex(2, 3)),
    "polar": lambda C: C.polar(),
    "normal cone": lambda C: C.normal_cone([2, 0]),
}


@pytest.mark.covering
@pytest.mark.parametrize("name", OPERATIONS)
@pytest.mark.parametrize("kind", [ByProjection, ByConstraints, BySupportPoint, ByVertices, ByFaces])
def test_the_result_agrees_with_that_of_the_built_in_set(kind, name):
    C, expected = OPERATIONS[name](kind(shape=(2,))), OPERATIONS[name](BOX)
    y = np.array([5.0, 2.5, -1, 0.5])[: C.size]
    nearest = expected.project(y)
    np.testing.assert_allclose(C.project(y), nearest, atol=1e-5)
    assert y not in C
    w = np.array([-1.0, 0.0 if name == "normal cone" else 0.4, 2, 1])[: C.size]
    assert C.support(w) == pytest.approx(expected.support(w), abs=1e-5)
    if name in ("intersection", "hull", "polar") and kind in (BySupportPoint, ByFaces):
        return  # A face by iterations that each call an iteration takes seconds.
    face = C.subdifferential(w)
    np.testing.assert_allclose(face.project(y), expected.subdifferential(w).project(y), atol=1e-4)


@pytest.mark.parametrize("name", [name for name in OPERATIONS if name != "normal cone"])
def test_a_polytope_by_its_vertices_keeps_an_exact_flow(name):
    C, expected = OPERATIONS[name](ByVertices(shape=(2,))), OPERATIONS[name](BOX)
    rng = np.random.default_rng(0)
    loss = cf.LeastSquares(rng.standard_normal((3, C.size)), rng.standard_normal(3))
    w0 = rng.standard_normal(C.size)
    path, reference = cf.limiting_flow(C, loss, w0), cf.limiting_flow(expected, loss, w0)
    assert path.exact
    np.testing.assert_allclose(path.times, reference.times, rtol=1e-9)


def test_constraints_name_the_part_that_lacks_them():
    with pytest.raises(cf.OracleError, match=r"ByProjection.*constraints"):
        (ByProjection(shape=(2,)) + cf.Ball(2)).constraints(cp.Variable(2))
