"""The rest of a flow, from where a route stopped, and the one run that both parts make."""

import math
from dataclasses import replace

import numpy as np

from convexflow.flows.run import Run
from convexflow.flows.start import nearest_start
from convexflow.flows.trajectory import Shifted, Span, Trajectory
from convexflow.inputs import Array, frozen, norm

# An error of tol in w may be one of √tol in x, so Ax has jumped if ‖ΔAx‖ > _LEAST_JUMP·√tol·‖Ax‖.
_LEAST_JUMP = 10.0


class Handover:
    """`rest` is the problem that starts at the valid w nearest to the end of `first`."""

    def __init__(self, first: Run) -> None:
        self._first, problem = first, first.problem
        reached = first.trajectory.dual(np.array([first.horizon])).reshape(problem.shape)
        start = nearest_start(problem, reached)
        self._offset, events = norm(start - reached), len(first.times) - 1
        self.rest = replace(
            problem,
            w0=frozen(start.ravel()),
            horizon=None if problem.horizon is None else problem.horizon - first.horizon,
            max_events=None if problem.max_events is None else problem.max_events - events,
        )

    def join(self, second: Run) -> Run:
        """Return the first part, followed by a run of `rest`."""
        first, problem, time = self._first, self._first.problem, self._first.horizon
        start, *later = (replace(event, time=time + event.time) for event in second.events)
        events = list(first.events)
        before, rank, has_jumped = events[-1].rank or 0, start.rank, self._has_jumped(second)
        if rank is not None and (rank != before or has_jumped) and time > first.times[-1]:
            # The breakdown came at an event.
            peak = max(rank, before + has_jumped)
            entered, left = tuple(range(before, peak)), tuple(range(rank, peak))
            events.append(replace(start, entered=entered, left=left))
        events += later
        is_complete = second.horizon == self.rest.horizon
        horizon = problem.horizon if is_complete and problem.horizon else time + second.horizon
        kept = events if problem.max_events is None else events[: problem.max_events + 1]
        if problem.has_all_events(len(kept) - 1):
            horizon = kept[-1].time
        early, late = first.trajectory, second.trajectory
        spans = [
            Span(0.0, None, early.primal, early.dual, early.nodes),
            Span(
                time, None, Shifted(late.primal, time), Shifted(late.dual, time), _Nodes(late, time)
            ),
        ]
        return replace(
            second,
            problem=problem,
            method=f"{first.method}+{second.method}",
            trajectory=Trajectory(problem, spans, horizon),
            times=[event.time for event in kept],
            events=kept,
            horizon=horizon,
            ledger=first.ledger.then(self._offset, second.ledger),
            at_rest=second.at_rest and len(kept) == len(events),
        )

    def _has_jumped(self, second: Run) -> bool:
        first, loss = self._first, self.rest.loss
        old = loss.residual(first.trajectory.primal(np.array([first.horizon]))[0])
        new = loss.residual(second.trajectory.primal(np.zeros(1))[0])
        size = max(norm(old), norm(loss.force - old))
        return norm(new - old) > _LEAST_JUMP * math.sqrt(self.rest.tol) * size


class _Nodes:
    def __init__(self, trajectory: Trajectory, start: float) -> None:
        self._trajectory, self._start = trajectory, start

    def __call__(self) -> Array:
        return self._start + self._trajectory.nodes()
