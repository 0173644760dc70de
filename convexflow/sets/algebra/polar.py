"""The polar."""

import math
from typing import Any

from convexflow.inputs import Array
from convexflow.numerics.lifting import Lifting, polar
from convexflow.sets.algebra.base import Expression, has_origin, has_projection, is_bounded
from convexflow.sets.algebra.conic_form import lifted_constraints
from convexflow.sets.algebra.hull import hull_of
from convexflow.sets.base import ClosedConvexSet
from convexflow.sets.box import Singleton, origin, whole_space
from convexflow.sets.closed_form import unit
from convexflow.sets.empty import Empty
from convexflow.sets.failures import no_face_error
from convexflow.sets.ray import Ray
from convexflow.sets.text import Binding, operand


class Polar(Expression):
    """The set {w : σ_C(w) ≤ 1}. For a cone, its faces and normal cones are those of C, swapped."""

    def __init__(self, C: ClosedConvexSet) -> None:
        super().__init__(C.shape, [C])
        self.C = C
        self._is_bounded = False

    def __repr__(self) -> str:
        return f"{operand(self.C, Binding.CALL)}.polar()"

    def _has_rule(self, oracle: str) -> bool:
        if oracle == "constraints":
            return self.C._gives(oracle)
        return oracle in ("contains", "polar") or (self._is_cone and has_projection(self.C))

    def _is_empty(self) -> bool:
        return False

    def _support(self, w: Array, tol: float) -> float:
        if not self._is_cone:
            return super()._support(w, tol)
        return 0.0 if self.C.contains(unit(w), tol=tol) else math.inf

    def _support_point(self, w: Array, tol: float) -> Array:
        if not self._is_cone:
            return super()._support_point(w, tol)
        if self.support(w, tol=tol) > 0:
            raise no_face_error(self, w)
        return 0.0 * w + 0.0

    def _subdifferential(self, w: Array, tol: float) -> ClosedConvexSet:
        if not w.any():
            return self
        if self._is_cone:
            return self.C.normal_cone(unit(w), tol=tol)
        return super()._subdifferential(w, tol)

    def _project(self, x: Array, tol: float) -> Array:
        if self._is_cone:
            return self.C.project_dual(x, tol=tol)
        return super()._project(x, tol)

    def _project_dual(self, w: Array, tol: float) -> Array:
        return self.C.project(w, tol=tol) if self._is_cone else super()._project_dual(w, tol)

    def _contains(self, x: Array, tol: float) -> bool:
        return self.C.support(x, tol=tol) <= 1 + tol

    def _normal_cone(self, x: Array, tol: float) -> ClosedConvexSet:
        """Where σ_C(x) = 1, the cone over the face that x exposes in a bounded C."""
        if self._is_cone:
            return self.C.subdifferential(x, tol=tol)
        value = self.C.support(x, tol=tol)
        if value > 1 + tol:
            return Empty(self.shape)
        if is_bounded(self.C):
            if value < 1 - tol:
                return origin(self.shape)
            face = self.C.subdifferential(x, tol=tol)
            if isinstance(face, Singleton):
                return Ray(face.x)
        return super()._normal_cone(x, tol)

    def _polar(self) -> ClosedConvexSet:
        return self.C if has_origin(self.C) else hull_of([self.C, origin(self.shape)])

    def _constraints(self, x: Any) -> list[Any]:
        return lifted_constraints(self._lifted, x)

    def _lift(self) -> Lifting:
        return whole_space(self.shape)._lifting() if self.C.is_empty else polar(self.C._lifting())
