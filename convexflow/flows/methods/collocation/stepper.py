"""Adaptive collocation steps for z' = r(z) = b − A∇h*(w0 + Aᵀz).

A step is judged by its defect z' − r(z), which is the error in Ax. That keeps x accurate, where a
test on w would let μ amplify the error. It cannot skip a transition either: r is the gradient of
a concave function, so it is constant along a straight step if it agrees at both ends.
"""

import math
from dataclasses import dataclass

import numpy as np

from convexflow.flows.methods.collocation import scheme
from convexflow.flows.methods.collocation.newton import NewtonSystem, WeightedSystem
from convexflow.flows.methods.collocation.scheme import BUTCHER, CHECKS, NODES, STAGES
from convexflow.flows.methods.collocation.settings import CollocationSettings
from convexflow.flows.problem import Problem
from convexflow.flows.stopping import is_rounding
from convexflow.inputs import EPSILON, Array, largest, norm
from convexflow.numerics.tolerances import FORMULA, SOLVED
from convexflow.potentials.jacobians import jitter

# The checks, and then twice the end of the step, where w0 and z are perturbed.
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
    """A step: its slopes at the nodes, its largest defect, where it ends, and its error in w."""

    slopes: Array
    defect: float
    end: State
    error: float = 0.0


@dataclass
class _Stages:
    """Trial slopes, with w and r at the nodes and the size of the defect at each."""

    slopes: Array
    duals: Array
    residuals: Array
    defects: Array
    iterations: int = 0


