"""Polyhedra as other people's programs write them."""

from concurrent.futures import ThreadPoolExecutor

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.optimize import linprog

import convexflow as cf
from tests.support.polytopes import Cube

FLAT = cf.Quadratic(np.zeros((2, 2)), [0, 0])


@pytest.mark.parametrize("turns", [0, 1, 3])
def test_normals_from_angles(turns):
    angles = np.pi * (turns + np.array([0.5, 1.5]))
    strip = cf.Polyhedron(np.c_[np.cos(angles), np.sin(angles)], [2, 2])
    assert_allclose(strip.project([7, -4]), [7, -2])
    assert strip.support([0, 1]) == pytest.approx(2) and strip.support([1, 0]) == np.inf
    path = cf.inverse_scale_space(strip, cf.LeastSquares(np.eye(2), [7, -4]))
    assert_allclose(path.times, [0, 0.5])


def test_generators_from_angles():
    cone = cf.ConvexHull([[0, 0]], rays=[[1, 0], [np.cos(np.pi), np.sin(np.pi)]])
    assert_allclose(cone.project([-3, 5]), [-3, 0], atol=1e-14)


def test_tiny_entries_are_data_where_the_loss_has_the_same_units():
    units = np.array([1e-10, 1e10])
    D = cf.Polyhedron([[1, 1], [1, -1]] * units, [2, 0])
    assert_allclose(D.minimize(cf.LeastSquares(np.diag(units), [3, 1])) * units, [1, 1])


@pytest.mark.parametrize("far", [1e12, 1e20])
def test_a_bound_that_is_not_reached(far):
    A, b, tilt = np.array([[1, 2], [3, 5]]), np.array([0.3, 0.7]), np.array([0.2, -0.1])
    loss, box, plane = cf.LeastSquares(A, b), cf.Box([-far, -far], far), cf.Affine([[1, 1]], [1])
    for C in (cf.L1Ball(2, far), cf.Polyhedron([[1, 1], [1, -2]], [far, far]) & box):
        assert_allclose(C.minimize(loss), np.linalg.solve(A, b), rtol=1e-11)
        assert_allclose(C.minimize(loss, tilt), np.linalg.solve(A.T @ A, A.T @ b + tilt), 1e-11)
        assert_allclose((C & plane).project([0.3, 0.1]), [0.6, 0.4], rtol=1e-11)
    assert (cf.Box([0, 0], far) & cf.Halfspace([1, 1], -0.01)).is_empty
    triangle = cf.Polyhedron([[-1, 0], [0, -1], [1, 1]], [1, 1, 1]) & box
    assert_allclose(cf.hull(triangle, cf.Singleton([3, 3])).project([4, 4]), [3, 3])
    assert_allclose(triangle.polar().support([-1, 0]), 1)
    assert cf.limiting_flow(triangle, loss, [0, 0]).events[0].entered


def test_a_far_bound_that_is_reached():
    C = cf.Polyhedron([[1, -1], [0, 1], [-1, 0]], [1, 1e12, 0])
    assert C.support([1, 0]) == pytest.approx(1e12 + 1, rel=1e-14)


@pytest.mark.parametrize("distance", [1e9, 1e18, 1e40, 1e120])
def test_a_point_far_along_a_ray_is_projected_to_its_own_rounding(distance):
    tube = cf.ConvexHull(-np.eye(3), [[1, 1, 1]])
    assert_allclose(tube.project(distance * np.array([1, 2, 3])), 2 * distance, rtol=1e-8)
    assert_allclose(tube.project(distance * np.array([-3, 1, 1.5])), [-1, 0, 0], atol=1e-12)


def test_a_small_answer_from_huge_generators_is_not_silent():
    C = cf.ConvexHull(1e14 * np.array([[1, 0.3], [-1, 1.1], [-0.7, -1]]))
    with pytest.raises((cf.AccuracyWarning, cf.ConvergenceError)):
        C.minimize(cf.LeastSquares([[1, 2], [3, 4]], [0.5, 1.1]))
    assert_allclose(C.project([0.1, 0.2]), [0.1, 0.2])


@pytest.mark.parametrize("other", [cf.Simplex(2), cf.Box([0, 0], [1, 1])], ids=repr)
def test_rounding_in_a_right_side(other):
    noise, loss = 0.1 + 0.2 - 0.3, cf.LeastSquares(np.eye(2), [1, 0])
    for line in (
        cf.Affine([[1, -1], [-2, 2]], [noise, 0]),
        cf.Polyhedron([[1, -1], [-1, 1]], [-noise, 0]),
    ):
        assert_allclose((line & other).project([1, 0]), [0.5, 0.5])
        assert_allclose(cf.limiting_flow(other & line, loss, [-1, -1]).primal(9), [0.5, 0.5])


def test_equations_that_conflict_beside_a_large_one():
    assert cf.Affine([[1, 0], [0, 1], [0, 1]], [1e10, 0, 1]).is_empty


