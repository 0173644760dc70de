"""The control of the steps: their length, their order, and the crossing of jumps."""

import math
from collections import deque
from dataclasses import dataclass

import numpy as np

from convexflow.deadline import check_time
from convexflow.errors import ConvergenceError
from convexflow.flows.methods.bdf import MAX_ORDER, Formula, Node
from convexflow.flows.methods.jumps import Jumps, jump_time
from convexflow.flows.methods.proximal.resolved.record import Record
from convexflow.flows.methods.proximal.resolved.settings import ResolvedSettings
from convexflow.flows.methods.proximal.resolved.start import first_step
from convexflow.flows.methods.proximal.steppers.newton import NewtonStepper
from convexflow.flows.piece import StepError
from convexflow.flows.problem import Problem
from convexflow.inputs import EPSILON, Array, largest, norm
from convexflow.numerics.steps import Step, Stepper, WarmStepper
from convexflow.operators import sharpness


@dataclass(frozen=True)
class Trial:
    """A step that is not yet accepted. `errors` are relative to the tolerance, for each order.

    `corrections` are z − predicted z, for each degree. `slope_error` is ‖correction‖ / τ, the error
    of the predicted b − Ax, and `allowed` is the most that a smooth path would show. `noise` is the
    part of the correction that is due to the solver.
    """

    node: Node
    formula: Formula
    corrections: Array
    errors: Array
    slope_error: float
    allowed: float
    noise: float


