"""The projections that need a search, against their optimality conditions or high precision."""

import itertools

import mpmath
import numpy as np
import pytest

import convexflow as cf


def test_exponential_cone_recovers_a_known_decomposition():
    C = cf.ExponentialCone()
    ratios = [-1e9, -700, -40, -3, -1e-9, 0, 0.5, 1, 3, 40, 700]
    for ratio, a, b in itertools.product(ratios, [0, 1e-12, 1e-4, 1], [0, 1e-12, 1e-4, 1]):
        e = mpmath.exp(ratio)
        edge, normal = mpmath.matrix([ratio, 1, e]), mpmath.matrix([1, 1 - ratio, -1 / e])
        p, n = (np.array((v / mpmath.norm(v)).T.tolist()[0], float) for v in (edge, normal))
        np.testing.assert_allclose(C.project(a * p + b * n), a * p, atol=2e-15 * max(a, b), rtol=0)
        if abs(ratio) <= 3:
            np.testing.assert_allclose(C.subdifferential(n).project(p + n), p, atol=1e-9)
            np.testing.assert_allclose(C.normal_cone(p).project(p + n), n, atol=1e-9)
            assert p not in C.subdifferential(n - 1e-6 * p)


def test_exponential_cone_meets_moreau_on_entries_of_all_sizes():
    C, rng = cf.ExponentialCone(), np.random.default_rng(0)
    for y in rng.choice([-1, 0, 1, 1, -1], (1500, 3)) * 10 ** rng.uniform(-20, 20, (1500, 3)):
        x, size = C.project(y), np.abs(y).max() or 1.0
        x, rest = x / size, (y - x) / size
        assert abs(x @ rest) < 1e-14
        # A nudge by rounding errors puts the two parts in the cone and in its polar.
        r, s, t = x + 1e-14 * np.array([-1, 1, 1])
        assert r <= s * np.log(t / s)
        r, s, t = rest + 1e-14 * np.array([1, -1, -1])
        assert s <= r * (1 + np.log(-t / r))


@pytest.mark.parametrize(
    ("w", "inside", "outside"),
    [
        ([0, -1, 0], [-1, 0, 1], [-1, 1e-3, 1]),
        ([0, -1, -1], [-1, 0, 0], [-1, 0, 1]),
        ([0, 0, -1], [-1, 0, 0], [-1, 0, 1]),
        ([1, 0, -1], [0, 0, 0], [0, 1, 1]),
    ],
)
def test_flat_faces_of_the_exponential_cone(w, inside, outside):
    C = cf.ExponentialCone()
    assert inside in C.subdifferential(w)
    assert outside not in C.subdifferential(w)
    assert w in C.normal_cone(inside)
    assert w not in C.normal_cone(outside)


@pytest.mark.parametrize("p", [1 + 1e-6, 1.01, 1.5, 1.999, 3, 50, 1e4])
@pytest.mark.parametrize("distance", [1e-12, 1e-3, 1, 1e3])
def test_lp_ball_recovers_a_point_from_its_normal(p, distance):
    rng = np.random.default_rng(0)
    for spread in (0.01, 1, 12):
        x = np.append(rng.standard_normal(6) * 10 ** -rng.uniform(0, spread, 6), 0.0)
        x /= np.abs(x).max()
        x /= np.linalg.norm(x, p)
        y = x + distance * np.sign(x) * np.abs(x) ** (p - 1)
        np.testing.assert_allclose(cf.LpBall(7, p).project(y), x, atol=1e-13 * (1 + distance))


def test_lp_ball_reduces_where_it_has_a_simpler_form():
    assert repr(cf.LpBall(2, 1, 3)) == "L1Ball(2, radius=3)"
    assert repr(cf.LpBall(2, 2)) == "Ball(2)"
    assert repr(cf.LpBall(2, np.inf)) == "Box([-1, -1], [1, 1])"


