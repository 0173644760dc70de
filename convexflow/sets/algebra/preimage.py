"""The linear preimage."""

import math
from typing import Any

import numpy as np

from convexflow.caching import cached_property
from convexflow.inputs import Array, Shape, largest
from convexflow.numerics.lifting import Lifting
from convexflow.numerics.linalg.scaling import NOISE
from convexflow.numerics.polyhedral.certificates import EXACT
from convexflow.sets.algebra.base import (
    Expression,
    face_of,
    has_origin,
    is_bounded,
    is_cone,
    is_origin,
    member_of,
    normal_cone_of,
    support_of,
    support_point_of,
    through,
)
from convexflow.sets.algebra.image import image
from convexflow.sets.algebra.linear import Matrix, RowBasis, balanced, row_basis
from convexflow.sets.algebra.pivoting import may_pivot, project_on_preimage
from convexflow.sets.base import ClosedConvexSet
from convexflow.sets.catalogue.box import Singleton
from convexflow.sets.catalogue.closed_form import unit
from convexflow.sets.catalogue.empty import Empty
from convexflow.sets.catalogue.ray import Ray
from convexflow.sets.description import SHORTCUT, Binding, Cost, Description, Rule, describe_set
from convexflow.sets.failures import no_face_error
from convexflow.sets.text import operand, show

# Equations with a larger condition number lose digits in L⁺ that the exact solver keeps.
_CONDITION = 1e6


