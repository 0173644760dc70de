"""The picture of a set in two or three dimensions, with a face and with paths."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.colors import is_color_like, to_rgba
from matplotlib.patches import Patch
from numpy.typing import ArrayLike

from convexflow.errors import InputError
from convexflow.flows.display import short_name
from convexflow.flows.path import Path
from convexflow.flows.stored.record import Subject
from convexflow.inputs import Array, as_array, as_number, as_tolerance, describe, norm
from convexflow.plotting.canvas import PALETTE, new_figure, plain_legend, require_axes
from convexflow.plotting.marks import add_key, draw_body, draw_track, keys_on, track_of
from convexflow.plotting.outline import (
    MAX_ASPECT,
    PLANE_TOL,
    Frame,
    choose_frame,
    extent,
    landmarks,
    outline,
)
from convexflow.plotting.polytope import Polytope
from convexflow.plotting.subject import subject_of
from convexflow.sets.base import ClosedConvexSet
from convexflow.sets.overrides import followed

# The gap between a curved solid and its picture is above a pixel, as it takes about 8 / tol calls.
_SOLID_TOL = 1.2e-2
# Far below a pixel of any figure, and already 80000 calls for a solid.
_FINEST = 1e-4

_FACE_COLOUR = PALETTE[3]
_SET_COLOURS = (PALETTE[0], PALETTE[2], PALETTE[4], PALETTE[7], PALETTE[8], PALETTE[5])


def plot_set(
    C: ClosedConvexSet,
    ax: Any = None,
    direction: ArrayLike | None = None,
    *,
    path: Path | Sequence[Path] | dict[str, Path] | None = None,
    limits: ArrayLike | None = None,
    color: Any = None,
    label: str | None = None,
    tol: float | None = None,
) -> Any:
    """Draw a set whose points have two or three entries, from its oracles alone.

    An unbounded set is clipped to the window, and has no outline, or a hairline, where it is cut.

    Parameters
    ----------
    C : ClosedConvexSet
        The set to draw.
    ax : Axes, optional
        Where to draw; with ``projection="3d"`` for three dimensions. By default, on a new figure.
    direction : array_like, optional
        A direction w. It is drawn as an arrow, and the face ∂σ_C(w) is highlighted.
    path : Path, sequence of Path, or dict from label to Path, optional
        Flows to draw over the set, from a ring to a star, with their jumps as dotted lines. What is
        drawn is x; for an inverse scale space flow it is w, which stays in K.
    limits : array_like, optional
        The window: a pair (low, high), or one for each coordinate. By default it holds the corners
        of the set, the paths, and what is on the axes already.
    color : color, optional
        Any Matplotlib colour. By default each set on the axes takes the next of six.
    label : str, optional
        The name of the set in the legend. Matplotlib typesets it, as it does those of paths.
    tol : float, optional
        The largest gap between the set and its picture, relative to the window.

    Returns
    -------
    Axes
        The axes that were drawn on.

    Examples
    --------
    >>> import convexflow as cf
    >>> path = cf.limiting_flow(cf.L1Ball(2), cf.LeastSquares([[1, 0], [0, 1]], [1, 1]), [-1, 0])
    >>> cf.L1Ball(2).plot(direction=[1, 1], path=path).get_xlabel()
    'x[0]'
    """
    _check(C, ax, color)
    C = followed(C)
    default = _SOLID_TOL if C.size == 3 and not C.polyhedral else PLANE_TOL
    tol = default if tol is None else as_tolerance(as_number(tol, "tol", minimum=_FINEST), default)
    w = None if direction is None else as_array(direction, "direction", C.shape)
    paths = _paths(path)
    subjects = [subject_of(flow) for _, flow in paths]
    for subject in subjects:
        if subject.size != C.size:
            raise InputError(f"path has shape {subject.shape}, but {C!r} has {C.shape}.")
    tracks = [track_of(flow, subject) for (_, flow), subject in zip(paths, subjects, strict=True)]
    empty = C.is_empty
    bounds = np.zeros((2, C.size)) if empty else extent(C)
    if limits is None:
        points = [landmarks(C, bounds), *(track.points for track in tracks)]
        frame = _widened(choose_frame(np.vstack(points), bounds), ax)
    else:
        frame = _as_frame(limits, C.size)
    bounded = bool(np.isfinite(bounds).all())
    body = Polytope(np.empty((0, C.size))) if empty else outline(C, frame, bounded, tol)

    ax = _new_axes(body) if ax is None else ax
    if C.size == 3:
        # Sorted by depth, a path or a face could vanish behind the set that it lies on.
        ax.computed_zorder = False
    if color is None:
        color = _SET_COLOURS[sum(key.of_set for key in keys_on(ax)) % len(_SET_COLOURS)]
    draw_body(ax, body, frame, color, C.polyhedral, highlight=False)
    add_key(ax, color, label, of_set=True)
    notes = ["the set is empty" if empty else "the set is outside"] if body.dimension < 0 else []
    if w is not None and not empty:
        notes += _draw_face(ax, C, w, frame, body, bounded, tol)
    for (caption, _), track in zip(paths, tracks, strict=True):
        draw_track(ax, track, caption)
    _dress(ax, frame, subjects[0] if paths else None, notes)
    return ax


def _check(C: Any, ax: Any, color: Any) -> None:
    if not isinstance(C, ClosedConvexSet):
        raise InputError(f"C must be a ClosedConvexSet, not {type(C).__name__}.")
    if C.size not in (2, 3):
        raise InputError(
            f"Only a set in two or three dimensions can be drawn, but {C!r} has shape {C.shape}. "
            "Draw an image of it: L @ C, for a matrix L with two or three rows."
        )
    if color is not None and not is_color_like(color):
        raise InputError(f"color must be a Matplotlib colour, not {describe(color)}.")
    if ax is not None:
        require_axes(ax)
        if (ax.name == "3d") != (C.size == 3):
            raise InputError(
                f"{C!r} has {C.size} dimensions, so ax must be made "
                f"{'with' if C.size == 3 else 'without'} projection='3d'."
            )


def _paths(path: Any) -> list[tuple[str | None, Path]]:
    """Return the paths, each with its label."""
    if isinstance(path, dict):
        paths: list[tuple[str | None, Any]] = [(str(name), flow) for name, flow in path.items()]
    else:
        listed = [] if path is None else path if isinstance(path, list | tuple) else [path]
        paths = [(None, flow) for flow in listed]
    for _, flow in paths:
        if not isinstance(flow, Path):
            raise InputError(f"path must be a Path or hold some, not {type(flow).__name__}.")
    return paths


def _as_frame(limits: ArrayLike, size: int) -> Frame:
    pairs = as_array(limits, "limits")
    if pairs.shape not in ((2,), (size, 2)) or (pairs[..., 0] >= pairs[..., 1]).any():
        raise InputError(
            f"limits must be a pair (low, high) with low < high, or {size} such pairs, "
            f"not {describe(pairs)}."
        )
    return Frame(*np.broadcast_to(pairs, (size, 2)).T)


def _widened(frame: Frame, ax: Any) -> Frame:
    """Return the smallest frame that also holds what the axes show."""
    if ax is None or not ax.has_data():
        return frame
    shown = np.sort([getattr(ax, f"get_{name}lim")() for name in "xyz"[: len(frame.lower)]])
    return Frame(np.minimum(frame.lower, shown[:, 0]), np.maximum(frame.upper, shown[:, 1]))


def _new_axes(body: Polytope) -> Any:
    if body.vertices.shape[1] == 2:
        return new_figure(4.8, 4.5).add_subplot()
    ax = new_figure(5.6, 4.6).add_subplot(projection="3d")
    if body.dimension == 2 and abs(body.normals[-1, 2]) < 0.9:
        # From the usual angle a flat set may be seen edge on, as the simplex nearly is.
        x, y, z = body.normals[-1]
        ax.view_init(25, np.degrees(np.arctan2(y, x)) + (180 if z < 0 else 0) - 20)
    return ax


def _draw_face(
    ax: Any, C: ClosedConvexSet, w: Array, frame: Frame, body: Polytope, bounded: bool, tol: float
) -> list[str]:
    """Highlight the face of a direction, and return a note if there is none to see."""
    face = C.subdifferential(w)
    if face.is_empty:
        shown, notes = body, ["the direction exposes no face"]
    else:
        shown = outline(face, frame, bounded, tol)
        notes = ["the face is outside"] if shown.dimension < 0 else []
        draw_body(ax, shown, frame, _FACE_COLOUR, C.polyhedral, highlight=True)
    if w.any() and shown.dimension >= 0:
        base = frame.outward(shown.vertices.mean(axis=0))
        unit = w.ravel() / norm(w)
        arrow = unit * (0.18 / norm(unit / frame.half))
        if ax.name == "3d":
            ax.quiver(*base, *(2 * arrow), color=_FACE_COLOUR, zorder=5)
        else:
            look = {"arrowstyle": "-|>", "color": _FACE_COLOUR, "shrinkA": 0, "shrinkB": 0}
            ax.annotate("", base + arrow, base, arrowprops=look, annotation_clip=False, zorder=5)
    return notes


def _dress(ax: Any, frame: Frame, subject: Subject | None, notes: list[str]) -> None:
    """Set the limits, the aspect, the labels and the legend."""
    labels = subject.labels if subject else None
    letter = "w" if subject and subject.kind == "inverse" else "x"
    for index, (name, low, high) in enumerate(zip("xyz", frame.lower, frame.upper, strict=False)):
        ax.set(**{f"{name}lim": (low, high)})
        axis = getattr(ax, f"{name}axis")
        if labels is not None or not axis.get_label_text():
            title = f"{letter}[{index}]" if labels is None else short_name(labels[index])
            axis.set_label_text(title, parse_math=False, usetex=False)
    to_scale = frame.half.max() <= MAX_ASPECT * frame.half.min()
    if ax.name == "3d":
        ax.set_box_aspect(frame.half / frame.half.max() if to_scale else None, zoom=0.88)
        ax.locator_params(nbins=4, prune="both")
    else:
        for name, share in zip("xy", frame.half / frame.half.max(), strict=True):
            bins = 2 + round(4 * share) if to_scale else 6
            ax.locator_params(name, nbins=bins, steps=[1, 2, 5, 10])
        ax.set_aspect("equal" if to_scale else "auto")
    if notes:
        write = ax.text2D if ax.name == "3d" else ax.text
        write(0.5, 0.03, "; ".join(notes), transform=ax.transAxes, ha="center", style="italic")
    entries = [
        (
            Patch(facecolor=to_rgba(key.get_color(), 0.25), edgecolor=key.get_color()),
            key.caption,
        )
        if key.of_set
        else (key, key.caption)
        for key in keys_on(ax)
        if key.caption is not None
    ]
    plain_legend(ax, entries)