@pytest.mark.parametrize("spread", [0, 3, 12, 60])
@pytest.mark.parametrize("distance", [1e-13, 1e-3, 1e3])
def test_thin_ellipsoid_recovers_a_point_from_its_normal(spread, distance):
    rng = np.random.default_rng(1)
    for _ in range(5):
        axes, u = 10 ** -rng.uniform(0, spread, 6), rng.standard_normal(6) * [1, 1, 1, 1, 1e-9, 0]
        x = axes * u / np.linalg.norm(u)
        y = x + distance * axes.min() * u / axes
        nearest = cf.Ellipsoid(np.diag(axes**2)).project(y)
        np.testing.assert_allclose(nearest / axes, x / axes, atol=1e-12)


def test_graded_ellipsoid_keeps_its_short_axes():
    units = np.array([1e-9, 1, 1e9])
    F = units[:, None] * np.array([[1, 0.5, 0], [0.2, 1, 0.3], [0.1, -0.4, 1]])
    C = cf.Ellipsoid(F @ F.T)
    for u in np.eye(3):
        np.testing.assert_array_equal(C.project(0.99 * F @ u), 0.99 * F @ u)
        assert np.linalg.norm(np.linalg.solve(F, C.project(1.01 * F @ u))) < 1 + 1e-9


def test_ellipsoid_far_from_the_origin_keeps_its_normals():
    C = cf.Ellipsoid([[2, 1], [1, 3]], center=[1e9, -1e9])
    for w in np.random.default_rng(0).standard_normal((10, 2)):
        np.testing.assert_allclose(C.normal_cone(C.support_point(w)).project(w), w, atol=1e-5)


def test_cut_ball_projects_on_its_rim():
    cap = cf.Ball(3) & cf.Halfspace([-1, 0, 0], -0.6)
    np.testing.assert_allclose(cap.project([-5, 3, 4]), [0.6, 0.48, 0.64], atol=1e-14)
    np.testing.assert_allclose(cap.project([-5e12, 3e12, 4e12]), [0.6, 0.48, 0.64], atol=1e-14)


def test_cut_ball_has_a_flat_face():
    cap = cf.Ball(3) & cf.Halfspace([-1, 0, 0], -0.6)
    np.testing.assert_allclose(cap.subdifferential([-2, 0, 0]).project([9, 0.1, 0]), [0.6, 0.1, 0])
    np.testing.assert_allclose(cap.support_point([-2, 3e-3, 4e-3]), [0.6, 0.48, 0.64])
    np.testing.assert_allclose(cap.support_point([2, 0, 0]), [1, 0, 0])


def test_cut_that_only_touches_is_a_face():
    point = cf.Ball(2) & cf.Halfspace([-3, -4], -5)
    np.testing.assert_allclose(point.project([5, -7]), [0.6, 0.8], atol=1e-15)
    assert [4, -3] in point.normal_cone([0.6, 0.8])
    assert (cf.Ball(2) & cf.Halfspace([-3, -4], -5.000001)).is_empty
    assert (cf.Ball(2) & cf.Halfspace([0, 0], -1)).is_empty
    assert [1, 0] in cf.Ball(2) & cf.Halfspace([0, 0], 0)
    np.testing.assert_allclose((cf.Ball(2) & cf.Halfspace([0, 0], 0)).project([2, 0]), [1, 0])


@pytest.mark.parametrize("distance", [1e10, 1e12, 1e14, 1e200])
def test_a_hull_of_two_balls_projects_a_far_point_on_the_nearer(distance):
    C = cf.hull(cf.Ball(4), cf.Ball(4) + np.ones(4))
    for normal in np.random.default_rng(1).standard_normal((3, 4)):
        nearest = (normal.sum() > 0) + normal / np.linalg.norm(normal)
        np.testing.assert_allclose(C.project(nearest + distance * normal), nearest, atol=1e-9)
        A = np.diag([1, 2, 3, 0.5])
        loss = cf.LeastSquares(A, A @ nearest + min(distance, 1e100) * normal / A.diagonal())
        np.testing.assert_allclose(C.minimize(loss), nearest, atol=1e-8)
