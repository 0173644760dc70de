"""The run: a jump to the best point of the face, a phase with its groups, and so on."""

import copy
import math
from collections.abc import Callable, Hashable

import numpy as np

from convexflow.errors import ConvergenceError, warn_inaccurate
from convexflow.flows.attempts import Failure
from convexflow.flows.estimate import ODE_MARGIN
from convexflow.flows.methods.face_ode.groups.face import ROUNDING, groups_in_use
from convexflow.flows.methods.face_ode.groups.phase import Bound, Change, Phase
from convexflow.flows.methods.face_ode.groups.span import Span
from convexflow.flows.methods.face_ode.groups.trajectory import GroupTrajectory, Piece
from convexflow.flows.path import Path
from convexflow.flows.problem import Problem
from convexflow.flows.progress import tracker
from convexflow.flows.rest import Rest, is_rounding
from convexflow.flows.trajectory import Event
from convexflow.inputs import EPSILON, Array, Indices, largest, norm
from convexflow.sets.base import FACE_TOL, POINT_TOL
from convexflow.sets.description import describe_set

METHOD = "face_ode"
# The rounding of some hundred steps leaves no more accuracy than this.
_FINEST = 1e-12
# A looser accuracy saves few steps, and blurs the order of the events.
_LOOSEST = 1e-4
# The basis is dense. Beside an A that is not, implicit steps are the cheaper way once a fit takes
# this many products, or the basis has this many rows, or it and B have this many entries (512 MiB).
_MOST_PRODUCTS = 2**23
_MOST_ROWS = 1024
_MOST_ENTRIES = 2**26


def integrate(problem: Problem) -> Path | Failure:
    """Follow the flow, or fail if a face is too degenerate or too large."""
    try:
        return Run(problem).follow()
    except (ConvergenceError, np.linalg.LinAlgError) as cause:
        return Failure(ConvergenceError(f"The ODE on the groups in use stopped: {cause}."))