@pytest.mark.parametrize("rows", [np.zeros((0, 2)), sparse.csr_array((0, 2))])
@pytest.mark.parametrize("kind", [cf.Polyhedron, cf.Affine])
def test_a_matrix_with_no_rows(kind, rows):
    C = kind(rows, [])
    assert C.A.shape == (0, 2) and not C.is_empty and C.support([1, 0]) == np.inf
    assert_allclose(C.project([3, -4]), [3, -4])
    path = cf.limiting_flow(C & cf.Orthant(2), cf.LeastSquares(np.eye(2), [2, 1]), [-1, -1])
    assert [event.entered for event in path.events] == [(), (0,), (1,)]
    with pytest.raises(cf.InputError, match="A has no rows"):
        kind(rows, [1])


def test_a_cut_that_removes_nothing_stays_unbounded():
    assert (cf.Orthant(2) & cf.Halfspace([0, 0], 0)).support([1, 0]) == np.inf


def test_infinite_right_sides():
    C = cf.Polyhedron([[1, 1], [1, 0]], [np.inf, 1]) & cf.Halfspace([0, 1], np.inf)
    assert_allclose(C.project([2, 3]), [1, 3])
    with pytest.raises(cf.InputError, match=r"b\[1\] is -inf"):
        cf.Polyhedron(np.eye(2), [1, -np.inf])
    with pytest.raises(cf.InputError, match="infinite"):
        cf.Affine(np.eye(2), [1, np.inf])


@pytest.mark.parametrize("gap", [1e-6, 1e-9])
def test_a_tilt_between_nearly_parallel_rows(gap):
    C = cf.Affine([[1, 1]], [2]) & cf.Halfspace([1, 1 + gap], 2)
    assert_allclose(C.minimize(cf.Quadratic(np.eye(2), [0, 0]), [0, 5]), [2, 0], atol=1e-6)


@pytest.mark.parametrize("C", [Cube(2), cf.Box([-1, -1], 1), cf.L1Ball(2).polar()], ids=repr)
def test_a_tilt_with_a_zero_or_singular_hessian(C):
    assert C.minimize(FLAT, [1, -2]).tolist() == [1, -1]
    assert_allclose(C.minimize(cf.LeastSquares([[1, 1]], [0]), [0.5, -0.25]), [1, -1], rtol=1e-14)
    assert_allclose(C.minimize(cf.LeastSquares([[1, 1]], [0]), [0.5, 0.25]), [1, -0.75], rtol=1e-14)


def test_a_tilt_with_no_minimum():
    with pytest.raises(cf.AssumptionError, match="unbounded below"):
        cf.Orthant(2).minimize(cf.LeastSquares([[1, -1]], [1]), [1, 0])


def programme(seed, m, d):
    """Sparse, degenerate, with rows and columns in mixed units, and feasible."""
    rng = np.random.default_rng(seed)
    units = 10.0 ** rng.uniform(-2, 2, d)
    G = sparse.random_array((m, d), density=4 / d, rng=rng, data_sampler=rng.standard_normal)
    G = sparse.csr_array(G * units * 10.0 ** rng.uniform(-3, 3, (m, 1)))
    point = rng.random(d) * (rng.random(d) < 0.5) / units
    h = G @ point + abs(G) @ (1 / units) * (rng.random(m) < 0.5)
    E = G[: m // 4] + G[m // 4 : m // 2]
    C = cf.Polyhedron(G, h) & cf.Affine(E, E @ point) & cf.Box(np.zeros(d), 9 / units)
    return rng, C, (G, h, E, E @ point, np.c_[np.zeros(d), 9 / units]), units


@pytest.mark.first(1)
@pytest.mark.parametrize("seed", range(3))
def test_programmes_of_real_size(seed):
    rng, C, (G, h, E, e, bounds), units = programme(seed, 240, 300)
    c = rng.standard_normal(300) * units
    assert C.support(c) == pytest.approx(-linprog(-c, G, h, E, e, bounds).fun, rel=1e-7)
    loss = cf.LeastSquares(sparse.diags_array(units, format="csr")[::3], rng.random(100))
    x, v = C.minimize(loss, c), cp.Variable(300)
    assert (G @ x - h <= 1e-11 * (abs(G) @ (9 / units))).all()
    y, lengths = cp.multiply(v, 1 / units), np.maximum(abs(G) @ (1 / units), 1e-300)
    inside = [(G @ y - h) / lengths <= 0, E @ y == e, v >= 0, v <= 9]
    problem = cp.Problem(cp.Minimize(cp.sum_squares(loss.A @ y - loss.b) / 2 - c @ y), inside)
    assert loss(x) - c @ x == pytest.approx(problem.solve(cp.CLARABEL), rel=1e-6)


def test_large_programmes_with_no_answer():
    _, C, (G, h, *_), units = programme(0, 240, 300)
    assert (C & cf.Halfspace(-G[[7]].toarray()[0], -h[7] - (abs(G) @ (1e-3 / units))[7])).is_empty
    cone = cf.Polyhedron(-abs(G), np.ones(240)) & cf.Orthant(300)
    assert cone.support(units) == np.inf
    with pytest.raises(cf.AssumptionError, match="unbounded below"):
        cone.minimize(cf.LeastSquares(sparse.eye_array(5, 300), np.ones(5)), units)


def test_threads_share_the_cuts_of_a_polar():
    points = 3 * np.random.default_rng(0).standard_normal((12, 4))
    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(Cube(4).polar().project, points))
    assert_allclose(found, [cf.L1Ball(4).project(point) for point in points], atol=1e-12)
