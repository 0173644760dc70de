"""Smooth flows: where h* is differentiable, z' = b − A∇h*(w0 + Aᵀz) is a stiff ODE.

Its right side is monotone, so a curve with the defect d stays within ∫‖d‖ of the flow. That gives
the error bound, with d sampled at the nodes of each step, between them, and at its start.
"""

import math

import numpy as np

from convexflow.errors import AssumptionError, ConvergenceError, InputError, warn_inaccurate
from convexflow.flows.path import Path
from convexflow.flows.problem import Problem
from convexflow.flows.progress import progress_bar
from convexflow.flows.rest import Rest
from convexflow.flows.smooth.stepper import Step, Stepper
from convexflow.flows.smooth.trajectory import Collocation
from convexflow.flows.trajectory import Event
from convexflow.inputs import EPSILON, MAX_ENTRIES, Array, largest, norm

# A flow that takes more steps is stuck, as on a mirror map that is noisy or jumps.
_MAX_STEPS = 200_000
# Room for the peak of the defect between the points where it is sampled.
_PEAK = 2.0
# `tol` is a promise about w. Rounding in x is reported once it is above both tol and this.
_PRIMAL_ROUNDING = 1e-5


def applies(problem: Problem) -> bool:
    """Return whether the potential has a mirror map."""
    return problem.h._is_smooth


def first_residual(problem: Problem) -> Array:
    """Return b − Ax at the start, which must be a valid one."""
    try:
        with np.errstate(all="ignore"):
            x = problem.h.mirror_map(problem.w0.reshape(problem.shape))
    except InputError as error:
        raise AssumptionError(f"The flow cannot start from w0. {error}") from error
    return problem.loss._residual(x.ravel())


def first_event(problem: Problem, first: Array) -> Event:
    """Return the start, which is the only event: x never jumps."""
    with np.errstate(over="ignore"):
        return Event(0.0, (), (), problem.loss._value(first))


def integrate(problem: Problem) -> Path:
    """Follow the flow to its horizon, or to rest."""
    first = first_residual(problem)
    horizon = math.inf if problem.horizon is None else problem.horizon
    if problem.max_events == 0:
        horizon = 0.0
    rest = Rest(problem, first) if horizon == math.inf else None
    steps: list[Step] = []
    with np.errstate(all="ignore"), progress_bar(problem, "smooth") as report:
        stepper = Stepper(problem, first)
        limit = min(_MAX_STEPS, MAX_ENTRIES // (16 * len(first)))
        while (state := stepper.state).s < horizon:
            if rest is not None and rest.is_reached(state.s, state.r, state.noise):
                break
            step = stepper.advance(horizon) if len(steps) < limit else None
            if step is None:
                raise _failure(problem, stepper, _path(problem, first, steps), len(steps) >= limit)
            steps.append(step)
            report(step.end.s)
    _report_rounding(problem, first, steps, stepper.dual_scale)
    return _path(problem, first, steps, at_rest=rest is not None)


def _path(problem: Problem, first: Array, steps: list[Step], *, at_rest: bool = False) -> Path:
    times = np.array([0.0, *(step.end.s for step in steps)])
    states = np.array([np.zeros(len(first)), *(step.end.z for step in steps)])
    defects = np.array([step.defect + step.end.noise for step in steps])
    drift = _PEAK * math.sqrt(len(first)) * float(np.diff(times) @ defects)
    drift += EPSILON * sum(map(norm, states))
    return Path(
        problem,
        Collocation(problem, times, states, [step.slopes for step in steps]),
        [first_event(problem, first)],
        method="smooth",
        horizon=times[-1],
        error_bound=problem.loss._map.norm * drift + EPSILON * norm(problem.w0),
        at_rest=at_rest,
    )


def _report_rounding(problem: Problem, first: Array, steps: list[Step], dual_scale: float) -> None:
    if not steps:
        return
    size = max(largest(first), largest(problem.loss.b)) or 1.0
    primal = max(step.end.noise for step in steps) / size
    widest = largest(problem.loss._map.column_norms)
    dual = EPSILON * (1 + widest * largest(steps[-1].end.z) / (dual_scale or 1.0))
    if dual > problem.tol:
        warn_inaccurate(f"Rounding leaves w accurate to about {dual:.0e}, not {problem.tol:g}.")
    elif primal > max(problem.tol, _PRIMAL_ROUNDING):
        warn_inaccurate(
            f"x is accurate only to about {primal:.0e}: the mirror map of {problem.h!r} amplifies "
            "the rounding of w. So sharp a flow is best computed as its limiting flow."
        )


def _failure(problem: Problem, stepper: Stepper, path: Path, is_long: bool) -> ConvergenceError:
    """Return the error for a flow that cannot go on, or raise that of a faulty mirror map."""
    if stepper.fault is not None and not is_long:
        is_here = largest(stepper.fault - problem.dual(stepper.state.z))
        if is_here <= math.sqrt(EPSILON) * stepper.dual_scale:
            problem.h.mirror_map(stepper.fault.reshape(problem.shape))
    cause = "it took too many steps" if is_long else "its steps fell to the rounding of the time"
    return ConvergenceError(
        f"The smooth flow of {problem.h!r} stopped at s = {path.horizon:.6g}: {cause}. Its mirror "
        'map may jump, or be too sharp or too noisy for tol. Try method="implicit".',
        path,
    )