class Run:
    """The phases and events of one flow so far."""

    def __init__(self, problem: Problem) -> None:
        assert problem.set is not None
        groups = describe_set(problem.set).groups
        assert groups is not None
        self._problem, self._groups = problem, groups
        slack = POINT_TOL * np.where(groups.radii > 0, groups.radii, largest(problem.w0))
        if (groups.norms(problem.w0) > groups.radii + slack).any():
            raise problem.start_error()
        self._free = np.flatnonzero(groups.radii == 0)
        self._require_room(self._free, 1, 0)
        self._span, self._bound = Span(problem, groups), Bound()
        self._accuracy = min(max(problem.tol, _FINEST), _LOOSEST)
        self._pieces: list[Piece] = []
        self._events: list[Event] = []
        # The groups in use after each event, behind those before the first.
        self._used = [self._free[:0]]
        # The phases in a row that took no time.
        self._repeats = 0
        self._rest: Rest | None = None
        self._first = np.zeros(0)

    def follow(self) -> Path:
        problem, span, none = self._problem, self._span, self._free[:0]
        horizon = math.inf if problem.horizon is None else problem.horizon
        s, phase = 0.0, self._cross(0.0, np.zeros(0), none, Change(none, none))
        self._first, advance = self._residual(phase), tracker(problem)
        while s < horizon and not problem.has_all_events(len(self._events) - 1):
            if phase.is_still or (problem.horizon is None and self._is_at_rest(s, phase)):
                s = problem.horizon or s
                break
            advance(s, self._checkpoint(s, phase))
            piece = self._pieces[-1]
            end = (horizon - piece.start) / span.clock
            change = phase.advance(end)
            s = (
                horizon
                if phase.time == end
                else min(piece.start + span.clock * phase.time, horizon)
            )
            xi = piece.origin + phase.move
            # Rounding may put an event at the horizon just behind it.
            is_due = s == horizon and not np.isin(self._on_spheres(xi), piece.active).all()
            if change is not None or is_due:
                phase = self._cross(s, xi, piece.active, change or Change(none, none))
        if problem.tol < _FINEST:
            warn_inaccurate(
                f"tol = {problem.tol:g} is below the rounding error of the steps. "
                f"The path is computed to about {_FINEST:.0e}."
            )
        path = self._checkpoint(s, phase)()
        path.at_rest = phase.is_still or self._is_at_rest(s, phase)
        return path

    def _checkpoint(self, s: float, phase: Phase) -> Callable[[], Path]:
        """Return what builds the path up to now, whatever steps follow."""
        problem, span, move = self._problem, copy.copy(self._span), phase.move
        pieces, steps, events = self._pieces[:], len(self._pieces[-1].curves), self._events[:]

        def path() -> Path:
            rounding = ROUNDING * (sum(norm(piece.origin) for piece in pieces) + norm(move))
            distance = span.length * (self._bound.total + rounding)
            stray = max(self._bound.stray, ROUNDING) * largest(self._groups.radii)
            return Path(
                problem,
                GroupTrajectory(problem, span, [*pieces[:-1], pieces[-1].first(steps)]),
                events,
                method=METHOD,
                horizon=s,
                error_estimate=ODE_MARGIN * (self._bound.errors.total + stray),
                error_bound=problem.loss.A.norm * distance + EPSILON * norm(problem.w0),
            )

        return path

    def _cross(self, s: float, xi: Array, before: Indices, change: Change) -> Phase:
        """Begin the phase after a change, and record an event if other groups are in use."""
        span = self._span
        self._repeats = self._repeats + 1 if self._pieces and self._pieces[-1].start == s else 0
        if self._repeats > 2 * len(self._groups.sizes):
            raise ConvergenceError("they keep changing while no time passes")
        tight = np.concatenate([self._on_spheres(xi), before, change.arrived])
        tight = np.setdiff1d(tight, change.spent)
        self._require_room(np.setdiff1d(tight, before), len(span.basis), len(tight))
        span.include(tight)
        xi = np.pad(xi, (0, len(span.basis) - len(xi)))
        self._pieces.append(Piece(s, groups_in_use(span, xi, tight, before), xi))
        phase = Phase(span, self._pieces[-1], self._accuracy, self._bound)
        self._record(s, np.union1d(self._pieces[-1].active, self._free), self._residual(phase))
        return phase

    def _on_spheres(self, xi: Array) -> Indices:
        return np.flatnonzero(self._span.balls.norms(self._span.dual(xi)) >= 1 - FACE_TOL)

    def _require_room(self, new: Indices, rows: int, count: int) -> None:
        """Give way if the basis, with `new` groups and a fit of `count`, would outgrow A."""
        A, columns = self._problem.loss.A, int(self._groups.sizes[new].sum())
        entries, rows = (rows + columns) * sum(A.shape), min(rows + columns, A.shape[0])
        is_large = rows * count**2 > _MOST_PRODUCTS or rows > _MOST_ROWS or entries > _MOST_ENTRIES
        if is_large and not A.is_dense:
            raise ConvergenceError("they are too many for a dense basis, beside an A that is not")

    def _residual(self, phase: Phase) -> Array:
        return self._span.size * self._span.expand(phase.fit.residual)

    def _is_at_rest(self, s: float, phase: Phase) -> bool:
        # A loss within tol of its least has ‖r − least r‖ ≤ √tol‖b‖, and Aᵀ(least r) = 0. Until
        # that can hold, the least-squares problem in all of A is not solved.
        slope = 2 * math.sqrt(self._problem.tol)
        if not is_rounding(phase.velocity, slope, self._span.column_norms).all():
            return False
        self._rest = self._rest or Rest(self._problem, self._first)
        return self._rest.is_reached(s, self._residual(phase))

    def _record(self, s: float, used: Indices, residual: Array) -> None:
        if self._events and self._events[-1].time == s:
            self._events.pop()
            self._used.pop()
        before = self._used[-1]
        if not (self._events and np.array_equal(used, before)):
            entered, left = np.setdiff1d(used, before), np.setdiff1d(before, used)
            loss = self._problem.loss.value(residual)
            self._events.append(Event(s, self._names(entered), self._names(left), loss))
            self._used.append(used)

    def _names(self, chosen: Indices) -> tuple[Hashable, ...]:
        """Return the labels of some groups or, if they have none, name their coordinates."""
        if self._groups.labels is not None:
            return tuple(self._groups.labels[group] for group in chosen)
        labels, members = self._problem.loss.labels, self._groups.members(chosen).tolist()
        return tuple(members if labels is None else (labels[index] for index in members))
