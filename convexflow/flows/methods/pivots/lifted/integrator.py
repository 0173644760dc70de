"""From a walk of the active-set solver to a path."""

import math
from functools import partial

import numpy as np

from convexflow.accuracy import EXACT_PATH, POLYHEDRAL
from convexflow.errors import ConvergenceError
from convexflow.flows.attempts import Failure
from convexflow.flows.methods.pivots.lifted.check import path_error
from convexflow.flows.methods.pivots.lifted.events import list_events
from convexflow.flows.methods.pivots.lifted.piecewise import PiecewiseLinear, WalkPoints
from convexflow.flows.methods.pivots.lifted.separable import compiled_path, run_compiled
from convexflow.flows.methods.pivots.rounding import (
    Stretches,
    error_bound,
    up_to_last_event,
    with_estimate,
)
from convexflow.flows.path import Path
from convexflow.flows.problem import Problem
from convexflow.flows.progress import Advance, tracker
from convexflow.inputs import Array
from convexflow.numerics.active_set.solver import ActiveSet, Flow
from convexflow.numerics.active_set.walk import Segment, Walk
from convexflow.numerics.claims import Infeasible, Query, Unbounded
from convexflow.numerics.polyhedral.readings import Reading
from convexflow.numerics.polyhedral.solver import MAX_CUTS, Solver, plain, presolved, violated_cuts
from convexflow.numerics.separable.handover import as_past
from convexflow.numerics.separable.walk import CompiledWalk
from convexflow.numerics.tolerances import SAME_TIME

_ROUTES = (presolved, plain)


def integrate(problem: Problem, most_cuts: int = MAX_CUTS) -> Path | Failure:
    """Follow the flow to its horizon, its last event allowed, or rest.

    The compiled loop goes as far as it can, and the careful one from there.
    """
    return with_estimate(problem, partial(_solve, most_cuts=most_cuts))


def _solve(problem: Problem, most_cuts: int) -> tuple[Path, Stretches] | Failure:
    advance = tracker(problem)
    head, is_whole = run_compiled(problem, advance, _horizon)
    try:
        if head is not None and is_whole:
            return compiled_path(problem, head, _horizon)
        path, segments = _careful_path(problem, most_cuts, head, advance)
        return path, Stretches.of(segments)
    except (Infeasible, Unbounded):
        raise problem.start_error() from None
    except ConvergenceError as error:
        return Failure(error)


def _careful_path(
    problem: Problem, most_cuts: int, head: CompiledWalk | None, advance: Advance
) -> tuple[Path, list[Segment]]:
    """Return the best path of the careful loop, and its segments."""
    assert problem.lifting is not None
    # The lifting of σ_K says nothing of an empty K.
    if problem.is_inverse and problem.set is not None and problem.set.is_empty:
        raise problem.start_error()
    solver = Solver(problem.lifting, lambda: repr(problem.set or problem.h), most_cuts)
    # Only the first try goes on from the compiled loop. If it fails, all is as without that loop.
    pasts = [partial(as_past, head)] if head is not None and head.batches else []
    routes = (presolved, *_ROUTES) if pasts else _ROUTES

    def attempt(reading: Reading, method: ActiveSet) -> tuple[tuple[Path, list[Segment]], float]:
        flow = method.flow(problem.loss, problem.w0, past=pasts.pop() if pasts else None)
        try:
            _run(problem, solver, reading, flow, advance)
        except ConvergenceError as failure:
            if flow.walk.checked and not any(b.kind == "polar" for b in flow.form.blocks):
                path, error = _checked_path(problem, reading, flow, flow.walk.checked)
                failure.path = path if POLYHEDRAL.accepts(error) else None
            raise
        path, error = _checked_path(problem, reading, flow, flow.walk.checked)
        return (path, flow.walk.segments), error

    query, tol = Query(problem.w0, 0.0, problem.loss), min(problem.tol, EXACT_PATH.warn_above)
    return solver.best(query, routes, attempt, POLYHEDRAL.warn_above, tol)


def _run(problem: Problem, solver: Solver, reading: Reading, flow: Flow, advance: Advance) -> None:
    """Walk until rest, the last segment wanted, or the first that leaves a polar block."""
    walk, has_polar = flow.walk, any(block.kind == "polar" for block in flow.form.blocks)

    def point(segment: Segment) -> Array:
        return flow.form.variables(walk.point(segment))

    def enough(segment: Segment) -> bool:
        if count := walk.checked:
            so_far = partial(_path_so_far, problem, reading, flow, count)
            advance(walk.segments[count - 1].time, so_far)
        # One event too many tells whether the last one asked for was the last of all.
        if _is_beyond(problem, segment) and not _repeats(walk, segment):
            return True
        return has_polar and bool(violated_cuts(reading, point(segment)))

    last = walk.run(enough)
    if has_polar:
        solver.cut(reading, point(last))


def _is_beyond(problem: Problem, segment: Segment) -> bool:
    late = problem.horizon is not None and segment.time > problem.horizon * (1 + SAME_TIME)
    return late or problem.has_all_events(segment.events - 1)


def _repeats(walk: Walk, segment: Segment) -> bool:
    """Return whether the newest segment only changes multipliers."""
    return len(walk.segments) > 1 and walk.segments[-2].events == segment.events


def _horizon(problem: Problem, events: int, time: float, end: float) -> float:
    """Return where a path ends, given the number, time and end of its last phase."""
    if problem.horizon is None or (problem.has_all_events(events) and end < math.inf):
        return time
    return max(min(problem.horizon, end), time)


def _path_so_far(problem: Problem, reading: Reading, flow: Flow, count: int) -> Path | None:
    """Return the path of so many segments or, if that fails its check, of half as many."""
    while count:
        with np.errstate(all="ignore"):
            path, error = _checked_path(problem, reading, flow, count)
        if POLYHEDRAL.accepts(error, min(problem.tol, EXACT_PATH.warn_above)):
            return up_to_last_event(problem, path, Stretches.of(flow.walk.segments[:count]))
        count //= 2
    return None


def _checked_path(problem: Problem, reading: Reading, flow: Flow, count: int) -> tuple[Path, float]:
    """Return the path of the first segments of a walk, and its backward error."""
    form, walk = flow.form, flow.walk
    segments = walk.segments[:count]
    firsts = np.flatnonzero(np.diff([-1, *(segment.events for segment in segments)]))
    phases = [segments[i] for i in firsts if not _is_beyond(problem, segments[i])]
    last = phases[-1]
    segments = [segment for segment in segments if segment.events <= last.events]
    at_rest = segments[-1].end == math.inf
    horizon, m = _horizon(problem, last.events, last.time, segments[-1].end), walk.system.equalities
    times, travel = np.array([(phase.time, phase.travel) for phase in phases]).T
    states = np.array([phase.state[m:] for phase in phases])
    noise, points = walk.system.rounding * last.scale * at_rest, WalkPoints(form, walk, phases)
    trajectory = PiecewiseLinear(problem, times, states, travel, last.velocity[m:], noise, points)
    path = Path(
        problem,
        trajectory,
        list_events(problem, reading.given, form, walk, phases),
        method="exact",
        horizon=horizon,
        error_bound=error_bound(
            problem, walk.system.rounding, Stretches.of(segments).table, horizon
        ),
        exact=True,
        at_rest=at_rest,
    )
    return path, path_error(problem, reading, flow, segments)
