"""The closed forms at the ends of the floating-point range, at ties, and in high dimension."""

import numpy as np
import pytest
from scipy import sparse

import convexflow as cf

V = np.array([0.5, -1.0, 2.0])
L = np.array([[1.0, 2, 0], [0, 1, -1], [1, 0, 3]])

# Each maps r to r times one fixed set.
FAMILIES = {
    "box": lambda r: cf.Box(r * (V - 1), r * (V + 2)),
    "orthant": lambda r: cf.Orthant(3),
    "point": lambda r: cf.Singleton(r * V),
    "simplex": lambda r: cf.Simplex(3, r),
    "l1 ball": lambda r: cf.L1Ball(3, r),
    "ball": lambda r: cf.Ball(3, r),
    "l1.2 ball": lambda r: cf.LpBall(3, 1.2, r),
    "l7 ball": lambda r: cf.LpBall(3, 7, r),
    "ellipsoid": lambda r: cf.Ellipsoid(r * r * (L @ L.T), r * V),
    "second-order cone": lambda r: cf.SecondOrderCone(3),
    "exponential cone": lambda r: cf.ExponentialCone(),
    "half-space": lambda r: cf.Halfspace(V / r, 1),
    "affine": lambda r: cf.Affine(L[:2] * [[r], [1 / r]], [r * r, 2]),
    "points": lambda r: cf.ConvexHull(r * L, rays=[V / r]),
    "product": lambda r: cf.Simplex(2, r) * cf.Orthant(1),
    "moved": lambda r: -r * cf.Simplex(3) + r * V,
    "thickened": lambda r: cf.Simplex(3, r) + cf.Ball(3, r),
    "zonotope": lambda r: r * L @ cf.Box(0, np.ones(3)),
    "image of a ball": lambda r: r * L @ cf.Ball(3),
    "cylinder": lambda r: cf.Ball(2).preimage(np.eye(2, 3) / r),
    "hull": lambda r: cf.hull(cf.Simplex(3, 2 * r), cf.L1Ball(3, r)),
    "polar of a moved ball": lambda r: (cf.Ball(3, 3 / r) + V / r).polar(),
    "product of balls": lambda r: cf.Ball(1, r) * cf.Ball(2, 2 * r),
    "cut ball": lambda r: cf.Ball(3, r) & cf.Halfspace(V, -r),
    "polar of a cone": lambda r: cf.ExponentialCone().polar(),
}
SCALES = [1e-150, 1e150]


def close(actual, expected):
    np.testing.assert_allclose(actual, expected, rtol=1e-10, atol=1e-10)


@pytest.mark.covering
@pytest.mark.parametrize("r", SCALES)
@pytest.mark.parametrize("name", FAMILIES)
def test_scaling_a_set_scales_its_oracles(name, r):
    C, scaled = FAMILIES[name](1.0), FAMILIES[name](r)
    for y in 3 * np.random.default_rng(0).standard_normal((2, 3)):
        x = C.project(y)
        close(scaled.project(r * y) / r, x)
        assert (r * y in scaled) == (y in C)
        assert r * x in scaled
        close(scaled.normal_cone(r * x).project(y), C.normal_cone(x).project(y))
        close(scaled.project_dual(r * y) / r, C.project_dual(y))
        for w in (y, y - x):
            for s in SCALES:
                close(scaled.support(s * w) / r / s, C.support(w))
                face = scaled.subdifferential(s * w)
                assert face.is_empty == (C.support(w) == np.inf)
                if not face.is_empty:
                    close(face.project(r * V) / r, C.subdifferential(w).project(V))
                    close(w @ scaled.support_point(s * w) / r, C.support(w))


@pytest.mark.parametrize("r", [1.0, 1e-150])
@pytest.mark.parametrize(
    "name", ["box", "simplex", "l1 ball", "ball", "l1.2 ball", "l7 ball", "ellipsoid", "thickened"]
)
def test_a_far_point_projects_on_its_support_point(name, r):
    C, w = FAMILIES[name](r), np.array([0.3, -0.7, 0.9])
    close(C.project(1e150 * w) / r, C.support_point(w) / r)


def test_a_far_point_keeps_the_offset_of_a_plane():
    close(cf.Halfspace([2], 3).project([1e150]), [1.5])
    close(cf.Affine([[0, 2]], [3]).project([1, 1e150]), [1, 1.5])
    close(cf.Simplex(3).project([1e150, 1e150, 0]), [0.5, 0.5, 0])


def test_support_past_the_range_of_floats_is_not_nan():
    assert cf.Singleton([1e200, -1e200]).support([1e200, 1e200]) == 0
    assert cf.Ball(2, 1e200).support([1e200, 0]) == np.inf


