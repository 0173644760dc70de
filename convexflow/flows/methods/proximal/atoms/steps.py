"""One pass of steps by BDF2, whose lengths follow the bending of w.

A step keeps h·‖Δw′‖ below η·‖w‖. So about √(TV·s / η‖w‖) of them reach the time s, where TV is the
total variation of w′, whether w′ glides or has any number of small jumps.

BDF2 makes the slope of a step a convex combination of the last slope and of −∇ℓ at the step's own
x. The same combination of the points is the mean of x over the step. It is a non-negative
combination of atoms, moves w as the chord does, and does not overshoot after a jump as that x does.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from convexflow.errors import ConvergenceError
from convexflow.flows.methods.proximal.atoms.settings import AtomSettings
from convexflow.flows.problem import Problem
from convexflow.inputs import MAX_ENTRIES, Array, largest, norm
from convexflow.numerics.hull.atoms import AtomPool
from convexflow.numerics.newton.escape import NoMinimiser, is_long
from convexflow.numerics.tolerances import DOUBTFUL, FORMULA, SHORT_SUM
from convexflow.sets.derived.by_support import flat_support_point


@dataclass(frozen=True)
class Step:
    """The means of x and of its residual v from `start` to `end`, and w at the end, which is in K.

    `size` is the largest entry of w so far. A change of v by `least_jump` may be a jump.
    """

    start: float
    end: float
    w: Array
    x: Array
    v: Array
    size: float
    least_jump: float

    @property
    def length(self) -> float:
        return self.end - self.start

    @property
    def middle(self) -> float:
        return (self.start + self.end) / 2


class Pass:
    """The steps at one accuracy. `violation` is the largest σ(w) − 1 that could not be cut off."""

    def __init__(self, problem: Problem, accuracy: float, settings: AtomSettings) -> None:
        assert problem.atoms is not None
        self._problem, self._accuracy, self._settings = problem, accuracy, settings
        self._oracle = partial(flat_support_point, problem.atoms)
        self.violation = 0.0

    def __iter__(self) -> Iterator[Step]:
        """Yield steps for ever. Past the horizon they are short, and only show a jump before it."""
        problem, settings, eta = self._problem, self._settings, self._accuracy
        loss, horizon = problem.loss, math.inf if problem.horizon is None else problem.horizon
        pool = AtomPool(loss, self._oracle)
        s, w, size, x, v = 0.0, problem.w0, largest(problem.w0), 0 * problem.w0, loss.force
        slope, fitted = loss.A.adjoint(v), 0 * v
        speed, clock = largest(slope), self._clock(slope)
        # The last step has the length `last`, which is inf where it is to be forgotten.
        h, last, growth, count = clock, math.inf, settings.max_growth, 0
        while True:
            h = min(h, max(horizon - s, 0.0) + eta * max(s, clock))
            memory, scale = h / (last + 2 * h), max(size, speed * min(h, clock))
            slack = max((settings.angle * eta) ** 2, 2 * self.violation)
            accuracy = settings.newton * eta * scale * h / max(s + h, clock)
            base, models = w + memory * h * slope, settings.max_models if memory else None
            try:
                fit = pool.step(base, (1 - memory) * h, slack, accuracy, models)
            except ConvergenceError:
                if not memory:
                    raise
                last = math.inf
                continue
            reached, move = max(size, largest(fit.W)), fit.W - w
            rounding = SHORT_SUM * h * norm(loss.force) * largest(loss.A.column_norms)
            allowed = settings.bend * eta * reached + rounding
            ratio = largest(move - h * slope) / allowed if allowed else 0.0
            factor = settings.safety / math.sqrt(ratio) if ratio else math.inf
            if not ratio <= 1:
                h, growth = h * max(1 / settings.max_shrink, factor), 1.0
                if h <= FORMULA * s or not h:
                    raise ConvergenceError("The steps on the atoms have shrunk to nothing.")
                continue
            if not loss.is_quadratic and is_long(loss.terms, pool.fitted - fitted):
                if pool.escapes():
                    raise NoMinimiser("The loss has no minimiser on a face.", fit.x)
                fitted = pool.fitted
            if fit.excess:
                self.violation = max(self.violation, fit.support - 1)
            change, x = (1 - memory) * (fit.v - v), memory * x + (1 - memory) * fit.x
            w, size, v, slope, start, s = fit.W, reached, v + change, move / h, s, s + h
            # Late in the flow w′ is about ‖w‖ / s, and the steps resolve smaller jumps.
            late = min(size / (speed * s), 1.0) if speed else 1.0
            least_jump = self.least_jump * max(late, DOUBTFUL)
            yield Step(start, s, w / max(fit.support, 1.0), x, v, size, least_jump)
            last = math.inf if not start or norm(change) > least_jump / 2 else h
            h, growth, count = h * min(factor, growth), settings.max_growth, count + 1
            if count * 2 * len(w) > MAX_ENTRIES / 2 or s + h == math.inf:
                raise ConvergenceError(
                    f"The {count} steps are the most that can be kept. Raise tol, or lower the "
                    "horizon."
                )

    @property
    def least_jump(self) -> float:
        """The change of the residual above which every jump is listed."""
        level = self._settings.least_jump * math.sqrt(self._accuracy)
        return level * norm(self._problem.loss.force) or math.inf

    def _clock(self, slope: Array) -> float:
        """Return the time in which w would move by its size, or from 0 to the edge of K."""
        size, speed = largest(self._problem.w0), largest(slope)
        if not speed:
            return self._problem.horizon or 1.0
        atom = self._oracle(slope)
        # With no edge ahead, the atom still has the units of 1 / w.
        rate = float(atom @ slope) or float(np.abs(atom) @ np.abs(slope))
        return size / speed or 1 / (abs(rate) or speed)
