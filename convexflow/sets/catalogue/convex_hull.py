"""The polyhedron given by its generators."""

import math
from typing import Any

import numpy as np
from scipy import sparse

from convexflow.errors import InputError
from convexflow.inputs import Array, Mask, Shape
from convexflow.numerics.lifting import Lifting, bounded
from convexflow.sets.algebra.conic_form import lifted_constraints
from convexflow.sets.algebra.linear import Matrix, as_matrix
from convexflow.sets.algebra.preimage import Preimage
from convexflow.sets.base import ClosedConvexSet
from convexflow.sets.catalogue.box import Box, Singleton
from convexflow.sets.catalogue.closed_form import inner, unit
from convexflow.sets.catalogue.empty import Empty
from convexflow.sets.description import Description, Rule, describe_set
from convexflow.sets.failures import no_face_error
from convexflow.sets.text import show


class ConvexHull(ClosedConvexSet):
    """The convex hull of points, plus the cone of some rays.

    Parameters
    ----------
    points : array_like or sparse matrix
        One point a row, of shape ``(k, *shape)``. They may repeat or be redundant. Events report
        them as 0 to k − 1.
    rays : array_like or sparse matrix, optional
        One direction a row, of shape ``(r, *shape)``. Events report them from k on.

    Examples
    --------
    >>> import convexflow as cf
    >>> strip = cf.ConvexHull([[0, 0], [1, 0]], rays=[[0, 1]])
    >>> strip.subdifferential([1, 0])
    ConvexHull([[1, 0]], rays=[[0, 1]])
    """

    polyhedral = True

    def __init__(self, points: Any, rays: Any = None) -> None:
        rows, shape = as_matrix(points, "points")
        count = rows.shape[0]
        if rays is not None and not _is_blank(rays):
            directions, ray_shape = as_matrix(rays, "rays")
            if ray_shape != shape:
                raise InputError(f"A ray has shape {ray_shape}, but a point has shape {shape}.")
            both = [rows.matrix, directions.matrix]
            is_dense = rows.is_dense and directions.is_dense
            rows = Matrix(
                np.vstack(both) if is_dense else sparse.vstack([*map(sparse.csc_array, both)])
            )
        self._hold(rows, np.arange(rows.shape[0]) < count, shape)

    def _hold(self, rows: Matrix, is_point: Mask, shape: Shape) -> None:
        super().__init__(shape)
        self._rows, self._is_point = rows, is_point

    def _build_description(self) -> Description:
        lengths, is_point = self._rows.row_norms, self._is_point
        bounded, cone = not lengths[~is_point].any(), not lengths[is_point].any()
        return super()._build_description().having(bounded=bounded, cone=cone)

    def _rule_for(self, oracle: str) -> Rule | None:
        if oracle == "project_dual" and not describe_set(self).bounded:
            return None
        return super()._rule_for(oracle)

    def _chosen(self, mask: Mask) -> Any:
        chosen = self._rows.matrix[np.flatnonzero(mask)]
        return chosen.reshape(-1, *self.shape) if self._rows.is_dense else chosen

    @property
    def points(self) -> Any:
        """A copy of the points, one a row."""
        return self._chosen(self._is_point)

    @property
    def rays(self) -> Any:
        """A copy of the rays, one a row, or None."""
        return None if self._is_point.all() else self._chosen(~self._is_point)

    def __repr__(self) -> str:
        rays = "" if self.rays is None else f", rays={show(self.rays)}"
        return f"ConvexHull({show(self.points)}{rays})"

    def _is_empty(self) -> bool:
        return False

    def _exposed(self, w: Array, tol: float) -> tuple[int, Mask] | None:
        """Return the best point and the generators of the face of w; None if a ray rises."""
        values, lengths = self._rows.apply(unit(w).ravel()), self._rows.row_norms
        if (values > tol * lengths)[~self._is_point].any():
            return None
        best = int(np.where(self._is_point, values, -np.inf).argmax())
        tied = values >= values[best] - tol * np.maximum(lengths, lengths[best])
        return best, np.where(self._is_point, tied, values >= -tol * lengths)

    def _generator(self, index: int) -> Array:
        return self._rows.rows(slice(index, index + 1)).reshape(self.shape).copy()

    def _support(self, w: Array, tol: float) -> float:
        exposed = self._exposed(w, tol)
        return math.inf if exposed is None else inner(w, self._generator(exposed[0]))

    def _support_point(self, w: Array, tol: float) -> Array:
        exposed = self._exposed(w, tol)
        if exposed is None:
            raise no_face_error(self, w)
        return self._generator(exposed[0])

    def _subdifferential(self, w: Array, tol: float) -> ClosedConvexSet:
        exposed = self._exposed(w, tol)
        if exposed is None:
            return Empty(self.shape)
        best, kept = exposed
        if kept.sum() == 1:
            return Singleton(self._generator(best))
        face = ConvexHull.__new__(ConvexHull)
        rows = Matrix(self._rows.matrix[np.flatnonzero(kept)])
        face._hold(rows, self._is_point[kept], self.shape)
        return face

    def _project_dual(self, w: Array, tol: float) -> Array:
        return w

    def _polar(self) -> ClosedConvexSet:
        limits = np.where(self._is_point, np.inf if describe_set(self).cone else 1.0, 0.0)
        return Preimage(self._rows, Box(-np.inf, limits), self.shape)

    def _constraints(self, x: Any) -> list[Any]:
        return lifted_constraints(describe_set(self).lifting, x)

    def _lifting(self) -> Lifting:
        count = len(self._is_point)
        weights = bounded(
            np.zeros(count), np.full(count, np.inf), E=self._is_point[None] * 1.0, e=np.ones(1)
        )
        return weights.image(self._rows.matrix.T)


def _is_blank(rays: Any) -> bool:
    """Return whether `rays` is a list or an array with no rows."""
    return getattr(rays, "shape", (1,))[:1] == (0,) or (isinstance(rays, list | tuple) and not rays)
