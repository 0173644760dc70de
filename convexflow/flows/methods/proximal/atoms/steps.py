"""One pass of steps by BDF2, whose lengths follow the bending of w.

A step keeps h·‖Δw′‖ below η·‖w‖. So about √(TV·s / η‖w‖) of them reach the time s, where TV is the
total variation of w′, whether w′ glides or has any number of small jumps.

BDF2 makes the slope of a step a convex combination of the last slope and of −∇ℓ at the step's own
x. The same combination of the points is the mean of x over the step. It is a non-negative
combination of atoms, moves w as the chord does, and does not overshoot after a jump as that x does.
"""

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from itertools import count

import numpy as np

from convexflow.errors import ConvergenceError
from convexflow.flows.methods.proximal.atoms.settings import AtomSettings
from convexflow.flows.problem import Problem
from convexflow.inputs import MAX_ENTRIES, Array, largest, norm
from convexflow.numerics.hull.atoms import AtomPool, Fit
from convexflow.numerics.newton.escape import NoMinimiser, is_long
from convexflow.numerics.tolerances import DOUBTFUL, FORMULA, SHORT_SUM
from convexflow.sets.derived.by_support import flat_support_point


class TooSlack(ConvergenceError):
    """An atom may enter late by slack·s, and the steps have become too short to hide that."""


@dataclass(frozen=True)
class Step:
    """The means of x, of its residual v and of w′ from `start` to `end`, and w at the end.

    w / `support` is in K, and `size` is the largest entry of w so far. A change of v by
    `least_jump` may be a jump. The flow `is_still` if w′ is rounding, which time must not add up.
    """

    start: float
    end: float
    x: Array
    v: Array
    slope: Array
    w: Array
    size: float
    support: float = 1.0
    least_jump: float = math.inf
    is_still: bool = False

    @property
    def length(self) -> float:
        return self.end - self.start

    @property
    def middle(self) -> float:
        return (self.start + self.end) / 2


def speed(early: Step, late: Step) -> float:
    """Return how fast the residual moves from one step to another."""
    time = late.middle - early.middle
    return norm(late.v - early.v) / time if time else 0.0


