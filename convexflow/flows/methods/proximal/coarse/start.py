"""The sizes of a flow, its first step and its last time, from a few rough steps."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from convexflow.errors import AssumptionError, ConvergenceError
from convexflow.flows.error import Shortfall
from convexflow.flows.methods.proximal.coarse.escape import Escape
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
    residual = max(norm(first.v), tol * norm(problem.loss.force))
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
    A, speed = problem.loss.A, largest(problem.loss.A.adjoint(problem.loss.force))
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
    least = tol * largest(A.adjoint(problem.loss.force))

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
    A, b = problem.loss.A, problem.loss.force
    size = first = largest(problem.w0) + tau * largest(A.adjoint(b)) or 1.0
    state = None
    while True:
        step = solver.solve(np.zeros(len(b)), tau, settings.rough_tol * size, state)
        found, state = max(largest(problem.w0), largest(problem.dual(step.z))), step.state
        # A w that stays at 0 has no size but that of its rounding.
        if found >= size / 3 or size <= math.sqrt(EPSILON) * first:
            return step, max(found, size / 3)
        size = max(found, settings.rough_tol * size)


def last_time(
    problem: Problem, solver: Solver, escape: Escape, settings: CoarseSettings
) -> tuple[float, Lowest | None]:
    """Return about when the flow ends, from Euler steps that double, and where, if that is at rest.

    It ends at its horizon, at `target_loss`, where x runs off, or when the time limit has passed.
    """
    loss, target, latest = problem.loss, problem.target_loss, problem.horizon or math.inf
    if problem.horizon is not None and target is None:
        return problem.horizon, None
    speed = largest(loss.A.adjoint(loss.force)) or largest(loss.A.column_norms) ** 2 or 1.0
    size = _size_of_dual(problem, solver, speed, settings)
    clock, tol = size / speed, problem.tol

    def doubling(first: float, accuracy: Callable[[float], float]) -> Iterator[Node]:
        node = None
        while node is None or node.s < min(settings.look_ahead * clock, latest):
            z, s, state = (
                (0 * loss.force, 0.0, None) if node is None else (node.z, node.s, node.state)
            )
            tau = s or first
            step = solver.solve(z, tau, settings.rough_tol * speed * accuracy(tau), state)
            yield (node := node_of(problem, 0, s + tau, step, tau, size))

    def is_over(seen: list[Node]) -> bool:
        last = seen[-1]
        if target is not None and loss.value_at(last.x, last.v) <= target:
            return True
        has_escaped = len(seen) > 1 and escape.is_seen(seen[0].v, seen[-2].v, last.v)
        return has_escaped or is_out_of_time()

    # A target needs the loss only roughly. Rest needs b − Ax to tol, which a long step gives
    # however rough its w is.
    rough = doubling(settings.first_trial * clock, lambda tau: max(min(clock, tau), tol * tau))
    sharp = doubling(tol * clock, lambda tau: tol * max(clock, tau))
    for steps in [rough] * (target is not None) + [sharp] * (problem.horizon is None):
        seen: list[Node] = []
        for node in steps:
            seen.append(node)
            if is_over(seen):
                return min(node.s, latest), None
    if problem.horizon is not None:
        return problem.horizon, None
    # A solver that does not measure its error has the one that was asked for.
    noise = 2 * node.error / node.s or settings.rough_tol * tol * norm(loss.force)
    lowest = Lowest(node.v, node.x, noise)
    rest = Rest(problem, seen[0].x, lambda: lowest)
    reached = next(each.s for each in seen if rest.is_reached(each.s, State(each.v, each.x)))
    if reached > node.s / 4:
        raise ConvergenceError(f"The loss is still falling at s = {node.s:.3g}. Give a horizon.")
    return reached, lowest


def _size_of_dual(
    problem: Problem, solver: Solver, speed: float, settings: CoarseSettings
) -> float:
    """Return about the largest entry of w by the time that x has begun to move."""
    size = _far_step(problem, solver, (largest(problem.w0) or 1.0) / speed, settings)[1]
    while problem.is_inverse and size < 1 / EPSILON**2:
        # w fills K, whose size may be any.
        last, tau = size, size / speed / settings.rough_tol
        size = _far_step(problem, solver, tau, settings)[1]
        if size < last / math.sqrt(settings.rough_tol):
            break
    return size
