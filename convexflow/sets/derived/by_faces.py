"""The oracles of a set that gives `project_dual` and `argmin_on_face`."""

import math

import numpy as np

from convexflow.errors import AssumptionError
from convexflow.inputs import Array, describe, largest
from convexflow.losses import Quadratic, distance_to
from convexflow.sets.base import ClosedConvexSet
from convexflow.sets.derived.by_projection import ByProjection
from convexflow.sets.failures import no_face_error


class ByFaces(ByProjection):
    """The face at w = 0 is the set itself, so `argmin_on_face` holds an exact projection.

    What the two routines do not give at once follows from that projection.
    """

    def project(self, x: Array, tol: float) -> Array:
        return self.C.argmin_on_face(distance_to(x), np.zeros_like(x))

    def minimize(self, loss: Quadratic, tilt: Array | None, tol: float) -> Array:
        if tilt is not None and tilt.any():
            return super().minimize(loss, tilt, tol)
        return self.C.argmin_on_face(loss, np.zeros(self.C.shape))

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
        from convexflow.sets import Empty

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


class RoutineFace(ClosedConvexSet):
    """A face on which its set can minimise any loss."""

    def __init__(self, C: ClosedConvexSet, w: Array, tol: float) -> None:
        super().__init__(C.shape)
        self._C, self._w, self._tol = C, w, tol

    def _project(self, x: Array, tol: float) -> Array:
        return self.minimize(distance_to(x))

    def _minimize(self, loss: Quadratic, tilt: Array | None, tol: float) -> Array:
        if tilt is not None and tilt.any():
            return super()._minimize(loss, tilt, tol)
        return self._C.argmin_on_face(loss, self._w, tol=self._tol)

    def _is_empty(self) -> bool:
        try:
            self.project(np.zeros(self.shape))
        except AssumptionError:  # The contract's way to say that w exposes no face.
            return True
        return False

    def __repr__(self) -> str:
        return f"{self._C!r}.subdifferential({describe(self._w)})"
