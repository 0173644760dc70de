"""The resolved steps as a method."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import partial

from convexflow.errors import ConvergenceError
from convexflow.flows.method import Method
from convexflow.flows.methods.proximal.resolved.lookahead import LookAhead, is_normal, is_still
from convexflow.flows.methods.proximal.resolved.march import StepControl
from convexflow.flows.methods.proximal.resolved.record import Record
from convexflow.flows.methods.proximal.resolved.settings import ResolvedSettings
from convexflow.flows.methods.proximal.steppers.newton import NewtonStepper
from convexflow.flows.piece import Piece
from convexflow.flows.problem import Problem
from convexflow.flows.run import Run
from convexflow.numerics.newton.escape import NoMinimiser
from convexflow.numerics.steps import Stepper


def _advance(march: StepControl, stepper: Stepper) -> None:
    try:
        march.advance()
    except ConvergenceError:
        if isinstance(stepper, NewtonStepper):
            stepper.explain_failure()
        raise


@dataclass(frozen=True)
class ResolvedSteps(Method):
    """A piece is one smooth step, or the short steps across a jump."""

    make_stepper: Callable[[Problem], Stepper]
    settings: ResolvedSettings = field(default_factory=ResolvedSettings)

    def pieces(self, problem: Problem) -> Iterator[Piece]:
        make, settings = self.make_stepper, self.settings
        stepper = (
            make(problem) if problem.is_quadratic else NewtonStepper(problem, make, settings.newton)
        )
        record = Record(problem, stepper, settings)
        march = StepControl(problem, stepper, record, settings)
        state = LookAhead(problem, make, march, settings).state if problem.horizon is None else None
        review = partial(self._review, problem, record, march)
        march.start()
        while True:
            piece = record.piece()
            piece.state, piece.review = state, review
            if is_still(problem, march.last):
                piece.until = math.inf
            # The steps go just past the horizon, so that a jump at the horizon is seen.
            is_last = march.is_past_horizon
            if problem.horizon is not None and piece.end > problem.horizon:
                piece.is_open = not is_last
            yield piece
            if is_last:
                return
            try:
                _advance(march, stepper)
            except NoMinimiser:
                # The steps up to that face are still part of the flow.
                yield replace(record.piece(), is_open=True, review=review)
                raise

    def _review(self, problem: Problem, record: Record, march: StepControl, run: Run) -> None:
        if (
            run.at_rest
            and len(run.times) == 1
            and not is_normal(problem, march.last, self.settings)
        ):
            raise ConvergenceError(
                f"The flow seems at rest from its start, but x is not normal to {problem.set!r} at "
                "w. Its project is too rough, as when it is rounded, to show the first steps."
            )
        record.review(run)
