"""From face to face, each with its minimiser by Newton's method."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import partial
from typing import TypeVar

import numpy as np

from convexflow.accuracy import POLYHEDRAL
from convexflow.errors import AccuracyWarning, ConvergenceError, divert_inaccuracy
from convexflow.flows.error import Shortfall
from convexflow.flows.method import Method
from convexflow.flows.methods.pivots.newton.check import backward_error
from convexflow.flows.methods.pivots.newton.faces import RESIDUAL_ERROR, MakeFaces
from convexflow.flows.methods.pivots.rounding import note_limit
from convexflow.flows.methods.pivots.segments import Segments, SparsePoints
from convexflow.flows.methods.pivots.settings import PivotSettings
from convexflow.flows.piece import Change, Piece, StepError
from convexflow.flows.problem import Problem
from convexflow.flows.run import Run
from convexflow.inputs import EPSILON, largest, norm
from convexflow.numerics.tolerances import SAME_TIME, SOLVED

_T = TypeVar("_T")


@dataclass(frozen=True)
class NewtonPivots(Method):
    make_faces: MakeFaces
    settings: PivotSettings = field(default_factory=PivotSettings)

    def pieces(self, problem: Problem) -> Iterator[Piece]:
        faces, loss = self.make_faces(problem, self.settings), problem.loss
        segments = Segments(problem, points := SparsePoints(), RESIDUAL_ERROR)
        review = partial(_review, segments, faces.is_certified)
        time, z, idle = 0.0, np.zeros(loss.A.shape[0]), 0
        while idle < self.settings.max_idle_faces:
            stage, changes = _strictly(faces.settle), []
            v, is_tied = stage.velocity, stage.duration <= SAME_TIME * time
            if not segments.states or norm(v - segments.velocities[-1]) > SOLVED * stage.size:
                names = None if stage.is_named or problem.lifting is None else problem.lifting.named
                changes.append(
                    Change(time, loss.terms.value(stage.fitted), stage.used, names=names)
                )
            idle = 0 if changes and not is_tied else idle + 1
            points.append(stage.x)
            segments.append(time, time + stage.duration, z, v, stage.size)
            piece = segments.piece(changes, review)
            # After a tie the last event is still to be revised.
            piece.is_open = is_tied
            yield piece
            time, z = time + stage.duration, z + stage.duration * v
            _strictly(faces.advance)
        raise ConvergenceError(f"It met {idle} faces with no event.")


def _strictly(step: Callable[[], _T]) -> _T:
    try:
        with divert_inaccuracy():
            return step()
    except AccuracyWarning as warning:
        raise ConvergenceError(str(warning)) from warning


def _review(segments: Segments, is_certified: bool, run: Run) -> None:
    problem, last = run.problem, segments.w(np.array([run.horizon]))
    error = run.backward_error = backward_error(problem, segments, run.horizon, is_certified)
    run.ledger.size = max(largest(problem.w0), largest(last))
    # Each of the n terms of (Aᵀz)ⱼ rounds by ε / 2. At the ends of a segment that may cancel.
    z = segments.z(np.array(run.times[-1:]))[0]
    rounding = EPSILON / 2 * largest(problem.loss.A.column_norms) * norm(z) / math.sqrt(len(z))
    peak = max(error, EPSILON) * max(norm(problem.w0), norm(last))
    run.ledger.add(StepError(peak=peak, rounding=rounding))
    note_limit(run, rounding)
    if POLYHEDRAL.accepts(error, min(problem.tol, POLYHEDRAL.refuse_above)):
        return
    cause = (
        f"The path meets its defining equations to only {error:.1e}. The data is too badly "
        "conditioned; earlier events are more accurate, so set a horizon or max_events."
    )
    is_refused = error > POLYHEDRAL.refuse_above
    run.ledger.limit = Shortfall(error, cause, may_retry=True, is_refused=is_refused)
