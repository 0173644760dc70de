"""The nearest point of a polyhedron and the normal there, from `project` or `support_point`."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from convexflow.errors import ConvergenceError
from convexflow.inputs import Array, norm
from convexflow.numerics.linalg.qr import UpdatedQR
from convexflow.numerics.tolerances import ROUNDING

# No probe is longer than this, or shorter than its inverse, so a user's squares stay in range.
FARTHEST = 1e140
# The probes that measure a set grow by this factor, so a bounded set gets none from far away.
_RUNG = 1e5
# A length below this share of another is small beside it, but far from its rounding.
_SMALL = 1e-3
# An offset below this share of its probe may be the rounding error of that probe.
_LEAST_OFFSET = 1e-8
# Beyond this many times the first offset, that offset cannot be the rounding error of another.
_SPAN = 1e20
# A normal p − Π(p) has lost more than a digit if it is shorter than this share of p.
_SHORT = 1 / 16
# Lengthening a normal by this factor moves its foot by as many roundings.
_STRETCH = 1e3
# A coordinate whose extent is below this share of the largest is rounding, and has no unit.
_FLAT = 1e-14
# Extents within this factor of the largest share its unit, which keeps the polytope's symmetry.
_ALIKE = 16.0
# A combination of vertices keeps too few digits of a bound below this share of the opposite one.
_LOPSIDED = 1e-6
# Wolfe's method takes some 5 vertices a dimension on a hard polytope. This is far beyond that.
_VERTICES_PER_DIMENSION = 200
# The factor is renewed after this many deletions, each of which adds a rounding error to it.
_RENEWAL = 100


@dataclass(frozen=True)
class Halfspace:
    """The inequality ⟨normal, w⟩ ≤ offset, which supports K. The normal has length 1."""

    normal: Array
    offset: float


class Oracle(Protocol):
    """The polyhedron K / units. `sizes` are the lengths that may be its scale, smallest first."""

    units: Array
    sizes: tuple[float, ...]

    def nearest(self, p: Array, size: float) -> Array:
        """Return the projection of p, up to the rounding of `size`."""

    def separate(self, p: Array, size: float) -> Halfspace | None:
        """Return the halfspace at the projection of p, or None if p is inside up to rounding."""


class Projections:
    """A polyhedron by its projection. It may be unbounded, and is measured around `start`."""

    def __init__(self, project: Callable[[Array], Array], start: Array) -> None:
        self._project, self.units = project, np.ones(len(start))
        offsets = self._offsets(start) or [0.0]
        large, small = (max(pick(offsets), norm(start)) or 1.0 for pick in (max, min))
        self.sizes: tuple[float, ...] = (small, large) if _SMALL * large > small else (large,)

    def nearest(self, p: Array, size: float) -> Array:
        return self._project(p)

    def separate(self, p: Array, size: float) -> Halfspace | None:
        foot = self._project(p)
        length = norm(p - foot)
        if length <= ROUNDING * size:
            return None
        # Π(foot + t·normal) = foot for all t ≥ 0, and from further out the normal has more digits.
        while length < _SHORT * size:
            p = foot + min(_STRETCH, size / length) * (p - foot)
            foot, before = self._project(p), length
            if (length := norm(p - foot)) < 2 * before:
                raise ConvergenceError("Its projection has more than rounding error.")
        normal = _unit(p - foot)
        return Halfspace(normal, float(normal @ foot))

    def _offsets(self, start: Array) -> list[float]:
        """Return the distances from 0 of some supporting planes. A cone has none."""
        direction = _unit(np.random.default_rng(0).standard_normal(len(start)))
        offsets: list[float] = []
        radius = norm(start) or 1 / FARTHEST
        # If a longer pair of probes is inside, so are all the shorter ones.
        with suppress(Exception):
            if radius < 1 / _RUNG and all(
                map(self._holds, (direction / _RUNG, -direction / _RUNG))
            ):
                radius = 1 / _RUNG
        while radius < (_SPAN * offsets[0] if offsets else FARTHEST):
            probes = start + radius * direction, start - radius * direction
            # A formula may fail at an absurd scale. Any other fault shows again in the flow.
            with suppress(Exception), np.errstate(all="ignore"):
                feet = [self._project(p) for p in probes]
                offsets += filter(None, map(self._offset, probes, feet))
                if offsets and 0 < norm(feet[0] - feet[1]) < _SMALL * radius:
                    break
            radius *= _RUNG
        return offsets

    def _holds(self, p: Array) -> bool:
        return norm(self._project(p) - p) <= _LEAST_OFFSET * norm(p)

    def _offset(self, p: Array, foot: Array) -> float:
        """Return the distance from 0 of the plane at `foot`, or 0 if it may be rounding."""
        if norm(p - foot) <= _SMALL * norm(p):
            return 0.0
        offset = abs(float(_unit(p - foot) @ foot))
        if not _LEAST_OFFSET * norm(p) < offset <= 2 * norm(p):
            return 0.0
        is_steady = norm(self._project(foot + math.pi * (p - foot)) - foot) <= _SMALL * offset
        return offset if is_steady else 0.0


class Vertices:
    """A polytope by its support points. Wolfe's method projects, from the vertices it last used.

    Their factor does not depend on the point that is projected: its columns are (v − centre, 1).
    """

    def __init__(self, support_point: Callable[[Array], Array], start: Array) -> None:
        self._support_point, dimension = support_point, len(start)
        ends, total = np.zeros((dimension, 2)), np.zeros(dimension)
        for index, side in np.ndindex(ends.shape):
            vertex = support_point((-1.0) ** side * (np.arange(dimension) == index))
            ends[index, side], total = abs(vertex[index]), total + vertex
        extent, near = ends.max(axis=1), ends.min(axis=1)
        if ((near > 0) & (np.maximum(near, np.abs(start)) < _LOPSIDED * extent)).any():
            raise ConvergenceError("The rounding of its far vertices would hide a near face.")
        top = extent.max() or 1.0
        has_own = (_FLAT * top < extent) & (extent < top / _ALIKE)
        self.units = np.ldexp(1.0, np.frexp(np.where(has_own, extent, top))[1])
        self.sizes: tuple[float, ...] = (norm(extent / self.units) or 1.0,)
        self._centre = total / (2 * dimension) / self.units
        self._points, self._weights = [vertex / self.units], np.ones(1)
        self._renew()

    def nearest(self, p: Array, size: float) -> Array:
        self._descend(p, ROUNDING * size)
        return np.asarray(self._weights @ np.array(self._points) / self._weights.sum())

    def separate(self, p: Array, size: float) -> Halfspace | None:
        return self._descend(p, ROUNDING * size)

    def _vertex(self, direction: Array) -> Array:
        return self._support_point(direction * (self.units.min() / self.units)) / self.units

    def _column(self, vertex: Array) -> tuple[Array, Array, float]:
        return self._factor.split(np.append(vertex - self._centre, 1.0))

    def _renew(self) -> None:
        self._factor, self._deletions = UpdatedQR(len(self.units) + 1), 0
        for vertex in self._points:
            self._factor.append(*self._column(vertex))

    def _descend(self, p: Array, noise: float) -> Halfspace | None:
        if self._deletions > _RENEWAL:
            self._renew()
        self._weights /= self._weights.sum()
        gap = p - self._weights @ np.array(self._points)
        for _ in range(_VERTICES_PER_DIMENSION * (len(p) + 1)):
            gap = self._settle(gap, noise)
            if (length := norm(gap)) <= noise:
                return None
            normal = gap / length
            vertex = self._vertex(normal)
            if normal @ (vertex - self._points[0]) <= ROUNDING * self.sizes[0] / 4:
                return Halfspace(_unit(normal), float(normal @ vertex))
            along, remainder, height = self._column(vertex)
            if len(along) > len(p) or not height:
                break
            self._factor.append(along, remainder, height)
            self._points.append(vertex)
            self._weights = np.append(self._weights, 0.0)
        raise ConvergenceError("A projection from its support points did not end.")

    def _settle(self, gap: Array, noise: float) -> Array:
        """Go to the nearest point of the affine hull, and drop each vertex whose weight runs out.

        The gap p − Σλv is updated and not recomputed, so that even a short one is orthogonal to
        the face up to its own rounding.
        """
        while (before := norm(gap)) > noise:
            basis, heights = self._factor.basis[:, :-1], self._factor.basis[:, -1]
            move = basis.dot(gap)
            move -= heights * (heights.dot(move) / heights.dot(heights))
            self._weights, share, spent = advance(self._weights, self._factor.solve(move))
            gap = gap - share * move.dot(basis)
            if spent is not None:
                self._factor.delete(spent)
                del self._points[spent]
                self._deletions += 1
            elif norm(gap) > before / 2:
                break
        return gap


def advance(weights: Array, change: Array) -> tuple[Array, float, int | None]:
    """Add as much of `change` as keeps the weights non-negative, and drop the one that stops it.

    Return the new weights, the share that was added, and the position that was dropped.
    """
    moved = weights + change
    if moved.min(initial=0.0) >= 0:
        return moved, 1.0, None
    falling = np.flatnonzero(moved < 0)
    shares = weights[falling] / -change[falling]
    share, spent = float(shares.min()), int(falling[shares.argmin()])
    moved = np.maximum(weights + share * change, 0.0)
    return np.concatenate([moved[:spent], moved[spent + 1 :]]), share, spent


def _unit(vector: Array) -> Array:
    """Return the vector at length 1, with zeros for its entries at rounding level."""
    unit = vector / norm(vector)
    return np.where(np.abs(unit) > ROUNDING / 16, unit, 0.0)
