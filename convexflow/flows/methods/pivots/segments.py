"""The record of an exact flow: segments of time in which x is constant and z moves straight."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy import sparse

from convexflow.flows.piece import Change, Changes, Piece
from convexflow.flows.problem import Problem
from convexflow.flows.run import Run
from convexflow.flows.stopping import is_rounding
from convexflow.flows.trajectory import by_interval
from convexflow.inputs import Array, Indices, largest, norm
from convexflow.numerics.tolerances import DOUBTFUL, ROUNDING, SAME_TIME, SOLVED
from convexflow.operators import blocks


class SparsePoints:
    """x in each segment, by its non-zero entries."""

    def __init__(self) -> None:
        self._rows: list[sparse.csr_array] = []

    def append(self, x: Array) -> None:
        self._rows.append(sparse.csr_array(x[None]))

    def __call__(self, segment: int) -> Array:
        return np.asarray(self._rows[segment].toarray()[0])


class Segments:
    """Segment k starts at a time with z = states[k], and has z' = velocities[k] and x = point(k).

    `table` has a column for each, with these rows:

    time, end
        The end of the last is inf at rest.
    travel
        ∫‖z'‖ up to `time`, which is the size of the terms of z.
    scale
        The size of the terms of the velocity, whose error is `rounding` times that.
    gap
        A bound on h(x) + h*(w) − ⟨w, x⟩.
    jump
        The length of the change of the velocity at `time`.
    approach
        The speed at which z nears the event at `end`.

    At rest w' is `drift`, if the face solver knows it better than Aᵀz' tells.
    """

    def __init__(self, problem: Problem, point: Callable[[int], Array], rounding: float) -> None:
        self._w0, self._A, self._tol = problem.w0, problem.loss.A, max(problem.tol, DOUBTFUL)
        self.point, self.rounding = point, rounding
        self.states: list[Array] = []
        self.velocities: list[Array] = []
        self.drift: Array | None = None
        self._rows: list[Array | tuple[float, ...]] = []
        self._table, self._stacked, self._travel = np.zeros((7, 0)), 0, 0.0
        self._time = self._end = 0.0

    def append(
        self, time: float, end: float, z: Array, v: Array, scale: float, *, gap: float = 0.0,
        jump: float = 0.0, approach: float = math.inf, travel: float | None = None,
    ) -> None:  # fmt: skip
        if travel is None:
            travel, self._travel = self._travel, self._travel + (end - time) * norm(v)
        self.states.append(z)
        self.velocities.append(v)
        self._rows.append((time, end, travel, scale, gap, jump, approach))
        self._time, self._end = time, end

    def extend(self, table: Array, states: Array, velocities: Array) -> None:
        """Append many segments. Each argument has a row for each."""
        self.states.extend(states)
        self.velocities.extend(velocities)
        self._rows.append(table)
        self._time, self._end = table.item(-1, 0), table.item(-1, 1)

    def piece(self, changes: Sequence[Change] | Changes, review: Callable[[Run], None]) -> Piece:
        """Return the segments since the last piece."""
        return Piece(
            self._time, self.z, self.x, self.w, self.nodes, changes, until=self._end, review=review
        )

    @property
    def table(self) -> Array:
        if self._stacked != len(self._rows):
            self._table, self._stacked = np.vstack(self._rows).T, len(self._rows)
        return self._table

    def __getstate__(self) -> dict[str, Any]:
        """Pickle the table once, and no velocity but the last, which is all that a path reads."""
        table, last = self.table, self.velocities[-1]
        return vars(self) | {"_rows": [], "_stacked": 0, "velocities": [last] * table.shape[1]}

    def count(self, horizon: float) -> int:
        """Return the number of segments that start by this time."""
        return int(self.table[0].searchsorted(horizon * (1 + SAME_TIME), side="right"))

    def nodes(self) -> Array:
        return np.asarray(self.table[0])

    def x(self, s: Array) -> Array:
        rows = np.empty((len(s), len(self._w0)))
        # A time that the user typed may fall a rounding error short of the event that it means.
        for segment, chosen in by_interval(self.nodes() * (1 - SOLVED), s):
            rows[chosen] = self.point(segment)
        return rows

    def z(self, s: Array) -> Array:
        times = self.nodes()
        at = times.searchsorted(s, side="right") - 1
        after = np.minimum(at + 1, len(times) - 1)
        start, is_last = _gather(self.states, at), (after == at)[:, None]
        # Between two events z keeps to their chord, whatever pivots have rounded its velocity.
        moves = np.where(
            is_last, self.velocities[len(times) - 1], _gather(self.states, after) - start
        )
        lengths = np.where(after == at, 1.0, times[after] - times[at])
        return np.asarray(start + ((s - times[at]) / lengths)[:, None] * moves)

    def w(self, s: Array) -> Array:
        times, travels = self.table[0], self.table[2]
        rows, norms = np.empty((len(s), len(self._w0))), self._A.column_norms
        drift = self.last_velocity() if s.max() > times[-1] else 0.0
        for run in blocks(len(s), max(self._A.shape)):
            early = np.minimum(s[run], times[-1])
            w = self._w0 + self._A.adjoint(self.z(early).T).T + (s[run] - early)[:, None] * drift
            # An entry that is zero up to rounding is zero: on a cone, its sign decides the face.
            # But a long column may round by as much as w itself, so none above tol is taken for 0.
            travel, sizes = np.interp(early, times, travels)[:, None], np.abs(w)
            is_noise = sizes <= ROUNDING * (np.abs(self._w0) + travel * norms)
            scale = sizes.max(axis=1, where=~is_noise, initial=largest(self._w0), keepdims=True)
            w[is_noise & ((sizes <= self._tol * scale) | (scale == 0))] = 0.0
            rows[run] = w
        return rows

    def last_velocity(self) -> Array:
        """Return w' in the last segment. At rest it is followed for ever, so its rounding goes."""
        if self.drift is not None:
            return self.drift
        times, ends, _, scales = self.table[:4]
        velocity = self._A.adjoint(self.velocities[len(times) - 1])
        if ends[-1] == math.inf:
            velocity[is_rounding(velocity, self.rounding * scales[-1], self._A.column_norms)] = 0.0
        return velocity


def _gather(rows: list[Array], indices: Indices) -> Array:
    return np.array([rows[k] for k in indices.tolist()])
