"""The factorisation as a method: ever finer runs, until two of them agree."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from convexflow.flows.error import Shortfall
from convexflow.flows.method import Follow, MultiPass, dual_distance, refine
from convexflow.flows.piece import Change, Piece
from convexflow.flows.problem import Problem
from convexflow.flows.run import Run
from convexflow.inputs import EPSILON, largest, norm
from convexflow.networks.factor_ode import Factors, FactorSteps, extend, unresolved_instability
from convexflow.potentials.jacobians import jitter


@dataclass(frozen=True)
class RefinementSettings:
    # The first run has a local error of first_accuracy·tol, as the errors of its steps add up.
    first_accuracy: float = 0.03
    # The next has accuracy / refinement, so that their difference is about the error of the first.
    refinement: float = 16
    # The last has best_accuracy. A smaller local error is under the rounding of a step.
    best_accuracy: float = 1e-14
    # Each run starts from the Q of the one before, changed by about perturbation·ε·|Q|.
    perturbation: float = 4
    # Two runs are compared at `checks` of the solver's nodes, which crowd where U moves.
    checks: int = 40


@dataclass(frozen=True)
class Refinement(MultiPass):
    start: Factors
    mu: float
    settings: RefinementSettings = field(default_factory=RefinementSettings)

    def solve(self, problem: Problem, follow: Follow) -> Run:
        """Return the first run that agrees with the one before it to tol, or else the finest."""
        steps, settings = FactorSteps(self.start, self.mu), self.settings

        def passes() -> Iterator[Run]:
            nonlocal steps
            accuracy = max(
                settings.first_accuracy * problem.tol, settings.refinement * settings.best_accuracy
            )
            yield follow(_pieces(problem, steps, accuracy))
            while accuracy > settings.best_accuracy:
                accuracy = max(accuracy / settings.refinement, settings.best_accuracy)
                steps = FactorSteps(_perturbed(steps.start, settings), self.mu)
                yield follow(_pieces(problem, steps, accuracy))

        for run, error in refine(passes(), partial(_distance, settings.checks)):
            cause = (
                "That is how far the two finest runs of the factorisation differ. Rounding limits "
                "the accuracy, most where the flow passes near a saddle."
            )
            if (
                error <= problem.tol
                and (s := unresolved_instability(steps, problem.loss)) is not None
            ):
                error = math.inf
                cause = (
                    f"Near s = {s:.3g} the factorisation is within rounding of an unstable path, "
                    "so rounding decides when it leaves. What follows may be far off. A start in "
                    "general position avoids this."
                )
            size = max(norm(problem.w0), norm(steps(np.array([run.horizon]))))
            run.ledger.limit, run.ledger.measured = Shortfall(error, cause), size * error
            if error <= problem.tol:
                # The finer run has about error / refinement. The root leaves room.
                run.ledger.measured = size * error / math.sqrt(settings.refinement)
                break
        return run


def _pieces(problem: Problem, steps: FactorSteps, accuracy: float) -> Iterator[Piece]:
    start = Change(0.0, problem.loss.value(problem.loss.residual(steps.primal(np.zeros(1))[0])))
    yield Piece(0.0, x=steps.primal, w=steps, nodes=steps.nodes, changes=[start])
    for s in extend(steps, problem.loss, problem.horizon or 0.0, accuracy):
        yield Piece(s, x=steps.primal, w=steps)


def _perturbed(start: Factors, settings: RefinementSettings) -> Factors:
    """Move Q by a few roundings, so that two runs differ where rounding decides the flow."""
    errors = settings.perturbation * EPSILON * jitter(start.Q.size).reshape(start.Q.shape)
    return replace(start, Q=start.Q * (1 + errors))


def _distance(checks: int, rough: Run, fine: Run) -> float:
    """Return the largest difference of the duals, relative to their largest entry."""
    nodes = fine.trajectory.nodes()
    s = nodes[np.linspace(0, len(nodes) - 1, checks).astype(int)]
    return dual_distance(rough, fine, s) / (largest(fine.trajectory.dual(s)) or 1.0)
