"""A path in the plane: x on the set beside w among the normal cones, still or moving."""

from collections.abc import Callable
from typing import Any

import numpy as np
from matplotlib.patches import FancyArrowPatch

from convexflow.errors import InputError
from convexflow.flows.display import short_name
from convexflow.flows.path import Path
from convexflow.flows.stored.record import Plane, Subject
from convexflow.inputs import Array, largest
from convexflow.plotting.canvas import INK, new_figure, plain_legend, require_axes
from convexflow.plotting.fan import draw_fan
from convexflow.plotting.marks import PATH_COLOURS, add_key, keys_on
from convexflow.plotting.outline import Frame
from convexflow.plotting.pace import from_zero, story_window, velocities
from convexflow.plotting.polytope import THIN
from convexflow.plotting.subject import default_caption, subject_of
from convexflow.plotting.timeline import primal_times, read_dual, read_primal

_TITLES = {
    "limit": ("x on the set", "w among its normal cones"),
    "inverse": ("x among the normal cones", "w in the dual ball"),
    "smooth": ("x in the domain", "w among its normal cones"),
}
# The room around a track among the cones, as a part of its size.
_MARGIN = 0.15
# The room around their apex is more, so that every cone shows.
_APEX_ROOM = 0.35
# The length of the arrow −∇ℓ(x), as a part of half the window.
_ARROW = 0.33
# A still with more than _MAX_ARROWS stages would be hidden by their arrows.
_MAX_ARROWS = 12
# On an exact path, a speed ≤ _STILL·(the greatest) is rounding.
_STILL = 1e-9
# Two numbered discs overlap if their distance is ≤ _DISC·(half the window).
_DISC = 0.085


def require_plane(subject: Subject) -> Plane:
    """Return the set of a path in the plane, and refuse any other path."""
    if subject.plane is None:
        raise InputError(
            f"view='plane' needs a path with two coordinates, but this one has shape "
            f"{subject.shape}. Leave view out."
        )
    return subject.plane


def plot_plane(
    path: Path,
    axes: list[Any] | None,
    horizon: float | None,
    label: str | None,
    legend: bool,
    style: dict[str, Any],
) -> list[Any]:
    """Draw the still of a path. On axes that have one already, draw only its two tracks."""
    for ax in axes or ():
        require_axes(ax)
    if axes is not None and (len(axes) != 2 or any(ax.name == "3d" for ax in axes)):
        raise InputError("ax must hold two flat axes for view='plane': one for x and one for w.")
    subject = subject_of(path, outlined=True)
    require_plane(subject)
    times = from_zero(path, subject, story_window(path, subject, horizon))
    x, w = read_primal(path, primal_times(path, times)), read_dual(path, subject, times)
    axes = axes or list(new_figure(8.4, 4.5).subplots(1, 2))
    layer = sum(not key.of_set for key in keys_on(axes[0]))
    frames = _widen(axes, subject, x, w) if layer else _backdrop(axes, subject, x, w)
    look = {"color": PATH_COLOURS[layer % len(PATH_COLOURS)], "linewidth": 1.8, "zorder": 4} | style
    jumps = np.flatnonzero(times[1:] == times[:-1]) + 1
    axes[0].plot(*np.insert(x, jumps, np.nan, axis=0).T, **look)
    axes[1].plot(*w.T, **look)
    for before, after in zip(x[jumps - 1], x[jumps], strict=True):
        _hop(axes[0], frames[0], before, after, look["color"])
    stages = np.append(0, jumps)
    axes[0].plot(*x[-1:].T, "o", markersize=5, color=look["color"], zorder=4)
    if layer:
        axes[0].plot(*x[stages].T, "o", markersize=4, color=look["color"], zorder=4)
    else:
        numbers = np.searchsorted(path.times, times[stages])
        for ax, frame, track in zip(axes, frames, (x, w), strict=True):
            _number(ax, frame, track[stages], numbers, look["color"])
            _point_on(ax, frame, track, stages, look["color"])
        if path.exact and len(stages) <= _MAX_ARROWS:
            _pushes(
                axes[0], x[stages], _arrows(path, subject, times[stages], frames[0]), look["color"]
            )
    caption = default_caption(path, subject) if label is None else str(label)
    add_key(axes[0], look["color"], caption, of_set=False, dashes=look.get("linestyle", "-"))
    if legend and (layer or label is not None):
        plain_legend(
            axes[1], [(key, key.caption or "") for key in keys_on(axes[0]) if not key.of_set]
        )
    return axes


