"""From a walk of the active-set solver to a path."""

import math

import numpy as np

from convexflow.errors import ConvergenceError
from convexflow.flows.exact.events import list_events
from convexflow.flows.exact.piecewise import PiecewiseLinear
from convexflow.flows.exact.rounding import error_bound, warn_of_drift
from convexflow.flows.path import Path
from convexflow.flows.problem import Problem
from convexflow.flows.progress import progress_bar
from convexflow.numerics.active_set.presolve import Reduced
from convexflow.numerics.active_set.solver import Solver
from convexflow.numerics.active_set.start import Infeasible, Unbounded
from convexflow.numerics.active_set.tolerances import SAME_TIME
from convexflow.numerics.active_set.walk import Segment, Walk


def applies(problem: Problem) -> bool:
    """Return whether the potential declares a polyhedral form."""
    return problem.lifting is not None and problem.lifting.is_polyhedral


def integrate(problem: Problem) -> Path:
    """Follow the flow to its horizon, its last event allowed, or rest."""
    assert problem.lifting is not None
    # The lifting of σ_K says nothing of an empty K.
    if problem.is_inverse and problem.set is not None and problem.set.is_empty:
        raise problem.start_error()
    solver = Solver(problem.lifting)
    with progress_bar(problem, "exact") as advance:

        def enough(segment: Segment) -> bool:
            advance(segment.time)
            # One event too many tells whether the last one asked for was the last of all.
            walk = solver.walk
            return _is_beyond(problem, segment) and not (walk and _repeats(walk, segment))

        try:
            walk = solver.flow(problem.loss, problem.w0, enough)
        except (Infeasible, Unbounded):
            raise problem.start_error() from None
        except ConvergenceError as error:
            if solver.walk is not None and solver.walk.checked:
                error.path = _path(problem, solver.form, solver.walk)
            raise
        path = _path(problem, solver.form, walk)
        advance(path.horizon)
    warn_of_drift(problem, walk, path)
    return path


def _is_beyond(problem: Problem, segment: Segment) -> bool:
    late = problem.horizon is not None and segment.time > problem.horizon * (1 + SAME_TIME)
    return late or (problem.max_events is not None and segment.events > problem.max_events)


def _repeats(walk: Walk, segment: Segment) -> bool:
    """Return whether the newest segment only changes multipliers."""
    return len(walk.segments) > 1 and walk.segments[-2].events == segment.events


def _path(problem: Problem, form: Reduced, walk: Walk) -> Path:
    segments = walk.segments[: walk.checked]
    firsts = np.flatnonzero(np.diff([-1, *(segment.events for segment in segments)]))
    phases = [segments[i] for i in firsts if not _is_beyond(problem, segments[i])]
    last = phases[-1]
    segments = [segment for segment in segments if segment.events <= last.events]
    at_rest = segments[-1].end == math.inf
    if problem.horizon is None or (last.events == problem.max_events and not at_rest):
        horizon = last.time
    else:
        horizon = min(problem.horizon, segments[-1].end)
    horizon = max(horizon, last.time)
    trajectory = PiecewiseLinear(problem, form, walk, phases, at_rest)
    return Path(
        problem,
        trajectory,
        list_events(problem, form, walk, phases),
        method="exact",
        horizon=horizon,
        error_bound=error_bound(problem, walk, segments, horizon),
        exact=True,
        at_rest=at_rest,
    )
