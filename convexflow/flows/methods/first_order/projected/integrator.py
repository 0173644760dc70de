"""The choice of the step: passes are refined until two agree to `tol`."""

from collections.abc import Iterator
from dataclasses import dataclass, field

from convexflow.flows.error import Shortfall
from convexflow.flows.method import Follow, MultiPass, dual_distance, refine
from convexflow.flows.methods.first_order.projected.run import Pass
from convexflow.flows.methods.first_order.projected.settings import ProjectedSettings
from convexflow.flows.problem import Problem
from convexflow.flows.run import Run


@dataclass(frozen=True)
class Projected(MultiPass):
    settings: ProjectedSettings = field(default_factory=ProjectedSettings)

    def solve(self, problem: Problem, follow: Follow) -> Run:
        settings, (low, high) = self.settings, self.settings.first_local
        local, current = min(max(problem.tol, low), high), Pass(problem, 0.0, settings)

        def passes() -> Iterator[Run]:
            nonlocal local, current
            while True:
                current = Pass(problem, local, settings)
                yield follow(current.pieces())
                local /= settings.refinement

        for count, (run, distance) in enumerate(refine(passes(), dual_distance)):
            if problem.step or not (current.scale and current.steps):
                break
            # Half, not a third: the orders hold only in the limit.
            error = distance / (2 * current.scale)
            if error <= problem.tol and local <= problem.tol:
                break
            steps = current.steps - settings.steps_per_jump * len(run.times)
            is_hopeless = (
                steps > settings.enough_steps
                and steps * error > settings.hopeless_steps * problem.tol
            )
            if count and (is_hopeless or local < settings.min_local):
                run.ledger.limit = Shortfall(
                    max(error, local),
                    f"The projected scheme is of first order, and took {current.steps} steps. Pass "
                    "step= to set the work, or give the set a project method for second order.",
                )
                break
        return run
