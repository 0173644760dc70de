"""The fit of the loss by non-negative multiples of normals that arrive one by one."""

import numpy as np

from convexflow.flows.stopping import is_rounding
from convexflow.inputs import Array, norm
from convexflow.losses import Datafit
from convexflow.numerics.hull.weights import NonNegativeFit
from convexflow.numerics.linalg.qr import UpdatedQR
from convexflow.numerics.tolerances import ROUNDING, SOLVED


class Fit:
    """The x = Σλn, λ ≥ 0, with the least loss, in the coordinates w / units and x·units.

    `residual` is b − Ax, `scale` the size of its terms, and `velocity` is w′.
    """

    def __init__(self, loss: Datafit, units: Array) -> None:
        self._A, self._b, self._units = loss.A, loss.b, units
        self.columns = loss.A.column_norms / np.abs(units)
        # The fit of b by A·normals, and the factor of the normals themselves.
        self._fit, self._span = NonNegativeFit(loss.b), UpdatedQR(len(units))
        self._normals, self._lengths = np.empty((0, len(units))), np.zeros(0)
        # The normals that were dropped at this w. They are still tight, and may be needed again.
        self.spare: list[Array] = []
        self._refresh()

    def length(self, normal: Array) -> float:
        """Return the size of the terms of A·normal."""
        return norm(self.columns * normal)

    def drift(self, noise: float = SOLVED) -> Array:
        """Return w′, with zeros for the entries that a relative `noise` in b − Ax explains."""
        is_zero = is_rounding(self._descent, noise * self.scale, self.columns)
        return np.where(is_zero, 0.0, self._descent)

    def gains(self, normal: Array, noise: float = ROUNDING) -> bool:
        """Return whether ⟨normal, w′⟩ > 0, beyond a relative `noise` in the normals and in b.

        A normal that is a combination of those in use inherits their errors.
        """
        along, remainder, height = self._fit.factor.split(self._A.apply(normal / self._units))
        terms = self.length(normal) + np.abs(self._fit.factor.solve(along)) @ self._lengths
        error = self.scale * height + terms * norm(self.residual) + norm(self.velocity)
        is_new = len(along) < min(self._A.shape) and normal @ self.velocity > 0
        return bool(is_new and remainder @ self.residual > noise * error)

    def add(self, normal: Array) -> None:
        """Bring in a normal that `gains`, and minimise again."""
        self._span.append(*self._span.split(normal))
        self._normals = np.vstack([self._normals, normal])
        self._lengths = np.append(self._lengths, self.length(normal))
        for spent in self._fit.add(self._A.apply(normal / self._units)):
            self._span.delete(spent)
            self.spare.append(self._normals[spent].copy())
            self._normals = np.delete(self._normals, spent, axis=0)
            self._lengths = np.delete(self._lengths, spent)
        self._refresh()

    def take_spare(self) -> Array | None:
        """Remove and return the spare normal with the largest rate, if it gains."""
        if not self.spare:
            return None
        best = int(np.argmax(np.array(self.spare) @ self.velocity))
        return self.spare.pop(best) if self.gains(self.spare[best]) else None

    def _refresh(self) -> None:
        self.x: Array = self._fit.weights @ self._normals
        self.residual = self._fit.residual
        self._descent = self._A.adjoint(self.residual) / self._units
        # w′ is along the face. Rounding across it would get into the next normals, and grow.
        self.velocity = self._span.split(self._descent)[1]
        self.scale = norm(self._b) + self.length(self._fit.weights @ np.abs(self._normals))
