"""The barrier cone: the directions in which a set is bounded."""

from collections.abc import Sequence

from convexflow.inputs import Array
from convexflow.losses import Datafit
from convexflow.numerics.duality import conjugate, domain
from convexflow.numerics.lifting import Lifting, atomic
from convexflow.sets.algebra.base import common, is_bounded
from convexflow.sets.base import ClosedConvexSet
from convexflow.sets.catalogue.box import whole_space
from convexflow.sets.catalogue.closed_form import Cone
from convexflow.sets.description import SHORTCUT, Rule, describe_set


class BarrierCone(Cone):
    """The closure of dom σ_C, for a set that is not empty. It is everything if C is bounded."""

    def __init__(self, C: ClosedConvexSet) -> None:
        super().__init__(C.shape)
        self._C = C
        self.polyhedral = C.polyhedral

    def __repr__(self) -> str:
        return f"Support({self._C!r}).domain"

    def _rule_for(self, oracle: str) -> Rule | None:
        if oracle == "argmin_on_face":
            return None
        return SHORTCUT if oracle == "minimize" else super()._rule_for(oracle)

    def _project(self, x: Array, tol: float) -> Array:
        return self._C.project_dual(x, tol=tol)

    def _minimize(self, loss: Datafit, tilt: Array | None, tol: float) -> Array | None:
        free = None if tilt is not None else whole_space(self.shape).minimize(loss.public, tol=tol)
        return free if free is not None and self.contains(free) else None

    def _lifting(self) -> Lifting:
        known = describe_set(self._C)
        # The conjugate of a user's polytope needs its vertices, which a bounded set can spare.
        if known.lifting.blocks and (known.bounded or not known.is_lifted_polyhedron):
            return atomic(self)
        return domain(conjugate(known.lifting))


def project_on_common(parts: Sequence[ClosedConvexSet], w: Array, tol: float) -> Array:
    """Project w on the directions in which each of these sets, none of them empty, is bounded."""
    cones = [BarrierCone(C) for C in parts if not is_bounded(C)]
    for cone in cones:
        nearest = cone.project(w, tol=tol)
        if all(other is cone or other.contains(nearest, tol=tol) for other in cones):
            return nearest
    return common(cones).project(w, tol=tol) if cones else w
