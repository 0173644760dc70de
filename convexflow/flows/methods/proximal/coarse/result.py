"""The piece that a whole sweep makes: w and x between its nodes, its large jumps, and its bound."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import chain, pairwise

import numpy as np

from convexflow.flows.error import Ledger, rounding_of_dual
from convexflow.flows.methods.jumps import jump_time
from convexflow.flows.methods.proximal.bound import first_step_error, step_error
from convexflow.flows.methods.proximal.coarse.pooling import pooled
from convexflow.flows.methods.proximal.coarse.sweep import Node, Scheme, Sweep, drifted
from convexflow.flows.piece import Change, Piece, StepError
from convexflow.flows.run import Run
from convexflow.flows.trajectory import Polynomial
from convexflow.inputs import Array, Mask, largest, norm
from convexflow.losses import Datafit


@dataclass(frozen=True, eq=False)
class SweepReader:
    """x is linear between nodes, but switches at a jump that was resolved. So is w, if it can be.

    The nodes of `sweep` have the pooled x, whose loss does not rise.

    Where a step is `bent`, the nodes are accurate but the chord cuts a corner, so w is read by one
    more implicit step. The true z is within `radius` of the chord, and so is the result.
    """

    scheme: Scheme
    sweep: Sweep
    times: Array
    bent: Mask
    jumps: list[tuple[Node, float, Node]]
    radius: float

    def z(self, s: Array) -> Array:
        return np.array([self._state(time) for time in s.tolist()])

    def x(self, s: Array) -> Array:
        return np.array([self._point(time) for time in s.tolist()])

    def nodes(self) -> Array:
        return self.times

    def _around(self, s: float) -> tuple[Node, Node, float]:
        """Return the nodes on either side, and the fraction of the step that is behind."""
        k = min(int(np.searchsorted(self.times, s, side="right")), len(self.times) - 1)
        start, end = self.sweep.nodes[k - 1 : k + 1]
        return start, end, (s - start.s) / (end.s - start.s)

    def _point(self, s: float) -> Array:
        for before, time, after in self.jumps:
            if before.s <= s < after.s:
                return before.x if s < time else after.x
        start, end, fraction = self._around(s)
        return start.x + fraction * (end.x - start.x)

    def _state(self, s: float) -> Array:
        start, end, fraction = self._around(s)
        chord = start.z + fraction * (end.z - start.z)
        if not self.bent[end.index] or fraction in (0, 1):
            return chord
        # A very short step is hard to solve, so it starts a node earlier.
        count = end.index - (fraction < 1 / 8 and start.index > 1)
        order = self.sweep.orders[end.index]
        guess = drifted(start, start, end, fraction)
        move = self.scheme.step(self.sweep.nodes[:count], s, order, guess)[0].z - chord
        return chord + move * (self.radius / max(norm(move), self.radius))


def rough_pieces(loss: Datafit, start: list[Node], nodes: Iterable[Node]) -> Iterator[Piece]:
    """Yield a sweep under way as chords, with no events and no claim on its error."""
    changes = [Change(0.0, loss.value_at(start[1].x, start[1].v))]
    for early, late in pairwise(chain(start, nodes)):
        z, x = (
            Polynomial([early.s, late.s], pair) for pair in ([early.z, late.z], [early.x, late.x])
        )
        yield Piece(late.s, z, x, changes=changes, review=partial(_note_least_jump, math.inf))
        changes = []


def whole_piece(scheme: Scheme, sweep: Sweep, at_nodes: float) -> Piece:
    """Return a finished sweep, whose w has about the error `at_nodes`."""
    problem, nodes, loss = scheme.problem, sweep.nodes, scheme.problem.loss
    errors = [first_step_error(nodes[1]), *(step_error(*pair)[0] for pair in pairwise(nodes[1:]))]
    times, ledger = np.array([node.s for node in nodes]), Ledger(problem)
    for error in errors:
        ledger.add(error)
    # A corner inside a step turns the chord at its two nodes, and is h/4 of the turn away from it.
    slopes = ((end.z - start.z) / (end.s - start.s) for start, end in pairwise(nodes))
    turns = [0.0, *(largest(loss.A.adjoint(late - early)) for early, late in pairwise(slopes))]
    turns.append(largest(loss.A.adjoint(nodes[-1].v - nodes[-2].v)))
    corners = np.diff(times) * np.add(turns[:-1], turns[1:]) / 4
    allowed = scheme.settings.chord_tol * scheme.allowed(nodes)[2:]
    bent = np.append([False, False], corners[1:] > allowed)
    between = largest(corners[1:][~bent[2:]])
    sweep = Sweep(pooled(loss, nodes, scheme.settings.rise_tol * problem.tol), sweep.orders)
    jumps = _jumps(scheme, sweep)
    changes = [Change(0.0, loss.value_at(nodes[1].x, nodes[1].v))]
    changes += [Change(time, loss.value_at(after.x, after.v)) for _, time, after in jumps]
    rounding = rounding_of_dual(problem, max(norm(node.z) for node in nodes))
    chord = ledger.drift * bool(bent.any())
    errors.append(StepError(peak=at_nodes + between, rounding=rounding, root_gap=0.0, chord=chord))
    read = SweepReader(scheme, sweep, times, bent, jumps, ledger.drift)
    # A jump may be split over two steps, and each is held against the threshold.
    review = partial(_note_least_jump, 2 * scheme.scales.least_jump)
    return Piece(
        nodes[-1].s, read.z, read.x, None, read.nodes, changes, errors, nodes[-1].size,
        review=review,
    )  # fmt: skip


def _note_least_jump(size: float, run: Run) -> None:
    run.least_jump = size


def _jumps(scheme: Scheme, sweep: Sweep) -> list[tuple[Node, float, Node]]:
    """Return the node before, the time and the node after, for each large and sudden change."""
    scales, settings, nodes = scheme.scales, scheme.settings, sweep.nodes
    spans: list[list[int]] = []

    def margin(k: int) -> float:
        return settings.ringing_time * scheme.resolution(nodes[k])

    def lasts(i: int, j: int) -> bool:
        before = nodes[max(sweep.after(nodes[i].s - margin(i)) - 1, 1)]
        after = nodes[min(sweep.after(nodes[j].s + margin(j)), len(nodes) - 1)]
        return norm(after.v - before.v) > settings.lasting_jump * scales.least_jump

    for k in range(1, len(nodes) - 1):
        # The x of the step that holds a jump is a mixture, so the jump takes two steps to show.
        end = min(k + 2, len(nodes) - 1)
        # Halving moves a jump a little, perhaps out of the short steps that closed in on it.
        shortest = min(late.s - early.s for early, late in pairwise(nodes[k : end + 1]))
        is_short = shortest <= settings.closing_step * scheme.resolution(nodes[k])
        if norm(nodes[end if is_short else k + 1].v - nodes[k].v) > scales.least_jump:
            if spans and nodes[spans[-1][1]].s + margin(k) >= nodes[k].s:
                spans[-1][1] = end
            else:
                # A small part of the jump may have shown in the longer step before.
                has_begun = (
                    k > 1
                    and norm(nodes[k].v - nodes[k - 1].v) > settings.begun_jump * scales.least_jump
                )
                spans.append([k - has_begun, end])
    return [(nodes[i], jump_time(nodes[i], nodes[j]), nodes[j]) for i, j in spans if lasts(i, j)]
