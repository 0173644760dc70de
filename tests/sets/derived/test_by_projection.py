import pickle

import numpy as np
import pytest

import convexflow as cf
from tests.support.projected import Hyperbola, OnlyLifting, OnlyProject, Parabola, RoughSimplex

BALL = cf.Ball(3)
# Each set, and the size of its points.
BY_PROJECTION = [
    (BALL, 1),
    (cf.Ball(3, 1e-100), 1e-100),
    (cf.Ball(3, 1e100), 1e100),
    (BALL + np.array([1e6, -2e6, 0]), 1e6),
    (cf.Simplex(4), 1),
    (cf.L1Ball(4), 1),
    (cf.Orthant(3) + np.array([1.0, -2, 0]), 1),
    (cf.Box([0, -np.inf, 1], [1, 2, np.inf]), 1),
    (cf.Halfspace([1, 1, 0], 2), 1),
    (cf.Affine([[1, 1, 0]], [2]), 1),
    (cf.Singleton([1, 2, 3]), 1),
    (cf.Ellipsoid(np.diag([1, 1e4, 1e-2])), 100),
    (cf.LpBall(3, 3), 1),
    (cf.SecondOrderCone(3), 1),
    (cf.ExponentialCone(), 1),
    (cf.PSDCone(3), 1),
    (cf.Spectraplex(3), 1),
    (cf.Fantope(3, 2), 1),
    (cf.NuclearBall((2, 3)), 1),
    (cf.SpectralBall((2, 3)), 1),
]
BY_LIFTING = [
    (BALL + cf.Box(-np.ones(3), np.ones(3)), 1),
    (np.array([[1.0, 2, 0], [0, 1, -1], [1, 3, -1]]) @ BALL, 1),
]
PAIRS = [(OnlyProject(C), size) for C, size in BY_PROJECTION]
PAIRS += [(OnlyLifting(C), size) for C, size in BY_LIFTING]
each_set = pytest.mark.parametrize(("D", "size"), PAIRS, ids=[repr(D.inner)[:30] for D, _ in PAIRS])


def assert_near(found, expected, size, tol=1e-9):
    np.testing.assert_allclose(found, expected, rtol=tol, atol=tol * size)


@each_set
def test_support_and_faces_match_the_formulas(D, size):
    C, generator = D.inner, np.random.default_rng(0)
    loss = cf.LeastSquares(generator.standard_normal((4, C.size)), size * np.array([1, -2, 0, 1]))
    tie = np.eye(C.size)[0].reshape(C.shape)
    for w in (generator.standard_normal(C.shape), tie, -1e-30 * tie):
        length = np.abs(w).max()
        assert_near(D.support(w), C.support(w), size * length)
        assert_near(D.project_dual(w), C.project_dual(w), length)
        face, expected = D.subdifferential(w), C.subdifferential(w)
        assert face.is_empty == expected.is_empty
        if face.is_empty:
            with pytest.raises(cf.AssumptionError, match="no face"):
                D.support_point(w)
            continue
        x = size * generator.standard_normal(C.shape)
        assert_near(face.project(x), expected.project(x), size, 1e-7)
        fits = (loss.A @ S.argmin_on_face(loss, w).ravel() for S in (D, C))
        assert_near(*fits, size, 1e-7)


@each_set
@pytest.mark.parametrize("rows", [2, 12])
def test_a_minimiser_is_fixed_by_the_projected_gradient(D, size, rows):
    generator = np.random.default_rng(1)
    A = generator.standard_normal((rows, D.size))
    loss = cf.LeastSquares(A, 3 * size * generator.standard_normal(rows))
    tilt = size * (generator.standard_normal(rows) @ A).reshape(D.shape)
    x = D.minimize(loss, tilt)
    moved = x - (loss.gradient(x) - tilt) / np.linalg.norm(A, 2) ** 2
    assert_near(D.inner.project(moved), x, size, 1e-10)


def test_a_face_is_a_set_with_oracles_of_its_own():
    face = OnlyProject(cf.Spectraplex(3)).subdifferential(np.diag([1.0, 1, 0]))
    face = pickle.loads(pickle.dumps(face))
    assert face.support(np.diag([1.0, 2, 5])) == pytest.approx(2, abs=1e-7)
    assert np.diag([0.5, 0.5, 0]) in face
    assert np.eye(3) / 3 not in face


