"""Newton's method on the dual of one proximal subproblem.

The generalised Hessian is diag(compliance) + c·BJBᵀ, for a Jacobian J of the prox. The rule for
when to form it again, and when to update it by BFGS, is our own.
"""

import math
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy.linalg import lapack
from scipy.linalg.blas import dnrm2

from convexflow.inputs import EPSILON, Array
from convexflow.numerics.newton.search import line_search
from convexflow.numerics.proximal.model import TINIEST, Model
from convexflow.numerics.tolerances import FORMULA

# BFGS keeps _MEMORY secant pairs on top of the last factorisation.
_MEMORY = 30
# An iteration with ‖g⁺‖ > _POOR·‖g‖, for the gradient g, counts towards a new factorisation.
_POOR = 0.05
# A solve ends when ‖g‖ has not halved in _PATIENCE + min(cost, _PATIENCE_WITHOUT_MATRIX)
# iterations, for the cost of a matrix in calls of the prox: BFGS alone needs many more.
_PATIENCE = 25
_PATIENCE_WITHOUT_MATRIX = 400
# A line search ends at −_UNDERSHOOT ≤ φ′(t) / |φ′(0)| ≤ _OVERSHOOT, or after _LINE_STEPS trials.
_UNDERSHOOT, _OVERSHOOT, _LINE_STEPS = 0.5, 0.1, 30


@dataclass(frozen=True)
class Iterate:
    """A dual point d, with y = centre + c(slope + Bᵀd), u = prox(y) and the dual gradient."""

    d: Array
    y: Array
    u: Array
    gradient: Array


class Smooth(Protocol):
    """A convex function of d whose gradient takes one prox, at a point y that is affine in d."""

    @property
    def model(self) -> Model: ...

    @property
    def step(self) -> float:
        """The step of the prox."""

    @property
    def stiffness(self) -> float:
        """A bound on the Hessian."""

    @property
    def radius(self) -> float:
        """The longest step in d that is tried first."""

    def at(self, d: Array, y: Array) -> Iterate: ...

    def move(self, direction: Array) -> Array:
        """Return the change of y for a change of d."""

    def noise(self, at: Iterate) -> float:
        """Return the error of the gradient."""

    def curvature(self, at: Iterate) -> Array:
        """Return the part of the Hessian that takes calls of the prox. Later solves reuse it."""

    def hessian(self, curvature: Array) -> tuple[Array, Array]:
        """Return a new matrix, and a diagonal to add to it."""


@dataclass(frozen=True)
class Subproblem:
    """Find the root of compliance·(d − anchor) + B prox(y(d)) − target, a convex gradient.

    `c` is the proximal step in the model's units, and `step` the same in those of h.
    """

    model: Model
    compliance: Array
    anchor: Array
    c: float
    step: float

    def at(self, d: Array, y: Array) -> Iterate:
        u = self.model.prox(y, self.step)
        gradient = self.compliance * (d - self.anchor) + (self.model.B.apply(u) - self.model.target)
        return Iterate(d, y, u, gradient)

    def noise(self, at: Iterate) -> float:
        """Return the rounding error of the gradient."""
        return self.model.noise(at.y, at.u, self.step) + EPSILON * float(dnrm2(self.model.target))

    @property
    def stiffness(self) -> float:
        return 1 + self.c

    @property
    def radius(self) -> float:
        return math.inf

    def move(self, direction: Array) -> Array:
        return self.c * self.model.B.adjoint(direction)

    def curvature(self, at: Iterate) -> Array:
        return self.model.curvature(at.y, at.u, self.step)

    def hessian(self, curvature: Array) -> tuple[Array, Array]:
        return self.c * curvature, self.compliance


