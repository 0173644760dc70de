"""The driver: it runs the routes of a plan in turn, and makes the one `Path` of the best run."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from convexflow.deadline import OutOfTime
from convexflow.errors import ConvergenceError, InputError, divert_inaccuracy, warn_inaccurate
from convexflow.flows.attempts import FINISHED, Attempt
from convexflow.flows.check import IS_CHECKED, Claim, cheap_check
from convexflow.flows.error import Shortfall
from convexflow.flows.handover import Handover
from convexflow.flows.loop import Loop
from convexflow.flows.method import Route
from convexflow.flows.path import Path
from convexflow.flows.piece import Stalled
from convexflow.flows.problem import Problem
from convexflow.flows.progress import NO_START, Watch
from convexflow.flows.race import PATIENCE, Race, next_tol
from convexflow.flows.report import faults
from convexflow.flows.run import Run
from convexflow.numerics.tolerances import SOLVED


@dataclass(frozen=True)
class _Outcome:
    """How a route ended. A run that only misses tol has a finite `accuracy`, and no `error`."""

    run: Run | None
    message: str = FINISHED
    accuracy: float = 0.0
    may_retry: bool = False
    error: ConvergenceError | None = None


class Driver:
    """One call of a flow function. `kind` and `mu` are those of the path that it returns.

    A caller who reads `Path.separated` and `is_late` may do without the warnings of an early end.
    """

    warns_of_end = True

    def __init__(self, watch: Watch, kind: type[Path] = Path, mu: float | None = None) -> None:
        self._watch, self._kind, self._mu, self.is_late = watch, kind, mu, False
        self._attempts: list[Attempt] = []
        # The route under way, and what makes a run of it one of the whole flow.
        self._current: tuple[str, Loop] | None = None
        self._join: Callable[[Run], Run] = lambda run: run
        # The runs of earlier routes, from time 0 of the whole flow.
        self._earlier: list[Run] = []

    def solve(self, problem: Problem, routes: Sequence[Route], asked: str = "auto") -> Path:
        """Return the path, or as much of it as the time allows. Ctrl-C takes that along."""
        if problem.step is not None and not routes[0].takes_step:
            raise InputError(
                f"step is for 'projected', 'explicit' and 'descent', but this flow uses "
                f"{routes[0].name!r}, which needs none. Pass one as method, or leave step out."
            )
        try:
            try:
                outcome = self._watch.run(partial(self._start, problem, routes))
            except OutOfTime as stop:
                if stop.deadline is not self._watch.clock:
                    raise
                outcome = None
            return self._out_of_time(problem) if outcome is None else self._report(outcome, asked)
        except KeyboardInterrupt as stop:
            self._attach_path(stop)
            raise

    def _start(self, problem: Problem, routes: Sequence[Route]) -> _Outcome:
        """Follow the routes, unless a coarse one is found to be quicker, or tol must give way."""
        if routes[0].power and problem.may_loosen:
            return self._settle(problem, routes[0])
        if routes[0].rival is None:
            return self._follow(problem, routes)
        watch = self._watch
        race = Race(problem, routes[0], PATIENCE, watch.clock.limit)
        while True:
            watch.referee = race.advance
            try:
                return race.run(partial(self._follow, problem, routes))
            except OutOfTime as stop:
                if stop.deadline is not race:
                    raise
            watch.referee = None
            self._give_up("It proved too slow, and was given up.")
            if race.concedes():
                break
        assert race.rival is not None
        if race.pilot is not None:
            self._earlier.append(race.pilot)
        watch.has_path = bool(self._earlier)
        if problem.may_loosen:
            return self._settle(problem, race.rival)
        return self._follow(problem, (race.rival, *routes))

    def _give_up(self, reason: str) -> None:
        if self._current is not None:
            self._attempts.append(Attempt(self._current[0], reason))
        self._current, self._join = None, lambda run: run
        self._watch.end()

    def _settle(self, problem: Problem, route: Route) -> _Outcome:
        """Run a coarse route at tighter and tighter tols, for as long as that is affordable."""
        tol, best, clock = PATIENCE.loosest, None, self._watch.clock
        while True:
            start = clock.elapsed
            outcome = self._attempt(replace(problem, tol=tol), route)
            if outcome.accuracy:
                best = best or outcome
                break
            best, left = outcome, (clock.limit - clock.elapsed) / 2
            patience = replace(
                PATIENCE,
                default=min(PATIENCE.default, left),
                affordable=min(PATIENCE.affordable, left),
            )
            last, tol = tol, next_tol(tol, clock.elapsed - start, route, problem.tol, patience)
            if tol == last:
                break
        if best.run is None or best.accuracy or best.run.problem.tol == problem.tol:
            return best
        is_limited = clock.limit < 2 * PATIENCE.default
        time = "within time_limit" if is_limited else f"in {PATIENCE.default / 60:g} minutes"
        message = (
            f"The flow ran at tol = {best.run.problem.tol:g}, since the default of {problem.tol:g} "
            f"is out of reach {time}. Pass a tol to choose another, or this one to silence the "
            "warning."
        )
        return _Outcome(best.run, message, best.run.problem.tol)

    def _follow(self, problem: Problem, routes: Sequence[Route]) -> _Outcome:
        """Return the first run that meets tol, else the most accurate, else the last failure."""
        first = self._attempt(problem, routes[0])
        if not first.may_retry or len(routes) == 1:
            return first
        if not (first.error and first.run and first.run.horizon and routes[0].is_resumable):
            second = self._follow(problem, routes[1:])
            is_better = second.accuracy < first.accuracy or first.error is not None
            return second if is_better or not second.may_retry else first
        handover, outer = Handover(first.run), self._join
        self._join = lambda run: outer(handover.join(run))
        second = self._follow(handover.rest, routes[1:])
        run = first.run if second.run is None else handover.join(second.run)
        return _Outcome(run, second.message, second.accuracy, second.may_retry, second.error)

    def _attempt(self, problem: Problem, route: Route) -> _Outcome:
        """Run one route. Only the first may start late."""
        watch = self._watch
        if self._attempts and watch.is_late:
            raise OutOfTime(watch.clock)
        if route.variables is not None:
            variables, join = route.variables(problem), self._join
            self._join = lambda run: join(variables.outer(run))
            outcome = self._attempt(variables.inner, replace(route, variables=None))
            self._join = join
            return replace(outcome, run=outcome.run and variables.outer(outcome.run))
        self._current = route.name, (loop := Loop(problem, route, watch))
        watch.begin(route.name, problem.horizon)
        try:
            outcome = _judged(loop.solve())
        except ConvergenceError as error:
            run = loop.so_far()
            if run is not None and isinstance(error, Stalled) and loop.escapes(run):
                outcome = _Outcome(run)
            else:
                where = "" if run is None else f"The flow stopped at s = {run.horizon:.6g}. "
                outcome = _Outcome(run, f"{where}{error}", math.inf, True, error)
        if outcome.run is not None:
            self._earlier.append(self._join(outcome.run))
        self._attempts.append(Attempt(route.name, outcome.message))
        self._current, watch.has_path = None, bool(self._earlier)
        watch.end(None if outcome.run is None else outcome.run.horizon)
        return outcome

    def _report(self, outcome: _Outcome, asked: str) -> Path:
        """Return the path with its warnings, or raise the error of the last route."""
        run, attempts = outcome.run, self._attempts
        last = attempts[-1].method
        if asked not in ("auto", last, last.partition("-")[0], "face_ode+implicit"):
            warn_inaccurate(
                f"method={asked!r} fell short, and {attempts[-1].method!r} took over. "
                f'{attempts[0].outcome} See path.attempts; method="auto" does this without a '
                "warning."
            )
        if outcome.error is not None or run is None:
            part = None if run is None else self._path(run, attempts)
            raise ConvergenceError(outcome.message, part) from outcome.error
        self._remark_on(run)
        if outcome.accuracy:
            warn_inaccurate(outcome.message)
        return self._path(run, attempts)

    def _remark_on(self, run: Run) -> None:
        if run.remark is not None and (run.has_fit or self.warns_of_end):
            warn_inaccurate(run.remark)

    def _path(self, run: Run, attempts: Sequence[Attempt]) -> Path:
        return self._kind(run, tuple(attempts), self._mu)

    def _path_so_far(self, reason: str) -> Path | None:
        """Return the longest path that passes its check, and of equals the last."""
        runs, attempts = list(self._earlier), list(self._attempts)
        if self._current is not None:
            attempts.append(Attempt(self._current[0], reason))
            if (run := self._current[1].so_far()) is not None:
                runs.append(self._join(run))
        elif attempts:
            last = attempts.pop()
            outcome = reason if last.outcome == FINISHED else f"{last.outcome} {reason}"
            attempts.append(Attempt(last.method, outcome))
        if not runs:
            return None
        run = max(reversed(runs), key=lambda each: each.horizon)
        self._remark_on(run)
        run.at_rest = False
        return self._path(run, attempts)

    def _out_of_time(self, problem: Problem) -> Path:
        reason = self._watch.clock.reason
        if (path := self._path_so_far(reason)) is None:
            outcomes = "".join(f" {attempt.outcome}" for attempt in self._attempts)
            cause = f"It had no path that passes its check.{outcomes}"
            has_begun = outcomes or (self._current and self._current[1].has_pieces)
            raise ConvergenceError(f"{reason} {cause if has_begun else NO_START}")
        self.is_late = True
        if not self.warns_of_end:
            return path
        error = f"its error_estimate is {path.error_estimate:.1e}"
        if path.error_estimate == math.inf:
            error = "its error was not measured"
        if problem.horizon is not None and path.horizon >= problem.horizon:
            reach = f"reaches the horizon s = {path.horizon:.6g}, but may miss tol"
        else:
            goal = "" if problem.horizon is None else f" of {problem.horizon:.6g}"
            count = len(path.times) - 1
            events = f"{count} breakpoint{'' if count == 1 else 's'}"
            reach = f"ends at s = {path.horizon:.6g}{goal}, after {events}"
        warn_inaccurate(f"{reason} The path {reach}: {error}. Raise time_limit for more.")
        return path

    def _attach_path(self, stop: BaseException) -> None:
        """Set `stop.path`. A second Ctrl-C in here is not caught."""
        attributes: dict[str, Any] = vars(stop)
        attributes["path"] = None
        if not self._watch.is_users_call:
            return
        # No error of a user's oracle and no warning may take the interrupt's place.
        try:
            with divert_inaccuracy(lambda warning: stop.add_note(str(warning))):
                path = attributes["path"] = self._path_so_far("The flow was interrupted.")
        except Exception as error:
            stop.add_note(f"The path so far could not be built: {error!r}")
            return
        if path is not None:
            stop.add_note(
                f"The flow up to s = {path.horizon:.6g} is the attribute path of this exception. "
                "At a prompt or in a notebook: import sys; path = sys.last_value.path"
            )


def _judged(run: Run) -> _Outcome:
    """Hold a finished run against tol, and against the equations of the flow."""
    claim = run.claim()
    if (shortfall := run.ledger.shortfall()) and claim.stays_at_zero():
        shortfall = None
    if not (shortfall and shortfall.is_refused) and (failure := _failure(run, claim)):
        is_worse = shortfall is None or failure.accuracy > shortfall.accuracy
        shortfall = failure if is_worse else replace(shortfall or failure, may_retry=True)
    if shortfall is None:
        return _Outcome(run)
    message = shortfall.message(run.problem.tol)
    if shortfall.is_refused:
        return _Outcome(run, message, math.inf, True, ConvergenceError(message))
    return _Outcome(run, message, shortfall.accuracy, shortfall.may_retry)


def _failure(run: Run, claim: Claim) -> Shortfall | None:
    """Check a run, and take back what it claims and the check refutes."""
    if run.problem.step is not None or not run.has_fit or run.is_certified or not IS_CHECKED.get():
        return None
    report, ledger = cheap_check(claim), run.ledger
    # The x of an exact path is exact, so even a small gap is an error of w.
    if run.is_exact and report.gap > max(ledger.estimate / (ledger.size or math.inf), SOLVED):
        ledger.measured = report.gap * ledger.size
    if not (found := faults(report)):
        return None
    run.at_rest &= "rest" not in found
    if errors := [found[name][0] for name in ("defect", "gap") if name in found]:
        ledger.refute(max(errors) * ledger.size)
    causes = "; ".join(f"{fault}, by {figure:.1e}" for figure, fault in found.values())
    cause = (
        f"The path fails its check: {causes}. The usual cause is a badly conditioned A: centre "
        "and scale its columns, or set a horizon or max_events. See path.check()."
    )
    return Shortfall(max(figure for figure, _ in found.values()), cause, may_retry=True)
