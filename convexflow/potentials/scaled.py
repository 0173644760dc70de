"""Positive multiples a·h, for which (a·h)*(w) = a·h*(w / a)."""

import copy
import math
from dataclasses import replace

import numpy as np

from convexflow.errors import InputError
from convexflow.inputs import Array, describe
from convexflow.numerics.lifting import Lifting
from convexflow.potentials.base import CONTRACT, Potential, domain_of, multiply
from convexflow.potentials.description import Description, describe_potential
from convexflow.potentials.jacobians import Jacobian
from convexflow.sets.base import ClosedConvexSet
from convexflow.sets.text import show_shape

# The least normal float: a factor a in [_SMALLEST, ∞) has a finite 1 / a.
_SMALLEST = float(np.finfo(np.float64).tiny)


class Weighted(Potential):
    """A potential whose formulas carry their own factor, so that w / a need not be finite."""

    _weight = 1.0

    def _name(self) -> str:
        """Return the repr without the factor."""
        return f"{type(self).__name__}({show_shape(self.shape)})"

    def __repr__(self) -> str:
        if self._weight < 1:
            return f"{self._name()} / {1 / self._weight:.12g}"
        return self._name() if self._weight == 1 else f"{self._weight:.12g} * {self._name()}"

    def _describe(self) -> Description:
        return replace(super()._describe(), scaled=self._scaled, weight=self._weight)

    def _scaled(self, factor: float) -> Potential:
        if not CONTRACT.is_plain(self):
            return Scaled(self, factor)
        weight = self._weight * factor
        if not _SMALLEST <= weight < math.inf:
            raise InputError(f"The factor of {factor:g} * {self!r} is out of the range of float64.")
        other = copy.copy(self)
        other._weight = weight
        return other

    def _mirror_map(self, w: Array) -> Array:
        with np.errstate(all="ignore"):
            return self._mirror_rows(w.reshape(1, -1)).reshape(self.shape)

    def _weighted_step(self, step: float) -> float:
        """Return a·step, kept inside the float range, beyond which no prox changes."""
        return min(max(self._weight * step, _SMALLEST), 1 / _SMALLEST)


class Scaled(Weighted):
    """A multiple of a potential that is known only by its oracles."""

    def __init__(self, h: Potential, factor: float) -> None:
        super().__init__(h.shape)
        self._inner, self._weight = h, factor

    def _name(self) -> str:
        return repr(self._inner)

    def _describe(self) -> Description:
        inner = describe_potential(self._inner)
        return replace(
            super()._describe(),
            rules=inner.rules,
            differentiable=inner.differentiable,
            lift=self._lifting,
            parts=(inner,),
            has_users_map=inner.has_users_map,
        )

    def _lifting(self) -> Lifting | None:
        lifting = describe_potential(self._inner).lifting
        return None if lifting is None else replace(lifting, cost=self._weight * lifting.cost)

    def _unscaled(self, w: Array) -> Array:
        with np.errstate(over="ignore"):
            unscaled = w / self._weight
        if not np.isfinite(unscaled).all():
            raise InputError(f"w = {describe(w)} overflows float64 inside {self!r}.")
        return unscaled

    def _value(self, x: Array) -> float:
        return self._weight * self._inner(x)

    def _gradient(self, x: Array) -> Array:
        w = self._inner.gradient(x)
        with np.errstate(over="ignore"):
            return self._weight * w

    def _conjugate(self, w: Array) -> float:
        return self._weight * self._inner.conjugate(self._unscaled(w))

    def _mirror_map(self, w: Array) -> Array:
        return self._inner.mirror_map(self._unscaled(w))

    def _prox(self, x: Array, step: float) -> Array:
        return self._inner.prox(x, self._weighted_step(step))

    def _domain(self) -> ClosedConvexSet:
        return domain_of(self._inner)

    def _face(self, w: Array, tol: float) -> ClosedConvexSet:
        return describe_potential(self._inner).face(self._unscaled(w), tol)

    def _mirror_rows(self, rows: Array) -> Array:
        return describe_potential(self._inner).mirror_rows(rows / self._weight)

    def _jacobian(self, w: Array, rounding: Array) -> Jacobian:
        a = self._weight
        return describe_potential(self._inner).jacobian(w / a, rounding / a).scaled(1 / a)


@multiply.register
def _multiple(factor: float, h: Potential) -> Potential:
    scaled = describe_potential(h).scaled
    return Scaled(h, factor) if scaled is None else scaled(factor)
