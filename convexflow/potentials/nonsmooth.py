"""The two potentials of a set: its indicator and its support function."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from convexflow.errors import AssumptionError, InputError
from convexflow.inputs import Array, describe, largest
from convexflow.numerics.duality import conjugate, conjugate_prox
from convexflow.potentials.base import Potential
from convexflow.potentials.description import ORACLES, Description
from convexflow.sets.algebra.barrier import BarrierCone
from convexflow.sets.base import ClosedConvexSet
from convexflow.sets.description import describe_set
from convexflow.sets.overrides import followed

# The oracle of the set that each of `ORACLES` calls. As σ_K = (ι_K)*, h and h* change places.
_INDICATOR_CALLS = ("contains", "contains", "support", "support_point", "project")
_SUPPORT_CALLS = ("support", "support_point", "contains", "contains", "project")


def as_set(value: Any, name: str) -> ClosedConvexSet:
    """Check that an argument is a set, and return the one that stands for it."""
    if not isinstance(value, ClosedConvexSet):
        raise InputError(f"{name} must be a ClosedConvexSet, not {type(value).__name__}.")
    return followed(value)


def _zero_normal(C: ClosedConvexSet, point: Array, name: str) -> Array:
    """Return the shortest subgradient of ι_C."""
    if not C.contains(point):
        raise AssumptionError(f"{name} = {describe(point)} is outside {C!r}: no subgradient there.")
    return np.zeros(C.shape)


class Indicator(Potential):
    """The indicator ι_C, which is 0 on C and infinite outside. Its flow is the limiting flow.

    Parameters
    ----------
    C : ClosedConvexSet
        The domain, which gives h its shape.

    Examples
    --------
    >>> import convexflow as cf
    >>> h = cf.Indicator(cf.Simplex(2))
    >>> h([1, 0]), h([1, 1]), h.conjugate([3, 4])
    (0.0, inf, 4.0)
    """

    def __init__(self, C: ClosedConvexSet) -> None:
        self.C = as_set(C, "C")
        super().__init__(C.shape)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.C!r})"

    def _value(self, x: Array) -> float:
        return 0.0 if self.C.contains(x) else math.inf

    def _gradient(self, x: Array) -> Array:
        return _zero_normal(self.C, x, "x")

    def _conjugate(self, w: Array) -> float:
        return self.C.support(w)

    def _mirror_map(self, w: Array) -> Array:
        return self.C.support_point(w)

    def _prox(self, x: Array, step: float) -> Array:
        return self.C.project(x)

    def _domain(self) -> ClosedConvexSet:
        return self.C

    def _describe(self) -> Description:
        return replace(
            super()._describe(),
            differentiable=False,
            scaled=lambda factor: self,
            lift=lambda: describe_set(self.C).lifting,
            indicator_of=self.C,
            inner_set=self.C,
            calls=dict(zip(ORACLES, _INDICATOR_CALLS, strict=True)),
        )

    def _face(self, w: Array, tol: float) -> ClosedConvexSet:
        return self.C.subdifferential(w, tol=tol)


class Support(Potential):
    """The support function σ_K(x) = sup ⟨w, x⟩ over K. Its flow is the inverse scale space flow.

    Parameters
    ----------
    K : ClosedConvexSet
        The set in which w stays. For a norm it is the unit ball of the dual norm.

    Examples
    --------
    >>> import convexflow as cf
    >>> l1_norm = cf.Support(cf.L1Ball(2).polar())
    >>> l1_norm([3, -4]), l1_norm.prox([3, 0.5], 1)
    (7.0, array([2., 0.]))
    """

    def __init__(self, K: ClosedConvexSet) -> None:
        self.K = as_set(K, "K")
        super().__init__(K.shape)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.K!r})"

    def _value(self, x: Array) -> float:
        return self.K.support(x)

    def _gradient(self, x: Array) -> Array:
        return self.K.support_point(x)

    def _conjugate(self, w: Array) -> float:
        return 0.0 if self.K.contains(w) else math.inf

    def _mirror_map(self, w: Array) -> Array:
        return _zero_normal(self.K, w, "w")

    def _prox(self, x: Array, step: float) -> Array:
        # A singular value of x / step is at most x.size times its largest entry.
        if x.size * (largest(x) / step) == math.inf:
            return self.K.project_dual(x)
        return conjugate_prox(lambda w, _: self.K.project(w), x, step)

    def _domain(self) -> ClosedConvexSet:
        return BarrierCone(self.K)

    def _describe(self) -> Description:
        return replace(
            super()._describe(),
            differentiable=False,
            scaled=lambda factor: Support(factor * self.K),
            lift=lambda: conjugate(describe_set(self.K).lifting),
            support_of=self.K,
            inner_set=self.K,
            calls=dict(zip(ORACLES, _SUPPORT_CALLS, strict=True)),
        )

    def _face(self, w: Array, tol: float) -> ClosedConvexSet:
        return self.K.normal_cone(w, tol=tol)
