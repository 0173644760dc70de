"""One pass of a method over the time: its log while under way, and the run that this makes."""

import copy
import math
from bisect import bisect
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial

import numpy as np

from convexflow.accuracy import EXACT_PATH, POLYHEDRAL
from convexflow.errors import ConvergenceError
from convexflow.flows.check import Claim
from convexflow.flows.error import Ledger, is_noise
from convexflow.flows.events import Event, EventLog
from convexflow.flows.piece import Piece
from convexflow.flows.problem import Problem
from convexflow.flows.trajectory import Constant, Span, Trajectory
from convexflow.inputs import Array, largest
from convexflow.numerics.tolerances import SAME_TIME
from convexflow.operators import blocks


@dataclass
class Run:
    """A pass from time 0 to `horizon`. A method may compare runs, and revise their ledgers.

    Attributes
    ----------
    backward_error : float
        How far the run is from the flow's equations, if its method has checked that.
    is_certified : bool
        Whether its method has held all of it against the data, with an error of rounding alone.
    remark : str or None
        What the user must be warned of, besides the error of w.
    has_fit : bool
        False if the run ended where the loss has no minimiser.
    """

    problem: Problem
    method: str
    trajectory: Trajectory
    times: list[float]
    events: Iterable[Event]
    horizon: float
    ledger: Ledger
    is_exact: bool
    at_rest: bool
    least_jump: float = 0.0
    backward_error: float = 0.0
    is_certified: bool = False
    remark: str | None = None
    has_fit: bool = True

    @property
    def is_sound(self) -> bool:
        return POLYHEDRAL.accepts(self.backward_error, min(self.problem.tol, EXACT_PATH.warn_above))

    @property
    def is_separated(self) -> bool:
        """Whether the lack of a minimiser has ended it before all that was asked for."""
        return not self.has_fit and self.remark is not None

    def claim(self) -> Claim:
        """Return what there is to check."""
        stays_at_zero = partial(is_noise, self.problem, self.trajectory, self.ledger)
        return Claim(
            self.problem, self.trajectory, self.times, self.horizon, self.is_exact, self.at_rest,
            stays_at_zero, self.least_jump > 0, self.method != "factorization",
        )  # fmt: skip


def distance(coarse: Run, fine: Run, s: Array | None = None) -> tuple[float, float]:
    """Return the largest ‖Δw‖∞ / (largest entry of w so far) and ‖Δw‖₂, at s or at all nodes."""
    s = np.union1d(coarse.trajectory.nodes(), fine.trajectory.nodes()) if s is None else s
    s = s[s <= min(coarse.horizon, fine.horizon)]
    size, relative, length = largest(fine.problem.w0), 0.0, 0.0
    for k in blocks(len(s), len(fine.problem.w0)):
        w = fine.trajectory.dual(s[k])
        change = w - coarse.trajectory.dual(s[k])
        sizes = np.maximum.accumulate(np.abs(w).max(axis=1)).clip(size)
        size, errors = sizes[-1], np.abs(change).max(axis=1)
        relative = max(relative, largest(errors[sizes > 0] / sizes[sizes > 0]))
        unit = largest(errors) or 1.0
        length = max(length, unit * largest(np.linalg.norm(change / unit, axis=1)))
    return relative, length


class Log:
    """The pieces of a pass so far. Wherever Ctrl-C stops `add`, `so_far` finds a whole run."""

    def __init__(self, problem: Problem, method: str, is_exact: bool, offset: float) -> None:
        self._problem, self._method, self._is_exact = problem, method, is_exact
        self.ledger, self.events = Ledger(problem, offset), EventLog(problem.loss.labels)
        self.last: Piece | None = None
        # The finished run, once there is one.
        self.run: Run | None = None
        self._spans: list[Span] = []
        # The last piece that was not open, with the numbers of spans and events up to it.
        self._settled: tuple[Piece, int, int] | None = None

    def add(self, piece: Piece) -> None:
        last, ledger = self.last, self.ledger
        if last is None or not (piece.z == last.z and piece.x == last.x and piece.w == last.w):
            start = 0.0 if last is None else last.end
            self._spans.append(Span(start, piece.z, piece.x, piece.w, piece.nodes))
        if piece.changes:
            self.events.add(piece.changes)
        for error in piece.errors:
            ledger.add(error)
        self.last, ledger.size = piece, max(ledger.size, piece.size)
        if not piece.is_open:
            self.settle()

    def settle(self) -> None:
        """Take the last piece as final."""
        if self.last is not None:
            self._settled = self.last, len(self._spans), len(self.events.times)

    @property
    def reach(self) -> float:
        """The time up to which `so_far` goes, or −inf if there is no run yet."""
        if self.run is not None:
            return self.run.horizon
        return -math.inf if self._settled is None else self._settled[0].end

    @property
    def trajectory(self) -> Trajectory:
        assert self.last is not None
        return Trajectory(self._problem, self._spans, self.last.end)

    def finish(
        self, *, at_rest: bool = False, has_fit: bool = True, before: float = math.inf
    ) -> Run:
        """Return the run up to the horizon, the last event wanted, the last piece, or `before`."""
        problem, last, spans = self._problem, self.last, self._spans
        assert last is not None
        end = max(last.end, last.until)
        if problem.horizon is None:
            end = end if end < math.inf and not has_fit else last.end
        elif end == math.inf and not (at_rest or self._is_exact):
            end = last.end
        elif end == math.inf and not self._is_exact and last.end < problem.horizon:
            # No flow moves away from a rest point, so holding it adds no error.
            now, path = np.array([last.end]), self.trajectory
            x, w = Constant(path.primal(now)[0]), Constant(path.dual(now)[0])
            spans = [*spans, Span(last.end, None, x, w, None)]
        count = bisect(self.events.times, before * (1 + SAME_TIME))
        run = self._run(last, spans, count, min(end, before), at_rest)
        run.has_fit = has_fit
        self.run = _reviewed(last, run)
        return run

    def so_far(self) -> Run | None:
        """Return the run so far or, while that fails its method's check, half of its events."""
        if self.run is not None and self.run.is_sound:
            return self.run
        if self._settled is None:
            return None
        last, spans, count = self._settled
        end = last.end
        while True:
            run = self._run(last, self._spans[:spans], count, end, False)
            with suppress(ConvergenceError):
                if _reviewed(last, run).is_sound:
                    return run
            if not (count := len(run.times) // 2):
                return None
            end = run.times[count - 1]

    def _run(self, last: Piece, spans: list[Span], count: int, end: float, at_rest: bool) -> Run:
        problem, times = self._problem, self.events.times[:count]
        if problem.horizon is not None:
            end = min(end, problem.horizon)
            del times[bisect(times, end * (1 + SAME_TIME)) :]
        if problem.max_events is not None:
            del times[problem.max_events + 1 :]
        at_rest = at_rest and len(times) == count
        # An exact flow that is at rest has no more events, so it goes on to its horizon.
        is_cut = problem.has_all_events(len(times) - 1) and not (at_rest and self._is_exact)
        end = times[-1] if is_cut else max(end, times[-1])
        trajectory = Trajectory(problem, spans, min(end, last.end) if self._is_exact else end)
        events, ledger = self.events.first(len(times)), copy.copy(self.ledger)
        return Run(
            problem, self._method, trajectory, times, events, end, ledger, self._is_exact, at_rest
        )


def _reviewed(last: Piece, run: Run) -> Run:
    if last.review is not None:
        last.review(run)
    return run
