import numpy as np
import pytest
from matplotlib import pyplot
from matplotlib.figure import Figure
from matplotlib.patches import FancyArrowPatch

import convexflow as cf

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "ignore::DeprecationWarning")

HEXAGON = np.array([[-1, -0.5], [-0.9, 0.5], [-0.1, 1.1], [0.9, 0.8], [1.3, -0.2], [-0.1, -0.95]])
A = np.array([[1, 0.8], [0, 0.7]])
LOSS = cf.LeastSquares(A, A @ [0.7, 0.5])


def on_hexagon(units=(1, 1), **options):
    loss = cf.LeastSquares(A / units, A @ [0.7, 0.5])
    w0 = np.divide([-0.9, -0.4], units)
    return cf.limiting_flow(cf.ConvexHull(HEXAGON * units), loss, w0, **options)


def still(path, **options):
    return path.plot(Figure().subplots(1, 2), view="plane", **options)


def cone_colour(ax, w):
    """Return the colour of the cone that is drawn at w, or None."""
    cones = ax.collections[0]
    pairs = zip(cones.get_paths(), cones.get_facecolors(), strict=False)
    return next((colour[:3] for wedge, colour in pairs if wedge.contains_point(w)), None)


def hue(colour):
    """Return what a colour shares with its tints."""
    return (1 - colour[:3]) / np.linalg.norm(1 - colour[:3])


def directions(ax, count=60):
    """Return points around the origin, evenly spread on the page."""
    angles = 0.01 + np.linspace(0, 2 * np.pi, count, endpoint=False)
    sides = np.ptp([ax.get_xlim(), ax.get_ylim()], axis=1)
    return np.column_stack([np.cos(angles), np.sin(angles)]) * sides


def numbers(ax):
    return {int(t.get_text()): t.get_position() for t in ax.texts if t.get_text().isdigit()}


def assert_cones_match_vertices(set_ax, cone_ax, vertices, rays=()):
    dots = set_ax.collections[2]
    assert len(dots.get_offsets()) == len(vertices)
    size = np.abs(vertices).max(axis=0) + 1e-12
    for w in directions(cone_ax):
        if any(np.dot(ray, w) > 0 for ray in rays):
            assert cone_colour(cone_ax, w) is None
            continue
        gaps = np.abs((dots.get_offsets() - vertices[np.argmax(vertices @ w)]) / size).max(axis=1)
        assert gaps.min() < 1e-3
        expected = hue(dots.get_facecolors()[gaps.argmin()])
        np.testing.assert_allclose(hue(cone_colour(cone_ax, w)), expected, atol=1e-6)


@pytest.mark.parametrize("units", [(1, 1), (1e4, 1e-3), (-1e-9, 1e-9)])
def test_each_cone_has_the_colour_of_the_vertex_that_it_exposes(units):
    assert_cones_match_vertices(*still(on_hexagon(units)), HEXAGON * units)


def test_an_unbounded_set_has_no_cone_where_the_window_cuts_it():
    C = cf.Polyhedron([[-1, 0], [0, -1], [-1, -1]], [0, 0, -1])
    axes = still(cf.limiting_flow(C, LOSS, [-3, -1]))
    assert_cones_match_vertices(*axes, np.eye(2), rays=np.eye(2))


def test_a_segment_has_two_half_planes():
    assert_cones_match_vertices(*still(cf.limiting_flow(cf.Simplex(2), LOSS, [-1, 0])), np.eye(2))


def test_a_users_polygon_is_drawn_from_its_support_points():
    C = cf.define_set(2, support_point=lambda w: HEXAGON[np.argmax(HEXAGON @ w)], polyhedral=True)
    assert_cones_match_vertices(*still(cf.limiting_flow(C, LOSS, [-0.9, -0.4])), HEXAGON)


