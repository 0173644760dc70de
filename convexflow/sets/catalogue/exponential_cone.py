"""The exponential cone.

Its curved boundary is the rays p(ρ) = (ρ, 1, e^ρ), with outward normals n(ρ) = (1, 1 − ρ, −e^−ρ).
The rest is the flat face {x ≤ 0, y = 0, z ≥ 0}.
"""

import math
from typing import Any

import numpy as np

from convexflow.inputs import EPSILON, Array, largest
from convexflow.sets.base import ClosedConvexSet
from convexflow.sets.catalogue.box import between, origin
from convexflow.sets.catalogue.closed_form import Cone
from convexflow.sets.catalogue.empty import Empty
from convexflow.sets.catalogue.ray import Ray

# For |ρ| > _MAX_RATIO, the directions of p(ρ) and n(ρ) are at their limits up to rounding.
_MAX_RATIO = 1e18
# A direction in the interior of the cone, whose negative is in the interior of the polar.
_INSIDE = np.array([-1.0, 0.5, 1.0])


class ExponentialCone(Cone):
    """The closure of {(x, y, z) : y > 0, y·exp(x / y) ≤ z}, in the order that CVXPY uses.

    Examples
    --------
    >>> import convexflow as cf
    >>> [1, 1, 3] in cf.ExponentialCone(), cf.ExponentialCone().project([-1, -1, 2])
    (True, array([-1.,  0.,  2.]))
    """

    def __init__(self) -> None:
        super().__init__(3)

    def __repr__(self) -> str:
        return "ExponentialCone()"

    def _project(self, x: Array, tol: float) -> Array:
        if x[0] <= 0 and x[1] <= 0:
            return np.array([x[0], 0.0, max(x[2], 0.0)])
        scale = largest(x)
        r, s, t = (x / scale).tolist()
        if _in_cone(r, s, t):
            return x
        if _in_polar(r, s, t):
            return np.zeros(3)
        direction = _edge(_ratio(r, s, t))
        return np.asarray(scale * Ray(direction).project([r, s, t]))

    def _subdifferential(self, w: Array, tol: float) -> ClosedConvexSet:
        if not w.any():
            return self
        if self.support(w, tol=tol) > 0:
            return Empty(3)
        w = w / largest(w)
        if w[0] <= tol:
            top = np.inf if w[2] >= -tol else 0.0
            return between(np.array([-np.inf, 0.0, 0.0]), np.array([0.0, 0.0, top]))
        # A step of `tol` into the cone leaves the polar only from its boundary.
        nudged = w + tol * _INSIDE
        return origin((3,)) if _in_polar(*nudged) else Ray(_edge(_ratio(*nudged.tolist())))

    def _normal_cone(self, x: Array, tol: float) -> ClosedConvexSet:
        if not x.any():
            return self.polar()
        if not self.contains(x, tol=tol):
            return Empty(3)
        x = x / largest(x)
        if x[1] <= tol:
            bottom = -np.inf if x[2] <= tol else 0.0
            return between(np.array([0.0, -np.inf, bottom]), np.zeros(3))
        nudged = x - tol * _INSIDE
        return origin((3,)) if _in_cone(*nudged) else Ray(_normal(_ratio(*nudged.tolist())))

    def _constraints(self, x: Any) -> list[Any]:
        import cvxpy as cp

        return [cp.ExpCone(x[0], x[1], x[2])]


def _in_cone(r: float, s: float, t: float) -> bool:
    """Return whether the point is in the interior of the cone."""
    return s > 0 and t > 0 and r < s * (math.log(t) - math.log(s))


def _in_polar(r: float, s: float, t: float) -> bool:
    """Return whether the point is in the interior of the polar cone."""
    return r > 0 and t < 0 and s < r * (1 + math.log(-t) - math.log(r))


def _edge(ratio: float) -> Array:
    """Return a positive multiple of p(ρ)."""
    damping = math.exp(-max(ratio, 0.0))
    return np.array([ratio * damping, damping, math.exp(min(ratio, 0.0))])


def _normal(ratio: float) -> Array:
    """Return a positive multiple of n(ρ)."""
    damping = math.exp(min(ratio, 0.0))
    return np.array([damping, (1 - ratio) * damping, -math.exp(-max(ratio, 0.0))])


def _ratio(r: float, s: float, t: float) -> float:
    """Return the ρ with (r, s, t) = a·p(ρ) + b·n(ρ) and a, b ≥ 0, for r > 0 or s > 0.

    The first two entries give a and b, both over ρ² − ρ + 1. The misfit in the third rises with
    ρ wherever they are positive, so bisection finds it, and needs no sign at the two ends.
    """
    low = max(1 - s / r if r > 0 else -math.inf, r / s if s < 0 else -math.inf)
    high = min(1 - s / r if r < 0 else math.inf, r / s if s > 0 else math.inf)
    low, high = (min(max(end, -_MAX_RATIO), _MAX_RATIO) for end in (low, high))
    while high - low > 2 * EPSILON * max(1.0, abs(low), abs(high)):
        ratio = (low + high) / 2
        a, b, small = (ratio - 1) * r + s, r - ratio * s, math.exp(-abs(ratio))
        fitted = a - b * small**2 if ratio > 0 else a * small**2 - b
        if fitted > t * (ratio**2 - ratio + 1) * small:
            high = ratio
        else:
            low = ratio
    return (low + high) / 2
