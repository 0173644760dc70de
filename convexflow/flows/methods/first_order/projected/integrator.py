"""The choice of the step: passes are refined until two agree to `tol`."""

from collections.abc import Iterator
from dataclasses import dataclass

from convexflow.flows.error import Shortfall
from convexflow.flows.method import Follow, MultiPass, dual_distance, refine
from convexflow.flows.methods.first_order.projected.run import Pass
from convexflow.flows.problem import Problem
from convexflow.flows.run import Run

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


@dataclass(frozen=True)
class Projected(MultiPass):
    def solve(self, problem: Problem, follow: Follow) -> Run:
        local, current = min(max(problem.tol, 1e-4), 1e-3), Pass(problem, 0.0)

        def passes() -> Iterator[Run]:
            nonlocal local, current
            while True:
                current = Pass(problem, local)
                yield follow(current.pieces())
                local /= _REFINEMENT

        for count, (run, distance) in enumerate(refine(passes(), dual_distance)):
            if problem.step or not (current.scale and current.steps):
                break
            # Half, not a third: the orders hold only in the limit.
            error = distance / (2 * current.scale)
            if error <= problem.tol and local <= problem.tol:
                break
            steps = current.steps - _PER_JUMP * len(run.times)
            is_hopeless = steps > _ENOUGH and steps * error > _OUT_OF_REACH * problem.tol
            if count and (is_hopeless or local < _FINEST):
                run.ledger.limit = Shortfall(
                    max(error, local),
                    f"The projected scheme is of first order, and took {current.steps} steps. Pass "
                    "step= to set the work, or give the set a project method for second order.",
                )
                break
        return run
