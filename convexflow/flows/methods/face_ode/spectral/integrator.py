"""The run: a jump to the best point of the face, a phase at that rank, and so on."""

import math
from collections.abc import Generator, Iterator
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from convexflow.flows.error import Shortfall
from convexflow.flows.method import Method
from convexflow.flows.methods.face_ode.spectral.bound import Bound
from convexflow.flows.methods.face_ode.spectral.embedding import Embedding
from convexflow.flows.methods.face_ode.spectral.face_fit import FaceFit
from convexflow.flows.methods.face_ode.spectral.locator import End
from convexflow.flows.methods.face_ode.spectral.phase import Phase
from convexflow.flows.methods.face_ode.spectral.settings import SpectralSettings
from convexflow.flows.methods.face_ode.spectral.state import Breakdown, Node, Split, eigh, split
from convexflow.flows.methods.face_ode.spectral.tolerances import Tolerances
from convexflow.flows.piece import Change, Piece, Stalled, State, StepError, positions
from convexflow.flows.problem import Problem
from convexflow.flows.run import Run
from convexflow.flows.start import start_error
from convexflow.flows.stopping import Rest
from convexflow.inputs import EPSILON, largest, norm
from convexflow.numerics.linalg.breakdown import SINGULAR
from convexflow.numerics.tolerances import SAME_TIME, SPECTRAL
from convexflow.sets.base import FACE_TOL


@dataclass(frozen=True)
class SpectralOde(Method):
    settings: SpectralSettings = field(default_factory=SpectralSettings)

    def pieces(self, problem: Problem) -> Iterator[Piece]:
        try:
            yield from Phases(problem, self.settings).pieces()
        except Breakdown as cause:
            raise Stalled(f"The face ODE cannot go on: {cause}.") from cause
        except np.linalg.LinAlgError as cause:
            raise Stalled(f"The face ODE cannot go on. {SINGULAR}") from cause


