"""The projection of a far point on a set, from the projections of points near the set.

A projection that iterates, as Dykstra's does, is slow far from its set, and is often cut short
there. But p = Π(y) is also the fixed point of p ← Π(p + t(y − p)), for any t in (0, 1]. The method
is our own.

About 25 calls, which reach a few hundred times the size of the set, measure that size and the error
of the projection. From then on a flow asks only about points within a few sizes of the set, and so
do the derived oracles if it fails far out. For a tol below 100 times the error, it is tried up to
3·10⁵ sizes away, and used there if it holds. In 10 dimensions, a step of a limiting flow takes 8 to
30 calls.
"""

import math
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from convexflow.caching import cached_property
from convexflow.errors import ConvergenceError
from convexflow.inputs import Array, norm
from convexflow.numerics.linalg.anderson import secant_weights
from convexflow.numerics.tolerances import SOLVED

Projection = Callable[[Array], Array]

# Queries are _NEAR·size from the set, or up to twice that. Nearer ones would tell less, and the
# iterations of Dykstra's method grow in proportion.
_NEAR = 3.0
# The error of a projection is measured at _PROBES points.
_PROBES = 3
# Those are (1 + _PROBED)·size from the centre, so as to lie outside every part of an intersection.
_PROBED = 3.0
# Near points are enough if error ≤ _ERROR_PER_TOL·tol·size.
_ERROR_PER_TOL = 1e-2
# Else the projection is tried at the distances _FAR·size. One that seems exact gets the first two.
_FAR = (3e1, 3e2, 3e3, 3e4, 3e5)
# A projection with error > _WRONG·size is wrong, and not just rough.
_WRONG = 1e-3
# An iteration that has met its own test of convergence has error ≤ _CONVERGED·size.
_CONVERGED = 1e-6
# The size of a set is found by probes at a radius that is multiplied by _GROWTH each time.
_GROWTH = 10.0
# They end once the size found is at most min(_SETTLED·(the last one), radius / _BEYOND).
_SETTLED = 1.2
_BEYOND = 20.0
# A set counts as unbounded if that has not happened after _MOST_OUTSIDE radii with a probe outside.
_MOST_OUTSIDE = 3
# It is taken for the whole space if _MOST_POINTS radii decide nothing.
_MOST_POINTS = 40
# A move within _MARGIN·(the error that was measured) may be all error.
_MARGIN = 4.0
# Past _ESCAPED·size along an unbounded set no query is near its bends, and y is asked directly.
_ESCAPED = 1e3
# Successive moves with ‖Δmove‖ ≤ _STEADY·‖move‖ are along a flat face.
_STEADY = 0.3
# Plain steps start again from the far answer after _PATIENCE steps, and fail after _MOST_STEPS.
_PATIENCE = 60
_MOST_STEPS = 600
# Anderson's method keeps _MEMORY answers, and gives way to plain steps after _MOST_FAILURES queries
# that do not halve the residual.
_MEMORY = 30
_MOST_FAILURES = 6


@dataclass(frozen=True)
class Roughness:
    """A projection, a member of its set, the size of the set, and the error near the set."""

    project: Projection
    centre: Array
    size: float
    error: float

    def scale(self, p: Array) -> float:
        """Return the size of the set, or of as much of it as extends to the member p."""
        return max(self.size, norm(p - self.centre))

    def query_distance(self, p: Array) -> float:
        """Return the distance from a member p at which the projection is asked."""
        return _NEAR * self.scale(p)

    def noise(self, p: Array, distance: float = 0.0) -> float:
        """Return the error of the answer p for a point so far away, if p is on a flat face."""
        return max(self.error, SOLVED * norm(p)) * max(1.0, distance / self.query_distance(p))

    def stays_near(self, tol: float) -> bool:
        """Return whether near points are the better ones to ask about, for a result within tol.

        They give a normal to about error / distance. Far ones give more digits where the projection
        holds there, as a bisection does, but it can take very long to find that out.
        """
        return self.error <= _ERROR_PER_TOL * tol * self.size or self._fails_far

    def defect(self, distance: float, direction: Array) -> float:
        """Return ‖Π(q) − Π(y)‖ for a q between y and Π(y). It is 0 for an exact projection."""
        y = self.centre + (1 + distance) * self.size * direction
        nearest = self.project(y)
        return norm(self.project(nearest + (y - nearest) * (_PROBED / 2 / distance)) - nearest)

    @cached_property
    def _fails_far(self) -> bool:
        direction = _directions(len(self.centre))[0]
        return any(
            self.defect(distance, direction)
            > max(_WRONG * self.size, _MARGIN * self.error * distance)
            for distance in _FAR
        )


def roughness(project: Projection, entries: int) -> Roughness | None:
    """Measure a projection. Return None if it is as exact as a formula, or is plainly wrong."""
    directions = _directions(entries)
    centre = project(np.zeros(entries))
    size = _size(project, centre, directions[-1])
    if not size:
        return None
    exact = Roughness(project, centre, size, SOLVED * (size + norm(centre)))
    error = max(exact.defect(_PROBED, direction) for direction in directions[:-1])
    if error > exact.error:
        return replace(exact, error=error) if error <= _WRONG * size else None
    # An iteration may end exactly at a near point, and not at one farther out.
    for distance in _FAR[:2]:
        if (error := exact.defect(distance, directions[0])) > exact.error * distance:
            return replace(exact, error=error) if error <= _CONVERGED * size else exact
    return None