class Pass:
    """The steps at one accuracy η, which leave σ(w) ≤ 1 + slack.

    Attributes
    ----------
    reach : float
        The end of the last step.
    chord, relative_chord : float
        The largest distance of w from the chord of a step, if each step held a corner: Euclidean,
        and in one entry relative to the largest so far.
    violation : float
        The largest σ(w) − 1 above the slack, where the oracle or rounding allowed no better.
    least_jump : float
        The change of the residual above which every jump is listed.
    """

    def __init__(self, problem: Problem, eta: float, slack: float, settings: AtomSettings) -> None:
        assert problem.atoms is not None
        self._problem, self._eta, self._slack, self._settings = problem, eta, slack, settings
        loss, oracle = problem.loss, partial(flat_support_point, problem.atoms)
        self._pool, self._fitted = AtomPool(loss, oracle), 0 * loss.force
        self.violation = self.reach = self.chord = self.relative_chord = 0.0
        self.least_jump = settings.least_jump * math.sqrt(eta) * norm(loss.force) or math.inf
        slope, size = loss.A.adjoint(loss.force), largest(problem.w0)
        self._origin = Step(0.0, 0.0, 0 * slope, loss.force, slope, problem.w0, size)
        self._speed = largest(slope)
        self._rounding = SHORT_SUM * norm(loss.force) * largest(loss.A.column_norms)
        # In this time w would move by its size, or from 0 to the edge of K.
        self._clock = problem.horizon or 1.0
        if self._speed:
            # With no edge ahead, the terms of σ(w′) still have the units of 1 / s.
            terms = oracle(slope) * slope
            rate = abs(float(terms.sum())) or float(np.abs(terms).sum()) or self._speed
            self._clock = size / self._speed or 1 / rate

    def __iter__(self) -> Iterator[Step]:
        """Yield steps for ever. Past the horizon they are short, and only show a jump before it."""
        settings, horizon = self._settings, self._problem.horizon
        last, h, is_smooth = self._origin, self._clock, False
        rate, turn = 0.0, 0 * last.w
        for taken in count():
            if 4 * taken * len(last.w) > MAX_ENTRIES or last.end + h == math.inf:
                raise ConvergenceError(
                    f"The {taken} steps are the most that can be kept. Raise tol, or lower the "
                    "horizon."
                )
            if horizon is not None:
                h = min(h, max(horizon - last.end, 0.0) + self._eta * max(last.end, self._clock))
            step, h = self._advance(last, h, is_smooth)
            before, turn, self.reach = turn, step.slope - last.slope, step.end
            self._note_corner(last, before, turn)
            yield step
            # After a jump, Euler's step forgets the slope from before it.
            earlier, rate = rate, speed(last, step)
            is_sudden = rate > settings.sudden * earlier
            is_jump = is_sudden and norm(step.v - last.v) > step.least_jump / 2
            last, is_smooth = step, taken > 0 and not is_jump

    def _note_corner(self, step: Step, first: Array, second: Array) -> None:
        """If the slope turns by a into a step and by b out of it, a corner is hab / (a + b) off."""
        a, b = np.abs(first), np.abs(second)
        errors = step.length * a * (b / np.maximum(a + b, math.ulp(0.0)))
        self.chord = max(self.chord, norm(errors))
        self.relative_chord = max(self.relative_chord, largest(errors) / (step.size or math.inf))

    def _advance(self, last: Step, h: float, is_smooth: bool) -> tuple[Step, float]:
        """Return the next step that bends little enough, and the length to try after it."""
        settings, growth = self._settings, self._settings.max_growth
        while True:
            fit, memory = self._solve(last, h, is_smooth)
            bend = (1 - memory) * h * largest(fit.slope - last.slope)
            allowed = settings.bend * self._eta * max(last.size, largest(fit.W))
            allowed += h * self._rounding
            factor = settings.safety * math.sqrt(allowed / bend) if bend else math.inf
            if bend <= allowed:
                return self._accept(last, h, fit, memory), h * min(factor, growth)
            h, growth = h * max(1 / settings.max_shrink, factor), 1.0
            if self._slack > FORMULA and settings.max_delay * h < self._slack * last.end:
                raise TooSlack("The steps on the atoms need a smaller slack.")
            if h <= FORMULA * last.end:
                raise ConvergenceError(
                    "The steps on the atoms have shrunk to nothing. Scale the columns of A alike."
                )

    def _solve(self, last: Step, h: float, is_smooth: bool) -> tuple[Fit, float]:
        """Return the implicit step, and the weight of the last slope in the new one."""
        settings, slack = self._settings, max(self._slack, 2 * self.violation)
        size = max(last.size, self._speed * min(h, self._clock))
        accuracy = settings.newton * self._eta * size * (h / max(last.end + h, self._clock))
        if is_smooth:
            memory = h / (last.length + 2 * h)
            base, tau = last.w + memory * h * last.slope, (1 - memory) * h
            with suppress(ConvergenceError):
                return self._pool.step(base, tau, slack, accuracy, settings.max_models), memory
        return self._pool.step(last.w, h, slack, accuracy), 0.0

    def _accept(self, last: Step, h: float, fit: Fit, memory: float) -> Step:
        pool, loss, end = self._pool, self._problem.loss, last.end + h
        if not loss.is_quadratic and is_long(loss.terms, pool.fitted - self._fitted):
            if pool.escapes():
                raise NoMinimiser("The loss has no minimiser on a face.", fit.x)
            self._fitted = pool.fitted
        if fit.excess:
            self.violation = max(self.violation, fit.support - 1)
        pairs = (last.x, fit.x), (last.v, fit.v), (last.slope, fit.slope)
        x, v, slope = (memory * old + (1 - memory) * new for old, new in pairs)
        size = max(last.size, largest(fit.W))
        # Late in the flow w′ is about ‖w‖ / s, and the steps resolve smaller jumps.
        late = min(max(size / self._speed / end, DOUBTFUL), 1.0) if self._speed else 1.0
        return Step(
            last.end, end, x, v, slope, fit.W, size, max(fit.support, 1.0), late * self.least_jump,
            pool.is_stationary(slope, v),
        )  # fmt: skip
