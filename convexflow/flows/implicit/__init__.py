"""Adaptive implicit steps: the flow of any set or potential whose implicit step can be solved."""

from contextlib import suppress
from dataclasses import replace
from operator import itemgetter

from convexflow.errors import ConvergenceError, warn_inaccurate
from convexflow.flows.implicit.march import March
from convexflow.flows.implicit.record import Record
from convexflow.flows.implicit.rest import RestTest
from convexflow.flows.implicit.start import valid_start
from convexflow.flows.implicit.steppers import METHOD_NAMES, make_stepper, second_kind, stepper_kind
from convexflow.flows.path import Path
from convexflow.flows.problem import Problem
from convexflow.flows.progress import progress_bar

__all__ = ["applies", "integrate"]


def applies(problem: Problem) -> bool:
    """Return whether there is a solver for the implicit step."""
    return stepper_kind(problem) is not None


def integrate(problem: Problem) -> Path:
    """Follow the flow to its horizon, to its last event, or to rest."""
    kind = stepper_kind(problem)
    assert kind is not None
    try:
        path, accuracy = _follow(problem, kind)
    except ConvergenceError:
        if (other := second_kind(problem, kind)) is None:
            raise
        path, accuracy = _follow(problem, other)
    else:
        if accuracy > problem.tol and (other := second_kind(problem, kind)):
            with suppress(ConvergenceError):
                path, accuracy = min((path, accuracy), _follow(problem, other), key=itemgetter(1))
    if accuracy > problem.tol:
        warn_inaccurate(
            f"tol = {problem.tol:.1e} is below what the solver of the implicit step can reach on "
            f"this problem. The flow reached about {accuracy:.1e}."
        )
    return path


def _follow(problem: Problem, kind: str) -> tuple[Path, float]:
    """Return the path by one kind of stepper, and the accuracy that the stepper reached."""
    method = METHOD_NAMES[kind]
    valid = replace(problem, w0=valid_start(problem, kind))
    stepper = make_stepper(valid, kind)
    record = Record(problem, valid, stepper, method)
    march, rest = March(valid, stepper, record), RestTest(valid, stepper)
    try:
        with progress_bar(problem, method) as advance:
            march.start()
            while not (at_rest := rest.is_reached(march)) and not march.is_done():
                march.advance()
                advance(march.last.s)
            advance(problem.horizon or march.last.s)
    except ConvergenceError as error:
        if not record.times:
            raise
        message = f"The flow stopped at s = {record.times[-1]:.6g}. {error}"
        raise ConvergenceError(message, record.path(finished=False)) from error
    return record.path(at_rest=at_rest), record.accuracy
