"""What each operator means for what stands beside the set, and the checks on it."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from convexflow.errors import InputError
from convexflow.inputs import Array, as_array, as_real
from convexflow.sets.algebra.base import flattened, require_sets, within_limits
from convexflow.sets.algebra.cut import cut
from convexflow.sets.algebra.image import image, stretched
from convexflow.sets.algebra.intersection import Intersection
from convexflow.sets.algebra.linear import as_matrix
from convexflow.sets.algebra.moved import scaled, shifted
from convexflow.sets.algebra.preimage import preimage
from convexflow.sets.algebra.product import Product
from convexflow.sets.algebra.sum import add
from convexflow.sets.base import ClosedConvexSet
from convexflow.sets.catalogue.box import Box, between
from convexflow.sets.catalogue.empty import Empty
from convexflow.sets.catalogue.polyhedron import in_agreement, rows_on


def _entries(C: ClosedConvexSet, value: Any, role: str) -> Array:
    """Convert a number, which stands for every entry, or an array in the shape of C."""
    array = as_real(value, role)
    return as_array(array, role, C.shape if array.ndim else None)


def plus(C: ClosedConvexSet, other: Any) -> ClosedConvexSet:
    """C + D and C + v."""
    if isinstance(other, ClosedConvexSet):
        return within_limits(add(require_sets([C, other], "A sum")))
    return within_limits(shifted(C, np.full(C.shape, _entries(C, other, "the shift"))))


def minus(C: ClosedConvexSet, other: Any) -> ClosedConvexSet:
    """C − D, which is C + (−D), and C − v."""
    is_set = isinstance(other, ClosedConvexSet)
    return plus(C, -other if is_set else -_entries(C, other, "the shift"))


def times(C: ClosedConvexSet, other: Any) -> ClosedConvexSet:
    """C * D, a * C and, entry by entry, v * C."""
    if isinstance(other, ClosedConvexSet):
        return Product(C, other)
    factors = _factors(C, other)
    if factors.min() == factors.max():
        return within_limits(scaled(C, float(factors.flat[0])))
    return within_limits(stretched(factors, C))


def over(C: ClosedConvexSet, other: Any) -> ClosedConvexSet:
    """C / a and, entry by entry, C / v."""
    divisors = _factors(C, other)
    if not divisors.all():
        raise InputError(f"{C!r} cannot be divided by zero.")
    with np.errstate(over="ignore"):
        return times(C, 1 / divisors)


def _factors(C: ClosedConvexSet, value: Any) -> Array:
    array = as_real(value, "the factor")
    if array.size > 1 and array.size != C.size:
        raise InputError(
            f"the factor has shape {array.shape}, but {C!r} has shape {C.shape}. "
            "* scales entry by entry; the image under a matrix is L @ C."
        )
    return _entries(C, array.reshape(()) if array.size == 1 else array, "the factor")


def meet(C: ClosedConvexSet, other: Any) -> ClosedConvexSet:
    """C & D."""
    if isinstance(other, ClosedConvexSet):
        C, other = _beside(C, other), _beside(other, C)
    parts = flattened(require_sets([C, other], "An intersection"), Intersection)
    return within_limits(in_agreement(parts, intersect))


def _beside(C: ClosedConvexSet, other: ClosedConvexSet) -> ClosedConvexSet:
    """Return C in the shape of a set of matrices, if it is only flat rows with as many entries."""
    if len(other.shape) == 1 or C.shape != (other.size,):
        return C
    parts = flattened([C], Intersection)
    shaped = [rows for part in parts if (rows := rows_on(part, other.shape)) is not None]
    return intersect(shaped) if len(shaped) == len(parts) else C


def image_under(C: ClosedConvexSet, value: Any) -> ClosedConvexSet:
    """L @ C."""
    L, shape = as_matrix(value, "L")
    if shape not in (C.shape, (C.size,)):
        raise InputError(
            f"L has shape {(L.shape[0], *shape)}, but {C!r} has shape {C.shape}: "
            f"L @ C needs one column for each of its {C.size} entries."
        )
    return within_limits(image(L, C, (L.shape[0],)))


def preimage_under(C: ClosedConvexSet, value: Any) -> ClosedConvexSet:
    """C.preimage(L)."""
    L, shape = as_matrix(value, "L")
    if L.shape[0] != C.size:
        raise InputError(
            f"L has shape {(L.shape[0], *shape)}, but {C!r} has shape {C.shape}: "
            f"C.preimage(L) needs one row for each of its {C.size} entries."
        )
    return within_limits(preimage(L, C, shape))


def intersect(sets: Iterable[ClosedConvexSet]) -> ClosedConvexSet:
    """Return the intersection of sets in its simplest form: flat, with one box at most."""
    parts = list({id(part): part for part in flattened(sets, Intersection)}.values())
    boxes = [part for part in parts if isinstance(part, Box)]
    if len(boxes) > 1:
        lower, upper = [box.lower for box in boxes], [box.upper for box in boxes]
        shared = between(np.max(lower, axis=0), np.min(upper, axis=0))
        parts = [shared, *(part for part in parts if not isinstance(part, Box))]
    if any(isinstance(part, Empty) for part in parts):
        return Empty(parts[0].shape)
    return parts[0] if len(parts) == 1 else cut(parts) or Intersection(parts)
