"""The implicit step by the proximal Newton solver, on a prox or on a lifting."""

import math

import numpy as np

from convexflow.flows.problem import Problem
from convexflow.inputs import Array, largest
from convexflow.numerics.proximal import Model, lifted_model, prox_model
from convexflow.numerics.proximal.cones import iteration_of
from convexflow.numerics.proximal.envelope import EnvelopeSolver
from convexflow.numerics.proximal.graph import GraphSolver
from convexflow.numerics.proximal.model import nearby_prox
from convexflow.numerics.proximal.solver import ProximalSolver
from convexflow.numerics.steps import Step
from convexflow.operators import UNEVEN, LinearMap, evenness
from convexflow.sets.description import describe_set

# y / step does not overflow while ‖y‖∞ < _LARGEST·step.
_LARGEST = 1e300
# The Jacobian of the prox is formed for up to _DENSE_VARIABLES variables, where it takes 8 MB.
_DENSE_VARIABLES = 1000
# A model is wide with over _WIDE variables a row.
_WIDE = 2


def _solver_for(model: Model, A: LinearMap) -> ProximalSolver | EnvelopeSolver | GraphSolver:
    if model.rough is not None:
        return ProximalSolver(model) if model.is_support else EnvelopeSolver(model, model.rough)
    rows, variables = model.B.shape
    if variables > _DENSE_VARIABLES or model.curvature_cost == math.inf:
        return ProximalSolver(model)
    # The method of multipliers has a system in the rows. Where those are far fewer, it is kept for
    # as long as it has the digits.
    least = UNEVEN**2 if variables > _WIDE * rows else UNEVEN
    return GraphSolver(model) if evenness(A.column_norms) < least else ProximalSolver(model)


class ProximalStepper:
    """Steps by the proximal Newton solver."""

    def __init__(self, problem: Problem, model: Model) -> None:
        self.model = model
        self._problem = problem
        self._solver = _solver_for(model, problem.loss.A)
        self._guess: tuple[Array, Array] | None = None

    def guess(self, z: Array, state: Array) -> None:
        self._guess = z, state

    def solve(self, z: Array, tau: float, accuracy: float) -> Step:
        guess = None if self._guess is None else (self._guess[1], self._guess[0] - z)
        self._guess = None
        found = self._solver.solve(self._problem.dual(z), tau, accuracy, guess)
        return Step(found.x, z + found.shift, found.gap, found.error, found.state, found.damping)


def prox_stepper(problem: Problem) -> ProximalStepper:
    prox = FlatProx(problem)
    model = prox_model(prox, problem.loss.A, problem.loss.b)
    model.rough, model.is_support = prox.rough, problem.is_inverse
    return ProximalStepper(problem, model)


def lifted_stepper(problem: Problem) -> ProximalStepper:
    assert problem.lifting is not None
    return ProximalStepper(problem, lifted_model(problem.lifting, problem.loss.A, problem.loss.b))


class FlatProx:
    """The prox of the problem's potential, on flat points."""

    def __init__(self, problem: Problem) -> None:
        self._h, self._C = problem.h, problem.description.indicator_of
        self.rough = None if problem.set is None else iteration_of(problem.set, problem.tol)
        self._nearby = None if self.rough is None else nearby_prox(self.rough, problem.is_inverse)
        K = problem.description.support_of
        self._groups = None if K is None else describe_set(K).groups

    def __call__(self, y: Array, step: float) -> Array:
        if self._groups is not None and largest(y) / _LARGEST < step:
            # Moreau's identity. The set's own projection passes through each of its parts in turn.
            return step * ((w := y / step) - self._groups.project(w))
        if self._nearby is not None:
            return self._nearby(y, step)
        point = y.reshape(self._h.shape)
        return np.ravel(self._h.prox(point, step) if self._C is None else self._C.project(point))