def move_in_plane(
    axes: list[Any], path: Path, subject: Subject, track: Array, times: Array
) -> Callable[[int], list[Any]]:
    """Draw the backdrop, and return what draws frame k. The trails pass through `track`'s times."""
    trail_x, trail_w = read_primal(path, primal_times(path, track)), read_dual(path, subject, track)
    x, w = read_primal(path, np.minimum(times, path.horizon)), read_dual(path, subject, times)
    frames = _backdrop(axes, subject, trail_x, trail_w)
    arrows = _arrows(path, subject, times, frames[0])
    jumps = np.flatnonzero(track[1:] == track[:-1]) + 1
    (hops,) = axes[0].plot([], [], ":o", color=INK, linewidth=1.8, markersize=4, zorder=4)
    trails = [ax.plot([], [], color=INK, linewidth=1.8, zorder=4)[0] for ax in axes]
    ball = {"color": INK, "markeredgecolor": "white", "markersize": 10, "zorder": 6}
    heads = [ax.plot([], [], "o", **ball)[0] for ax in axes]
    arrow = _arrow(axes[0], x[0], x[0], INK)
    name = _name_arrow(axes[0], x[0], arrows[0], INK)

    def draw(k: int) -> list[Any]:
        seen = int(np.searchsorted(track, times[k], side="right"))
        past = jumps[jumps < seen]
        pairs = np.stack([trail_x[past - 1], trail_x[past], np.nan * trail_x[past]], axis=1)
        hops.set_data(*pairs.reshape(-1, 2).T)
        trails[0].set_data(*np.vstack([np.insert(trail_x[:seen], past, np.nan, axis=0), x[k]]).T)
        trails[1].set_data(*np.vstack([trail_w[:seen], w[k]]).T)
        for head, point in zip(heads, (x[k], w[k]), strict=True):
            head.set_data(*point[:, None])
        arrow.set_positions(x[k], x[k] + arrows[k])
        _place(name, x[k], arrows[k])
        for artist in (arrow, name):
            artist.set_visible(bool(arrows[k].any()))
        return [hops, *trails, arrow, name, *heads]

    return draw


def _cone_frame(plane: Plane, track: Array) -> Frame:
    """Return a window around the apex and a track, in which normals look normal to the set."""
    # Under x = h·u the pairing ⟨w, x⟩ is kept by w = v / h. The window is square in v.
    half = Frame(plane.lower, plane.upper).half
    unit = half.min() / half
    points = np.vstack([track / unit, np.zeros(2)])
    size = largest(np.ptp(points, axis=0)) or 1.0
    lower = np.minimum(points.min(axis=0) - _MARGIN * size, -_APEX_ROOM * size)
    upper = np.maximum(points.max(axis=0) + _MARGIN * size, _APEX_ROOM * size)
    box = Frame(lower, upper)
    return Frame((box.centre - box.half.max()) * unit, (box.centre + box.half.max()) * unit)


def _backdrop(axes: list[Any], subject: Subject, x: Array, w: Array) -> list[Frame]:
    """Draw the set and its cones, and return the windows of x and of w."""
    plane, inverse = require_plane(subject), subject.kind == "inverse"
    order = -1 if inverse else 1
    frames = [Frame(plane.lower, plane.upper), _cone_frame(plane, x if inverse else w)]
    set_ax, cone_ax = axes[::order]
    draw_fan(set_ax, cone_ax, plane, frames[1])
    frames = frames[::order]
    # A set that fills its window, as the whole plane does, shows no cone.
    fills = len(plane.vertices) == 4 and np.abs(plane.vertices).min() > 1 - THIN
    titles = ("primal x", "dual w") if fills else _TITLES[subject.kind]
    for ax, frame, letter, title in zip(axes, frames, "xw", titles, strict=True):
        _show(ax, frame)
        ax.set(title=title, box_aspect=1)
        ax.locator_params(nbins=5, steps=[1, 2, 5, 10])
        for index, axis in enumerate((ax.xaxis, ax.yaxis)):
            name = short_name(subject.labels[index]) if subject.labels else f"{letter}[{index}]"
            axis.set_label_text(name, parse_math=False, usetex=False)
    return frames


def _widen(axes: list[Any], subject: Subject, x: Array, w: Array) -> list[Frame]:
    """Zoom out of the cones until they hold another track, and return both windows."""
    frames = [Frame(*np.sort([ax.get_xlim(), ax.get_ylim()]).T) for ax in axes]
    side = 0 if subject.kind == "inverse" else 1
    if (reach := largest(frames[side].inward((x, w)[side]))) > 1:
        half = frames[side].half * reach * (1 + _MARGIN)
        frames[side] = Frame(frames[side].centre - half, frames[side].centre + half)
        _show(axes[side], frames[side])
    return frames


