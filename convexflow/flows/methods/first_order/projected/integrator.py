"""The choice of the step: passes are refined until two agree to `tol`."""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from convexflow.flows.error import Shortfall
from convexflow.flows.method import Follow, MultiPass, refine
from convexflow.flows.methods.first_order.projected.run import Pass
from convexflow.flows.methods.first_order.projected.settings import ProjectedSettings
from convexflow.flows.problem import Problem
from convexflow.flows.run import Run
from convexflow.operators import blocks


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

        for count, (run, distance) in enumerate(refine(passes(), _relative_distance)):
            if problem.step or not (current.scale and current.steps):
                break
            # Half, not a third: the orders hold only in the limit.
            error = distance / 2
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


def _relative_distance(rough: Run, fine: Run) -> float:
    """Return the largest difference of an entry of w, relative to the largest entry so far."""
    s = np.concatenate([rough.trajectory.nodes(), fine.trajectory.nodes()])
    s = np.unique(np.minimum(s, min(rough.horizon, fine.horizon)))
    differences, sizes = np.empty((2, len(s)))
    for k in blocks(len(s), len(fine.problem.w0)):
        w = fine.trajectory.dual(s[k])
        differences[k] = np.abs(w - rough.trajectory.dual(s[k])).max(axis=1)
        sizes[k] = np.abs(w).max(axis=1)
    sizes = np.maximum.accumulate(sizes)
    return float(np.divide(differences, sizes, out=np.zeros(len(s)), where=sizes > 0).max())