class Stepper:
    """The steps of one flow. NumPy's warnings must be off, since trial steps overflow.

    Attributes
    ----------
    dual_scale : float
        The largest entry of w so far.
    failures : int
        How often Newton's method has failed with a fresh Jacobian.
    fault : ndarray or None
        The last w tried at which the mirror map was not finite.
    """

    def __init__(self, problem: Problem, first: Array, settings: CollocationSettings) -> None:
        """Start at time 0, where the residual is `first`."""
        self._problem, self._A, self._force = problem, problem.loss.A, problem.loss.force
        self._mirror_rows, self._settings = problem.description.mirror_tracker(), settings
        n, size = self._A.shape
        self.state = State(0.0, np.zeros(n), first, FORMULA * largest(self._force))
        self.dual_scale = largest(problem.w0)
        self.fault: Array | None = None
        self.failures = 0
        self._w0_perturbation = settings.perturbation * EPSILON * jitter(size) * problem.w0
        self._z_perturbation = settings.perturbation * EPSILON * jitter(n + 1)[1:]
        self._widest = largest(self._A.column_norms)
        # The linearised flow, whether it is too old for Newton's method, the fraction of the
        # defect that the last round left, and the error in z so far.
        self._system: NewtonSystem | None = None
        self._is_stale, self._rate, self._drift = True, 0.0, np.zeros(n)
        # The last step, and the length of the next.
        self._slopes, self._length, self._error = np.tile(first, (STAGES, 1)), math.inf, 0.0
        speed = largest(self._A.adjoint(first))
        self._tau = min((self.dual_scale or 1.0) / speed if speed else 1.0, 1e300)

    @property
    def point(self) -> Array | None:
        """x now, if the residual does not tell the loss."""
        if self._problem.loss.is_quadratic:
            return None
        return np.asarray(self._mirror_rows(self._problem.dual(self.state.z)[None])[0])

    def advance(self, horizon: float) -> Step | None:
        """Take one step. Return None if it would be shorter than the rounding of the time."""
        s, tau, growth = self.state.s, self._tau, self._settings.max_growth
        while FORMULA * s < tau < math.inf:
            end = horizon if 1.05 * tau >= horizon - s else s + tau
            step, factor = self._attempt(end)
            if step is not None:
                self.state, self._slopes, self._length = step.end, step.slopes, end - s
                self._tau = (end - s) * min(factor, growth)
                return step
            tau, growth = min(tau, end - s) * factor, 1.0
        return None

    def is_still(self, horizon: float) -> bool:
        """Return whether w' is rounding error, which the steps to the horizon must not add up."""
        if self._tau >= horizon - self.state.s:
            return False
        # Noise above SOLVED·‖b‖ might hide a true velocity, so it is no evidence of rest.
        noise = math.sqrt(len(self._force)) * min(self.state.noise, SOLVED * largest(self._force))
        return bool(is_rounding(self._A.adjoint(self.state.r), noise, self._A.column_norms).all())

    def _attempt(self, end: float) -> tuple[Step | None, float]:
        """Try a step. Return it if it passes, and the factor for the next length."""
        state, tau, settings = self.state, end - self.state.s, self._settings
        stages = self._stages(tau, scheme.extrapolate(self._slopes, tau / self._length))
        small, large = sorted([largest(state.r), largest(self._force - state.r)])
        dual_scale = max(self.dual_scale, largest(stages.duals[-1]))
        allowed = self._problem.tol * min(
            max(small, settings.defect_floor * large), dual_scale / (tau * self._widest or math.inf)
        )
        beyond = settings.transition_defect * max(large, settings.jump_ratio * state.noise)
        cut = _transition(stages.defects, allowed + 4 * state.noise, beyond, settings)
        if cut is not None:
            return None, cut

        was_fresh = self._is_stale
        goal = settings.newton_fraction * allowed + state.noise / 2
        stages = self._solve(tau, stages, goal, beyond)
        defect = float(stages.defects.max())
        if not defect <= allowed + 8 * state.noise:
            self.failures += was_fresh
            return None, 0.5 if was_fresh else 0.9
        step, peak = self._check(end, stages, large)
        if not step.defect + step.end.noise < math.inf:
            return None, 0.5

        # A shorter step would not reduce rounding, nor what Newton's method left.
        error = max(step.defect - 4 * step.end.noise - 2 * defect, 0.0)
        error /= allowed + step.end.noise or 1.0
        factor = settings.safety * error ** (-1 / STAGES) if error else settings.max_growth
        if error > 1:
            return None, max(factor, settings.min_shrink)
        # Towards a transition the error grows from step to step, and will go on growing.
        if error > self._error > 1 / settings.jump_ratio:
            factor *= min(1.0, max(0.5, tau / self._length * (self._error / error) ** (1 / STAGES)))
        if stages.iterations > settings.max_iterations // 2:
            factor = min(factor, 1.0)
        self._error, self.dual_scale = error, dual_scale
        step.error = self._estimate(tau, stages, peak)
        return step, factor

    def _estimate(self, tau: float, stages: _Stages, peak: Array) -> float:
        """Return the likely error in w during a step, from the linearised flow.

        That carries on what Newton's method has left at the nodes of all steps. The `peak` of the
        defect between the nodes counts only within its step.
        """
        carried = self._drift + tau * (BUTCHER @ (stages.slopes - stages.residuals))
        between = np.outer(tau * NODES, peak)
        if self._system is not None:
            faded, between = (self._system.solve(tau, rows) for rows in (carried, between))
            # An old Jacobian may damp too much, by as much as it slows Newton's method down. The
            # cube leaves room for directions that are slower than the one that set the rate.
            decay = norm(faded[-1]) / (norm(carried[-1]) or 1.0)
            carried = faded / (max(decay, (1 - self._rate) ** 3) or 1.0)
        self._drift, node = carried[-1], self._settings.cancellation_node
        rows = np.array([carried[STAGES // 2], carried[-1], between[node]])
        middle, last, passing = map(norm, self._A.adjoint(rows.T).T)
        return max(middle, last) + passing

    def _residuals(self, duals: Array) -> Array:
        """Return r for each row w; it is infinite where x is not finite."""
        loss, points = self._problem.loss, self._mirror_rows(duals)
        if math.isfinite(points.sum()):
            return loss.residuals(self._A.apply(points.T).T)
        bad = ~np.isfinite(points).all(axis=1, keepdims=True)
        self.fault = duals[bad.argmax()]
        return np.where(bad, np.inf, loss.residuals(self._A.apply(np.where(bad, 0.0, points).T).T))

    def _stages(self, tau: float, slopes: Array, iterations: int = 0) -> _Stages:
        duals = self._problem.dual(self.state.z + tau * (BUTCHER @ slopes))
        residuals = self._residuals(duals)
        return _Stages(slopes, duals, residuals, np.abs(slopes - residuals).max(axis=1), iterations)

    def _solve(self, tau: float, stages: _Stages, goal: float, beyond: float) -> _Stages:
        """Bring the defects at the nodes down to `goal`, by Newton's method at one Jacobian."""
        defect = stages.defects.max()
        while defect > (goal if stages.iterations else self.state.noise):
            if self._system is None or self._is_stale:
                self._system, self._is_stale = self._linearise(stages.duals[STAGES // 2]), False
            change = self._system.solve(tau, stages.slopes - stages.residuals)
            stages = self._stages(tau, stages.slopes - change, stages.iterations + 1)
            self._rate = float(stages.defects.max() / defect)
            # The first rounds may raise the defect in a stiff direction, while they mend the rest.
            limit, defect = defect if stages.iterations > 2 else beyond, stages.defects.max()
            if not defect < limit or stages.iterations == self._settings.max_iterations:
                break
        self._is_stale |= stages.iterations > 2 or not defect <= goal
        return stages

    def _linearise(self, w: Array) -> NewtonSystem:
        settings = self._settings
        from_z = np.abs(self._A.adjoint(self._z_perturbation * self.state.z))
        rounding = EPSILON * (np.abs(self._problem.w0) + np.abs(w)) + from_z / settings.perturbation
        loss, jacobian = self._problem.loss, self._problem.description.jacobian(w, rounding)
        if loss.is_quadratic:
            return NewtonSystem(self._A, jacobian, settings)
        u = self._A.apply(np.nan_to_num(self._mirror_rows(w[None])[0], posinf=0.0, neginf=0.0))
        if not np.isfinite(v := loss.terms.residual(u)).all():
            u, v = np.zeros(len(u)), self._force
        metric = loss.terms.metric(u, v, settings.damping)
        return WeightedSystem(self._A, jacobian, metric, settings)

    def _check(self, end: float, stages: _Stages, size: float) -> tuple[Step, Array]:
        """Return the step, and the peak of its defect between the nodes and at the start."""
        state, r = self.state, stages.residuals[-1].copy()
        points = state.z + (end - state.s) * (_CHECK_MOVES @ stages.slopes)
        z = points[-1].copy()
        points[-1] += self._z_perturbation * z
        duals = self._problem.dual(points)
        duals[-2] += self._w0_perturbation
        checked = self._residuals(duals)
        noise = 4 * (largest(checked[-2:] - r) / self._settings.perturbation + FORMULA * size)
        checked[-2] = state.r
        defects = _CHECK_SLOPES @ stages.slopes - checked[:-1]
        sizes = np.abs(defects).max(axis=1)
        defect = max(sizes.max(), stages.defects.max())
        # One measure of the noise may come out small by chance.
        last = State(end, z, r, max(noise, state.noise / 2))
        return Step(stages.slopes, float(defect), last), defects[sizes.argmax()]


def _transition(
    defects: Array, quiet: float, beyond: float, settings: CollocationSettings
) -> float | None:
    """Return the fraction of a predicted step to stop at, if a transition lies within it."""
    if defects[0] <= quiet < defects[-1] / settings.jump_ratio:
        first = int((defects <= quiet).argmin())
        if not defects[first] <= settings.jump_ratio * defects[first - 1]:
            return _kink(NODES[first - 1 :], defects[first:], settings.safety)
    near = defects <= beyond
    if near.all():
        return None
    return min(float(NODES[near.argmin() - 1] if near[0] else NODES[0] / 2), settings.safety)


def _kink(nodes: Array, defects: Array, safety: float) -> float:
    """Locate a kink after the first node. Past it the defect grows in a straight line."""
    if len(defects) >= 3:
        rates = np.diff(defects[:3]) / np.diff(nodes[1:4])
        root = nodes[1] - defects[0] / rates[0]
        if abs(rates[1] - rates[0]) < rates[0] / 4 and nodes[0] < root:
            return float(root)
    return min(float(nodes[0]), safety)
