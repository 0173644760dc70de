"""The run: a jump to the best point of the face, a phase at that rank, and so on."""

import math
from dataclasses import replace
from functools import partial

import numpy as np

from convexflow.errors import ConvergenceError, warn_inaccurate
from convexflow.flows.attempts import Failure
from convexflow.flows.estimate import ODE_MARGIN
from convexflow.flows.methods.face_ode.spectral.bound import Bound
from convexflow.flows.methods.face_ode.spectral.embedding import Embedding
from convexflow.flows.methods.face_ode.spectral.face_fit import FaceFit
from convexflow.flows.methods.face_ode.spectral.locator import End
from convexflow.flows.methods.face_ode.spectral.phase import Phase
from convexflow.flows.methods.face_ode.spectral.state import Breakdown, Node, Split, eigh, split
from convexflow.flows.methods.face_ode.spectral.tolerances import ROUNDING, Tolerances
from convexflow.flows.methods.face_ode.spectral.trajectory import FaceTrajectory, Piece
from convexflow.flows.path import Path
from convexflow.flows.problem import Problem
from convexflow.flows.progress import tracker
from convexflow.flows.rest import diverges
from convexflow.flows.trajectory import Event
from convexflow.inputs import EPSILON, largest, norm
from convexflow.sets.base import FACE_TOL, POINT_TOL

METHOD = "face_ode"
# Gaps within this many slacks of zero at an event have closed together.
_TIE = 3
# An event may move z onto its face if that changes W by no more than this many times tol. On a
# nearly degenerate face it would, and W takes an offset instead.
_MAX_SETTLING = 2
# A weight above this share of the largest is no rounding of a weight that has just reached zero.
_INSIDE = 1e-3
# After this many phases in a row, beyond the order of X, of a few steps each, the rank chatters.
_MAX_SHORT_PHASES = 8
_SHORT_PHASE = 4


def integrate(problem: Problem) -> Path | Failure:
    """Follow the flow, or fail with the part so far if a face is too degenerate."""
    run = Run(problem)
    try:
        run.follow()
    except (Breakdown, np.linalg.LinAlgError) as cause:
        path = run.path() if run.time else None
        if path is not None and problem.horizon is None and diverges(path):
            return path
        error = ConvergenceError(f"The face ODE stopped at s = {run.time:.6g}: {cause}.", path)
        return Failure(error, is_resumable=path is not None)
    return run.path()


