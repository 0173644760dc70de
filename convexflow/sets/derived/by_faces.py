"""The oracles of a set that gives `project_dual` and `argmin_on_face`."""

import math

import numpy as np

from convexflow.errors import AssumptionError
from convexflow.inputs import Array, describe, largest
from convexflow.losses import Datafit, LeastSquares, Quadratic, as_datafit, distance_to
from convexflow.sets.base import ClosedConvexSet
from convexflow.sets.catalogue.empty import Empty
from convexflow.sets.derived.by_projection import ByProjection
from convexflow.sets.description import FORMULA, Rule
from convexflow.sets.failures import no_face_error

# For size ≤ _DENSE, the losses made here have a dense A, which is what a user's routine expects.
_DENSE = 1000
# The weight of the proximal term, relative to ‖A‖²: a round then gains about three digits.
_PROXIMAL = 1e-3
# Then Newton's method on the projection takes over. It makes far more calls, but copes with all.
_ROUNDS = 30


class ByFaces(ByProjection):
    """The face at w = 0 is the set itself, so `argmin_on_face` holds an exact projection.

    What the two routines do not give at once follows from that projection.
    """

    def project(self, x: Array, tol: float) -> Array:
        return self.minimize(as_datafit(_distance(x)), None, tol)

    def minimize(self, loss: Datafit, tilt: Array | None, tol: float) -> Array:
        origin = np.zeros(self.C.shape)
        x = self.C.argmin_on_face(loss.public, origin)
        if tilt is None or not tilt.any():
            return x
        # With a proximal term the tilt is in Span M, so that it is part of a loss.
        A, root = loss.A, math.sqrt(_PROXIMAL) * loss.A.norm
        if root and self.C.size <= _DENSE:
            rows = np.vstack([A.dense(), root * np.eye(self.C.size)])
            for _ in range(_ROUNDS):
                target = np.append(loss.b, root * x + tilt / root)
                last, x = x, self.C.argmin_on_face(LeastSquares(rows, target), origin)
                if largest(x - last) <= tol * largest(x):
                    return x
        return super().minimize(loss, tilt, tol)

    def support(self, w: Array, tol: float) -> float:
        if self._direction(w, tol) is None:
            return math.inf
        face = self.subdifferential(w, tol)
        if face.is_empty:  # On an edge of the domain, the supremum may be finite all the same.
            return super().support(w, tol)
        return float(np.vdot(w, self.C.support_point(w, tol=tol)))

    def support_point(self, w: Array, tol: float) -> Array:
        face = self.subdifferential(w, tol)
        if face.is_empty:
            raise no_face_error(self.C, w)
        return face.project(np.zeros_like(w))

    def subdifferential(self, w: Array, tol: float) -> ClosedConvexSet:
        if not w.any():
            return self.C
        direction = self._direction(w, tol)
        face = Empty(w.shape) if direction is None else RoutineFace(self.C, direction, tol)
        return Empty(w.shape) if face.is_empty else face

    def _direction(self, w: Array, tol: float) -> Array | None:
        """Return w in the closure of the domain, at a size that suits fixed thresholds, or None."""
        unit = w / (largest(w) or 1.0)
        nearest = self.C.project_dual(unit)
        return nearest if largest(nearest - unit) <= tol else None


def _distance(x: Array) -> Quadratic:
    return LeastSquares(np.eye(x.size), x.ravel()) if x.size <= _DENSE else distance_to(x)


class RoutineFace(ClosedConvexSet):
    """A face on which its set can minimise any loss."""

    def __init__(self, C: ClosedConvexSet, w: Array, tol: float) -> None:
        super().__init__(C.shape)
        self._C, self._w, self._tol = C, w, tol

    def _project(self, x: Array, tol: float) -> Array:
        return self.minimize(_distance(x))

    def _rule_for(self, oracle: str) -> Rule | None:
        return FORMULA.partly() if oracle == "minimize" else super()._rule_for(oracle)

    def _minimize(self, loss: Datafit, tilt: Array | None, tol: float) -> Array | None:
        if tilt is not None and tilt.any():
            return None
        return self._C.argmin_on_face(loss.public, self._w, tol=self._tol)

    def _is_empty(self) -> bool:
        try:
            self.project(np.zeros(self.shape))
        except AssumptionError:  # The contract's way to say that w exposes no face.
            return True
        return False

    def __repr__(self) -> str:
        return f"{self._C!r}.subdifferential({describe(self._w)})"
