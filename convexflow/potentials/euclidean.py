"""The smooth potential that every set has."""

import math
from dataclasses import replace

import numpy as np

from convexflow.errors import AssumptionError
from convexflow.inputs import Array, describe, largest, norm
from convexflow.potentials.description import ORACLES, Description, Rows
from convexflow.potentials.nearest import Projector
from convexflow.potentials.nonsmooth import as_set
from convexflow.potentials.scaled import Weighted
from convexflow.sets.base import ClosedConvexSet
from convexflow.sets.catalogue.box import is_whole_space, whole_space


class Euclidean(Weighted):
    """The potential h(x) = ½‖x‖² + ι_C(x). Its mirror map is the projection onto C.

    The flows of ``Euclidean(C) / mu`` tend to the limiting flow on C as μ grows.

    Parameters
    ----------
    C : ClosedConvexSet
        The domain, which gives h its shape.

    Examples
    --------
    >>> import convexflow as cf
    >>> h = cf.Euclidean(cf.Orthant(2))
    >>> h([0, 2]), h.mirror_map([3, -1])
    (2.0, array([3., 0.]))
    """

    def __init__(self, C: ClosedConvexSet) -> None:
        self.C = as_set(C, "C")
        super().__init__(C.shape)

    def _name(self) -> str:
        return f"{type(self).__name__}({self.C!r})"

    def _describe(self) -> Description:
        calls = {
            name: "contains" if name in ("value", "gradient") else "project" for name in ORACLES
        }
        return replace(
            super()._describe(),
            warm_rows=self._warm_rows,
            inner_set=self.C,
            calls=calls,
            dual_domain=lambda: whole_space(self.shape),
            has_no_kink=is_whole_space(self.C),
        )

    def _bregman(self, x: Array, y: Array) -> float:
        self._gradient(y)
        length = norm(x - y)
        return self._weight * length / 2 * length if self.C.contains(x) else math.inf

    def _domain(self) -> ClosedConvexSet:
        return self.C

    def _value(self, x: Array) -> float:
        length = norm(x)
        return self._weight * length / 2 * length if self.C.contains(x) else math.inf

    def _gradient(self, x: Array) -> Array:
        if not self.C.contains(x):
            raise AssumptionError(f"x = {describe(x)} is outside the domain of {self!r}.")
        with np.errstate(over="ignore"):
            return self._weight * x

    def _conjugate(self, w: Array) -> float:
        x = self._mirror_map(w)
        if (scale := largest(x) or 1.0) == math.inf:
            return math.inf
        return scale * float(np.vdot(x / scale, w - self._weight / 2 * x))

    def _mirror_map(self, w: Array) -> Array:
        if largest(w) / self._weight < math.inf:
            return self.C.project(w / self._weight)
        # So far away, the nearest point is the shortest one of the face that w exposes.
        face = self.C.subdifferential(w)
        return np.full(self.shape, np.inf) if face.is_empty else face.project(np.zeros(self.shape))

    def _mirror_rows(self, rows: Array) -> Array:
        return self._warm_rows()(rows)

    def _warm_rows(self) -> Rows:
        projector = Projector(self.C)

        def mirror_rows(rows: Array) -> Array:
            points = projector(rows / self._weight)
            return self._row_by_row(rows) if points is None else points

        return mirror_rows

    def _prox(self, x: Array, step: float) -> Array:
        return self.C.project(x / (1 + self._weighted_step(step)))
