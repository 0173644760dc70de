"""The loop over time: it takes the pieces of a pass until the flow has to stop."""

import math
from collections.abc import Callable, Iterable
from dataclasses import replace

import numpy as np

from convexflow.caching import cached_property
from convexflow.deadline import check_time
from convexflow.errors import AssumptionError, ConvergenceError
from convexflow.flows.method import Method, Route
from convexflow.flows.piece import Change, Lowest, Piece, StepError
from convexflow.flows.problem import Problem
from convexflow.flows.progress import Watch
from convexflow.flows.run import Log, Run
from convexflow.flows.start import mended_start, valid_start
from convexflow.flows.stopping import Rest, divergence, infimum, no_fit_at_all, no_fit_on_face
from convexflow.flows.target import Target
from convexflow.flows.trajectory import Constant
from convexflow.inputs import Array, frozen, norm
from convexflow.numerics.newton.escape import NoMinimiser
from convexflow.numerics.tolerances import SAME_TIME


class Loop:
    """The passes of one route over one problem. With no `watch` they are no part of the result."""

    def __init__(self, problem: Problem, route: Route, watch: Watch | None) -> None:
        self._problem, self._route, self._watch = problem, route, watch
        self._offset = 0.0
        self._rest: Rest | None = None
        # The method's own way to the minimum of the loss, if it has shown one.
        self._lowest: Callable[[], Lowest] | None = None
        # The best of the earlier passes, and the one under way.
        self.logs: list[Log] = []

    def solve(self) -> Run:
        """Run the route's method from the valid start."""
        problem, start = self._problem, self._route.start
        if start != "own":
            return self._solve_from(valid_start(problem, is_rough=start == "rough"))
        try:
            return self._solve_from(problem.w0)
        except AssumptionError:
            if self.has_pieces or (w0 := mended_start(problem)) is None:
                raise
        return self._solve_from(w0)

    def _solve_from(self, w0: Array) -> Run:
        problem, method = self._problem, self._route.method
        if w0 is not problem.w0:
            self._offset, problem = norm(w0 - problem.w0), replace(problem, w0=frozen(w0))
        if isinstance(method, Method):
            return self(method.pieces(problem))
        return method.solve(problem, self)

    @property
    def has_pieces(self) -> bool:
        return any(log.last is not None for log in self.logs)

    def aside(self, problem: Problem) -> "Loop":
        return Loop(problem, self._route, None)

    def __call__(self, pieces: Iterable[Piece], horizon: float | None = None) -> Run:
        problem, watch, name = self._problem, self._watch, self._route.name
        log, self._rest = Log(problem, name, name == "exact", self._offset), None
        self.logs = [*sorted(self.logs, key=_merit)[-1:], log]
        if watch is not None and horizon is not None:
            watch.horizon = horizon
        latest = math.inf if problem.horizon is None else problem.horizon * (1 + SAME_TIME)
        target = None if problem.target_loss is None else Target(problem)
        try:
            for piece in pieces:
                log.add(piece)
                if not piece.is_open:
                    if target is not None and (end := target.time(log)) < latest:
                        return log.finish(before=end)
                    may_rest = latest == math.inf and (target is None or target.is_in_doubt)
                    if piece.until == math.inf or (may_rest and self._rests(log)):
                        return self._at_rest(log)
                    is_late = piece.end > latest or piece.until > latest
                    if is_late or problem.has_all_events(len(log.events.times) - 1):
                        break
                if watch is None:
                    check_time()
                else:
                    watch.has_path |= not piece.is_open
                    watch.advance(piece.end)
        except NoMinimiser as error:
            return self._without_fit(log, error)
        except ConvergenceError:
            log.settle()
            raise
        return log.finish(at_rest=latest < math.inf and self._rests(log))

    @cached_property
    def _infimum(self) -> Lowest:
        return infimum(self._problem) if self._lowest is None else self._lowest()

    def _rests(self, log: Log) -> bool:
        """Test for rest. A flow with a horizon does not search for the minimum of the loss."""
        piece = log.last
        if piece is None or piece.state is None or (state := piece.state()) is None:
            return False
        if self._problem.horizon is not None and not (state.lowest or state.remainder):
            return False
        if self._rest is None:
            if self._watch is not None and self._problem.horizon is None:
                self._watch.has_path = True
            first = log.trajectory.primal(np.zeros(1))[0]
            self._rest = Rest(self._problem, first, lambda: self._infimum)
        self._lowest = state.lowest
        return self._rest.is_reached(piece.end, state)

    def _at_rest(self, log: Log) -> Run:
        """End a flow that has stopped moving. Unless exact, it may be on its way to infinity."""
        problem, is_exact = self._problem, self._route.name == "exact"
        if problem.loss.is_quadratic or is_exact or self._infimum.is_attained:
            run = log.finish(at_rest=True)
            if problem.target_loss is not None and problem.horizon is None and run.at_rest:
                run.remark = f"The flow came to rest above target_loss = {problem.target_loss:g}."
            return run
        run = log.finish(has_fit=False)
        if run.horizon != problem.horizon:
            run.remark = no_fit_at_all(problem, run.horizon)
        return run

    def _without_fit(self, log: Log, error: NoMinimiser) -> Run:
        """End at a face with no minimiser. If it is the first, x is where its search had got to."""
        problem, loss = self._problem, self._problem.loss
        if log.last is None:
            assert error.x is not None
            start = Change(0.0, loss.value_at(error.x, loss.residual(error.x)))
            x, w = Constant(error.x), Constant(problem.w0)
            log.add(Piece(0.0, x=x, w=w, changes=[start], errors=[StepError()]))
        run = log.finish(has_fit=False)
        # Steps may have gone a little past all that was asked for.
        is_whole = run.horizon == problem.horizon or problem.has_all_events(len(run.times) - 1)
        if run.is_exact or not (is_whole and run.horizon):
            run.remark = no_fit_on_face(problem, run.horizon)
        return run

    def so_far(self) -> Run | None:
        """Return the farthest run that passes its check, and of equals the most accurate."""
        runs = (log.so_far() for log in sorted(self.logs, key=_merit)[::-1])
        return next((run for run in runs if run is not None), None)

    def escapes(self, run: Run) -> bool:
        """Return whether a run stalled because x runs off to infinity, and if so remark on it."""
        problem = self._problem
        if problem.horizon is not None:
            return False
        try:
            has_minimiser = problem.loss.is_quadratic or self._infimum.is_attained
        except ConvergenceError:
            return False
        if has_minimiser:
            remark = divergence(problem, run.trajectory, run.horizon)
        else:
            remark = no_fit_at_all(problem, run.horizon)
        run.remark, run.has_fit = remark or run.remark, remark is None
        return remark is not None


def _merit(log: Log) -> tuple[float, float]:
    return log.reach, -math.inf if log.run is None else -log.run.ledger.estimate
