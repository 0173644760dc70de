"""Exact oracles of a set with a polyhedral lifting, from the checked solver."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from convexflow.caching import cached_property
from convexflow.errors import ConvergenceError
from convexflow.inputs import Array, Shape, describe, largest
from convexflow.losses import Datafit, as_datafit, distance_to
from convexflow.numerics.claims import Infeasible, Query, Unbounded
from convexflow.numerics.duality import conjugate
from convexflow.numerics.lifting import Lifting
from convexflow.numerics.polyhedral.solver import Solver
from convexflow.numerics.tolerances import ROUNDING, STACKED
from convexflow.sets.algebra.barrier import BarrierCone
from convexflow.sets.algebra.base import is_bounded, is_cone
from convexflow.sets.algebra.conic_form import lifted_constraints
from convexflow.sets.base import ClosedConvexSet
from convexflow.sets.catalogue.empty import Empty
from convexflow.sets.derived.base import Derivation
from convexflow.sets.description import Cost, Description, Rule, describe_set
from convexflow.sets.failures import empty_error, no_face_error, unbounded_error

# Beyond _FARTHEST·(the set's size), the rounding of a point would swamp the set's equalities.
_FARTHEST = 1e17


class Lifted(ClosedConvexSet):
    """A polyhedron that is known by its lifting: a face or a normal cone of another."""

    polyhedral = True

    def __init__(
        self, lifting: Lifting, shape: Shape, text: str, *, cone: bool, bounded: bool = False
    ) -> None:
        super().__init__(shape)
        self._form, self._text = lifting, text
        self._facts = {"cone": cone, "bounded": bounded}

    def __repr__(self) -> str:
        return self._text

    def _build_description(self) -> Description:
        return super()._build_description().having(**self._facts)

    def _lifting(self) -> Lifting:
        return self._form

    def _rule_for(self, oracle: str) -> Rule | None:
        if oracle != "constraints":
            return None
        atoms = (describe_set(block.atom) for block in self._form.blocks)
        return Rule(max((atom.cost(oracle) for atom in atoms), default=Cost.FORMULA))

    def _constraints(self, x: Any) -> list[Any]:
        return lifted_constraints(self._form, x)


class ByPolyhedron(Derivation):
    """Each oracle is a linear or a quadratic programme."""

    @cached_property
    def solver(self) -> Solver:
        return Solver(describe_set(self.C).lifting, self.C.__repr__)

    @cached_property
    def _dual_solver(self) -> Solver:
        return Solver(conjugate(describe_set(self.C).lifting), self.C.__repr__)

    @cached_property
    def _barrier(self) -> "ByPolyhedron":
        """The solver on the barrier cone, whose own rule for `project` would come back here."""
        return ByPolyhedron(BarrierCone(self.C))

    @cached_property
    def _empty(self) -> bool:
        try:
            self.solver.solve(Query(np.zeros(self.C.size), 0.0))
        except Infeasible:
            return True
        return False

    def is_empty(self) -> bool:
        return self._empty

    def support(self, w: Array, tol: float) -> float:
        if self.C.is_empty:
            return -math.inf
        try:
            return float(w.ravel() @ self._maximiser(w, tol))
        except Infeasible:
            return -math.inf
        except Unbounded:
            return math.inf

    def support_point(self, w: Array, tol: float) -> Array:
        with self._answering(w):
            return self._maximiser(w, tol).reshape(w.shape)

    def _maximiser(self, w: Array, tol: float) -> Array:
        """A tie would blur the value, so `tol` serves only to let in a w just outside dom σ."""
        try:
            return self.solver.solve(Query(w.ravel(), 0.0))
        except (Unbounded, ConvergenceError):
            if not tol:
                raise
        return self.solver.solve(Query(w.ravel(), tol))

    def subdifferential(self, w: Array, tol: float) -> ClosedConvexSet:
        if self.C.is_empty or not w.any():
            return self.C
        text = f"{self.C!r}.subdifferential({describe(w)})"
        return self._face(
            self.solver, w, tol, text, cone=is_cone(self.C), bounded=is_bounded(self.C)
        )

    def normal_cone(self, x: Array, tol: float) -> ClosedConvexSet:
        if not self.C.contains(x, tol=tol):
            return Empty(self.C.shape)
        text = f"{self.C!r}.normal_cone({describe(x)})"
        return self._face(self._dual_solver, self.C.project(x), tol, text, cone=True)

    def _face(
        self, solver: Solver, w: Array, tol: float, text: str, **traits: bool
    ) -> ClosedConvexSet:
        try:
            return Lifted(solver.face(w.ravel(), tol), w.shape, text, **traits)
        except (Infeasible, Unbounded):
            return Empty(self.C.shape)

    def project(self, x: Array, tol: float) -> Array:
        point, noise = self._nearest(x, tol)
        if largest(point - x) <= noise:
            return x
        # An entry that is zero up to rounding is zero: as a direction, its sign decides a face.
        return np.where(np.abs(point) > ROUNDING * largest(point), point, 0.0)

    def project_dual(self, w: Array, tol: float) -> Array:
        with self._answering(w):
            return (
                w
                if describe_set(self.C).bounded or self.support(w, 0.0) < math.inf
                else self._barrier.project(w, tol)
            )

    def argmin_on_face(self, loss: Datafit, w: Array, tol: float) -> Array:
        with self._answering(w):
            return self.solver.solve(Query(w.ravel(), tol, loss.compact())).reshape(w.shape)

    def minimize(self, loss: Datafit, tilt: Array | None, tol: float) -> Array:
        slope = tilt.ravel() if tilt is not None and tilt.any() else None
        with self._answering(None):
            query = Query(np.zeros(self.C.size), tol, loss.compact(), slope)
            return self.solver.solve(query).reshape(self.C.shape)

    def contains(self, x: Array, tol: float) -> bool:
        if self.C.is_empty:
            return False
        point, noise = self._nearest(x, tol)
        return largest(point - x) <= max(tol * largest(x), noise)

    def _nearest(self, x: Array, tol: float) -> tuple[Array, float]:
        """Return the projection, and the rounding error of the terms that make it up."""
        reach = _FARTHEST * self.solver.size
        if 0 < reach < largest(x) / 2:
            # If p = Π(y) for y = x / t, then p is also the projection of x − (t − 1)·p.
            point, noise = self._nearest(x * (reach / largest(x)), tol)
            if largest(point) <= ROUNDING * reach:
                return point, noise
        with self._answering(None):
            query = Query(np.zeros(x.size), tol, as_datafit(distance_to(x)), is_projection=True)
            certifier, found = self.solver.optimum(query)
        point = certifier.image(found.u)
        return point.reshape(x.shape), STACKED * largest(
            certifier.x_terms(found.u, point, math.inf)
        )

    @contextmanager
    def _answering(self, w: Array | None) -> Iterator[None]:
        """Raise the error for a set with no point, a direction with no face, or no minimum."""
        self._require_point()
        try:
            yield
        except Infeasible:
            raise empty_error(self.C) from None
        except Unbounded:
            raise (unbounded_error(self.C) if w is None else no_face_error(self.C, w)) from None
