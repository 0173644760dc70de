"""The distance, gauge, recession cone and dimension, against CVXPY and closed forms."""

from random import Random

import cvxpy as cp
import numpy as np
import pytest
from numpy import inf
from numpy.testing import assert_allclose

import convexflow as cf
from convexflow.testing.expressions import build, expression
from tests.support.described import (
    OnlyConstraints,
    OnlySupportPoint,
    OnlyVertices,
    Stadium,
    Wrapper,
)


class OnlyProject(Wrapper):
    def project(self, x):
        return self.inner.project(x)


def itself(C):
    return C


PARABOLA = cf.SecondOrderCone(3) & cf.Affine([[1, 1, 0]], [1])


@pytest.mark.first(12)
@pytest.mark.parametrize("seed", range(60))
def test_random_expressions_against_cvxpy(seed):
    C = build(expression(Random(seed), 3, 2, polyhedral=seed % 2 == 0))
    rng = np.random.default_rng(seed)
    y, x, s = 3 * rng.standard_normal(C.shape), cp.Variable(C.shape), cp.Variable()

    def solved(objective, constraints):
        return cp.Problem(objective, constraints).solve(solver="CLARABEL")

    distance = solved(cp.Minimize(cp.norm(cp.vec(x - y, order="C"))), C.constraints(x))
    assert C.distance(y) == pytest.approx(distance, rel=1e-5, abs=1e-6)

    points = np.array([C.project(z) for z in 5 * rng.standard_normal((30, *C.shape))])
    inner = points.mean(axis=0)
    if np.abs(inner).max() > 1e-6:
        longest = solved(cp.Maximize(s), [s <= 1e4, *C.constraints(s * inner)])
        assert max(C.gauge(inner), 1e-4) == pytest.approx(1 / longest, rel=1e-4)
    widths = np.linalg.svd((points - inner).reshape(30, -1), compute_uv=False)
    assert C.affine_dimension() == np.count_nonzero(widths > 1e-6)

    # A direction recedes if it stays in C, and what is left of y has a finite supremum nearby.
    ray = C.recession_cone().project(y)
    assert C.distance(inner + 100 * ray) <= 1e-5
    assert_allclose(C.project(1e7 * y) / 1e7, ray, atol=2e-2)


@pytest.mark.parametrize("view", [itself, OnlyProject, OnlyConstraints])
@pytest.mark.parametrize(
    ("C", "x", "expected"),
    [
        (PARABOLA, [3, 0, 1], 3),
        (PARABOLA, [1, -1, 0], inf),
        (cf.Ball(2) + np.array([0, 1]), [1, 0], inf),
        (cf.Ball(2) + np.array([1e6, 0]), [1, 0], 1 / (1e6 + 1)),
        (cf.Box([1, 0], [1, inf]), [0, 1], inf),
        (cf.Box([0, 5], [1, inf]), [0, 1], 0),
        (cf.Simplex(2), [0, 0], 0),
        (cf.Spectraplex(2, 1e-9), np.diag([3, 0]), 3e9),
        (cf.Spectraplex(2), np.diag([1, -1e-5]), inf),
        (cf.PSDCone(2) - 1e-9 * np.eye(2), np.diag([-2, 5]), 2e9),
    ],
)
def test_gauges(view, C, x, expected):
    assert view(C).gauge(x) == pytest.approx(expected, rel=1e-7, abs=0)


def test_the_gauge_of_a_box_has_no_units():
    assert cf.Box(0, [1e-12, inf]).gauge([1e-13, 1]) == pytest.approx(0.1)
    assert cf.Box(0, [1, inf]).gauge([-1, 1]) == inf


@pytest.mark.parametrize(
    "C", [cf.Ball(2) + np.array([1, 1]), OnlySupportPoint(cf.Ball(2) + np.array([0, 1]))]
)
def test_a_gauge_along_a_tangent_warns(C):
    with pytest.warns(cf.AccuracyWarning, match="grazes"):
        C.gauge([1, 0])


@pytest.mark.parametrize("view", [itself, OnlyProject])
def test_a_parabola_recedes_along_its_axis_alone(view):
    cone = view(PARABOLA).recession_cone()
    assert [1, -1, 0] in cone and [1, -1, 0.1] not in cone and [-1, 1, 0] not in cone


@pytest.mark.parametrize("view", [itself, OnlyProject, OnlyConstraints, OnlySupportPoint])
@pytest.mark.parametrize(
    ("C", "w", "whole", "face"),
    [
        (cf.Simplex(4), [1, 1, 1, 0], 3, 2),
        (cf.Spectraplex(3), np.diag([1, 1, 0]), 5, 2),
        (cf.SpectralBall((2, 3)), [[1, 0, 0], [0, 0, 0]], 6, 2),
        (cf.Ball(2) * cf.Singleton([3]) * cf.L1Ball(1), [1, 1, 1, 0], 3, 1),
    ],
)
def test_dimensions_from_any_description(view, C, w, whole, face):
    C = view(C)
    assert (C.affine_dimension(), C.subdifferential(w).affine_dimension()) == (whole, face)


