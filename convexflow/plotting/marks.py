"""The marks that make up the picture of a set: bodies, tracks, and their keys in the legend."""

from typing import Any, NamedTuple

import numpy as np
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.colors import to_rgb
from matplotlib.lines import Line2D
from mpl_toolkits.mplot3d.art3d import Line3DCollection, Poly3DCollection

from convexflow.flows.path import Path
from convexflow.flows.stored.record import Subject
from convexflow.inputs import Array, Indices
from convexflow.plotting.canvas import INK, PALETTE, escaped, typeset
from convexflow.plotting.outline import Frame
from convexflow.plotting.polytope import Polytope, on_wall
from convexflow.plotting.timeline import (
    choose_window,
    primal_times,
    read_dual,
    read_primal,
    sample_times,
)

# Two triangles of a curved solid meet in an edge of it if their normals differ by more: 35°.
CREASE = 0.6
# On a polyhedron, any angle above the error of the normals is an edge.
FLAT_ANGLE = 1e-3

PATH_COLOURS = (INK, PALETTE[1], PALETTE[6], PALETTE[10], PALETTE[11])
_LIGHT = np.array([0.2, -0.78, 0.59])


class Key(Line2D):
    """An empty line that stands for a set or a path on its axes, for later calls to find."""

    of_set: bool = True
    caption: str | None = None


class Track(NamedTuple):
    """The points of a path in order, the index of the point after each event, and if it jumps."""

    points: Array
    events: Indices
    jumps: bool


def track_of(path: Path, subject: Subject) -> Track:
    """Return the track of x; or of w for an inverse scale space flow, since that is in the set."""
    times = sample_times(path, subject, choose_window(path, path.horizon or None, log=False))
    events = np.flatnonzero(times[1:] == times[:-1]) + 1
    if subject.kind == "inverse":
        return Track(read_dual(path, subject, times), events, jumps=False)
    return Track(read_primal(path, primal_times(path, times)), events, jumps=True)


def keys_on(ax: Any) -> list[Key]:
    """Return the keys of the sets and paths that were drawn on these axes."""
    return [artist for artist in ax.get_children() if isinstance(artist, Key)]


def add_key(ax: Any, colour: Any, caption: str | None, of_set: bool, dashes: Any = "-") -> None:
    """Record a set or a path on these axes."""
    caption = None if caption is None else typeset(caption)
    key = Key(
        [], [], color=colour, linestyle=dashes, linewidth=2, label=caption and escaped(caption)
    )
    key.of_set, key.caption = of_set, caption
    ax.add_artist(key)


def draw_body(
    ax: Any, body: Polytope, frame: Frame, colour: Any, polyhedral: bool, highlight: bool
) -> None:
    """Draw a point, a segment, a polygon or a solid."""
    points, solid = frame.outward(body.vertices), ax.name == "3d"
    order, opacity = (3, 0.5) if highlight else (1, 0.25)
    look: dict[str, Any]
    if body.dimension <= 1:
        look = {"marker": "o", "markersize": 8} if body.dimension == 0 else {"linewidth": 2.5}
        look |= {"linewidth": 4} if highlight else {}
        ax.plot(*points.T, color=colour, zorder=order + 1, solid_capstyle="round", **look)
        return
    if body.dimension == 2:
        patches, colours, edges = [points], np.array([[*to_rgb(colour), opacity]]), body.edges()
    else:
        normals, patches = body.normals, list(points[body.facets])
        # The far side shows through, so it takes the shade of the near side that is parallel to it.
        shades = (0.35 + 0.65 * np.abs(normals @ _LIGHT))[:, None]
        colours = np.column_stack([shades * to_rgb(colour), np.full(len(shades), 0.8 * opacity)])
        colours[on_wall(body.vertices[body.facets]), 3] /= 2
        edges = _creases(body, FLAT_ANGLE if polyhedral else CREASE)
    fill, lines = (
        (Poly3DCollection, Line3DCollection) if solid else (PolyCollection, LineCollection)
    )
    ax.add_collection(fill(patches, facecolors=colours, linewidths=0, zorder=order))
    cut = on_wall(body.vertices[edges])
    # In the plane the frame of the axes is the cut. In space a hairline shows it.
    for chosen, width in [(~cut, 1.2), (cut, 0.3)] if solid else [(~cut, 1.5)]:
        if chosen.any():
            look = {"linewidths": width, "capstyle": "round", "zorder": order + 0.5}
            ax.add_collection(lines(list(points[edges[chosen]]), colors=colour, snap=False, **look))


def _creases(body: Polytope, angle: float) -> Any:
    """Return the edges of a solid at which its two triangles make more than this angle."""
    edges = body.edges()
    order = np.lexsort(edges.T)
    turns = body.normals[order[::2] // 3] - body.normals[order[1::2] // 3]
    return edges[order[::2]][np.linalg.norm(turns, axis=1) > angle]


def draw_track(ax: Any, track: Track, caption: str | None) -> None:
    """Draw a track from a ring to a star, in the next colour."""
    points, events, jumps = track
    colour = PATH_COLOURS[sum(not key.of_set for key in keys_on(ax)) % len(PATH_COLOURS)]
    look = {"color": colour, "zorder": 6}
    if jumps and len(events):
        hops = np.stack([points[events - 1], points[events], np.nan * points[events]], axis=1)
        ax.plot(
            *hops.reshape(-1, points.shape[1]).T,
            ":",
            linewidth=2.2,
            marker="o",
            markersize=5,
            **look,
        )
        ax.plot(*np.insert(points, events, np.nan, axis=0).T, linewidth=2, **look)
    else:
        ax.plot(*points.T, linewidth=2, marker="o", markersize=5, markevery=list(events), **look)
    ax.plot(*points[:1].T, "o", markersize=8, markerfacecolor="white", **look)
    ax.plot(*points[-1:].T, "*", markersize=12, **look)
    add_key(ax, colour, caption, of_set=False, dashes=":" if jumps and len(events) else "-")
