"""A set in the plane beside its normal cones, each in the colour of its point."""

from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.colors import to_rgba_array

from convexflow.flows.stored.record import Plane
from convexflow.inputs import Array
from convexflow.plotting.canvas import PALETTE
from convexflow.plotting.marks import CREASE, FLAT_ANGLE
from convexflow.plotting.outline import Frame
from convexflow.plotting.polytope import on_wall

_BODY = "#eceff3"
_EDGE = "#6b7380"
# A cone has the colour _TINT·(that of its point) + (1 − _TINT)·white.
_TINT = 0.27
# Cones are drawn to the radius _RIM·(half the window), so that the window may grow.
_RIM = 100
# The diameter of a corner's dot, in points: the number of a stage fits inside.
_CORNER = 19


def draw_fan(set_ax: Any, cone_ax: Any, plane: Plane, cones: Frame) -> None:
    """Draw the set on one axes, and on the other its normal cones, in the window `cones`.

    The normal cone of a vertex lies between the outward normals of its two edges. A curved set is
    a polygon with many vertices, whose colours blend. Where the window cuts the set there is
    neither an edge nor a cone.
    """
    frame = Frame(plane.lower, plane.upper)
    points = frame.outward(plane.vertices)
    if len(points) == 1:
        cone_ax.set_facecolor(_tinted(to_rgba_array(PALETTE[0]))[0])
        set_ax.scatter(*points.T, s=_CORNER**2, color=PALETTE[0], linewidths=0)
        return
    # Edge k runs from vertex k to the next. A segment has two, one for each side.
    edges = np.stack([plane.vertices, np.roll(plane.vertices, -1, axis=0)], axis=1)
    normals = (edges[:, 1] - edges[:, 0])[:, ::-1] * [1, -1]
    angles = np.arctan2(normals[:, 1], normals[:, 0])
    turns = _turns(angles)
    real, inside = ~on_wall(edges), ~on_wall(plane.vertices[:, None])
    corners = inside & (turns > (FLAT_ANGLE if plane.polyhedral else CREASE))
    few = plane.polyhedral and corners.sum() <= len(PALETTE)
    colours = _colours(angles - turns / 2, corners, few)

    set_ax.add_collection(PolyCollection([points], facecolors=_BODY, linewidths=0, zorder=1))
    lines = list(frame.outward(edges[real]))
    look = {"linewidths": 1.5 if plane.polyhedral else 3, "capstyle": "round", "zorder": 2}
    # An edge of a curve takes the colour of its normal.
    shades = _EDGE if plane.polyhedral else _wheel(angles[real])
    set_ax.add_collection(LineCollection(lines, colors=shades, snap=False, **look))  # type: ignore[arg-type]
    size = _CORNER if corners.sum() <= len(PALETTE) else _CORNER / 3
    set_ax.scatter(*points[corners].T, s=size**2, c=colours[corners], linewidths=0, zorder=3)

    # A normal n in the units of a window with half sides h is n / h in those of the data.
    normals = normals * (frame.half.min() / frame.half) * (cones.half.min() / cones.half)
    angles = np.arctan2(normals[:, 1], normals[:, 0])
    arcs = angles[:, None] - _turns(angles)[:, None] * np.linspace(0, 1, 4)
    rims = _RIM * cones.half * np.stack([np.cos(arcs), np.sin(arcs)], axis=-1)
    wedges = np.concatenate([0 * rims[:, :1], rims], axis=1)
    shown = corners if plane.polyhedral else inside
    tints = _tinted(colours[shown])
    # Outlines in the same tint close the seams between thin wedges.
    fills = PolyCollection(list(wedges[shown]), facecolors=tints, edgecolors=tints, zorder=1)
    cone_ax.add_collection(fills, autolim=False)
    rays = real if plane.polyhedral else real & (corners | np.roll(corners, -1) | ~inside.any())
    look = {"linewidths": 1.0, "colors": _EDGE, "zorder": 2}
    cone_ax.add_collection(LineCollection(list(wedges[rays, :2]), **look), autolim=False)  # type: ignore[arg-type]


def _turns(angles: Array) -> Array:
    """Return the angle by which the normal turns at each vertex: at most π, up to rounding."""
    return np.asarray((angles - np.roll(angles, 1) + np.pi / 2) % (2 * np.pi) - np.pi / 2)


def _wheel(angles: Array) -> Array:
    """Return a colour for each direction."""
    return np.asarray(
        colormaps["hsv"](angles / (2 * np.pi) % 1) * [0.7, 0.7, 0.7, 1] + [0.12, 0.12, 0.2, 0]
    )


def _colours(directions: Array, corners: Any, few: bool) -> Array:
    """Return the colour of each vertex, from the direction of the middle of its cone."""
    colours = _wheel(directions)
    if few and corners.any():
        order = np.flatnonzero(corners)[np.argsort(directions[corners] % (2 * np.pi))]
        colours[order] = to_rgba_array(PALETTE[: len(order)])
    return colours


def _tinted(colours: Array) -> Array:
    return np.asarray(1 - _TINT * (1 - colours))
