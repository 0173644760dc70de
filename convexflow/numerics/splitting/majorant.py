"""The quadratic ½κ‖u − b‖² above a loss f(u), which lets a solver for quadratics keep its factor.

It touches f at the last fitted values y, so b = y + v(y) / κ for the residual v = −∇f. That map
from y to b lengthens no difference while ‖Δv‖² ≤ 2κ⟨−Δv, Δy⟩. So a solver may renew b in each of
its own iterations, and mix it with its other unknowns.

Source: the majorised ADMM of Li, Sun and Toh, SIAM J. Optim. 26 (2016), with a measured κ.
"""

import math
from functools import lru_cache

import numpy as np

from convexflow.errors import ConvergenceError
from convexflow.inputs import EPSILON, Array, frozen, largest, norm
from convexflow.losses.terms import Terms
from convexflow.numerics.tolerances import FORMULA

# κ is multiplied by _FACTOR after a secant with a curvature above _STEEP·κ. The limit is 2κ.
_FACTOR, _STEEP = 4.0, 1.5
# The curvature is probed by a move of _PROBE·(the unit of f), at every _PERIOD-th point.
_PROBE, _PERIOD = 1e-3, 10
# A solve has stalled if its residual does not halve while the count of its iterations doubles, from
# _PATIENCE on. Each time, it may err by twice as much, up to _MAX_EASING·accuracy.
_PATIENCE, _MAX_EASING = 50, 8.0


class Unsolvable(ConvergenceError):
    """A step that may fail has stalled."""


class Majorant:
    """The quadratic of one solve. It touches f at `fitted`, where the residual is `v`.

    An error of length `noise` in v is allowed, so κ stays where that moves y by a unit in each row.
    """

    def __init__(self, terms: Terms, fitted: Array, noise: float = 0.0) -> None:
        self._terms, self._count = terms, 0
        self._floor = noise / (terms.unit * math.sqrt(len(fitted)))
        # A guess may have been extrapolated out of range.
        while not math.isfinite(norm(v := residual(terms, fitted))) and fitted.any():
            fitted = np.nan_to_num(fitted) / 2
        self.fitted, self.v = fitted, v
        self.curvature = self._probed = self._probe()

    @property
    def target(self) -> Array:
        return self.fitted + self.v / self.curvature

    def follows(self, fitted: Array, v: Array) -> bool:
        """Touch f at a new point, unless it was too far. Return False if κ has changed."""
        if not self._secant(fitted, v) <= _STEEP * self.curvature:
            self.curvature *= _FACTOR
            if self.curvature > self._probed / EPSILON**4:
                raise ConvergenceError(
                    "The loss is too steep, or not finite, where Ax reaches "
                    f"{largest(fitted):.3g}. Scale A or the set down."
                )
            return False
        self.fitted, self.v, self._count = fitted, v, self._count + 1
        if self._count % _PERIOD or (probed := self._probe()) * _FACTOR > self._probed:
            return True
        self.curvature = self._probed = probed
        return False

    def _secant(self, fitted: Array, v: Array) -> float:
        """Return ‖Δv‖² / ⟨−Δv, Δy⟩ from `self.fitted`, or 0 if Δv is only rounding."""
        if not math.isfinite(length := norm(v - self.v)):
            return math.inf
        if length <= FORMULA * norm(self.v):
            return 0.0
        along = float((self.v - v) / length @ (fitted - self.fitted))
        return length / max(along, FORMULA * (norm(fitted) + self._terms.unit))

    def _probe(self) -> float:
        """Return a curvature of f, with which b is within about ‖y‖ + ‖unit‖ of y."""
        y, unit = self.fitted, self._terms.unit
        near = y + _PROBE * unit * _signs(len(y))
        secant = self._secant(near, residual(self._terms, near))
        least = norm(self.v) / (norm(y) + unit * math.sqrt(len(y)))
        return max(secant if secant < math.inf else 0.0, least, self._floor) or 1.0


class Stall:
    """The watch on a solve that may have no solution.

    A bounded slope cannot bring back a w that starts outside dom h*. It may be far outside if it
    was extrapolated, and is so by the error of the last solve where the slope has died out.
    """

    def __init__(self, accuracy: float, may_fail: bool) -> None:
        self._accuracy, self._most, self._may_fail = accuracy, _MAX_EASING * accuracy, may_fail
        self._count, self._check, self._least, self._earlier = 0, _PATIENCE, math.inf, math.inf

    def accuracy(self, residual: float) -> float:
        """Return the accuracy to ask for after one more iteration, or raise `Unsolvable`."""
        self._count, self._least = self._count + 1, min(self._least, residual)
        if self._count == self._check:
            if self._least > self._earlier / 2:
                if self._may_fail:
                    raise Unsolvable("The implicit step seems to have no solution.")
                self._accuracy = min(2 * self._accuracy, self._most)
            self._check, self._earlier = 2 * self._check, self._least
        return self._accuracy


def residual(terms: Terms, fitted: Array) -> Array:
    """Return the residual at a trial point, where it may overflow."""
    with np.errstate(all="ignore"):
        return terms.residual(fitted)


@lru_cache(1)
def _signs(size: int) -> Array:
    return frozen(np.random.default_rng(0).choice([-1.0, 1.0], size))
