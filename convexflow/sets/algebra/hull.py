"""The closed convex hull."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from convexflow.caching import cached_property
from convexflow.inputs import Array, largest
from convexflow.numerics import duality, lifting
from convexflow.numerics.polyhedral.solver import without_idle_bounds
from convexflow.sets.algebra.barrier import project_on_common
from convexflow.sets.algebra.base import (
    Expression,
    common,
    flattened,
    gives,
    is_bounded,
    is_cone,
    require_sets,
    through,
    within_limits,
)
from convexflow.sets.algebra.closure import checked_face
from convexflow.sets.algebra.conic_form import lifted_constraints
from convexflow.sets.algebra.moved import scaled, unmoved
from convexflow.sets.algebra.sum import add
from convexflow.sets.base import ClosedConvexSet
from convexflow.sets.catalogue.closed_form import inner, unit
from convexflow.sets.catalogue.empty import Empty
from convexflow.sets.description import SHORTCUT, Rule, describe_set
from convexflow.sets.text import listing, operand


class Hull(Expression):
    """The closed convex hull of the union of the parts. Its support function is their largest."""

    def __init__(self, parts: list[ClosedConvexSet]) -> None:
        super().__init__(parts[0].shape, parts)

    def __repr__(self) -> str:
        return f"hull({listing(self.parts, ', ', operand)})"

    @cached_property
    def _inhabited(self) -> list[ClosedConvexSet]:
        return [part for part in self.parts if not part.is_empty]

    def _is_empty(self) -> bool:
        return not self._inhabited

    def _support(self, w: Array, tol: float) -> float:
        return max(part.support(w, tol=tol) for part in self.parts)

    def _support_point(self, w: Array, tol: float) -> Array:
        self._require_point()
        direction = unit(w)
        best = max(self._inhabited, key=lambda part: part.support(direction, tol=tol))
        return self._maximiser(w, lambda: best.support_point(w, tol=tol))

    def _subdifferential(self, w: Array, tol: float) -> ClosedConvexSet | None:
        """The hull of the faces of the parts that tie, plus what recedes along the others."""
        w = unit(w)
        if self.is_empty or not w.any():
            return self
        if self.support(w, tol=tol) == np.inf:
            return Empty(self.shape)
        if not all(is_bounded(part) or is_cone(unmoved(part)[0]) for part in self._inhabited):
            return None
        points = [part.support_point(w, tol=tol) for part in self._inhabited]
        values, sizes = np.array([(inner(w, point), largest(point)) for point in points]).T
        best = values.argmax()
        tied = values >= values[best] - tol * np.maximum(sizes, sizes[best])
        faces, receding = [], []
        for part, is_tied in zip(self._inhabited, tied, strict=True):
            if is_tied:
                faces.append(part.subdifferential(w, tol=tol))
            elif not is_bounded(part):
                cone, factor, _ = unmoved(part)
                receding.append(scaled(cone, factor).subdifferential(w, tol=tol))
        face = add([hull_of(faces), *receding])
        return face if self.polyhedral or is_bounded(face) else checked_face(self, w, face)

    def _project_dual(self, w: Array, tol: float) -> Array:
        self._require_point()
        return project_on_common(self._inhabited, w, tol)

    def _is_in_a_part(self, x: Array, tol: float) -> bool:
        return any(part.contains(x, tol=tol) for part in self.parts if gives(part, "contains"))

    def _contains(self, x: Array, tol: float) -> bool | None:
        return self._is_in_a_part(x, tol) or None

    def _project(self, x: Array, tol: float) -> Array | None:
        return x if self._is_in_a_part(x, 0.0) else None

    def _rule_for(self, oracle: str) -> Rule | None:
        if oracle == "subdifferential":
            return through(self.parts, oracle).partly(not is_bounded(self))
        return SHORTCUT if oracle in ("contains", "project") else super()._rule_for(oracle)

    def _polar(self) -> ClosedConvexSet:
        return common(part.polar() for part in self.parts)

    def _constraints(self, x: Any) -> list[Any]:
        return lifted_constraints(self._lift(), x)

    def _lift(self) -> lifting.Lifting:
        parts = [describe_set(part).lifting for part in self._inhabited or [Empty(self.shape)]]
        if len(parts) == 1:
            return parts[0]
        parts = [without_idle_bounds(part, self.__repr__) for part in parts]
        return lifting.minkowski_sum(parts) if is_cone(self) else duality.hull(parts)


def hull_of(sets: Iterable[ClosedConvexSet]) -> ClosedConvexSet:
    """Return the hull of sets in its simplest form."""
    given = list({id(part): part for part in flattened(sets, Hull)}.values())
    parts = [part for part in given if not isinstance(part, Empty)] or given[:1]
    return parts[0] if len(parts) == 1 else Hull(parts)


def hull(*sets: ClosedConvexSet) -> ClosedConvexSet:
    """Return the closed convex hull of the union of sets of one shape.

    Parameters
    ----------
    *sets : ClosedConvexSet
        One or more, of the same shape.

    Returns
    -------
    ClosedConvexSet
        Its support function is the largest of theirs.

    Examples
    --------
    >>> import convexflow as cf
    >>> C = cf.hull(cf.Ball(2), cf.Singleton([3, 0]))
    >>> C.support([1, 0]), C.support([0, 1])
    (3.0, 1.0)
    """
    return within_limits(hull_of(require_sets(sets, "hull")))