@pytest.mark.parametrize("s", [1e-150, 1.0, 1e150])
@pytest.mark.parametrize(
    ("C", "w", "nearest_to_zero"),
    [
        (cf.Simplex(3), [0.3, 0.1 + 0.2, 0], [0.5, 0.5, 0]),
        (cf.L1Ball(3), [0.3, -(0.1 + 0.2), 0.2], [0.5, -0.5, 0]),
        (cf.Box([1, 1], [2, 2]), [1, 1e-17], [2, 1]),
        (cf.Box([1], [2]) * cf.Box([1], [2]), [1, 1e-17], [2, 1]),
        (cf.Orthant(1) * cf.Orthant(1) + [1, 1], [-1, 1e-17], [1, 1]),
        (cf.Birkhoff(2), [[0.1, 0.3], [0, 0.2]], [[0.5, 0.5], [0.5, 0.5]]),
        (cf.ConvexHull([[1, 1], [3, -1], [0, 0], [1, 1]]), [1, 1], [1, 1]),
        (cf.Simplex(2) + cf.L1Ball(2), [1, 1], [1, 1]),
        ([[0.1, 1], [0.2, 0], [-0.3, 0]] @ cf.Box([-1, 0], [1, 0]), [1, 1, 1], [0, 0, 0]),
        (cf.hull(cf.Ball(2) - [2, 0], cf.Ball(2) - [-3, 0]), [0, 1], [0, 1]),
        (cf.hull(cf.Singleton([-1, 1]), cf.ConvexHull([[0, 0]], rays=[[1, 0]])), [0, 1], [0, 1]),
        (cf.hull(cf.Singleton([-1, 1]), cf.Box([0, 0], [np.inf, 0])), [0, 1], [0, 1]),
    ],
    ids=repr,
)
def test_ties_up_to_rounding_give_the_whole_face(C, w, nearest_to_zero, s):
    close(C.subdifferential(s * np.array(w)).project(np.zeros(C.shape)), nearest_to_zero)


def test_tol_widens_a_tie():
    w = [1, 1 - 1e-7, 0]
    assert [0, 1, 0] not in cf.Simplex(3).subdifferential(w)
    assert [0, 1, 0] in cf.Simplex(3).subdifferential(w, tol=1e-6)


def test_generators_and_inequalities_may_differ_in_units():
    zonotope = [[1e-14, 0], [0, 1]] @ cf.Box([-1e14, -1], [1e14, 1])
    close(zonotope.subdifferential([1, 1]).project([0, 0]), [1, 1])
    square = cf.Polyhedron([[1e-14, 0], [0, 1e14]], [1e-14, 1e14])
    assert [1, 1] in square
    assert [1.001, 1] not in square


D = 100_000


@pytest.mark.parametrize(
    "make",
    [
        lambda: cf.Box(-np.ones(D), 1),
        lambda: cf.Simplex(D),
        lambda: cf.L1Ball(D),
        lambda: cf.Ball(D),
        lambda: cf.LpBall(D, 3),
        lambda: cf.SecondOrderCone(D),
        lambda: cf.Halfspace(np.ones(D), -D),
        lambda: cf.Orthant(D) & cf.Halfspace(np.ones(D), 5),
        lambda: sparse.diags_array(np.linspace(1, 2, D)) @ cf.Ball(D),
    ],
)
def test_closed_forms_need_no_square_array(make):
    C, y = make(), np.random.default_rng(0).standard_normal(D)
    x = C.project(y)
    assert x in C
    for other in (C.project(-y), C.project(y + 1e-3 * y[::-1])):
        assert (y - x) @ (other - x) <= 1e-9


@pytest.mark.covering
@pytest.mark.parametrize("r", [1e-30, 1e6])
@pytest.mark.parametrize(
    "family",
    [
        lambda r: cf.hull(cf.Ball(3, r), cf.Simplex(3, 2 * r)),
        lambda r: cf.Ball(3, r) + cf.ConvexHull(r * L),
        lambda r: FAMILIES["polar of a moved ball"](r) & cf.Orthant(3),
    ],
)
def test_a_curved_expression_has_no_unit_of_its_own(family, r):
    def answers(r):
        K, y = family(r), r * np.array([30.0, 10.0, -20.0])
        path = cf.inverse_scale_space(K, cf.LeastSquares(np.eye(3), y), horizon=0.3, tol=1e-4)
        return np.array([K.project(y), path.dual(0.3)]) / r

    np.testing.assert_allclose(answers(r), answers(1.0), atol=1e-3)