@pytest.mark.parametrize(
    ("C", "expected"),
    [
        (cf.Birkhoff(30), 29**2),
        (cf.Fantope(40, 7), 819),
        (cf.Fantope(4, 4), 0),
        (cf.NuclearBall((3, 5)).normal_cone(np.eye(3, 5) * [1, 0, 0, 0, 0]), 9),
        (cf.PSDCone(3).polar(), 9),
        (cf.norms.total_variation(500).K, 499),
        (cf.norms.total_variation((4, 4)).K, 15),
        (OnlyVertices(cf.Simplex(100)), 99),
        (Stadium(3).subdifferential([0, 1, 1]), 1),
        (cf.Polyhedron([[1, 0], [-1, 0], [0, 1], [0, -1]], [1e9, 0, 1e-9, 0]), 2),
        (cf.Ellipsoid(np.diag([1e12, 1e-12])), 2),
        ([[0.1, 0.2, -0.3]] @ cf.ConvexHull([[0, 0, 0], [1, 1, 1]]), 0),
        (cf.Ball(2) & cf.Halfspace([1, 0], -1), 0),
        (cf.PSDCone(3) & cf.Affine(np.diag([1.0, 0, 0])[None], [0]), 3),
    ],
)
def test_dimensions(C, expected):
    assert C.affine_dimension() == expected


@pytest.mark.parametrize("seed", range(20))
def test_equalities_that_inequalities_imply(seed):
    """k rows and a negative combination of them leave only the points where all are tight."""
    rng = np.random.default_rng(seed)
    d, k, units = 7, 1 + seed % 7, 10 ** rng.uniform(-3, 3, 7)
    A, B, x = rng.standard_normal((k, d)), rng.standard_normal((9, d)), rng.standard_normal(d)
    A = np.vstack([A, -rng.uniform(0.1, 2, k) @ A])
    C = cf.Polyhedron(np.vstack([A, B]) * units, np.append(A @ x, B @ x + 0.1))
    assert C.affine_dimension() == d - k
    assert ((rng.standard_normal((3, d)) * units) @ C).affine_dimension() == min(3, d - k)


def test_a_width_near_rounding_needs_a_tol():
    C = OnlyProject(cf.Box(0, [1, 1e-10]))
    with pytest.raises(cf.ConvergenceError, match="Pass tol="):
        C.affine_dimension()
    assert (C.affine_dimension(tol=1e-8), C.affine_dimension(tol=1e-13)) == (1, 2)


@pytest.mark.parametrize("view", [itself, OnlyProject])
def test_the_faces_of_a_path_grow(view):
    loss = cf.LeastSquares(np.eye(9), np.diag([2.0, 1, 1]).ravel())
    path = cf.limiting_flow(view(cf.PSDCone(3)), loss, -np.eye(3), horizon=2)
    assert [path.face(s).affine_dimension() for s in (0.25, 0.75, 2)] == [0, 1, 6]


@pytest.mark.parametrize(
    ("norm", "dimension"),
    [
        (cf.norms.l1(6), lambda x: np.count_nonzero(x)),
        (cf.norms.total_variation(6), lambda x: 1 + np.count_nonzero(abs(np.diff(x)) > 1e-9)),
        (cf.norms.group([0, 0, 1, 1, 2, 2]), lambda x: x.reshape(3, 2).any(axis=1).sum()),
        (cf.norms.nuclear((2, 3)), lambda x: sum(range(np.linalg.matrix_rank(x, 1e-6) + 1))),
    ],
)
def test_the_faces_of_an_inverse_flow(norm, dimension):
    rng = np.random.default_rng(0)
    loss = cf.LeastSquares(rng.standard_normal((9, 6)), rng.standard_normal(9))
    path = cf.inverse_scale_space(norm, loss)
    for s in (path.times[1:] + path.times[:-1]) / 2:
        assert path.face(s).affine_dimension() == dimension(path.primal(s))


def test_the_empty_set():
    C = cf.Simplex(2) & cf.Box(2, [3, 3])
    assert (C.distance([0, 0]), C.gauge([0, 0]), C.affine_dimension()) == (inf, inf, -1)
    with pytest.raises(cf.AssumptionError, match="empty"):
        C.recession_cone()


def test_a_users_own_use_of_the_names_is_left_alone():
    class Disc(cf.ClosedConvexSet):
        distance = gauge = recession_cone = affine_dimension = "mine"

        def project(self, x):
            return x / max(1.0, np.linalg.norm(x))

    C = Disc(2) * cf.Orthant(1)
    assert (C.gauge([3, 4, 1]), C.distance([3, 4, 1])) == pytest.approx((5, 4))
    assert C.affine_dimension() == 3 and C.recession_cone().affine_dimension() == 1
