"""The implicit step where AᵀA = cI: it is x = prox of h / (τc), at (w + τAᵀb) / (τc).

For another loss that is repeated on its majorants, which is the proximal gradient method.
"""

import numpy as np

from convexflow.errors import ConvergenceError
from convexflow.flows.methods.proximal.steppers.proximal import FlatProx
from convexflow.flows.problem import Problem
from convexflow.inputs import Array, largest, norm
from convexflow.numerics.linalg.anderson import Anderson
from convexflow.numerics.proximal import prox_model
from convexflow.numerics.splitting.majorant import Majorant, Stall, residual
from convexflow.numerics.steps import Step
from convexflow.numerics.tolerances import FORMULA
from convexflow.operators import isotropic_gain

# The second call is at x + _BETWEEN·(y − x). Halving would round as the first did.
_BETWEEN = 0.3
_MOST_ITERATIONS = 5000


class OneProxStepper:
    """Steps by one call of the prox. A second call measures the error of the first."""

    lag = 1.0

    def __init__(self, problem: Problem) -> None:
        self._problem, self._prox = problem, FlatProx(problem)
        self.model = prox_model(self._prox, problem.loss.A, problem.loss.b)
        self._gain = isotropic_gain(problem.loss.A)
        self._target = problem.loss.A.adjoint(problem.loss.b) / self._gain / self._gain

    def solve(
        self,
        z: Array,
        tau: float,
        accuracy: float,
        state: Array | None = None,
        *,
        may_fail: bool = False,
    ) -> Step:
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


class ProxGradientStepper:
    """Steps for a loss that is no quadratic. The state is Ax, and a setting that is not used."""

    lag = 1.0

    def __init__(self, problem: Problem) -> None:
        self._problem, self._prox = problem, FlatProx(problem)
        self._gain = isotropic_gain(problem.loss.A)

    def solve(
        self, z: Array, tau: float, accuracy: float, state: Array | None, *, may_fail: bool = False
    ) -> Step:
        A, terms, w = self._problem.loss.A, self._problem.loss.terms, self._problem.dual(z)
        fitted = np.zeros(len(z)) if state is None else state[:-1]
        above = Majorant(terms, fitted, accuracy / (tau * self._gain))
        mixing, stall, b, last = Anderson(len(z)), Stall(accuracy, may_fail), above.target, np.inf
        for _ in range(_MOST_ITERATIONS):
            weight = tau * above.curvature * self._gain * self._gain
            x = self._prox(w / weight + A.adjoint(b) / self._gain / self._gain, 1 / weight)
            v = residual(terms, fitted := A.apply(x))
            with np.errstate(all="ignore"):
                length = norm(r := fitted + v / above.curvature - b)
            is_astray = last < np.inf and not length <= 2 * last
            if is_astray or not above.follows(fitted, v):
                mixing.forget()
                b, last = above.target, np.inf
                continue
            # x is exact for a w that differs by this much.
            defect = tau * above.curvature * A.adjoint(r)
            if largest(defect) <= max(stall.accuracy(norm(defect)), FORMULA * weight * largest(x)):
                return Step(x, z + tau * v, 2 * norm(defect) * norm(x), state=np.append(fitted, 0))
            b, last = mixing.mixed(b + r, r, length), min(last, length)
        raise ConvergenceError(
            f"{_MOST_ITERATIONS} proximal gradient iterations did not solve a step as well as tol "
            "asks. Raise tol, and check that w0 is a valid start."
        )

    def solve_first(self, tau: float, accuracy: float, state: Array | None) -> Step:
        return self.solve(np.zeros(self._problem.loss.A.shape[0]), tau, accuracy, state)


def coarse_prox_stepper(problem: Problem) -> OneProxStepper | ProxGradientStepper:
    return (OneProxStepper if problem.loss.is_quadratic else ProxGradientStepper)(problem)
