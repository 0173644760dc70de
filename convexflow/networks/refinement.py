"""The factorisation as a method: ever finer runs, until two of them agree."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from convexflow.flows.error import Shortfall
from convexflow.flows.method import Follow, MultiPass, dual_distance, refine
from convexflow.flows.piece import Change, Piece
from convexflow.flows.problem import Problem
from convexflow.flows.run import Run
from convexflow.inputs import EPSILON, largest, norm
from convexflow.networks.factor_ode import Factors, FactorSteps, extend, unresolved_instability
from convexflow.potentials.jacobians import jitter

# The first run has a local error of _FIRST_ACCURACY·tol, as the errors of its steps add up.
_FIRST_ACCURACY = 0.03
# Each run divides it by this, so that the difference of two runs is about the error of the first.
_REFINEMENT = 16
# A local error below this is under the rounding of a step.
_BEST_ACCURACY = 1e-14
# Each run starts this many roundings away from the one before.
_PERTURBATION = 4
# Two runs are compared at this many of the solver's steps, which crowd where U moves.
_CHECKS = 40


@dataclass(frozen=True)
class Refinement(MultiPass):
    start: Factors
    mu: float

    def solve(self, problem: Problem, follow: Follow) -> Run:
        """Return the first run that agrees with the one before it to tol, or else the finest."""
        steps = FactorSteps(self.start, self.mu)

        def passes() -> Iterator[Run]:
            nonlocal steps
            accuracy = max(_FIRST_ACCURACY * problem.tol, _REFINEMENT * _BEST_ACCURACY)
            yield follow(_pieces(problem, steps, accuracy))
            while accuracy > _BEST_ACCURACY:
                accuracy = max(accuracy / _REFINEMENT, _BEST_ACCURACY)
                steps = FactorSteps(_perturbed(steps.start), self.mu)
                yield follow(_pieces(problem, steps, accuracy))

        for run, error in refine(passes(), _distance):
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
                # The finer run has about 1 / _REFINEMENT of the other's error. Its root leaves
                # room.
                run.ledger.measured = size * error / math.sqrt(_REFINEMENT)
                break
        return run


def _pieces(problem: Problem, steps: FactorSteps, accuracy: float) -> Iterator[Piece]:
    start = Change(0.0, problem.loss.value(problem.loss.residual(steps.primal(np.zeros(1))[0])))
    yield Piece(0.0, x=steps.primal, w=steps, nodes=steps.nodes, changes=[start])
    for s in extend(steps, problem.loss, problem.horizon or 0.0, accuracy):
        yield Piece(s, x=steps.primal, w=steps)


def _perturbed(start: Factors) -> Factors:
    """Move Q by a few roundings, so that two runs differ where rounding decides the flow."""
    errors = _PERTURBATION * EPSILON * jitter(start.Q.size).reshape(start.Q.shape)
    return replace(start, Q=start.Q * (1 + errors))


def _distance(rough: Run, fine: Run) -> float:
    """Return the largest difference of the duals, relative to their largest entry."""
    nodes = fine.trajectory.nodes()
    s = nodes[np.linspace(0, len(nodes) - 1, _CHECKS).astype(int)]
    return dual_distance(rough, fine, s) / (largest(fine.trajectory.dual(s)) or 1.0)