class StepControl:
    """Steps of varying length and order, which restart after each jump of x."""

    def __init__(
        self, problem: Problem, stepper: Stepper, record: Record, settings: ResolvedSettings
    ) -> None:
        self._settings = settings
        self._problem, self._stepper, self._record = problem, stepper, record
        self._A, self._force = problem.loss.A, problem.loss.force
        self._guess = stepper.guess if isinstance(stepper, WarmStepper) else None
        self._require_fit = stepper.require_fit if isinstance(stepper, NewtonStepper) else None
        # The errors of some hundred steps add up, and there are more steps at a lower tol.
        tol = min(problem.tol, settings.max_tol)
        self._local_tol = max(
            settings.local_tol * tol * min((tol / 1e-6) ** 0.2, 2.0), 10 * EPSILON
        )
        self._tol, ratio = tol, settings.jump_resolution * sharpness(self._A.column_norms) * tol
        self._least_step = max(ratio, settings.min_step_ratio)
        self._history: deque[Node] = deque(maxlen=4 * MAX_ORDER)
        self._jumps = Jumps(self._solve_to, problem.loss.residual, settings.jumps)
        self._order, self._h, self._clock = 1, 0.0, 0.0
        # The rate at which b − Ax changed over the last step, and the `slope_error` of that step.
        self._rate, self._slope_error = 0.0, 0.0
        self._first_residual = 0.0
        # The steps for which the order may not fall.
        self._held = 0

    @property
    def last(self) -> Node:
        return self._history[-1]

    @property
    def _resolution(self) -> float:
        """The shortest step."""
        return self._least_step * max(self._clock, self.last.s)

    @property
    def _longest_crossing(self) -> float:
        """The longest step of a crossing. Its error, of order h², is not checked."""
        return self._settings.max_crossing * math.sqrt(self._tol) * max(self._clock, self.last.s)

    @property
    def is_steady(self) -> bool:
        """Whether x stood still over the last step."""
        first, last = self._history[-2], self.last
        noise = first.error / first.tau + last.error / last.tau
        return norm(last.v - first.v) <= self._least_jump() * 1e-2 + 4 * noise

    @property
    def is_past_horizon(self) -> bool:
        horizon = self._problem.horizon
        return horizon is not None and self.last.s >= horizon + self._resolution

    def start(self) -> None:
        self._clock, tau, step = first_step(self._problem, self._stepper, self._settings)
        self._history.append(self._node(1, tau, step, tau))
        self._record.start(self.last)
        self._admit(step.x)
        self._first_residual = norm(self.last.v)
        self._settle(tau)
        self._record.close_jump(None, self._h)
        self._jumps.forget()

    def advance(self) -> None:
        """Take one step, or cross one jump."""
        if self.last.index > self._settings.max_nodes:
            raise ConvergenceError(
                f"It took {self._settings.max_nodes} steps. Raise tol, or lower the horizon."
            )
        shortest, h = self._resolution, self._h
        if self._problem.horizon is not None:
            h = min(h, self._problem.horizon + 2 * shortest - self.last.s)
        planned, landing, last_correction = h, False, math.inf
        while True:
            trial = self._attempt(max(h, shortest))
            h, order = trial.formula.h, trial.formula.order
            if trial.slope_error > trial.allowed:
                # A step too short for the jump to show above the noise would pass it unseen.
                visible = min(h, 16 * trial.noise / trial.slope_error, self._longest_crossing)
                shortest = max(shortest, visible)
                if h <= 2 * shortest:
                    return self._cross(h, trial.allowed)
                correction = norm(trial.corrections[order])
                aim = _time_to_jump(trial) - shortest / 2
                landing = aim < h / 2 or (aim < h and correction < last_correction / 4)
                h, last_correction = aim if landing else h / 2, correction
            elif trial.errors[order] > 1 and h > 2 * shortest:
                factor = self._choose_order(trial, accepted=False)
                h, landing = h * min(max(factor, 0.1), self._settings.safety), False
            elif h > self._settings.kink_resolutions * shortest and self._record.changes_face(
                trial.node
            ):
                h, landing = h / 2, False
            else:
                break
        self._accept(trial)
        factor = self._choose_order(trial, accepted=True)
        factor = min(
            factor,
            max(self._record.step_factor, factor / 3),
            self._settings.max_growth[self._order],
            self._record.most_growth,
        )
        self._h = shortest if landing else h * (min(factor, 1.0) if h < 0.9 * planned else factor)
        self._look_back()

    def _attempt(self, h: float) -> Trial:
        """Solve a step of length h, or a shorter one if the solver fails on it."""
        for failures in range(self._settings.max_failures + 1):
            try:
                trial = self._try(h)
            except ConvergenceError:
                if failures == self._settings.max_failures:
                    raise
                h = h / 4 if h > 4 * self._resolution else 3 * h
                continue
            usual = max(10 * self.last.error * max(h / self.last.tau, 1.0), self._allowance())
            if trial.node.error <= usual or failures >= 2 or h <= 4 * self._resolution:
                break
            h /= 4
        # If w stays at 0, its scale is from the time so far, however short this one step is.
        span = max(h, min(self.last.s, self._clock))
        if self._A.norm * trial.node.felt > 0.1 * max(
            self._record.scale, 1e-3 * span * self._A.norm * norm(self._force)
        ):
            raise ConvergenceError("The implicit step could not be solved, even to one digit.")
        return trial

    def _try(self, h: float) -> Trial:
        last, s = self.last, self.last.s + h
        formula = Formula(self._history, h, self._order, self._settings.bdf)
        # Variables that x does not determine follow their extrapolation, even onto a bound. So a
        # change of face counts only if a solve from the last state finds it too.
        for state in (formula.predict_state(), last.state):
            step = self._solve(formula.base, formula.tau, formula.predict_z(), state)
            node = self._node(last.index + 1, s, step, formula.tau)
            if not (formula.order > 1 and self._record.may_invent_face(node)):
                break
        corrections, (noises, felt) = formula.corrections(node.z), 4 * formula.noises(node)
        scale = max(self._record.scale, largest(self._problem.dual(node.z)))
        allowance = self._local_tol * scale + self._record.gain * felt
        sizes = np.abs(self._A.adjoint(corrections.T)).max(axis=0) * formula.constants
        errors = np.divide(sizes, allowance, out=np.zeros(len(sizes)), where=allowance > 0)
        noise = float(noises[formula.order])
        allowed = (
            self._least_jump() + noise / formula.tau + 2 * (self._slope_error + self._rate * h)
        )
        slope_error = norm(corrections[formula.order]) / formula.tau
        # A jump may also be smaller than the smooth change over the step.
        least = self._settings.small_jump_factor * self._least_jump() + noise / formula.tau
        usual = self._slope_error * max(h / (last.s - self._history[-2].s), 1.0) ** formula.order
        if least + 2 * usual < slope_error <= allowed and self._jumps.departure(node) > least:
            allowed = least
        return Trial(node, formula, corrections, errors, slope_error, allowed, noise)

    def _solve(self, base: Array, tau: float, z: Array, state: Array | None) -> Step:
        # An error in z is one of error / τ in b − Ax, so a short step needs more digits. And the
        # part of w0 outside Span M shapes x for ever, however small it becomes next to w.
        allowance, start = self._allowance(), largest(self._problem.w0)
        wanted = min(0.01 * tau * self._least_jump(), 0.01 * allowance)
        wanted = min(wanted, allowance * start / self._record.scale) if start else wanted
        return self._solve_to(
            base, tau, z, state, max(wanted, self._settings.min_inner_tol * allowance)
        )

    def _solve_to(
        self, base: Array, tau: float, z: Array, state: Array | None, accuracy: float
    ) -> Step:
        check_time()
        if self._guess is not None and state is not None:
            self._guess(z, state)
        return self._stepper.solve(base, tau, accuracy)

    def _allowance(self) -> float:
        """Return the error in z that a step may make."""
        damping = self.last.felt / self.last.error if self.last.error else 1.0
        return self._local_tol * self._record.scale / (damping * self._A.norm or 1.0)

    def _least_jump(self) -> float:
        size = max(norm(self.last.v), self._settings.min_residual * self._first_residual)
        return self._settings.min_jump * self._tol * size + 100 * EPSILON * norm(self._force)

    def _node(self, index: int, s: float, step: Step, tau: float) -> Node:
        v = self._problem.loss.residual(step.x)
        rounding = EPSILON * (norm(step.z) + tau * norm(self._force))
        error, felt = step.error + rounding, step.damping * step.error + rounding
        return Node(index, s, step.z, step.x, v, step.state, tau, error, step.gap, felt=felt)

    def _choose_order(self, trial: Trial, accepted: bool) -> float:
        """Take the order that allows the longest next step, and return the factor on this step."""
        order, errors = trial.formula.order, np.maximum(trial.errors, 1e-12)
        factors = self._settings.safety * errors ** (-1 / np.arange(1, len(errors) + 1))
        orders = [order]
        # The errors of a low order pollute the higher differences until they have left the stencil,
        # so a new order must have its time, or the two would alternate at a crawl.
        self._held -= accepted
        margin = self._settings.fall_margin if accepted else 1.0
        may_fall = self._held < 0 or margin * errors[order - 1] < errors[order]
        if order > 1 and (may_fall or factors[order - 1] > self._settings.max_growth[order]):
            orders.append(order - 1)
        if accepted and order < min(MAX_ORDER, len(errors) - 1):
            orders.append(order + 1)
        best = max(orders, key=lambda q: min(factors[q], self._settings.max_growth[q]))
        # Where the next order has no larger error, it soon has a far smaller one.
        if best == order and order + 1 in orders and factors[order] < self._settings.stalled_growth:
            best += int(errors[order + 1] <= 2 * errors[order])
        self._order, self._held = best, 2 * best if best > order else self._held
        return float(factors[best])

    def _admit(self, x: Array) -> None:
        """Raise `NoMinimiser` if the flow has come to a face with none. A mere trial may."""
        if self._require_fit is not None:
            self._require_fit(x)

    def _accept(self, trial: Trial) -> None:
        formula, node = trial.formula, trial.node
        self._rate, self._slope_error = norm(node.v - self.last.v) / formula.h, trial.slope_error
        stencil = [past.index for past in formula.past[: formula.order]]
        self._record.add(self.last, node, stencil, formula.chord_error(trial.corrections))
        local = formula.constants[formula.order] * trial.corrections[formula.order]
        self._record.errors.append(StepError(self._A.adjoint(local), root_gap=0.0))
        self._jumps.add(self.last, node)
        self._history.append(node)
        self._admit(node.x)

    def _cross(self, h: float, allowed: float) -> None:
        """Step over a jump by implicit Euler steps, which need no smoothness, and report it."""
        before = self.last
        self._euler(h)
        self._settle(h)
        after = self.last
        if h > 2 * self._resolution:
            # Noise kept the steps long, so a smooth change over them may be all that there is.
            allowed += 2 * self._rate * (after.s - before.s)
        is_jump = norm(after.v - before.v) > allowed and self._jumps.is_jump(before)
        self._record.close_jump(jump_time(before, after) if is_jump else None, h)

    def _look_back(self) -> None:
        """Report a jump that the last few steps took for noise, and restart after it."""
        span = self._settings.hidden_steps * self._longest_crossing
        before, after = self._jumps.sudden_since(self._least_jump(), span), self.last
        if before is not None and self._jumps.is_jump(before):
            self._record.reopen(before)
            self._record.close_jump(jump_time(before, after), self._resolution)
            self._history = deque([self._history[-2], after], maxlen=self._history.maxlen)
            self._order = 1

    def _settle(self, h: float) -> None:
        """Take Euler steps until b − Ax moves evenly, and forget the nodes before the last two."""
        change = np.zeros_like(self._force)
        for count in range(self._settings.max_crossing_steps):
            first = self.last
            self._euler(h)
            last_change, change = change, self.last.v - first.v
            noise = 4 * (first.error + self.last.error) / h
            size = norm(change)
            if size <= self._least_jump() + noise or norm(change - last_change) <= 0.3 * size:
                break
            h *= self._settings.crossing_growth if count > 8 else 1.0
        self._history = deque([first, self.last], maxlen=self._history.maxlen)
        self._order, self._h, self._rate, self._slope_error = 1, 2 * h, size / h, 0.0

    def _euler(self, h: float) -> None:
        last = self.last
        step = self._solve(last.z, h, last.z + h * last.v, last.state)
        self._admit(step.x)
        self._history.append(self._node(last.index + 1, last.s + h, step, h))
        self._record.add(last, self.last, None, 0.0)
        self._jumps.add(last, self.last)


def _time_to_jump(trial: Trial) -> float:
    """Estimate when, within the step, w met a new face.

    The correction is the distance that the prediction went past that face, and is normal to it.
    """
    formula = trial.formula
    correction = trial.corrections[formula.order]
    distance = norm(correction)
    approach = -float((trial.node.v - correction / formula.tau) @ (correction / distance))
    return formula.h - distance / approach if approach > 0 else math.inf
