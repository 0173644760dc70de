"""The implicit step for a loss that is no quadratic: Newton's method around a quadratic's stepper.

With a root W of the Hessian, the model of f at u is ½‖W(Ax) − b‖² for b = Wu + W⁻ᵀv. Its state y
stands for z = z₀ + Wᵀy. A change of b is one of y, so one inner stepper serves while W does.
"""

import math
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg, sparse

from convexflow.caching import cached_property
from convexflow.errors import ConvergenceError
from convexflow.flows.methods.proximal.steppers.proximal import ProximalStepper
from convexflow.flows.problem import Problem
from convexflow.flows.stopping import infimum
from convexflow.inputs import EPSILON, Array, frozen, largest, norm
from convexflow.losses.datafit import Datafit, model
from convexflow.losses.maps import stacked, weighted
from convexflow.losses.terms import Metric
from convexflow.numerics.newton.escape import (
    NoMinimiser,
    is_escape,
    is_long,
    keeps_falling,
    margin_and_violation,
)
from convexflow.numerics.newton.proximal import Trial, next_damping
from convexflow.numerics.proximal.model import Model, composed
from convexflow.numerics.steps import Step, Stepper, WarmStepper
from convexflow.numerics.tolerances import FORMULA
from convexflow.operators import COPY_LIMIT, LinearMap
from convexflow.sets.description import describe_set


@dataclass(frozen=True)
class NewtonSettings:
    # The damping stays at or above min_damping. A lower one would slow the inner solver.
    min_damping: float = 1e-4
    # The inner solver's cost grows as the cube of the rows, so a model with over
    # max(tall_ratio·columns, few_rows) rows is replaced by its triangular factor.
    tall_ratio: int = 3
    few_rows: int = 80
    # The curvatures sum to at least min_curvature·r / unit, for the least residual r that a step
    # resolves. With less, as on separable data, the rounding of w would throw x out of range.
    min_curvature: float = 1e-2
    # W is renewed if the backward error is above stale_error·‖WᵀWΔu‖, the change in the model.
    stale_error: float = 0.02
    # max_steps long steps take a slope below any accuracy, with some to spare.
    max_steps: int = 80
    # A step has no solution after max_lost_steps whole Newton steps that do not halve the backward
    # error, and that end with ‖u‖∞ above far_ratio·(its scale at the start).
    max_lost_steps: int = 4
    far_ratio: float = 1e3
    # x may be running off if a solve takes at least `long_steps` long steps, and the last is long
    # and outside the recession cone by less than max_overlap·(its largest margin).
    long_steps: int = 4
    max_overlap: float = 0.05


@dataclass(frozen=True)
class _Inner:
    """A stepper for the model with the root `metric` and the target `b`, whose y = 0 is at `z`.

    For a tall WA = QR the stepper has R, and `basis` is Q. `gain` is ‖WA‖ / ‖W‖.
    """

    stepper: Stepper
    metric: Metric
    b: Array
    z: Array
    basis: Array | None
    gain: float


