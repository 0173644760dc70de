"""The first time at which the loss of a pass is at most `target_loss`."""

import math
from bisect import bisect

import numpy as np

from convexflow.flows.problem import Problem
from convexflow.flows.run import Log
from convexflow.inputs import largest
from convexflow.numerics.tolerances import SAME_TIME

# The target may be out of reach once s is _STALLED times the last time that the way to it halved.
_STALLED = 100.0


class Target:
    """Only while the target `is_in_doubt` need the flow look for the minimum of the loss."""

    def __init__(self, problem: Problem) -> None:
        assert problem.target_loss is not None
        self._problem, self._target, self.is_in_doubt = problem, problem.target_loss, False
        # The loss is above the target up to `_checked`, and was `_excess` above it at `_halved`.
        self._checked, self._halved, self._excess = 0.0, 0.0, math.inf
        self._speed: float | None = None

    def time(self, log: Log) -> float:
        """Return that time if the pieces so far have reached it, and else inf."""
        assert log.last is not None
        problem, loss, path, end = self._problem, self._problem.loss, log.trajectory, log.last.end

        def excess(s: float) -> float:
            return loss.terms.value(loss.A.apply(path.primal(np.array([s]))[0])) - self._target

        if self._speed is None:
            if excess(0.0) <= 0:
                return 0.0
            self._speed = largest(loss.A.adjoint(loss.residual(path.primal(np.zeros(1))[0])))
        if (left := excess(end)) > 0:
            if left <= self._excess / 2:
                self._halved, self._excess = end, left
            # Nothing need happen until w has moved by its size or, in an inverse flow, met K.
            size = max(largest(problem.w0), log.ledger.size * problem.is_inverse)
            self._checked, moved = end, end * self._speed
            self.is_in_doubt = end >= _STALLED * self._halved and moved >= _STALLED * size
            return math.inf
        # A method may revise x some steps back.
        low, high = self._checked if excess(self._checked) > 0 else 0.0, end
        while high - low > SAME_TIME / 4 * high and low < (middle := (low + high) / 2):
            low, high = (low, middle) if excess(middle) <= 0 else (middle, high)
        times = log.events.times
        event = times[bisect(times, high * (1 + SAME_TIME)) - 1]
        return event if event >= high * (1 - SAME_TIME) else high
