"""Smooth flows: where h* is differentiable, z' = b − A∇h*(w0 + Aᵀz) is a stiff ODE.

Its right side is monotone, so a curve with the defect d stays within ∫‖d‖ of the flow. That gives
the error bound, with d sampled at the nodes of each step, between them, and at its start. For
another loss than a quadratic, z' = −∇f(A∇h*(w0 + Aᵀz)), and there is no such bound.
"""

import math
from functools import partial

import numpy as np

from convexflow.accuracy import MIRROR_MAP
from convexflow.errors import ConvergenceError, warn_inaccurate
from convexflow.flows.attempts import Failure
from convexflow.flows.methods.collocation.scheme import STAGES
from convexflow.flows.methods.collocation.stepper import Step, Stepper
from convexflow.flows.methods.collocation.trajectory import Collocation
from convexflow.flows.mirror import first_event, first_point, last_time
from convexflow.flows.path import Path
from convexflow.flows.problem import Problem
from convexflow.flows.progress import tracker
from convexflow.flows.rest import Rest, diverges, rest_from
from convexflow.inputs import EPSILON, MAX_ENTRIES, Array, largest, norm

# A flow that takes more steps is stuck, as on a mirror map that is noisy or jumps.
_MAX_STEPS = 200_000
# Room for the peak of the defect between the points where it is sampled.
_PEAK = 2.0
# On a curved boundary Newton's method converges only within 1 / μ of the path. Its failures are
# counted over this many steps: several transitions.
_WINDOW = 64
# The flow crawls if most of them fail and they cover less than this share of the time.
_CRAWL = 0.05
# That counts only if the relative rounding in Ax is above this, as it is for μ > 1e6.
_SHARP = 2e-9
# Whatever the cause, a window that adds less than this share to the time so far has stalled.
_STALL = 1e-8
# Steps that shrink to nothing before a failure of the mirror map end this near it, relative to w.
_AT_FAULT = 256 * EPSILON


def integrate(problem: Problem, *, has_fallback: bool) -> Path | Failure:
    """Follow the flow to its horizon, or to rest.

    x is read off w, so it carries μ times the rounding of w. With a fallback, the method fails
    as soon as that is too much or the steps crawl. With none it goes on as far as it can.
    """
    start = first_point(problem)
    first = problem.loss.residual(start)
    size = max(largest(first), largest(problem.loss.force)) or 1.0
    with np.errstate(all="ignore"):
        stepper = Stepper(problem, first)
    rest = rest_from(problem, start) if last_time(problem) is None else None
    steps, fault = _march(problem, start, stepper, rest, size, has_fallback)
    if fault is None:
        _report_rounding(problem, stepper, max((s.end.noise for s in steps), default=0.0) / size)
        at_rest = rest is not None and rest.conclude(stepper.state.s)
        return _path(problem, start, steps, at_rest=at_rest)
    path = _path(problem, start, steps)
    if rest is not None and not rest.has_minimiser:
        rest.conclude(path.horizon)
        return path
    if problem.horizon is None and diverges(path):
        return path
    message = f"The flow of {problem.h!r} stopped at s = {stepper.state.s:.6g}: {fault}."
    if has_fallback:
        return Failure(ConvergenceError(message, path))
    bad, reach = stepper.fault, _AT_FAULT * stepper.dual_scale
    if bad is not None and largest(bad - problem.dual(stepper.state.z)) <= reach:
        # The mirror map fails within rounding of the path, and its own error says more.
        with np.errstate(all="ignore"):
            problem.h.mirror_map(bad.reshape(problem.shape))
    message += (
        " Its mirror map jumps, or is too sharp or too noisy for tol. Add prox(self, x, step) to "
        "its class."
    )
    return Failure(ConvergenceError(message, path))


def _march(
    problem: Problem,
    start: Array,
    stepper: Stepper,
    rest: Rest | None,
    size: float,
    has_fallback: bool,
) -> tuple[list[Step], str | None]:
    """Return the steps, and why they ended early, if they did."""
    horizon = math.inf if (end := last_time(problem)) is None else end
    limit = min(_MAX_STEPS, MAX_ENTRIES // (4 * STAGES * len(stepper.state.r)))
    max_noise = max(problem.tol, MIRROR_MAP.warn_above) if has_fallback else MIRROR_MAP.refuse_above
    steps: list[Step] = []
    advance, so_far = tracker(problem), partial(_path, problem, start, steps)
    mark, failures = 0.0, 0
    with np.errstate(all="ignore"):
        while (state := stepper.state).s < horizon:
            if rest is not None and rest.is_reached(state.s, state.r, state.noise, stepper.point):
                break
            if len(steps) == limit:
                return steps, f"it took {limit} steps"
            if (step := stepper.advance(horizon)) is None:
                return steps, "its steps fell to the rounding of the time"
            if step.end.noise > max_noise * size:
                return steps, "the rounding of w swamps x"
            steps.append(step)
            advance(step.end.s, so_far)
            if has_fallback and len(steps) % _WINDOW == 0:
                is_slow = state.s - mark < _CRAWL * (problem.horizon or state.s)
                is_failing = stepper.failures - failures > _WINDOW / 2
                is_stalled = state.s - mark < _STALL * state.s
                if is_stalled or (is_slow and is_failing and state.noise > _SHARP * size):
                    return steps, "it crawls"
                mark, failures = state.s, stepper.failures
    return steps, None


def _path(problem: Problem, start: Array, steps: list[Step], *, at_rest: bool = False) -> Path:
    rows = problem.loss.A.shape[0]
    times = np.array([0.0, *(step.end.s for step in steps)])
    states = np.array([np.zeros(rows), *(step.end.z for step in steps)])
    defects = np.array([step.defect + step.end.noise for step in steps])
    drift = _PEAK * math.sqrt(rows) * float(np.diff(times) @ defects)
    drift += EPSILON * sum(map(norm, states))
    rounding = 4 * EPSILON * (norm(problem.w0) + problem.loss.A.norm * max(map(norm, states)))
    return Path(
        problem,
        Collocation(problem, times, states, [step.slopes for step in steps]),
        [first_event(problem, start)],
        method="smooth",
        horizon=times[-1],
        error_estimate=max((step.error for step in steps), default=0.0) + rounding,
        error_bound=problem.loss.A.norm * drift + EPSILON * norm(problem.w0),
        at_rest=at_rest,
    )


def _report_rounding(problem: Problem, stepper: Stepper, primal: float) -> None:
    terms = largest(problem.loss.A.column_norms) * largest(stepper.state.z)
    dual = EPSILON * (1 + terms / (stepper.dual_scale or math.inf))
    if dual > problem.tol:
        warn_inaccurate(f"Rounding leaves w accurate to about {dual:.0e}, not {problem.tol:g}.")
    elif not MIRROR_MAP.accepts(primal, problem.tol):
        warn_inaccurate(
            f"x is accurate only to about {primal:.0e}: the mirror map of {problem.h!r} amplifies "
            "the rounding of w. Add prox(self, x, step) to its class."
        )