def test_an_inverse_flow_has_x_among_the_cones_of_the_dual_ball():
    path = cf.inverse_scale_space(cf.norms.l1(2), cf.LeastSquares(np.eye(2), [2, -0.5]))
    x_ax, w_ax = still(path)
    assert_cones_match_vertices(w_ax, x_ax, np.array([[1, 1], [1, -1], [-1, 1], [-1, -1.0]]))
    np.testing.assert_allclose(list(numbers(x_ax).values()), [(0, 0), (2, 0), (2, -0.5)])
    np.testing.assert_allclose(list(numbers(w_ax).values()), [(0, 0), (1, -0.25), (1, -1)])


def test_a_point_of_a_curve_has_the_colour_of_its_normal():
    set_ax, cone_ax = still(cf.limiting_flow(cf.Ball(2), LOSS, [-1, 0.5], tol=1e-3))
    boundary = set_ax.collections[1]
    middles = np.mean(boundary.get_segments(), axis=1)
    np.testing.assert_allclose(np.hypot(*middles.T), 1, atol=3e-3)
    for point, colour in zip(middles, boundary.get_colors(), strict=True):
        drawn = cone_colour(cone_ax, point + 1e-6)
        np.testing.assert_allclose(hue(drawn), hue(colour), atol=0.1)


def test_stages_are_numbered_and_their_arrows_are_minus_the_gradient():
    path = on_hexagon()
    x_ax, w_ax = still(path)
    assert list(numbers(x_ax)) == list(numbers(w_ax)) == [0, 1, 2, 3, 4]
    x = np.array(list(numbers(x_ax).values()))
    np.testing.assert_allclose(x[[0, 1, 2, 4]], [*HEXAGON[:3], [0.7, 0.5]])
    np.testing.assert_allclose(list(numbers(w_ax).values()), path.dual(path.times), atol=1e-12)
    arrows = [
        arrow.get_path().vertices[[0, 2]]
        for arrow in x_ax.patches
        if isinstance(arrow, FancyArrowPatch) and arrow.get_linestyle() != ":"
    ]
    assert len(arrows) == 4
    for point, (tail, head) in zip(x, arrows, strict=False):
        push = A.T @ A @ ([0.7, 0.5] - point)
        np.testing.assert_allclose(tail, point, atol=1e-6)
        assert (head - tail) @ push > 0.999 * np.hypot(*(head - tail)) * np.hypot(*push)


def test_a_second_path_adds_only_its_tracks():
    axes = still(cf.limiting_flow(cf.Orthant(2), LOSS, [-1, -1]))
    before = [len(ax.collections) for ax in axes]
    smooth = cf.mirror_flow(cf.Entropy(2) / 5, LOSS, [-4, -1])
    assert smooth.plot(axes, view="plane", label="_$μ", color="red") is axes
    assert [len(ax.collections) for ax in axes] == before
    assert [text.get_text() for text in axes[1].get_legend().get_texts()] == ["limit", "_$μ"]
    np.testing.assert_allclose(axes[1].lines[-1].get_xydata()[0], [-4, -1])
    assert axes[1].get_xlim()[0] < -4


def test_a_late_stage_of_a_small_coordinate_is_not_cut_off():
    loss = cf.LeastSquares(np.eye(2), [1000, 1])
    x_ax, _ = still(cf.mirror_flow(cf.Entropy(2) / 50, loss, [-1, -1]))
    np.testing.assert_allclose(x_ax.lines[0].get_xydata()[-1], [1000, 1], rtol=0.03)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"view": "fan"}, "view must be one of"),
        ({"ax": Figure().subplots()}, "two flat axes"),
        ({"panels": "primal"}, "panels does not apply"),
        ({"matrices": "entries"}, "matrices does not apply"),
    ],
)
def test_a_bad_option_is_named_and_leaves_no_figure(options, message):
    with pytest.raises(cf.InputError, match=message):
        on_hexagon().plot(**{"view": "plane"} | options)
    assert not pyplot.get_fignums()


def test_three_coordinates_are_refused():
    path = cf.limiting_flow(cf.Orthant(3), cf.LeastSquares(np.eye(3), [1, 2, 3]), -np.ones(3))
    with pytest.raises(cf.InputError, match=r"two coordinates.*\(3,\)"):
        path.plot(view="plane")
