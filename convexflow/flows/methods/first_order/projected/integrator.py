"""The choice of the step: passes are refined until two agree to `tol`."""

import math

import numpy as np

from convexflow.errors import ConvergenceError, warn_inaccurate
from convexflow.flows.attempts import Failure
from convexflow.flows.methods.first_order.projected.run import Run
from convexflow.flows.methods.first_order.projected.scheme import Node, Scheme
from convexflow.flows.no_fit import warn_of_face
from convexflow.flows.path import Path, solution_of
from convexflow.flows.problem import Problem
from convexflow.flows.progress import tracker
from convexflow.flows.rest import Rest, rest_from
from convexflow.inputs import largest
from convexflow.operators import blocks

# Each pass allows a step this many times less error. That takes at most 4 times the steps, and
# leaves at most a quarter of the error, so a third of the distance between passes bounds the last.
_REFINEMENT = 16.0
# Where x moves, tol takes steps·error / tol steps. More than this would take minutes.
_OUT_OF_REACH = 50_000
# The passes then end at this many steps, which take seconds.
_ENOUGH = 3000
# The steps that locate a jump, which do not grow as the error falls and so do not count.
_PER_JUMP = 200
# They also end when a step errs by less than this, which the tolerance of a face hides.
_FINEST = 1e-10


def integrate(problem: Problem) -> Path | Failure:
    """Follow the flow to its horizon, its last event allowed, rest, or a face with no minimiser."""
    start = Scheme(problem).start()
    rest = rest_from(problem, start.x) if problem.horizon is None and start.has_fit else None
    try:
        run, path = _refine(problem, start, rest)
    except ConvergenceError as error:
        if error.path is None:
            raise
        return Failure(error)
    if not run.has_fit:
        warn_of_face(problem, path.horizon)
    path.at_rest = path.at_rest and rest is not None and rest.conclude(path.horizon)
    return path


def _refine(problem: Problem, start: Node, rest: Rest | None) -> tuple[Run, Path]:
    """Return the last pass, and its path."""
    local, coarse = min(max(problem.tol, 1e-4), 1e-3), None
    advance = tracker(problem)
    while True:
        run = Run(problem, start, rest, local)
        try:
            run.march(advance)
        except ConvergenceError as failure:
            failure.path = run.path()
            raise
        path = run.path()
        if problem.step or not (run.scale and start.has_fit):
            return run, path
        # Half, not a third: the orders hold only in the limit.
        error = math.inf if coarse is None else _distance(path, coarse) / (2 * run.scale)
        if error <= problem.tol and local <= problem.tol:
            return run, path
        steps = run.steps - _PER_JUMP * len(path.times)
        is_hopeless = steps > _ENOUGH and steps * error > _OUT_OF_REACH * problem.tol
        if coarse and (is_hopeless or local < _FINEST):
            warn_inaccurate(
                f"The projected scheme reached an error of about {max(error, local):.1e}, not "
                f"tol = {problem.tol:g}, in {run.steps} steps: it is of first order. Pass "
                "step= to set the work, or give the set a project method for second order."
            )
            return run, path
        local, coarse = local / _REFINEMENT, path


def _distance(path: Path, other: Path) -> float:
    """Return the largest difference of the two duals, which is at a node of one of them."""
    s = np.concatenate(
        [solution_of(path).trajectory.nodes(), solution_of(other).trajectory.nodes()]
    )
    s = s[s <= min(path.horizon, other.horizon)]
    parts = blocks(len(s), len(solution_of(path).problem.w0))
    return max(largest(path.dual(s[part]) - other.dual(s[part])) for part in parts)
