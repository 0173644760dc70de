"""What implicit steps tell the test of rest."""

import math
from collections.abc import Callable
from functools import cache, partial

from convexflow.errors import ConvergenceError
from convexflow.flows.methods.bdf import Node
from convexflow.flows.methods.proximal.resolved.march import StepControl
from convexflow.flows.methods.proximal.resolved.settings import ResolvedSettings
from convexflow.flows.methods.proximal.resolved.start import time_scale
from convexflow.flows.piece import Lowest, State
from convexflow.flows.problem import Problem
from convexflow.flows.stopping import is_rounding
from convexflow.inputs import norm
from convexflow.numerics.proximal.cones import extent
from convexflow.numerics.steps import Stepper, WarmStepper
from convexflow.numerics.tolerances import STACKED
from convexflow.sets.description import describe_set


def is_normal(problem: Problem, node: Node, settings: ResolvedSettings) -> bool:
    """Return False if an inverse flow's x fits much of b, and Π(w + tx) is far from w."""
    K, b = problem.set, problem.loss.force
    if K is None or not problem.is_inverse or not describe_set(K).gives("project"):
        return True
    if norm(b - node.v) <= settings.normal_probe * norm(b):
        return True
    w = problem.dual(node.z)
    length = settings.normal_probe * max(extent(K), norm(w))
    nearest = K.project((w + node.x * (length / norm(node.x))).reshape(K.shape))
    return norm(nearest.ravel() - w) <= length / 2


def is_still(problem: Problem, node: Node) -> bool:
    """Return whether each entry of the gradient is zero, to the rounding of its terms."""
    A, b = problem.loss.A, problem.loss.force
    noise = STACKED * (norm(b) + norm(b - node.v))
    return bool(is_rounding(A.adjoint(node.v), noise, A.column_norms).all())


class LookAhead:
    """The minimum of a quadratic loss is where one very long implicit step ends.

    It has a stepper of its own, since what a solver learns from such steps would spoil short ones.
    """

    def __init__(
        self,
        problem: Problem,
        make_stepper: Callable[[Problem], Stepper],
        march: StepControl,
        settings: ResolvedSettings,
    ) -> None:
        self._problem, self._march, self._settings = problem, march, settings
        self._stepper = cache(partial(make_stepper, problem))
        self._clock, self._size = time_scale(problem), 0.0
        # Over the whole space a factorisation finds the minimum, in any units.
        K = problem.description.support_of
        is_free = K is not None and describe_set(K).bounded and problem.loss.A.is_dense
        self._looks_ahead = problem.is_quadratic and not is_free

    def state(self) -> State | None:
        b, node = self._problem.loss.force, self._march.last
        self._size, noise = self._size or max(norm(node.v), norm(b)), node.error / node.tau
        # On the short steps after a jump, x may be too rough to tell anything.
        long_step = self._settings.long_step
        is_long = node.tau >= long_step * max(node.s, long_step * self._clock)
        if not is_long and noise > 0.1 * self._problem.tol * norm(b - node.v):
            return None
        lowest = partial(self._lowest, node) if self._looks_ahead else None
        # An inverse flow may jump again however smoothly x moves now.
        is_gliding = is_long and not (self._march.is_steady or self._problem.is_inverse)
        return State(node.v, node.x, 4 * noise, is_gliding, lowest=lowest)

    def _lowest(self, node: Node) -> Lowest:
        """Return the residual after the longest step that the stepper can take accurately."""
        clock, noise = max(node.s, self._clock), 0.0
        loss, tol, stepper = self._problem.loss, self._problem.tol, self._stepper()
        z, state, last = node.z, node.state, None
        for factor in self._settings.look_ahead:
            tau = factor * clock
            if isinstance(stepper, WarmStepper) and state is not None:
                stepper.guess(z, state)
            try:
                step = stepper.solve(node.z, tau, 1e-3 * tol * tau * norm(node.v))
            except ConvergenceError:
                if last is None:
                    raise
                break
            z, state, v = step.z, step.state, loss.residual(step.x)
            if last is None or step.error / tau <= max(10 * noise, tol * norm(node.v)):
                last, noise = v, step.error / tau
        assert last is not None
        if noise > math.sqrt(tol) * self._size:
            raise ConvergenceError(
                f"The minimum of the loss was found to only {noise / self._size:.0e}, so the flow "
                "cannot tell when it is at rest. Give a horizon, or scale the columns of A alike."
            )
        return Lowest(last, noise=4 * noise)
