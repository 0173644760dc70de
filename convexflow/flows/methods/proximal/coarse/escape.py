"""The end of a flow whose x runs off to infinity, as when it first separates two classes.

Past that time a step has no solution, or any far point will do. So the sweeps stop short of it.
"""

from convexflow.caching import cached_property
from convexflow.flows.methods.proximal.coarse.settings import CoarseSettings
from convexflow.flows.problem import Problem
from convexflow.flows.stopping import is_attained
from convexflow.inputs import Array, norm


class Escaped(Exception):
    """x has run off in the step after `time`."""

    def __init__(self, time: float) -> None:
        self.time = time


class Escape:
    """The test for it. The minimum of the loss is only looked for once its slope has collapsed."""

    def __init__(self, problem: Problem, settings: CoarseSettings) -> None:
        self._problem, self._settings = problem, settings

    def is_seen(self, first: Array, last: Array, new: Array) -> bool:
        """Judge a step by the residuals at time 0, and at its two ends."""
        if self._problem.loss.is_quadratic:
            return False
        least = max(self._settings.collapse * norm(last), self._problem.tol * norm(first))
        return norm(new) <= least and not self._is_attained

    @cached_property
    def _is_attained(self) -> bool:
        return is_attained(self._problem)
