"""The stored path: a curve of ξ for each step. x follows from ξ, by the fit on the face."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from convexflow.flows.methods.face_ode.groups.curve import bernstein
from convexflow.flows.methods.face_ode.groups.face import Face
from convexflow.flows.methods.face_ode.groups.span import Span
from convexflow.flows.problem import Problem
from convexflow.flows.trajectory import Trajectory
from convexflow.inputs import Array, Indices


@dataclass
class Piece:
    """A phase from the time s = `start`. `times` are the ends of its steps, in t from there.

    Each curve holds the control points of ξ − origin. After the last one ξ stands still.
    """

    start: float
    active: Indices
    origin: Array
    times: list[float] = field(default_factory=lambda: [0.0])
    curves: list[Array] = field(default_factory=list)

    def first(self, count: int) -> "Piece":
        """Return a copy with only so many steps."""
        return replace(self, times=self.times[: count + 1], curves=self.curves[:count])

    def move(self, t: float) -> Array:
        if not self.curves:
            return np.zeros(len(self.origin))
        step = min(int(np.searchsorted(self.times, t, side="right")), len(self.curves))
        low, high = self.times[step - 1 : step + 1]
        return np.asarray(bernstein(min((t - low) / (high - low), 1.0)) @ self.curves[step - 1])


class GroupTrajectory(Trajectory):
    """The phases of a run, one after another."""

    def __init__(self, problem: Problem, span: Span, pieces: list[Piece]) -> None:
        self._problem, self._span, self._pieces = problem, span, pieces
        self._starts = np.array([piece.start for piece in pieces])

    def _moves(self, s: Array) -> Iterator[tuple[Piece, dict[int, Array]]]:
        """Yield each piece that is read, with its moves by their places in s."""
        owners = np.searchsorted(self._starts, s, side="right") - 1
        for owner in np.unique(owners):
            piece, places = self._pieces[owner], np.flatnonzero(owners == owner).tolist()
            yield piece, {k: piece.move((s[k] - piece.start) / self._span.clock) for k in places}

    def dual(self, s: Array) -> Array:
        span = self._span
        states = np.zeros((len(s), len(span.basis)))
        for piece, moves in self._moves(s):
            for place, move in moves.items():
                states[place, : len(move)] = piece.origin + move
        return self._problem.dual(span.length * states @ span.basis)

    def primal(self, s: Array) -> Array:
        rows = np.empty((len(s), len(self._problem.w0)))
        for piece, moves in self._moves(s):
            face = Face(self._span, piece.active, piece.origin)
            for place, move in moves.items():
                rows[place] = self._span.point(face.members, face.point(move))
        return rows

    def nodes(self) -> Array:
        clock = self._span.clock
        steps = [piece.start + clock * np.array(piece.times[:-1]) for piece in self._pieces]
        last = self._pieces[-1]
        return np.unique(np.concatenate([*steps, [last.start + clock * last.times[-1]]]))
