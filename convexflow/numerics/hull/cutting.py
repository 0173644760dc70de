"""Tilted least squares on a compact set that is known by its support points alone.

Support points feed Wolfe's method (`wolfe`). Anderson mixing, which `scipy.optimize.anderson`
documents, then refines the answer. Their combination and the error estimates are our own.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from convexflow.errors import ConvergenceError
from convexflow.inputs import EPSILON, Array, norm
from convexflow.numerics.hull.wolfe import Corral, Objective
from convexflow.numerics.linalg.anderson import secant_weights

# With k points in use, the cuts end when the gap has not halved in _PATIENCE·(k + 1) oracle calls.
_PATIENCE = 40
# Anderson's method keeps _MEMORY secants. Each step solves least squares with as many columns.
_MEMORY = 40
# The ridge on a secant is _RIDGE·max(‖Δdefect‖∞, ‖Δy‖∞), since old secants are nearly dependent.
_RIDGE = 1e-10
# The first step has ‖ΔW‖ ≤ _TURN·‖W‖, so that the first secant is close to a derivative.
_TURN = 1e-4
# In dimension d, a gap below floor = _MARGIN·√d·(its typical rounding error) may be all rounding.
# An answer with gap ≤ _MARGIN·floor counts as converged.
_MARGIN = 16


@dataclass(frozen=True)
class Answer:
    """A point x of the set, and y ≈ τ(b − Ax), with W = w + Aᵀy.

    `gap` is σ(W) − ⟨W, x⟩, and `error` estimates the distance from y to the exact one. An answer is
    `converged` if it has the accuracy asked for, or all that rounding lets the oracle certify.
    """

    x: Array
    y: Array
    gap: float
    error: float
    converged: bool


class CuttingPlanes:
    """Solve one objective after another on a set, each from the points that the last one used.

    Each support point is a cutting plane of σ in the dual problem. The planes converge on any
    set, but ‖y − y*‖² ≤ τ·gap certifies only an error of √ε. Where σ is smooth, x is a fixed
    point of x ↦ oracle(W), and Anderson's method finds it to rounding.

    `oracle` maps a flat direction to a flat support point, with the relative error `precision`.
    """

    def __init__(self, oracle: Callable[[Array], Array], precision: float = EPSILON) -> None:
        self._oracle, self._precision = oracle, precision
        self._points = np.empty((0, 0))

    def remember(self, *points: Array) -> None:
        """Offer points of the set to the next solve."""
        self._points = np.array([*self._points, *points])

    def solve(self, objective: Objective, guess: Array, accuracy: float) -> Answer:
        """Return an answer whose y is within `accuracy`, or as near as can be."""
        if len(self._points) == 1:
            answer = self._fixed_point(objective, guess, accuracy)
            if answer.converged:
                self._points = answer.x[None]
                return answer
        answer = self._cut(objective, guess, accuracy)
        if answer.error > accuracy:
            polished = self._fixed_point(objective, answer.y, accuracy)
            if polished.error < answer.error:
                self._points = polished.x[None]
                return replace(polished, converged=answer.converged or polished.converged)
        return answer

    def project(self, x: Array) -> Array:
        """Return the projection on a polytope, where the planes alone end at rounding."""
        objective = Objective.distance_to(x)
        guess = x - self._points.mean(axis=0) if len(self._points) else x
        answer = self._cut(objective, guess, EPSILON * norm(x))
        if not answer.converged:
            raise ConvergenceError("The projection on a polytope did not converge on its vertices.")
        return answer.x

    def _cut(self, objective: Objective, guess: Array, accuracy: float) -> Answer:
        w, tau, known = objective.w, objective.tau, self._points
        corral = Corral(objective, self._oracle(objective.direction(guess)))
        # With no tilt, ½‖A(x − x*)‖² ≤ ℓ(x) − ℓ(x*) ≤ ℓ(x): a small y is as good as a small gap.
        tilted = bool(w.any())
        best = Answer(corral.x, corral.y, math.inf, math.inf, False)
        record, waited, hidden = math.inf, 0, 0
        while waited <= _PATIENCE * (1 + len(corral.points)):
            x, W = corral.x, corral.W
            point = self._oracle(W)
            defect = norm(corral.y - objective.move(point))
            if defect <= accuracy:
                self._points = point[None]
                return Answer(point, corral.y, 0.0, defect, True)
            gap = max(float(W @ (point - x)), 0.0)
            noise = (
                self._precision * norm((np.abs(W) + np.abs(w)) * (np.abs(point) + np.abs(x))) / 4
            )
            floor = _MARGIN * math.sqrt(len(x)) * noise
            # Monotonicity of ∂σ gives ‖y − y*‖² ≤ τ·gap. On a flat face the error is linear in it.
            error = min(math.sqrt(tau * max(gap, noise)), math.inf if tilted else norm(corral.y))
            if gap < floor:
                error, hidden = min(error, floor * corral.sensitivity(point)), hidden + 1
            if error < best.error:
                converged = error <= accuracy or gap <= _MARGIN * floor
                best, self._points = Answer(x, corral.y, gap, error, converged), corral.points
            if error <= accuracy or gap <= noise or hidden > len(corral.points):
                break
            record, waited = (gap, 0) if gap < record / 2 else (record, waited + 1)
            corral.add(point)
            while len(known) and (gains := (known - corral.x) @ corral.W).max() > floor:
                corral.add(known[gains.argmax()])
                known = np.delete(known, gains.argmax(), axis=0)
        return best

    def _fixed_point(self, objective: Objective, y: Array, accuracy: float) -> Answer:
        """Solve y = τ(b − A·oracle(W)). The defect of that equation bounds the error of y."""
        trials: list[Array] = []
        defects: list[Array] = []
        memory, best, idle = min(len(y), _MEMORY), None, 0
        rounding = EPSILON * objective.tau * norm(objective.b)
        while True:
            W = objective.direction(y)
            x = self._oracle(W)
            defect = objective.move(x) - y
            trials, defects = [*trials[-memory:], y], [*defects[-memory:], defect]
            error = norm(defect)
            idle = 0 if best is None or error < 0.7 * best.error else idle + 1
            if best is None or error < best.error:
                best = Answer(x, y, 0.0, error, error <= max(accuracy, rounding))
            if best.converged or idle > memory + 1:
                return best
            if len(trials) > 1:
                y = _anderson_step(np.array(trials), np.array(defects))
            else:
                y = y + defect * min(
                    1.0, _TURN * norm(W) / (norm(objective.A.adjoint(defect)) or 1.0)
                )


def _anderson_step(trials: Array, defects: Array) -> Array:
    """Combine the trials so that their defects cancel the most, and step along what is left.

    The step is as short as the steepest secant asks, so that it stays where the map is linear.
    """
    moves, secants = np.diff(trials, axis=0), np.diff(defects, axis=0)
    spans = np.abs(moves).max(axis=1)
    lengths = np.maximum(np.abs(secants).max(axis=1), np.where(spans > 0, spans, 1.0))
    weights = secant_weights(secants, defects[-1], _RIDGE * lengths)
    damping = (spans / lengths).min(where=spans > 0, initial=1.0)
    return np.asarray(trials[-1] - weights @ moves + damping * (defects[-1] - weights @ secants))
