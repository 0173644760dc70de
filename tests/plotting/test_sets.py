import io

import cvxpy as cp
import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy.spatial import ConvexHull

import convexflow as cf
from convexflow.plotting.outline import Frame, outline

# Matplotlib warns of a bad picture. The deprecations in its own dependencies are not ours.
pytestmark = pytest.mark.filterwarnings("error::UserWarning", "ignore::DeprecationWarning")


class Disc(cf.ClosedConvexSet):
    def project(self, x):
        return x / max(1, np.linalg.norm(x))


class Parabola(cf.ClosedConvexSet):
    def constraints(self, x):
        return [x[1] >= cp.square(x[0])]


class Square(cf.ClosedConvexSet):
    def support_point(self, w):
        return np.where(w > 0, 1.0, -1.0)


def area(ax):
    return ConvexHull(ax.collections[0].get_paths()[0].vertices).volume


def notes(ax):
    return [text.get_text() for text in ax.texts if text.get_text()]


@pytest.mark.parametrize(
    ("C", "expected"),
    [
        (cf.L1Ball(2), 2),
        (cf.L1Ball(2) + 0.5 * cf.Ball(2), 2 + 2 * np.sqrt(2) + np.pi / 4),
        (cf.Ball(2, radius=10), 16),
        (cf.Orthant(2), 4),
        (cf.Halfspace([1, 2], 0), 8),
        (cf.Box([-np.inf, 0], [np.inf, 1]), 4),
        (Disc(2), np.pi),
        (Square(2), 4),
        (Parabola(2), 8 * np.sqrt(2) / 3),
    ],
    ids=repr,
)
def test_the_picture_has_the_area_of_the_set_in_the_window(C, expected):
    assert area(C.plot(limits=(-2, 2))) == pytest.approx(expected, rel=4e-3)


@pytest.mark.parametrize(
    ("C", "bounded", "expected"),
    [
        (cf.L1Ball(3), True, 4 / 3),
        (cf.Ball(3), True, 4 * np.pi / 3),
        (cf.Orthant(3), False, 1),
        (cf.SecondOrderCone(3), False, np.pi / 3),
        (cf.Halfspace([1, 2, 3], 0), False, 4),
    ],
    ids=repr,
)
def test_a_solid_has_the_volume_of_the_set_in_the_window(C, bounded, expected):
    body = outline(C, Frame(-np.ones(3), np.ones(3)), bounded, 5e-3)
    assert ConvexHull(body.vertices).volume == pytest.approx(expected, rel=1e-2)
    assert all(C.contains(vertex, tol=1e-6) for vertex in body.vertices + 0.0)


@pytest.mark.parametrize("scale", [1e-100, 1, 1e100])
def test_the_window_follows_the_set(scale):
    ax = (scale * (cf.Orthant(2) + np.array([3, -4]))).plot()
    (left, right), (bottom, top) = np.array([ax.get_xlim(), ax.get_ylim()]) / scale
    assert 1 < left < 3 < right < 10
    assert -6 < bottom < -4 < top < 6
    corners = ax.collections[0].get_paths()[0].vertices / scale
    assert ConvexHull(corners).volume == pytest.approx((right - 3) * (top + 4))


def test_the_window_reaches_the_asymptotes():
    class Hyperbola(cf.ClosedConvexSet):
        def constraints(self, x):
            return [x[1] >= cp.inv_pos(x[0])]

    ax = Hyperbola(2).plot()
    assert ax.get_xlim()[0] < 0 < 1 < ax.get_xlim()[1] < 10


def test_only_true_edges_are_outlined():
    assert len(cf.Orthant(2).plot().collections[1].get_segments()) == 2
    cube = cf.L1Ball(3).polar().plot()
    cube.figure.savefig(io.BytesIO(), dpi=30)
    assert len(cube.collections[1].get_segments()) == 12


def test_flat_and_empty_sets():
    ends = cf.Simplex(2).plot().lines[0].get_xydata()
    np.testing.assert_allclose(sorted(ends.tolist()), [[0, 1], [1, 0]], atol=1e-12)
    np.testing.assert_allclose(cf.Singleton([3, 4]).plot().lines[0].get_xydata(), [[3, 4]])
    triangle = outline(cf.Simplex(3), Frame(-np.ones(3), np.ones(3)), True, 1e-3)
    assert (triangle.dimension, len(triangle.vertices)) == (2, 3)
    assert notes(cf.Empty(3).plot(direction=[1, 0, 0])) == ["the set is empty"]
    assert notes(cf.Ball(2).plot(limits=(5, 6))) == ["the set is outside"]


def test_the_face_of_a_direction_is_highlighted():
    ax = (cf.L1Ball(2) + cf.Ball(2)).plot(direction=[1, 1])
    ends = ax.lines[-1].get_xydata() - np.sqrt(0.5)
    np.testing.assert_allclose(sorted(ends.tolist()), [[0, 1], [1, 0]], atol=1e-9)
    ray = cf.Orthant(2).plot(direction=[0, -1], limits=(-2, 2)).lines[-1].get_xydata()
    np.testing.assert_allclose(sorted(ray.tolist()), [[0, 0], [2, 0]], atol=1e-9)
    assert notes(cf.Orthant(2).plot(direction=[1, 0])) == ["the direction exposes no face"]


def test_a_path_is_drawn_over_its_set():
    loss = cf.LeastSquares(np.eye(2), [20, 10])
    ax = cf.Orthant(2).plot(path={"$a_$": cf.limiting_flow(cf.Orthant(2), loss, [-1, -1])})
    (jumps,) = [line.get_xydata() for line in ax.lines if line.get_markersize() == 5]
    np.testing.assert_allclose(jumps[[0, 1, 3, 4]], [[0, 0], [20, 0], [20, 0], [20, 10]])
    assert ax.get_xlim()[1] > 20
    ax.figure.savefig(io.BytesIO(), dpi=30)


def test_an_inverse_flow_shows_its_dual():
    K = cf.L1Ball(2).polar()
    ax = K.plot(path=cf.inverse_scale_space(K, cf.LeastSquares(np.eye(2), [20, 10])))
    (track,) = [line.get_xydata() for line in ax.lines if len(line.get_xdata()) > 1]
    np.testing.assert_allclose(np.unique(track.round(9), axis=0), [[0, 0], [1, 0.5], [1, 1]])
    assert ax.get_xlabel() == "w[0]"


def test_sets_share_axes():
    ax = Figure().add_subplot()
    assert cf.Ball(2, radius=5).plot(ax, label="_big") is ax
    cf.L1Ball(2).plot(ax, label="small")
    assert ax.get_xlim()[1] > 5
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["_big", "small"]
    assert (ax.collections[0].get_facecolor() != ax.collections[2].get_facecolor()).any()


@pytest.mark.parametrize(
    ("C", "options", "message"),
    [
        (cf.PSDCone(2), {}, "two or three dimensions"),
        (cf.Ball(3), {"ax": Figure().add_subplot()}, "with projection='3d'"),
        (cf.Ball(2), {"direction": [1, 2, 3]}, "direction has shape"),
        (cf.Ball(2), {"limits": (1, 0)}, "low < high"),
        (cf.Ball(2), {"path": [1, 2]}, "must be a Path"),
        (cf.Ball(2), {"color": "plaid"}, "color must be"),
        (cf.Ball(2), {"tol": 0}, "tol must be"),
    ],
)
def test_a_bad_argument_is_named(C, options, message):
    with pytest.raises(cf.InputError, match=message):
        C.plot(**options)
