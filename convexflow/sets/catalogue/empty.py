"""The empty set."""

import math
from typing import Any

import numpy as np

from convexflow.inputs import Array, Shape
from convexflow.losses import Datafit
from convexflow.numerics.lifting import Lifting, bounded
from convexflow.sets.base import ClosedConvexSet
from convexflow.sets.description import Description
from convexflow.sets.failures import empty_error
from convexflow.sets.text import show_shape


class Empty(ClosedConvexSet):
    """The empty set of a shape. An oracle that must return a point raises `AssumptionError`.

    Parameters
    ----------
    shape : int or tuple of int
        The shape of the arrays among which the set lives.

    Examples
    --------
    >>> import convexflow as cf
    >>> cf.Empty((2,)).support([1, 0])
    -inf
    """

    polyhedral = True

    def __init__(self, shape: int | Shape) -> None:
        super().__init__(shape)

    def __repr__(self) -> str:
        return f"Empty({show_shape(self.shape)})"

    def _build_description(self) -> Description:
        return super()._build_description().having(bounded=True)

    def _is_empty(self) -> bool:
        return True

    def _contains(self, x: Array, tol: float) -> bool:
        return False

    def _support(self, w: Array, tol: float) -> float:
        return -math.inf

    def _subdifferential(self, w: Array, tol: float) -> ClosedConvexSet:
        return self

    def _normal_cone(self, x: Array, tol: float) -> ClosedConvexSet:
        return self

    def _project(self, x: Array, tol: float) -> Array:
        raise empty_error(self)

    def _support_point(self, w: Array, tol: float) -> Array:
        raise empty_error(self)

    _project_dual = _support_point

    def _minimize(self, loss: Datafit, tilt: Array | None, tol: float) -> Array:
        raise empty_error(self)

    def _argmin_on_face(self, loss: Datafit, w: Array, tol: float) -> Array:
        raise empty_error(self)

    def _scaled(self, factor: float) -> ClosedConvexSet:
        return self

    def _constraints(self, x: Any) -> list[Any]:
        return [x == 0, x == 1]

    def _lifting(self) -> Lifting:
        """u ≥ 0 and u = −1."""
        return bounded(
            np.zeros(1),
            np.full(1, np.inf),
            L=np.zeros((self.size, 1)),
            E=np.ones((1, 1)),
            e=-np.ones(1),
            names=np.full(1, -1),
        )
