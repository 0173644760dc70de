"""Projections of many nearby points onto a polytope that gives its vertices on request.

A flow asks for thousands, and most land in the same simplex of vertices as the one before. There
a projection is a product by a matrix, and one support point certifies it.
"""

import numpy as np

from convexflow.inputs import EPSILON, Array, largest
from convexflow.numerics.hull import Hull, Objective
from convexflow.sets.base import ClosedConvexSet

# A gap within this many roundings of its terms is zero.
_ROUNDINGS = 8
# Wolfe's method is given this many vertices for each dimension. Then the set's own projection is.
_VERTICES = 20
# Between these sizes no product of two entries leaves the float range.
_LEAST, _MOST = 1e-100, 1e100


def has_quick_rows(C: ClosedConvexSet, rows: Array) -> bool:
    """Return whether `project_rows` applies, and beats the set's own projection."""
    return C._has_vertices and not C._gives("project") and _LEAST < largest(rows) < _MOST


def project_rows(C: ClosedConvexSet, rows: Array) -> Array:
    """Return the projection of each flat row."""
    points, simplex = np.empty_like(rows), _Simplex(C, _vertex(C, rows[0])[None])
    for point, y in zip(points, rows, strict=True):
        if (x := simplex.nearest(y)) is None:
            simplex = simplex.moved_to(y)
            x = simplex.nearest(y)
        point[:] = C.project(y.reshape(C.shape)).ravel() if x is None else x
    return points


def _vertex(C: ClosedConvexSet, w: Array) -> Array:
    return C.support_point((w / (largest(w) or 1.0)).reshape(C.shape)).ravel()


class _Identity:
    def apply(self, x: Array) -> Array:
        return x

    adjoint = apply


class _Simplex:
    """The hull of a few affinely independent vertices of C."""

    def __init__(self, C: ClosedConvexSet, vertices: Array) -> None:
        self._C, self._vertices, self._edges = C, vertices, vertices[1:] - vertices[0]
        self._inverse = np.linalg.pinv(self._edges)
        self._size = np.abs(vertices).max(axis=0)

    def nearest(self, y: Array) -> Array | None:
        """Return the projection of y onto C, or None if it is not certain to be in this hull."""
        weights = (y - self._vertices[0]) @ self._inverse
        if weights.min(initial=0.0) < 0 or weights.sum() > 1:
            return None
        x: Array = self._vertices[0] + weights @ self._edges
        return None if self._improves(_vertex(self._C, y - x), x, y) else x

    def moved_to(self, y: Array) -> "_Simplex":
        """Return the simplex that holds the projection of y, trying the known vertices first."""
        known = self._vertices
        hull = Hull(Objective(_Identity(), y, 0.0 * y, 1.0), known[0])
        for _ in range(_VERTICES * len(y)):
            x = hull.x
            vertex = known[(known @ hull.W).argmax()]
            if not self._improves(vertex, x, y):
                vertex = _vertex(self._C, hull.W)
                if not self._improves(vertex, x, y):
                    break
            hull.add(vertex)
        return _Simplex(self._C, hull.points)

    def _improves(self, vertex: Array, x: Array, y: Array) -> bool:
        """Return whether a move from x towards the vertex comes nearer to y, beyond rounding."""
        normal, edge = y - x, vertex - x
        terms = (np.abs(y) + self._size) @ np.abs(edge) + np.abs(normal) @ self._size
        return bool(normal @ edge > _ROUNDINGS * EPSILON * terms)
