import base64
import dataclasses
import io
import re

import matplotlib
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from matplotlib.animation import FuncAnimation
from PIL import Image

import convexflow as cf
from convexflow.plotting.pace import frame_times, story_window
from convexflow.plotting.subject import subject_of

pytestmark = pytest.mark.filterwarnings(
    "error::UserWarning", "ignore::DeprecationWarning", "ignore:Animation was deleted"
)

PLANE = cf.Box([-np.inf] * 2, np.inf)


def separable(targets, **options):
    """Coordinate i jumps to targets[i] at s = 1 / targets[i]."""
    d = len(targets)
    loss = cf.LeastSquares(np.eye(d), targets)
    return cf.limiting_flow(cf.Orthant(d), loss, -np.ones(d), **options)


def last_frame(path, **options):
    """Return the axes of an animation, as they are in its last frame."""
    animation = path.animate(frames=2, **options)
    animation._func(1)
    return animation.figure.axes


def heights(ax, axis=1):
    return [bar.vertices[1, axis] for bar in ax.collections[0].get_paths()]


def paced(path, count):
    subject = subject_of(path)
    return frame_times(path, subject, story_window(path, subject, None), count)


def test_the_gif_is_what_matplotlib_draws_and_what_a_notebook_shows(tmp_path):
    settings = dict(matplotlib.rcParams)
    animation = separable([2, 1]).animate(frames=4, fps=5)
    assert isinstance(animation, FuncAnimation)
    animation.save(tmp_path / "flow.gif")
    with Image.open(tmp_path / "flow.gif") as gif:
        assert (gif.n_frames, gif.info["duration"], gif.info["loop"]) == (4, 200, 0)
        for k in (1, 3):
            gif.seek(k)
            animation._func(k)
            animation.figure.canvas.draw()
            drawn = np.asarray(animation.figure.canvas.buffer_rgba())[..., :3]
            errors = np.abs(np.asarray(gif.convert("RGB"), dtype=int) - drawn).max(axis=2)
            assert errors.max() < 40
            assert np.mean(errors == 0) > 0.97
    (data,) = re.findall(r'<img src="data:image/gif;base64,([^"]+)"', animation._repr_html_())
    assert base64.b64decode(data) == (tmp_path / "flow.gif").read_bytes()
    assert not pyplot.get_fignums()
    assert dict(matplotlib.rcParams) == settings


def test_matplotlibs_options_work_and_a_missing_ffmpeg_is_named(tmp_path, caplog):
    animation = separable([3, 2, 1]).animate(frames=2)
    with matplotlib.rc_context({"animation.ffmpeg_path": str(tmp_path / "absent")}):
        animation.save(tmp_path / "small.gif", dpi=20)
        with pytest.raises(cf.InputError, match=r"needs ffmpeg.*\.gif"):
            animation.save(tmp_path / "flow.mp4")
    with Image.open(tmp_path / "small.gif") as gif:
        assert (gif.n_frames, gif.width) == (2, 160)
    assert "unavailable" not in caplog.text


@pytest.mark.parametrize(
    "targets", [np.geomspace(1e-4, 1e4, 9), [1, 1 + 1e-6, 1 + 2e-6, 5], [1e4, 1.001, 1]]
)
def test_every_stage_has_frames_however_short(targets):
    times, events = paced(separable(targets), 60), np.sort(1 / np.array(targets))
    assert times[0] == 0
    assert (np.diff(times) > 0).all()
    assert np.bincount(np.searchsorted(events, times), minlength=len(events) + 1).min() >= 2


def test_the_quick_rise_of_a_smooth_flow_has_frames():
    path = cf.mirror_flow(cf.Entropy(2) / 1000, cf.LeastSquares(np.eye(2), [2, 1]), [-1, -1])
    x = path.primal(np.minimum(paced(path, 60), path.horizon)) / [2, 1]
    assert (((x > 0.1) & (x < 0.9)).sum(axis=0) >= 5).all()


def test_in_the_plane_the_points_follow_the_closed_form():
    animation = separable([2, 1]).animate(frames=9)
    x_ax, w_ax, _ = animation.figure.axes
    for k, s in enumerate(animation.times):
        animation._func(k)
        x, w = x_ax.lines[-1].get_xydata()[0], w_ax.lines[-1].get_xydata()[0]
        np.testing.assert_allclose(x, [2 * (s >= 0.5), s >= 1], atol=1e-12)
        np.testing.assert_allclose(w, np.minimum(-1 + s * np.array([2, 1]), 0), atol=1e-12)
        assert x_ax.patches[0].get_visible() == (s < 1)