class Preimage(Expression):
    """The set {x : Lx ∈ C}. If C is within the range of L, it is L⁺C + ker L."""

    def __init__(self, L: Matrix, C: ClosedConvexSet, shape: Shape) -> None:
        super().__init__(shape, [C])
        self._map, self.C = L, C

    @property
    def matrix(self) -> Any:
        """L, for flat points."""
        return self._map.matrix

    def __repr__(self) -> str:
        return f"{operand(self.C, Binding.CALL)}.preimage({show(self._map.matrix)})"

    @cached_property
    def _form(self) -> tuple[Matrix, ClosedConvexSet]:
        """L and C, with the inequalities of a box at unit length."""
        return balanced(self._map, self.C, -1)

    @cached_property
    def _basis(self) -> RowBasis | None:
        """The basis of L, if C is within its range, or is a point.

        A polyhedron with inequalities has an exact solver, so it is not worth an SVD.
        """
        is_point = isinstance(self.C, Singleton)
        basis = row_basis(self._form[0], decompose=is_point or not self.polyhedral)
        if basis is not None and is_point and not self._is_solved_by(basis):
            return None
        return basis if basis and (basis.is_onto or is_point) else None

    def _is_solved_by(self, basis: RowBasis) -> bool:
        """Return whether L⁺ meets each of the equations Lx = y, relative to its own terms.

        It does not if they conflict, or if the cut to the rank has lost a column in small units.
        """
        if largest(basis.values) > _CONDITION * basis.values.min(initial=math.inf):
            return False
        L, C = self._form
        y = C.project(np.zeros(C.shape)).ravel()
        x = basis.solve(y)
        x += basis.solve(y - L.apply(x))
        terms = abs(L.matrix) @ np.abs(x) + np.abs(y)
        return bool((np.abs(L.apply(x) - y) <= EXACT * terms + NOISE * largest(x)).all())

    @property
    def _keeps_distances(self) -> bool:
        return bool(self._basis and (isinstance(self.C, Singleton) or self._basis.is_conformal))

    def _build_description(self) -> Description:
        return super()._build_description().having(bounded=False)

    def _rule_for(self, oracle: str) -> Rule | None:
        match oracle:
            case "support" | "support_point" | "subdifferential" if self._basis is None:
                return None
            case "project" if not self._keeps_distances:
                return SHORTCUT if may_pivot(*self._form) else None
            case "project_dual" if self._keeps_distances:
                return through(self.parts, "project")
            case "project_dual":
                return (
                    Rule(Cost.SOLVER) if self._basis and is_bounded(self.C) else self._dual_rule()
                )
            case "normal_cone":
                return through(self.parts, oracle).partly(not (self.polyhedral or self._basis))
            case "is_empty":
                return through(self.parts, oracle).partly(not (is_cone(self) or self._basis))
            case "polar":
                return through(self.parts, oracle).partly(not is_cone(self))
        return super()._rule_for(oracle)

    def _is_empty(self) -> bool | None:
        is_known = is_cone(self) or self._has_empty_part or self._basis is not None
        return self._has_empty_part if is_known else None

    def _pulled(self, w: Array, tol: float) -> tuple[ClosedConvexSet, Array, float, float] | None:
        """Return C, a v with Lᵀv = w, the error allowed in it and `tol`; None if there is no v."""
        basis = self._basis
        assert basis is not None
        if largest(basis.in_kernel(w.ravel())) > tol * largest(w):
            return None
        C, error = self._form[1], tol * largest(w) / (largest(basis.values) or 1.0)
        return C, basis.solve_adjoint(w.ravel()).reshape(C.shape), error, tol

    def _support(self, w: Array, tol: float) -> float:
        if self.is_empty:
            return -math.inf
        pulled = self._pulled(w, tol)
        return math.inf if pulled is None else support_of(*pulled)

    def _support_point(self, w: Array, tol: float) -> Array:
        self._require_point()
        pulled = self._pulled(unit(w), tol)
        if pulled is None or self._basis is None:
            raise no_face_error(self, w)
        point = self._maximiser(w, lambda: support_point_of(*pulled))
        return self._basis.solve(point.ravel()).reshape(self.shape)

    def _subdifferential(self, w: Array, tol: float) -> ClosedConvexSet:
        pulled = self._pulled(unit(w), tol)
        if pulled is None:
            return Empty(self.shape)
        (L, C), face = self._form, face_of(*pulled)
        return self if face is C or isinstance(C, Singleton) else preimage(L, face, self.shape)

    def _project(self, x: Array, tol: float) -> Array | None:
        if self._basis is None or not self._keeps_distances:
            point = project_on_preimage(*self._form, x.ravel())
            return None if point is None else point.reshape(self.shape)
        self._require_point()
        L, C = self._form
        y = L.apply(x.ravel()).reshape(C.shape)
        nearest = C.project(y, tol=tol)
        if np.array_equal(nearest, y):
            return x
        point = self._basis.in_kernel(x.ravel()) + self._basis.solve(nearest.ravel())
        return point.reshape(self.shape)

    def _project_dual(self, w: Array, tol: float) -> Array:
        """dom σ is Lᵀ dom σ_C."""
        if self._basis is None or not (self._keeps_distances or is_bounded(self.C)):
            return super()._project_dual(w, tol)
        self._require_point()
        L, C = self._form
        v = C.project_dual(self._basis.solve_adjoint(w.ravel()).reshape(C.shape), tol=tol)
        return L.adjoint(v.ravel()).reshape(self.shape)

    def _pushed(self, x: Array, tol: float) -> tuple[ClosedConvexSet, Array, float, float]:
        """Return C, the point Lx, the error that `tol` allows in it, and `tol`."""
        L, C = self._form
        return C, L.apply(x.ravel()).reshape(C.shape), L.error(x, tol), tol

    def _contains(self, x: Array, tol: float) -> bool:
        return member_of(*self._pushed(x, tol)) is not None

    def _normal_cone(self, x: Array, tol: float) -> ClosedConvexSet | None:
        """LᵀN_C(Lx), unless the range of L only touches a curved C."""
        cone = normal_cone_of(*self._pushed(x, tol))
        normals = image(self._form[0].T, cone, self.shape)
        crosses = is_origin(cone) or isinstance(normals, Ray | Empty)
        return normals if self.polyhedral or crosses or self._basis is not None else None

    def _polar(self) -> ClosedConvexSet | None:
        if (is_cone(self) or not self.polyhedral) and has_origin(self.C):
            return image(self._map.T, self.C.polar(), self.shape)
        return None

    def _constraints(self, x: Any) -> list[Any]:
        L, C = self._form
        return C.constraints((L.matrix @ x.flatten(order="C")).reshape(C.shape, order="C"))

    def _lift(self) -> Lifting:
        return describe_set(self.C).lifting.preimage(self._map.matrix)


def preimage(L: Matrix, C: ClosedConvexSet, shape: Shape) -> ClosedConvexSet:
    """Return the preimage of C, among the arrays of `shape`, in its simplest form."""
    return Empty(shape) if isinstance(C, Empty) else Preimage(L, C, shape)
