"""The exact flow on a standard form: the compiled loop as far as it goes, then the careful one."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from convexflow.accuracy import EXACT_PATH, POLYHEDRAL
from convexflow.deadline import check_time
from convexflow.flows.method import Follow, MultiPass
from convexflow.flows.methods.pivots.lifted.check import path_error
from convexflow.flows.methods.pivots.lifted.compiled import InDoubt, compiled_pieces, compiled_walk
from convexflow.flows.methods.pivots.lifted.variables import VariablesInUse, WalkPoints
from convexflow.flows.methods.pivots.rounding import count_rounding, measured
from convexflow.flows.methods.pivots.segments import Segments
from convexflow.flows.methods.pivots.settings import PivotSettings
from convexflow.flows.piece import Piece
from convexflow.flows.problem import Problem
from convexflow.flows.run import Run
from convexflow.flows.start import start_error
from convexflow.inputs import Array
from convexflow.numerics.active_set.solver import ActiveSet, Flow
from convexflow.numerics.active_set.walk import Segment
from convexflow.numerics.claims import Infeasible, Query, Unbounded
from convexflow.numerics.polyhedral.readings import Reading
from convexflow.numerics.polyhedral.solver import MAX_CUTS, Solver, plain, presolved, violated_cuts
from convexflow.numerics.separable.handover import as_past
from convexflow.numerics.separable.walk import CompiledWalk


@dataclass(frozen=True)
class LiftedPivots(MultiPass):
    """Each cut of a polar set starts a new pass, and so does each failed check."""

    most_cuts: int = MAX_CUTS
    settings: PivotSettings = field(default_factory=PivotSettings)

    def solve(self, problem: Problem, follow: Follow) -> Run:
        return measured(self._solve, problem, follow, self.settings)

    def _solve(self, problem: Problem, follow: Follow) -> Run:
        with np.errstate(all="ignore"):
            if (head := compiled_walk(problem)) is not None:
                try:
                    return follow(compiled_pieces(problem, head))
                except InDoubt:
                    pass
        try:
            return self._carefully(problem, follow, head)
        except (Infeasible, Unbounded):
            raise start_error(problem) from None

    def _carefully(self, problem: Problem, follow: Follow, head: CompiledWalk | None) -> Run:
        solver = polyhedral_solver(problem, self.most_cuts)
        # Only the first try goes on from the compiled loop. If it fails, all is as without that.
        pasts = [partial(as_past, head)] if head is not None and head.batches else []
        routes = (presolved,) * len(pasts) + (presolved, plain)

        def attempt(reading: Reading, method: ActiveSet) -> tuple[Run, float]:
            flow = method.flow(problem.loss, problem.w0, past=pasts.pop() if pasts else None)
            run = follow(_CarefulPass(problem, solver, reading, flow).pieces())
            return run, run.backward_error

        query, tol = Query(problem.w0, 0.0, problem.loss), min(problem.tol, EXACT_PATH.warn_above)
        return solver.best(query, routes, attempt, POLYHEDRAL.warn_above, tol)


def polyhedral_solver(problem: Problem, most_cuts: int = MAX_CUTS) -> Solver:
    assert problem.lifting is not None
    # The lifting of σ_K says nothing of an empty K.
    if problem.is_inverse and problem.set is not None and problem.set.is_empty:
        raise start_error(problem)
    return Solver(problem.lifting, lambda: repr(problem.set or problem.h), most_cuts)


class _CarefulPass:
    """One walk of the active-set solver. A pivot that changes only multipliers starts nothing."""

    def __init__(self, problem: Problem, solver: Solver, reading: Reading, flow: Flow) -> None:
        self._problem, self._solver, self._reading, self._flow = problem, solver, reading, flow
        self._has_polar = any(block.kind == "polar" for block in flow.form.blocks)
        self._points = WalkPoints(flow.form, flow.walk)
        self._in_use = VariablesInUse(problem, reading.given, flow.form, flow.walk)
        self._segments = Segments(problem, self._points, flow.walk.system.rounding)
        # Where the pivots of each recorded segment begin in the walk, and those of the next one.
        self._firsts = [0]

    def pieces(self) -> Iterator[Piece]:
        walk, seen = self._flow.walk, 0
        for is_done in walk.steps(self._is_enough):
            if is_done and self._has_polar:
                self._solver.cut(self._reading, self._variables(walk.segments[-1]))
            if seen == walk.checked:
                check_time()
            for index in range(seen, walk.checked):
                if walk.segments[index].events > walk.segments[self._firsts[-1]].events:
                    yield self._piece(index)
            seen = walk.checked
        yield self._piece(seen)

    def _variables(self, pivot: Segment) -> Array:
        return self._flow.form.variables(self._flow.walk.point(pivot))

    def _is_enough(self, pivot: Segment) -> bool:
        """One event too many tells whether the last one asked for was the last of all."""
        pivots = self._flow.walk.segments
        is_event = len(pivots) == 1 or pivots[-2].events < pivot.events
        if is_event and self._problem.is_past(pivot.time, pivot.events):
            return True
        return self._has_polar and bool(violated_cuts(self._reading, self._variables(pivot)))

    def _piece(self, stop: int) -> Piece:
        """Record the pivots from the last event up to this one as one segment."""
        walk = self._flow.walk
        pivots, m = walk.segments[self._firsts[-1] : stop], walk.system.equalities
        first, last = pivots[0], pivots[-1]
        z, v, scale, gap = first.state, first.velocity, first.scale, first.gap
        if m:
            z, v = z[m:].copy(), v[m:].copy()
        if last is not first:
            scale, gap = max(each.scale for each in pivots), max(each.gap for each in pivots)
        self._firsts.append(stop)
        self._points.append(first)
        self._segments.append(
            first.time, last.end, z, v, scale,
            gap=gap, jump=first.jump, approach=last.approach, travel=first.travel,
        )  # fmt: skip
        change = self._in_use.change(first, self._problem.loss.value(v))
        return self._segments.piece((change,), self._review)

    def _review(self, run: Run) -> None:
        self._points.complete(self._flow.walk)
        count_rounding(self._segments, run)
        pivots = self._flow.walk.segments[: self._firsts[len(run.times)]]
        with np.errstate(all="ignore"):
            run.backward_error = path_error(self._problem, self._reading, self._flow, pivots)
