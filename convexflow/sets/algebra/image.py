"""The linear image."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from convexflow.caching import cached_property
from convexflow.inputs import Array, Shape, largest
from convexflow.numerics.lifting import Lifting
from convexflow.sets.algebra.base import (
    Expression,
    face_of,
    is_bounded,
    is_cone,
    member_of,
    normal_cone_of,
    support_of,
    support_point_of,
    through,
)
from convexflow.sets.algebra.closure import checked_face
from convexflow.sets.algebra.linear import Matrix, RowBasis, balanced, may_be_conformal, row_basis
from convexflow.sets.algebra.moved import unmoved
from convexflow.sets.algebra.pivoting import may_pivot, project_on_image
from convexflow.sets.base import FACE_TOL, ClosedConvexSet
from convexflow.sets.catalogue.ball import Ball
from convexflow.sets.catalogue.box import Box, Singleton, origin, scaled_box
from convexflow.sets.catalogue.closed_form import is_near, unit
from convexflow.sets.catalogue.ellipsoid import project_on_axes
from convexflow.sets.catalogue.empty import Empty
from convexflow.sets.catalogue.ray import Ray
from convexflow.sets.description import SHORTCUT, Binding, Description, Rule, describe_set
from convexflow.sets.text import operand, show


class Image(Expression):
    """The closure of {Ly : y ∈ C}. Its support function is σ_C(Lᵀw)."""

    def __init__(self, L: Matrix, C: ClosedConvexSet, shape: Shape) -> None:
        super().__init__(shape, [C])
        self._map, self.C = L, C

    @property
    def matrix(self) -> Any:
        """L, for flat points."""
        return self._map.matrix

    def __repr__(self) -> str:
        return f"{show(self._map.matrix)} @ {operand(self.C, Binding.CALL)}"

    @cached_property
    def _form(self) -> tuple[Matrix, ClosedConvexSet]:
        """Lᵀ and C, with the generators of a box at unit length."""
        return balanced(self._map.T, self.C, 1)

    @cached_property
    def _basis(self) -> RowBasis | None:
        """The basis of Lᵀ. A polyhedron has an exact solver, so it is not worth an SVD."""
        return row_basis(self._form[0], decompose=not self.polyhedral)

    @property
    def _inverse(self) -> RowBasis | None:
        """The basis, if L is one to one."""
        return self._basis if self._basis and self._basis.is_onto else None

    @cached_property
    def _is_conformal(self) -> bool:
        return may_be_conformal(self._form[0]) and bool(self._basis and self._basis.is_conformal)

    @property
    def _is_ellipsoid(self) -> bool:
        return type(unmoved(self.C)[0]) is Ball and self._basis is not None

    def _build_description(self) -> Description:
        return super()._build_description().having(binding=Binding.PRODUCT)

    def _rule_for(self, oracle: str) -> Rule | None:
        match oracle:
            case "project" if self._is_ellipsoid or self._is_conformal:
                return through(self.parts, oracle)
            case "project" | "contains" if oracle == "project" or self._inverse is None:
                return SHORTCUT if may_pivot(*self._form) else None
            case "project_dual":
                return self._dual_rule()
            case "normal_cone" if self._inverse is None:
                return None
            case "polar" if self.polyhedral and not is_cone(self):
                return None
        return super()._rule_for(oracle)

    def _pulled(self, w: Array, tol: float) -> tuple[ClosedConvexSet, Array, float, float]:
        """Return C, the direction Lᵀw, the error that `tol` allows in it, and `tol`."""
        adjoint, C = self._form
        return C, adjoint.apply(w.ravel()).reshape(C.shape), adjoint.error(w, tol), tol

    def _pushed(self, y: Array) -> Array:
        return self._form[0].adjoint(y.ravel()).reshape(self.shape)

    def _support(self, w: Array, tol: float) -> float:
        return support_of(*self._pulled(w, tol))

    def _support_point(self, w: Array, tol: float) -> Array:
        point = self._maximiser(w, lambda: support_point_of(*self._pulled(unit(w), tol)))
        return self._pushed(point)

    def _subdifferential(self, w: Array, tol: float) -> ClosedConvexSet:
        adjoint, C = self._form
        inside = face_of(*self._pulled(unit(w), tol))
        if inside is C:
            return self
        face = image(adjoint.T, inside, self.shape)
        if self.polyhedral or is_bounded(C) or self._inverse is not None:
            return face
        # Points are missing from an image only where the face recedes along the kernel of L.
        is_whole = isinstance(face, Ray) or (is_bounded(inside) and not inside.is_empty)
        return face if is_whole else checked_face(self, w, face)

    def _project(self, x: Array, tol: float) -> Array | None:
        basis, C = self._basis, self._form[1]
        if basis is not None and self._is_conformal:
            y = basis.solve_adjoint(x.ravel()).reshape(C.shape)
            return self._pushed(C.project(y, tol=tol))
        ball, _, shift = unmoved(C)
        if basis is not None and type(ball) is Ball:
            center = self._pushed(shift)
            along = project_on_axes(basis.right @ (x - center).ravel(), ball.radius * basis.values)
            return center + np.reshape(basis.right.T @ along, self.shape)
        nearest = project_on_image(*self._form, x.ravel())
        return None if nearest is None else nearest.reshape(self.shape)

    def _source(self, basis: RowBasis, x: Array, tol: float) -> Array | None:
        """Return the y with Ly = x, or None if x is off the range of L."""
        if largest(basis.in_kernel(x.ravel())) > tol * largest(x):
            return None
        return basis.solve_adjoint(x.ravel()).reshape(self.C.shape)

    def _contains(self, x: Array, tol: float) -> bool | None:
        if self._inverse is None:
            nearest = project_on_image(*self._form, x.ravel())
            return None if nearest is None else is_near(x.ravel(), nearest, tol)
        y = self._source(self._inverse, x, tol)
        error = tol * largest(x) / self._inverse.values.max()
        return y is not None and member_of(self._form[1], y, error, tol) is not None

    def _normal_cone(self, x: Array, tol: float) -> ClosedConvexSet:
        """N_LC(Ly) = {w : Lᵀw ∈ N_C(y)}."""
        assert self._inverse is not None
        (adjoint, C), y = self._form, self._source(self._inverse, x, tol)
        if y is None:
            return Empty(self.shape)
        cone = normal_cone_of(C, y, tol * largest(x) / self._inverse.values.max(), tol)
        return cone.preimage(adjoint.acting_on(self.shape))

    def _polar(self) -> ClosedConvexSet:
        return self.C.polar().preimage(self._map.T.acting_on(self.shape))

    def _constraints(self, x: Any) -> list[Any]:
        import cvxpy as cp

        y = cp.Variable(self.C.shape)
        link = x.flatten(order="C") == self._map.matrix @ y.flatten(order="C")
        return [link, *self.C.constraints(y)]

    def _lift(self) -> Lifting:
        return describe_set(self.C).lifting.image(self._map.matrix)


class Stretched(Image):
    """The set {factors∘y : y ∈ C}: an image under a diagonal matrix."""

    def __init__(self, factors: Array, C: ClosedConvexSet) -> None:
        super().__init__(Matrix(sparse.diags_array(factors.ravel())), C, C.shape)
        self._factors = factors

    def __repr__(self) -> str:
        return f"{show(self._factors)} * {operand(self.C, Binding.CALL)}"

    def _rule_for(self, oracle: str) -> Rule | None:
        is_invertible = oracle == "polar" and self._factors.all()
        return through(self.parts, oracle) if is_invertible else super()._rule_for(oracle)

    def _polar(self) -> ClosedConvexSet:
        if not self._factors.all():
            return super()._polar()
        return stretched(1 / self._factors, self.C.polar())

    def _lift(self) -> Lifting:
        lifting = describe_set(self.C).lifting
        return replace(lifting.image(self._map.matrix), coordinates=lifting.coordinates)


def image(L: Matrix, C: ClosedConvexSet, shape: Shape) -> ClosedConvexSet:
    """Return the image of C, among the arrays of `shape`, in its simplest form."""
    if isinstance(C, Empty):
        return Empty(shape)
    if isinstance(C, Singleton):
        return Singleton(L.apply(C.x.ravel()).reshape(shape))
    if isinstance(C, Ray):
        direction = L.apply(C.direction.ravel()).reshape(shape)
        vanishes = largest(direction) <= L.error(C.direction, FACE_TOL)
        return origin(shape) if vanishes else Ray(direction)
    return Image(L, C, shape)


def stretched(factors: Array, C: ClosedConvexSet) -> ClosedConvexSet:
    """Return the entrywise product of an array and C in its simplest form."""
    if isinstance(C, Box):
        return scaled_box(C, factors)
    return C if isinstance(C, Empty) else Stretched(factors, C)
