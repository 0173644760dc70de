"""The sublevel set of a potential."""

import math
from typing import Any

import numpy as np

from convexflow.caching import cached_property
from convexflow.errors import ConvergenceError
from convexflow.inputs import EPSILON, Array, largest
from convexflow.numerics.duality import sublevel
from convexflow.numerics.lifting import Lifting
from convexflow.numerics.tolerances import FORMULA, SOLVED
from convexflow.potentials.base import Potential
from convexflow.potentials.composite import dual_domain, standard_form, value_near
from convexflow.potentials.description import describe_potential
from convexflow.sets.algebra.conic_form import lifted_constraints
from convexflow.sets.base import ClosedConvexSet
from convexflow.sets.catalogue.box import is_whole_space
from convexflow.sets.catalogue.closed_form import is_near
from convexflow.sets.description import Cost, Description, Rule, describe_set
from convexflow.sets.failures import empty_error

# The step of the prox is bracketed by factors of _GROWTH, between ε²‖x‖ and _LONGEST.
_GROWTH, _LONGEST = 100.0, 1e200


class Sublevel(ClosedConvexSet):
    """The set {x : h(x) ≤ level}. It has the standard form of h if there is one.

    Otherwise x projects on prox_λh(x), at the λ for which h is at the level there.
    """

    def __init__(self, h: Potential, level: float) -> None:
        super().__init__(h.shape)
        self._h, self._level, form = h, level, standard_form(h)
        self._form = sublevel(form, level) if form.is_conic else None
        self.polyhedral = form.is_polyhedral

    def __repr__(self) -> str:
        return f"({self._h!r}).sublevel({self._level:g})"

    def _build_description(self) -> Description:
        D = dual_domain(self._h)
        return super()._build_description().having(bounded=D is not None and is_whole_space(D))

    def _lifting(self) -> Lifting:
        return self._form or super()._lifting()

    def _rule_for(self, oracle: str) -> Rule | None:
        if self._form is None:
            return Rule(Cost.SEARCH) if oracle in ("project", "contains", "is_empty") else None
        if oracle != "constraints":
            return None
        costs = (describe_set(block.atom).cost(oracle) for block in self._form.blocks)
        return Rule(max(costs, default=Cost.FORMULA))

    def _constraints(self, x: Any) -> list[Any]:
        assert self._form is not None
        return lifted_constraints(self._form, x)

    @cached_property
    def _least(self) -> float:
        return -self._h.conjugate(np.zeros(self.shape))

    def _is_empty(self) -> bool:
        # A few proximal steps are far cheaper than the minimum, and mostly find a point.
        x = np.zeros(self.shape)
        for step in _GROWTH ** np.arange(-1, 2) / describe_potential(self._h).weight:
            if value_near(self._h, x := self._h.prox(x, step)) <= self._level:
                return False
        return self._least > self._level + FORMULA * abs(self._level)

    def _contains(self, x: Array, tol: float) -> bool:
        if self._h(x) <= self._level:
            return True
        return not self.is_empty and is_near(x, self.project(x), tol)

    def _project(self, x: Array, tol: float) -> Array:
        from scipy.optimize import brentq

        h = self._h
        if self.is_empty:
            raise empty_error(self)
        if h(x) <= self._level:
            return x
        points: dict[float, tuple[Array, float]] = {}

        def excess(step: float) -> float:
            if step not in points:
                points[step] = (p := h.prox(x, step)), value_near(h, p) - self._level
            return min(points[step][1], 1 / EPSILON**2 * (abs(self._level) + 1))

        size = (largest(x) or 1.0) / describe_potential(h).weight
        low = high = size
        while excess(low) <= 0:
            if low < EPSILON**2 * size:
                return points[low][0]
            low, high = low / _GROWTH, low
        while excess(high) > 0:
            # At the least value of h, the root is at infinity.
            is_level = low < high and points[high][1] <= FORMULA * abs(self._level)
            if is_level and is_near(points[low][0], points[high][0], SOLVED):
                return points[high][0]
            if high > _LONGEST:
                raise ConvergenceError(
                    f"No point of {self!r} was found: h may only tend to its level."
                )
            low, high = high, high * _GROWTH
        step = brentq(excess, low, high, xtol=math.ulp(low), rtol=FORMULA, disp=False)
        excess(step)
        return points[step][0]