def test_tol_makes_near_ties_ties():
    C, w = OnlyProject(cf.Simplex(3)), [1, 1 - 1e-7, 0]
    assert_near(C.subdifferential(w).project([0, 0, 0]), [1, 0, 0], 1)
    assert_near(C.subdifferential(w, tol=1e-5).project([0, 0, 0]), [0.5, 0.5, 0], 1)


def test_a_domain_that_is_not_closed():
    C = Parabola(2)
    assert C.support([1, -1e-4]) == pytest.approx(2500, rel=1e-9)
    assert C.support([1, 0]) == C.support([1, 1]) == np.inf
    assert_near(C.project_dual([1, 1]), [1, 0], 1)
    assert C.subdifferential([1, 0]).is_empty
    with pytest.raises(cf.AssumptionError, match="unbounded"):
        C.minimize(cf.LeastSquares([[0, 0]], [0]), [1, 0])


def test_a_projection_that_breaks_down_far_out():
    assert (cf.Ball(2) + np.array([1.0, 0])).polar().support([0, 1]) == np.inf


def test_a_supremum_that_is_not_attained():
    C = Hyperbola(2)
    assert C.support([0, -1]) == pytest.approx(0, abs=1e-9)
    assert C.subdifferential([0, -1]).is_empty
    with pytest.raises(cf.ConvergenceError, match="may not exist"):
        C.minimize(cf.LeastSquares([[0, 1]], [0]))


def test_a_rough_projection_is_enough():
    generator = np.random.default_rng(2)
    loss = cf.LeastSquares(generator.standard_normal((6, 5)), generator.standard_normal(6))
    assert RoughSimplex(5).support([1, 2, 3, 0, 1]) == pytest.approx(3, abs=1e-8)
    assert_near(RoughSimplex(5).minimize(loss), cf.Simplex(5).minimize(loss), 1, 1e-8)


@pytest.mark.parametrize(("apart", "empty"), [(3, True), (2.00001, True), (2, False), (1, False)])
def test_emptiness_of_an_intersection(apart, empty):
    assert OnlyLifting(BALL & (BALL + np.array([apart, 0, 0]))).is_empty == empty


@pytest.mark.parametrize("distance", [1.0, 1e3, 1e30])
def test_a_lens_from_near_and_far(distance):
    lens = OnlyLifting(BALL & (BALL + np.array([1.0, 0, 0])))
    assert_near(lens.project([0.5, distance, 0]), [0.5, 0.75**0.5, 0], 1)


def test_sets_that_only_touch_are_warned_about():
    point = OnlyLifting(BALL & (BALL + np.array([2.0, 0, 0])))
    with pytest.warns(cf.AccuracyWarning, match="only touch"):
        assert_near(point.project([0, 1, 0]), [1, 0, 0], 1, 1e-2)


def test_terms_of_unlike_sizes_and_unbounded_ones():
    assert OnlyLifting(1e6 * BALL + cf.Simplex(3)).support([-1, 0, 0]) == pytest.approx(1e6)
    cone = OnlyLifting(cf.SecondOrderCone(3) + BALL)
    assert cone.support([-4, 3, 0]) == pytest.approx(5, rel=1e-9)
    assert_near(cone.project_dual([0, 2, 0]), [-1, 1, 0], 1)


def test_a_nearest_point_that_is_only_rounding():
    class Shifted(cf.ClosedConvexSet):
        def project(self, x):
            return np.clip(x - 0.1 - 0.2, -1, 1) + 0.3

    assert Shifted(2).project([0, 0]).any()
    assert Shifted(2).support([1, 1]) == pytest.approx(2.6)


def test_a_hull_of_curved_sets():
    stadium = OnlyLifting(cf.hull(BALL, BALL + np.array([4.0, 0, 0])))
    assert_near(stadium.project([1, 3, 4]), [1, 0.6, 0.8], 1)
    assert stadium.support([3, 4, 0]) == pytest.approx(17, rel=1e-9)
    assert [2, 0, 1] in stadium
    assert [2, 0, 1.001] not in stadium
