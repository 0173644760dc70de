"""The exact flow on a box, or of a box's support function, from the compiled loop's batches.

The loop has the pivots of the careful one. ‖Aⱼ‖‖Δz‖ bounds the move of wⱼ, so a column is read
again only when z has travelled far enough for it to enter. A batch is checked on products from
NumPy: z′ = b − Ax, and w ∈ ∂h(x) at both ends of each phase, to 1e-11 of their terms. A column that
was missed rolls it back. The careful loop goes on to the end from the last good event after any of
these: two entries within 1e-9 of their time, an active x on a bound (unless the fit is exact), a
column within 1e-6 of the active span, a rate or a residual between rounding and 1e-8, a failed
check. It also takes a start with more coordinates on the boundary than A has rows.

Where tall data of 150 columns or more was factored from AᵀA, the first events are found on AᵀA
itself. x is counted from the start of its batch, so the errors shrink with the residual. The check
holds an active w to its level within the rounding of z, and within 1e-11 of the largest entry of w.
The loop on QR factors goes on after a tie, a failed check, or a rate or an x's distance from its
bound below 1e-8 of the residual's terms. An exact fit by few columns ends that way.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from convexflow.deadline import check_time
from convexflow.flows.methods.pivots.rounding import count_rounding
from convexflow.flows.methods.pivots.segments import Segments
from convexflow.flows.piece import Change, Changes, Names, Piece, positions
from convexflow.flows.problem import Problem, Request
from convexflow.flows.run import Run
from convexflow.inputs import Array, Indices, Mask
from convexflow.numerics.separable import staircase, walk
from convexflow.numerics.separable.staircase import Places
from convexflow.numerics.separable.walk import CompiledWalk
from convexflow.numerics.tolerances import ROUNDING, SAME_TIME, TIE
from convexflow.sets.description import describe_set


class InDoubt(Exception):
    """The compiled loop has met a tie or failed a check, so the careful one must go on."""


def suits_compiled_loop(request: Request) -> bool:
    """Return whether the set is a box, and A has columns that are cheap to read."""
    A = None if request.loss is None else request.loss.A
    if request.set is None or not (A is None or A.is_dense or A.is_sparse):
        return False
    return staircase.is_box(describe_set(request.set).lifting)


def is_built() -> bool:
    """Return whether the package was installed with its compiled loop."""
    return walk.IS_BUILT


def compiled_walk(problem: Problem) -> CompiledWalk | None:
    """Return the compiled loop's walk, if it can start."""
    if not (is_built() and suits_compiled_loop(problem)):
        return None
    assert problem.set is not None
    box = describe_set(problem.set).lifting
    build = staircase.of_support if problem.is_inverse else staircase.of_indicator
    stairs = build(box.lower, box.upper, problem.w0)
    return (
        None if stairs is None else CompiledWalk(problem.loss.A, problem.loss.b, problem.w0, stairs)
    )


def compiled_pieces(problem: Problem, found: CompiledWalk) -> Iterator[Piece]:
    """Yield each checked batch. Its events are listed only if they are read."""
    assert problem.set is not None
    stairs, points = found.data.stairs, _Points(found.data.stairs.first_x, [])
    segments, now = Segments(problem, points, ROUNDING), stairs.start.copy()
    review = partial(_review, segments)
    names = None if describe_set(problem.set).lifting.coordinates else positions
    # Between two bounds, the knot at which x started is no place of its own.
    is_inner = (stairs.levels[1] == stairs.levels[2]) & (not stairs.is_support)
    # The loop finds many events in one call, so it is told where to stop.
    count = math.inf if problem.max_events is None else problem.max_events + 1
    horizon = math.inf if problem.horizon is None else problem.horizon * (1 + SAME_TIME)
    for batch, gaps in found.run(count, horizon, check_time):
        v, ids, table = batch.velocities, batch.ids, np.empty((len(batch), 7))
        turns = v - np.concatenate([[segments.velocities[-1] if points.moves else v[0]], v[:-1]])
        table[:, :4], table[:, 4], table[:, 6] = batch.table[:, :4], gaps, batch.table[:, 4]
        table[:, 5] = np.sqrt(np.vecdot(turns, turns))
        points.moves.append((ids, batch.values))
        segments.extend(table, batch.states[:-1], v)
        times, offset = table[:, 0].tolist(), problem.loss.offset
        moves = _Moves(times, v, offset, ids, now[ids], batch.places, is_inner, names)
        now[ids] = batch.places[-1]
        yield segments.piece(moves, review)
    raise InDoubt


def _review(segments: Segments, run: Run) -> None:
    """Each batch has passed the equations. A further check would cost a fifth of a small flow."""
    count_rounding(segments, run)
    run.is_certified = run.ledger.estimate <= TIE * run.ledger.size


@dataclass(frozen=True)
class _Points:
    """x in each segment. `moves` has, for each batch, some coordinates and a row of values each."""

    first: Array
    moves: list[tuple[Indices, Array]]

    def __call__(self, segment: int) -> Array:
        x = self.first.copy()
        for ids, values in self.moves:
            x[ids] = values[min(segment, len(values) - 1)]
            if (segment := segment - len(values)) < 0:
                break
        return x


@dataclass
class _Moves(Changes):
    """The `places` of the coordinates `ids` in each segment of a batch, and `before` it."""

    times: list[float]
    velocities: Array
    offset: float
    ids: Indices
    before: Places
    places: Places
    is_inner: Mask
    names: Names | None

    def __iter__(self) -> Iterator[Change]:
        """One that jumps over its use, or turns, both enters and leaves."""
        ids, rows = self.ids, np.vstack([self.before, self.places])
        rows[self.is_inner[ids] & (rows > 0) & (rows < 4)] = 1
        in_use, is_moved = (rows & 1).astype(bool), rows[1:] != rows[:-1]
        entered = is_moved & (in_use[1:] | ~in_use[:-1])
        left = is_moved & (in_use[:-1] | ~in_use[1:])
        losses = 0.5 * np.vecdot(self.velocities, self.velocities) + self.offset
        for row, (time, loss) in enumerate(zip(self.times, losses.tolist(), strict=True)):
            new, old = ids[entered[row]], ids[left[row]]
            if not time:
                at_start = self.is_inner.copy()
                at_start[ids] = in_use[1]
                new, old = np.flatnonzero(at_start), ids[:0]
            yield Change(time, loss, entered=new.tolist(), left=old.tolist(), names=self.names)
