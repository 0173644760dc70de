"""The oracles of a polar that are a search in one variable over projections on the set itself."""

import math

from convexflow.inputs import EPSILON, Array, largest, norm
from convexflow.numerics.tolerances import FORMULA
from convexflow.sets.base import POINT_TOL, ClosedConvexSet
from convexflow.sets.catalogue.closed_form import inner
from convexflow.sets.catalogue.roots import falling_root

# A ray that leaves C within _GRAZING·σ_C(its direction) may be tangent at the origin.
_GRAZING = 1e-6
# Each step at least halves the distance or its slope, and most searches take five.
_MAX_NEWTON_STEPS = 100
# The search for a multiplier doubles its step in log λ up to _MAX_LOG_STEP, and so spans 10^±110.
_MAX_LOG_STEP = 64.0


def exit_point(C: ClosedConvexSet, direction: Array) -> Array | None:
    """Return the last point of C on a ray from the origin, which is in C; None if none is found.

    The distance to C is convex along the ray, so Newton's method falls to it from outside.
    """
    direction = direction / norm(direction)
    length = width = C.support(direction)
    last = math.inf
    for _ in range(_MAX_NEWTON_STEPS):
        if not _GRAZING * width < length < math.inf:
            break
        point = length * direction
        outward = point - C.project(point)
        distance = norm(outward)
        # A distance that has stopped falling is the error of the projection.
        if distance <= FORMULA * length or last / 2 < distance <= POINT_TOL * length:
            return point
        slope = inner(outward, direction) / distance
        if slope <= 0:
            return point
        length, last = length - distance / slope, distance
    return None


def project_on_polar(C: ClosedConvexSet, x: Array) -> Array:
    """Return x − λ·Π_C(x / λ), the proximal point of λσ_C, for the λ at which σ_C is 1 there."""
    limit = C.project_dual(x)
    value = C.support(limit)
    if value <= 1:
        return limit
    size = largest(x)
    direction = x / size
    # λ = size / (reach·e^t), so that t = 0 projects a point of about the size of C.
    reach = value / size if value < math.inf else 1 / size

    def proximal(t: float) -> tuple[Array, float]:
        far = reach * math.exp(t)
        nearest = C.project(far * direction)
        point = size * (direction - nearest / far)
        return point, inner(point, nearest)

    def room(t: float) -> float:
        return 1 - proximal(t)[1]

    side = math.copysign(1.0, room(0.0))
    near, stride = 0.0, 1.0
    while stride <= _MAX_LOG_STEP and side * room(near + side * stride) > 0:
        near, stride = near + side * stride, 2 * stride
    low, high = sorted((near, near + side * stride))
    return proximal(falling_root(room, low, high, EPSILON))[0]