class Run:
    """The phases and events of one flow so far."""

    def __init__(self, problem: Problem) -> None:
        self._problem, self._data = problem, Embedding(problem)
        self._tols = Tolerances(self._data, problem.tol)
        self._bound = Bound(problem.loss.A)
        self._pieces: list[Piece] = []
        self._events: list[Event] = []
        self.time, self._at_rest, self._advance = 0.0, False, tracker(problem)

    def follow(self) -> None:
        problem, tols = self._problem, self._tols
        horizon = math.inf if problem.horizon is None else problem.horizon
        least_tol = ROUNDING * self._data.order
        if problem.tol < least_tol:
            warn_inaccurate(
                f"tol = {problem.tol:g} is below the rounding error of an eigendecomposition. "
                f"The path is computed to about {least_tol:.0e}."
            )
        node, short_phases = self._start(), 0
        while True:
            phase = Phase(self._data, tols, self._bound, self.time, node)
            self._pieces.append(phase.piece)
            self._node, length = node, horizon - self.time
            is_last = problem.has_all_events(len(self._events) - 1)
            if is_last or length <= 0 or (length == math.inf and tols.is_at_rest(node)):
                break
            self._report(self.time)
            try:
                if tols.is_at_rest(node, exactly=True):
                    phase.rest(length)
                    end = End.HORIZON
                else:
                    end = phase.run(length, self._report)
            finally:
                self._node = phase.node
                self.time = horizon if phase.time == length else self.time + phase.time
            if end in (End.HORIZON, End.REST):
                break
            short_phases = short_phases + 1 if len(phase.piece.times) < _SHORT_PHASE else 0
            if short_phases > _MAX_SHORT_PHASES + self._data.order:
                raise Breakdown("the rank keeps changing")
            node = self._cross(phase.node, end)
        self._at_rest = tols.is_at_rest(self._node)

    def path(self) -> Path:
        return self._path(self.time, self._pieces, self._events)

    def _report(self, s: float) -> None:
        pieces, nodes = self._pieces[:], len(self._pieces[-1].times)
        self._advance(s, partial(self._path_so_far, s, pieces, nodes, self._events[:]))

    def _path_so_far(self, s: float, pieces: list[Piece], nodes: int, events: list[Event]) -> Path:
        return self._path(s, [*pieces[:-1], pieces[-1].first(nodes)], events)

    def _path(self, s: float, pieces: list[Piece], events: list[Event]) -> Path:
        problem, data = self._problem, self._data
        steps = sum(len(piece.times) for piece in pieces)
        rounded = self._bound.duration * self._tols.target + steps * norm(self._node.z)
        bound = self._bound.total(EPSILON * data.order * rounded, EPSILON * norm(problem.w0))
        noise = EPSILON * data.order * (norm(problem.w0) + self._tols.size)
        return Path(
            problem,
            FaceTrajectory(problem, data, pieces),
            events,
            method=METHOD,
            horizon=s,
            error_estimate=bound.cap(ODE_MARGIN * self._bound.errors.total + noise),
            error_bound=bound,
            at_rest=self._at_rest,
        )

    def _start(self) -> Node:
        problem, data = self._problem, self._data
        gaps, basis = eigh(-data.w0)
        level = 0.0 if data.trace is None else -float(gaps[0])
        size = max(largest(gaps), largest(problem.w0) if data.layout.balance is None else 0.0)
        if gaps[0] + level < -(POINT_TOL if problem.is_inverse else FACE_TOL) * size:
            raise problem.start_error()
        pair = Split(basis, np.zeros(0), gaps + level, level)
        origin = Node(np.zeros(len(data.b)), data.w0, 0.0 * data.w0, data.b, pair, 0.0, 1.0)
        node = self._jump(origin, int((pair.gaps <= FACE_TOL * size).sum()))
        self._record(node, 0, node.split.rank)
        return node

    def _cross(self, before: Node, end: End) -> Node:
        """Return the node just after the end of a phase, and record an event if there was one."""
        tols, rank = self._tols, before.split.rank
        pair = split(before.W, before.X, rank, before.unit, self._data.trace)
        before = replace(before, split=pair)
        order = rank + self._arrivals(before) if end is End.GAP else rank
        settled = self._settle(before, order)
        node = self._leave(settled) if end is End.WEIGHT else self._jump(settled, order)
        self._bound.add(before, node, 0.0, 0.0, 0.0)
        known, new = self._events[-1].rank or 0, node.split.rank
        has_jumped = end is End.GAP and not tols.has_stalled(before, node)
        # At rest, a weight that fades away crosses zero only through the error of the steps.
        if has_jumped or new > known or (new < known and not tols.is_at_rest(before)):
            self._record(node, known, max(new, known + has_jumped))
        return node

    def _arrivals(self, node: Node) -> int:
        """Return how many gaps close together: they are zero, or about to be."""
        pair, tols = node.split, self._tols
        if tols.has_collapsed(node):
            return len(pair.gaps)
        V = pair.basis[:, pair.rank :]
        speeds = (V * (self._data.adjoint(node.residual) @ V)).sum(axis=0).clip(0)
        resolution = min(tols.resolution(node), self._problem.tol * self.time)
        closed = np.flatnonzero(pair.gaps <= _TIE * (tols.slack + resolution * speeds))
        return 1 + int(closed.max(initial=0))

    def _settle(self, node: Node, order: int) -> Node:
        """Move z a little, so that w0 + Aᵀz has `order` gaps at zero to second order."""
        data, tols, pair = self._data, self._tols, node.split
        U, W = pair.basis[:, :order], data.w0 + data.adjoint(node.z)
        miss = pair.level * np.eye(data.order) - W
        if largest(miss @ U) <= tols.rounding:
            return node
        move = FaceFit(data, U).move(miss)
        change = data.adjoint(move)
        if largest(change) > _MAX_SETTLING * self._problem.tol * tols.entry:
            return node
        W += change
        # A small lift keeps the face apart from other eigenvalues at zero, and still lets it turn.
        lift = math.sqrt(tols.spread * (largest(miss @ U) + largest(change)))
        gaps, basis = eigh(-W - lift * U @ U.T)
        basis[:, :order] = basis[:, :order] @ (basis[:, :order].T @ U)
        basis[:, :order] = np.linalg.qr(basis[:, :order])[0]
        level = 0.0 if data.trace is None else -float(gaps[:order].mean()) - lift
        gaps = np.maximum(gaps[pair.rank :] + level, 0.0)
        return replace(node, z=node.z + move, split=Split(basis, pair.weights, gaps, level))

    def _leave(self, node: Node) -> Node:
        """Return the node without the weights that have reached zero, if they must go."""
        pair = node.split
        if FaceFit(self._data, pair.range).is_degenerate:
            # X is not unique, and another choice may still have the full rank.
            central = self._jump(node, pair.rank, is_central=True)
            weights = central.split.weights
            if len(weights) == pair.rank and weights[-1] > _INSIDE * weights[0]:
                return central
        least = self._tols.weight_slack(float(pair.weights[0]), self.time)
        return self._jump(node, min(int((pair.weights > least).sum()), pair.rank - 1))

    def _jump(self, node: Node, order: int, *, is_central: bool = False) -> Node:
        """Minimise the loss on the face of the first `order` vectors of the node's basis."""
        data, pair = self._data, node.split
        basis, gaps, weights = pair.basis.copy(), pair.all_gaps(), np.zeros(0)
        if order:
            fit = FaceFit(data, pair.basis[:, :order])
            basis[:, :order], weights = fit.minimiser(None if is_central else node.X)
        gaps[:order] = 0.0
        pair = Split(basis, weights, np.maximum(gaps[len(weights) :], 0.0), pair.level)
        X = pair.primal()
        node = Node(node.z, pair.dual(), X, data.b - data.apply(X), pair, 0.0, 1.0)
        self._tols.observe(node)
        return node

    def _record(self, node: Node, before: int, peak: int) -> None:
        """Note that the rank went from `before` up to `peak`, and then down to that of the node."""
        rank = node.split.rank
        if self._data.layout.is_corner and rank and not node.split.spread:
            # Inside the nuclear ball X has a higher rank than its corner.
            corner = node.X[self._data.layout.rows, self._data.layout.columns]
            rank = int(np.linalg.matrix_rank(corner, self._problem.tol * norm(corner)))
            peak = max(rank, before)
        if self._events and self._events[-1].time == self.time:
            self._events.pop()
            before = (self._events[-1].rank or 0) if self._events else 0
            peak = max(rank, before)
        entered, left = tuple(range(before, peak)), tuple(range(rank, peak))
        loss = self._problem.loss.value(node.residual)
        self._events.append(Event(self.time, entered, left, loss, rank))
