"""Projections on the blocks of a lifting, from the projections on their atoms."""

from collections.abc import Callable

import numpy as np

from convexflow.errors import ConvergenceError
from convexflow.inputs import EPSILON, Array, norm
from convexflow.numerics.hull.cutting import CuttingPlanes
from convexflow.numerics.lifting import Atom, traits
from convexflow.numerics.nearby import NearbyProjection, Roughness

Projection = Callable[[Array], Array]

# A user's projection is trusted up to _FAR·(the size of the set) away from it.
_FAR = 1e8
# A set counts as unbounded if it extends past _LARGEST_EXTENT·(its distance from 0, or 1 if none).
_LARGEST_EXTENT = 1e36
# After _SECANT_STEPS secant steps that have not converged, the root is bracketed.
_SECANT_STEPS = 6
# Where no tol is given, a projection that iterates is used as in a flow with tol = _USUAL_TOL.
_USUAL_TOL = 1e-5


def iteration_of(atom: Atom, tol: float) -> Roughness | None:
    """Return what is known of the atom's projection, if it is to be asked only near the atom."""
    rough = traits(atom).iteration
    return rough if rough is not None and rough.stays_near(tol) else None


def flat_projection(atom: Atom, scale: float = 1.0, tol: float = _USUAL_TOL) -> Projection:
    """Return the projection on atom / scale, for flat points and a result within tol."""
    shape = atom.shape
    if traits(atom).has_vertices and not traits(atom).gives("project"):
        # Successive points are near each other, so the last vertices are a warm start.
        return CuttingPlanes(lambda w: atom.support_point(w.reshape(shape)).ravel() / scale).project
    if (rough := iteration_of(atom, tol)) is not None:
        nearby = NearbyProjection(rough)
        return lambda y: nearby(scale * y) / scale
    if scale == 1:
        return lambda y: atom.project(y.reshape(shape)).ravel()
    return lambda y: atom.project((scale * y).reshape(shape)).ravel() / scale


def extent(atom: Atom) -> float:
    """Return the size of a typical point of the atom, or 1 where it has no scale of its own."""
    if traits(atom).cone:
        return 1.0
    if radius := traits(atom).radius:
        return radius
    if (rough := traits(atom).iteration) is not None:
        return norm(rough.centre) + rough.size
    project = flat_projection(atom)
    nearest = norm(project(np.zeros(atom.size)))
    direction = np.random.default_rng(0).standard_normal(atom.size)
    direction /= norm(direction)
    distance = start = nearest or 1.0
    while distance <= _LARGEST_EXTENT * start:
        distance *= 1e3
        try:
            found = max(norm(project(sign * distance * direction)) for sign in (1, -1))
        except ConvergenceError:
            # From so far a solver has no digits for the set's own terms.
            if distance <= _FAR * start:
                raise
            break
        if found <= 1e-2 * distance:
            return found or 1.0
    return start


def onto_round_cone(y: Array, height: float) -> tuple[Array, float]:
    """Return the projection of (y, height) on the cone ‖y‖ ≤ height."""
    radius = norm(y)
    if radius <= abs(height):
        return (y, height) if height > 0 else (np.zeros(len(y)), 0.0)
    height = height / 2 + radius / 2
    return y * (height / radius), height


def cone_projection(atom: Atom, radius: float) -> Projection:
    """Return the projection on the closed cone over (atom / radius) × {1}, for its `extent`."""
    if traits(atom).radius:
        return lambda point: np.append(*onto_round_cone(point[:-1], point[-1]))
    project = flat_projection(atom, radius)
    if traits(atom).cone:
        return lambda point: np.append(project(point[:-1]), max(point[-1], 0.0))
    return ConeProjection(project)


class ConeProjection:
    """The projection of (y, s) on the closed cone over K × {1}, where K has about unit size.

    The nearest point is t·(p, 1) with p = Π_K(y / t), where t is the root of the rising function
    t − s − ⟨y − tp, p⟩, the derivative of half the squared distance. Successive points are near
    each other, so each search starts from the last root.
    """

    def __init__(self, project: Projection) -> None:
        self._project = project
        self._root, self._steepness = 1.0, 1.0

    def __call__(self, point: Array) -> Array:
        size = norm(point)
        if size == 0:
            return point.copy()
        y, s = point[:-1] / size, point[-1] / size
        seen: dict[float, tuple[float, Array]] = {}

        def slope(t: float) -> float:
            if t not in seen:
                p = self._project(y / t)
                seen[t] = float(t - s - (y - t * p) @ p), p
            return seen[t][0]

        t = self._by_secants(slope) or _by_bracket(slope, seen)
        self._root, ray = t, np.append(seen[t][1], 1.0)
        if t * _FAR > 1 or seen[t][0] <= 0:
            return np.asarray(size * t * ray)
        # So near the apex p has stopped changing, and the point is projected on its ray.
        ray /= norm(ray)
        return np.asarray(max(float(point @ ray), 0.0) * ray)

    def _by_secants(self, slope: Callable[[float], float]) -> float | None:
        t = self._root
        for _ in range(_SECANT_STEPS if t * _FAR > 1 else 0):
            step = slope(t) / self._steepness
            if abs(slope(t)) <= 2 * EPSILON * self._steepness:
                return t
            if not 1 / _FAR < t - step <= 1:
                break
            if abs(step) > 1e3 * EPSILON:
                self._steepness = max((slope(t) - slope(t - step)) / step, 1.0)
            t -= step
        self._steepness = 1.0
        return None


def _by_bracket(slope: Callable[[float], float], seen: dict[float, tuple[float, Array]]) -> float:
    """Return the root in (0, 1], or the least t tried if the slope is still positive there."""
    low = max((t for t in seen if slope(t) <= 0), default=0.5 / _FAR)
    while slope(low) > 0:
        # Only along a recession direction does p grow so large, and there t goes on to rounding.
        if low <= EPSILON or norm(seen[low][1]) ** 2 <= _FAR:
            return low
        low /= 1e4
    high = min((t for t in seen if t > low and slope(t) > 0), default=1.0)
    if slope(high) <= 0:
        return high
    from scipy.optimize import brentq

    t = float(brentq(slope, low, high, xtol=EPSILON * low, rtol=4 * EPSILON, disp=False))
    slope(t)
    return t