class NewtonStepper:
    """A `WarmStepper`. Its state is that of the inner stepper, followed by x.

    `model` is that of the first inner stepper, if it has one. The later ones keep its variables.
    """

    def __init__(
        self, problem: Problem, make_stepper: Callable[[Problem], Stepper], settings: NewtonSettings
    ) -> None:
        self._settings = settings
        self._problem, self._make, self._terms = problem, make_stepper, problem.loss.terms
        self._u, self._damping = np.zeros(problem.loss.A.shape[0]), self._settings.min_damping
        self.model: Model | None = None
        self._inner = self._linearised(self._u, problem.loss.force, self._u, 1.0, 0.0)
        if isinstance(self._inner.stepper, ProximalStepper):
            self.model = self._inner.stepper.model
        self._guess: tuple[Array, Array] | None = None
        self._runaways: deque[Array] = deque(maxlen=8)
        # Where the last solve had got to, if it had no solution.
        self._lost: Array | None = None
        C = problem.set
        self._has_conic_faces = C is not None and (problem.is_inverse or describe_set(C).cone)

    @property
    def gain(self) -> float:
        """‖Δw‖ / ‖Δz‖ for the error of a step, which lies in the rows of large curvature."""
        return self._inner.gain

    def guess(self, z: Array, state: Array) -> None:
        size = self._problem.h.size
        self._guess, fitted = (z, state[:-size]), self._problem.loss.A.apply(state[-size:])
        with np.errstate(all="ignore"):
            if math.isfinite(norm(self._terms.residual(fitted))):
                self._u = fitted

    def require_fit(self, x: Array) -> None:
        """Raise `NoMinimiser` if the face of this point of a recent step has none.

        That shows in the long steps of its solve. Where faces are cones, x itself may be a ray too.
        """
        is_lost, cone = any(x is other for other in self._runaways), self._terms.recession
        if self._has_conic_faces and not is_lost:
            A = self._problem.loss.A
            u = A.apply(x)
            with np.errstate(all="ignore"):
                is_lost = is_escape(cone, A, x) if cone else keeps_falling(self._terms, u, u)
        if is_lost and not self._has_minimiser:
            raise NoMinimiser(self._terms.cause, x)

    def explain_failure(self) -> None:
        """Raise `NoMinimiser` if that is why the last solve failed."""
        if self._lost is not None:
            self.require_fit(self._lost)

    @cached_property
    def _has_minimiser(self) -> bool:
        return infimum(self._problem).is_attained

    def solve(self, z: Array, tau: float, accuracy: float) -> Step:
        loss, terms, u = self._problem.loss, self._terms, self._u
        guess, self._guess, self._lost = self._guess, None, None
        is_stale, long_steps, last = False, 0, math.inf
        scale = largest(u) + largest(loss.force) / loss.stiffness + terms.unit
        far, lost = self._settings.far_ratio * scale, 0
        for _ in range(self._settings.max_steps):
            v = terms.residual(u)
            if is_stale:
                self._inner = self._linearised(u, v, z, self._damping, accuracy / tau)
            step = self._inner_step(u, v, z, tau, accuracy / 2, guess)
            with np.errstate(all="ignore"):
                trial = Trial(loss, self._inner.metric, u, v, step.x)
                error, was_long = trial.error, is_long(terms, trial.move)
                floor = max(accuracy / 2, step.error) / tau + FORMULA * trial.size
                is_stalled = is_stale and not was_long and last / 2 < error < 100 * floor
                if error < math.inf and (error <= floor or is_stalled):
                    break
                length = trial.length()
            if is_stale:
                self._damping = next_damping(self._damping, length, self._settings.min_damping)
            lost += length == 1 and largest(trial.fitted) > far and error > last / 2
            if lost == self._settings.max_lost_steps:
                # A bounded slope cannot bring back a start that was extrapolated too far.
                self._lost = step.x
                if self._may_escape(trial.move):
                    self._runaways.append(step.x)
                raise ConvergenceError("The implicit step has no solution.")
            long_steps += was_long
            is_stale, last = not error <= self._settings.stale_error * norm(trial.change), error
            u, guess = u + length * trial.move, None if step.state is None else (step.z, step.state)
        else:
            raise ConvergenceError(
                f"Newton's method did not converge on an implicit step.{terms.advice}"
            )
        if long_steps >= self._settings.long_steps and was_long and self._may_escape(trial.move):
            self._runaways.append(step.x)
        self._u, state = trial.fitted, np.append([] if step.state is None else step.state, step.x)
        return Step(step.x, step.z, step.gap, step.error + tau * error, state, step.damping)

    def _may_escape(self, move: Array) -> bool:
        if (cone := self._terms.recession) is None:
            return True
        top, violation = margin_and_violation(cone, move)
        return bool(violation < self._settings.max_overlap * top)

    def _inner_step(
        self,
        u: Array,
        v: Array,
        z: Array,
        tau: float,
        accuracy: float,
        guess: tuple[Array, Array] | None,
    ) -> Step:
        """Return the step for the model at u, in the units of z."""
        inner, W = self._inner, self._inner.metric
        base = W.whiten(z - inner.z) + tau * (W.apply(u) + W.whiten(v) - inner.b)
        Q, gain = inner.basis, largest(W.scales)
        if guess is not None and isinstance(inner.stepper, WarmStepper):
            y = W.whiten(guess[0] - inner.z)
            inner.stepper.guess(y if Q is None else y @ Q, guess[1])
        step = inner.stepper.solve(base if Q is None else base @ Q, tau, accuracy / gain)
        y = step.z
        if Q is not None:
            # Outside the range of Q, y moves by τb whatever x is.
            free = base + tau * inner.b
            y = free + Q @ (y - free @ Q)
        return replace(step, z=inner.z + W.adjoint(y), error=gain * step.error)

    def _linearised(self, u: Array, v: Array, z: Array, damping: float, noise: float) -> _Inner:
        """Return a stepper for the model at u. A residual below `noise` need not be resolved."""
        problem, metric = self._problem, self._terms.metric(u, v, damping)
        least = (
            self._settings.min_curvature
            * max(noise, EPSILON * norm(problem.loss.force))
            / self._terms.unit
        )
        metric = replace(metric, scales=np.maximum(metric.scales, math.sqrt(least / len(u))))
        quadratic = model(problem.loss, metric, u, v)
        b, basis, (rows, size) = quadratic.b, None, quadratic.A.shape
        if (
            rows > max(self._settings.tall_ratio * size, self._settings.few_rows)
            and rows * size <= COPY_LIMIT
        ):
            basis, triangle = linalg.qr(quadratic.A.dense(), mode="economic")
            quadratic = replace(quadratic, A=LinearMap(frozen(triangle)), b=frozen(b @ basis))
        gain = min(quadratic.A.norm / largest(metric.scales), problem.loss.A.norm)
        local = replace(problem, loss=quadratic, w0=frozen(problem.dual(z)))
        if self.model is None or self.model.lifting is None:
            return _Inner(self._make(local), metric, b, z, basis, gain)
        stepper = ProximalStepper(local, _with_loss(self.model, quadratic))
        return _Inner(stepper, metric, b, z, basis, gain)


def _with_loss(first: Model, loss: Datafit) -> Model:
    """Return the model of another loss in the same lifted variables, so that states carry over."""
    form = first.lifting
    assert form is not None
    top = composed(loss.A, form.L)
    sigma = top.norm or 1.0
    B = stacked([weighted(sparse.eye_array(first.n) / sigma, top), LinearMap(form.E)])
    target = np.append(loss.residual(form.shift) / sigma, form.e)
    return replace(first, B=B, target=target, sigma=sigma)