def _directions(entries: int) -> Array:
    directions = np.random.default_rng(0).standard_normal((_PROBES + 1, entries))
    return np.asarray(directions / np.linalg.norm(directions, axis=1, keepdims=True))


def _size(project: Projection, centre: Array, direction: Array) -> float:
    """Return how far the set extends from a member, or if it has no end, where it first bends."""
    radius, found = norm(centre) if norm(centre) > _CONVERGED else 1.0, 0.0
    bends: list[float] = []
    for _ in range(_MOST_POINTS):
        points = centre + radius * np.array([direction, -direction])
        nearest = np.array([project(point) for point in points])
        found, before = max(map(norm, nearest - centre)), found
        if found <= min(_SETTLED * before, radius / _BEYOND):
            return found
        if norm(nearest - points) > _WRONG * radius:
            bends.append(found)
        if len(bends) == _MOST_OUTSIDE:
            return bends[0]
        radius *= _GROWTH
    return 0.0


class NearbyProjection:
    """A projection for any point. Successive points are alike, so earlier answers are kept.

    The query q must solve q = (1 − t)Π(q) + ty. Anderson's method does that while it gains, with
    secants of Π that hold for every y and t.
    """

    def __init__(self, rough: Roughness) -> None:
        self._project, self._rough = rough.project, rough
        self._queries = deque([rough.centre], maxlen=_MEMORY)
        self._answers = deque([rough.centre], maxlen=_MEMORY)

    def __call__(self, y: Array) -> Array:
        distance, near = norm(y - self._answers[-1]), self._near
        if distance <= 2 * near or self._has_escaped:
            return self._ask(y).copy()
        t, failures, least = near / distance, 0, math.inf
        while failures < _MOST_FAILURES and not self._has_escaped:
            query = self._mixed(y, t)
            p = self._ask(query)
            residual = norm(p + t * (y - p) - query)
            if residual <= self._noise:
                return p.copy()
            failures += residual > least / 2
            if residual < least:
                best, least = p, residual
        return self._fixed_point(y, t, best).copy()

    @property
    def _has_escaped(self) -> bool:
        return self._rough.scale(self._answers[-1]) > _ESCAPED * self._rough.size

    @property
    def _near(self) -> float:
        return self._rough.query_distance(self._answers[-1])

    @property
    def _noise(self) -> float:
        return _MARGIN * self._rough.noise(self._answers[-1])

    def _ask(self, query: Array) -> Array:
        answer = self._project(query)
        self._queries.append(query.copy())
        self._answers.append(answer)
        return answer

    def _mixed(self, y: Array, t: float) -> Array:
        """Return the next query. A secant is trusted less if it is short, or far from the last."""
        queries, answers = np.array(self._queries), np.array(self._answers)
        steps, changes = np.diff(queries, axis=0), np.diff(answers, axis=0)
        ages = np.linalg.norm(queries - queries[-1], axis=1)
        bends = np.linalg.norm(steps, axis=1) * (ages[1:] + ages[:-1]) / self._near
        residual = answers[-1] + t * (y - answers[-1]) - queries[-1]
        move = secant_weights(steps - (1 - t) * changes, residual, self._noise + bends) @ changes
        p = answers[-1] + move / max(1.0, norm(move) * _NEAR / self._near)
        return np.asarray(p + t * (y - p))

    def _fixed_point(self, y: Array, t: float, p: Array) -> Array:
        """Take plain steps from p. Along a flat face each covers only the fraction t of the way.

        So there they are extrapolated, within a radius that shrinks where that fails.
        """
        radius, move = self._near / _NEAR, np.zeros(len(y))
        # The point and the move from which the last leap was made.
        start: tuple[Array, Array] | None = None
        for count in range(_MOST_STEPS):
            if self._has_escaped:
                return self._ask(y)
            if count == _PATIENCE:
                # The far point itself is the last resort, and the next steps check its answer.
                p, move, start = self._project(y), np.zeros(len(y)), None
            # Moves that go on for so long may be an error that the probes did not show.
            noise = self._noise * max(1.0, count / _PATIENCE) ** 2
            new = self._ask(p + t * (y - p))
            p, move, before = new, new - p, move
            length, change = norm(move), norm(move - before)
            if length <= noise:
                return p
            if change > _STEADY * length + noise:
                continue
            if start is not None and length > norm(start[1]) + noise:
                # The moves of a map that expands nothing cannot grow, unless the leap overshot.
                (p, move), radius = start, radius / 4
                length = change = norm(move)
                change *= t
            elif start is not None:
                radius = max(radius, 2 * norm(p - start[0]))
            # Moves that shrink by the factor 1 − q add up to 1 / q times the last, and q ≥ t.
            start, rate = (p, move), max(t, (change - noise) / length)
            p, move = p + min(1 / rate - 1, radius / length) * move, np.zeros(len(y))
        raise ConvergenceError(
            f"A projection that iterates did not settle in {_MOST_STEPS} calls. Tighten its own "
            "tolerance, or build the set from its parts, as in C & D."
        )
