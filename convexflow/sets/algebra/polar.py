"""The polar."""

import math
from typing import Any

import numpy as np

from convexflow.caching import cached_property
from convexflow.inputs import Array, largest
from convexflow.numerics.duality import polar
from convexflow.numerics.lifting import Lifting
from convexflow.numerics.polyhedral.solver import without_idle_bounds
from convexflow.sets.algebra.base import Expression, gives, has_origin, is_bounded, is_cone, through
from convexflow.sets.algebra.conic_form import lifted_constraints
from convexflow.sets.algebra.gauge import exit_point, project_on_polar
from convexflow.sets.algebra.hull import hull_of
from convexflow.sets.algebra.moved import scaled, unmoved
from convexflow.sets.base import FACE_TOL, ClosedConvexSet
from convexflow.sets.catalogue.box import Box, Singleton, origin, whole_space
from convexflow.sets.catalogue.closed_form import inner, unit
from convexflow.sets.catalogue.empty import Empty
from convexflow.sets.catalogue.l1_ball import L1Ball
from convexflow.sets.catalogue.polyhedron import Affine, Halfspace
from convexflow.sets.catalogue.ray import Ray
from convexflow.sets.description import (
    FORMULA,
    SHORTCUT,
    Binding,
    Cost,
    Description,
    Rule,
    describe_set,
)
from convexflow.sets.failures import no_face_error
from convexflow.sets.text import operand


class Polar(Expression):
    """The set {w : σ_C(w) ≤ 1}. For a cone, its faces and normal cones are those of C, swapped."""

    def __init__(self, C: ClosedConvexSet) -> None:
        super().__init__(C.shape, [C])
        self.C = C

    def __repr__(self) -> str:
        return f"{operand(self.C, Binding.CALL)}.polar()"

    def _build_description(self) -> Description:
        return super()._build_description().having(bounded=False)

    def _rule_for(self, oracle: str) -> Rule | None:
        match oracle:
            case "constraints":
                return through(self.parts, oracle)
            case "contains" | "polar" | "is_empty":
                return FORMULA
            case "minimize" | "argmin_on_face":
                return None
            case _ if is_cone(self):
                return through(self.parts, "project")
            case "project" if self._part_projects:
                return Rule(Cost.SEARCH)
            case "project":
                return Rule(Cost.SOLVER) if self._searches else None
            case "project_dual":
                return None
        return SHORTCUT

    @property
    def _part_projects(self) -> bool:
        return gives(self.C, "project") and not self.C.is_empty

    @cached_property
    def _searches(self) -> bool:
        """Whether projections on C are the best way in: no other solver takes the polar whole."""
        known = describe_set(self)
        if known.lifting.is_polyhedral or self.C.is_empty:
            return False
        return self._part_projects or not known.is_atom

    def _exit_point(self, w: Array) -> Array | None:
        """Return the boundary point p of C along w. Then w = σ(w)·p, for the σ of the polar."""
        return exit_point(self.C, w) if w.any() and self._searches and has_origin(self.C) else None

    def _is_empty(self) -> bool:
        return False

    def _support(self, w: Array, tol: float) -> float | None:
        if is_cone(self):
            return 0.0 if self.C.contains(unit(w), tol=tol) else math.inf
        point = self._exit_point(w)
        return None if point is None else largest(w) / largest(point)

    def _support_point(self, w: Array, tol: float) -> Array | None:
        if is_cone(self) and self.support(w, tol=tol) > 0:
            raise no_face_error(self, w)
        if is_cone(self) or not w.any():
            return np.zeros(self.shape)
        face = self._normal_slice(w, tol)
        return None if face is None else face.project(0 * w)

    def _normal_slice(self, w: Array, tol: float) -> ClosedConvexSet | None:
        """Return {v ∈ N_C(p) : ⟨v, p⟩ = 1} at the exit point, if C has a rule for that cone."""
        # With a derived projection the point is too rough for its normal cone to be told.
        point = (
            self._exit_point(w) if self._part_projects and gives(self.C, "normal_cone") else None
        )
        if point is None:
            return None
        cone = self.C.normal_cone(point, tol=max(tol, FACE_TOL))
        if isinstance(cone, Ray):
            return Singleton(cone.direction / inner(cone.direction, point))
        return cone & Affine(point[None], [1.0])

    def _subdifferential(self, w: Array, tol: float) -> ClosedConvexSet | None:
        if not w.any():
            return self
        if is_cone(self):
            return self.C.normal_cone(unit(w), tol=tol)
        return self._normal_slice(w, tol)

    def _project(self, x: Array, tol: float) -> Array:
        if is_cone(self):
            return self.C.project_dual(x, tol=tol)
        return project_on_polar(self.C, x)

    def _project_dual(self, w: Array, tol: float) -> Array:
        return self.C.project(w, tol=tol)

    def _contains(self, x: Array, tol: float) -> bool:
        return self.C.support(x, tol=tol) <= 1 + tol

    def _normal_cone(self, x: Array, tol: float) -> ClosedConvexSet | None:
        """Where σ_C(x) = 1, the cone over the face that x exposes in a bounded C."""
        if is_cone(self):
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
        return None

    def _polar(self) -> ClosedConvexSet:
        return self.C if has_origin(self.C) else hull_of([self.C, origin(self.shape)])

    def _constraints(self, x: Any) -> list[Any]:
        return lifted_constraints(self._lift(), x)

    def _lift(self) -> Lifting:
        if self.C.is_empty:
            return describe_set(whole_space(self.shape)).lifting
        return polar(without_idle_bounds(describe_set(self.C).lifting, self.C.__repr__))


def atoms_of(K: ClosedConvexSet) -> ClosedConvexSet | None:
    """Return P if K is its polar, for a compact P with `support_point` that holds a user's set."""
    base, factor, shift = unmoved(K)
    if not isinstance(base, Polar) or shift.any():
        return None
    known = describe_set(base.C)
    is_usable = known.users and known.bounded and known.gives("support_point")
    return scaled(base.C, 1 / factor) if is_usable and not base.C.is_empty else None


def polar_of(C: ClosedConvexSet) -> ClosedConvexSet:
    """Return the polar of a set with no rule for it. That of a box is a set built on boxes."""
    if isinstance(C, Empty):
        return whole_space(C.shape)
    if not isinstance(C, Box):
        return Polar(C)
    if is_cone(C):
        return C.normal_cone(np.zeros(C.shape))
    if isinstance(C, Singleton):
        return Halfspace(C.x, 1.0)
    if not (is_bounded(C) and C.upper.all() and (C.lower == -C.upper).all()):
        return Polar(C)
    if C.upper.min() == C.upper.max():
        return L1Ball(C.shape, 1 / C.upper.max())
    return L1Ball(C.shape) / C.upper
