"""From a walk over normals to a path."""

import math
from collections.abc import Hashable
from functools import partial
from typing import Literal

import numpy as np
from scipy import sparse

from convexflow.errors import AccuracyWarning, ConvergenceError, divert_inaccuracy
from convexflow.flows.attempts import Failure
from convexflow.flows.methods.pivots.normals.oracles import Oracle, Projections, Vertices
from convexflow.flows.methods.pivots.normals.walk import Phase, Walk
from convexflow.flows.methods.pivots.rounding import (
    Stretches,
    error_bound,
    up_to_last_event,
    with_estimate,
)
from convexflow.flows.path import Path
from convexflow.flows.problem import Problem
from convexflow.flows.progress import tracker
from convexflow.flows.trajectory import Event, Trajectory
from convexflow.inputs import Array, largest, norm
from convexflow.numerics.tolerances import ROUNDING, SAME_TIME, SOLVED
from convexflow.sets.algebra.moved import unmoved

# A start outside by more than this share of the set's size is no fault of a rough oracle.
_OUTSIDE = 1e-6
# A larger size makes ties coarser, so it may stand in only if w gets to this share of it.
_LEAST_REACH = 1e-3


def integrate(problem: Problem, source: Literal["project", "support_point"]) -> Path | Failure:
    """Follow the flow to its horizon, its last event allowed, or rest, by one oracle of K."""
    return with_estimate(problem, partial(_solve, source=source))


def _solve(problem: Problem, source: str) -> tuple[Path, Stretches] | Failure:
    assert problem.set is not None
    # The flow on factor·C + shift is that on C in other units, with no digits lost to the shift.
    C, factor, shift = unmoved(problem.set)
    if source == "project" and C.is_empty:
        raise problem.start_error()
    ask, start = getattr(C, source), (problem.w0 - shift.ravel()) / factor

    def flat(point: Array) -> Array:
        return np.asarray(ask(point.reshape(C.shape)).ravel())

    try:
        with divert_inaccuracy():
            oracle: Oracle = (Projections if source == "project" else Vertices)(flat, start)
            walk, phases = _walk(problem, oracle, factor * oracle.units, start / oracle.units)
            return _path(problem, walk, phases)
    except (ConvergenceError, AccuracyWarning) as error:
        return Failure(
            ConvergenceError(
                f"The {source} of {problem.set!r} gave no exact path. {error} The set may be no "
                "polyhedron, its oracle inexact, or the data badly conditioned."
            )
        )


def _walk(problem: Problem, oracle: Oracle, units: Array, start: Array) -> tuple[Walk, list[Phase]]:
    """Return the walk and its phases, at the first of the oracle's sizes that suits the path."""
    failures: list[ConvergenceError] = []
    for guess in oracle.sizes:
        size = max(guess, norm(start))
        try:
            inside = _inside(problem, oracle, units, start, size)
            walk = Walk(oracle, problem.loss, units, inside, size)
            phases = _wanted(problem, walk)
            walk.check_coordinates()
            if not failures or walk.reach >= _LEAST_REACH * size:
                return walk, phases
        except ConvergenceError as error:
            failures.append(error)
    raise failures[0]


def _inside(problem: Problem, oracle: Oracle, units: Array, start: Array, size: float) -> Array:
    """Return the start, or its projection if the rounding of a large shift has put it outside."""
    nearest = oracle.nearest(start, size)
    distance = norm(nearest - start)
    if distance <= SOLVED * size:
        return start
    if distance <= ROUNDING * norm(problem.w0 / units):
        return nearest
    if distance > _OUTSIDE * size:
        raise problem.start_error()
    raise ConvergenceError(f"w0 is outside it by {distance / size:.1e} of its size.")


def _wanted(problem: Problem, walk: Walk) -> list[Phase]:
    """Return the phases up to the horizon, the last event allowed, or rest."""
    phases, events, advance = [], -1, tracker(problem)
    last = math.inf if problem.horizon is None else problem.horizon * (1 + SAME_TIME)
    for phase in walk.phases():
        phases.append(phase)
        events += _is_event(phase)
        if phase.end > last or phase.end == math.inf or problem.has_all_events(events):
            break
        advance(phase.time, partial(_path_so_far, problem, walk, phases, len(phases)))
    return phases


def _path_so_far(problem: Problem, walk: Walk, phases: list[Phase], count: int) -> Path | None:
    try:
        walk.check_coordinates()
    except ConvergenceError:
        return None
    return up_to_last_event(problem, *_path(problem, walk, phases[:count]))


def _is_event(phase: Phase) -> bool:
    """Return whether Ax changes at the start of a phase."""
    return not phase.time or phase.jump > SOLVED * phase.scale


def _path(problem: Problem, walk: Walk, phases: list[Phase]) -> tuple[Path, Stretches]:
    last, events, stretches = phases[-1], _events(problem, phases), Stretches.of(phases)
    at_rest = last.end == math.inf
    if problem.horizon is None or (problem.has_all_events(len(events) - 1) and not at_rest):
        horizon = last.time
    else:
        horizon = max(min(problem.horizon, last.end), last.time)
    # At rest the last velocity is followed for ever, so its rounding error must go.
    drift = walk.velocity_at_rest() if at_rest else problem.loss.A.adjoint(last.velocity)
    path = Path(
        problem,
        Polygon(problem, phases, drift),
        events,
        method="exact",
        horizon=horizon,
        error_bound=error_bound(problem, SOLVED, stretches.table, horizon),
        exact=True,
        at_rest=at_rest,
    )
    return path, stretches


def _events(problem: Problem, phases: list[Phase]) -> list[Event]:
    """Return the events. The faces have no names, so each lists the coordinates of x in use."""
    labels, lengths = problem.loss.labels, problem.loss.A.column_norms

    def named(indices: set[int]) -> tuple[Hashable, ...]:
        return tuple(i if labels is None else labels[i] for i in sorted(indices))

    events: list[Event] = []
    before: set[int] = set()
    for phase in filter(_is_event, phases):
        sizes, indices = np.abs(phase.x.data), phase.x.indices
        shows = (sizes > SOLVED * largest(sizes)) | (
            sizes * lengths[indices] > SOLVED * phase.scale
        )
        used, loss = set(indices[shows].tolist()), problem.loss.value(phase.velocity)
        events.append(Event(phase.time, named(used - before), named(before - used), loss))
        before = used
    return events


class Polygon(Trajectory):
    """z is linear and x is constant in each phase. In the last, w′ is `drift`."""

    def __init__(self, problem: Problem, phases: list[Phase], drift: Array) -> None:
        self._w0, self._A, self._drift = problem.w0, problem.loss.A, drift
        self._times = np.array([phase.time for phase in phases])
        self._states = np.array([phase.state for phase in phases])
        self._velocities = np.array([phase.velocity for phase in phases])
        self._points = sparse.vstack([phase.x for phase in phases], format="csr")

    def nodes(self) -> Array:
        return self._times

    def primal(self, s: Array) -> Array:
        # A time that the user typed may fall a rounding error short of the event that it means.
        phases = np.searchsorted(self._times * (1 - SOLVED), s, side="right") - 1
        return np.asarray(self._points[phases].toarray())

    def z_at(self, s: Array) -> Array:
        at = np.searchsorted(self._times, s, side="right") - 1
        return np.asarray(self._states[at] + (s - self._times[at])[:, None] * self._velocities[at])

    def dual(self, s: Array) -> Array:
        early = np.minimum(s, self._times[-1])
        z = self.z_at(early)
        return np.asarray(self._w0 + self._A.adjoint(z.T).T + (s - early)[:, None] * self._drift)