def _show(ax: Any, frame: Frame) -> None:
    ax.set(xlim=(frame.lower[0], frame.upper[0]), ylim=(frame.lower[1], frame.upper[1]))


def _arrows(path: Path, subject: Subject, times: Array, frame: Frame) -> Array:
    """Return −∇ℓ(x) at each time, as an arrow. On an exact path only its direction is shown."""
    # A gradient scales as w does. So on the page the arrow is parallel to the track of w.
    pushes = velocities(path, subject, times) * (frame.half / frame.half.max())
    speeds = np.hypot(*pushes.T)
    shares = speeds / (speeds.max() or 1.0)
    lengths = _ARROW * (shares > _STILL if path.exact else np.sqrt(shares))
    lengths[lengths < _DISC] = 0.0
    return np.asarray(
        pushes / np.where(speeds > 0, speeds, 1)[:, None] * lengths[:, None] * frame.half
    )


def _arrow(ax: Any, tail: Array, head: Array, colour: Any, **changes: Any) -> Any:
    look = {"arrowstyle": "-|>", "mutation_scale": 13, "linewidth": 1.5, "shrinkA": 0, "shrinkB": 0}
    look |= {"color": colour, "zorder": 5, "clip_on": False, "in_layout": False}
    return ax.add_artist(FancyArrowPatch(tuple(tail), tuple(head), **(look | changes)))  # type: ignore[arg-type]


def _name_arrow(ax: Any, tail: Array, arrow: Array, colour: Any) -> Any:
    name = ax.text(*tail, "−∇ℓ(x)", color=colour, zorder=5, in_layout=False)
    _place(name, tail, arrow)
    return name


def _place(name: Any, tail: Array, arrow: Array) -> None:
    """Put the name of an arrow just past its head."""
    name.set_position(tail + 1.05 * arrow)
    name.set(ha="left" if arrow[0] >= 0 else "right", va="bottom" if arrow[1] >= 0 else "top")


def _pushes(ax: Any, points: Array, arrows: Array, colour: Any) -> None:
    """Draw −∇ℓ(x) at each stage, and name the first."""
    moving = np.flatnonzero(arrows.any(axis=1))
    for k in moving:
        _arrow(ax, points[k], points[k] + arrows[k], colour)
    if len(moving):
        _name_arrow(ax, points[moving[0]], arrows[moving[0]], colour)


def _hop(ax: Any, frame: Frame, before: Array, after: Array, colour: Any) -> None:
    """Draw a jump of x as a dotted arc, which bows outward, clear of the edge that it follows."""
    (a, b), (c, d) = frame.inward(before), frame.inward(after)
    if np.hypot(c - a, d - b) > 2 * _DISC:
        bow = f"arc3,rad={0.25 if a * d > b * c else -0.25}"
        look = {"connectionstyle": bow, "shrinkA": 9, "shrinkB": 9, "alpha": 0.6, "zorder": 2.5}
        _arrow(ax, before, after, colour, arrowstyle="-", linestyle=":", **look)


def _number(ax: Any, frame: Frame, points: Array, numbers: Any, colour: Any) -> None:
    """Mark each event by its number, or by a dot where that would cover an earlier number."""
    ax.plot(*points.T, "o", markersize=4, color=colour, zorder=5)
    places, kept = frame.inward(points), [0]
    for k in range(1, len(points)):
        if np.hypot(*(places[kept] - places[k]).T).min() > _DISC:
            kept.append(k)
    ax.plot(*points[kept].T, "o", markersize=12, color=colour, markerfacecolor="white", zorder=6)
    for k in kept:
        look = {"ha": "center", "va": "center_baseline", "size": 8, "weight": "bold", "zorder": 7}
        ax.text(*points[k], str(numbers[k]), color=colour, **look)


def _point_on(ax: Any, frame: Frame, track: Array, stages: Any, colour: Any) -> None:
    """Put an arrowhead halfway along each stage of a track that is long enough to hold one."""
    for piece in np.split(frame.inward(track), stages[1:]):
        way = np.append(0, np.cumsum(np.hypot(*np.diff(piece, axis=0).T)))
        if way[-1] > 2 * _DISC:
            marks = way[-1] / 2 + _DISC * np.array([0.0, 0.4])
            tail, head = np.column_stack([np.interp(marks, way, column) for column in piece.T])
            _arrow(ax, frame.outward(tail), frame.outward(head), colour, mutation_scale=15)
