"""The rest of a flow, from where an integrator stopped, and the one path that both parts make."""

import math
from dataclasses import replace

from convexflow.flows.path import Path, solution_of
from convexflow.flows.problem import Problem
from convexflow.flows.trajectory import Joined
from convexflow.inputs import frozen, norm

# An error of tol in w may be one of √tol in x, so Ax has jumped if it moved by this times √tol.
_LEAST_JUMP = 10.0


class Handover:
    """`rest` is the problem that starts at the valid w nearest to the end of `first`."""

    def __init__(self, problem: Problem, first: Path) -> None:
        self._problem, self._first = problem, first
        start = reached = first.dual(first.horizon)
        if (C := problem.set) is not None:
            start = C.project(reached) if problem.is_inverse else C.project_dual(reached)
        self._offset, events = norm(start - reached), len(first.events) - 1
        self.rest = replace(
            problem,
            w0=frozen(start.ravel()),
            horizon=None if problem.horizon is None else problem.horizon - first.horizon,
            max_events=None if problem.max_events is None else problem.max_events - events,
        )

    def join(self, second: Path) -> Path:
        """Return the first part, followed by a path of `rest`."""
        problem, first, loss = self._problem, self._first, self._problem.loss
        time = first.horizon
        start, *later = (replace(event, time=time + event.time) for event in second.events)
        before, rank = first.events[-1].rank or 0, start.rank
        old, new = (loss.residual(x.ravel()) for x in (first.primal(time), second.primal(0)))
        least = _LEAST_JUMP * math.sqrt(problem.tol) * max(norm(old), norm(loss.force - old))
        has_jumped = norm(new - old) > least
        if rank is not None and (rank != before or has_jumped) and time > first.times[-1]:
            # The breakdown came at an event.
            peak = max(rank, before + has_jumped)
            entered, left = tuple(range(before, peak)), tuple(range(rank, peak))
            later.insert(0, replace(start, entered=entered, left=left))
        is_complete = second.horizon == self.rest.horizon
        horizon = problem.horizon if is_complete and problem.horizon else time + second.horizon
        events, horizon = problem.cut([*first.events, *later], horizon)
        return Path(
            problem,
            Joined(solution_of(first).trajectory, time, solution_of(second).trajectory),
            events,
            method=f"{first.method}+{second.method}",
            horizon=horizon,
            # Two flows do not move apart, so the errors add.
            error_estimate=first.error_estimate + self._offset + second.error_estimate,
            error_bound=first.error_bound + self._offset + second.error_bound,
            at_rest=second.at_rest and len(events) == len(first.events) + len(later),
            least_jump=max(first.least_jump, second.least_jump),
        )
