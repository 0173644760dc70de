"""The implicit step where AᵀA = cI: it is x = prox of h / (τc), at (w + τAᵀb) / (τc)."""

import numpy as np

from convexflow.flows.methods.proximal.steppers.proximal import FlatProx
from convexflow.flows.problem import Problem
from convexflow.inputs import Array, largest, norm
from convexflow.numerics.proximal import prox_model
from convexflow.numerics.steps import Step
from convexflow.numerics.tolerances import FORMULA
from convexflow.operators import LinearMap

# AᵀA = cI must hold to the relative error _ORTHOGONAL: the rounding of a large orthogonal factor,
# or of a fast transform.
_ORTHOGONAL = 1e-14
# The second call is at x + _BETWEEN·(y − x). Halving would round as the first did.
_BETWEEN = 0.3


def is_isotropic(A: LinearMap) -> bool:
    """Return whether AᵀA is a positive multiple of I, by its diagonal and one random vector."""
    gain = largest(A.column_norms)
    if A.shape[0] < A.shape[1] or not gain or np.ptp(A.column_norms) > _ORTHOGONAL * gain:
        return False
    probe = np.random.default_rng(0).standard_normal(A.shape[1])
    return norm(A.adjoint(A.apply(probe) / gain) / gain - probe) <= _ORTHOGONAL * norm(probe)


class OneProxStepper:
    """Steps by one call of the prox. A second call measures the error of the first."""

    lag = 1.0

    def __init__(self, problem: Problem) -> None:
        self._problem, self._prox = problem, FlatProx(problem)
        self.model = prox_model(self._prox, problem.loss.A, problem.loss.b)
        self._gain = largest(problem.loss.A.column_norms)
        self._target = problem.loss.A.adjoint(problem.loss.b) / self._gain / self._gain

    def solve(self, z: Array, tau: float, accuracy: float, state: Array | None = None) -> Step:
        weight = tau * self._gain * self._gain
        y = self._problem.dual(z) / weight + self._target
        x = self._prox(y, 1 / weight)
        # Every point between x and y has the same prox, for a step that is as much shorter.
        again = self._prox(x + _BETWEEN * (y - x), _BETWEEN / weight)
        error = max(FORMULA * norm(y), norm(again - x))
        gap = 2 * weight * error * (norm(x) + error)
        return Step(x, z + tau * self._problem.loss.residual(x), gap, tau * self._gain * error)

    def solve_first(self, tau: float, accuracy: float, state: Array | None = None) -> Step:
        return self.solve(np.zeros(self._problem.loss.A.shape[0]), tau, accuracy)
