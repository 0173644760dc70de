"""A step as a Bézier curve of degree 4, which lies in the convex hull of its control points."""

import numpy as np

from convexflow.inputs import Array, Indices
from convexflow.numerics.tolerances import FORMULA, ROUNDING

_POWERS = np.arange(5)
_BINOMIALS = np.array([1.0, 4.0, 6.0, 4.0, 1.0])


def bernstein(theta: Array | float) -> Array:
    """Return the weights of the control points at a fraction of the step, or a row for each."""
    theta = np.asarray(theta)[..., None]
    return np.asarray(_BINOMIALS * theta**_POWERS * (1 - theta) ** _POWERS[::-1])


# Chebyshev's extreme points, at which a step is sampled.
NODES = (1 - np.cos(np.pi * _POWERS / 4)) / 2
# From the values at the nodes to the control points, and from those to the slopes at the nodes.
TO_CONTROLS = np.linalg.inv(bernstein(NODES))
_MONOMIALS = NODES[:, None] ** _POWERS
TO_SLOPES = (_POWERS * np.roll(_MONOMIALS, 1, axis=1)) @ np.linalg.solve(
    _MONOMIALS, bernstein(NODES)
)
_HALVES = tuple(TO_CONTROLS @ bernstein(start + NODES / 2) for start in (0.0, 0.5))


def length_bounds(controls: Array, starts: Indices) -> Array:
    """Bound the length of each group along a curve: a norm is largest at a control point."""
    return np.asarray(np.sqrt(np.add.reduceat(controls**2, starts, axis=1).max(axis=0)))


def first_exit(
    controls: Array, sizes: Indices, box: Array, levels: Array
) -> tuple[float, Indices] | None:
    """Return the first fraction of the step at which some groups pass their levels, and which.

    A group's length is its distance from a box, whose two rows are its bounds. The curve is halved,
    first half first, and a group is dropped where its hull is inside.
    """
    pending = [(0.0, 1.0, np.arange(len(sizes)), controls, box)]
    while pending:
        low, high, groups, points, box = pending.pop()
        counts = sizes[groups]
        lengths = length_bounds(points - points.clip(*box), np.cumsum(counts) - counts)
        if not (outside := lengths > levels[groups]).any():
            continue
        if not outside.all():
            kept = np.repeat(outside, counts)
            groups, points, box = groups[outside], points[:, kept], box[:, kept]
        middle, first = (low + high) / 2, points[0]
        # Once the points agree to rounding, halving tells no more.
        is_point = np.ptp(points, axis=0) <= ROUNDING * np.maximum(abs(first), levels[groups].min())
        if high - low <= FORMULA * high or is_point.all():
            return middle, groups
        early, late = (first + half @ (points - first) for half in _HALVES)
        pending += [(middle, high, groups, late, box), (low, middle, groups, early, box)]
    return None
