"""When a flow is at rest."""

import math

from convexflow.errors import ConvergenceError
from convexflow.flows.implicit.formula import Node
from convexflow.flows.implicit.march import March
from convexflow.flows.problem import Problem
from convexflow.inputs import EPSILON, Array, norm
from convexflow.numerics.steps import Stepper, WarmStepper

# The gradient of the loss is zero when it is within this many roundings of its terms.
_ROUNDINGS = 200
# The steps that look for the minimum, relative to the time so far; each starts from the last.
_LOOK_AHEAD = (1e1, 1e3, 1e5, 1e7, 1e9)


class RestTest:
    """Compare the loss with its minimum, which is where one very long implicit step ends."""

    def __init__(self, problem: Problem, stepper: Stepper) -> None:
        self._problem, self._stepper = problem, stepper
        self._first: Array | None = None
        self._final: Array | None = None
        self._noise = 0.0

    def is_reached(self, march: March) -> bool:
        """Return whether nothing moves or, with no horizon, the loss is at its minimum to tol."""
        A, b, node = self._problem.loss._map, self._problem.loss.b, march.last
        if norm(A.adjoint(node.v)) <= _ROUNDINGS * EPSILON * A.norm * max(norm(b), norm(node.v)):
            terms = A.column_norms * (norm(b) + norm(b - node.v))
            if (abs(A.adjoint(node.v)) <= _ROUNDINGS * EPSILON * terms).all():
                return True
        if self._problem.horizon is not None:
            return False
        if self._first is None:
            self._first = node.v
        if self._final is not None and not self._is_near(march):
            return False
        self._look_ahead(node, max(node.s, march.clock))
        return self._is_near(march)

    def _is_near(self, march: March) -> bool:
        assert self._first is not None and self._final is not None
        node, first, final, tol = march.last, self._first, self._final, self._problem.tol
        left, noise = norm(node.v - final), 4 * (self._noise + node.error / node.tau)
        # Right after a jump the steps are too short, and x too rough, to tell.
        if node.tau < 1e3 * march.resolution * min(1.0, 1e-5 / tol):
            return False
        if left <= tol * norm(first - final) + noise:
            return True
        # Where x is constant, a jump is still to come, and may be too small to show in the loss.
        unit = norm(first)
        excess, initial = ((v - final) / unit @ ((v + final) / unit) for v in (node.v, first))
        return bool(excess <= tol * initial) and not march.is_steady

    def _look_ahead(self, node: Node, clock: float) -> None:
        loss, tol = self._problem.loss, self._problem.tol
        z, state, least = node.z, node.state, math.inf
        for factor in _LOOK_AHEAD:
            tau = factor * clock
            if isinstance(self._stepper, WarmStepper) and state is not None:
                self._stepper.guess(z, state)
            try:
                step = self._stepper.solve(node.z, tau, 1e-2 * tol * tau * norm(node.v))
            except ConvergenceError:
                if least == math.inf:
                    raise
                break
            z, state, v = step.z, step.state, loss._residual(step.x)
            if least == math.inf or step.error / tau <= max(10 * self._noise, tol * norm(v)):
                least, self._final, self._noise = norm(v), v, step.error / tau
