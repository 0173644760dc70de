"""The ℓ1 ball."""

from typing import Any

import numpy as np
from scipy import sparse

from convexflow.inputs import Array, Shape, as_number, as_shape, largest
from convexflow.numerics.lifting import Lifting, bounded
from convexflow.sets.base import ClosedConvexSet
from convexflow.sets.catalogue.box import Box, filled, origin, whole_space
from convexflow.sets.catalogue.closed_form import Compact
from convexflow.sets.catalogue.empty import Empty
from convexflow.sets.catalogue.level_cone import LevelCone
from convexflow.sets.catalogue.simplex import project_on_simplex, signed_simplex
from convexflow.sets.text import show_radius, show_shape


class L1Ball(Compact):
    """The ball {x : Σ |x| ≤ radius}. Its polar is a `Box`.

    Parameters
    ----------
    d : int or tuple of int
        The number of entries of x, or its shape.
    radius : float, default 1
        Finite, and not negative.

    Examples
    --------
    >>> import convexflow as cf
    >>> cf.L1Ball(2).project([2, -1.5]), cf.L1Ball(2, radius=4).polar()
    (array([ 0.75, -0.25]), Box([-0.25, -0.25], [0.25, 0.25]))
    """

    polyhedral = True

    def __init__(self, d: int | Shape, radius: float = 1) -> None:
        super().__init__(as_shape(d, "d"))
        self.radius = as_number(radius, "radius", minimum=0)

    def __repr__(self) -> str:
        return f"L1Ball({show_shape(self.shape)}{show_radius(self.radius)})"

    def _project(self, x: Array, tol: float) -> Array:
        if largest(x) <= self.radius and np.abs(x).sum() <= self.radius:
            return x
        magnitudes = project_on_simplex(np.abs(x).ravel(), self.radius).reshape(self.shape)
        return np.asarray(np.copysign(magnitudes, x) + 0.0)

    def _support_point(self, w: Array, tol: float) -> Array:
        vertex, index = np.zeros(self.shape), np.abs(w).argmax()
        vertex.flat[index] = self.radius * np.sign(w.flat[index])
        return vertex

    def _subdifferential(self, w: Array, tol: float) -> ClosedConvexSet:
        if not w.any():
            return self
        tied = np.abs(w) >= (1 - tol) * largest(w)
        return signed_simplex(np.where(tied, np.sign(w), 0.0), self.radius)

    def _normal_cone(self, x: Array, tol: float) -> ClosedConvexSet:
        if not self.contains(x, tol=tol):
            return Empty(self.shape)
        if self.radius == 0:
            return whole_space(self.shape)
        if np.abs(x).sum() < (1 - tol) * self.radius:
            return origin(self.shape)
        return LevelCone(np.where(x < 0, -1.0, 1.0), np.abs(x) > tol * largest(x), two_sided=True)

    def _polar(self) -> ClosedConvexSet:
        bound = filled(self.shape, 1 / self.radius if self.radius else np.inf)
        return Box(-bound, bound)

    def _constraints(self, x: Any) -> list[Any]:
        import cvxpy as cp

        return [cp.sum(cp.abs(x)) <= self.radius]

    def _lifting(self) -> Lifting:
        """x = x₊ − x₋ with Σ (x₊ + x₋) = t ≤ radius. A slack would be as large as the radius."""
        identity, count = sparse.eye_array(self.size, format="csc"), 2 * self.size + 1
        return bounded(
            np.append(np.zeros(count - 1), -np.inf),
            np.append(np.full(count - 1, np.inf), self.radius),
            L=sparse.hstack([identity, -identity, sparse.csc_array((self.size, 1))], format="csc"),
            E=np.append(np.ones(count - 1), -1.0)[None],
            e=np.zeros(1),
            names=np.append(np.tile(np.arange(self.size), 2), -1),
            coordinates=True,
        )
