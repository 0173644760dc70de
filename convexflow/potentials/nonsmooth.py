"""The two potentials of a set: its indicator and its support function."""

import numpy as np

from convexflow.inputs import Array
from convexflow.numerics.lifting import Lifting, conjugate
from convexflow.potentials.base import Potential
from convexflow.sets.base import ClosedConvexSet


class Indicator(Potential):
    """The indicator ι_C."""

    def __init__(self, C: ClosedConvexSet) -> None:
        super().__init__(C.shape)
        self.C = C

    @property
    def domain(self) -> ClosedConvexSet:
        return self.C

    def prox(self, x: Array, step: float) -> Array:
        return self.C.project(x)

    def _indicator_of(self) -> ClosedConvexSet:
        return self.C

    def _lifting(self) -> Lifting:
        return self.C._lifting()

    def _face(self, w: Array, tol: float) -> ClosedConvexSet:
        return self.C.subdifferential(w, tol=tol)


class Support(Potential):
    """The support function σ_K."""

    def __init__(self, K: ClosedConvexSet) -> None:
        super().__init__(K.shape)
        self.K = K

    def prox(self, x: Array, step: float) -> Array:
        return np.asarray(x - step * self.K.project(x / step))

    def _support_of(self) -> ClosedConvexSet:
        return self.K

    def _lifting(self) -> Lifting:
        return conjugate(self.K._lifting())

    def _face(self, w: Array, tol: float) -> ClosedConvexSet:
        return self.K.normal_cone(w, tol=tol)
