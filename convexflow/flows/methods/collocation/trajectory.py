"""The dense output of the collocation steps."""

import numpy as np

from convexflow.flows.methods.collocation.scheme import STAGES, move_weights
from convexflow.flows.problem import Problem
from convexflow.flows.trajectory import Trajectory
from convexflow.inputs import Array
from convexflow.operators import blocks


class Collocation(Trajectory):
    """z as a piecewise polynomial: its value at each of `times`, and the slopes of each step."""

    def __init__(self, problem: Problem, times: Array, states: Array, slopes: list[Array]) -> None:
        self._problem, self._times, self._states = problem, times, states
        # A last step of no motion holds the end, which may also be the start.
        self._slopes = np.array([*slopes, np.zeros((STAGES, states.shape[1]))])
        self._lengths = np.append(np.diff(times), 1.0)

    def dual(self, s: Array) -> Array:
        steps = np.searchsorted(self._times, s, side="right") - 1
        lengths = self._lengths[steps]
        weights = lengths[:, None] * move_weights((s - self._times[steps]) / lengths)
        duals = np.empty((len(s), len(self._problem.w0)))
        for block in blocks(len(s), self._slopes[0].size):
            moves = np.einsum("tk,tkn->tn", weights[block], self._slopes[steps[block]])
            duals[block] = self._problem.dual(self._states[steps[block]] + moves)
        return duals

    def primal(self, s: Array) -> Array:
        return self._problem.description.mirror_points(self.dual(s))

    def nodes(self) -> Array:
        return self._times
