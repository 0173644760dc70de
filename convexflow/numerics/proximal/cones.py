"""Projections on the blocks of a lifting, from the projections on their atoms."""

from collections.abc import Callable

import numpy as np

from convexflow.inputs import EPSILON, Array, norm
from convexflow.numerics.lifting import Atom

Projection = Callable[[Array], Array]

# A user's projection is trusted this far from the set, in units of the set's size.
_FAR = 1e8
# A set that reaches past this many times its distance from 0 (or past this) counts as unbounded.
_LARGEST_EXTENT = 1e36


def flat_projection(atom: Atom, scale: float = 1.0) -> Projection:
    """Return the projection on atom / scale, for flat points."""
    return lambda y: atom.project((scale * y).reshape(atom.shape)).ravel() / scale


def extent(atom: Atom) -> float:
    """Return the size of a typical point of the atom, or 1 where it has no scale of its own."""
    if getattr(atom, "_is_cone", False):
        return 1.0
    project = flat_projection(atom)
    nearest = norm(project(np.zeros(atom.size)))
    direction = np.random.default_rng(0).standard_normal(atom.size)
    direction /= norm(direction)
    reach = start = nearest or 1.0
    while reach <= _LARGEST_EXTENT * start:
        reach *= 1e3
        found = max(norm(project(sign * reach * direction)) for sign in (1, -1))
        if found <= 1e-2 * reach:
            return found or 1.0
    return start


def project_on_cone(project: Projection, point: Array, is_cone: bool = False) -> Array:
    """Project (y, s) on the closed cone over K × {1}, where K has about unit size.

    The nearest point is t·(p, 1) with p = Π_K(y / t), where t is the root of the rising function
    t − s − ⟨y − tp, p⟩, the derivative of half the squared distance.
    """
    if is_cone:
        return np.append(project(point[:-1]), max(point[-1], 0.0))
    size = norm(point)
    if size == 0:
        return point.copy()
    y, s = point[:-1] / size, point[-1] / size
    seen: dict[float, Array] = {}

    def slope(t: float) -> float:
        if t not in seen:
            seen[t] = project(y / t)
        return float(t - s - (y - t * seen[t]) @ seen[t])

    high = 1.0
    if slope(high) <= 0:
        return size * np.append(seen[high], 1.0)
    # Only along a recession direction does tp stay large, and there t may go on down to rounding.
    low = 0.1
    while slope(low) > 0:
        if low <= EPSILON or (low * _FAR <= 1 and norm(seen[low]) ** 2 <= _FAR):
            ray = np.append(seen[low], 1.0)
            ray /= norm(ray)
            return np.asarray(max(float(point @ ray), 0.0) * ray)
        high, low = low, low * min(low, 0.1) if low * _FAR > 1 else low / 1e4
        low = max(low, 0.99 / _FAR) if high * _FAR > 1 else low
    from scipy.optimize import brentq

    t = brentq(slope, low, high, xtol=EPSILON * low, rtol=4 * EPSILON, disp=False)
    slope(t)
    return np.asarray(size * t * np.append(seen[t], 1.0))
