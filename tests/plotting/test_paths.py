import io
import pickle

import matplotlib
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from matplotlib.figure import Figure

import convexflow as cf

# Matplotlib warns of a bad picture. The deprecations in its own dependencies are not ours.
pytestmark = pytest.mark.filterwarnings("error::UserWarning", "ignore::DeprecationWarning")


def separable(targets, **options):
    """Coordinate i jumps to targets[i] at s = 1 / targets[i]."""
    d = len(targets)
    loss = cf.LeastSquares(np.eye(d), targets)
    return cf.limiting_flow(cf.Orthant(d), loss, -np.ones(d), **options)


def smooth(targets, mu=50, **options):
    d = len(targets)
    loss = cf.LeastSquares(np.eye(d), targets)
    return cf.mirror_flow(cf.Entropy(d) / mu, loss, -np.ones(d), **options)


def recovery(d, support):
    A = np.random.default_rng(0).standard_normal((60, d))
    b = A[:, support] @ np.linspace(2, 3, len(support))
    return cf.inverse_scale_space(cf.L1Ball(d).polar(), cf.LeastSquares(A, b))


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def colours(lines):
    return {line.get_label(): line.get_color() for line in lines}


def last_values(ax):
    return [line.get_ydata()[-1] for line in ax.lines]


def render(axes):
    np.ravel(axes)[0].figure.savefig(io.BytesIO(), format="png", dpi=30)


def test_jumps_are_vertical_and_the_last_plateau_shows():
    primal, dual, loss = separable([2, 1]).plot()
    end = primal.get_xlim()[1]
    assert end > 1.05
    expected = [(0, 0), (0.5, 0), (0.5, 2), (1, 2), (1, 2), (end, 2)]
    np.testing.assert_allclose(primal.lines[0].get_xydata(), expected)
    np.testing.assert_allclose(dual.lines[1].get_ydata(), [-1, -0.5, -0.5, 0, 0, 0], atol=1e-14)
    np.testing.assert_allclose(loss.lines[0].get_ydata(), [2.5, 2.5, 0.5, 0.5, 0, 0])
    assert loss.get_yscale() == "log"
    assert 0.05 < loss.get_ylim()[0] < 0.5
    assert [text.get_text() for text in loss.texts] == ["zero"]
    bottom, top = loss.get_ylim()
    assert min(*loss.get_yticks(), *loss.get_yticks(minor=True)) > bottom**0.9 * top**0.1


@pytest.mark.parametrize("method", ["auto", "implicit"])
def test_a_matrix_shows_its_eigenvalues_with_their_jumps(method):
    loss = cf.LeastSquares(np.eye(4), [2, 1, 1, 2])
    path = cf.limiting_flow(cf.PSDCone(2), loss, -np.eye(2), method=method)
    primal, dual, _ = path.plot()
    assert primal.get_xlim()[1] > 1.05
    np.testing.assert_allclose(last_values(primal), [3, 1], atol=1e-4)
    np.testing.assert_allclose(last_values(dual), [0, 0], atol=1e-4)
    s, second = primal.lines[1].get_data()
    np.testing.assert_allclose(second[s == path.times[-1]], [0, 1], atol=1e-3)


def test_a_rectangle_shows_its_singular_values():
    target = np.array([[1, 2, 0], [0, 1, 3.0]])
    path = cf.inverse_scale_space(
        cf.SpectralBall((2, 3)), cf.LeastSquares(np.eye(6), target.ravel())
    )
    np.testing.assert_allclose(last_values(path.plot()[0]), np.linalg.svdvals(target), rtol=1e-4)
    entries = path.plot(panels="primal", matrices="entries")
    np.testing.assert_allclose(last_values(entries), target.ravel(), atol=1e-4)


def test_a_product_shows_each_part_in_its_own_way():
    loss = cf.LeastSquares(np.eye(6), [4, 5, 2, 1, 1, 2])
    w0 = [-1, -1, -1, 0, 0, -1]
    limit = cf.limiting_flow(cf.Orthant(2) * cf.PSDCone(2), loss, w0, tol=1e-4)
    flow = cf.mirror_flow(cf.Entropy(2) * cf.VonNeumann(2) / 30, loss, w0)
    for path in (limit, flow):
        primal = path.plot(panels="primal")
        np.testing.assert_allclose(last_values(primal), [4, 5, 3, 1], atol=1e-2)
        assert legend(primal) == ["x[0]", "x[1]", "λ[0] of part 1", "λ[1] of part 1"]


def test_a_crowd_is_grey_and_the_coordinates_in_use_have_colours():
    support = [3, 500, 999]
    path = recovery(1000, support)
    primal, dual, _ = path.plot()
    assert colours(primal.lines) == colours(dual.lines)
    assert len(set(colours(primal.lines).values())) == len(primal.lines) <= 12
    assert {f"x[{i}]" for i in support} <= set(legend(primal))
    assert legend(primal)[-1] == f"{1000 - len(primal.lines)} more"


def test_the_cost_of_a_picture_does_not_grow_with_the_crowd():
    path = recovery(30_000, [7, 11])
    dual = path.plot(panels="dual")
    band, grey = dual.collections
    assert len(grey.get_segments()) <= 100
    w = np.delete(path.dual(dual.get_xlim()[1]), [line.index for line in dual.lines])
    outline = band.get_paths()[0].vertices
    edge = outline[outline[:, 0] == dual.get_xlim()[1], 1]
    np.testing.assert_allclose([edge.min(), edge.max()], [w.min(), w.max()])


