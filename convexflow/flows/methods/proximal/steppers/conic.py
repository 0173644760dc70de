"""The implicit step on a set that gives CVXPY `constraints`."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from convexflow.flows.problem import Problem
from convexflow.inputs import Array, largest
from convexflow.numerics.conic.fit import Fit, Scaled, solve_in_units, unit_matrix
from convexflow.numerics.conic.solvers import Program, as_solver
from convexflow.numerics.conic.support import checked
from convexflow.numerics.steps import Step
from convexflow.sets.derived.by_constraints import ByConstraints
from convexflow.sets.derived.registry import derivation
from convexflow.sets.plan import basis


@dataclass(frozen=True)
class ConicSettings:
    # A residual only estimates the error, so a step asks the solver for margin·accuracy.
    margin: float = 0.01
    # The unit of the multipliers is max(max‖Aⱼ‖·τ‖b‖∞, min_force·length), so that those of a short
    # step too are near 1.
    min_force: float = 1e-3


class ConicStepper:
    """Steps by a conic solver. CVXPY compiles the set once, and a step changes only vectors."""

    def __init__(self, problem: Problem, settings: ConicSettings | None = None) -> None:
        self._settings = settings or ConicSettings()
        C, loss, solver = problem.set, problem.loss, as_solver(problem.solver)
        assert C is not None
        derived = derivation(C, basis(C))
        form = (derived if isinstance(derived, ByConstraints) else ByConstraints(C)).form
        self._problem = problem
        if not problem.is_inverse:
            self._fit = Fit(form, loss.A, loss.b, problem.w0, solver)
            return
        matrix, self._gain = unit_matrix(loss.A)
        rows = sparse.hstack([sparse.eye_array(form.size, form.variables), -matrix.T])
        self._form = form.with_equalities(rows, np.zeros(form.size))
        self._set, self._program = form, Program(self._form, solver)
        self._length = 0.0

    def solve(self, z: Array, tau: float, accuracy: float) -> Step:
        step = self._inverse_step if self._problem.is_inverse else self._limiting_step
        return step(z, tau, self._settings.margin * accuracy)

    def _limiting_step(self, z: Array, tau: float, accuracy: float) -> Step:
        problem, gain = self._problem, self._fit.gain
        x, found = self._fit.solve(problem.dual(z), tau, accuracy * gain)
        error = checked(found).residual * found.force
        return Step(x, z + tau * problem.loss.residual(x), _gap(found), error / gain)

    def _inverse_step(self, z: Array, tau: float, accuracy: float) -> Step:
        """Find the move y nearest to τb that keeps w + Aᵀy in K. Its multiplier is τx."""
        form, gain, w = self._form, self._gain, self._problem.dual(z)
        free_move = gain * tau * self._problem.loss.b
        h, q, d = np.append(self._set.h, w), np.zeros(form.variables), np.zeros(form.variables)
        q[-len(z) :] = -free_move

        def solve(length: float) -> Scaled:
            force = max(largest(free_move), self._settings.min_force * length)
            d[-len(z) :] = length / force
            solution = self._program.solve(d, q / force, h / length, accuracy * gain / length)
            return Scaled(solution, length, force)

        size = max(largest(w), largest(free_move))
        found = checked(solve_in_units(self._set, solve, size, self._length))
        self._length, unit = found.length, tau * gain * gain
        x = -found.solution.y[-len(w) :] * (found.force / unit)
        error = found.residual * max(found.length, found.force) / gain
        return Step(
            x, z + found.solution.u[-len(z) :] * (found.length / gain), _gap(found) / unit, error
        )


def _gap(found: Scaled) -> float:
    """Bound the duality gap: the slack left in the cones, and the work of the residuals."""
    u, s, y = found.solution.u, found.solution.s, found.solution.y
    work = found.residual * float(np.abs(u).sum() + np.abs(y).sum())
    return (abs(float(s @ y)) + work) * found.length * found.force