class Phases:
    """One flow. `time` is the start of the phase under way."""

    def __init__(self, problem: Problem, settings: SpectralSettings) -> None:
        self._problem, self._settings, self._data = problem, settings, Embedding(problem, settings)
        self._tols = Tolerances(self._data, problem.tol)
        self._bound = Bound(problem.loss.A, self._data)
        self._horizon = math.inf if problem.horizon is None else problem.horizon
        self._first_size = largest(problem.w0)
        # The time and the rank of the last event.
        self.time, self._event_time, self._rank = 0.0, -math.inf, 0

    def pieces(self) -> Iterator[Piece]:
        node, short_phases = self._start(), 0
        changes = [self._change(node, has_jumped=False)]
        while short_phases <= self._settings.max_short_phases + self._data.order:
            phase = Phase(self._data, self._tols, self._bound, self.time, node)
            if not self.time:
                self._first = phase.stencil.x
            end = yield from self._follow(phase, changes)
            if end is End.HORIZON:
                return
            piece = self._piece(phase, None)
            # Its end is the event, at which x is the value after the jump.
            piece.is_open, self.time = True, piece.end
            yield piece
            is_short = len(phase.stencil.times) < self._settings.short_phase
            is_short |= phase.time < self._problem.tol * self.time
            short_phases = short_phases + 1 if is_short else 0
            node, changes = self._cross(phase.node, end)
        raise Breakdown("the rank keeps changing")

    def _follow(self, phase: Phase, changes: list[Change]) -> Generator[Piece, None, End]:
        """Yield the start of a phase and its steps, but not one that ends at an event."""
        tols, length, first = self._tols, self._horizon - self.time, self._piece(phase, None)
        first.changes, is_stationary = changes, tols.is_stationary(phase.node)
        if is_stationary and (length == math.inf or tols.is_still(phase.node)):
            first.until = math.inf
        yield first
        if length > 0 and is_stationary:
            phase.coast(length)
            yield self._piece(phase, None)
        if length <= 0 or is_stationary:
            return End.HORIZON
        steps = phase.steps(length)
        while True:
            try:
                before = next(steps)
            except StopIteration as stop:
                return End(stop.value)
            piece, node = self._piece(phase, before), phase.node
            if length < math.inf and norm(before.residual - node.residual) <= tols.noise:
                piece.until = math.inf if tols.is_still(node) else 0.0
            yield piece

    def _piece(self, phase: Phase, before: Node | None) -> Piece:
        s, stencil = self.time + phase.time, phase.stencil
        # W leaves out the parts of w that the set does not see, and may be 0 where w is not.
        size = max(self._tols.entry, self._first_size)
        return Piece(
            self._horizon if phase.time == self._horizon - self.time else min(s, self._horizon),
            stencil.z, stencil.x, errors=self._bound.take(), size=size,
            state=partial(self._state, phase.node, before), review=self._review,
        )  # fmt: skip

    def _state(self, node: Node, before: Node | None = None) -> State | None:
        """While the steps still lower the loss, a flow with no horizon is not tested for rest."""
        tols = self._tols
        if before is not None and self._horizon == math.inf and not tols.has_stalled(before, node):
            return None
        remainder = partial(tols.remainder, node, self._problem.tol)
        # On a plateau the residual keeps its length, and on the way to a perfect fit it does not.
        is_gliding = before is not None and not self._problem.is_inverse
        is_gliding = is_gliding and norm(node.residual) < 0.99 * norm((before or node).residual)
        return State(self._data.sign * node.residual, is_gliding=is_gliding, remainder=remainder)

    def _is_at_rest(self, node: Node) -> bool:
        state = self._state(node)
        assert state is not None
        return Rest(self._problem, self._first(np.zeros(1))[0]).is_reached(self.time, state)

    def _review(self, run: Run) -> None:
        order, w0 = self._data.order, self._problem.w0
        rounding = EPSILON * order * (norm(w0) + self._tols.size)
        run.ledger.add(StepError(rounding=rounding, root_gap=0.0))
        cause = "It is below the rounding error of an eigendecomposition."
        run.ledger.limit = Shortfall(SPECTRAL * order, cause)

    def _start(self) -> Node:
        problem, data = self._problem, self._data
        gaps, basis = eigh(-data.w0)
        level = 0.0 if data.trace is None else -float(gaps[0])
        size = max(largest(gaps), largest(problem.w0) if data.layout.balance is None else 0.0)
        if data.layout.balance is not None and gaps[0] + level < -FACE_TOL * size:
            # In the units of its own columns w0 is far outside, though it is near in the given
            # ones.
            raise start_error(problem)
        pair = Split(basis, np.zeros(0), gaps + level, level)
        origin = Node(np.zeros(len(data.b)), data.w0, 0.0 * data.w0, data.b, pair, 0.0, 1.0)
        return self._jump(origin, int((pair.gaps <= FACE_TOL * size).sum()))

    def _cross(self, before: Node, end: End) -> tuple[Node, list[Change]]:
        """Return the node just after the end of a phase, and its change if that is an event."""
        tols, rank = self._tols, before.split.rank
        pair = split(before.W, before.X, rank, before.unit, self._data.trace)
        before = replace(before, split=pair)
        order = rank + self._arrivals(before) if end is End.GAP else rank
        settled = self._settle(before, order)
        node = self._leave(settled) if end is End.WEIGHT else self._jump(settled, order)
        self._bound.add(before, node, 0.0, 0.0, 0.0)
        known, new = self._rank, node.split.rank
        has_jumped = end is End.GAP and not tols.has_stalled(before, node)
        # At rest, a weight that fades away crosses zero only through the error of the steps.
        if has_jumped or new > known or (new < known and not self._is_at_rest(before)):
            return node, [self._change(node, has_jumped)]
        return node, []

    def _arrivals(self, node: Node) -> int:
        """Return how many gaps close together: they are zero, or about to be."""
        pair, tols = node.split, self._tols
        if tols.has_collapsed(node):
            return len(pair.gaps)
        V = pair.basis[:, pair.rank :]
        speeds = (V * (self._data.adjoint(node.residual) @ V)).sum(axis=0).clip(0)
        resolution = min(tols.resolution(node), self._problem.tol * self.time)
        widths = self._settings.tie_width * (tols.slack + resolution * speeds)
        closed = np.flatnonzero(pair.gaps <= widths)
        return 1 + int(closed.max(initial=0))

    def _settle(self, node: Node, order: int) -> Node:
        """Move z a little, so that w0 + Aᵀz has `order` gaps at zero to second order."""
        data, tols, pair = self._data, self._tols, node.split
        U, W = pair.basis[:, :order], data.w0 + data.adjoint(node.z)
        gap_matrix = pair.level * np.eye(data.order) - W
        if largest(gap_matrix @ U) <= tols.rounding:
            return node
        move = FaceFit(data, U).move(gap_matrix)
        change = data.adjoint(move)
        if largest(change) > self._settings.max_settling * self._problem.tol * tols.entry:
            return node
        W += change
        # A small lift keeps the face apart from other eigenvalues at zero, and still lets it turn.
        lift = math.sqrt(tols.spread * (largest(gap_matrix @ U) + largest(change)))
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
            if (
                len(weights) == pair.rank
                and weights[-1] > self._settings.interior_weight * weights[0]
            ):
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

    def _change(self, node: Node, has_jumped: bool) -> Change:
        """In a jump the rank rises by one at least, and may then fall again."""
        rank, layout = node.split.rank, self._data.layout
        if layout.is_corner and rank and not node.split.spread:
            # Inside the nuclear ball X has a higher rank than its corner.
            corner, has_jumped = node.X[layout.rows, layout.columns], False
            rank = int(np.linalg.matrix_rank(corner, self._problem.tol * norm(corner)))
        is_new = self.time > self._event_time * (1 + SAME_TIME)
        passing = [self._rank] if has_jumped and is_new and rank <= self._rank else []
        self._event_time, self._rank = self.time, rank
        loss, used = self._problem.loss.value(node.residual), frozenset(range(rank))
        return Change(self.time, loss, used, passing, passing, positions, rank)
