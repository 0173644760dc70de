"""The Euclidean ball, and what it shares with the other smooth, strictly convex bodies."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from convexflow.inputs import Array, Shape, as_number, as_shape, norm
from convexflow.numerics.lifting import Lifting
from convexflow.sets.base import ClosedConvexSet
from convexflow.sets.catalogue.box import Singleton, origin, whole_space
from convexflow.sets.catalogue.closed_form import Compact, unit
from convexflow.sets.catalogue.empty import Empty
from convexflow.sets.catalogue.ray import Ray
from convexflow.sets.description import Description, describe_set
from convexflow.sets.text import show_radius, show_shape


class Round(Compact, ABC):
    """A body whose proper faces are points, and whose normal cones on the boundary are rays."""

    @abstractmethod
    def _outward(self, x: Array, tol: float) -> Array | None:
        """Return the outward normal at a member x, or None if it is further inside than `tol`."""

    def _subdifferential(self, w: Array, tol: float) -> ClosedConvexSet:
        return Singleton(self.support_point(w)) if w.any() else self

    def _normal_cone(self, x: Array, tol: float) -> ClosedConvexSet:
        if not self.contains(x, tol=tol):
            return Empty(self.shape)
        normal = self._outward(x, tol)
        if normal is None:
            return origin(self.shape)
        # Only a ball of radius zero has its centre on its boundary.
        return Ray(normal) if normal.any() else whole_space(self.shape)


class NormBall(Round):
    """The ball of a smooth norm. At radius zero it is a point, and so polyhedral."""

    def __init__(self, d: int | Shape, radius: float = 1) -> None:
        super().__init__(as_shape(d, "d"))
        self.radius = as_number(radius, "radius", minimum=0)
        self.polyhedral = self.radius == 0

    def _lifting(self) -> Lifting:
        return super()._lifting() if self.radius else describe_set(origin(self.shape)).lifting


class Ball(NormBall):
    """The Euclidean ball {x : ‖x‖₂ ≤ radius}.

    Parameters
    ----------
    d : int or tuple of int
        The number of entries of x, or its shape.
    radius : float, default 1
        Finite, and not negative.

    Examples
    --------
    >>> import convexflow as cf
    >>> cf.Ball(2).project([3, 4]).round(12), cf.Ball(2, radius=4).polar()
    (array([0.6, 0.8]), Ball(2, radius=0.25))
    """

    def __repr__(self) -> str:
        return f"Ball({show_shape(self.shape)}{show_radius(self.radius)})"

    def _build_description(self) -> Description:
        # A subclass may be another set.
        return (
            super()._build_description().having(radius=self.radius if type(self) is Ball else 0.0)
        )

    def _support_point(self, w: Array, tol: float) -> Array:
        w = unit(w)
        return self.radius * (w / (np.linalg.norm(w) or 1.0))

    def _project(self, x: Array, tol: float) -> Array:
        length = norm(x)
        if length <= self.radius:
            return x
        return self.radius * (x / length) if length < np.inf else self._support_point(x, tol)

    def _outward(self, x: Array, tol: float) -> Array | None:
        return None if norm(x) < (1 - tol) * self.radius else x

    def _polar(self) -> ClosedConvexSet:
        return Ball(self.shape, 1 / self.radius) if self.radius else whole_space(self.shape)

    def _scaled(self, factor: float) -> ClosedConvexSet:
        return Ball(self.shape, abs(factor) * self.radius)

    def _constraints(self, x: Any) -> list[Any]:
        import cvxpy as cp

        return [cp.norm(x.flatten(order="C")) <= self.radius]
