"""Adaptive collocation steps for z' = r(z) = b − A∇h*(w0 + Aᵀz).

A step is judged by its defect z' − r(z), which is the error in Ax. That keeps x accurate, where a
test on w would let μ amplify the error. It cannot miss a transition either: r is the gradient of
a concave function, so it is constant along a straight step if it agrees at both ends.
"""

import math
from dataclasses import dataclass

import numpy as np

from convexflow.flows.problem import Problem
from convexflow.flows.smooth import scheme
from convexflow.flows.smooth.newton import NewtonSystem
from convexflow.flows.smooth.scheme import BUTCHER, CHECKS, NODES, STAGES
from convexflow.inputs import EPSILON, Array, largest
from convexflow.potentials.jacobians import jitter

# The defect is relative to the smaller of r and Ax, but to no less than this much of the larger:
# the flow need not resolve each power of ten on its way up from 1e-100.
_FLOOR = 1e-3
# Newton's method stops at this fraction of the defect allowed, or gives up after so many rounds.
_NEWTON_SHARE = 0.3
_MAX_ITERATIONS = 14
# A predicted stage whose defect is above this fraction of r and Ax lies beyond a transition.
_BEYOND = 0.5
# The next step aims at this fraction of the length at which it would just pass.
_SAFETY = 0.85
_MAX_GROWTH, _MAX_SHRINK = 8.0, 0.2
# Rounding in r is measured by moving w0 and z by this many roundings.
_SHAKE = 16

_CHECK_MOVES = np.vstack([scheme.move_weights(CHECKS), BUTCHER[-1], BUTCHER[-1]])
_CHECK_SLOPES = scheme.slope_weights(np.append(CHECKS, 0.0))


@dataclass
class State:
    """A point of the flow. `noise` is the rounding error in the entries of r."""

    s: float
    z: Array
    r: Array
    noise: float


@dataclass
class Step:
    """An accepted step: its slopes at the nodes, its largest defect, and where it ends."""

    slopes: Array
    defect: float
    end: State


