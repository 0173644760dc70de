"""The run: a jump to the best point of the face, a phase with its groups, and so on."""

import math
from collections.abc import Collection, Hashable, Iterator
from dataclasses import dataclass, field
from functools import cache, partial

import numpy as np

from convexflow.errors import ConvergenceError
from convexflow.flows.error import Shortfall
from convexflow.flows.method import Method
from convexflow.flows.methods.face_ode.groups.face import groups_in_use
from convexflow.flows.methods.face_ode.groups.phase import Exit, Phase
from convexflow.flows.methods.face_ode.groups.settings import GroupSettings
from convexflow.flows.methods.face_ode.groups.span import Span
from convexflow.flows.piece import Change, Piece, State, StepError
from convexflow.flows.problem import Problem
from convexflow.flows.run import Run
from convexflow.flows.stopping import infimum, is_rounding
from convexflow.inputs import Array, Indices, largest, norm
from convexflow.numerics.linalg.breakdown import SINGULAR
from convexflow.numerics.tolerances import ROUNDING
from convexflow.sets.base import FACE_TOL
from convexflow.sets.description import describe_set


@dataclass(frozen=True)
class GroupOde(Method):
    settings: GroupSettings = field(default_factory=GroupSettings)

    def pieces(self, problem: Problem) -> Iterator[Piece]:
        try:
            yield from Phases(problem, self.settings).pieces()
        except ConvergenceError as cause:
            raise ConvergenceError(f"The ODE on the groups in use stopped: {cause}.") from cause
        except np.linalg.LinAlgError as cause:
            raise ConvergenceError(f"The ODE on the groups in use stopped. {SINGULAR}") from cause


class Phases:
    """One flow. It fails if a face is too degenerate or too large."""

    def __init__(self, problem: Problem, settings: GroupSettings) -> None:
        assert problem.set is not None
        groups = describe_set(problem.set).groups
        assert groups is not None
        self._problem, self._groups, self._settings = problem, groups, settings
        self._free = np.flatnonzero(groups.radii == 0)
        self._require_room(self._free, 1, 0)
        self._span = Span(problem, groups)
        self._accuracy = min(max(problem.tol, settings.min_accuracy), settings.max_accuracy)
        self._infimum = cache(partial(infimum, problem))

    def pieces(self) -> Iterator[Piece]:
        horizon = math.inf if self._problem.horizon is None else self._problem.horizon
        none, repeats = self._free[:0], 0
        yield self._first_piece(phase := self._cross(0.0, np.zeros(0), none, Exit(none, none)))
        while phase.piece.end < horizon:
            end, before = (horizon - phase.start) / self._span.clock, phase.piece
            change, piece = phase.advance(end), phase.piece
            s = piece.end = horizon if phase.time == end else min(piece.end, horizon)
            xi = phase.origin + phase.move
            # Rounding may put an event at the horizon just behind it.
            is_due = s == horizon and not np.isin(self._on_spheres(xi), phase.active).all()
            if change is None and not is_due:
                yield self._completed(phase)
                continue
            if piece is not before:
                # Its end is the event, at which x is the value after the jump.
                piece.is_open, piece.review = True, before.review
                yield piece
            repeats = repeats + 1 if phase.start == s else 0
            if repeats > 2 * len(self._groups.sizes):
                raise ConvergenceError("they keep changing while no time passes")
            phase = self._cross(s, xi, phase.active, change or Exit(none, none))
            yield self._first_piece(phase)

    def _cross(self, s: float, xi: Array, before: Indices, change: Exit) -> Phase:
        """Begin the phase after a change."""
        span = self._span
        tight = np.concatenate([self._on_spheres(xi), before, change.arrived])
        tight = np.setdiff1d(tight, change.spent)
        self._require_room(np.setdiff1d(tight, before), len(span.basis), len(tight))
        span.include(tight)
        xi = np.pad(xi, (0, len(span.basis) - len(xi)))
        active = groups_in_use(span, xi, tight, before, self._settings.entries_per_group)
        return Phase(span, s, active, xi, self._accuracy, self._settings)

    def _first_piece(self, phase: Phase) -> Piece:
        """There is an event if other groups are in use."""
        piece, loss = self._completed(phase), self._problem.loss.value(self._residual(phase))
        used = frozenset([*phase.active.tolist(), *self._free.tolist()])
        piece.changes = [Change(phase.start, loss, used, names=self._names, is_jump=False)]
        piece.size = largest(self._span.dual(phase.origin) * self._span.radii)
        defect = ROUNDING * self._span.length * norm(phase.origin)
        rounding = ROUNDING * largest(self._groups.radii)
        piece.errors = [StepError(rounding=rounding, root_gap=0.0, defect=defect)]
        return piece

    def _completed(self, phase: Phase) -> Piece:
        piece = phase.piece
        piece.state, piece.review = partial(self._state, phase), partial(self._review, phase)
        piece.until = math.inf if phase.is_still else 0.0
        return piece

    def _review(self, phase: Phase, run: Run) -> None:
        last = self._span.dual(phase.origin + phase.move) * self._span.radii
        run.ledger.size = max(run.ledger.size, largest(last))
        cause = "It is below the rounding error of the steps."
        run.ledger.limit = Shortfall(self._settings.min_accuracy, cause)

    def _on_spheres(self, xi: Array) -> Indices:
        return np.flatnonzero(self._span.balls.norms(self._span.dual(xi)) >= 1 - FACE_TOL)

    def _require_room(self, new: Indices, rows: int, count: int) -> None:
        """Give way if the basis, with `new` groups and a fit of `count`, would outgrow A."""
        A, columns = self._problem.loss.A, int(self._groups.sizes[new].sum())
        entries, rows = (rows + columns) * sum(A.shape), min(rows + columns, A.shape[0])
        is_large = rows > self._settings.max_rows or entries > self._settings.max_entries
        if (is_large or rows * count**2 > self._settings.max_products) and not A.is_dense:
            raise ConvergenceError("they are too many for a dense basis, beside an A that is not")

    def _residual(self, phase: Phase) -> Array:
        return self._span.size * self._span.expand(phase.fit.residual)

    def _state(self, phase: Phase) -> State | None:
        # A loss within tol of its least has ‖r − least r‖ ≤ √tol‖b‖, and Aᵀ(least r) = 0. Until
        # that can hold, the least-squares problem in all of A is not solved.
        slope = 2 * math.sqrt(self._problem.tol)
        if not is_rounding(phase.velocity, slope, self._span.column_norms).all():
            return None
        return State(self._residual(phase), lowest=self._infimum)

    def _names(self, groups: Collection[int]) -> tuple[Hashable, ...]:
        """Return the labels of some groups or, if they have none, name their coordinates."""
        chosen = np.array(sorted(groups), dtype=np.intp)
        if self._groups.labels is not None:
            return tuple(self._groups.labels[group] for group in chosen)
        labels, members = self._problem.loss.labels, self._groups.members(chosen).tolist()
        return tuple(members if labels is None else (labels[index] for index in members))
