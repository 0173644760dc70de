"""When a flow that only tends to its limit has come near enough to stop."""

import math
from functools import partial
from itertools import pairwise

import numpy as np

from convexflow.errors import warn_inaccurate
from convexflow.flows.no_fit import infimum, warn_of_infimum
from convexflow.flows.path import Path
from convexflow.flows.problem import Problem
from convexflow.inputs import EPSILON, Array, Mask, norm
from convexflow.numerics.newton.proximal import residual_size

# x runs off to infinity if ‖x(s)‖ / ‖x(s / 10)‖ is in this range for each of the last three
# decades of time. With no minimiser it typically grows as √s, and from its start as s or faster.
_ESCAPE = (1.5, 8.0)
# An infimum that is not attained is neared like 1 / s, so it is followed to this share at most.
_NEAR_INFIMUM = 1e-6


def is_rounding(velocity: Array, noise: float, column_norms: Array | float) -> Mask:
    """Return which entries of w' = Aᵀr are zero but for an error of length `noise` in r.

    They have |(Aᵀr)ⱼ| ≤ noise·‖Aⱼ‖, and time must not add them up.
    """
    return np.asarray(np.abs(velocity) <= noise * column_norms)


def diverges(path: Path) -> bool:
    """Return True, with a warning, if x grows without end, so that no steps would bring rest."""
    end = path.horizon
    sizes = [norm(path.primal(end / 10**decades)) for decades in range(4)]
    if not all(_ESCAPE[0] * early < late < _ESCAPE[1] * early for late, early in pairwise(sizes)):
        return False
    warn_inaccurate(
        f"The flow was stopped at s = {end:.3g}, before rest: x keeps growing, so the loss seems "
        f"to have no minimiser. It fell by {path.loss(end / 10) - path.loss(end):.1e} since a "
        "tenth of that time. Give a horizon."
    )
    return True


class Rest:
    """The test of a residual b − Ax against that of a minimiser over the domain.

    Nothing local would do, since on a plateau the flow looks as if it had stopped.
    """

    has_minimiser = True

    def __init__(self, problem: Problem, first: Array, last: Array | None = None) -> None:
        """Take the residuals at the start and at the minimum, which is found if not given."""
        loss, self._tol = problem.loss, problem.tol
        if last is None:
            last = loss.residual(infimum(problem).x)
        self._last = last
        self._rounding = 8 * EPSILON * norm(loss.b)
        self._least = norm(self._last)
        # The way to go for Ax. A start far outside the data must not loosen the test.
        fitted, data = norm(loss.b - self._last), norm(loss.b) or math.inf
        self._way = min(norm(first - self._last), fitted if fitted > self._tol * data else data)
        self._drop = min(norm(first) - self._least, self._way)
        self._since = math.inf

    def has_least_loss(self, residual: Array, noise: float = 0.0, x: Array | None = None) -> bool:
        """Return whether ℓ − ℓ* ≤ tol·(ℓ(0) − ℓ*), up to an error of `noise` in Ax."""
        length, least = norm(residual), self._least
        above = length - least - noise - self._rounding
        return above <= 0 or above <= self._tol * self._drop * (
            (self._drop + 2 * least) / (length + least)
        )

    def is_reached(
        self, s: float, residual: Array, noise: float = 0.0, x: Array | None = None
    ) -> bool:
        """Return whether to stop at time s. Call it with rising times.

        A loss within tol leaves Ax off by √tol, so the flow goes on until Ax is within tol too,
        or for 1 / tol times as long, in case the minimiser is not known that well.
        """
        if not self.has_least_loss(residual, noise, x):
            return False
        self._since = min(self._since, s or math.inf)
        is_near = norm(residual - self._last) <= self._tol * self._way + noise + self._rounding
        return is_near or self._tol * s >= self._since

    def conclude(self, time: float) -> bool:
        """Return whether a flow that this test has stopped is at rest. If not, warn of why."""
        return True


class GeneralRest(Rest):
    """The same for a loss that is no quadratic. Its residual does not tell its value, so x must.

    If the loss has no minimiser, the flow stops within the share `level` of its infimum.
    """

    def __init__(self, problem: Problem, first: Array, level: float = _NEAR_INFIMUM) -> None:
        """Take x at the start."""
        loss, lowest = problem.loss, infimum(problem)
        self._problem, self.has_minimiser = problem, lowest.is_attained
        self._tol = problem.tol if lowest.is_attained else max(problem.tol, level)
        fitted = loss.A.apply(lowest.x)
        self._last, self._least = loss.terms.residual(fitted), loss.terms.value(fitted)
        self._rounding = 8 * EPSILON * residual_size(loss, fitted, self._last)
        self._blur = 16 * EPSILON * (abs(self._least) + float(np.abs(self._last) @ np.abs(fitted)))
        # A start far outside the data must not loosen the test.
        start, data = loss.residual(first), norm(loss.force) or math.inf
        self._way = min(norm(start - self._last), max(data, norm(self._last)))
        usual = max(loss.terms.value(0 * fitted) - self._least, data**2 / loss.stiffness)
        self._drop = min(loss.value_at(first, start) - self._least, usual)
        self._since = math.inf

    def has_least_loss(self, residual: Array, noise: float = 0.0, x: Array | None = None) -> bool:
        assert x is not None
        loss = self._problem.loss
        blur = self._blur + noise * (norm(residual) + noise) / loss.stiffness
        return loss.value_at(x, residual) - self._least <= self._tol * self._drop + blur

    def is_reached(
        self, s: float, residual: Array, noise: float = 0.0, x: Array | None = None
    ) -> bool:
        test = partial(super().is_reached, s) if self.has_minimiser else self.has_least_loss
        return test(residual, noise, x)

    def conclude(self, time: float) -> bool:
        if not self.has_minimiser:
            warn_of_infimum(self._problem, time)
        return self.has_minimiser


def rest_from(problem: Problem, x: Array, level: float = _NEAR_INFIMUM) -> Rest:
    """Return the test for a flow that starts at x."""
    if problem.loss.is_quadratic:
        return Rest(problem, problem.loss.residual(x))
    return GeneralRest(problem, x, level)
