"""Pivots that change which vertices make up a point, and not the span that they lie in.

A face with many vertices is covered by thin simplices. On its way to the next minimiser x passes
through many, and each costs a pivot. These pivots leave the span of the active columns as it is,
and so the minimiser too. They need no new factor, only the simplex tableau T, which gives the spare
vertices in terms of the active ones. The result is a start for `Subproblem`, which solves again.
The scheme is our own.
"""

from dataclasses import dataclass

import numpy as np

from convexflow.deadline import check_time
from convexflow.inputs import Array, Indices, Mask, norm
from convexflow.numerics.active_set.pool import Pool
from convexflow.numerics.active_set.pricing import best_vertex
from convexflow.numerics.active_set.subproblem import Subproblem
from convexflow.numerics.active_set.system import Costs, System
from convexflow.numerics.active_set.tableau import LEAST_PIVOT, TINY
from convexflow.numerics.tolerances import ROUNDING, SOLVED

try:
    from convexflow.numerics.active_set.compiled_tableau import advance
except ImportError:
    from convexflow.numerics.active_set.tableau import advance

# The tableau is held as T₀ − UᵀV, and multiplied out after _DELAY pivots.
_DELAY = 48
# One exchange takes at most _NEW_VERTICES vertices from the oracle.
_NEW_VERTICES = 24
# After about _PIVOTS_EACH·(active vertices) pivots, the rest of the way is left to `Subproblem`.
_PIVOTS_EACH = 20
# The oracle is asked at state + t·travel·(heading + _ASIDE·unit direction), for t in _STEPS. The
# second t is for when the first passes an event. t·_ASIDE must stay above rounding.
_STEPS = (1e-5, 1e-7)
_ASIDE = 1e-5


@dataclass(frozen=True)
class Ties:
    """The inactive vertices whose cost is zero at a state, which has come a way of `travel`."""

    system: System
    costs: Costs
    pool: Pool
    state: Array
    travel: float

    def slots(self) -> Indices:
        """Return those in the pool."""
        pool = self.pool
        is_vertex = pool.ids >= self.system.vertices.first
        return np.flatnonzero(self._is_tied(slice(None)) & (pool.side > 0) & is_vertex)

    def farthest(self, direction: Array, heading: Array) -> int | None:
        """Ask the oracle for the farthest in a direction, of those that stay tied on `heading`."""
        pool, step = self.pool, self.travel * (heading + _ASIDE * direction / norm(direction))
        for share in _STEPS:
            variable = best_vertex(self.system, self.costs, self.state + share * step)
            if variable not in pool.ids:
                pool.add_vertex(variable, self.state)
            slot = int((pool.ids == variable).argmax())
            if self._is_tied(slot):
                return slot if pool.side[slot] else None
        return None

    def _is_tied(self, slots: int | slice) -> Mask:
        return -self.pool.cost[slots] <= self.pool.slack[slots] + ROUNDING * self.travel


def exchange(fit: Subproblem, ties: Ties, goal: Array) -> tuple[Indices, Array]:
    """Return the slots and weights of a point as far towards `goal` as tied vertices lead."""
    qr, pool, spare, heading = fit.qr, ties.pool, ties.slots(), fit.velocity / (fit.speed or 1.0)
    k, way, left, values = qr.count, goal - fit.values, 1.0, np.maximum(fit.values, TINY)
    # A column is in the span if it is orthogonal to a generic normal of the span. An error here
    # costs only a worse start.
    probe = qr.split(np.sin(np.arange(1.0, qr.basis.shape[1] + 1) ** 2))[1]
    spare = spare[np.abs(pool.columns.dot(probe)[spare]) <= SOLVED]
    # The vertices of T's rows and columns, as places in `slots`. The first k are those of `qr`.
    slots = [*fit.slots.tolist(), *spare.tolist()]
    # Its last columns are 0 until the oracle fills them.
    first = np.zeros((k, len(spare) + _NEW_VERTICES))
    first[:, : len(spare)] = qr.coordinates(pool.columns[spare])
    active, others = np.arange(k), k + np.arange(first.shape[1])
    U, V, held = np.empty((_DELAY, k)), np.empty((_DELAY, len(others))), 0
    for _ in range(_NEW_VERTICES + _PIVOTS_EACH * k // _DELAY):
        check_time()
        held, left, i = advance(first, U, V, active, others, values, way, held, left)
        if not left > 0:
            break
        if held == _DELAY:
            first -= U.T @ V
            held = 0
            continue
        # No known vertex lies beyond the facet that the point has reached.
        j, heights, shares = len(slots) - k, np.zeros(len(slots)), np.zeros(len(slots))
        heights[others[:j]], heights[active[i]] = V[held, :j], 1.0
        normal = qr.solve(-heights[:k], transposed=True).dot(qr.basis)
        slot = ties.farthest(normal, heading) if j < len(others) else None
        if slot is None or abs(pool.columns[slot].dot(probe)) > SOLVED:
            break
        shares[:k] = qr.solve(qr.basis.dot(pool.columns[slot]))
        if heights.dot(shares) > -LEAST_PIVOT:
            break
        gone = shares[others[:j]]
        first[:, j] = shares[active] + first[:, :j].dot(gone)
        V[:held, j] = V[:held, :j].dot(gone)
        slots.append(slot)
    return np.array(slots)[active], values
