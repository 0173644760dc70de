"""The start and the end of a flow whose x is ∇h*(w), and so never jumps."""

import numpy as np

from convexflow.errors import AssumptionError, InputError
from convexflow.flows.problem import Problem
from convexflow.flows.trajectory import Event
from convexflow.inputs import Array


def last_time(problem: Problem) -> float | None:
    """Return the horizon. The only event is the start, so max_events ends the flow only there."""
    return 0.0 if problem.has_all_events(0) else problem.horizon


def first_point(problem: Problem) -> Array:
    """Return x at the start, which must be a valid one."""
    try:
        with np.errstate(all="ignore"):
            x = problem.h.mirror_map(problem.w0.reshape(problem.shape))
    except InputError as error:
        raise AssumptionError(f"The flow cannot start from w0. {error}") from error
    if not problem.loss.is_quadratic:
        with np.errstate(all="ignore"):
            if not np.isfinite(problem.loss.residual(x.ravel())).all():
                raise AssumptionError("The flow cannot start from w0: the loss overflows at its x.")
    return x.ravel()


def first_event(problem: Problem, x: Array) -> Event:
    """Return the start, which is the only event: x never jumps."""
    with np.errstate(over="ignore"):
        return Event(0.0, (), (), problem.loss.value_at(x, problem.loss.residual(x)))