class Stepper:
    """The steps of one flow. NumPy's warnings must be off, since trial steps overflow."""

    def __init__(self, problem: Problem, first: Array) -> None:
        """Start at time 0, where the residual is `first`."""
        self._problem, self._A, self._b = problem, problem.loss._map, problem.loss.b
        n, size = self._A.shape
        self.state = State(0.0, np.zeros(n), first, 4 * EPSILON * largest(self._b))
        self._shake_w0 = _SHAKE * EPSILON * jitter(size) * problem.w0
        self._shake_z = _SHAKE * EPSILON * jitter(n + 1)[1:]
        self._widest = largest(self._A.column_norms)
        self._system: NewtonSystem | None = None
        self._slopes, self._length = np.tile(first, (STAGES, 1)), math.inf
        self._error = 0.0
        #: The largest entry of w so far.
        self.dual_scale = largest(problem.w0)
        #: The last w at which the mirror map was not finite.
        self.fault: Array | None = None
        speed = largest(self._A.adjoint(first))
        self._tau = (self.dual_scale or 1.0) / speed if speed else problem.horizon or 1.0

    def advance(self, horizon: float) -> Step | None:
        """Take one step. Return None if it would be shorter than the rounding of the time."""
        s, tau, growth = self.state.s, self._tau, _MAX_GROWTH
        while True:
            end = horizon if 1.05 * tau >= horizon - s else s + tau
            tau = end - s
            if not 4 * EPSILON * s < tau < math.inf and not (end == horizon < math.inf):
                return None
            step, factor = self._attempt(tau, end)
            if step is not None:
                self.state, self._slopes, self._length = step.end, step.slopes, tau
                self._tau = tau * min(factor, growth)
                return step
            tau, growth = tau * factor, 1.0
            if tau <= 4 * EPSILON * s:
                return None

    def _residuals(self, duals: Array) -> Array:
        points = self._problem.h._mirror_rows(duals)
        if not math.isfinite(points.sum()):
            bad = ~np.isfinite(points).all(axis=1)
            self.fault = duals[bad.argmax()]
            residuals = self._b - self._A.apply(np.where(bad[:, None], 0.0, points).T).T
            return np.where(bad[:, None], np.inf, residuals)
        return self._b - self._A.apply(points.T).T

    def _attempt(self, tau: float, end: float) -> tuple[Step | None, float]:
        """Try a step. Return it if it passes, and the factor for the next length."""
        state, dual = self.state, self._problem.dual
        slopes = scheme.extrapolate(self._slopes, tau / self._length)
        moves = tau * BUTCHER
        duals = dual(state.z + moves @ slopes)
        residuals = self._residuals(duals)
        sizes = largest(state.r), largest(self._b - state.r)
        beyond = _BEYOND * max(*sizes, 1e3 * state.noise)
        near = np.abs(slopes - residuals).max(axis=1) <= beyond
        if not near.all():
            count = int(near.argmin())
            return None, min(float(NODES[count - 1] if count else NODES[0] / 2), 0.8)

        dual_scale = max(self.dual_scale, largest(duals[-1]))
        allowed = self._problem.tol * min(
            max(min(sizes), _FLOOR * max(sizes)), dual_scale / (tau * self._widest or math.inf)
        )
        goal = _NEWTON_SHARE * allowed + state.noise / 2
        defects = slopes - residuals
        miss, iterations, is_fresh = largest(defects), 0, False
        while miss > (goal if iterations else state.noise) and iterations < _MAX_ITERATIONS:
            if self._system is None:
                self._system, is_fresh = self._linearise(duals[STAGES // 2]), True
            slopes = slopes - self._system.solve(tau, defects)
            duals = dual(state.z + moves @ slopes)
            residuals = self._residuals(duals)
            defects = slopes - residuals
            previous, miss, iterations = miss, largest(defects), iterations + 1
            if not miss < (previous if iterations > 2 else beyond):
                break
        if iterations > 2 or miss > goal:
            self._system = None
        if not miss <= allowed + 8 * state.noise:
            return None, 0.5 if is_fresh else 0.9

        # The last two rows are the end of the step, with w0 and then z shaken.
        z = state.z + moves[-1] @ slopes
        points = state.z + tau * (_CHECK_MOVES @ slopes)
        points[-1] += self._shake_z * z
        duals = dual(points)
        duals[-2] += self._shake_w0
        checked, r = self._residuals(duals), residuals[-1]
        noise = largest(checked[-2:] - r) * (4 / _SHAKE) + 16 * EPSILON * max(sizes)
        noise = max(noise, state.noise / 2)
        checked[-2] = state.r
        defect = max(largest(_CHECK_SLOPES @ slopes - checked[:-1]), miss)
        if not defect + noise < math.inf:
            return None, 0.5
        error = max(defect - 4 * noise - 2 * miss, 0.0) / (allowed + noise or 1.0)
        factor = _SAFETY * error ** (-1 / STAGES) if error else _MAX_GROWTH
        if error > 1:
            return None, max(factor, _MAX_SHRINK)
        # Towards a transition the error grows from step to step, and will go on growing.
        if error > self._error > 1e-3:
            factor *= min(1.0, max(0.5, tau / self._length * (self._error / error) ** (1 / STAGES)))
        if iterations > _MAX_ITERATIONS // 2:
            factor = min(factor, 1.0)
        self._error, self.dual_scale = error, dual_scale
        return Step(slopes, defect, State(end, z, r, noise)), max(factor, _MAX_SHRINK)

    def _linearise(self, w: Array) -> NewtonSystem:
        shaken = np.abs(self._A.adjoint(self._shake_z * self.state.z)) / _SHAKE
        rounding = EPSILON * (np.abs(self._problem.w0) + np.abs(w)) + shaken
        return NewtonSystem(self._A, self._problem.h._jacobian(w, rounding))
