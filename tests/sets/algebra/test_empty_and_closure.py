"""Empty parts, and the cases in which an exact rule needs a qualification that fails."""

import numpy as np
import pytest

import convexflow as cf

HIDDEN = cf.Simplex(2) & cf.Halfspace([1, 1], 0)
EMPTY = {
    "Empty": cf.Empty(2),
    "cut": HIDDEN,
    "polyhedron": cf.Polyhedron([[1, 1], [-1, -1]], [0, -1]),
    "affine": cf.Affine([[1, 1], [2, 2]], [1, 3]),
    "half-space": cf.Halfspace([0, 0], -1),
    "cut ball": cf.Ball(2) & cf.Halfspace([1, 0], -2),
    "two balls": cf.Ball(2) & (cf.Ball(2) + np.array([3, 0])),
    "product": cf.Empty(1) * cf.Orthant(1),
    "sum": cf.Orthant(2) + HIDDEN,
    "moved": -2 * HIDDEN + 1,
    "image": np.ones((2, 2)) @ HIDDEN,
    "preimage": cf.Simplex(2).preimage([[1, 1], [-1, -1]]),
    "hull": cf.hull(HIDDEN, -HIDDEN),
    "face": cf.Orthant(2).subdifferential([1, 0]),
}


@pytest.mark.parametrize("name", EMPTY)
def test_an_empty_set_is_a_value_with_no_point_and_no_flow(name):
    C, w, loss = EMPTY[name], [1.0, -2.0], cf.LeastSquares(np.eye(2), [1, 1])
    assert C.is_empty
    assert C.support(w) == C.support([0, 0]) == -np.inf
    assert w not in C
    assert C.subdifferential(w).is_empty
    assert C.normal_cone(w).is_empty
    np.testing.assert_allclose(C.polar().project(w), w)
    np.testing.assert_allclose(cf.hull(C, cf.Simplex(2)).project(w), [1, 0], atol=1e-12)
    for call in (
        lambda: C.project(w),
        lambda: C.support_point(w),
        lambda: C.project_dual(w),
        lambda: C.minimize(loss),
        lambda: C.argmin_on_face(loss, w),
        lambda: cf.limiting_flow(C, loss, w),
        lambda: cf.inverse_scale_space(C, loss),
    ):
        with pytest.raises(cf.AssumptionError, match="empty"):
            call()


def test_a_face_that_only_the_closure_has_is_not_passed_off_as_whole():
    """Seen along one of its edges, the cone is an open half-plane and a point."""
    shadow = np.array([[1, -1, 0], [0, 0, 1]]) @ cf.SecondOrderCone(3)
    wedge = cf.SecondOrderCone(3) + cf.ConvexHull([[0, 0, 0]], rays=[[-1, -1, 0]])
    for C, w in ((shadow, [-1, 0]), (wedge, [-1, 1, 0])):
        assert C.support(w) == 0
        with pytest.warns(cf.AccuracyWarning, match="closure"):
            C.subdifferential(w)


def test_closed_sums_of_cones_give_their_faces_in_silence():
    C, rng = cf.SecondOrderCone(3) + cf.Orthant(3), np.random.default_rng(0)
    for angle in rng.uniform(0, np.pi / 2, 30):
        edge = np.array([1, -np.cos(angle), -np.sin(angle)])
        assert edge in C.subdifferential(edge * [-1, 1, 1])
