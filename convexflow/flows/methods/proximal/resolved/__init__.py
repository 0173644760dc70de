"""Adaptive implicit steps: the flow of any set or potential whose implicit step can be solved.

The method is our own: each step of `bdf.py` is a proximal step, and it restarts at each jump.
"""

from collections.abc import Callable
from dataclasses import replace

from convexflow.errors import ConvergenceError
from convexflow.flows.attempts import Failure
from convexflow.flows.estimate import warn_of_estimate
from convexflow.flows.methods.proximal.resolved.march import StepControl
from convexflow.flows.methods.proximal.resolved.record import Record
from convexflow.flows.methods.proximal.resolved.rest import RestTest, is_normal
from convexflow.flows.methods.proximal.resolved.start import valid_start
from convexflow.flows.methods.proximal.steppers.newton import NewtonStepper
from convexflow.flows.no_fit import warn_of_face
from convexflow.flows.path import Path
from convexflow.flows.problem import Problem
from convexflow.flows.progress import tracker
from convexflow.numerics.newton.escape import NoMinimiser
from convexflow.numerics.steps import Stepper


def integrate(
    problem: Problem, method: str, make_stepper: Callable[[Problem], Stepper]
) -> Path | Failure:
    """Follow the flow to its horizon, to its last event, or to rest."""
    record = None
    try:
        valid = replace(problem, w0=valid_start(problem, is_sharp=method == "implicit"))
        stepper = make_stepper(valid) if valid.is_quadratic else NewtonStepper(valid, make_stepper)
        record = Record(problem, valid, stepper, method)
        march, rest = StepControl(valid, stepper, record), RestTest(valid, stepper)
        advance = tracker(problem)
        march.start()
        while not (at_rest := rest.is_reached(march)) and not march.is_done():
            advance(march.last.s, record.checkpoint())
            march.advance()
        is_stopped, at_rest = at_rest, at_rest and rest.conclude(march.last)
    except NoMinimiser:
        assert record is not None
        path = record.path(finished=False)
        is_whole = problem.horizon == path.horizon or problem.has_all_events(len(path.times) - 1)
        if not (is_whole and len(record.times) > 2):
            warn_of_face(problem, path.horizon)
        return path
    except ConvergenceError as error:
        if record is not None and record.times:
            error.args = (f"The flow stopped at s = {record.times[-1]:.6g}. {error}",)
            error.path = record.path(finished=False)
        return Failure(error)
    path = record.path(at_rest=at_rest, finished=at_rest == is_stopped)
    if at_rest and len(path.times) == 1 and not is_normal(valid, march.last):
        message = (
            f"The flow seems at rest from its start, but x is not normal to {problem.set!r} at w. "
            "Its project is too rough, as when it is rounded, to show the first steps."
        )
        return Failure(ConvergenceError(message))
    if not record.accuracy > problem.tol:
        warn_of_estimate(path, record.scale, problem)
        return path
    message = (
        f"tol = {problem.tol:.1e} is below what the solver of the implicit step can reach on "
        f"this problem. The flow reached about {record.accuracy:.1e}."
    )
    return Failure(ConvergenceError(message, path), accuracy=record.accuracy)
