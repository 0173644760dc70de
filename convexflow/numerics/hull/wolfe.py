"""Wolfe's method: tilted least squares on the convex hull of points that arrive one by one.

It is the method for the point of least norm in a polytope, as in J. Haddock, "Wolfe's Method"
(UC Davis, 2017). The tilt ⟨w, x⟩ is our addition.
"""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from convexflow.deadline import check_time
from convexflow.inputs import Array, norm
from convexflow.numerics.hull.weights import ratio_test
from convexflow.numerics.linalg.qr import UpdatedQR
from convexflow.numerics.tolerances import ROUNDING

# The factor is renewed after _RENEWAL deletions, each of which adds a rounding error to it.
_RENEWAL = 100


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
        self.points, self.weights = point[None], np.ones(1)
        self._factor, self._deletions = UpdatedQR(len(objective.b)), 0
        self.aim(objective)

    @property
    def x(self) -> Array:
        return np.asarray(self.points[0] + self.weights[1:] @ (self.points[1:] - self.points[0]))

    def aim(self, objective: Objective) -> None:
        """Minimise another objective with the same A, on the points in use."""
        self._objective, self._is_tilted = objective, bool(objective.w.any())
        self.weights = self.weights / self.weights.sum()
        self.y = objective.move(self.x)
        self.settle()

    def add(self, point: Array) -> None:
        """Bring in a point with ⟨W, point − x⟩ > 0, and minimise again."""
        weight = 0.0
        while len(self.points):
            image = self._objective.A.apply(point - self.points[0])
            along, remainder, length = self._factor.split(image)
            if length > ROUNDING * norm(image) and len(along) < len(image):
                self._factor.append(along, remainder, length)
                break
            # The point has the image of a combination of the others, and a better tilt: swap.
            with np.errstate(over="ignore"):
                weight += self._advance(-_with_first(self._factor.solve(along), 1.0), np.inf)
        self.points = np.concatenate([self.points, point[None]])
        self.weights = np.concatenate([self.weights, [weight]])
        self.settle()

    def sensitivity(self, point: Array) -> float:
        """Return how far y moves for a unit change in ⟨W, ·⟩ at the points, `point` among them.

        It is `inf` unless the image of `point` is in the affine hull of those in use.
        """
        image = self._objective.A.apply(point - self.points[0])
        if self._factor.split(image)[2] > ROUNDING * norm(image):
            return np.inf
        return norm(self._factor.solve(np.ones(self._factor.count), transposed=True))

    def settle(self) -> None:
        """Go to the minimiser on the affine hull, dropping each point whose weight runs out.

        A second call is a step of iterative refinement.
        """
        while len(self.points) > 1:
            check_time()
            factor = self._factor
            # R⁻ᵀDW for the differences D. With no tilt that is Qᵀy, which needs no solve.
            if self._is_tilted:
                W = self._objective.direction(self.y)
                along = factor.solve((self.points[1:] - self.points[0]) @ W, transposed=True)
            else:
                along = factor.basis.dot(self.y)
            change = _with_first(factor.solve(along / self._objective.tau), 0.0)
            move, count = along.dot(factor.basis), len(self.points)
            self.y = self.y - self._advance(change, 1.0) * move
            if len(self.points) == count:
                break
        self.W = self._objective.direction(self.y)

    def _advance(self, change: Array, limit: float) -> float:
        """Add to the weights the largest multiple of `change`, up to `limit`, and return it."""
        self.weights, fraction, spent = ratio_test(self.weights, change, limit)
        if spent is None:
            return fraction
        self.points = np.concatenate([self.points[:spent], self.points[spent + 1 :]])
        if spent and self._deletions < _RENEWAL:
            self._factor.delete(spent - 1)
            self._deletions += 1
        elif len(self.points):
            # The differences get a new origin, and the heaviest point will last the longest.
            order = np.argsort(-self.weights)
            self.points, self.weights = self.points[order], self.weights[order]
            self._factor, self._deletions = UpdatedQR(len(self.y)), 0
            for point in self.points[1:]:
                image = self._objective.A.apply(point - self.points[0])
                self._factor.append(*self._factor.split(image))
        return fraction


def _with_first(others: Array, total: float) -> Array:
    """Prepend the entry that makes the sum `total`."""
    return np.concatenate([[total - sum(others.tolist())], others])
