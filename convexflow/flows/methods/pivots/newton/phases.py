"""The phases of an exact flow, as a trajectory, and their check against the data as given."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from convexflow.errors import AccuracyWarning, ConvergenceError, divert_inaccuracy
from convexflow.flows.problem import Problem
from convexflow.flows.rest import is_rounding
from convexflow.flows.trajectory import Trajectory
from convexflow.inputs import EPSILON, Array, largest, norm
from convexflow.numerics.tolerances import ROUNDING, SOLVED
from convexflow.operators import blocks


@dataclass(frozen=True)
class Phase:
    """From `time` to `end`, x is constant and z leaves `state` at `velocity`.

    `x` is a sparse row, and `size` is that of the terms of the velocity.
    """

    time: float
    end: float
    state: Array
    velocity: Array
    x: sparse.csr_array
    size: float


class Phases(Trajectory):
    """w is linear and x is constant in each phase."""

    def __init__(self, problem: Problem, phases: list[Phase]) -> None:
        self._problem, A, last = problem, problem.loss.A, phases[-1]
        self._times = np.array([phase.time for phase in phases])
        self._states = np.array([phase.state for phase in phases])
        self._velocities = np.array([phase.velocity for phase in phases])
        self._sizes = np.array([phase.size for phase in phases])
        self._points = sparse.vstack([phase.x for phase in phases], format="csr")
        speeds = np.linalg.norm(self._velocities[:-1], axis=1)
        self._travel = np.append(0.0, np.cumsum(np.diff(self._times) * speeds))
        # At rest the last velocity is followed for ever, so its rounding error must go.
        self._drift, self._end = A.adjoint(last.velocity), last.end
        self._drift[is_rounding(self._drift, 10 * SOLVED * last.size, A.column_norms)] = 0.0

    def nodes(self) -> Array:
        return self._times

    def primal(self, s: Array) -> Array:
        # A time that the user typed may fall a rounding error short of the event that it means.
        index = np.searchsorted(self._times * (1 - SOLVED), s, side="right") - 1
        return np.asarray(self._points[index].toarray())

    def z_at(self, s: Array) -> Array:
        """Return z, with w = w0 + Aᵀz, as a row for each time."""
        at = np.searchsorted(self._times, s, side="right") - 1
        return np.asarray(self._states[at] + (s - self._times[at])[:, None] * self._velocities[at])

    def dual(self, s: Array) -> Array:
        problem, within = self._problem, s if self._end < math.inf else s.clip(max=self._times[-1])
        index = np.searchsorted(self._times, within, side="right") - 1
        moves = (within - self._times[index])[:, None] * self._velocities[index]
        w = problem.dual(self._states[index] + moves) + np.outer(s - within, self._drift)
        # An entry that is zero up to rounding is zero: on a cone, its sign decides the face.
        travel = self._travel[index] + np.linalg.norm(moves, axis=1)
        terms = np.abs(problem.w0) + np.outer(travel, problem.loss.A.column_norms)
        return np.where(np.abs(w) > ROUNDING * terms, w, 0.0)

    def error(self, horizon: float, is_certified: bool) -> float:
        """Return the largest relative miss in the equations of the flow, up to the horizon.

        In each phase the velocity is −∇f(Ax), and w ∈ ∂h(x) at both ends, and so in between. At
        rest that must hold for ever, so it is also tested when w has moved by its own size.
        Where the prox of h fails, only the solver's own certificates can vouch for a phase.
        """
        loss, count = self._problem.loss, len(self._times)
        ends = np.append(self._times[1:], horizon)
        reach = max(largest(self.dual(ends[run])) for run in blocks(count, max(loss.A.shape)))
        reach = max(reach, largest(self._problem.w0))
        if self._end == math.inf and self._drift.any():
            reach = reach or 1.0
            ends[-1] = self._times[-1] + reach / largest(self._drift)
        # The terms of a velocity may be far larger than any velocity, as in Huber's loss with a
        # tiny delta. Their rounding is then an error of the flow, though no equation shows it.
        speed = max(norm(loss.force), *map(norm, self._velocities))
        error, extent = EPSILON * largest(self._sizes) / speed if loss.force.any() else 0.0, 0.0
        for run in blocks(count, max(loss.A.shape)):
            points = self._points[run].toarray()
            misses = loss.residuals(loss.A.apply(points.T).T) - self._velocities[run]
            sizes = self._sizes[run] + ROUNDING * norm(loss.force)
            error = max(error, largest(np.linalg.norm(misses, axis=1) / np.where(sizes, sizes, 1)))
            duals = zip(self.dual(self._times[run]), self.dual(ends[run]), strict=True)
            for x, pair in zip(points, duals, strict=True):
                extent = max(extent, largest(x))
                try:
                    with divert_inaccuracy():
                        error = max(error, *(self._miss(x, w, extent, reach or 1.0) for w in pair))
                except (ConvergenceError, AccuracyWarning):
                    error = error if is_certified else math.inf
        return error

    def _miss(self, x: Array, w: Array, extent: float, reach: float) -> float:
        """Return how far w is from ∂h(x): x = prox(x + cw) for the step c just if w ∈ ∂h(x)."""
        h, step = self._problem.h, (largest(x) or extent or 1.0) / reach
        return largest(h.prox((x + step * w).reshape(h.shape), step).ravel() - x) / (step * reach)