def test_bars_have_plain_names_and_a_crowd_says_what_it_leaves_out():
    names = [f"_${k}^ of the data" for k in range(40)]
    b = np.zeros(40)
    b[[3, 39]] = 2, -1
    loss = cf.LeastSquares(pd.DataFrame(np.eye(40), columns=names), b)
    path = cf.inverse_scale_space(cf.norms.l1(40), loss)
    x_ax, _, strip = last_frame(path)
    shown = dict(zip((t.get_text() for t in x_ax.get_yticklabels()), heights(x_ax, 0), strict=True))
    assert {name: value for name, value in shown.items() if value} == {names[3]: 2, names[39]: -1}
    assert "24 of 40" in x_ax.get_title()
    assert names[39] in strip.texts[1].get_text()
    x_ax.figure.savefig(io.BytesIO(), dpi=20)
    assert heights(last_frame(path, coordinates=[names[39], 3])[0]) == [-1, 2]


def test_a_table_of_named_coefficients_is_bars():
    X, B = pd.DataFrame(np.eye(2), columns=["a", "b"]), np.array([[1, 2], [3, 4.0]])
    x_ax = last_frame(cf.inverse_scale_space(cf.norms.l1((2, 2)), cf.LeastSquares(X, B)))[0]
    assert x_ax.get_xticklabels()[2].get_text() == "(b, 0)"
    np.testing.assert_allclose(heights(x_ax), B.ravel())


def test_groups_are_bars_of_their_norms():
    loss = cf.LeastSquares(np.eye(3), [3, -1, 4])
    x_ax, w_ax, _ = last_frame(cf.inverse_scale_space(cf.norms.group(["a", "b", "a"]), loss))
    assert [text.get_text() for text in x_ax.get_xticklabels()] == ["a", "b"]
    np.testing.assert_allclose([heights(x_ax), heights(w_ax)], [[5, 1], [1, 1]], rtol=1e-4)


def test_a_matrix_is_its_eigenvalues_or_its_entries():
    path = cf.limiting_flow(cf.PSDCone(2), cf.LeastSquares(np.eye(4), [2, 1, 1, 2]), -np.eye(2))
    np.testing.assert_allclose(heights(last_frame(path)[0]), [3, 1], atol=1e-4)
    picture = last_frame(path, matrices="entries")[0].images[0].get_array()
    np.testing.assert_allclose(picture, [[2, 1], [1, 2]], atol=1e-4)


def test_a_picture_is_a_picture():
    b = np.array([[0, 0, 3], [1, 1, 3.0]])
    loss = cf.LeastSquares(np.eye(6), b.ravel())
    path = cf.inverse_scale_space(cf.norms.total_variation((2, 3), isotropic=False), loss)
    image = last_frame(path)[0].images[0]
    np.testing.assert_allclose(image.get_array(), b, atol=1e-9)
    np.testing.assert_allclose(image.get_clim(), (0, 3), atol=1e-9)
    np.testing.assert_allclose(heights(last_frame(path, view="bars")[0], 0), b.ravel(), atol=1e-9)
    flat = last_frame(separable(1 + b.ravel()), view=(2, 3))[0].images[0]
    np.testing.assert_allclose(flat.get_array(), 1 + b)


@pytest.mark.parametrize(
    "make",
    [
        lambda: separable([-1, -1]),
        lambda: separable([1, 2], horizon=0),
        lambda: separable([1, 2, 3], horizon=0),
        lambda: separable([1, 2], max_events=1),
        lambda: separable([1e30, 2e30]),
        lambda: separable([1, 2], method="projected", step=0.1, horizon=2),
        lambda: cf.mirror_flow(cf.Euclidean(PLANE), cf.LeastSquares(np.eye(2), [1, 2]), [0, 0]),
        lambda: cf.limiting_flow(cf.Box([1, 2], [1, 2]), cf.LeastSquares([[1, 1]], [0]), [1, 0]),
    ],
)
def test_degenerate_paths_play_without_a_warning(make):
    animation = make().animate(frames=3)
    assert np.isfinite(animation.times).all()
    assert animation._repr_html_().startswith("<img")


def test_the_subject_is_plain_data():
    def is_plain(value):
        if isinstance(value, tuple):
            return all(map(is_plain, value))
        if isinstance(value, np.ndarray):
            return value.dtype.kind in "if"
        return isinstance(value, str | int | None)

    loss = cf.LeastSquares(np.eye(2), [3, -1])
    subject = subject_of(cf.inverse_scale_space(cf.norms.group(["a", "b"]), loss), outlined=True)
    assert len(subject.plane.vertices) == 4
    assert is_plain(dataclasses.astuple(subject))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"view": "film"}, "view must be one of"),
        ({"view": "plane"}, "two coordinates"),
        ({"view": "picture"}, r"view=\(rows, columns\)"),
        ({"view": (2, 2)}, "rows × columns = 3"),
        ({"view": "plane", "coordinates": [0]}, "coordinates chooses bars"),
        ({"coordinates": []}, "coordinates is empty"),
        ({"frames": 1}, "frames must be at least 2"),
        ({"fps": 100}, "fps must be at most 50"),
        ({"fps": 0}, "fps must be"),
        ({"horizon": -1}, "horizon must be positive"),
    ],
)
def test_a_bad_option_is_named(options, message):
    with pytest.raises(cf.InputError, match=message):
        separable([3, 2, 1]).animate(**options)
