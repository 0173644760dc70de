"""Pivots that change which vertices make up a point, and not the span that they lie in.

A face with many vertices is covered by thin simplices. On its way to the next minimiser x passes
through many, and each costs a pivot. These pivots leave the span of the active columns as it is,
and so the minimiser too. They need no factor and no solve, only one row and one column of the
simplex tableau T = B⁻¹[I, spare columns]. The result is a start for `Subproblem`, which solves
again. The scheme is our own.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg.blas import daxpy

from convexflow.inputs import Array, Indices, norm
from convexflow.numerics.active_set.pool import Pool
from convexflow.numerics.active_set.pricing import best_vertex
from convexflow.numerics.active_set.subproblem import Subproblem
from convexflow.numerics.active_set.system import Costs, System
from convexflow.numerics.active_set.tolerances import ROUNDING, SOLVED

# The tableau is held as T₀ − UᵀV, and multiplied out after this many pivots.
_DELAY = 32
# A smaller pivot would leave the active columns, which have about unit length, nearly dependent.
_LEAST_PIVOT = 1e-4
# There is room for this many new vertices from the oracle.
_NEW_VERTICES = 24
# A way through more simplices than this for each active vertex is left to `Subproblem`.
_PIVOTS_EACH = 20
# A weight of 0 is held as this, so that a rate can be divided by it.
_TINY = 1e-200
# A step of this share of the way so far seldom passes an event, and its square is above rounding.
_STEP = 1e-5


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
        is_tied = -pool.cost <= pool.slack + ROUNDING * self.travel
        return np.flatnonzero(is_tied & (pool.side > 0) & (pool.ids >= self.system.vertices.first))

    def farthest(self, direction: Array, heading: Array) -> int | None:
        """Ask the oracle for the farthest in a direction, of those that stay tied on `heading`."""
        step = _STEP * self.travel * (heading + _STEP * direction / norm(direction))
        variable = best_vertex(self.system, self.costs, self.state + step)
        if variable not in self.pool.ids:
            self.pool.add_vertex(variable, self.state)
        slot = int((self.pool.ids == variable).argmax())
        return slot if slot in self.slots() else None


def exchange(fit: Subproblem, ties: Ties, goal: Array) -> tuple[Indices, Array]:
    """Return the slots and weights of a point as far towards `goal` as tied vertices lead."""
    qr, pool, spare, heading = fit.qr, ties.pool, ties.slots(), fit.velocity / (fit.speed or 1.0)
    k, active, way, left = qr.count, fit.slots.copy(), goal - fit.values, 1.0
    values = np.maximum(fit.values, _TINY)
    # A column is in the span if it is orthogonal to a generic normal of the span. An error here
    # costs only a worse start.
    probe = qr.split(np.sin(np.arange(1.0, qr.basis.shape[1] + 1) ** 2))[1]
    others: list[int] = spare[np.abs(pool.columns.dot(probe)[spare]) <= SOLVED].tolist()
    first = np.zeros((k, k + len(others) + _NEW_VERTICES))
    first[:, :k] = qr.inverse()
    first[:, k : k + len(others)] = first[:, :k] @ (qr.basis @ pool.columns[others].T)
    U, V, held = np.empty((_DELAY, k)), np.empty((_DELAY, first.shape[1])), 0
    for _ in range(_PIVOTS_EACH * k):
        # The weight that falls fastest for its size is the first to reach 0.
        i = int((way / values).argmin())
        weight, fall = values.item(i), -way.item(i)
        if weight >= left * fall:
            return active, np.maximum(values + left * way, 0.0)
        np.maximum(daxpy(way, values, k, weight / fall), _TINY, out=values)
        values[i], left = _TINY, left - weight / fall
        # Row i of T is negative for the vertices beyond the facet that the point has reached.
        row = np.subtract(first[i], U[:held, i].dot(V[:held]), out=V[held])
        j = k + int(row[k:].argmin())
        if row.item(j) > -_LEAST_PIVOT:
            j = k + len(others)
            slot = ties.farthest(-row[:k].dot(qr.basis), heading) if j < len(row) else None
            if slot is None or abs(pool.columns[slot].dot(probe)) > SOLVED:
                break
            new = qr.basis.dot(pool.columns[slot])
            first[:, j], V[: held + 1, j] = first[:, :k].dot(new), V[: held + 1, :k].dot(new)
            if row[j] > -_LEAST_PIVOT:
                break
            others.append(slot)
        pivot = row.item(j)
        column = np.subtract(first[:, j], V[:held, j].dot(U[:held]), out=U[held])
        column[i] = pivot - 1.0
        way = daxpy(column, way, k, fall / pivot)
        # The vertex that leaves takes the column of the one that enters.
        row[j] = pivot + 1.0
        row /= pivot
        active[i], others[j - k], held = others[j - k], active.item(i), held + 1
        if held == _DELAY:
            first -= U.T @ V
            held = 0
    return active, values
