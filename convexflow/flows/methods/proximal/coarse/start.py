"""The sizes of a flow, its first step and its last time, from a few rough steps."""

import math
from dataclasses import replace

import numpy as np

from convexflow.errors import AssumptionError, ConvergenceError
from convexflow.flows.methods.bdf import Node
from convexflow.flows.methods.proximal.coarse.settings import CoarseSettings
from convexflow.flows.methods.proximal.coarse.sweep import Scales, Solver, node_of
from convexflow.flows.piece import Lowest, State
from convexflow.flows.problem import Problem
from convexflow.flows.progress import is_out_of_time
from convexflow.flows.stopping import Rest
from convexflow.inputs import EPSILON, Array, largest, norm
from convexflow.numerics.steps import Step


def start(
    problem: Problem, solver: Solver, horizon: float, settings: CoarseSettings
) -> tuple[list[Node], Scales, float]:
    """Return the first two nodes, the scales, and about how far z goes."""
    A, origin = problem.loss.A, np.zeros(len(problem.loss.b))
    far, size = _far_step(problem, solver, horizon, settings)
    speed = largest(A.adjoint(problem.loss.b))
    allowed = settings.first_move * problem.tol * size
    tau = longest = min(allowed / speed if speed else math.inf, problem.tol * horizon)
    while True:
        step = solver.solve(origin, tau, settings.first_accuracy * allowed, None)
        if (moved := largest(A.adjoint(step.z))) <= 2 * allowed:
            break
        tau *= min(allowed / moved, 0.1)
        if tau < settings.min_first_ratio * longest:
            raise AssumptionError(
                f"w0 is not a valid start for {problem.set or problem.h!r}: however short the "
                f"first step, an entry of w moves by {moved:.3g}. The nearest valid start is "
                f"{'K.project(w0)' if problem.is_inverse else 'C.project_dual(w0)'}."
            )
    first = node_of(problem, 1, tau, step, tau)
    # Where x starts at rest, a change is measured against the data.
    residual = max(norm(first.v), problem.tol * norm(problem.loss.b))
    least_jump = problem.tol**0.25 * residual or math.inf
    scales = Scales(horizon, size, largest(A.adjoint(first.v)), least_jump)
    length = max(norm(far.z), settings.rough_tol * size / (largest(A.column_norms) or 1.0))
    return [replace(first, index=0, s=0.0, z=origin), first], scales, length


def _far_step(
    problem: Problem, solver: Solver, tau: float, settings: CoarseSettings
) -> tuple[Step, float]:
    """Return one rough step from 0, and the size of w at its ends."""
    A, b = problem.loss.A, problem.loss.b
    size = first = largest(problem.w0) + tau * largest(A.adjoint(b)) or 1.0
    state = None
    while True:
        step = solver.solve(np.zeros(len(b)), tau, settings.rough_tol * size, state)
        found, state = max(largest(problem.w0), largest(problem.dual(step.z))), step.state
        # A w that stays at 0 has no size but that of its rounding.
        if found >= size / 3 or size <= math.sqrt(EPSILON) * first:
            return step, max(found, size / 3)
        size = max(found, settings.rough_tol * size)


def time_of_rest(
    problem: Problem, solver: Solver, settings: CoarseSettings
) -> tuple[float, Lowest | None]:
    """Return a time by which the flow is at rest, from Euler steps that double, and their end.

    If the time limit passes first, return the time that those steps have reached, and no end.
    """
    A, b = problem.loss.A, problem.loss.b
    speed = largest(A.adjoint(b)) or largest(A.column_norms) ** 2 or 1.0
    size = _far_step(problem, solver, (largest(problem.w0) or 1.0) / speed, settings)[1]
    while problem.is_inverse and size < 1 / EPSILON**2:
        # w fills K, whose size may be any.
        last, size = (
            size,
            _far_step(problem, solver, size / speed / settings.rough_tol, settings)[1],
        )
        if size < last / math.sqrt(settings.rough_tol):
            break
    z, state, s, tau = np.zeros(len(b)), None, 0.0, problem.tol * size / speed
    seen: list[tuple[float, Array]] = []
    first = np.zeros(0)
    while s < settings.look_ahead * size / speed:
        # Only b − Ax is wanted, which a long step gives well however rough its w is.
        step = solver.solve(
            z, tau, settings.rough_tol * problem.tol * max(size, tau * speed), state
        )
        z, state, s = step.z, step.state, s + tau
        first = first if seen else step.x
        seen.append((s, problem.loss.residual(step.x)))
        tau = s
        if is_out_of_time():
            return s, None
    lowest = Lowest(seen[-1][1])
    rest = Rest(problem, first, lambda: lowest)
    reached = next(s for s, residual in seen if rest.is_reached(s, State(residual)))
    if reached > s / 4:
        raise ConvergenceError(f"The loss is still falling at s = {s:.3g}. Give a horizon.")
    return reached, lowest
