"""Sets given by support points."""

import numpy as np
import pytest

import convexflow as cf
from tests.support.described import OnlySupportPoint, Stadium


class Permutahedron(cf.ClosedConvexSet):
    polyhedral = True

    def support_point(self, w):
        return np.argsort(np.argsort(w)) + 1.0


def test_a_face_with_more_vertices_than_could_be_listed_is_exact():
    w = np.repeat([0.0, 1e-9], 20)
    face = Permutahedron(shape=40).subdifferential(1 + w)
    assert face.polyhedral
    expected = np.concatenate([np.arange(20, 0, -1), np.arange(40, 20, -1)])
    np.testing.assert_array_equal(face.support_point(-np.arange(40)), expected)
    np.testing.assert_allclose(face.project(np.zeros(40)), np.repeat([10.5, 30.5], 20), rtol=1e-12)


def test_flat_and_round_faces_of_a_stadium():
    C = Stadium(shape=2)
    flat = C.subdifferential([0, 1])
    np.testing.assert_allclose(flat.project([0.3, 5]), [0.3, 1], atol=1e-7)
    np.testing.assert_allclose(flat.project([4, 0]), [1, 1], atol=1e-7)
    np.testing.assert_array_equal(C.subdifferential([3, 4]).project([0, 0]), [1.6, 0.8])


@pytest.mark.parametrize("distance", [1e-9, 1e-5, 1, 1e6])
def test_projection_on_a_smooth_set_is_right_to_rounding(distance):
    C, generator = cf.Ellipsoid(np.diag([1, 4, 0.25, 2, 9])), np.random.default_rng(0)
    for w in generator.standard_normal((3, 5)):
        point = C.support_point(w)
        np.testing.assert_allclose(
            OnlySupportPoint(C).project(point + distance * w), point, atol=1e-10
        )


def test_an_oracle_that_is_not_a_maximiser_ends_in_a_complaint():
    class Swelling(cf.ClosedConvexSet):
        def support_point(self, w):
            self.size_so_far = getattr(self, "size_so_far", 1.0) * 1.01
            return self.size_so_far * w / (np.linalg.norm(w) or 1.0)

    with pytest.raises((cf.AccuracyWarning, cf.ConvergenceError), match="stalled"):
        Swelling(shape=2).project([3e3, 4e3])
