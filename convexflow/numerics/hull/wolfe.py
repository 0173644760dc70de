"""Wolfe's method: tilted least squares on the convex hull of points that arrive one by one.

It is the method for the point of least norm in a polytope, as in J. Haddock, "Wolfe's Method"
(UC Davis, 2017). The tilt ⟨w, x⟩ is our addition.
"""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from convexflow.inputs import EPSILON, Array, norm
from convexflow.numerics.linalg.qr import UpdatedQR

# A new image is in the affine hull of the others if this share of it, or less, sticks out.
_DEPENDENT = 64 * EPSILON


class Map(Protocol):
    def apply(self, x: Array, /) -> Array: ...
    def adjoint(self, y: Array, /) -> Array: ...


class _Identity:
    def apply(self, x: Array) -> Array:
        return x

    adjoint = apply


@dataclass(frozen=True)
class Objective:
    """τ·½‖Ax − b‖² − ⟨w, x⟩. At its minimum, x maximises ⟨direction(move(x)), ·⟩."""

    A: Map
    b: Array
    w: Array
    tau: float

    @staticmethod
    def distance_to(y: Array) -> "Objective":
        """Return ½‖x − y‖²."""
        return Objective(_Identity(), y, np.zeros(len(y)), 1.0)

    def move(self, x: Array) -> Array:
        """Return y = τ(b − Ax)."""
        return self.tau * (self.b - self.A.apply(x))

    def direction(self, y: Array) -> Array:
        """Return W = w + Aᵀy."""
        return self.w + self.A.adjoint(y)


class Corral:
    """Points whose affine hull has its minimiser x = Σ weightsᵢ·pointsᵢ in their convex hull.

    Only the points in use are kept, with a QR factor of the differences of their images.
    y = τ(b − Ax) is updated along with x and never recomputed from it, so that W = w + Aᵀy stays
    orthogonal to the points' differences even when it is far smaller than b.
    """

    def __init__(self, objective: Objective, point: Array) -> None:
        self._objective = objective
        self.points, self.weights = point[None], np.ones(1)
        self._factor = UpdatedQR(len(objective.b))
        self._move_to(objective.move(point))

    @property
    def x(self) -> Array:
        return np.asarray(self.points[0] + self.weights[1:] @ (self.points[1:] - self.points[0]))

    def add(self, point: Array) -> None:
        """Bring in a point with ⟨W, point − x⟩ > 0, and minimise again."""
        weight = 0.0
        while len(self.points):
            image = self._objective.A.apply(point - self.points[0])
            along, remainder, length = self._factor.split(image)
            if length > _DEPENDENT * norm(image) and len(along) < len(image):
                self._factor.append(along, remainder, length)
                break
            # The point has the image of a combination of the others, and a better tilt: swap.
            weight += self._advance(-_with_first(self._factor.solve(along), 1.0), np.inf)
        self.points = np.concatenate([self.points, point[None]])
        self.weights = np.append(self.weights, weight)
        self._settle()

    def sensitivity(self, point: Array) -> float:
        """Return how far y moves for a unit change in ⟨W, ·⟩ at the points, `point` among them.

        It is `inf` unless the image of `point` is in the affine hull of those in use.
        """
        image = self._objective.A.apply(point - self.points[0])
        if self._factor.split(image)[2] > _DEPENDENT * norm(image):
            return np.inf
        return norm(self._factor.solve(np.ones(self._factor.count), transposed=True))

    def _settle(self) -> None:
        """Go to the minimiser on the affine hull, dropping each point whose weight runs out."""
        while len(self.points) > 1:
            pull = self._factor.solve((self.points[1:] - self.points[0]) @ self.W, transposed=True)
            change = _with_first(self._factor.solve(pull) / self._objective.tau, 0.0)
            move = pull @ self._factor.basis
            fraction = self._advance(change, 1.0)
            self._move_to(self.y - fraction * move)
            if fraction == 1.0:
                return

    def _advance(self, change: Array, limit: float) -> float:
        """Add to the weights the largest multiple of `change`, up to `limit`, and return it."""
        room = np.full(len(change), np.inf)
        with np.errstate(over="ignore"):
            np.divide(self.weights, -change, out=room, where=change < 0)
        index = int(room.argmin())
        fraction = min(float(room[index]), limit)
        self.weights = np.maximum(self.weights + fraction * change, 0.0)
        if fraction < limit:
            self._drop(index)
        return fraction

    def _move_to(self, y: Array) -> None:
        self.y, self.W = y, self._objective.direction(y)

    def _drop(self, index: int) -> None:
        if index:
            kept = np.delete(np.arange(len(self.points)), index)
            self._factor.delete(index - 1)
        else:
            # The differences need a new origin, and the heaviest point will last the longest.
            kept = 1 + np.argsort(-self.weights[1:])
            self._factor = UpdatedQR(len(self.y))
            for point in self.points[kept[1:]]:
                image = self._objective.A.apply(point - self.points[kept[0]])
                self._factor.append(*self._factor.split(image))
        self.points, self.weights = self.points[kept], self.weights[kept]


def _with_first(others: Array, total: float) -> Array:
    """Prepend the entry that makes the sum `total`."""
    return np.concatenate([[total - others.sum()], others])
