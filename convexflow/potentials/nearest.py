"""Projections of many nearby points onto a polyhedron whose own projection is a solver's work.

A flow asks for thousands. The projection is piecewise affine, and most points are in the same piece
as the one before. There it is a product by a matrix, and the optimality conditions certify it.
The method is our own.
"""

import numpy as np
from scipy.linalg import null_space

from convexflow.inputs import Array, largest
from convexflow.losses import as_datafit, distance_to
from convexflow.numerics.claims import Query
from convexflow.numerics.hull.wolfe import Corral, Objective
from convexflow.numerics.tolerances import SHORT_SUM
from convexflow.sets.algebra.base import Expression
from convexflow.sets.base import FACE_TOL, ClosedConvexSet
from convexflow.sets.derived.by_polyhedron import ByPolyhedron
from convexflow.sets.derived.registry import derivation
from convexflow.sets.description import describe_set

# A gap or a multiplier is a difference of two short sums, and is zero within _ZERO·Σ|term|.
_ZERO = 2 * SHORT_SUM
# A piece that was found at y₀ has too much rounding error for a y with ‖y₀‖∞ > _FURTHER·‖y‖∞.
_FURTHER = 8
# Wolfe's method gets _VERTICES·d vertices in dimension d. Then the set's own projection is used.
_VERTICES = 20
# Above _MAX_VARIABLES variables, dense factors of a piece cost more than the solves that they save.
_MAX_VARIABLES = 300
# For sizes between 1 / _RANGE and _RANGE, no product of two entries leaves the float range.
_RANGE = 1e100


class Projector:
    """Projects batches of points onto C, each from the piece of the one before."""

    def __init__(self, C: ClosedConvexSet) -> None:
        self._C, self._needs_solver = C, _needs_solver(C)
        self._piece: _Simplex | _ActiveSet | None = None

    def __call__(self, rows: Array) -> Array | None:
        """Return the projection of each flat row, or None if the set's own is the better way."""
        C = self._C
        if not self._needs_solver or not 1 / _RANGE < largest(rows) < _RANGE:
            return None
        if (piece := self._piece or self._first_piece(rows[0])) is None:
            return None
        points = np.empty_like(rows)
        for point, y in zip(points, rows, strict=True):
            if (x := piece.nearest(y)) is None:
                piece = piece.moved_to(y)
                x = piece.nearest(y)
            point[:] = C.project(y.reshape(C.shape)).ravel() if x is None else x
        self._piece = piece
        return points

    def _first_piece(self, y: Array) -> "_Simplex | _ActiveSet | None":
        C, known = self._C, describe_set(self._C)
        if known.has_vertices:
            return _Simplex(C, _vertex(C, y)[None])
        if known.lifting.blocks or max(known.lifting.variables, C.size) > _MAX_VARIABLES:
            return None
        return _ActiveSet(derivation(C, "polyhedron"), y)


def _needs_solver(C: ClosedConvexSet) -> bool:
    """Return whether the projection onto C is derived, or passed on to a set where it is."""
    if not describe_set(C).gives("project"):
        return True
    return isinstance(C, Expression) and len(C.parts) == 1 and _needs_solver(C.parts[0])


def _vertex(C: ClosedConvexSet, w: Array) -> Array:
    return C.support_point((w / (largest(w) or 1.0)).reshape(C.shape)).ravel()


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
        corral = Corral(Objective.distance_to(y), known[0])
        for _ in range(_VERTICES * len(y)):
            x = corral.x
            vertex = known[(known @ corral.W).argmax()]
            if not self._improves(vertex, x, y):
                vertex = _vertex(self._C, corral.W)
                if not self._improves(vertex, x, y):
                    break
            corral.add(vertex)
        return _Simplex(self._C, corral.points)

    def _improves(self, vertex: Array, x: Array, y: Array) -> bool:
        """Return whether a move from x towards the vertex comes nearer to y, beyond rounding."""
        normal, edge = y - x, vertex - x
        terms = (np.abs(y) + self._size) @ np.abs(edge) + np.abs(normal) @ self._size
        return bool(normal @ edge > _ZERO * terms)


class _ActiveSet:
    """The piece of y on {Lu + shift : Eu = e, lower ≤ u ≤ upper}: the same variables at bounds."""

    def __init__(self, oracles: ByPolyhedron, y: Array) -> None:
        certifier, found = oracles.solver.optimum(
            Query(0.0 * y, FACE_TOL, as_datafit(distance_to(y)), is_projection=True)
        )
        form, u = certifier.given.clean(), found.u
        self._oracles, self._y, self._x = oracles, y, certifier.image(u)
        self._may_fall, self._may_rise = certifier.room(u)
        free = self._may_fall & self._may_rise
        self._room = (form.lower - u)[free], (form.upper - u)[free]
        L, E = form.L.toarray(), form.E.toarray()
        moves = null_space(E[:, free]) if len(E) and free.any() else np.eye(free.sum())
        self._L, self._E = L[:, free], E[:, free]
        self._response = moves @ np.linalg.pinv(self._L @ moves)
        # From y − x to the multipliers of the equalities, and to each variable's reduced gradient.
        multipliers = np.linalg.pinv(self._E.T) @ self._L.T
        self._gradients = L.T - E.T @ multipliers
        self._terms = np.abs(L.T).sum(axis=1) + np.abs(E.T).sum(axis=1) * largest(multipliers)

    def nearest(self, y: Array) -> Array | None:
        """Return the projection of y, or None if it is not certain to be in this piece."""
        if (y == self._y).all():
            return self._x
        if largest(self._y) > _FURTHER * largest(y):
            return None
        move = self._response @ (y - self._y)
        if (move < self._room[0]).any() or (move > self._room[1]).any():
            return None
        x: Array = self._x + self._L @ move
        gradients = self._gradients @ (y - x)
        noise = _ZERO * self._terms * (largest(y) + largest(x))
        if (gradients > noise)[self._may_rise].any() or (gradients < -noise)[self._may_fall].any():
            return None
        drift = _ZERO * np.abs(self._E).sum(axis=1) * largest(move)
        return None if (np.abs(self._E @ move) > drift).any() else x

    def moved_to(self, y: Array) -> "_ActiveSet":
        return _ActiveSet(self._oracles, y)
