"""The exact flow on a box, or of a box's support function, from the compiled loop to a path."""

import math
from collections.abc import Callable, Hashable, Iterator
from functools import partial

import numpy as np

from convexflow.flows.methods.pivots.lifted.piecewise import PiecewiseLinear
from convexflow.flows.methods.pivots.rounding import Stretches, error_bound, up_to_last_event
from convexflow.flows.path import Path
from convexflow.flows.problem import Problem, Request
from convexflow.flows.progress import Advance
from convexflow.flows.trajectory import Event
from convexflow.inputs import Array
from convexflow.numerics.separable import staircase, walk
from convexflow.numerics.separable.check import Batch
from convexflow.numerics.separable.staircase import Places
from convexflow.numerics.separable.walk import CompiledWalk
from convexflow.numerics.tolerances import ROUNDING, SAME_TIME
from convexflow.sets.description import describe_set

# Where a path ends, given the number, time and end of its last phase.
_Horizon = Callable[[Problem, int, float, float], float]


def suits_compiled_loop(request: Request) -> bool:
    """Return whether the set is a box, and A has columns that are cheap to read."""
    A = None if request.loss is None else request.loss.A
    if request.set is None or not (A is None or A.is_dense or A.is_sparse):
        return False
    return staircase.is_box(describe_set(request.set).lifting)


def is_built() -> bool:
    """Return whether the package was installed with its compiled loop."""
    return walk.IS_BUILT


def run_compiled(
    problem: Problem, advance: Advance, horizon_of: _Horizon
) -> tuple[CompiledWalk | None, bool]:
    """Return the compiled loop's walk, if it can start, and whether that is the whole flow."""
    if not (is_built() and suits_compiled_loop(problem)):
        return None, False
    assert problem.set is not None
    box = describe_set(problem.set).lifting
    build = staircase.of_support if problem.is_inverse else staircase.of_indicator
    if (stairs := build(box.lower, box.upper, problem.w0)) is None:
        return None, False
    count = math.inf if problem.max_events is None else problem.max_events + 1
    horizon = math.inf if problem.horizon is None else problem.horizon * (1 + SAME_TIME)

    def so_far() -> Path:
        return up_to_last_event(problem, *compiled_path(problem, found, horizon_of))

    def report(_: float) -> None:
        # The loop's own time is not checked yet, and may be taken back.
        if found.gaps:
            advance(float(found.batches[-1].table[-1, 0]), so_far)

    with np.errstate(all="ignore"):
        found = CompiledWalk(problem.loss.A, problem.loss.b, problem.w0, stairs)
        is_whole = found.run(count, horizon, report)
    if not is_whole:
        report(0.0)
    return found, is_whole


def compiled_path(
    problem: Problem, found: CompiledWalk, horizon_of: _Horizon
) -> tuple[Path, Stretches]:
    """Return the path of a walk's checked batches, and its segments."""
    # An interrupt may have come between a batch and its gaps.
    batches, stairs = found.batches[: len(found.gaps)], found.data.stairs
    times, ends, travel, scales, approaches = np.concatenate([each.table for each in batches]).T
    v = [velocity for batch in batches for velocity in batch.velocities]
    squares, jumps = np.hstack(list(_speeds_and_jumps(batches)))
    table = np.array([times, ends, scales, np.concatenate(found.gaps), jumps, approaches])
    at_rest, horizon = batches[-1].rests, horizon_of(problem, len(v) - 1, times[-1], ends[-1])
    phases = _Phases(problem, stairs, batches, times, squares)
    states = np.concatenate([batch.states[:-1] for batch in batches])
    noise = ROUNDING * scales[-1] * at_rest
    path = Path(
        problem,
        PiecewiseLinear(problem, times, states, travel, v[-1], noise, phases),
        phases,
        times=times,
        method="exact",
        horizon=horizon,
        error_bound=partial(error_bound, problem, ROUNDING, table, horizon),
        exact=True,
        at_rest=at_rest,
    )
    return path, Stretches(table, v)


def _speeds_and_jumps(batches: list[Batch]) -> Iterator[Array]:
    """Yield ‖v‖² and the jump of v at the start of each segment, as two rows for each batch."""
    last = batches[0].velocities[:1]
    for batch in batches:
        v = batch.velocities
        turns, last = v - np.concatenate([last, v[:-1]]), v[-1:]
        yield np.array([np.vecdot(v, v), np.sqrt(np.vecdot(turns, turns))])


class _Phases:
    """x in each phase, and the events between them, which are listed only if they are read."""

    def __init__(
        self,
        problem: Problem,
        stairs: staircase.Staircase,
        batches: list[Batch],
        times: Array,
        squares: Array,
    ) -> None:
        assert problem.set is not None
        self._labels = (
            problem.loss.labels if describe_set(problem.set).lifting.coordinates else None
        )
        self._times, self._losses = times, 0.5 * squares + problem.loss.offset
        self._moves = [(batch.ids, batch.places, batch.values) for batch in batches]
        self._start, self._is_support = stairs.start, stairs.is_support
        self._first = stairs.first_x
        self._has_middle_knot = stairs.levels[1] == stairs.levels[2]

    def point(self, phase: int) -> Array:
        x = self._first.copy()
        for ids, _, values in self._moves:
            x[ids] = values[min(phase, len(values) - 1)]
            if (phase := phase - len(values)) < 0:
                break
        return x

    def __iter__(self) -> Iterator[Event]:
        changes = zip(self._times.tolist(), self._changes(), self._losses.tolist(), strict=True)
        return (Event(time, entered, left, loss) for time, (entered, left), loss in changes)

    def _changes(self) -> Iterator[tuple[tuple[Hashable, ...], tuple[Hashable, ...]]]:
        """Yield what entered and what left. One that jumps over its use, or turns, does both."""
        now: Places = self._start.copy()
        for number, (ids, places, _) in enumerate(self._moves):
            rows = np.vstack([now[ids], places])
            # Between two bounds, the knot at which x started is no place of its own.
            is_inner = self._has_middle_knot & (not self._is_support)
            rows[is_inner[ids] & (rows > 0) & (rows < 4)] = 1
            in_use, is_moved = (rows & 1).astype(bool), rows[1:] != rows[:-1]
            entered = is_moved & (in_use[1:] | ~in_use[:-1])
            left = is_moved & (in_use[:-1] | ~in_use[1:])
            now[ids] = places[-1]
            if not number:
                is_inner[ids] = in_use[1]
                yield self._named(np.flatnonzero(is_inner).tolist()), ()
            for row in range(not number, len(places)):
                yield self._named(ids[entered[row]].tolist()), self._named(ids[left[row]].tolist())

    def _named(self, indices: list[int]) -> tuple[Hashable, ...]:
        labels = self._labels
        return tuple(sorted(indices) if labels is None else (labels[i] for i in sorted(indices)))
