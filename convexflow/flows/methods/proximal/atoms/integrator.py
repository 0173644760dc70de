"""Passes at finer and finer accuracy, until two of them agree to tol.

Most jumps of x cost an implicit step nothing, and no local estimate can tell which. So the error is
measured at the nodes. Between them it is that of the chord, which the slopes tell.

On a curved set `support_point` places an atom only to the root of the rounding of σ. All
passes share that error, so it is added to the estimate, and no pass aims below it.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field

from convexflow.errors import ConvergenceError
from convexflow.flows.error import Shortfall
from convexflow.flows.method import Follow, MultiPass
from convexflow.flows.methods.proximal.atoms.record import pieces
from convexflow.flows.methods.proximal.atoms.settings import AtomSettings
from convexflow.flows.methods.proximal.atoms.steps import Pass, TooSlack
from convexflow.flows.problem import Problem
from convexflow.flows.run import Run, distance
from convexflow.inputs import norm
from convexflow.numerics.tolerances import DOUBTFUL, FORMULA, SOLVED


@dataclass(frozen=True)
class AtomSteps(MultiPass):
    settings: AtomSettings = field(default_factory=AtomSettings)

    def solve(self, problem: Problem, follow: Follow) -> Run:
        assert problem.atoms is not None
        settings, loss = self.settings, problem.loss
        floor = SOLVED if problem.atoms.polyhedral else DOUBTFUL / 2
        first = settings.first_pass * min(max(problem.tol, floor), settings.loosest)
        passes = self._passes(problem, follow, first)
        run, _ = next(passes)
        error, record, idle, obstacle = math.inf, math.inf, 0, ""
        while error > max(problem.tol, floor) and idle < settings.patience:
            try:
                coarse, (run, steps) = run, next(passes)
            except ConvergenceError as failure:
                if error == math.inf:
                    raise
                obstacle = f" {failure}"
                break
            factor, size = settings.margin / (settings.refinement - 1), run.ledger.size
            relative, length = distance(coarse, run, coarse.trajectory.nodes())
            rounding = (
                FORMULA * min(steps.reach, run.horizon) * norm(loss.force) * loss.A.column_norms
            )
            floor = max(floor, math.sqrt(steps.violation))
            error = max(math.hypot(factor * relative, steps.relative_chord), floor)
            run.ledger.measured = (
                math.hypot(factor * length, steps.chord) + floor * size + norm(rounding)
            )
            record, idle = (error, 0) if error < record / 2 else (record, idle + 1)
        cause = "It is below what steps on the atoms from support_point can reach."
        run.ledger.limit = Shortfall(error, cause + obstacle, may_retry=True)
        return run

    def _passes(self, problem: Problem, follow: Follow, eta: float) -> Iterator[tuple[Run, Pass]]:
        settings, horizon, slack = self.settings, None, math.inf
        while True:
            slack = min(slack, (settings.angle * eta) ** 2)
            steps = Pass(problem, eta, slack, settings)
            try:
                run = follow(pieces(problem, steps, settings), horizon)
            except TooSlack:
                slack /= settings.tightening
                continue
            yield run, steps
            eta, slack = eta / settings.refinement, slack / settings.refinement
            horizon = run.horizon
