"""The race of a route that resolves every event with a coarse one, decided by measurement.

The first route starts alone. Once it has run for a while, and again each time that has doubled, it
is asked how long it still needs. A rough pass of its rival gives both figures: the rival's time,
which grows as a power of 1 / tol, and a measure of progress, since its steps are dense where the
events are.

An exact flow with simple faces is left alone for ten seconds. A route that has not found its start
within half of `time_limit` gives way to its rival.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from convexflow.caching import cached_property
from convexflow.deadline import Deadline, OutOfTime
from convexflow.errors import ConvergenceError, divert_inaccuracy
from convexflow.flows.loop import Loop
from convexflow.flows.method import Route
from convexflow.flows.problem import Problem
from convexflow.flows.run import Run
from convexflow.inputs import Array


@dataclass(frozen=True)
class Patience:
    """How long a user will wait, in seconds. These say nothing of how fast a machine is."""

    # With no tol given, a flow that needs more than `default` settles for a looser one:
    default: float = 600.0
    # the tightest that takes `affordable`, and at least `loosest`.
    affordable: float = 30.0
    loosest: float = 1e-2
    # So does one that has not moved for `stalled`, and for as long as it had run before.
    stalled: float = 60.0
    # A race begins after head_start / tol, clipped to this range.
    head_start: float = 1e-4
    head_start_range: tuple[float, float] = (0.1, 10.0)
    # From a route that is usually quick, the rival takes over only if it is `margin` times quicker.
    margin: float = 2.0
    # The rough pass has the tol min(pilot_factor·tol, pilot_tol).
    pilot_factor: float = 32.0
    pilot_tol: float = 0.05


PATIENCE = Patience()


class Race(Deadline):
    """The clock of the first route. It raises `OutOfTime` where the rival should take over.

    `pilot` is the rough pass, once there is one. The clock stands still while that runs.
    """

    def __init__(self, problem: Problem, route: Route, patience: Patience, limit: float) -> None:
        self._problem, self._route, self._patience = problem, route, patience
        # Until it yields a piece, the first route may use only half of the user's time limit.
        self._for_start = math.inf if route.is_usually_quick else limit / 2 or math.inf
        shortest, longest = patience.head_start_range
        start = min(max(patience.head_start / problem.tol, shortest), longest)
        self._due = longest if route.is_usually_quick else start
        self.pilot: Run | None = None
        # The first route may need `_allowed` more. It had reached `_last` at the last judgement.
        self._allowed = patience.default if problem.may_loosen else math.inf
        self._last, self._paused = (0.0, 0.0), 0.0
        # The time that the last rough pass had. The next gets twice that, so little is wasted.
        self._tried = 0.0
        super().__init__(math.inf)
        if not route.is_usually_quick:
            self._set_deadline()

    @cached_property
    def rival(self) -> Route | None:
        """The coarse route, unless there is none or it has failed."""
        return None if self._route.rival is None else self._route.rival()

    @property
    def _spent(self) -> float:
        return self.elapsed - self._paused

    def advance(self, s: float) -> None:
        """Note the time that the first route has reached."""
        if self._for_start < math.inf:
            self._for_start = math.inf
            self._set_deadline()
        if (spent := self._spent) < self._due / 2 or self.rival is None:
            return
        if not self._last[0]:
            # The pace is taken from here, so that the time to set up does not count in it.
            self._last, self._due = (spent, s), max(self._due, 1.25 * spent)
            self._set_deadline()
        if spent < self._due:
            return
        if self.pilot is None and (budget := self._pilot_budget(spent, s)) > 2 * self._tried:
            self._try_pilot(budget)
        if self.pilot is not None:
            is_overdue = spent > self._allowed and not self._problem.may_loosen
            if is_overdue or _remaining(self._last[0], spent, *self._progress(s)) > self._allowed:
                raise OutOfTime(self)
        self._last, self._due = (spent, s), 2 * spent
        self._set_deadline()

    def concedes(self) -> bool:
        """After `OutOfTime`, return whether the rival takes over. If not, the clock starts anew."""
        spent = self._spent
        if self.pilot is not None or self._problem.may_loosen or spent >= self._for_start:
            return True
        # The first route was stopped within one piece. It may well need as long again.
        self._try_pilot(2 * spent)
        if self.pilot is not None and self._allowed <= 8 * spent:
            return True
        self._paused, self._due, self._last = self.elapsed, 2 * spent, (0.0, 0.0)
        self._set_deadline()
        return False

    def _set_deadline(self) -> None:
        """A route that yields no piece cannot be asked, and is stopped."""
        seconds = 2 * self._due if self.pilot is None else max(self._allowed, self._due)
        if self._problem.may_loosen:
            seconds = self._due + max(self._patience.stalled, self._due)
        self.seconds = self._paused + min(seconds, self._for_start) if self.rival else math.inf

    def _pilot_budget(self, spent: float, s: float) -> float:
        """Return half of what the first route still needs, or 0 if the horizon is near."""
        if (horizon := self._problem.horizon) is None:
            return spent / 4
        left = _remaining(self._last[0], spent, self._last[1] / horizon, s / horizon)
        is_near = left <= (self._allowed if self._problem.may_loosen else spent)
        return 0.0 if is_near else min(left / 2, 2 * spent)

    def _try_pilot(self, budget: float) -> None:
        patience, problem, rival = self._patience, self._problem, self.rival
        assert rival is not None
        tol = min(patience.pilot_factor * problem.tol, patience.pilot_tol)
        tol = patience.pilot_tol if problem.may_loosen else max(tol, problem.tol)
        loop, clock = Loop(replace(problem, tol=tol), rival, None), Deadline(budget)
        self.seconds, self._tried = math.inf, budget
        try:
            with divert_inaccuracy(lambda warning: None):
                self.pilot = clock.run(loop.solve)
        except OutOfTime as stop:
            if stop.deadline is not clock:
                raise
        except ConvergenceError:
            vars(self)["rival"] = None
        self._paused += clock.elapsed
        if self.pilot is not None and not problem.may_loosen:
            reached = tol if (limit := self.pilot.ledger.limit) is None else limit.accuracy
            growth = max(min(reached, tol) / problem.tol, 1.0) ** rival.power
            margin = patience.margin if self._route.is_usually_quick else 1.0
            self._allowed = margin * clock.elapsed * growth

    def _progress(self, s: float) -> Array:
        """Return the fractions of the rough pass's steps up to the last judgement, and up to s."""
        assert self.pilot is not None
        nodes = self.pilot.trajectory.nodes()
        return np.asarray(np.interp([self._last[1], s], nodes, np.linspace(0, 1, len(nodes))))


def _remaining(before: float, now: float, was_done: float, is_done: float) -> float:
    """Return the time to finish, if it goes on as a power of the fraction that is done.

    Events are often even in log s, which is a power near 0. Growing faces make it above 1.
    """
    if is_done >= 1:
        return 0.0
    if is_done <= was_done:
        return math.inf
    is_known = was_done > 0 and 0 < before < now
    power = math.log(now / before) / math.log(is_done / was_done) if is_known else 1.0
    with np.errstate(over="ignore"):
        return float(now * np.expm1(-power * math.log(is_done)))


def next_tol(tol: float, seconds: float, route: Route, goal: float, patience: Patience) -> float:
    """Return the tol to try after one that took these seconds, or itself if none is affordable."""
    ladder = [float(f"{digit}e-{power}") for power in range(2, 17) for digit in (5, 2, 1)]

    def needs(other: float) -> float:
        return float(seconds * (tol / other) ** route.power)

    allowed = math.inf if needs(goal) <= patience.default else patience.affordable
    fits = [
        each for each in ladder if max(goal, tol / 10.5) <= each < tol and needs(each) <= allowed
    ]
    return min(fits, default=tol)
