"""The distance, the gauge and the recession cone of any set, as in Rockafellar (1970)."""

import math
from dataclasses import replace

import numpy as np

from convexflow.accuracy import LIMIT_POINT
from convexflow.errors import AssumptionError, warn_inaccurate
from convexflow.inputs import EPSILON, Array, largest, norm
from convexflow.numerics.lifting import Lifting, both_readings
from convexflow.numerics.proximal.cones import extent
from convexflow.numerics.tolerances import FORMULA, ROUNDING, SOLVED, SPECTRAL
from convexflow.sets.algebra.barrier import BarrierCone
from convexflow.sets.algebra.base import common, for_each, has_origin, is_bounded
from convexflow.sets.algebra.hull import Hull
from convexflow.sets.algebra.intersection import Intersection
from convexflow.sets.algebra.moved import Moved, scaled
from convexflow.sets.algebra.polar import Polar
from convexflow.sets.algebra.preimage import Preimage, preimage
from convexflow.sets.algebra.product import Product
from convexflow.sets.algebra.sum import Sum
from convexflow.sets.base import POINT_TOL, ClosedConvexSet
from convexflow.sets.catalogue.box import Box, between, origin
from convexflow.sets.catalogue.closed_form import inner
from convexflow.sets.catalogue.ray import Ray
from convexflow.sets.catalogue.spectral.base import SpectralSet
from convexflow.sets.catalogue.spectral.frames import Spectrum
from convexflow.sets.derived.ascent import INFINITE
from convexflow.sets.derived.by_polyhedron import Lifted
from convexflow.sets.description import describe_set
from convexflow.sets.dimension import affine_dimension as affine_dimension
from convexflow.sets.plan import basis
from convexflow.sets.precision import point_error

# A ray that leaves C within _GRAZING·(the size of C) may be tangent at the origin.
_GRAZING = 1e-6
# One step of the search along a ray changes the distance from the origin by at most this factor.
_GROWTH = 8.0


def distance(C: ClosedConvexSet, x: Array) -> float:
    """Return ‖x − Π(x)‖."""
    return math.inf if C.is_empty else norm(x - C.project(x))


def gauge(C: ClosedConvexSet, x: Array) -> float:
    """Return inf {t ≥ 0 : x ∈ tC}."""
    if C.is_empty or not x.any():
        return math.inf if C.is_empty else 0.0
    size = largest(x)
    x = x / size
    known = describe_set(C)
    if known.cone:
        return 0.0 if C.contains(x) else math.inf
    if isinstance(C, Polar):
        return size * max(C.C.support(x), 0.0)
    if isinstance(C, SpectralSet):
        if not C._spans(x, POINT_TOL):
            return math.inf
        # A value that is only rounding would leave a set whose boundary passes through 0.
        values = Spectrum(C._frame, x).values
        is_noise = np.abs(values) <= SPECTRAL * max(C.shape) * norm(x)
        return size * gauge(C._values, np.where(is_noise, 0.0, values))
    is_centred, value = has_origin(C), None
    if isinstance(C, Box) and is_centred:
        with np.errstate(divide="ignore"):
            return size * largest(x[x != 0] / np.where(x > 0, C.upper, C.lower)[x != 0])
    searches = basis(C) in ("project", "lifting", "support_point")
    if not is_centred or (searches and not known.bounded):
        if not known.bounded and recession_cone(C).contains(x, tol=SOLVED):
            return 0.0 if is_centred or not (C & Ray(x)).is_empty else math.inf
        value = _along_ray(C, x) if searches else None
    if value is None:
        # σ of the polar is the gauge of the closed hull of C and 0. That differs from the gauge
        # of C only along a direction of recession.
        value = max(C.polar().support(x), 0.0)
        is_rough = basis(C) == "support_point" and 0 < value < math.inf
        if is_rough and norm(x) / value < math.sqrt(point_error(C, "project")) * extent(C):
            _warn_of_tangent(C)
    return size * value


def _warn_of_tangent(C: ClosedConvexSet) -> None:
    warn_inaccurate(
        f"The ray through x only grazes {C!r}, so its gauge may be inaccurate, or truly infinite."
    )


def _along_ray(C: ClosedConvexSet, x: Array) -> float | None:
    """Return 1 / max {s > 0 : sx ∈ C} for an x that does not recede, or None if that is unclear.

    The distance from su to C, for u = x / ‖x‖, is convex in s: Newton's method falls to its root.
    """
    u, scale = x / norm(x), extent(C)
    s, last_gap, last_slope = scale, math.inf, 0.0
    while _GRAZING * scale < s < INFINITE:
        outward = s * u - C.project(s * u)
        gap = norm(outward)
        slope = inner(outward, u) / (gap or 1.0)
        is_near = gap <= POINT_TOL * s
        if not last_slope and (is_near or slope <= 0):
            s *= _GROWTH
            continue
        # A distance that has stopped falling is the error of the projection.
        if is_near and (gap <= FORMULA * s or gap > last_gap / 2 or slope <= 0):
            if not LIMIT_POINT.accepts(max(gap / s, EPSILON) / last_slope):
                _warn_of_tangent(C)
            return norm(x) / s
        if slope <= 0 or gap >= (1 - ROUNDING) * slope * s:
            return math.inf
        # A long step would keep the rounding of its start.
        s, last_gap, last_slope = max(s - gap / slope, s / _GROWTH), gap, slope
    return None


def recession_cone(C: ClosedConvexSet) -> ClosedConvexSet:
    """Return {y : C + y ⊂ C}. In general it is the polar of dom σ_C."""
    if C.is_empty:
        raise AssumptionError(f"{C!r} is empty, so it has no recession cone.")
    known = describe_set(C)
    if known.bounded or known.cone:
        return origin(C.shape) if known.bounded else C
    if isinstance(C, Box):
        return between(_infinite(C.lower), _infinite(C.upper))
    if isinstance(C, Moved):
        return scaled(recession_cone(C.C), math.copysign(1.0, C.factor))
    if isinstance(C, Product):
        return Product(*for_each(recession_cone, C.parts))
    if isinstance(C, Intersection):
        return common(map(recession_cone, C.parts))
    if isinstance(C, Preimage):
        return preimage(C._map, recession_cone(C.C), C.shape)
    if isinstance(C, Sum | Hull):
        unbounded = [part for part in C.parts if not (is_bounded(part) or part.is_empty)]
        if len(unbounded) == 1:
            return recession_cone(unbounded[0])
    name = f"({C!r}).recession_cone()"
    if isinstance(C, SpectralSet):
        return SpectralSet(C.shape, recession_cone(C._values), C._frame, C._free, name)
    if not known.lifting.blocks:
        return Lifted(_receding(known.lifting), C.shape, name, cone=True)
    return BarrierCone(C).polar()


def _infinite(bounds: Array) -> Array:
    return np.where(np.isinf(bounds), bounds, 0.0)


@both_readings
def _receding(form: Lifting) -> Lifting:
    """Return the lifting of a polyhedron's recession cone: each finite constant becomes 0."""
    lower, upper = _infinite(form.lower), _infinite(form.upper)
    return replace(form, shift=0 * form.shift, e=0 * form.e, lower=lower, upper=upper)
