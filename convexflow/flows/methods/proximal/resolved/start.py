"""The first step of a flow, and the time scale on which it moves."""

import numpy as np

from convexflow.errors import ConvergenceError
from convexflow.flows.methods.proximal.resolved.settings import ResolvedSettings
from convexflow.flows.problem import Problem
from convexflow.flows.start import start_error
from convexflow.inputs import EPSILON, largest, norm
from convexflow.numerics.proximal.cones import extent
from convexflow.numerics.steps import Step, Stepper, WarmStepper


def time_scale(problem: Problem) -> float:
    """Guess the time in which w moves by its own size or, in a set K, by the size of K."""
    A, b, distance = problem.loss.A, problem.loss.force, largest(problem.w0)
    if problem.is_inverse and problem.set is not None:
        distance = max(distance, extent(problem.set))
    return (distance or 1.0) / (largest(A.adjoint(b)) or A.norm * norm(b) or A.norm**2 or 1.0)


def first_step(
    problem: Problem, stepper: Stepper, settings: ResolvedSettings
) -> tuple[float, float, Step]:
    """Return the time scale of the start, a step so short that x is constant on it, and its end."""
    A, b = problem.loss.A, problem.loss.force
    size, origin = largest(problem.w0), np.zeros(len(b))
    fraction = max(settings.first_step * min(problem.tol, 1e-4), 100 * settings.min_step_ratio)
    clock, is_free = time_scale(problem), problem.is_inverse or not size
    if not size and problem.horizon:
        clock = min(clock, 1e3 * problem.horizon)
    failure, refinements, may_lengthen = None, 0, True
    for _ in range(settings.max_first_tries):
        tau = fraction * clock
        accuracy = 1e-3 * problem.tol * tau * norm(b)
        try:
            long = stepper.solve(origin, tau, accuracy)
            if isinstance(stepper, WarmStepper) and long.state is not None:
                stepper.guess(long.z / 4, long.state)
            short = stepper.solve(origin, tau / 4, accuracy / 4)
        except ConvergenceError as error:
            if failure is not None:
                raise
            # So short a step may be below what a conic solver resolves.
            failure, fraction = error, 100 * fraction
            continue
        seen = max(size, largest(A.adjoint(long.z)), settings.min_speed * tau * A.norm * norm(b))
        if is_free and may_lengthen and A.norm * long.error > settings.max_first_noise * seen > 0:
            # w hardly moves, as at the apex of a cone, so the solver's error would be all of it.
            longest = settings.max_first_step * min(clock, problem.horizon or clock) / tau
            fraction *= max(
                min(A.norm * long.error / (settings.max_first_noise * seen), longest), 1.0
            )
            may_lengthen = False
            continue
        noise = 4 * (long.error + 4 * short.error)
        noise += 100 * EPSILON * (tau * norm(b) + size / (A.norm or 1.0))
        bend, moved = long.z - 4 * short.z, largest(A.adjoint(long.z))
        is_short = moved <= 10 * fraction * size or (
            is_free and largest(A.adjoint(bend)) <= 1e-2 * moved + A.norm * noise
        )
        # An event within a step that is short enough for w is still looked for, once.
        refinements += is_short
        is_straight = norm(bend) <= 100 * fraction * norm(long.z) + noise
        if is_short and (is_straight or refinements > 1):
            return clock, tau, long
        shrink = settings.first_shrink
        clock *= shrink if is_short or is_free else max(fraction * size / moved, shrink)
    if problem.set is None:
        # However short the step, w jumps: to the nearest valid start.
        raise start_error(problem)
    raise ConvergenceError("The flow could not start: however short the first step, x varies.")
