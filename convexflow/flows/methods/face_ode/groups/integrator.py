"""The run: a jump to the best point of the face, a phase with its groups, and so on.

Implicit steps take over, from time 0, if w strays from its face by more than tol or a phase is
stuck. A group costs one product with A for each of its columns when it first enters.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cache, partial

import numpy as np

from convexflow.errors import ConvergenceError
from convexflow.flows.error import Shortfall
from convexflow.flows.method import Method
from convexflow.flows.methods.face_ode.groups.face import Face
from convexflow.flows.methods.face_ode.groups.phase import Exit, Phase, Point
from convexflow.flows.methods.face_ode.groups.settings import GroupSettings
from convexflow.flows.methods.face_ode.groups.span import GeneralSpan, QuadraticSpan
from convexflow.flows.piece import Change, Piece, State, StepError
from convexflow.flows.problem import Problem
from convexflow.flows.run import Run
from convexflow.flows.stopping import infimum, is_rounding
from convexflow.inputs import Array, Indices, largest, norm
from convexflow.numerics.linalg.breakdown import SINGULAR
from convexflow.numerics.newton.escape import NoMinimiser
from convexflow.numerics.tolerances import ROUNDING
from convexflow.operators import sharpness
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
        self._require_room(int(groups.sizes[self._free].sum()), 1, 0)
        self._span = (QuadraticSpan if problem.is_quadratic else GeneralSpan)(problem, groups)
        accuracy = sharpness(self._span.column_norms) * min(problem.tol, settings.max_accuracy)
        self._accuracy = max(accuracy, settings.min_accuracy)
        self._infimum = cache(partial(infimum, problem))

    def pieces(self) -> Iterator[Piece]:
        horizon = math.inf if self._problem.horizon is None else self._problem.horizon
        repeats = 0
        yield self._first_piece(phase := self._first_phase())
        while phase.piece.end < horizon:
            end, before = (horizon - phase.start) / self._span.clock, phase.piece
            change, piece = phase.advance(end), phase.piece
            s = piece.end = horizon if phase.time == end else min(piece.end, horizon)
            # Rounding may put an event at the horizon just behind it.
            is_due = s == horizon and not np.isin(self._tight(phase.dual), phase.face.active).all()
            if change is None and not is_due:
                yield self._completed(phase)
                continue
            if piece is not before:
                # Its end is the event, at which x is the value after the jump.
                piece.is_open, piece.review = True, before.review
                yield piece
            repeats = repeats + 1 if phase.start == s else 0
            if repeats > 2 * len(phase.dual):
                raise ConvergenceError("they keep changing while no time passes")
            phase = self._cross(s, phase, change or Exit())
            if len(due := phase.due()):
                phase = self._cross(s, phase, Exit(flipped=due))
            yield self._first_piece(phase)

    def _first_phase(self) -> Phase:
        span = self._span
        u, weights = span.excess(span.u0), np.zeros(len(self._groups.sizes))
        try:
            return self._settle(0.0, np.zeros(0), u, np.sign(u), weights, self._tight(span.u0))
        except NoMinimiser as error:
            raise ConvergenceError("the loss has no minimiser on the first face") from error

    def _cross(self, s: float, old: Phase, change: Exit) -> Phase:
        """Begin the phase after a change. The groups that were in use keep their u."""
        span, face, at, flipped = self._span, old.face, old.at, change.flipped
        u, weights = span.excess(old.dual), np.zeros(len(self._groups.sizes))
        u[span.balls.members(face.active)] = 0.0
        signs = np.sign(u)
        u[face.members], signs[face.members], weights[face.active] = at.u, at.signs, at.fit.weights
        u[flipped], signs[flipped] = 0.0, np.sign(old.dual[flipped]) * (signs[flipped] == 0)
        tight = np.concatenate([self._tight(old.dual), face.active, change.arrived])
        return self._settle(s, at.xi, u, signs, weights, np.setdiff1d(tight, change.spent))

    def _settle(
        self, s: float, xi: Array, u: Array, signs: Array, weights: Array, tight: Indices
    ) -> Phase:
        """Fit by the groups `tight`. A coordinate with an ℓ1 weight is in use if it has a sign."""
        span, members = self._span, self._span.balls.members(tight)
        members = members[(signs[members] != 0) | (span.margins[members] == 0)]
        is_new = weights[span.balls.owners[members]] == 0
        self._require_room(int(is_new.sum()), len(xi), len(tight))
        face, most = Face(span, members), self._settings.entries_per_group * len(tight)
        used, fit = span.first_fit(face.normals(u[members]), weights[face.active], most)
        if not used.all():
            face = Face(span, members := members[used.repeat(face.sizes)])
        signs = signs[members] * (span.margins[members] > 0)
        at = Point(np.pad(xi, (0, span.rows - len(xi))), u[members], signs, fit)
        return Phase(face, s, at, self._accuracy, self._settings)

    def _first_piece(self, phase: Phase) -> Piece:
        """There is an event if other groups or coordinates are in use."""
        piece, groups, span = self._completed(phase), self._groups, self._span
        loss = self._problem.loss.value_at(self._point(phase), self._residual(phase))
        coordinates = np.append(groups.order[phase.face.members], groups.members(self._free))
        used = frozenset(groups.indices(coordinates).tolist())
        names = groups.named if groups.has_names else None
        piece.changes = [Change(phase.start, loss, used, names=names, is_jump=False)]
        piece.size = largest(phase.dual * span.radii)
        defect = ROUNDING * span.length * norm(phase.at.xi)
        rounding = ROUNDING * largest(groups.radii)
        piece.errors = [StepError(rounding=rounding, root_gap=0.0, defect=defect)]
        return piece

    def _completed(self, phase: Phase) -> Piece:
        piece = phase.piece
        piece.state, piece.review = partial(self._state, phase), partial(self._review, phase)
        piece.until = math.inf if phase.is_still else 0.0
        return piece

    def _review(self, phase: Phase, run: Run) -> None:
        run.ledger.size = max(run.ledger.size, largest(phase.dual * self._span.radii))
        cause = "It is below the rounding error of the steps."
        run.ledger.limit = Shortfall(self._settings.min_accuracy, cause)

    def _tight(self, dual: Array) -> Indices:
        """Return the groups that are on their spheres."""
        return np.flatnonzero(self._span.balls.norms(self._span.excess(dual)) >= 1 - FACE_TOL)

    def _require_room(self, columns: int, rows: int, count: int) -> None:
        """Give way if more dense columns, with a fit of `count` groups, would outgrow A."""
        A, settings = self._problem.loss.A, self._settings
        if self._problem.is_quadratic:
            entries, rows = (rows + columns) * sum(A.shape), min(rows + columns, A.shape[0])
            is_large = rows > settings.max_rows or rows * count**2 > settings.max_products
        else:
            entries, is_large = (
                A.shape[0] * (columns + count * int(self._groups.sizes.max())),
                False,
            )
        if (is_large or entries > settings.max_entries) and not A.is_dense:
            raise ConvergenceError("they are too many for a dense basis, beside an A that is not")

    def _residual(self, phase: Phase) -> Array:
        return self._span.size * self._span.expand(phase.at.fit.residual)

    def _point(self, phase: Phase) -> Array:
        """Return x, where the loss needs it."""
        at, face = phase.at, phase.face
        if self._problem.is_quadratic:
            return np.zeros(0)
        return self._span.point(face.members, face.spread(at.fit.weights) * at.u, at.fit.free)

    def _state(self, phase: Phase) -> State | None:
        # A loss within tol of its least has ‖r − least r‖ ≤ √tol‖b‖, and Aᵀ(least r) = 0. Until
        # that can hold, the loss is not minimised over all of A.
        slope = 2 * math.sqrt(self._problem.tol)
        if not is_rounding(phase.velocity, slope, self._span.column_norms).all():
            return None
        # On tall data each slope is small, and only all together show the way that is left.
        if self._span.way_left(phase.velocity) > slope:
            return None
        return State(self._residual(phase), self._point(phase), lowest=self._infimum)
