"""The contract of a mirror potential."""

import math

from convexflow.inputs import Array, Shape, as_shape
from convexflow.numerics.lifting import Lifting
from convexflow.sets.base import ClosedConvexSet


class Potential:
    """A closed convex function h on the arrays of one shape."""

    def __init__(self, shape: int | Shape) -> None:
        self.shape = as_shape(shape)

    @property
    def size(self) -> int:
        """The number of entries of a point."""
        return math.prod(self.shape)

    @property
    def domain(self) -> ClosedConvexSet:
        """The closure of the set where h is finite."""
        raise NotImplementedError

    def prox(self, x: Array, step: float) -> Array:
        """Return the minimiser of step·h(y) + ½‖y − x‖²."""
        raise NotImplementedError

    # The structure that a potential declares. Flows choose from it, never from the class.

    def _indicator_of(self) -> ClosedConvexSet | None:
        """Return C if h = ι_C."""
        return None

    def _support_of(self) -> ClosedConvexSet | None:
        """Return K if h = σ_K."""
        return None

    def _lifting(self) -> Lifting | None:
        """Return the standard form of h, if it has one."""
        return None

    def _face(self, w: Array, tol: float) -> ClosedConvexSet:
        """Return the hypothesis set ∂h*(w)."""
        raise NotImplementedError
