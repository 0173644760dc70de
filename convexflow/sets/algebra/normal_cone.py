"""The normal cone of a set with no rule for it, from the set's projection."""

import math

import numpy as np

from convexflow.accuracy import DIFFERENCE_QUOTIENT
from convexflow.errors import warn_inaccurate
from convexflow.inputs import Array, frozen, largest
from convexflow.numerics.extrapolation import richardson_row
from convexflow.sets.base import POINT_TOL, ClosedConvexSet
from convexflow.sets.catalogue.closed_form import Cone, unit
from convexflow.sets.catalogue.empty import Empty
from convexflow.sets.description import Binding, Description, describe_set
from convexflow.sets.text import operand, show

# Steps t, relative to the scale of x. Curvature costs t, and the projection's error ε costs ε / t.
_STEPS = 4.0 ** -np.arange(1, 16)
# Three orders of extrapolation attain rounding at the largest steps on which a set looks smooth.
_ORDERS = 3
# Estimates that differ by _PROMISING or more are not worth the projection that checks them.
_PROMISING = 1e-4


class NormalCone(Cone):
    """The cone N_C(x), at a point of C. Π_N(w) is the limit of (x + tw − Π_C(x + tw)) / t."""

    def __init__(self, C: ClosedConvexSet, x: Array) -> None:
        super().__init__(C.shape)
        self.C, self.x = C, frozen(x)
        self.polyhedral = C.polyhedral

    def _build_description(self) -> Description:
        return super()._build_description().having(depth=describe_set(self.C).depth + 1)

    def __repr__(self) -> str:
        return f"{operand(self.C, Binding.CALL)}.normal_cone({show(self.x)})"

    def _scale(self, direction: Array) -> float:
        """Return the size of x or, at the origin, where x has none, one that the set gives."""
        if self.x.any():
            return largest(self.x)
        return max(largest(self.C.project(side * direction)) for side in (1, -1)) or 1.0

    def _residual(self, direction: Array, step: float) -> Array:
        point = self.x + step * direction
        return (point - self.C.project(point)) / step

    def _project(self, x: Array, tol: float) -> Array:
        if not x.any():
            return x
        direction = x / largest(x)
        best, least = x, math.inf
        previous: list[Array] = []
        for step in self._scale(direction) * _STEPS:
            row = richardson_row(previous[:_ORDERS], self._residual(direction, step), 4.0)
            changes = [math.inf, *(largest(row[k] - previous[k]) for k in range(len(row) - 1))]
            previous, index = row, int(np.argmin(changes))
            if changes[index] < min(least, _PROMISING) and self._is_normal(row[index]):
                best, least = row[index], changes[index]
            elif least <= DIFFERENCE_QUOTIENT.warn_above:
                # The projection's own error has taken over.
                break
            if least <= tol:
                break
        if least > DIFFERENCE_QUOTIENT.warn_above:
            reached = f"only to {least:.1e}" if least < math.inf else f"not even to {_PROMISING:g}"
            warn_inaccurate(f"The projection on {self!r} is accurate {reached}.")
        return largest(x) * (best if math.isfinite(least) else previous[0])

    def _is_normal(self, w: Array) -> bool:
        """Return whether Π_C(x + w) = x, as it is not if a step reached a face that x is not on."""
        if largest(w) <= DIFFERENCE_QUOTIENT.warn_above:
            return True
        scale = self._scale(w)
        return (
            largest(self.C.project(self.x + scale * w) - self.x)
            <= DIFFERENCE_QUOTIENT.warn_above * scale
        )

    def _support(self, w: Array, tol: float) -> float:
        return super()._support(w, max(tol, POINT_TOL))

    def _contains(self, x: Array, tol: float) -> bool:
        direction = unit(x)
        scale = self._scale(direction)
        return largest(self.C.project(self.x + scale * direction) - self.x) <= tol * scale


def normal_cone(C: ClosedConvexSet, x: Array, tol: float) -> ClosedConvexSet:
    """Return N_C(x), which is empty if x is not in C up to `tol`."""
    return NormalCone(C, C.project(x)) if C.contains(x, tol=tol) else Empty(C.shape)
