"""The piece that a whole sweep makes: w and x between its nodes, its large jumps, and its bound."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import chain, pairwise

import numpy as np

from convexflow.flows.error import Ledger, rounding_of_dual
from convexflow.flows.methods.bdf import Node
from convexflow.flows.methods.jumps import jump_time
from convexflow.flows.methods.proximal.bound import first_step_error, step_error
from convexflow.flows.methods.proximal.coarse.sweep import Strider, Sweep, drifted
from convexflow.flows.piece import Change, Piece, StepError
from convexflow.flows.run import Run
from convexflow.flows.trajectory import Polynomial
from convexflow.inputs import Array, Mask, largest, norm
from convexflow.losses import Datafit

# w is read off a chord where that is within this times tol of the curve.
_CHORD_SHARE = 0.5
# A step of this many resolutions of time is one of those that closed in on a jump.
_WINDOW = 2.0
# Short steps magnify the solver's error in x, for about this many resolutions.
_RINGING = 8.0
# So a change is a jump only if this share of the least jump is left of it by then.
_LASTING = 0.7
# It began a step earlier if that step holds this share of the least jump.
_BEGUN = 0.1


@dataclass(frozen=True, eq=False)
class SweepReader:
    """x is linear between nodes, but switches at a jump that was resolved. So is w, if it can be.

    Where a step is `bent`, the nodes are accurate but the chord cuts a corner, so w is read by one
    more implicit step. The true z is within `reach` of the chord, and the result is kept as near.
    """

    strider: Strider
    sweep: Sweep
    times: Array
    bent: Mask
    jumps: list[tuple[Node, float, Node]]
    reach: float

    def z(self, s: Array) -> Array:
        return np.array([self._state(time) for time in s.tolist()])

    def x(self, s: Array) -> Array:
        return np.array([self._point(time) for time in s.tolist()])

    def nodes(self) -> Array:
        return self.times

    def _around(self, s: float) -> tuple[Node, Node, float]:
        """Return the nodes on either side, and the share of the step that is behind."""
        k = min(int(np.searchsorted(self.times, s, side="right")), len(self.times) - 1)
        start, end = self.sweep.nodes[k - 1 : k + 1]
        return start, end, (s - start.s) / (end.s - start.s)

    def _point(self, s: float) -> Array:
        for before, time, after in self.jumps:
            if before.s <= s < after.s:
                return before.x if s < time else after.x
        start, end, share = self._around(s)
        return start.x + share * (end.x - start.x)

    def _state(self, s: float) -> Array:
        start, end, share = self._around(s)
        chord = start.z + share * (end.z - start.z)
        if not self.bent[end.index] or share in (0, 1):
            return chord
        # A very short step is hard to solve, so it starts a node earlier.
        count = end.index - (share < 1 / 8 and start.index > 1)
        order = self.sweep.orders[end.index]
        guess = drifted(start, start, end, share)
        move = self.strider.step(self.sweep.nodes[:count], s, order, guess)[0].z - chord
        return chord + move * (self.reach / max(norm(move), self.reach))


def rough_pieces(loss: Datafit, start: list[Node], nodes: Iterable[Node]) -> Iterator[Piece]:
    """Yield a sweep under way as chords, with no events and no claim on its error."""
    changes = [Change(0.0, loss.value(start[1].v))]
    for early, late in pairwise(chain(start, nodes)):
        z, x = (
            Polynomial([early.s, late.s], pair) for pair in ([early.z, late.z], [early.x, late.x])
        )
        yield Piece(late.s, z, x, changes=changes, review=partial(_note_least_jump, math.inf))
        changes = []


def whole_piece(strider: Strider, sweep: Sweep, at_nodes: float) -> Piece:
    """Return a finished sweep, whose w has about the error `at_nodes`."""
    problem, nodes, loss = strider.problem, sweep.nodes, strider.problem.loss
    errors = [first_step_error(nodes[1]), *(step_error(*pair)[0] for pair in pairwise(nodes[1:]))]
    times, ledger = np.array([node.s for node in nodes]), Ledger(problem)
    for error in errors:
        ledger.add(error)
    # A corner inside a step turns the chord at its two nodes, and is h/4 of the turn away from it.
    slopes = ((end.z - start.z) / (end.s - start.s) for start, end in pairwise(nodes))
    turns = [0.0, *(largest(loss.A.adjoint(late - early)) for early, late in pairwise(slopes))]
    turns.append(largest(loss.A.adjoint(nodes[-1].v - nodes[-2].v)))
    corners = np.diff(times) * np.add(turns[:-1], turns[1:]) / 4
    bent = np.append([False, False], corners[1:] > _CHORD_SHARE * problem.tol * strider.scales.w)
    between = largest(corners[1:][~bent[2:]])
    jumps = _jumps(strider, sweep)
    changes = [Change(0.0, loss.value(nodes[1].v))]
    changes += [Change(time, loss.value(after.v)) for _, time, after in jumps]
    rounding = rounding_of_dual(problem, max(norm(node.z) for node in nodes))
    chord = ledger.drift * bool(bent.any())
    errors.append(StepError(peak=at_nodes + between, rounding=rounding, root_gap=0.0, chord=chord))
    read = SweepReader(strider, sweep, times, bent, jumps, ledger.drift)
    # A jump may be shared by two steps, and each is held against the threshold.
    review = partial(_note_least_jump, 2 * strider.scales.least_jump)
    return Piece(
        nodes[-1].s, read.z, read.x, None, read.nodes, changes, errors, strider.scales.w,
        review=review,
    )  # fmt: skip


def _note_least_jump(size: float, run: Run) -> None:
    run.least_jump = size


def _jumps(strider: Strider, sweep: Sweep) -> list[tuple[Node, float, Node]]:
    """Return the node before, the time and the node after, for each large and sudden change."""
    scales, tol = strider.scales, strider.problem.tol
    nodes = sweep.nodes
    spans: list[list[int]] = []

    def margin(k: int) -> float:
        return _RINGING * scales.resolution(nodes[k].s, tol)

    def lasts(i: int, j: int) -> bool:
        before = nodes[max(sweep.after(nodes[i].s - margin(i)) - 1, 1)]
        after = nodes[min(sweep.after(nodes[j].s + margin(j)), len(nodes) - 1)]
        return norm(after.v - before.v) > _LASTING * scales.least_jump

    for k in range(1, len(nodes) - 1):
        # The x of the step that holds a jump is a mixture, so the jump takes two steps to show.
        end = min(k + 2, len(nodes) - 1)
        # Halving moves a jump a little, perhaps out of the short steps that closed in on it.
        shortest = min(late.s - early.s for early, late in pairwise(nodes[k : end + 1]))
        is_short = shortest <= _WINDOW * scales.resolution(nodes[k].s, tol)
        if norm(nodes[end if is_short else k + 1].v - nodes[k].v) > scales.least_jump:
            if spans and nodes[spans[-1][1]].s + margin(k) >= nodes[k].s:
                spans[-1][1] = end
            else:
                # A small part of the jump may have shown in the longer step before.
                has_begun = k > 1 and norm(nodes[k].v - nodes[k - 1].v) > _BEGUN * scales.least_jump
                spans.append([k - has_begun, end])
    return [(nodes[i], jump_time(nodes[i], nodes[j]), nodes[j]) for i, j in spans if lasts(i, j)]