def test_a_second_path_keeps_the_colours_and_changes_the_dashes():
    axes = recovery(40, [5, 30]).plot()
    first = list(axes[0].lines)
    assert recovery(40, [1, 30]).plot(axes, label="other") is axes
    second = axes[0].lines[len(first) :]
    assert colours(second)["x[30]"] == colours(first)["x[30]"]
    assert colours(second)["x[1]"] not in colours(first).values()
    assert second[0].get_linestyle() != first[0].get_linestyle()
    assert legend(axes[2]) == ["limit", "other"]


@pytest.mark.parametrize("targets", [[2, 1], [1e3, 1]])
def test_a_smooth_flow_widens_the_window_of_its_limit_and_keeps_its_depth(targets):
    axes = separable(targets).plot()
    depth, flow = axes[2].get_ylim()[0], smooth(targets, horizon=50)
    flow.plot(axes)
    assert (axes[0].get_xlim()[1], axes[0].get_xscale(), axes[2].get_ylim()[0]) == (
        50,
        "log",
        depth,
    )
    s, x = axes[0].lines[-1].get_data()
    fine = np.geomspace(s[0], s[-1], 2000)
    np.testing.assert_allclose(np.interp(fine, s, x), flow.primal(fine)[:, 1], atol=0.03)


def test_a_later_path_widens_the_window_to_its_events():
    axes = separable([0.1, 0.2]).plot(separable([2, 1]).plot())
    assert axes[0].get_xlim()[1] > 10


def test_widely_spread_events_get_a_logarithmic_time():
    path = separable([1e4, 1, 1e-3])
    primal = path.plot()[0]
    start, end = primal.get_xlim()
    assert primal.get_xscale() == "log"
    assert 1e-6 < start < 5e-5
    assert 2e3 < end < 1e5
    assert path.plot(xscale="linear", horizon=2)[0].get_xlim() == (0, 2)


@pytest.mark.parametrize(
    "make",
    [
        lambda: separable([-1, -1]),
        lambda: separable([1, 2], horizon=0),
        lambda: separable([1, 2], max_events=1),
        lambda: separable([1e30, 2e30]),
        lambda: separable([1e-30, 2e-30]),
        lambda: separable(-np.ones(20)),
        lambda: separable([1, 2], method="projected", step=0.1, horizon=2),
        lambda: smooth([1, 2], horizon=0),
        lambda: smooth([1, -2]),
    ],
)
@pytest.mark.parametrize("xscale", [None, "log"])
def test_degenerate_paths_draw_without_a_warning(make, xscale):
    axes = make().plot(xscale=xscale)
    assert all(np.isfinite(line.get_xydata()).all() for ax in axes for line in ax.lines)
    assert all(ax.lines and np.less(*ax.get_ylim()) for ax in axes)


def test_a_path_that_stops_on_a_jump_shows_where_it_landed():
    line = separable([2, 1], max_events=1).plot()[0].lines[0]
    assert tuple(line.get_xydata()[-1]) == (0.5, 2)
    assert line.get_marker() == "o"


def test_names_and_labels_that_are_no_mathematics_are_plain_text():
    names = ["<b>", "$x_", "$a_$", "_hidden"]
    loss = cf.LeastSquares(pd.DataFrame(np.eye(4), columns=names), [1, 2, 3, 4])
    path = cf.limiting_flow(cf.Orthant(4), loss, -np.ones(4))
    axes = path.plot(label="_$b^$")
    assert legend(axes[0]) == names
    assert legend(axes[2]) == ["_$b^$"]
    render(axes)
    axes[1].legend(handles=axes[1].lines[:3])
    render(axes)
    chosen = path.plot(panels="primal", coordinates=["$x_", -1])
    assert legend(chosen) == ["$x_", "_hidden", "2 more"]


def test_axes_go_in_and_out_and_nothing_global_changes():
    settings = dict(matplotlib.rcParams)
    path, figure = separable([2, 1]), Figure()
    one, *three = figure.subplots(4)
    assert path.plot(one, lw=3, color="red") is one
    assert {(line.get_linewidth(), line.get_color()) for line in one.lines} == {(3, "red")}
    assert path.plot(three) is three
    assert not pyplot.get_fignums()
    assert dict(matplotlib.rcParams) == settings
    assert len(pickle.loads(pickle.dumps(figure)).axes[0].lines) == 2


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"ax": "left"}, "ax must be Matplotlib axes"),
        ({"ax": Figure().subplots(4)}, "one axes for each"),
        ({"panels": "gradient"}, "panels must be one of"),
        ({"xscale": "symlog"}, "xscale must be one of"),
        ({"matrices": None}, "matrices must be one of"),
        ({"horizon": -1}, "horizon must be positive"),
        ({"coordinates": ["age"]}, "neither a column name"),
        ({"colour": "red"}, "colour"),
    ],
)
def test_a_bad_option_is_named_and_leaves_no_figure(options, message):
    with pytest.raises(cf.InputError, match=message):
        separable([2, 1]).plot(**options)
    assert not pyplot.get_fignums()
