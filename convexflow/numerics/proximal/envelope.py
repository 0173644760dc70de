"""Least squares over a set whose projection iterates, by one near projection an iteration.

For f(x) = ½‖Bx − target‖² − ⟨slope, x⟩, a step t < 1 / ‖B‖² and y = x − t∇f(x), the
forward–backward envelope f(x) − t‖∇f(x)‖² / 2 + dist(y, C)² / 2t is convex and smooth, and has the
minimisers of f over C. With Q = I − tBᵀB its gradient is Q(x − Π(y)) / t, and its Hessian is
QBᵀB + Q(I − J)Q / t, for a Jacobian J of Π. Any t will do, so it is chosen to keep y near C.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.linalg.blas import dnrm2

from convexflow.inputs import EPSILON, Array
from convexflow.numerics.nearby import Roughness
from convexflow.numerics.proximal.model import TINIEST, Model
from convexflow.numerics.proximal.newton import Iterate, Newton
from convexflow.numerics.proximal.solver import Solution

# t is chosen for ‖y − x‖ ≤ _DISTANCE·size. Dykstra's iterations grow with the distance from the
# set.
_DISTANCE = 0.3
# With ‖B‖ = 1, t ≤ _LONGEST_STEP keeps the eigenvalues of Q within [½, 1].
_LONGEST_STEP = 0.5
# A solve is repeated if its answer calls for a step longer than _MISFIT·t.
_MISFIT = 3.0
# There are at most _ROUNDS solves. Each divides ‖∇f‖ by _MISFIT or more, and most by far more.
_ROUNDS = 12
# The Jacobian is formed for up to _DENSE_ENTRIES entries of x, where it takes 8 MB.
_DENSE_ENTRIES = 1000
# On a flat face the Hessian may be singular, so _RIDGE·diag(BᵀB) is added.
_RIDGE = 1e-3
# Differences have the length _DIFFERENCE·√(error·size): a kink is often near, and spoils longer
# ones.
_DIFFERENCE = 0.3


@dataclass(frozen=True)
class Envelope:
    """The envelope for one t. In an `Iterate`, d is x and u is Π(y)."""

    model: Model
    rough: Roughness
    step: float
    size: float

    @property
    def stiffness(self) -> float:
        return 1 / self.step

    @property
    def radius(self) -> float:
        return self.size

    def at(self, d: Array, y: Array) -> Iterate:
        u = self.rough.project(y)
        return Iterate(d, y, u, self.move(d - u) / self.step)

    def move(self, direction: Array) -> Array:
        return direction - self.step * self.model.B.adjoint(self.model.B.apply(direction))

    def noise(self, at: Iterate) -> float:
        return self.rough.noise(at.u) / self.step

    def curvature(self, at: Iterate) -> Array:
        """Return I − J by differences."""
        length = _DIFFERENCE * math.sqrt(self.rough.noise(at.u) * self.size)
        identity = np.eye(len(at.y))
        J = np.array([self.rough.project(at.y + length * row) - at.u for row in identity]) / length
        values, vectors = np.linalg.eigh(identity - (J + J.T) / 2)
        return np.asarray((vectors * np.clip(values, 0.0, 1.0)) @ vectors.T)

    def hessian(self, curvature: Array) -> tuple[Array, Array]:
        B = self.model.B.dense()
        M = B.T @ B
        Q = np.eye(len(M)) - self.step * M
        return Q @ (M + curvature @ Q / self.step), _RIDGE * self.model.column_norms**2


class EnvelopeSolver:
    """Minimise τ·½‖Ax − b‖² − ⟨w, x⟩ over the set, for one w and τ after another."""

    def __init__(self, model: Model, rough: Roughness) -> None:
        self._model, self._rough = model, rough
        entries = model.B.shape[1]
        is_dense = entries <= _DENSE_ENTRIES and model.curvature_cost < math.inf
        self._newton = Newton(entries if is_dense else math.inf)

    def solve(
        self, w: Array, tau: float, accuracy: float, guess: tuple[Array, Array] | None = None
    ) -> Solution:
        """Return what `ProximalSolver.solve` does. Π(y) is exact for a tilt off by the gradient."""
        model, rough = self._model, self._rough
        unit = tau * model.sigma
        slope = w / (unit * model.sigma)
        x, t = rough.centre if guess is None else guess[0], 0.0
        for _ in range(_ROUNDS):
            force, size = slope + model.B.adjoint(model.target - model.B.apply(x)), rough.scale(x)
            wanted = min(_DISTANCE * size / max(dnrm2(force), TINIEST), _LONGEST_STEP)
            if wanted <= _MISFIT * t:
                break
            problem = Envelope(model, rough, t := wanted, size)
            at = self._newton.solve(problem, problem.at(x, x + t * force), accuracy / unit)
            x = at.u
        noise = problem.noise(at) + EPSILON * dnrm2(model.target)
        error = max(dnrm2(at.gradient), noise)
        gap = 2 * unit * model.sigma * error * dnrm2(x)
        shift = unit * (model.target - model.B.apply(x))
        return Solution(x, shift, x, error * unit, noise * unit, gap, x - at.d)
