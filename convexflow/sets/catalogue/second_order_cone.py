"""The second-order cone."""

from typing import Any

import numpy as np

from convexflow.inputs import Array, as_count, norm
from convexflow.numerics.proximal.cones import onto_round_cone
from convexflow.sets.base import ClosedConvexSet
from convexflow.sets.catalogue.box import origin
from convexflow.sets.catalogue.closed_form import Cone
from convexflow.sets.catalogue.empty import Empty
from convexflow.sets.catalogue.ray import Ray


class SecondOrderCone(Cone):
    """The cone {x : x[0] ≥ ‖x[1:]‖₂}. Its polar is its negative.

    Parameters
    ----------
    d : int
        The number of entries of x, with x[0] among them.

    Examples
    --------
    >>> import convexflow as cf
    >>> cf.SecondOrderCone(3).project([0, 3, 4])
    array([2.5, 1.5, 2. ])
    """

    def __init__(self, d: int) -> None:
        super().__init__(as_count(d, "d"))

    def __repr__(self) -> str:
        return f"SecondOrderCone({self.size})"

    def _project(self, x: Array, tol: float) -> Array:
        x[1:], x[0] = onto_round_cone(x[1:], x[0])
        return x

    def _subdifferential(self, w: Array, tol: float) -> ClosedConvexSet:
        if not w.any():
            return self
        if self.support(w, tol=tol) > 0:
            return Empty(self.shape)
        radius = norm(w[1:])
        return origin(self.shape) if radius < (tol - 1) * w[0] else Ray(np.append(radius, w[1:]))

    def _normal_cone(self, x: Array, tol: float) -> ClosedConvexSet:
        return -self.subdifferential(-x, tol=tol)

    def _polar(self) -> ClosedConvexSet:
        return -self

    def _constraints(self, x: Any) -> list[Any]:
        import cvxpy as cp

        return [cp.norm(x[1:]) <= x[0] if self.size > 1 else x >= 0]
