"""The implicit step on a compact set that gives only `support_point`."""

import math
from dataclasses import dataclass

import numpy as np

from convexflow.flows.problem import Problem
from convexflow.inputs import EPSILON, Array, norm
from convexflow.numerics.hull.cutting import CuttingPlanes
from convexflow.numerics.hull.wolfe import Objective
from convexflow.numerics.steps import Step
from convexflow.sets.derived.by_support import flat_support_point


@dataclass(frozen=True)
class SupportSettings:
    # The inverse step has ρ = proximal_weight·‖A‖². A smaller ρ needs fewer rounds, and makes each
    # worse conditioned.
    proximal_weight: float = 1e-3
    # After max_rounds it reports the error that it has, for a shorter step to cure.
    max_rounds: int = 50


class SupportStepper:
    """Steps by cutting planes, each started from the support points that the last one used."""

    def __init__(self, problem: Problem, settings: SupportSettings | None = None) -> None:
        self._settings = settings or SupportSettings()
        C, loss = problem.set, problem.loss
        assert C is not None
        self._problem, self._set = problem, C
        self._solver = CuttingPlanes(lambda w: flat_support_point(C, w))
        self._x = np.zeros(C.size)
        self._z: Array | None = None
        if problem.is_inverse:
            self._gain = loss.A.norm or 1.0
            matrix = loss.A.dense("A flow from support_point") / self._gain
            _, values, vectors = np.linalg.svd(matrix, full_matrices=False)
            rho = self._settings.proximal_weight
            self._root, self._inverse_root = (_Metric(values, vectors, rho, p) for p in (0.5, -0.5))

    def guess(self, z: Array, state: Array) -> None:
        """Start the next solve from this new z, and from the x in `state`."""
        self._z, self._x = z, state

    def solve(self, z: Array, tau: float, accuracy: float) -> Step:
        if self._problem.is_inverse:
            return self._inverse_step(z, tau, accuracy)
        loss = self._problem.loss
        objective = Objective(loss.A, loss.b, self._problem.dual(z), tau)
        guess = objective.move(self._x) if self._z is None else self._z - z
        answer = self._solver.solve(objective, guess, accuracy)
        self._z, self._x = None, answer.x
        return Step(answer.x, z + answer.y, answer.gap, answer.error, answer.x)

    def _inverse_step(self, z: Array, tau: float, accuracy: float) -> Step:
        """Minimise σ_K(x) + τℓ(x) − ⟨w, x⟩ by the proximal point method.

        With H = τ(AᵀA + ρI), a round is x⁺ = H⁻¹(v − p), where p is the projection of
        v = w + τAᵀb + τρx onto K in the metric H⁻¹. Then x⁺ is normal to K at p, and the new w
        differs from p by τρ(x⁺ − x).
        """
        problem, gain, metric = self._problem, self._gain, self._inverse_root
        free = problem.dual(z + tau * problem.loss.b)
        unit, rho = tau * gain * gain, self._settings.proximal_weight
        # u is x in the units of w.
        u = unit * self._x
        for _ in range(self._settings.max_rounds):
            objective = Objective(metric, metric.apply(free + rho * u), 0 * u, 1.0)
            answer = self._solver.solve(objective, self._root.apply(u), accuracy * gain / 2)
            last, u = u, metric.apply(answer.y)
            drift = rho * norm(u - last)
            if drift <= max(accuracy * gain / 2, answer.error, EPSILON * norm(free)):
                break
        self._x = u / unit
        error = answer.error + drift
        gap = (answer.gap + error * norm(u)) / unit
        move = tau * problem.loss.residual(self._x)
        return Step(self._x, z + move, gap, error / gain, self._x)


class _Metric:
    """A power of AᵀA + ρI, from the singular values and right singular vectors of A."""

    def __init__(self, values: Array, vectors: Array, rho: float, power: float) -> None:
        self._vectors, self._base = vectors, math.pow(rho, power)
        self._excess = (values**2 + rho) ** power - self._base

    def apply(self, x: Array) -> Array:
        return np.asarray(self._base * x + (self._excess * (self._vectors @ x)) @ self._vectors)

    adjoint = apply
