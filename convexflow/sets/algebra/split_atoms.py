"""Sets whose only job is a quick projection, for the thousands that a splitting method asks for."""

import numpy as np

from convexflow.inputs import Array, Shape, largest
from convexflow.numerics.conic.cones import Cone, triangle
from convexflow.sets.base import ClosedConvexSet

# Squaring singular values up to _MAX_GRAM_NORM·radius leaves a projection ten digits.
_MAX_GRAM_NORM = 1e3


class Eigenvalues(ClosedConvexSet):
    """The symmetric matrices with eigenvalues in [0, upper], and a trace of `total`, if given."""

    def __init__(self, shape: Shape, upper: float, total: float | None) -> None:
        super().__init__(shape)
        self._upper, self._total = upper if total is None else min(upper, total), total

    def _project(self, x: Array, tol: float) -> Array:
        values, vectors = np.linalg.eigh((x + x.T) / 2)
        if self._total is not None:
            # The sum of clip(t + λ) rises with t, and is linear between the knots.
            values -= values[-1]
            knots = np.sort(np.concatenate([-values, self._upper - values]))
            sums = np.minimum(np.maximum(values + knots[:, None], 0.0), self._upper).sum(axis=1)
            values += np.interp(self._total, sums, knots)
        first = values.searchsorted(0.0)
        factor = vectors[:, first:] * np.sqrt(np.minimum(values[first:], self._upper))
        return np.asarray(factor @ factor.T)


class SingularBall(ClosedConvexSet):
    """The ball of the spectral norm, projected on through XᵀX: three times as fast as an SVD."""

    def __init__(self, C: ClosedConvexSet, radius: float) -> None:
        super().__init__(C.shape)
        self._C, self._radius = C, radius

    def _project(self, x: Array, tol: float) -> Array:
        is_tall = x.shape[0] >= x.shape[1]
        unit = (x if is_tall else x.T) / self._radius
        if largest(unit) > _MAX_GRAM_NORM:
            return self._C.project(x)
        squares, vectors = np.linalg.eigh(unit.T @ unit)
        if squares[-1] > _MAX_GRAM_NORM**2:
            return self._C.project(x)
        over = vectors[:, squares > 1]
        excess = (unit @ over * (self._radius * (1 - squares[squares > 1] ** -0.5))) @ over.T
        return np.asarray(x - (excess if is_tall else excess.T))


class Cones(ClosedConvexSet):
    """Copies of one second-order or PSD cone, in the conventions of `Cone`: one in each row."""

    def __init__(self, cone: Cone, count: int) -> None:
        super().__init__((count, cone.rows))
        self._order = cone.order
        self._pack = triangle(cone.order) if cone.kind == "psd" else None
        self._unpack = None if self._pack is None else self._pack.T

    def _project(self, x: Array, tol: float) -> Array:
        if self._unpack is not None:
            matrices = (self._unpack @ x.T).T.reshape(len(x), self._order, self._order)
            values, vectors = np.linalg.eigh(matrices)
            kept = (vectors * np.maximum(values, 0.0)[:, None]) @ vectors.transpose(0, 2, 1)
            return np.asarray((self._pack @ kept.reshape(len(x), -1).T).T)
        radii = np.hypot.reduce(np.abs(x[:, 1:]), axis=1, initial=0.0)
        heights = np.maximum(x[:, 0] / 2 + radii / 2, 0.0)
        edge = np.column_stack(
            [heights, x[:, 1:] * (heights / np.where(radii, radii, 1.0))[:, None]]
        )
        return np.where((radii <= x[:, 0])[:, None], x, edge)
