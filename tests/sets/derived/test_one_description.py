"""Each built-in set, wrapped to show one description, has the oracles of the built-in."""

import math
import pickle

import numpy as np
import pytest

import convexflow as cf
from convexflow.sets.description import describe_set
from tests.support.built_ins import SETS
from tests.support.described import OnlyConstraints, OnlyFaces, OnlySupportPoint, OnlyVertices

BUILT_IN = {code: eval(code, {"cf": cf, "np": np}) for code in SETS}
COMPACT = [code for code, C in BUILT_IN.items() if describe_set(C).bounded and not C.is_empty]
CASES = [
    *((OnlyConstraints, code, 1e-8) for code in SETS),
    *((OnlySupportPoint, code, 1e-6) for code in COMPACT),
    *((OnlyVertices, code, 1e-10) for code in COMPACT if BUILT_IN[code].polyhedral),
    *((OnlyFaces, code, 1e-7) for code, C in BUILT_IN.items() if not C.is_empty),
]


@pytest.mark.covering
@pytest.mark.parametrize(("wrapper", "code", "accuracy"), CASES)
def test_oracles_agree_with_the_built_in(wrapper, code, accuracy):
    C, generator = BUILT_IN[code], np.random.default_rng(0)
    D = wrapper(C)
    assert D.is_empty == C.is_empty
    if C.is_empty:
        assert D.support(np.ones(C.shape)) == -math.inf
        assert D.subdifferential(np.ones(C.shape)).is_empty
        assert np.zeros(C.shape) not in D
        return
    size = np.abs(C.support_point(np.ones(C.shape))).max() if describe_set(C).bounded else 1.0
    size = size or 1.0

    def close(found, expected, scale=size):
        np.testing.assert_allclose(found, expected, rtol=0, atol=10 * accuracy * scale)

    x, outside = generator.standard_normal((2, *C.shape))
    x = 3 * size * x
    close(D.project(x), C.project(x))
    assert C.project(x) in D
    assert (x in D) == (x in C)
    close(D.project_dual(outside), C.project_dual(outside), 1.0)
    close(D.support(outside), C.support(outside))

    A = generator.standard_normal((2, C.size))
    loss = cf.LeastSquares(A, A @ x.ravel())
    normal = x - C.project(x)
    close(A @ D.minimize(loss).ravel(), A @ C.minimize(loss).ravel())
    close(A @ D.minimize(loss, normal).ravel(), A @ C.minimize(loss, normal).ravel())

    # Rounding makes ties, and a projection lands on the edge of the domain: both give wide faces.
    for w in (np.zeros(C.shape), C.project_dual(np.round(outside)), normal / size):
        face, found = C.subdifferential(w), D.subdifferential(w)
        assert found.is_empty == face.is_empty
        close(D.support(w), C.support(w))
        if not face.is_empty:
            close(found.project(x), face.project(x))
            close(face.project(D.support_point(w)), D.support_point(w))
            close(A @ D.argmin_on_face(loss, w).ravel(), A @ face.minimize(loss).ravel())


@pytest.mark.parametrize("wrapper", [OnlyConstraints, OnlySupportPoint, OnlyVertices, OnlyFaces])
def test_a_face_is_a_set_with_faces_of_its_own_and_pickles(wrapper):
    C = wrapper(cf.Simplex(4))
    triangle = pickle.loads(pickle.dumps(C.subdifferential([1e-30, 1e-30, 1e-30, 0])))
    assert [0.2, 0.3, 0.5, 0] in triangle
    assert [0.2, 0.3, 0.4, 0.1] not in triangle
    assert triangle.support([1, 2, 3, 9]) == pytest.approx(3)
    edge = triangle.subdifferential([1, 1, 0, 9])
    np.testing.assert_allclose(edge.project([0, 0, 1, 1]), [0.5, 0.5, 0, 0], atol=1e-7)


@pytest.mark.parametrize("wrapper", [OnlyConstraints, OnlySupportPoint, OnlyVertices])
def test_tol_widens_a_face(wrapper):
    C, w = wrapper(cf.Simplex(3)), [1, 1 - 1e-6, 0]
    np.testing.assert_allclose(C.subdifferential(w).project([0, 1, 0]), [1, 0, 0], atol=1e-7)
    wide = C.subdifferential(w, tol=1e-5)
    np.testing.assert_allclose(wide.project([0, 1, 0]), [0, 1, 0], atol=1e-7)


@pytest.mark.parametrize("wrapper", [OnlyConstraints, OnlySupportPoint])
@pytest.mark.parametrize("radius", [1e-30, 1e30])
def test_units_do_not_matter(wrapper, radius):
    C = wrapper(cf.Ball(3, radius=radius))
    for distance in (0.1, 10, 1e12):
        x = distance * radius * np.array([0.6, 0.8, 0])
        np.testing.assert_allclose(
            C.project(x) / radius, x / max(radius, distance * radius), atol=1e-9
        )
    assert C.support([3e-20, 4e-20, 0]) == pytest.approx(5e-20 * radius, rel=1e-9, abs=0)


@pytest.mark.parametrize("wrapper", [OnlySupportPoint, OnlyFaces])
def test_constraints_cannot_be_derived(wrapper):
    import cvxpy as cp

    with pytest.raises(cf.OracleError, match=r"Add the method constraints"):
        wrapper(cf.Ball(2)).constraints(cp.Variable(2))