class Newton:
    """Semismooth Newton steps that reuse their matrix, with BFGS updates, while that is cheaper."""

    def __init__(self, cost: float) -> None:
        # The work of forming the matrix, in calls of the prox.
        self._cost = cost
        self._curvature: Array | None = None
        self._factor: Array | None = None
        self._pairs: list[tuple[Array, Array, float]] = []
        # The calls of the prox that were lost to a stale matrix since it was formed.
        self._debt = math.inf

    def solve(self, problem: Smooth, at: Iterate, goal: float) -> Iterate:
        """Return an iterate whose gradient is within `goal`, or the best that was found."""
        model, cost = problem.model, self._cost
        self._factor, self._pairs = None, []
        best, size = at, float(dnrm2(at.gradient))
        least, record, waited = size, size, 0
        patience = _PATIENCE + int(min(cost, _PATIENCE_WITHOUT_MATRIX))
        while size > max(goal, TINIEST) and waited <= patience:
            noise = problem.noise(at)
            if size <= noise or (waited >= 2 and least <= model.margin * noise):
                break
            if waited == 6 and model.measure_precision(at.y, at.u, problem.step):
                self._debt = math.inf
            if self._debt >= cost and cost < math.inf:
                self._curvature = problem.curvature(at)
                self._factor, self._pairs, self._debt = None, [], 0.0
            new, calls = self._step(problem, at, size, least)
            at, before, size = new, size, float(dnrm2(new.gradient))
            if size > max(_POOR * before, goal, model.margin * noise):
                self._debt += calls + 2
            if size < least:
                best, least = at, size
            record, waited = (size, 0) if size <= record / 2 else (record, waited + 1)
        return best

    def damping(self, problem: Smooth) -> float:
        """Return ‖BᵀH⁻¹‖, by which an error of the gradient moves Bᵀd, if H is at hand; else 1."""
        if self._curvature is None:
            return 1.0
        factor = _cholesky(*problem.hessian(self._curvature))
        return min(float(dnrm2(lapack.dpotrs(factor, problem.model.B.dense())[0].ravel())), 1.0)

    def _step(self, problem: Smooth, at: Iterate, size: float, least: float) -> tuple[Iterate, int]:
        """Return the next iterate, and the calls of the prox that it took."""
        line = self._line(problem, at, size)
        full = line.at(1.0)
        after = float(dnrm2(full.gradient))
        if after > size and problem.model.pieces and self._curvature is not None:
            # A long step leaves a curved valley, and a second one with the same matrix returns.
            new = self._line(problem, full, after).at(1.0)
            if dnrm2(new.gradient) <= least / 2:
                return new, 2
        new, calls = line.search(full)
        self._remember((new.d - at.d) / size, (new.gradient - at.gradient) / size)
        return new, calls

    def _line(self, problem: Smooth, at: Iterate, size: float) -> "Line":
        direction = -size * self._divide(problem, at.gradient / size)
        return Line(problem, at, direction / max(1.0, dnrm2(direction) / problem.radius))

    def _remember(self, step: Array, change: Array) -> None:
        product = float(step @ change)
        if product > EPSILON * dnrm2(step) * dnrm2(change):
            self._pairs = [*self._pairs[1 - _MEMORY :], (step, change, 1 / product)]

    def _divide(self, problem: Smooth, vector: Array) -> Array:
        """Apply the inverse of the Hessian as it is known: the two loops of limited-memory BFGS."""
        weights = []
        for step, change, inverse in reversed(self._pairs):
            weights.append(inverse * float(step @ vector))
            vector = vector - weights[-1] * change
        if self._curvature is not None:
            if self._factor is None:
                self._factor = _cholesky(*problem.hessian(self._curvature))
            vector = lapack.dpotrs(self._factor, vector)[0]
        elif self._pairs:
            _, change, inverse = self._pairs[-1]
            vector = vector / (inverse * float(change @ change))
        else:
            vector = vector / problem.stiffness
        for (step, change, inverse), weight in zip(self._pairs, reversed(weights), strict=True):
            vector = vector + (weight - inverse * float(change @ vector)) * step
        return vector


def _cholesky(matrix: Array, compliance: Array) -> Array:
    """Factor matrix + diag(compliance), with what more on the diagonal its rounding calls for."""
    diagonal, room = matrix.diagonal().copy(), FORMULA
    while True:
        np.fill_diagonal(matrix, diagonal * (1 + room) + compliance)
        factor, failed = lapack.dpotrf(matrix)
        if not failed or room > 1:
            return np.asarray(factor)
        room *= 100


class Line:
    """A line of iterates. y is moved, not recomputed: its rounding then only perturbs the tilt."""

    def __init__(self, problem: Smooth, start: Iterate, direction: Array) -> None:
        self._problem, self._start, self._direction = problem, start, direction
        self._move = problem.move(direction)

    def at(self, t: float) -> Iterate:
        return self._problem.at(self._start.d + t * self._direction, self._start.y + t * self._move)

    def search(self, at: Iterate) -> tuple[Iterate, int]:
        """From the iterate at t = 1, go to near the minimum. Return the calls of the prox too."""
        size, seen = float(dnrm2(self._start.gradient)), {0.0: self._start, 1.0: at}
        unit = self._direction / dnrm2(self._direction)

        def slope(t: float) -> float:
            if t not in seen:
                seen[t] = self.at(t)
            return float(unit @ seen[t].gradient) / size

        if (first := slope(0.0)) >= 0:
            return at, 1
        noise = self._problem.noise(self._start) / size
        wanted = _UNDERSHOOT * first - noise, noise - _OVERSHOOT * first
        t = line_search(slope, (first, slope(1.0)), wanted, _LINE_STEPS)
        return seen[t], len(seen) - 1
