"""The trajectory of an exact flow: z at each event, and x by its few active variables."""

from typing import Protocol

import numpy as np

from convexflow.flows.problem import Problem
from convexflow.flows.rest import is_rounding
from convexflow.flows.trajectory import Trajectory
from convexflow.inputs import Array
from convexflow.numerics.active_set.presolve import Reduced
from convexflow.numerics.active_set.walk import Segment, Walk
from convexflow.numerics.tolerances import ROUNDING, SOLVED
from convexflow.operators import LinearMap, blocks


class Points(Protocol):
    def point(self, phase: int) -> Array:
        """Return x in a phase."""


class WalkPoints:
    """x in each phase of a walk."""

    def __init__(self, form: Reduced, walk: Walk, phases: list[Segment]) -> None:
        self._L, self._shift, self._parked = form.L, form.shift, walk.first_parked
        changes = walk.subproblem.changes[: phases[-1].changes]
        self._changed = np.array([variable for variable, _, _ in changes], dtype=np.intp)
        self._changed_to = np.array([value for _, _, value in changes])
        self._active = [(phase.ids, phase.values, phase.changes) for phase in phases]
        self._vertices = None
        if count := len(walk.system.vertices.found):
            ids = len(form.kept) + np.arange(count)
            self._vertices = LinearMap(walk.system.vertices.matrix(ids))

    def point(self, phase: int) -> Array:
        ids, values, changes = self._active[phase]
        count = len(self._parked)
        extra = 0 if self._vertices is None else self._vertices.shape[1]
        u = np.concatenate([self._parked, np.zeros(extra)])
        u[self._changed[:changes]] = self._changed_to[:changes]
        u[ids[ids >= 0]] = values[ids >= 0]
        if self._vertices is not None:
            u = u[:count] + self._vertices.apply(u[count:])
        return self._L.apply(u) + self._shift


class PiecewiseLinear(Trajectory):
    """w is linear and x is constant from each event to the next.

    At each of `times` z has one of `states`, and has come a way of length `travel`. At rest the
    last velocity is followed for ever, so its rounding error, of length `last_noise`, must go.
    """

    def __init__(
        self,
        problem: Problem,
        times: Array,
        states: Array,
        travel: Array,
        last_velocity: Array,
        last_noise: float,
        points: Points,
    ) -> None:
        self._w0, self._A, self._points = problem.w0, problem.loss.A, points
        self._times, self._states, self._travel = times.copy(), states, travel.copy()
        self._last_velocity, self._last_noise = last_velocity.copy(), last_noise

    def nodes(self) -> Array:
        return self._times

    def primal(self, s: Array) -> Array:
        # A time that the user typed may fall a rounding error short of the event that it means.
        phases = np.searchsorted(self._times * (1 - SOLVED), s, side="right") - 1
        rows = np.empty((len(s), len(self._w0)))
        for phase in np.unique(phases):
            rows[phases == phase] = self._points.point(phase)
        return rows

    def dual(self, s: Array) -> Array:
        rows = np.empty((len(s), len(self._w0)))
        norms, end = self._A.column_norms, self._times[-1]
        drift = np.zeros(len(norms))
        if s.max() > end:
            drift = self._A.adjoint(self._last_velocity)
            drift[is_rounding(drift, self._last_noise, norms)] = 0.0
        for run in blocks(len(s), max(self._A.shape)):
            early = np.minimum(s[run], end)
            late = (s[run] - early)[:, None]
            w = self._w0 + self._A.adjoint(self._state(early).T).T + late * drift
            # An entry that is zero up to rounding is zero: on a cone, its sign decides the face.
            travel = np.interp(early, self._times, self._travel)[:, None]
            w[np.abs(w) <= ROUNDING * (np.abs(self._w0) + travel * norms)] = 0.0
            rows[run] = w
        return rows

    def z_at(self, s: Array) -> Array:
        early = np.minimum(s, self._times[-1])
        return np.asarray(self._state(early) + np.outer(s - early, self._last_velocity))

    def _state(self, s: Array) -> Array:
        """Return z at times up to the last event."""
        if len(self._times) == 1:
            return np.tile(self._states[0], (len(s), 1))
        after = self._times[1:-1].searchsorted(s) + 1
        before = after - 1
        share = (s - self._times[before]) / (self._times[after] - self._times[before])
        step = self._states[after] - self._states[before]
        return np.asarray(self._states[before] + share[:, None] * step)
