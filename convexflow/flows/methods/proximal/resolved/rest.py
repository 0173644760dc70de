"""When an implicit flow is at rest."""

import math

from convexflow.errors import ConvergenceError
from convexflow.flows.methods.bdf import Node
from convexflow.flows.methods.proximal.resolved.march import StepControl
from convexflow.flows.methods.proximal.resolved.start import time_scale
from convexflow.flows.problem import Problem
from convexflow.flows.rest import GeneralRest, Rest, is_rounding
from convexflow.inputs import EPSILON, Array, norm
from convexflow.numerics.proximal.cones import extent
from convexflow.numerics.steps import Stepper, WarmStepper
from convexflow.sets.description import describe_set

# An entry of the gradient is zero when it is within this many roundings of its terms.
_ROUNDINGS = 200
# The steps that look for the minimum, relative to the time so far; each starts from the last.
_LOOK_AHEAD = (1e1, 1e3, 1e5, 1e7, 1e9)
# Over a step of this much of the time so far, x shows whether it still varies.
_LONG_STEP = 1e-2
# A normal is tested at this share of the size of K, far above the error of a usable projection.
_PROBE = 1e-2


def is_normal(problem: Problem, node: Node) -> bool:
    """Return False if an inverse flow's x fits much of b, and Π(w + tx) is far from w."""
    K, b = problem.set, problem.loss.force
    if K is None or not problem.is_inverse or not describe_set(K).gives("project"):
        return True
    if norm(b - node.v) <= _PROBE * norm(b):
        return True
    w = problem.dual(node.z)
    length = _PROBE * max(extent(K), norm(w))
    nearest = K.project((w + node.x * (length / norm(node.x))).reshape(K.shape))
    return norm(nearest.ravel() - w) <= length / 2


class RestTest:
    """Compare the loss with its minimum, which is where one very long implicit step ends."""

    def __init__(self, problem: Problem, stepper: Stepper) -> None:
        self._problem, self._stepper = problem, stepper
        self._first: Array | None = None
        self._rest: Rest | None = None
        self._noise = 0.0
        self._clock = time_scale(problem) if problem.horizon is None else 0.0

    def is_reached(self, march: StepControl) -> bool:
        """Return whether nothing moves or, with no horizon, the loss is at its minimum to tol."""
        A, b, node = self._problem.loss.A, self._problem.loss.force, march.last
        noise = _ROUNDINGS * EPSILON * (norm(b) + norm(b - node.v))
        if is_rounding(A.adjoint(node.v), noise, A.column_norms).all():
            return True
        if self._problem.horizon is not None:
            return False
        if self._first is None:
            self._first = node.v
            if not self._problem.loss.is_quadratic:
                self._rest = GeneralRest(self._problem, node.x)
        # On the short steps after a jump, x may be too rough to tell anything.
        is_long = node.tau >= _LONG_STEP * max(node.s, _LONG_STEP * self._clock)
        if not is_long and node.error / node.tau > 0.1 * self._problem.tol * norm(b - node.v):
            return False
        if self._rest is not None and not self._passes(self._rest, march, is_long):
            return False
        if isinstance(self._rest, GeneralRest):
            return True
        # A plateau may outlast the last look, so the answer is confirmed from here.
        last = self._look_ahead(node, max(node.s, self._clock))
        size = max(norm(self._first), norm(b))
        if self._noise > math.sqrt(self._problem.tol) * size:
            raise ConvergenceError(
                f"The minimum of the loss was found to only {self._noise / size:.0e}, so the flow "
                "cannot tell when it is at rest. Give a horizon, or scale the columns of A alike."
            )
        self._rest = Rest(self._problem, self._first, last)
        return self._passes(self._rest, march, is_long)

    def conclude(self, node: Node) -> bool:
        """Return whether a flow that this test has stopped is at rest. If not, warn of why."""
        if self._problem.loss.is_quadratic:
            return True
        return (self._rest or GeneralRest(self._problem, node.x)).conclude(node.s)

    def _passes(self, rest: Rest, march: StepControl, is_long: bool) -> bool:
        node = march.last
        noise = 4 * (self._noise + node.error / node.tau)
        # Where x is constant a jump is still to come, and it may be too small to show in the loss.
        if is_long and not march.is_steady:
            return rest.has_least_loss(node.v, noise, node.x)
        return rest.is_reached(node.s, node.v, noise, node.x)

    def _look_ahead(self, node: Node, clock: float) -> Array:
        """Return the residual after the longest step that the stepper can take accurately."""
        loss, tol = self._problem.loss, self._problem.tol
        z, state, last = node.z, node.state, None
        for factor in _LOOK_AHEAD:
            tau = factor * clock
            if isinstance(self._stepper, WarmStepper) and state is not None:
                self._stepper.guess(z, state)
            try:
                step = self._stepper.solve(node.z, tau, 1e-3 * tol * tau * norm(node.v))
            except ConvergenceError:
                if last is None:
                    raise
                break
            z, state, v = step.z, step.state, loss.residual(step.x)
            if last is None or step.error / tau <= max(10 * self._noise, tol * norm(node.v)):
                last, self._noise = v, step.error / tau
        assert last is not None
        return last
