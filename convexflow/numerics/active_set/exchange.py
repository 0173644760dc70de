"""Pivots that change which vertices make up a point, and not the span that they lie in.

A face with many vertices is covered by thin simplices. On its way to the next minimiser x passes
through many, and each costs a pivot. These pivots leave the span of the active columns as it is,
and so the minimiser too. They need no new factor, only the simplex tableau T, which gives the spare
vertices in terms of the active ones. The result is a start for `Subproblem`, which solves again.
The scheme is our own.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg.blas import daxpy, dscal

from convexflow.inputs import Array, Indices, Mask, norm
from convexflow.numerics.active_set.pool import Pool
from convexflow.numerics.active_set.pricing import best_vertex
from convexflow.numerics.active_set.subproblem import Subproblem
from convexflow.numerics.active_set.system import Costs, System
from convexflow.numerics.active_set.tolerances import ROUNDING, SOLVED

# The tableau is held as T₀ − UᵀV, and multiplied out after this many pivots.
_DELAY = 48
# A smaller pivot would leave the active columns, which have about unit length, nearly dependent.
_LEAST_PIVOT = 1e-4
# One exchange takes at most this many new vertices from the oracle.
_NEW_VERTICES = 24
# A way through more simplices than this for each active vertex is left to `Subproblem`.
_PIVOTS_EACH = 20
# A weight of 0 is held as this, so that a rate can be divided by it.
_TINY = 1e-200
# Steps, as shares of the way so far. The second is for when the first passes an event.
_STEPS = (1e-5, 1e-7)
# The share of a step that goes aside. It must stay above rounding.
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
    k, way, left, values = qr.count, goal - fit.values, 1.0, np.maximum(fit.values, _TINY)
    # A column is in the span if it is orthogonal to a generic normal of the span. An error here
    # costs only a worse start.
    probe = qr.split(np.sin(np.arange(1.0, qr.basis.shape[1] + 1) ** 2))[1]
    spare = spare[np.abs(pool.columns.dot(probe)[spare]) <= SOLVED]
    # The vertices of T's rows and columns, as places in `slots`. The first k are those of `qr`.
    slots = [*fit.slots.tolist(), *spare.tolist()]
    active, others = list(range(k)), list(range(k, len(slots)))
    first = np.hstack([qr.coordinates(pool.columns[spare]), np.zeros((k, _NEW_VERTICES))])
    U, V, held = np.empty((_DELAY, k)), np.empty((_DELAY, first.shape[1])), 0
    for _ in range(_PIVOTS_EACH * k):
        # The weight that falls fastest for its size is the first to reach 0.
        i = int((way / values).argmin())
        weight, fall = values.item(i), -way.item(i)
        if weight >= left * fall:
            values = np.maximum(values + left * way, 0.0)
            break
        np.maximum(daxpy(way, values, k, weight / fall), _TINY, out=values)
        values[i], left = _TINY, left - weight / fall
        # Row i of T is negative for the vertices beyond the facet that the point has reached.
        row = np.subtract(first[i], U[:held, i].dot(V[:held]), out=V[held])
        j = int(row.argmin())
        if row.item(j) > -_LEAST_PIVOT:
            j, heights, shares = len(others), np.zeros(len(slots)), np.zeros(len(slots))
            heights[others], heights[active[i]] = row[:j], 1.0
            normal = qr.solve(-heights[:k], transposed=True).dot(qr.basis)
            slot = ties.farthest(normal, heading) if j < len(row) else None
            if slot is None or abs(pool.columns[slot].dot(probe)) > SOLVED:
                break
            shares[:k] = qr.solve(qr.basis.dot(pool.columns[slot]))
            row[j] = heights.dot(shares)
            if row[j] > -_LEAST_PIVOT:
                break
            gone = shares[others]
            first[:, j] = shares[active] + first[:, :j].dot(gone)
            V[:held, j] = V[:held, :j].dot(gone)
            others.append(len(slots))
            slots.append(slot)
        pivot = row.item(j)
        column = np.subtract(first[:, j], V[:held, j].dot(U[:held]), out=U[held])
        column[i] = pivot - 1.0
        way = daxpy(column, way, k, fall / pivot)
        # The vertex that leaves takes the column of the one that enters.
        row[j] = pivot + 1.0
        dscal(1.0 / pivot, row)
        active[i], others[j], held = others[j], active[i], held + 1
        if held == _DELAY:
            first -= U.T @ V
            held = 0
    return np.array(slots)[active], values
