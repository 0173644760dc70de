"""From event to event, and from the phases to a checked path."""

import math
from collections.abc import Callable, Hashable
from functools import partial

import numpy as np
from scipy import sparse

from convexflow.accuracy import POLYHEDRAL
from convexflow.errors import AccuracyWarning, ConvergenceError, divert_inaccuracy
from convexflow.flows.attempts import Failure
from convexflow.flows.methods.pivots.newton.faces import Faces, Stage
from convexflow.flows.methods.pivots.newton.phases import Phase, Phases
from convexflow.flows.no_fit import warn_of_face
from convexflow.flows.path import Path
from convexflow.flows.problem import Problem
from convexflow.flows.progress import tracker
from convexflow.flows.trajectory import Event
from convexflow.inputs import EPSILON, norm
from convexflow.numerics.newton.escape import NoMinimiser
from convexflow.numerics.tolerances import SAME_TIME, SOLVED

# The loop is stuck if this many faces in a row make no event.
_MOST_IDLE_FACES = 1000


def integrate(problem: Problem, make_faces: Callable[[Problem], Faces]) -> Path | Failure:
    """Follow the flow to its horizon, its last event allowed, rest, or a face with no minimiser."""
    log, faces, failure = _Log(problem), make_faces(problem), None
    try:
        with divert_inaccuracy():
            _walk(problem, faces, log)
    except (ConvergenceError, AccuracyWarning) as error:
        failure = ConvergenceError(f"The exact flow stopped at s = {log.time:.6g}. {error}")
        if not log.phases:
            return Failure(failure)
    horizon = log.horizon(failure is not None)
    path, miss = _checked_path(problem, faces, log.phases, log.events, horizon)
    is_accurate = _is_accurate(problem, miss)
    if failure is not None:
        failure.path = path if is_accurate else None
        return Failure(failure)
    if not is_accurate:
        message = (
            f"The path meets its defining equations to only {miss:.1e}. The data is too badly "
            "conditioned; earlier events are more accurate, so set a horizon or max_events."
        )
        if log.has_no_fit:
            message += f" It ends where the loss has no minimiser: {problem.loss.terms.cause}."
        accuracy = miss if miss <= POLYHEDRAL.refuse_above else math.inf
        return Failure(ConvergenceError(message, path), accuracy)
    if log.has_no_fit:
        warn_of_face(problem, horizon)
    return path


def _checked_path(
    problem: Problem, faces: Faces, phases: list[Phase], events: list[Event], horizon: float
) -> tuple[Path, float]:
    """Return the path, and the largest relative miss in its equations."""
    trajectory, at_rest = Phases(problem, phases), phases[-1].end == math.inf
    path = Path(
        problem, trajectory, events, method="exact", horizon=horizon, exact=True, at_rest=at_rest
    )
    miss = trajectory.error(horizon, faces.is_certified)
    path.error_estimate = max(miss, EPSILON) * max(norm(problem.w0), norm(path.dual(horizon)))
    return path, miss


def _is_accurate(problem: Problem, miss: float) -> bool:
    return POLYHEDRAL.accepts(miss, min(problem.tol, POLYHEDRAL.refuse_above))


def _path_so_far(problem: Problem, faces: Faces, log: "_Log", count: int) -> Path | None:
    """Return the path of so many events or, if that fails its check, of half as many."""
    while count:
        end = log.events[count - 1].time
        phases = [phase for phase in log.phases if phase.time <= end * (1 + SAME_TIME)]
        horizon = max(end, phases[-1].time)
        path, miss = _checked_path(problem, faces, phases, log.events[:count], horizon)
        if _is_accurate(problem, miss):
            return path
        count //= 2
    return None


def _walk(problem: Problem, faces: Faces, log: "_Log") -> None:
    last = math.inf if problem.horizon is None else problem.horizon * (1 + SAME_TIME)
    advance = tracker(problem)
    while True:
        try:
            stage = faces.settle()
        except NoMinimiser as error:
            return log.end_without_fit(error)
        log.add(stage)
        is_tied = stage.duration <= SAME_TIME * log.time < math.inf
        if log.time == math.inf or log.time > last:
            return None
        if problem.has_all_events(len(log.events) - 1) and not is_tied:
            return None
        # After a tie the last event is still to be revised.
        so_far = None if is_tied else partial(_path_so_far, problem, faces, log, len(log.events))
        advance(log.phases[-1].time, so_far)
        faces.advance()


class _Log:
    """The phases and events so far. `time` is the end of the last phase."""

    def __init__(self, problem: Problem) -> None:
        self._problem, self.time, self.has_no_fit = problem, 0.0, False
        self.phases: list[Phase] = []
        self.events: list[Event] = []
        self._state = np.zeros(problem.loss.A.shape[0])
        # What was in use before the last event and after it, and the faces since.
        self._before: frozenset[int] = frozenset()
        self._after: frozenset[int] = frozenset()
        self._idle = 0

    def add(self, stage: Stage) -> None:
        time, last = self.time, self.phases[-1] if self.phases else None
        self._idle += 1
        if self._idle > _MOST_IDLE_FACES:
            raise ConvergenceError(f"It met {_MOST_IDLE_FACES} faces with no event.")
        if last is None or norm(stage.velocity - last.velocity) > SOLVED * stage.size:
            self._add_event(stage)
        self.time, row = time + stage.duration, sparse.csr_array(stage.x[None])
        self.phases.append(Phase(time, self.time, self._state, stage.velocity, row, stage.size))
        if self.time < math.inf:
            self._state = self._state + stage.duration * stage.velocity

    def _add_event(self, stage: Stage) -> None:
        loss, time = self._problem.loss, self.time
        if self.events and time <= self.events[-1].time * (1 + SAME_TIME):
            time = self.events.pop().time
        else:
            self._before, self._idle = self._after, 0
        labels, self._after = loss.labels if stage.is_named else None, stage.used

        def named(indices: frozenset[int]) -> tuple[Hashable, ...]:
            return tuple(i if labels is None else labels[i] for i in sorted(indices))

        entered, left = named(stage.used - self._before), named(self._before - stage.used)
        self.events.append(Event(time, entered, left, loss.terms.value(stage.fitted)))

    def end_without_fit(self, error: NoMinimiser) -> None:
        """End at this time. If it is the start, x is where Newton's method had got to."""
        self.has_no_fit = True
        if not self.phases:
            assert error.x is not None
            u = self._problem.loss.A.apply(error.x)
            v = self._problem.loss.terms.residual(u)
            self.add(Stage(error.x, u, v, norm(self._problem.loss.force), 0.0, frozenset(), True))

    def horizon(self, has_failed: bool) -> float:
        problem, last = self._problem, self.phases[-1]
        if self.has_no_fit or has_failed:
            return last.end
        is_cut = problem.has_all_events(len(self.events) - 1) and last.end < math.inf
        if problem.horizon is None or is_cut:
            return last.time
        return max(problem.horizon, last.time)
