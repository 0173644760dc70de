"""The sizes of a flow, its first step and its last time, from a few rough steps."""

import math
from dataclasses import replace

import numpy as np

from convexflow.errors import AssumptionError, ConvergenceError
from convexflow.flows.error import Shortfall
from convexflow.flows.methods.proximal.coarse.settings import CoarseSettings
from convexflow.flows.methods.proximal.coarse.sweep import Node, Scales, Solver, node_of
from convexflow.flows.piece import Lowest, State
from convexflow.flows.problem import Problem
from convexflow.flows.progress import is_out_of_time
from convexflow.flows.stopping import Rest
from convexflow.inputs import EPSILON, Array, largest, norm
from convexflow.numerics.steps import Step
from convexflow.numerics.tolerances import SOLVED


def start(
    problem: Problem, solver: Solver, horizon: float, settings: CoarseSettings
) -> tuple[list[Node], Scales, Shortfall | None]:
    """Return the first two nodes, which have the same x, the scales, and any fault of that x."""
    A, tol, size = problem.loss.A, problem.tol, largest(problem.w0)
    far, far_size = _far_step(problem, solver, horizon, settings)
    # A w0 that is small beside K says nothing of how far w is from its first event.
    is_small = size <= (settings.rough_tol * far_size if problem.is_inverse else 0.0)
    unit, shortfall = far_size if is_small else size, None
    first = rough = _first_step(problem, solver, horizon, unit, settings)
    try:
        first = _on_first_face(problem, solver, rough, unit, settings)
    except ConvergenceError as failure:
        shortfall = Shortfall(settings.first_accuracy, f"That is the accuracy of x(0). {failure}")
    speed = largest(A.adjoint(first.v)) or math.ulp(0.0)
    # Where x starts at rest, a change is measured against the data.
    residual = max(norm(first.v), tol * norm(problem.loss.b))
    scales = Scales(
        horizon,
        w=far_size,
        z=max(norm(far.z), settings.rough_tol * far_size / (largest(A.column_norms) or 1.0)),
        speed=speed,
        residual=residual or math.inf,
        slack=min(max(solver.lag / settings.easy_lag, 1.0) ** 2, settings.max_slack),
        trial=settings.first_trial * min(unit / speed, horizon) * (first.s / rough.s),
        least_jump=tol**0.25 * residual or math.inf,
    )
    origin = replace(first, index=0, s=0.0, z=np.zeros_like(first.z), size=size)
    return [origin, first], scales, shortfall


def _first_step(
    problem: Problem, solver: Solver, horizon: float, unit: float, settings: CoarseSettings
) -> Node:
    """Return a rough Euler step that moves w by less than tol·unit, or refuse the start."""
    A, speed = problem.loss.A, largest(problem.loss.A.adjoint(problem.loss.b))
    allowed = settings.first_move * problem.tol * unit
    tau = longest = min(allowed / speed if speed else math.inf, problem.tol * horizon)
    while True:
        step = solver.solve_first(tau, settings.first_accuracy * allowed, None)
        if (moved := largest(A.adjoint(step.z))) <= 2 * allowed:
            return node_of(problem, 1, tau, step, tau, largest(problem.w0))
        tau *= min(allowed / moved, 0.1)
        if tau < settings.min_first_ratio * longest:
            raise AssumptionError(
                f"w0 is not a valid start for {problem.set or problem.h!r}: however short the "
                f"first step, an entry of w moves by {moved:.3g}. The nearest valid start is "
                f"{'K.project(w0)' if problem.is_inverse else 'C.project_dual(w0)'}."
            )


def _on_first_face(
    problem: Problem, solver: Solver, rough: Node, unit: float, settings: CoarseSettings
) -> Node:
    """Return a first step whose x minimises the loss on the first face, to tol in w′.

    An error δ in w is one of δ / τ in w′ = Aᵀ(b − Ax), so the solve must be accurate to tol of its
    own move. The step is cut until a shorter one has the same w′, which is constant up to the first
    event. In an inverse flow, a w0 within tol·‖w0‖∞ of a face counts as on it, as for a restart.
    """
    A, tol, size = problem.loss.A, problem.tol, largest(problem.w0)
    # Where x starts at rest, w′ is measured against the data.
    least = tol * largest(A.adjoint(problem.loss.b))

    def speed_at(node: Node) -> float:
        return max(largest(A.adjoint(node.v)), least)

    def solved(tau: float, speed: float, state: Array | None) -> Node:
        # A rough x may overstate the speed, as where b has a large offset.
        while True:
            accuracy = max(settings.first_accuracy * tol * speed, SOLVED * unit / rough.s) * tau
            node = node_of(problem, 1, tau, solver.solve_first(tau, accuracy, state), tau, size)
            if speed_at(node) >= speed / 2 or not speed_at(node):
                return node
            speed, state = speed_at(node), node.state

    first = solved(rough.s, speed_at(rough), rough.state)
    if problem.is_inverse and unit <= size:
        return first
    while first.s > settings.min_first_ratio * rough.s:
        state = None if problem.is_inverse else first.state
        shorter = solved(settings.first_shrink * first.s, speed_at(first), state)
        if largest(A.adjoint(shorter.v - first.v)) <= tol * speed_at(shorter):
            break
        # A move that does not shrink with the step only mends a w0 that is not quite valid.
        if size and norm(shorter.z) > norm(first.z) / 2:
            break
        first = shorter
    return first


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
    # A solver that does not measure its error has the one that was asked for.
    noise = 2 * step.error / s or settings.rough_tol * problem.tol * norm(b)
    lowest = Lowest(seen[-1][1], noise=noise)
    rest = Rest(problem, first, lambda: lowest)
    reached = next(s for s, residual in seen if rest.is_reached(s, State(residual)))
    if reached > s / 4:
        raise ConvergenceError(f"The loss is still falling at s = {s:.3g}. Give a horizon.")
    return reached, lowest
