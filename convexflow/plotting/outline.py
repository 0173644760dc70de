"""The shape of a set within a window, found from its oracles. The refinement is our own."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import product

import numpy as np

from convexflow.errors import AssumptionError
from convexflow.inputs import Array, largest, norm
from convexflow.plotting.polytope import Polytope
from convexflow.sets import Box, ClosedConvexSet
from convexflow.sets.description import describe_set

# The gap between a set and its picture, relative to the window. In the plane it is below a pixel.
PLANE_TOL = 1.5e-3
# The room around a set, as a part of its size.
_MARGIN = 0.12
# A window whose sides have a ratio > MAX_ASPECT is not drawn to scale: the set would be a sliver.
MAX_ASPECT = 10
# A length ≤ _NEGLIGIBLE·(the distance from the origin) is an oracle's error.
_NEGLIGIBLE = 1e-7


@dataclass(frozen=True)
class Frame:
    """The box that is drawn."""

    lower: Array
    upper: Array

    @property
    def centre(self) -> Array:
        return self.lower / 2 + self.upper / 2

    @property
    def half(self) -> Array:
        """Half the length of each side."""
        return self.upper / 2 - self.lower / 2

    def inward(self, points: Array) -> Array:
        """Map points to the units in which the box is [−1, 1]ᵈ."""
        return (points - self.centre) / self.half

    def outward(self, points: Array) -> Array:
        """Undo `inward`."""
        return self.centre + points * self.half


def extent(C: ClosedConvexSet) -> Array:
    """Return the least and the greatest value of each coordinate over C, in two rows."""
    units = np.eye(C.size).reshape(C.size, *C.shape)
    return np.array([[sign * C.support(sign * unit) for unit in units] for sign in (-1, 1)])


def landmarks(C: ClosedConvexSet, bounds: Array) -> Array:
    """Return points that a picture of C should show: its bounding box, or else its corners."""
    if np.isfinite(bounds).all():
        return bounds
    nearest = C.project(np.zeros(C.shape)).ravel()
    # A finite bound that no point attains is an asymptote, which the picture should show too.
    points = [nearest, *np.where(np.isfinite(bounds), bounds, nearest)]
    for signs in product((-1.0, 0.0, 1.0), repeat=C.size):
        direction = C.project_dual(np.reshape(signs, C.shape))
        if norm(direction) > np.sqrt(_NEGLIGIBLE):
            try:
                points.append(C.support_point(direction).ravel())
            except AssumptionError:
                # On the edge of the domain of σ the supremum need not be attained.
                continue
    return np.array(points)


def choose_frame(points: Array, bounds: Array) -> Frame:
    """Return a box around the points, with more room on the sides where the set is unbounded."""
    lower, upper = points.min(axis=0), points.max(axis=0)
    sides = upper - lower
    sides[sides <= _NEGLIGIBLE * np.abs(points).max(axis=0)] = 0.0
    sides[sides <= _NEGLIGIBLE**2 * sides.max()] = 0.0
    size = largest(sides) or largest(points) or 1.0
    if np.isfinite(bounds).all():
        slender = (sides > 0) & (sides < size / MAX_ASPECT)
        room = np.where(sides > 0, _MARGIN * np.where(slender, sides, size), size / 4)
        return Frame(lower - room, upper + room)
    room = np.where(np.isinf(bounds), size, 2 * _MARGIN * size)
    return Frame(lower - room[0], upper + room[1])


def outline(C: ClosedConvexSet, frame: Frame, bounded: bool, tol: float) -> Polytope:
    """Return a polytope in C that fills its part of the window up to `tol`, in the window's units.

    Each facet is pushed outward, to the farthest point of C along its normal, until none moves.
    """
    if C.polyhedral and not bounded:
        # Its part in the window is a polytope, whose vertices are found exactly.
        C, bounded = C & Box(frame.lower.reshape(C.shape), frame.upper.reshape(C.shape)), True
        if C.is_empty:
            return Polytope(np.empty((0, C.size)))
    # A derived support point is a limit of projections, or no cheaper than one.
    direct = bounded and (C.polyhedral or describe_set(C).gives("support_point"))
    farthest = _by_support(C, frame) if direct else _by_projection(C, frame, tol)
    units = np.eye(C.size)
    polytope = Polytope(np.array([farthest(unit)[0] for unit in (*units, *-units)]))
    asked: set[bytes] = set()
    spare: list[Array] = []
    while True:
        levels = (polytope.vertices @ polytope.normals.T).max(axis=0)
        found = []
        for normal, level in zip(polytope.normals, levels, strict=True):
            # Rounded, there are finitely many directions: so this ends whatever the oracle does.
            key = np.rint(normal * (10 / tol)).astype(int).tobytes()
            if key in asked or level > np.abs(normal).sum():
                continue
            asked.add(key)
            point, reach = farthest(normal)
            if reach > level + tol:
                found.append(point)
            elif normal @ point > level + tol / 20:
                # It has been paid for, and it makes the picture about four times finer.
                spare.append(point)
        if not found:
            return Polytope(np.vstack([polytope.vertices, *spare])).clipped()
        polytope = Polytope(np.vstack([polytope.vertices, *found]))


# From a unit normal to a point of the set, and a bound on ⟨normal, ·⟩ over the set in the window.
Oracle = Callable[[Array], tuple[Array, float]]


def _by_support(C: ClosedConvexSet, frame: Frame) -> Oracle:
    def farthest(normal: Array) -> tuple[Array, float]:
        direction = normal * (frame.half.min() / frame.half)
        point = frame.inward(C.support_point(direction.reshape(C.shape)).ravel())
        return point, float(normal @ point)

    return farthest


def _by_projection(C: ClosedConvexSet, frame: Frame, tol: float) -> Oracle:
    """Stand in for the support point, which an unbounded set lacks in most directions.

    The projection of c + t·u maximises ⟨u, y⟩ − ‖y − c‖² / 2t over C. With c the centre of the
    window and t large, the second term is below `tol` all over the window.
    """
    radius = norm(frame.half)

    def farthest(normal: Array) -> tuple[Array, float]:
        push = normal * (radius / frame.half) * (radius / (2 * tol))
        # An error relative to so long a push must be of second order, to stay below tol here.
        point = C.project((frame.centre + push).reshape(C.shape), tol=tol**2 / 2).ravel()
        penalty = tol * (norm(point - frame.centre) / radius) ** 2
        return frame.inward(point), float(normal @ frame.inward(point)) - penalty + tol / 2

    return farthest
