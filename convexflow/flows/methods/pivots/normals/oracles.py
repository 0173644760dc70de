"""The nearest point of a polyhedron and the normal there, from `project` or `support_point`.

With `support_point` alone it is Wolfe's method, started from the vertices that it last used.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from convexflow.errors import ConvergenceError, ConvexflowError
from convexflow.inputs import Array, norm
from convexflow.numerics.hull.wolfe import Corral, Objective
from convexflow.numerics.linalg.scaling import power_of_two
from convexflow.numerics.tolerances import DOUBTFUL, FORMULA, ROUNDING
from convexflow.sets.overrides import on_trial

# Probes have lengths between 1 / FARTHEST and FARTHEST, so a user's squares stay in range.
FARTHEST = 1e140
# Each probe is _GROWTH times as long as the last, so a bounded set gets none from far away.
_GROWTH = 1e5
# A length a ≤ _SMALL·b is small beside b, but far above the rounding error of b.
_SMALL = 1e-3
# Probes end at _SPAN·(the first offset), where that offset cannot be the rounding error of another.
_SPAN = 1e20
# A normal p − Π(p) has lost more than a digit if it is shorter than _SHORT·size.
_SHORT = 1 / 16
# It is then lengthened by factors of at most _STRETCH: each magnifies the rounding of its foot.
_STRETCH = 1e3
# A coordinate whose extent is at most _FLAT·(the largest extent) is rounding, and has no unit.
_FLAT = 1e-14
# Extents of at least (the largest) / _ALIKE take its unit, which keeps the polytope's symmetry.
_ALIKE = 16.0
# A combination of vertices keeps too few digits of a bound below _LOPSIDED·(the opposite bound).
_LOPSIDED = 1e-6
# Wolfe's method gets _VERTICES_PER_DIMENSION·(d + 1) vertices. A hard polytope takes about 5d.
_VERTICES_PER_DIMENSION = 200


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
        with suppress(ConvexflowError):
            if radius < 1 / _GROWTH and all(
                map(self._holds, (direction / _GROWTH, -direction / _GROWTH))
            ):
                radius = 1 / _GROWTH
        while radius < (_SPAN * offsets[0] if offsets else FARTHEST):
            probes = start + radius * direction, start - radius * direction
            # A formula may fail at an absurd scale. Any other fault shows again in the flow.
            with suppress(ConvexflowError), np.errstate(all="ignore"):
                feet = [self._probe(p) for p in probes]
                offsets += filter(None, map(self._offset, probes, feet))
                if offsets and 0 < norm(feet[0] - feet[1]) < _SMALL * radius:
                    break
            radius *= _GROWTH
        return offsets

    def _probe(self, p: Array) -> Array:
        return on_trial(self._project, p)

    def _holds(self, p: Array) -> bool:
        return norm(self._probe(p) - p) <= DOUBTFUL * norm(p)

    def _offset(self, p: Array, foot: Array) -> float:
        """Return the distance from 0 of the plane at `foot`, or 0 if it may be rounding."""
        if norm(p - foot) <= _SMALL * norm(p):
            return 0.0
        offset = abs(float(_unit(p - foot) @ foot))
        if not DOUBTFUL * norm(p) < offset <= 2 * norm(p):
            return 0.0
        is_steady = norm(self._probe(foot + math.pi * (p - foot)) - foot) <= _SMALL * offset
        return offset if is_steady else 0.0


class Vertices:
    """A polytope by its support points. Wolfe's method projects, from the last vertices."""

    def __init__(self, support_point: Callable[[Array], Array], start: Array) -> None:
        self._support_point, dimension = support_point, len(start)
        ends = np.zeros((dimension, 2))
        for index, side in np.ndindex(ends.shape):
            vertex = support_point((-1.0) ** side * (np.arange(dimension) == index))
            ends[index, side] = abs(vertex[index])
        extent, near = ends.max(axis=1), ends.min(axis=1)
        if ((near > 0) & (np.maximum(near, np.abs(start)) < _LOPSIDED * extent)).any():
            raise ConvergenceError("The rounding of its far vertices would hide a near face.")
        top = extent.max() or 1.0
        has_own = (_FLAT * top < extent) & (extent < top / _ALIKE)
        self.units = power_of_two(np.where(has_own, extent, top))
        self.sizes: tuple[float, ...] = (norm(extent / self.units) or 1.0,)
        self._corral = Corral(Objective.distance_to(start / self.units), vertex / self.units)

    def nearest(self, p: Array, size: float) -> Array:
        self.separate(p, size)
        return self._corral.x

    def separate(self, p: Array, size: float) -> Halfspace | None:
        corral, noise = self._corral, ROUNDING * size
        corral.aim(Objective.distance_to(p))
        length = math.inf
        for _ in range(_VERTICES_PER_DIMENSION * (len(p) + 1)):
            # Refinement makes even a short p − x orthogonal to the face, up to its own rounding.
            before, length = length, norm(corral.y)
            while noise < length <= before / 2:
                corral.settle()
                before, length = length, norm(corral.y)
            if length <= noise:
                return None
            normal = corral.y / length
            vertex = self._vertex(normal)
            if normal @ (vertex - corral.points[0]) <= ROUNDING * self.sizes[0] / 4:
                return Halfspace(_unit(normal), float(normal @ vertex))
            corral.add(vertex)
        raise ConvergenceError("A projection from its support points did not end.")

    def _vertex(self, direction: Array) -> Array:
        return self._support_point(direction * (self.units.min() / self.units)) / self.units


def _unit(vector: Array) -> Array:
    """Return the vector at length 1, with zeros for its entries at rounding level."""
    unit = vector / norm(vector)
    return np.where(np.abs(unit) > FORMULA, unit, 0.0)
